"""Finding which dimensions of an array are x and y, their coordinates, and their system."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import CRSError

from .columns import fold
from .coordinates import WGS84, Floats, parse_crs, reproject
from .curvilinear import find_lattice, match_axes, nearest_cells, recover_lattice
from .grids import CRS_COORDINATE, crs_from_wkt
from .places import is_latitude, is_longitude
from .raw_tables import Log

_NAMES = {
    "x": r"n?x[c0-9]?|x (m|km|coord)|eastings?|cols?|columns?|rlon|west east( stag)?",
    "y": r"n?y[c0-9]?|y (m|km|coord)|northings?|rows?|rlat|south north( stag)?",
}
_STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "grid_longitude"),
    "y": ("projection_y_coordinate", "grid_latitude"),
}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|f(oo|ee)t": 0.3048,
    r"us survey f(oo|ee)t": 1200 / 3937,
}


class Placement(NamedTuple):
    """Where an array's cells are."""

    dims: tuple[Hashable, Hashable]
    """The dimensions along y and x."""
    x: NDArray[Any]
    y: NDArray[Any]
    crs: CRS | None
    cells: NDArray[np.intp] | None = None
    """If the grid must be resampled: the flat position of each new cell's value, or -1."""


def degrees_axis(variable: xr.DataArray) -> str | None:
    """Return "x" for longitudes, "y" for latitudes, and otherwise `None`."""
    units, standard = (str(variable.attrs.get(key, "")) for key in ("units", "standard_name"))
    name = re.sub(r"^(x|nav )(?=l)| (rho|[muv])$", "", fold(variable.name))
    if standard.startswith(("grid_", "projection_")):
        return None
    if standard == "longitude" or re.fullmatch("degrees?_?(east|E)", units) or is_longitude(name):
        return "x"
    if standard == "latitude" or re.fullmatch("degrees?_?(north|N)", units) or is_latitude(name):
        return "y"
    return None


def stated_crs(array: xr.DataArray, dataset: xr.Dataset, log: Log) -> CRS | None:
    """Read the system from a CF grid mapping, or from the attributes that other programs write."""
    mapping = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    scalars = {**dataset.variables, **array.coords.variables}
    named = mapping.split(":")[0].strip()  # CF also allows "crs: x y"
    for name in (named, CRS_COORDINATE, "crs", *array.coords):
        attributes = dict(scalars[name].attrs) if name in scalars else {}
        if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
            return crs_from_wkt(str(wkt))
        if "grid_mapping_name" in attributes:
            return _from_cf(attributes, array, log)
    for attributes in (array.attrs, dataset.attrs):
        for key in ("crs", "pyproj_srs", "proj4", "proj4_string"):
            if isinstance(attributes.get(key), str):
                return parse_crs(attributes[key])
    return None


def _from_cf(attributes: dict[str, Any], array: xr.DataArray, log: Log) -> CRS | None:
    """CF gives false eastings in the unit of the axes, and pyproj takes them for metres."""
    units = [_metres(coordinate) for coordinate in array.coords.values() if _axis(coordinate)]
    for key in {"false_easting", "false_northing"} & set(attributes):
        attributes[key] = float(attributes[key]) * next(filter(None, units), 1.0)
    try:
        return parse_crs(CRS.from_cf(attributes))
    except (CRSError, KeyError) as error:
        raise log.error(f"its grid mapping cannot be read ({error}). Pass crs=.") from error


def place(array: xr.DataArray, crs: CRS | None, local: bool, log: Log) -> Placement:
    """Place an array that is in `crs`; if that is `None` and not `local`, find the system too."""
    axes = _find_axes(array)
    degrees = None if local else _cell_degrees(array, log)
    if len(axes) == 2:
        x, y = axes["x"], axes["y"]
        in_degrees = degrees_axis(x) == "x" and degrees_axis(y) == "y"
        dims = (y.dims[0], x.dims[0])
        if in_degrees and crs is not None and crs.is_projected and np.abs(y.values).max() <= 90:
            raise log.error(
                f"its axes are {x.name!r} and {y.name!r}, in degrees, and {crs.name!r} is "
                'projected. Pass the system that they are in, such as crs="EPSG:4326".'
            )
        crs = crs or (WGS84 if in_degrees and not local else None)
        counted = all(np.array_equal(axis, np.arange(axis.size)) for axis in (x, y))
        if degrees is None or (crs is not None and not counted and _agree(axes, degrees, crs)):
            return Placement(dims, *_axis_values(x, y, crs, log), crs)
    if degrees is not None:
        return _from_degrees(*degrees, axes, crs, log)
    dims = _bare_dims(array, log)
    if crs is not None:
        raise log.error(
            f"{dims[1]!r} and {dims[0]!r} have no coordinates, so a crs cannot place it."
        )
    if dims[1] in ("COL", "west_east") and not local:
        log.warn("it has no projection attributes. Pass the whole dataset, or the file's path.")
    rows, columns = (np.arange(array.sizes[dim], dtype=float) for dim in dims)
    return Placement(dims, columns, rows, None)


def _axis(variable: xr.DataArray) -> str | None:
    if variable.ndim != 1 or variable.dtype.kind not in "iuf":
        return None
    for axis, pattern in _NAMES.items():
        if variable.attrs.get("standard_name") in _STANDARD_NAMES[axis]:
            return axis
        if variable.attrs.get("axis") == axis.upper() or re.fullmatch(pattern, fold(variable.name)):
            return degrees_axis(variable) or axis
    return degrees_axis(variable)


def _find_axes(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """Find one-dimensional coordinates. Degrees win over an index that only counts cells."""
    axes: dict[str, xr.DataArray] = {}
    for coordinate in array.coords.values():
        if axis := _axis(coordinate):
            held = axes.get(axis)
            counts = held is not None and held.dtype.kind in "iu" and not held.attrs
            if held is None or (counts and degrees_axis(coordinate)):
                axes[axis] = coordinate
    return {} if len({coordinate.dims for coordinate in axes.values()}) < 2 else axes


def _bare_dims(array: xr.DataArray, log: Log) -> tuple[Hashable, Hashable]:
    named = {a: d for d in array.dims for a in "xy" if re.fullmatch(_NAMES[a], fold(d))}
    dims = (named["y"], named["x"]) if len(named) == 2 else (array.dims[-2], array.dims[-1])
    unnamed = all(re.fullmatch(r"(phony_)?dim_?\d+", str(dim)) for dim in dims)
    if any(dim in array.coords for dim in dims) or not (len(named) == 2 or unnamed):
        raise log.error(
            f"which of its dimensions {array.dims} are x and y, and where are their cells? Name "
            "them x and y, or lon and lat, and give both numeric coordinates."
        )
    return dims


def _metres(axis: xr.DataArray) -> float | None:
    units = fold(axis.attrs.get("units", ""))
    if scaled := re.fullmatch(r"(\d+\.?\d*) (.*)", units):
        units = scaled[2]
    size = next((size for pattern, size in _METRES.items() if re.fullmatch(pattern, units)), None)
    return size and size * (float(scaled[1]) if scaled else 1.0)


def _axis_values(x: xr.DataArray, y: xr.DataArray, crs: CRS | None, log: Log) -> tuple[Any, Any]:
    """Return coordinates in the unit of `crs`, with longitudes unbroken by the date line."""
    across, up = x.values, y.values
    if crs is None:
        return across, up
    if crs.is_projected:
        unit = crs.axis_info[0].unit_conversion_factor
        ratio = (_metres(x) or unit) / unit
        same = abs(ratio - 1) < 1e-5  # "feet" may well mean the system's own survey feet
        return (across, up) if same else (across.astype(float) * ratio, up.astype(float) * ratio)
    for axis, most in ((y, 91), (x, 540)):
        if np.abs(axis.values).max() > most:
            mend = "Pass the true crs, or exchange the axes if they are swapped."
            raise log.error(
                f"{axis.name!r} runs from {axis.values.min():,.7g} to {axis.values.max():,.7g}, "
                f"which cannot be degrees. {mend}"
            )
    ordered = np.sort(across).astype(float)
    gaps = np.diff(ordered)
    if len(gaps) > 1 and gaps.max() > 1.5 * max(ordered[0] + 360 - ordered[-1], gaps.min()):
        across = np.where(across <= ordered[gaps.argmax()], across + 360.0, across)
        across = across - 360 * (across.min() >= 180)
    return across, up


def _cell_degrees(array: xr.DataArray, log: Log) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Find a longitude and a latitude for each cell."""
    found = {degrees_axis(c): c for c in array.coords.values() if c.ndim > 1}
    if "x" not in found or "y" not in found or set(found["x"].dims) != set(found["y"].dims):
        return None
    lon, lat = (found[axis].reset_coords(drop=True) for axis in "xy")
    for dim in [dim for dim in lon.dims if fold(dim) in ("time", "tstep")]:
        if not np.allclose(lon.isel({dim: 0}), lon.isel({dim: -1}), equal_nan=True):
            raise log.error("its cells move with time. Choose one time with select=.")
        lon, lat = lon.isel({dim: 0}), lat.isel({dim: 0})
    return (lon, lat.transpose(*lon.dims)) if lon.ndim == 2 else None


def _agree(axes: dict[str, xr.DataArray], degrees: tuple[xr.DataArray, ...], crs: CRS) -> bool:
    """Say whether the axes put the corner cells where their longitudes and latitudes are."""
    x, y = axes["x"], axes["y"]
    if set(degrees[0].dims) != {*x.dims, *y.dims} or min(x.size, y.size) < 2:
        return True
    corners = {x.dims[0]: [0, -1], y.dims[0]: [0, -1]}
    lon, lat = (d.isel(corners).transpose(*y.dims, *x.dims).values for d in degrees)
    across, up = _axis_values(x, y, crs, Log("The grid"))
    found_x, found_y = reproject(lon, lat, WGS84, crs)
    off_x, off_y = found_x - across[[0, -1]], found_y - up[[0, -1], None]
    if crs.is_geographic:
        off_x = (off_x + 180) % 360 - 180
    apart = np.maximum(np.abs(off_x / (across[1] - across[0])), np.abs(off_y / (up[1] - up[0])))
    return not (apart > 2).any()


def _from_degrees(
    lon: xr.DataArray, lat: xr.DataArray, axes: dict[str, xr.DataArray], crs: CRS | None, log: Log
) -> Placement:
    degrees: tuple[Floats, Floats] = lon.values.astype(float), lat.values.astype(float)
    if np.nanmax(np.abs(degrees[1]), initial=0) > 90 or not np.isfinite(sum(degrees)).any():
        raise log.error(f"{lat.name!r} does not hold latitudes. Are the two swapped?")
    if crs is not None and crs.is_projected:
        lattice = find_lattice(*degrees, crs)
        if lattice is None:
            raise log.error(
                f"its cells, at {lon.name!r} and {lat.name!r}, are not a regular grid in "
                f"{crs.name!r}, so that is not its projection. Correct the crs, or leave it out."
            )
    else:
        lattice = recover_lattice(*degrees)
    if lattice is None:
        lattice, cells = nearest_cells(*degrees)
        log.warn(
            "its cells are regular in no projection that could be found, so their values were "
            f"copied to a grid of {lattice.x[1] - lattice.x[0]:,.0f} m by nearest neighbour. If "
            "you know the projection, pass it as crs=."
        )
        return Placement((lon.dims[0], lon.dims[1]), lattice.x, lattice.y, lattice.crs, cells)
    first, second = lon.dims[::-1] if lattice.transposed else lon.dims
    if crs is None and axes and (axes["y"].dims, axes["x"].dims) == ((first,), (second,)):
        x, y = (axes[a].values.astype(float) * (_metres(axes[a]) or 1.0) for a in "xy")
        lattice = match_axes(lattice, x, y)
    return Placement((first, second), lattice.x, lattice.y, lattice.crs)
