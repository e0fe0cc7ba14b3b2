"""Bringing a proxy, its retrieval counts and gridded covariates on to the cells that are fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from tailfield.core.typing import Array
from tailfield.data import (
    InputError,
    area_weights,
    cell_size,
    describe_grid,
    grid_crs,
    grid_times,
    make_grid,
    regrid,
)
from tailfield.data.times import look_up_times
from tailfield.fusion.coverage import outline


@dataclass(frozen=True, kw_only=True)
class AlignedProxy:
    """A proxy in its own units. Arrays have a row for each layer and a column for each cell.

    Attributes
    ----------
    counts
        The retrievals behind each value; zero where it is missing or cannot be used.
    lacking
        How many values were given up for want of a covariate.
    """

    grid: xr.DataArray
    field_grid: xr.DataArray
    times: Array | None
    values: Array
    counts: Array
    covariates: dict[str, Array]
    lacking: int

    @classmethod
    def of(
        cls,
        proxy: xr.DataArray,
        field_grid: xr.DataArray | None,
        retrievals: xr.DataArray | None,
        covariates: Mapping[str, xr.DataArray],
        cells: int,
    ) -> AlignedProxy:
        """Average by area on to at most about `cells` cells, where there are more."""
        times, grid = grid_times(proxy), outline(proxy, cells)
        values = proxy.to_numpy().astype(float).reshape(-1, proxy.sizes["y"] * proxy.sizes["x"])
        counts = np.isfinite(values).astype(float)
        if retrievals is not None:
            counts *= _counts(retrievals, proxy)
        values = np.where(counts > 0, values, 0.0)
        if grid.size < values.shape[1]:
            shares = area_weights(proxy, grid) * np.prod(
                np.divide(cell_size(grid), cell_size(proxy))
            )
            totals, counts = (shares @ (counts * values).T).T, (shares @ counts.T).T
            values = totals / np.where(counts > 0, counts, 1.0)
        fields = grid if field_grid is None else outline(field_grid, cells)
        counts = counts * (area_weights(fields, grid).sum(axis=1) > 0.5)
        columns = {name: _layers(each, grid, times, name) for name, each in covariates.items()}
        known = np.isfinite(sum(columns.values(), np.zeros(values.shape)))
        return cls(
            grid=grid,
            field_grid=fields,
            times=times,
            values=values,
            counts=counts * known,
            covariates=columns,
            lacking=int((~known & (counts > 0)).sum()),
        )

    def as_grid(self, values: Array, name: str) -> xr.DataArray:
        """Put an array of (layer, cell) on the grid."""
        shape = self.grid.shape if self.times is None else (-1, *self.grid.shape)
        x, y, crs = self.grid["x"], self.grid["y"], grid_crs(self.grid)
        return make_grid(values.reshape(shape), x, y, crs=crs, time=self.times, name=name)


def _counts(retrievals: xr.DataArray, proxy: xr.DataArray) -> Array:
    counts = np.nan_to_num(_layers(retrievals, proxy, grid_times(proxy), "retrievals"))
    if (counts < 0).any() or not counts.any():
        raise InputError(
            f"retrievals must count what each value of the proxy averages, but over its cells they "
            f"run from {counts.min():g} to {counts.max():g}.\n  proxy: {describe_grid(proxy)}\n"
            f"  retrievals: {describe_grid(retrievals)}"
        )
    return counts


def _layers(source: xr.DataArray, like: xr.DataArray, times: Array | None, name: str) -> Array:
    """A grid on the cells of another, at the given times; its mean over time if there are none."""
    own, size = grid_times(source), like.sizes["y"] * like.sizes["x"]
    values = regrid(source, like).to_numpy().astype(float).reshape(-1, size)
    if own is not None and times is not None:
        layer = look_up_times(own, times)
        values = np.where(layer[:, None] >= 0, values[layer], np.nan)
    elif own is not None:
        values = np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)
    if not np.isfinite(values).any():
        raise InputError(
            f"The grid {name!r} has no values on the proxy's cells and times. Check its crs and "
            f"dates.\n  {name}: {describe_grid(source)}\n  proxy: {describe_grid(like)}"
        )
    return np.broadcast_to(values, (1 if times is None else len(times), size))
