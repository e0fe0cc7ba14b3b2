"""Laying stations over a grid, and one grid over another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS

from .coordinates import Floats, reproject, same_crs, wrap_longitude
from .errors import InputError
from .grids import cell_size, grid_crs, grid_times, make_grid
from .stations import Stations
from .times import describe_times, look_up_times

if TYPE_CHECKING:
    from scipy import sparse

_ROUNDING = 1e-6  # in cells
_POINTS_AT_ONCE = 1_000_000


def cell_position(grid: xr.DataArray, stations: Stations) -> tuple[Floats, Floats]:
    """Return each station's fractional column and row. Cell centres are whole numbers.

    The stations may be in any CRS. Positions off the grid are not clipped.
    """
    return _position(grid, stations.x, stations.y, stations.crs)


def match_times(grid: xr.DataArray, stations: Stations) -> NDArray[np.intp]:
    """Return the layer of the grid at each row's time, or -1. A grid with no times serves all."""
    times = grid_times(grid)
    if times is None or (stations.time is None and len(times) == 1):
        return np.zeros(len(stations), dtype=np.intp)
    if stations.time is None:
        raise InputError(
            f"The grid has {describe_times(times)}, and the stations have none. Pass time= to "
            "read_stations, or choose one time of the grid, or its mean."
        )
    return look_up_times(times, stations.time)


def sample_grid(
    grid: xr.DataArray, stations: Stations, *, method: Literal["nearest", "bilinear"] = "nearest"
) -> Floats:
    """Return the grid's value at each row's place and time.

    The result is NaN where a station is off the grid, in a cell with no data, or at a time that
    the grid lacks. Bilinear interpolation uses those of the four nearest centres that have data.

    Examples
    --------
    >>> grid = make_grid([[1, 2, 3], [4, 5, 6]], x=[0, 1, 2], y=[0, 1])
    >>> sample_grid(grid, Stations.from_arrays([0.25, 9], [1, 1]), method="bilinear")
    array([4.25,  nan])
    """
    if method not in ("nearest", "bilinear"):
        raise InputError(f'method is {method!r}, and must be "nearest" or "bilinear".')
    height, width = grid.sizes["y"], grid.sizes["x"]
    layers = grid.values.reshape(-1, height, width)
    column, row = cell_position(grid, stations)
    layer = match_times(grid, stations)
    found = (layer >= 0) & _within(column, width) & _within(row, height)
    layer, row, column = layer[found], row[found], column[found]
    values = layers[layer, _nearest(row, height), _nearest(column, width)].astype(float)
    if method == "bilinear":
        total, weight = np.zeros((2, len(values)))
        for rows, row_share in _either_side(row, height):
            for columns, column_share in _either_side(column, width):
                corner = layers[layer, rows, columns]
                total += row_share * column_share * np.nan_to_num(corner)
                weight += row_share * column_share * ~np.isnan(corner)
        np.divide(total, weight, out=values, where=~np.isnan(values))
    sampled = np.full(len(stations), np.nan)
    sampled[found] = values
    return sampled


def area_weights(source_grid: xr.DataArray, target_grid: xr.DataArray) -> sparse.csr_array:
    """Return the share of each target cell's area that lies in each source cell.

    The shape is (target cells, source cells), with cells in row-major (y, x) order. A row sums to
    one where the source covers that target cell, and to less at and beyond the source's edge.
    Shares are exact for grids in one CRS, and otherwise counted on a lattice of points at least
    four times as fine as either grid.
    """
    from scipy import sparse

    crs = grid_crs(source_grid)
    if not same_crs(crs, grid_crs(target_grid)):
        return _counted_weights(source_grid, target_grid)
    x, y = target_grid["x"].values, target_grid["y"].values
    columns, _ = _position(source_grid, x, np.zeros_like(x), crs)
    _, rows = _position(source_grid, np.zeros_like(y), y, crs)
    width, height = np.divide(cell_size(target_grid), cell_size(source_grid))
    across = _overlaps(columns, width, source_grid.sizes["x"])
    up = _overlaps(rows, height, source_grid.sizes["y"])
    return sparse.csr_array(sparse.kron(up, across, format="csr"))


def regrid(grid: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Average a grid by area on to the cells of another, keeping its own times.

    A cell is NaN unless at least half of its area has data.
    """
    crs = grid_crs(like)
    if same_crs(grid_crs(grid), crs) and all(np.array_equal(grid[a], like[a]) for a in "xy"):
        return grid
    weights = area_weights(grid, like)
    layers = grid.values.reshape(-1, weights.shape[1])
    means = np.full((len(layers), weights.shape[0]), np.nan)
    for layer, mean in zip(layers, means, strict=True):
        covered = weights @ ~np.isnan(layer)
        np.divide(
            weights @ np.nan_to_num(layer), covered, out=mean, where=covered > 0.5 - _ROUNDING
        )
    values = means.reshape(*grid.shape[:-2], like.sizes["y"], like.sizes["x"])
    result = make_grid(values, like["x"], like["y"], crs=crs, time=grid_times(grid))
    return result.rename(grid.name).assign_attrs(grid.attrs)


def _position(grid: xr.DataArray, x: Floats, y: Floats, crs: CRS | None) -> tuple[Floats, Floats]:
    own = grid_crs(grid)
    x, y = reproject(x, y, crs, own)
    across, up = grid["x"].values, grid["y"].values
    if own is not None and own.is_geographic:
        x = wrap_longitude(x, (across[0] + across[-1]) / 2)
    width, height = cell_size(grid)
    return (x - across[0]) / width, (y - up[0]) / height


def _within(position: Floats, size: int) -> NDArray[np.bool_]:
    return np.abs(position - (size - 1) / 2) <= size / 2 + _ROUNDING


def _nearest(position: Floats, size: int) -> NDArray[np.intp]:
    """A point on the line between two cells goes to the upper one, however it was rounded."""
    return np.floor(position + 0.5 + _ROUNDING).astype(np.intp).clip(0, size - 1)


def _either_side(position: Floats, size: int) -> list[tuple[NDArray[np.intp], Floats]]:
    position = position.clip(0, size - 1)
    below = position.astype(np.intp)
    share = position - below
    return [(below, 1 - share), (np.minimum(below + 1, size - 1), share)]


def _overlaps(centres: Floats, length: float, size: int) -> sparse.csr_array:
    """Share out intervals of one length among the unit cells centred on 0, 1, ..., size - 1."""
    from scipy import sparse

    start = centres[:, None] - length / 2 + 0.5
    cells = np.floor(start).clip(0, size) + np.arange(min(int(length) + 2, size))
    shares = (np.minimum(start + length, cells + 1) - np.maximum(start, cells)) / length
    kept = (shares > 1e-9) & (cells < size)
    entries = shares[kept], (np.nonzero(kept)[0], cells[kept].astype(np.intp))
    return sparse.csr_array(entries, shape=(len(centres), size))


def _counted_weights(source: xr.DataArray, target: xr.DataArray) -> sparse.csr_array:
    from scipy import sparse

    crs, (width, height) = grid_crs(target), cell_size(target)
    x, y = (mesh.ravel() for mesh in np.meshgrid(target["x"].values, target["y"].values))
    columns, rows = source.sizes["x"], source.sizes["y"]
    split = _points_a_side(source, target)
    offsets = (np.arange(split) + 0.5) / split - 0.5
    across, up = (mesh.ravel() for mesh in np.meshgrid(offsets * width, offsets * height))
    blocks, step = [], max(_POINTS_AT_ONCE // split**2, 1)
    for start in range(0, len(x), step):
        cells = slice(start, start + step)
        column, row = _position(source, x[cells, None] + across, y[cells, None] + up, crs)
        inside = _within(column, columns) & _within(row, rows)
        hit = _nearest(row[inside], rows) * columns + _nearest(column[inside], columns)
        entries = np.full(len(hit), 1 / split**2), (np.nonzero(inside)[0], hit)
        blocks.append(sparse.csr_array(entries, shape=(len(column), rows * columns)))
    return sparse.vstack(blocks, format="csr")


def _points_a_side(source: xr.DataArray, target: xr.DataArray) -> int:
    """Measure a target cell at the middle of the target in source cells, and take four to each."""
    x, y = (float(target[axis].mean()) for axis in "xy")
    width, height = cell_size(target)
    corners = np.array([x, x + width, x]), np.array([y, y, y + height])
    column, row = _position(source, *corners, grid_crs(target))
    span = np.nan_to_num(np.hypot(column[1:] - column[0], row[1:] - row[0])).max()
    return int(np.clip(np.ceil(4 * span), 4, 1000))
