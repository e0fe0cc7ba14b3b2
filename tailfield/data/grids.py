"""Grids: plain DataArrays with dims ([time,] y, x), on evenly spaced, ascending cell centres.

The CRS rides in a scalar coordinate, `spatial_ref`, which is where rioxarray and GDAL look.
"""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS

from .coordinates import Floats, describe_extent, parse_crs
from .errors import InputError
from .times import format_time, time_array

CRS_COORDINATE = "spatial_ref"


def make_grid(
    values: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    *,
    crs: Any = None,
    time: ArrayLike | None = None,
    name: str | None = None,
) -> xr.DataArray:
    """Build a grid from values with shape ([time,] y, x), sorting each axis to ascend.

    Examples
    --------
    >>> make_grid([[1, 2, 3], [4, 5, 6]], x=[0, 1, 2], y=[10, 0]).values
    array([[4., 5., 6.],
           [1., 2., 3.]])
    """
    label = f"The grid {name!r}" if name else "The grid"
    array, crs = np.asarray(values), parse_crs(crs)
    if array.dtype.kind != "f":
        array = array.astype(float)
    axes = {"y": np.asarray(y), "x": np.asarray(x)}
    if time is not None:
        axes = {"time": np.atleast_1d(time_array(time))} | axes
    if array.shape != tuple(axis.size for axis in axes.values()) or not array.size:
        sizes = ", ".join(f"{axis.size} along {dim}" for dim, axis in axes.items())
        raise InputError(f"{label} has values of shape {array.shape}, and coordinates for {sizes}.")
    for position, (dim, axis) in enumerate(axes.items()):
        if (axis[1:] < axis[:-1]).all():
            axes[dim], array = axis[::-1], np.flip(array, position)
        elif (axis[1:] < axis[:-1]).any():
            order = np.argsort(axis)
            axes[dim], array = axis[order], array.take(order, position)
    if time is not None:
        _check_times(axes["time"], label)
    x_attributes, y_attributes, mapping = _attributes(None if crs is None else crs.srs)
    coords: dict[str, Any] = axes | {
        "y": ("y", even_axis(axes["y"], f"{label}: y"), dict(y_attributes)),
        "x": ("x", even_axis(axes["x"], f"{label}: x"), dict(x_attributes)),
    }
    if crs is not None:
        coords[CRS_COORDINATE] = ((), 0, dict(mapping))
    grid = xr.DataArray(np.ascontiguousarray(array), dims=tuple(axes), coords=coords, name=name)
    if crs is not None:
        grid.encoding["grid_mapping"] = CRS_COORDINATE
    return grid


def even_axis(axis: NDArray[Any], label: str) -> Floats:
    """Return ascending coordinates with rounding removed, or refuse uneven ones."""
    exact = axis.astype(float)
    if not np.isfinite(exact).all():
        raise InputError(f"{label} has missing coordinates.")
    if len(exact) < 2:
        return exact
    even = np.linspace(exact[0], exact[-1], len(exact))
    step, error = even[1] - even[0], np.abs(exact - even).max()
    if step > 0 and error <= 1e-9 * step:
        return exact
    single_precision = 2 * np.finfo(np.float32).eps * np.abs(exact).max()
    if step == 0 or error > min(max(0.01 * step, single_precision), 0.25 * step):
        gaps = np.diff(exact)
        raise InputError(
            f"{label} is not evenly spaced: its steps run from {gaps.min():.6g} to "
            f"{gaps.max():.6g}. Interpolate to even steps first, for example with xarray's interp."
        )
    return even


def grid_crs(grid: xr.DataArray | xr.Dataset) -> CRS | None:
    """Return the coordinate system of a grid, or `None` if it is local."""
    if CRS_COORDINATE not in grid.coords:
        return None
    wkt = grid.coords[CRS_COORDINATE].attrs.get("crs_wkt")
    return crs_from_wkt(wkt) if wkt else None


def grid_times(grid: xr.DataArray | xr.Dataset) -> NDArray[Any] | None:
    """Return the times of a grid, or `None` if it has no such dimension."""
    return time_array(grid["time"].values) if "time" in grid.dims else None


def cell_size(grid: xr.DataArray | xr.Dataset) -> tuple[float, float]:
    """Return the width and height of a cell; a grid one cell wide is taken to have square cells."""
    x, y = grid["x"].values, grid["y"].values
    width, height = (float(a[-1] - a[0]) / max(len(a) - 1, 1) for a in (x, y))
    return width or height or 1.0, height or width or 1.0


def describe_grid(grid: xr.DataArray | xr.Dataset) -> str:
    """Give the size, extent and times of a grid in one line."""
    x, y = grid["x"].values, grid["y"].values
    return (
        f"{len(x):,} by {len(y):,} cells, {describe_extent(x, y, grid_crs(grid), grid_times(grid))}"
    )


def _check_times(times: NDArray[Any], label: str) -> None:
    if np.isnan(times).any():
        raise InputError(f"{label} has a missing time. Leave that layer out, or give it a time.")
    if (repeated := times[1:][times[1:] == times[:-1]]).size:
        raise InputError(
            f"{label} has time {format_time(repeated[0])} more than once. Keep one layer for each "
            "time, for example with drop_duplicates('time')."
        )


@lru_cache(maxsize=64)
def crs_from_wkt(wkt: str) -> CRS | None:
    """Parse a grid's own record of its system, which is slow, once."""
    return parse_crs(wkt)


@lru_cache(maxsize=64)
def _attributes(srs: str | None) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the CF attributes of x, y and the grid mapping."""
    x, y = {"axis": "X"}, {"axis": "Y"}
    if srs is None:
        return x, y, {}
    crs = CRS(srs)
    if crs.is_projected:
        metres = crs.axis_info[0].unit_conversion_factor
        units = {1.0: "m", 1000.0: "km"}.get(metres, f"{metres} m")
        x |= {"standard_name": "projection_x_coordinate", "units": units}
        y |= {"standard_name": "projection_y_coordinate", "units": units}
    elif crs.is_derived:
        x |= {"standard_name": "grid_longitude", "units": "degrees"}
        y |= {"standard_name": "grid_latitude", "units": "degrees"}
    else:
        x |= {"standard_name": "longitude", "units": "degrees_east"}
        y |= {"standard_name": "latitude", "units": "degrees_north"}
    with warnings.catch_warnings(action="ignore"):  # CF cannot say everything; the WKT does.
        mapping = crs.to_cf()
    return x, y, mapping | {"spatial_ref": mapping["crs_wkt"]}
