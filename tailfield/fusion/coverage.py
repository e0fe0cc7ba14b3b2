"""Whether a proxy covers the stations, and cutting one down to a size that can be fitted."""

from __future__ import annotations

import numpy as np
import xarray as xr

from tailfield.core.typing import Array
from tailfield.data import (
    InputError,
    Stations,
    cell_position,
    cell_size,
    describe_grid,
    describe_stations,
    grid_crs,
    make_grid,
    match_times,
)
from tailfield.data.errors import warn

_MARGIN = 0.25  # of the stations' extent, kept around them when a large proxy is cropped


def label(grid: xr.DataArray, name: str | None = None) -> str:
    """What messages call a proxy."""
    name = name or (None if grid.name is None else str(grid.name))
    return "The proxy" if name in (None, "proxy") else f"The proxy {name!r}"


def on_grid(grid: xr.DataArray, points: Stations) -> Array:
    """Whether each point lies in a cell of the grid."""
    column, row = cell_position(grid, points)
    height, width = grid.sizes["y"], grid.sizes["x"]
    inside = np.abs(column - (width - 1) / 2) <= width / 2 + 1e-6
    return inside & (np.abs(row - (height - 1) / 2) <= height / 2 + 1e-6)


def check_proxy(proxy: xr.DataArray, stations: Stations, name: str | None = None) -> None:
    """Refuse a proxy that can say nothing about the stations, and count the rows that it misses."""
    subject = label(proxy, name)
    layers = proxy.to_numpy().reshape(-1, proxy.sizes["y"] * proxy.sizes["x"])
    inside, layer = on_grid(proxy, stations), match_times(proxy, stations)
    met = layers[np.unique(layer[inside & (layer >= 0)])]
    if not np.isfinite(layers).any():
        fault = "has no values: every cell is missing. Check the variable and its missing code"
    elif not inside.any():
        fault = "misses every station. Check the crs of each, and that x and y are not swapped"
    elif not len(met):
        fault = "has none of the stations' times. Choose a period that both cover"
    elif not np.isfinite(met).any():
        fault = "is missing in every cell at the stations' times. Choose another period"
    elif np.nanmin(met) == np.nanmax(met):
        fault = f"is constant ({np.nanmin(met):g}), so it holds no information. Check the variable"
    else:
        counts = {"lie off its grid": ~inside, "are at times that it lacks": inside & (layer < 0)}
        if misses := [f"{rows.sum():,} {what}" for what, rows in counts.items() if rows.any()]:
            warn(f"{subject} does not cover all {len(stations):,} rows: {' and '.join(misses)}.")
        return
    raise InputError(
        f"{subject} {fault}.\n  proxy: {describe_grid(proxy)}\n"
        f"  stations: {describe_stations(stations)}"
    )


def crop(grid: xr.DataArray, points: Stations) -> xr.DataArray:
    """The part of a grid around the points that lie on it."""
    column, row = cell_position(grid, points[on_grid(grid, points)])
    margin = max(_MARGIN * max(np.ptp(column), np.ptp(row)), 3.0)
    window = {
        axis: slice(max(int(np.ceil(at.min() - margin)), 0), int(at.max() + margin) + 1)
        for axis, at in (("x", column), ("y", row))
    }
    return grid.isel(window)


def outline(grid: xr.DataArray, cells: int) -> xr.DataArray:
    """A grid of zeros with no times, over the same ground in about `cells` cells or fewer."""
    shrink = min(1.0, np.sqrt(cells / (grid.sizes["x"] * grid.sizes["y"])))
    axes = []
    for axis, size in zip("xy", cell_size(grid), strict=True):
        centres = grid[axis].to_numpy()
        count = max(int(len(centres) * shrink + 1e-9), 3)
        if count < len(centres):
            edges = np.linspace(centres[0] - size / 2, centres[-1] + size / 2, count + 1)
            centres = (edges[1:] + edges[:-1]) / 2
        axes.append(centres)
    x, y = axes
    return make_grid(np.zeros((len(y), len(x))), x, y, crs=grid_crs(grid))
