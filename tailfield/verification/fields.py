"""Reading the fields to compare, and putting them on one grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tailfield.core.typing import Array
from tailfield.data import (
    InputError,
    cell_size,
    describe_grid,
    format_time,
    grid_crs,
    grid_times,
    make_grid,
    read_grid,
    regrid,
    same_crs,
)
from tailfield.data.errors import listing, plural, warn

FEWEST_CELLS_A_SIDE = 4
FEWEST_CELLS = 16


def read_components(source: Any, role: str) -> list[xr.DataArray]:
    """Return the one grid of a scalar field, or the two of a vector field."""
    if isinstance(source, xr.Dataset):
        names = [name for name, array in source.data_vars.items() if array.ndim > 1]
        if len(names) == 1:
            return [read_grid(source)]
        if sorted(str(name)[:1].lower() for name in names) != ["u", "v"]:
            raise InputError(
                f"The {role} has the variables {listing(names)}. Pass one of them, or for a vector "
                "field a pair (u, v)."
            )
        names.sort(key=lambda name: str(name).lower())
        return [read_grid(source, str(name)) for name in names]
    if isinstance(source, Mapping):
        raise InputError(
            f"The {role} is a mapping. To compare several forecasts, use rank_forecasts."
        )
    if isinstance(source, xr.DataArray) and "component" in source.dims:
        source = tuple(part.drop_vars("component") for part in source.transpose("component", ...))
    if not isinstance(source, tuple | list) or all(np.ndim(row) == 1 for row in source):
        return [_read(source, role)]
    if len(source) != 2:
        raise InputError(
            f"The {role} is a sequence of {plural(len(source), 'item')}. A vector field is a pair "
            "(u, v); to compare several forecasts, use rank_forecasts."
        )
    u, v = (_read(part, role) for part in source)
    if not same_cells(u, v) or not np.array_equal(grid_times(u), grid_times(v)):  # type: ignore[arg-type]
        raise InputError(
            f"The components of the {role} are on different grids. u has {describe_grid(u)}; v has "
            f"{describe_grid(v)}. Interpolate a staggered grid to the cell centres first."
        )
    return [u, v]


def _read(source: Any, role: str) -> xr.DataArray:
    if not isinstance(source, np.ndarray | list | tuple):
        grid = read_grid(source)
        stamp = source.coords.get("time") if isinstance(source, xr.DataArray) else None
        return grid if stamp is None or stamp.ndim else grid.assign_coords(time=stamp.values)
    try:
        values: Array = np.ma.filled(np.ma.asarray(source, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {role} is not an array of numbers: {error}") from error
    if values.ndim not in (2, 3):
        raise InputError(f"The {role} has shape {values.shape}; it must be (y, x) or (time, y, x).")
    *time, y, x = map(np.arange, values.shape)
    return make_grid(values, x, y, time=time[0] if time else None)


def same_cells(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Whether two grids have the same cells, but for rounding."""
    return (
        first.shape[-2:] == second.shape[-2:]
        and same_crs(grid_crs(first), grid_crs(second))
        and all(
            np.abs(first[axis].values - second[axis].values).max() <= 0.01 * size
            for axis, size in zip("xy", cell_size(first), strict=True)
        )
    )


def on_one_grid(
    forecast: list[xr.DataArray], observed: list[xr.DataArray], *, may_regrid: bool
) -> list[xr.DataArray]:
    """Return the forecast on the observed field's cells, or say why it cannot be."""
    if len(forecast) != len(observed):
        kinds = ["a scalar" if len(parts) == 1 else "a vector" for parts in (forecast, observed)]
        raise InputError(
            f"The forecast is {kinds[0]} field and the observed is {kinds[1]} field. Give one grid "
            "for each, or a pair (u, v) for each."
        )
    if min(observed[0].shape[-2:]) < FEWEST_CELLS_A_SIDE:
        raise InputError(
            f"The observed grid has {describe_grid(observed[0])}. A warp needs at least "
            f"{FEWEST_CELLS_A_SIDE} cells each way."
        )
    units = [parts[0].attrs.get("units") for parts in (forecast, observed)]
    if all(units) and units[0] != units[1]:
        warn(f"The forecast is in {units[0]!r} and the observed in {units[1]!r}; both are kept.")
    if same_cells(forecast[0], observed[0]):
        return forecast
    if not may_regrid:
        raise InputError(
            f"The fields are on different grids. The forecast has {describe_grid(forecast[0])}; "
            f"the observed has {describe_grid(observed[0])}. Pass regrid=True (--regrid) to "
            "average the forecast on to the observed grid."
        )
    return [regrid(part, observed[0]) for part in forecast]


def one_case(
    forecast: Any, observed: Any, *, may_regrid: bool
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return both fields with dims (component, y, x), missing in all components or in none."""
    parts = {"forecast": read_components(forecast, "forecast")}
    parts["observed"] = read_components(observed, "observed field")
    stamps = []
    for role, grids in parts.items():
        if grids[0].sizes.get("time", 1) > 1:
            raise InputError(
                f"The {role} field has {describe_grid(grids[0])}. Choose one time, or use "
                "rank_forecasts for all of them."
            )
        if "time" in grids[0].coords:
            stamps.append(format_time(grids[0]["time"].values.reshape(1)[0]))
    if len(set(stamps)) > 1:
        warn(f"The forecast is for {stamps[0]} and the observed field for {stamps[1]}.")
    like = parts["observed"][0]
    moved = on_one_grid(parts["forecast"], parts["observed"], may_regrid=may_regrid)
    first, second = _stack(moved, like), _stack(parts["observed"], like)
    shared = int((first[0].notnull() & second[0].notnull()).sum())
    if shared < FEWEST_CELLS:
        raise InputError(
            f"The fields both have data in {plural(shared, 'cell')}, and a warp needs "
            f"{FEWEST_CELLS}. The forecast has {describe_grid(parts['forecast'][0])}; the observed "
            f"has {describe_grid(like)}. Check their extents and missing values."
        )
    return first, second


def _stack(grids: list[xr.DataArray], like: xr.DataArray) -> xr.DataArray:
    values = np.stack([grid.values.reshape(like.shape[-2:]) for grid in grids], dtype=float)
    values[:, ~np.isfinite(values).all(axis=0)] = np.nan
    cells = make_grid(values[0], like["x"], like["y"], crs=grid_crs(like))
    names = ["u", "v"] if len(grids) == 2 else ["value"]
    units = {"units": grids[0].attrs["units"]} if "units" in grids[0].attrs else {}
    coords = {**cells.coords, "component": names}
    stacked = xr.DataArray(values, coords, ("component", "y", "x"), attrs=units)
    stacked.encoding = cells.encoding
    return stacked
