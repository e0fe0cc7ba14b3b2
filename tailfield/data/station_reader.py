"""Reading stations: from the columns that a user names to a checked table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .columns import find_column
from .coordinates import parse_crs, same_crs
from .dates import TimeReader
from .errors import InputError, listing, plural
from .gathering import Request, find_layout, gather, open_tables
from .places import settle_crs, warn_if_west
from .raw_tables import Log
from .sentinels import screen, screen_text, split_codes
from .site_tables import warn_of_moves
from .stations import Columns, Stations
from .wide import stack


def read_stations(
    source: Any,
    *,
    value: str | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    site: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    sites: Any = None,
    missing: Any = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    west_positive: bool = False,
    skip_incomplete: bool = False,
    table: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Stations:
    """Read a table of observations, or of places to predict at.

    Row order is kept, and so are rows with a missing value. Other columns stay available as
    covariates. The result's `notes` say what was understood.

    Parameters
    ----------
    source
        A DataFrame, a GeoDataFrame, or the path of a text table (compressed or not), an xlsx
        workbook, or a Parquet, GeoPackage, GeoJSON or shapefile.
    value
        The column of observations, or `None` for places to predict at. If the table has a column
        for each hour, date or site instead, this names the values gathered from them.
    x, y
        Longitude and latitude, or easting and northing. By default the geometry, or the columns
        with such names.
    crs
        Their coordinate system, or "local" for a plane with no place on Earth. By default the
        file's own, or EPSG:4326 for columns named like longitude and latitude.
    site
        The column of identifiers, or several to be joined with hyphens.
    time
        The column of dates or plain numbers; or a date and a clock time; or year, month and so on.
    sites
        A second table with a row for each site, joined on `site`.
    missing
        The codes and words that mean a missing value. By default likely codes such as -999 are
        found and left out with a warning; ``[]`` keeps every number.
    day_first
        Whether 01/02/2005 is in February. Needed only if no date settles it.
    timezone
        The zone of times that state none, which are then converted to UTC like those that do.
    west_positive
        Whether longitudes count degrees west.
    skip_incomplete
        Leave out rows with no place, site or time, with a warning, instead of refusing them.
    table
        The sheet, layer or table to read, by name or by number from 1, if several would do.
    encoding, decimal
        The text encoding and the decimal mark, if the file leaves them in doubt.

    Examples
    --------
    >>> frame = pd.DataFrame({"lon": [-105.3, -104.9], "lat": [40.0, 39.7], "ozone": [61, 58]})
    >>> read_stations(frame, value="ozone").crs.name
    'WGS 84'
    """
    for name, flag in {"west_positive": west_positive, "skip_incomplete": skip_incomplete}.items():
        if flag not in (True, False):
            raise InputError(f"{name} is {flag!r}, and must be true or false.")
    if day_first not in (True, False, None):
        raise InputError(f"day_first is {day_first!r}, and must be true or false.")
    parse_crs(crs)
    asked = Request(
        _one("value", value), _one("x", x), _one("y", y),
        _several("site", site), _several("time", time), crs, *split_codes(missing), decimal,
    )  # fmt: skip
    raw, site_table = open_tables(source, sites, asked, table, encoding)
    log, clock = raw.log, TimeReader(raw.log, day_first, timezone)
    layout, spread = find_layout(raw, site_table, asked)
    frame, columns, own_crs = gather(raw, site_table, asked, layout, list(spread))
    offsets = None
    if asked.time and layout != "dates":
        names = [find_column(frame, name, log.label) for name in asked.time]
        frame[columns.time], offsets = clock.read(frame, names)
        frame[columns.time] = screen(
            frame[columns.time].to_numpy(), asked.codes, names[0], log, rarer=False
        )
    usable = _complete_rows(frame, columns, layout, skip_incomplete, log)
    if not usable.all():
        frame, offsets = frame[usable].copy(), None if offsets is None else offsets[usable]
    if west_positive:
        frame[columns.x] = -frame[columns.x]
    system = settle_crs(frame[columns.x], frame[columns.y], crs, own_crs, log)
    if own_crs is not None and not same_crs(own_crs, system):
        log.warn(f"its geometry is in {own_crs.name}, which crs= has overruled.")
    if system is not None and system.is_geographic:
        warn_if_west(frame, columns.x, log)
    warn_of_moves(frame, columns, log)
    if layout in ("hours", "dates"):
        frame, offsets = _stack_times(frame, columns, layout, spread, offsets, clock, log)
    if offsets is not None:
        frame[columns.time] = clock.to_utc(frame[columns.time].to_numpy(), offsets, frame.index)
    _screen(frame, columns, asked, log)
    return Stations(frame, columns, system, log.notes)


def _one(argument: str, name: Any) -> str | None:
    if name is not None and not isinstance(name, str | int):
        raise InputError(f"{argument} must be the name of a column; found {name!r:.80}.")
    return None if name is None else str(name)


def _several(argument: str, names: Any) -> list[str]:
    names = names if isinstance(names, list | tuple) else [names]
    return [name for given in names if (name := _one(argument, given)) is not None]


def _complete_rows(
    frame: pd.DataFrame, columns: Columns, layout: str, skip: bool, log: Log
) -> np.ndarray:
    """Find the rows that have a place, a site and a time, and name the others."""
    if not len(frame):
        raise log.error(f"no rows under the header {listing(frame, 6)}; at least 1 is needed.")
    needed = [columns.x, columns.y, columns.site, None if layout == "dates" else columns.time]
    gaps = frame[[name for name in dict.fromkeys(needed) if name]].isna()
    lacking = gaps.any(axis="columns").to_numpy()
    if lacking.any():
        names = " or ".join(repr(name) for name in gaps if gaps[name].any())
        found = f"{names} is missing in {log.rows(frame.index[lacking])}"
        if columns.site and len(named := frame[columns.site][lacking].dropna().unique()):
            found += f" ({columns.site} {listing(named, 5)})"
        if not skip or lacking.all():
            mend = "Fill it in, or leave such rows out with skip_incomplete=True."
            raise log.error(f"{found}. {mend if not lacking.all() else 'No row is complete.'}")
        log.warn(f"{found}, so {plural(int(lacking.sum()), 'row')} left out.")
    return ~lacking


def _stack_times(
    frame: pd.DataFrame,
    columns: Columns,
    layout: str,
    spread: dict[str, Any],
    offsets: Any,
    clock: TimeReader,
    log: Log,
) -> tuple[pd.DataFrame, Any]:
    """Gather a column for each hour or date into one of values and one of times."""
    names, rows = list(spread), len(frame)
    if layout == "hours":
        days = frame[columns.time].to_numpy()
        if days.dtype.kind != "M" or (days != days.astype("M8[D]")).any():
            raise log.error(f"beside columns of hours, {columns.time!r} must hold bare dates.")
        times = (days[:, None] + np.array(list(spread.values()), "m8[h]")).ravel()
        offsets = np.repeat(offsets, len(names))
        first = f", the first starting at {spread[names[0]]:02}:00"
    else:
        stamps, offsets = clock.read(pd.DataFrame({"header": spread.values()}), ["header"])
        times, offsets, first = np.tile(stamps, rows), np.tile(offsets, rows), ""
    long = stack(frame.drop(columns=columns.time, errors="ignore"), names, str(columns.value), log)
    long[columns.time] = times
    log.note(
        f"the {layout} {names[0]!r} to {names[-1]!r} were gathered as {columns.value!r}{first}."
    )
    return long, offsets


def _screen(frame: pd.DataFrame, columns: Columns, asked: Request, log: Log) -> None:
    """Turn missing codes in the values and covariates into NaN, and count the gaps."""
    for name, column in frame.items():
        if name == columns.value or (name not in columns and column.dtype.kind in "if"):
            values = (
                column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
            )
            screened = screen(values, asked.codes, str(name), log)
            if screened is not values:
                frame[name] = screened
        elif name not in columns and column.dtype.kind == "O":
            frame[name] = screen_text(column, asked.codes, log)
    if columns.value is not None and (gaps := int(frame[columns.value].isna().sum())):
        log.note(f"{gaps:,} of {len(frame):,} rows have no {columns.value!r}; fits leave them out.")
