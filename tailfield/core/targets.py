"""Where a prediction is made: stations or grids, served as blocks of rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core.checks import suggest
from tailfield.core.typing import Array
from tailfield.data import (
    InputError,
    Stations,
    grid_crs,
    make_grid,
    read_grid,
    reproject,
    sample_grid,
)

TargetLike: TypeAlias = Stations | xr.DataArray | xr.Dataset | Mapping[str, Any] | str | Path
Block: TypeAlias = tuple[slice, ...]


class StationTarget:
    """A table of places, and perhaps times."""

    def __init__(self, stations: Stations, covariates: Sequence[str]) -> None:
        self.stations, self.shape = stations, (len(stations),)
        self._complete = np.asarray(np.isfinite(stations.covariates(covariates)).all(axis=1))

    def blocks(self, size: int) -> list[Block]:
        """Indices into `shape` that cover it in pieces of about `size` rows."""
        return [(slice(start, start + size),) for start in range(0, self.shape[0], size)]

    def points(self, block: Block) -> tuple[Stations, Array]:
        """The rows of a block that have every covariate, and a mask of them in its shape."""
        complete = self._complete[block]
        return self.stations[np.arange(self.shape[0])[block][complete]], complete

    def to_frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Label arrays of this target's shape, a row for each place."""
        where = self.stations
        labels = {"site": where.site, "x": where.x, "y": where.y}
        return pd.DataFrame(labels | ({} if where.time is None else {"time": where.time})).assign(
            **columns
        )

    def to_xarray(self, columns: Mapping[str, Array]) -> xr.Dataset:
        """Label arrays of this target's shape, along the dimension "row"."""
        labels = {name: ("row", item.to_numpy()) for name, item in self.to_frame({}).items()}
        return xr.Dataset({name: ("row", values) for name, values in columns.items()}, labels)


class GridTarget:
    """Every cell of a grid, with covariates from that grid or others."""

    def __init__(
        self, template: xr.DataArray, grids: dict[str, xr.DataArray], fitted: Stations
    ) -> None:
        self.template, self.shape, self._grids = template, template.shape, grids
        self._crs = grid_crs(template)
        self._fitted = fitted[:0]

    def blocks(self, size: int) -> list[Block]:
        """Whole rows of cells, at as many times as fit, so models can share work between times."""
        *times, height, width = self.shape
        together = min(times[0], max(1, size // width)) if times else 1
        step = max(1, size // (width * together))
        bands = [slice(row, min(row + step, height)) for row in range(0, height, step)]
        if not times:
            return [(band, slice(None)) for band in bands]
        periods = [slice(t, min(t + together, times[0])) for t in range(0, times[0], together)]
        return [(period, band, slice(None)) for band in bands for period in periods]

    def points(self, block: Block) -> tuple[Stations, Array]:
        """The cells of a block that have every covariate, and a mask of them in its shape."""
        part = self.template[block]
        axes = np.meshgrid(*(part[dim].to_numpy() for dim in part.dims), indexing="ij")
        *time, y, x = (axis.ravel() for axis in axes)
        points = Stations.from_arrays(x, y, crs=self._crs, time=time[0] if time else None)
        columns = {name: self._look_up(grid, block, points) for name, grid in self._grids.items()}
        complete = np.ones(len(points), dtype=bool)
        for values in columns.values():
            complete &= np.isfinite(values)
        points = points.with_columns(columns) if columns else points
        return points if complete.all() else points[complete], complete.reshape(part.shape)

    def _look_up(self, grid: xr.DataArray, block: Block, points: Stations) -> Array:
        if grid.ndim == 0:  # a covariate that is one of the fitted table's own coordinates
            x, y = reproject(points.x, points.y, self._crs, self._fitted.crs)
            return np.asarray({"x": x, "y": y, "time": points.time}[grid.item()], dtype=float)
        same = all(np.array_equal(grid[dim], self.template[dim]) for dim in grid.dims)
        if not (same and grid_crs(grid) == self._crs):
            return sample_grid(grid, points, method="nearest")
        values = grid[block[-grid.ndim :]].to_numpy().astype(float)
        return np.broadcast_to(values, self.template[block].shape).ravel()

    def to_frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Label arrays of this target's shape, a row for each cell."""
        grids = self.to_xarray(columns).reset_coords(drop=True)
        return grids.to_dataframe(dim_order=self.template.dims).reset_index()

    def to_xarray(self, columns: Mapping[str, Array]) -> xr.Dataset:
        """Put arrays of this target's shape on its grid and coordinate system."""
        like = self.template
        x, y = like["x"].to_numpy(), like["y"].to_numpy()
        time = like["time"].to_numpy() if like.ndim == 3 else None
        return xr.Dataset(
            {
                name: make_grid(values, x, y, crs=self._crs, time=time, name=name)
                for name, values in columns.items()
            }
        )


Target: TypeAlias = StationTarget | GridTarget


def as_target(target: TargetLike, covariates: Sequence[str], fitted: Stations) -> Target:
    """Check that a target has the covariates that a fit to `fitted` needs."""
    if isinstance(target, Stations):
        if not len(target):
            raise InputError("The target has no rows to predict at.")
        return StationTarget(target, covariates)
    if isinstance(target, xr.DataArray | str | Path):
        grid = read_grid(target)
        lone = grid.name is None and len(set(covariates) - set(fitted.columns[1:])) == 1
        name = next(name for name in covariates if name not in fitted.columns[1:]) if lone else ""
        offered: Mapping[Any, Any] = {name or grid.name: grid}
    elif isinstance(target, Mapping):
        offered = target
    else:
        raise InputError(
            f"The target is a {type(target).__name__}. Pass Stations (tf.read_stations with "
            "value=None), a grid, or a Dataset or mapping of grids."
        )
    grids = {name: _covariate_grid(offered, name, fitted) for name in covariates}
    template = max(grids.values(), key=lambda grid: grid.ndim, default=None)
    if template is None or template.ndim < (2 if fitted.time is None else 3):
        fullest = _fullest_grid(offered)
        template = fullest if template is None or fullest.ndim > template.ndim else template
    if template.ndim < 3 and any(g.ndim == 0 and g.item() == "time" for g in grids.values()):
        raise InputError(f"The covariate {fitted.columns.time!r} needs a target with times.")
    return GridTarget(template, grids, fitted)


def _read(offered: Mapping[Any, Any], name: Any) -> xr.DataArray:
    return read_grid(offered, name) if isinstance(offered, xr.Dataset) else read_grid(offered[name])


def _covariate_grid(offered: Mapping[Any, Any], name: str, fitted: Stations) -> xr.DataArray:
    for axis in ("x", "y", "time"):
        if getattr(fitted.columns, axis) == name:
            return xr.DataArray(axis)
    if name not in offered:
        held = ", ".join(repr(key) for key in offered if key is not None) or "one unnamed grid"
        hint = suggest(name, offered)
        raise InputError(
            f"The target has no covariate {name!r}; it holds {held}. "
            + (hint + " " if hint.startswith("Did") else "")
            + f"Pass the grids by name, as {{{name!r}: grid}}."
        )
    return _read(offered, name)


def _fullest_grid(offered: Mapping[Any, Any]) -> xr.DataArray:
    if not len(offered):
        raise InputError("The target holds no grid to predict on.")
    sizes = {
        name: (getattr(grid, "ndim", 2), getattr(grid, "size", 0)) for name, grid in offered.items()
    }
    return _read(offered, max(sizes, key=sizes.__getitem__))
