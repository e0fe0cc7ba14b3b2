"""The maps of a study: which grid serves which covariate, and a small copy for the report."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from tailfield.core.typing import Array
from tailfield.data import (
    InputError,
    Stations,
    format_time,
    grid_crs,
    grid_times,
    make_grid,
    regrid,
    same_crs,
)
from tailfield.data.resources import require_within
from tailfield.data.times import look_up_times
from tailfield.study.files.sources import grid_for

_CELLS_ACROSS = 700  # of a map in the report


@dataclasses.dataclass(frozen=True, kw_only=True)
class Maps:
    """What each model predicts on.

    Attributes
    ----------
    cells
        By name, a grid of zeros with the cells and times of each map.
    covariates
        For each model, the grid that serves each of its covariates.
    """

    cells: dict[str, xr.DataArray]
    covariates: dict[str, dict[str, xr.DataArray]]
    notes: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        wanted: Mapping[str, xr.DataArray],
        grids: Mapping[str, xr.DataArray],
        stations: Stations,
        *,
        needs: Mapping[str, Sequence[str]],
        times: Array | None = None,
        proxies: Collection[str] = (),
    ) -> Maps:
        """Find a grid for each covariate that each model `needs`, or refuse."""
        cells: dict[str, xr.DataArray] = {}
        for name, grid in wanted.items():
            blank = _blank(grid, stations, times)
            if not any(_same_cells(blank, other) for other in cells.values()):
                cells[name] = blank
        columns = {c: 0 for own in needs.values() for c in own if c not in stations.columns[1:]}
        served = {column: grid_for(column, grids) for column in columns if wanted}
        lacking, notes = [column for column, grid in served.items() if grid is None], []
        used = {*proxies, *(grid.name for grid in served.values() if grid is not None)}
        if len(lacking) == 1 and len(spare := [name for name in wanted if name not in used]) == 1:
            served[lacking[0]] = _stand_in(wanted[spare[0]], lacking[0], stations)
            notes.append(f"On the maps, the grid {spare[0]!r} serves as {lacking.pop()!r}.")
        if lacking:
            model = next(name for name, own in needs.items() if lacking[0] in own)
            raise InputError(
                f"the model {model!r} needs the covariate {lacking[0]!r} at every cell, and no "
                f"grid has that name. Add a table [grids.{lacking[0]}]."
            )
        found = {column: grid for column, grid in served.items() if grid is not None}
        covariates = {name: {c: found[c] for c in own if c in found} for name, own in needs.items()}
        return cls(cells=cells, covariates=covariates, notes=tuple(notes))

    def target(self, model: str, name: str) -> dict[str, xr.DataArray]:
        """The grids to pass to one model's `predict` for one map."""
        like = self.cells[name]
        grids = {column: regrid(grid, like) for column, grid in self.covariates[model].items()}
        return {"": like} | {column: _at_times(grid, like) for column, grid in grids.items()}


def _stand_in(grid: xr.DataArray, column: str, stations: Stations) -> xr.DataArray:
    """Accept a grid of another name for a covariate only if their values overlap."""
    seen = stations.covariates(column)
    low, high = np.nanmin(seen), np.nanmax(seen)
    if not ((grid >= low) & (grid <= high)).any():
        raise InputError(
            f"the grid {grid.name!r} runs from {float(grid.min()):.4g} to {float(grid.max()):.4g}, "
            f"so it is not the covariate {column!r}, which runs from {low:.4g} to {high:.4g}. "
            f"Add a table [grids.{column}]."
        )
    return grid


def _blank(grid: xr.DataArray, stations: Stations, times: Array | None) -> xr.DataArray:
    if times is None:
        times = grid_times(grid)
    if times is None and stations.time is not None:
        times = np.unique(stations.time)
    shape = grid.shape[-2:] if times is None else (len(times), *grid.shape[-2:])
    subject = f"A map on {grid.name!r} has"
    require_within("cells", float(np.prod(shape)), subject, "Choose fewer times with map_times")
    values = np.zeros(shape, dtype=np.float32)
    return make_grid(values, grid["x"], grid["y"], crs=grid_crs(grid), time=times)


def _same_cells(one: xr.DataArray, other: xr.DataArray) -> bool:
    return (
        one.dims == other.dims
        and same_crs(grid_crs(one), grid_crs(other))
        and all(np.array_equal(one[dim], other[dim]) for dim in one.dims)
    )


def _at_times(grid: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    held, wanted = grid_times(grid), grid_times(like)
    if held is None or wanted is None:
        return grid
    if ((layers := look_up_times(held, wanted)) < 0).any():
        raise InputError(
            f"The grid {grid.name!r} has no layer at {format_time(wanted[layers < 0][0])}. "
            "Choose the times to map with map_times."
        )
    return grid.isel(time=layers).assign_coords(time=wanted)


def thumbnail(path: Path) -> xr.Dataset:
    """Read a map back, thinned to a figure's size and averaged over its times."""
    with xr.open_dataset(path, engine="netcdf4", decode_coords="all") as file:
        skip = slice(None, None, 1 + max(file.sizes["x"], file.sizes["y"]) // _CELLS_ACROSS)
        layers = file.drop_vars(["lower", "upper"]).isel(x=skip, y=skip)
        if "time" not in layers.dims:
            return layers.load()
        total: xr.Dataset | int = 0
        count: xr.Dataset | int = 0
        for time in range(layers.sizes["time"]):
            layer = layers.isel(time=time, drop=True).load()
            total, count = layer.fillna(0) + total, layer.notnull().astype(int) + count
    assert isinstance(total, xr.Dataset)
    return (total / count).assign_attrs(averaged="yes")
