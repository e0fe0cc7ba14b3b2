"""A first draft of the arguments that read a user's table."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

from .cells import Typer
from .columns import COORDINATE_WORDS, fold, has_column
from .dates import time_part
from .places import guess_coordinates, is_latitude, is_longitude
from .tables import Source
from .wide import date_columns, hour_columns, site_key

_AQS = {
    "value": "Sample Measurement",
    "site": ["State Code", "County Code", "Site Num"],
    "time": ["Date Local", "Time Local"],
}
_SITE = r"(site|station|stn|monitor|gauge)( ?(id|code|no|num|number))?|id|abbr|fips|cell|name"
_TIME = r"date ?time|timestamp|(date|time)( (?!zone).*)?|.* date"
_VALUE = r"value|obs(erved|ervation)?|measurement|concentration|reading"
_NOT_VALUE = (
    r"(.* )?(elev(ation)?|alt(itude)?|height|fold|id|code|flag|index|x|y|easting|northing)( .*)?"
)


def guess_columns(source: Any, sites: Any = None) -> dict[str, Any]:
    """Return likely arguments for `read_stations`, from the names and contents of the columns.

    The keys are among value, x, y, crs, site and time; one that cannot be guessed is left out. The
    value is the first column of numbers that plays no other part, so check it.

    Examples
    --------
    >>> guess_columns(pd.DataFrame({"Station": ["a"], "Lon": [-105], "Lat": [40], "o3": [61.5]}))
    {'value': 'o3', 'x': 'Lon', 'y': 'Lat', 'crs': 'EPSG:4326', 'site': 'Station'}
    """
    with warnings.catch_warnings(action="ignore"):  # Reading in earnest will give them.
        tables = Source(source, (), None)
        raw = tables.choose(None, [["date", "time", "year"], COORDINATE_WORDS])
        frame = Typer(raw, None).frame()
        if sites is not None:
            tables = Source(sites, (), None)
        placed = [c for c in tables.candidates if guess_coordinates(c.header)]
        others = tables.choose(placed[0].name, []) if placed else None
    names = list(frame)
    guess: dict[str, Any] = dict.fromkeys(["value", "x", "y", "crs", "site", "time"])
    pair = guess_coordinates(names) or (others and guess_coordinates(others.frame))
    if pair and raw.geometry is None:
        guess["x"], guess["y"] = pair
        if is_longitude(pair[0]) and is_latitude(pair[1]):
            guess["crs"] = "EPSG:4326"
    if all(has_column(names, name) for name in ("Sample Measurement", "Site Num", "Time Local")):
        guess |= _AQS
    else:
        guess["site"] = _first(names, _SITE)
        guess["time"] = _time(names)
        by_site = others and not guess["site"] and site_key(others.frame, names)
        if by_site or hour_columns(names) or date_columns(names):
            guess["value"], guess["site"] = "value", by_site or guess["site"]
            guess["time"] = guess["time"] or ("time" if date_columns(names) else None)
        else:
            guess["value"] = _value(frame, guess)
    return {argument: name for argument, name in guess.items() if name}


def _first(names: Iterable[str], pattern: str) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, fold(name))), None)


def _time(names: list[str]) -> str | list[str] | None:
    parts = {part: name for name in names if (part := time_part(name))}
    date, clock = _first(names, "date"), _first(names, "time") or parts.get("hour")
    if date and clock:
        return [date, clock]
    if single := _first(names, _TIME):
        return single
    found = []
    for part in ("year", "month", "day", "hour", "minute"):
        if part not in parts:
            break
        found.append(parts[part])
    return found[0] if len(found) == 1 else found


def _value(frame: pd.DataFrame, guess: dict[str, Any]) -> str | None:
    taken = [guess["x"], guess["y"], guess["site"], guess["time"]]
    free = [
        str(name)
        for name, column in frame.items()
        if column.dtype.kind in "biuf" and column.notna().any() and name not in taken
        if not (time_part(str(name)) or is_longitude(name) or is_latitude(name))
    ]
    likely = [name for name in free if not re.fullmatch(_NOT_VALUE, fold(name))]
    return _first(free, _VALUE) or next(iter(likely), None)
