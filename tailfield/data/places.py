"""Finding a table's coordinates and their system, and refusing those that cannot be."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from .columns import LATITUDES, LONGITUDES, PLANE_PAIRS, fold
from .coordinates import WGS84, Floats, crs_name, parse_crs, reproject, wrap_longitude
from .raw_tables import Log

_UNITS = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_SWAP = "If the columns are swapped, exchange x= and y=."


def is_longitude(name: object) -> bool:
    """Say whether a name is one for longitude, such as "lon" or "Longitude (deg)"."""
    return _means(name, LONGITUDES)


def is_latitude(name: object) -> bool:
    """Say whether a name is one for latitude."""
    return _means(name, LATITUDES)


def _means(name: object, words: Iterable[str]) -> bool:
    extras = r"\b(deg|degrees?|dec|decimal|dd|site|station|wgs ?84|nad ?83|e|n|east|north)\b|\W"
    return re.sub(extras, "", fold(name)) in words


def guess_coordinates(names: Iterable[str], crs: Any = None) -> tuple[str, str] | None:
    """Find the one pair of columns named like coordinates; degrees first unless `crs` says not."""
    names = list(names)
    lons, lats = ([name for name in names if test(name)] for test in (is_longitude, is_latitude))
    degrees = [(lon, lat) for lon in lons for lat in lats]
    folded = {" ".join(re.findall(r"[a-z0-9]+", fold(name))): name for name in names}
    planar = [
        (folded[x + unit], folded[y + unit])
        for x, y in PLANE_PAIRS
        for unit in ("", " m", " km", " ft")
        if x + unit in folded and y + unit in folded
    ]
    system = WGS84 if crs is None else parse_crs(crs)
    pairs = (degrees or planar) if system and system.is_geographic else (planar or degrees)
    return pairs[0] if len(pairs) == 1 else None


def settle_crs(x: pd.Series, y: pd.Series, crs: Any, own: CRS | None, log: Log) -> CRS | None:
    """Return the system of two columns, once they have been found possible in it.

    `crs` is the user's word, and `own` the file's.
    """
    named = is_longitude(x.name) and is_latitude(y.name)
    if is_latitude(x.name) and is_longitude(y.name):
        raise log.error(
            f"x is {x.name!r} and y is {y.name!r}, which are swapped: x is the longitude."
        )
    system = parse_crs(crs) if crs is not None else own or (WGS84 if named else None)
    if not len(x):
        return system
    like_degrees = x.abs().max() <= 360 and y.abs().max() <= 90
    if system is None:
        if like_degrees and (named or crs is None):
            log.warn(
                f"{x.name!r} and {y.name!r} were taken as a plain plane. If they are degrees, "
                'pass crs="EPSG:4326"; distances in degrees are wrong.'
                + (' If not, pass crs="local".' if crs is None else "")
            )
    elif system.is_geographic:
        _check_degrees(x, y, log)
    else:
        _check_projected(x, y, system, like_degrees, named, log)
    stated = "" if crs is not None or own else ", judged by their names"
    log.note(f"x is {x.name!r} and y is {y.name!r}, in {crs_name(system)}{stated}.")
    return system


def _span(column: pd.Series) -> str:
    return f"{column.name!r} runs from {column.min():,.9g} to {column.max():,.9g}"


def _check_degrees(x: pd.Series, y: pd.Series, log: Log) -> None:
    for column, most in ((y, 90), (x, 360)):
        impossible = column.abs() > most
        if not impossible.any():
            continue
        if y.abs().max() <= 360 and x.abs().max() <= 90:
            mend = _SWAP
        elif impossible.mean() < 0.5:
            mend = "Correct it, or if it marks a missing value, list it in missing=."
        else:
            mend = (
                'If these are projected coordinates, pass their crs, for example crs="EPSG:32613".'
            )
        where = "" if impossible.all() else f" ({log.rows(column.index[impossible])})"
        raise log.error(f"{_span(column)}, which cannot be degrees{where}. {mend}")
    origin = (x == 0) & (y == 0)
    if 0 < origin.mean() < 0.5 and np.hypot(x, y)[~origin].min() > 20:
        log.warn(
            f"the place in {log.rows(x.index[origin])} is 0, 0, far from all the others. That "
            "often stands for an unknown place."
        )
    flipped = np.sign(x) == -np.sign(x.median())
    if 0 < flipped.mean() <= 0.25:
        usual, stray = x[~flipped].abs(), x[flipped].abs()
        mirrored = stray.between(usual.min() - 2, usual.max() + 2).all()
        if mirrored and usual.min() > 20 and usual.max() < 160:
            log.warn(
                f"{x.name!r} in {log.rows(stray.index)} has the opposite sign to the rest, and "
                "would lie among them without it. Check for a lost minus sign."
            )


def _check_projected(
    x: pd.Series, y: pd.Series, crs: CRS, like_degrees: bool, named: bool, log: Log
) -> None:
    name, unit = crs_name(crs), crs.axis_info[0]
    spans = f"{_span(x)} and {_span(y)}"
    official = crs.area_of_use is not None and unit.unit_conversion_factor <= 1
    if like_degrees and (named or official):
        raise log.error(
            f"{spans}, which look like degrees, but {name} is in {unit.unit_name}s. Pass the one "
            'that the columns are in, such as crs="EPSG:4326"; they are projected when needed.'
        )
    stated = _UNITS.get(re.split(r"\W+", fold(x.name).strip(")]"))[-1])
    if stated and abs(stated / unit.unit_conversion_factor - 1) > 0.01:
        raise log.error(
            f"{x.name!r} is named for another unit than the {unit.unit_name} of {name}. Pass a crs "
            "in the columns' unit, such as a PROJ string with +units=km, or convert them."
        )
    extremes = np.unique([x.argmin(), x.argmax(), y.argmin(), y.argmax()])
    across, up = x.to_numpy()[extremes], y.to_numpy()[extremes]
    beyond = _degrees_outside(across, up, crs)
    if beyond > 10:
        mend = "Check the crs, and its unit: metres, kilometres or feet."
        if swapped := _degrees_outside(up, across, crs) <= 1:
            mend = _SWAP
        text = f"{spans}, far outside the area of {name}. {mend}"
        if swapped or np.isinf(beyond):
            raise log.error(text)
        log.warn(text)
    elif official and max(x.abs().max(), y.abs().max()) < 10_000:
        log.warn(
            f"{spans}, all next to the origin of {name}, which is in {unit.unit_name}s. If they "
            "are kilometres, multiply them by 1,000 or pass a crs with +units=km."
        )


def _degrees_outside(x: Floats, y: Floats, crs: CRS) -> float:
    """How far points lie outside the area of a system; infinite if they are not on Earth."""
    lon, lat = reproject(x, y, crs, WGS84)
    if np.isnan(lon).any() or np.abs([x, y]).max() * crs.axis_info[0].unit_conversion_factor > 1e8:
        return np.inf
    if (area := crs.area_of_use) is None:
        return 0.0
    width = (area.east - area.west) % 360 or 360
    centre = area.west + width / 2
    east_west = (np.abs(wrap_longitude(lon, centre) - centre) - width / 2) * np.cos(np.radians(lat))
    return float(np.max([east_west, area.south - lat, lat - area.north]))


def warn_if_west(frame: pd.DataFrame, x: str, log: Log) -> None:
    """Positive longitudes beside American time zones have lost their sign."""
    zones = [name for name in frame if "zone" in fold(name)]
    american = any(frame[name].isin(["EST", "MST", "PST", "AKST"]).any() for name in zones)
    if american and frame[x].between(50, 180).all():
        log.warn(
            f"{x!r} is positive, which is east, but the time zones are American. If these are "
            "degrees west, pass west_positive=True."
        )
