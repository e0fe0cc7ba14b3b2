"""A proxy with its gaps filled, for use as a regressor.

A gap gets its cell's mean over time plus that time's anomaly, interpolated from the cells around it
by a conditional autoregression. Its variance is the anomalies' variogram, taken as linear up to
their variance, at the distance of the nearest retrieval.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from tailfield.core import precisions
from tailfield.core.cholesky import SparseCholesky
from tailfield.core.typing import Array
from tailfield.data import Stations, cell_position, match_times
from tailfield.fusion.coverage import on_grid
from tailfield.fusion.surfaces import ground_cell_size

_SHRINKAGE = 2.0  # a cell's own mean counts as if it had this many more retrievals at zero


class FilledProxy:
    """Reads a proxy anywhere. Layers are filled when a gap in them is first asked for."""

    def __init__(self, grid: xr.DataArray) -> None:
        self._grid, self._shape = grid, (grid.sizes["y"], grid.sizes["x"])
        self._layers = grid.to_numpy().reshape(-1, *self._shape)
        self._filled: dict[int, tuple[Array, Array]] = {}
        self._background: tuple[Array, float, float] | None = None

    def at(self, points: Stations) -> tuple[Array, Array]:
        """The value in the cell that holds each point, and its variance: zero where retrieved.

        A time that the proxy lacks is one large gap. Off the grid, the value is its overall mean.
        """
        inside, layer = on_grid(self._grid, points), self.layer_of(points)
        row, column = (
            np.floor(np.nan_to_num(position) + 0.5 + 1e-6).clip(0, size - 1).astype(np.intp)
            for position, size in zip(
                cell_position(self._grid, points)[::-1], self._shape, strict=True
            )
        )
        values, variances = self._layers[layer, row, column].astype(float), np.zeros(len(points))
        gaps = inside & (~np.isfinite(values) | (layer < 0))
        for index in np.unique(layer[gaps]).tolist():
            if index not in self._filled:
                self._filled[index] = self._fill(index)
            rows = gaps & (layer == index)
            values[rows], variances[rows] = (
                a[row[rows], column[rows]] for a in self._filled[index]
            )
        if not inside.all():
            known = self._layers[np.isfinite(self._layers)]
            values[~inside], variances[~inside] = known.mean(dtype=float), known.var(dtype=float)
        return values, variances

    def whole(self) -> xr.DataArray:
        """The grid with every gap filled."""
        layers = [
            layer if np.isfinite(layer).all() else self._fill(index)[0]
            for index, layer in enumerate(self._layers)
        ]
        return self._grid.copy(data=np.reshape(layers, self._grid.shape).astype(self._grid.dtype))

    def layer_of(self, points: Stations) -> Array:
        """The layer at each point's time, or -1."""
        if points.time is None and len(self._layers) > 1:
            return np.full(len(points), -1)
        return match_times(self._grid, points)

    def _fill(self, index: int) -> tuple[Array, Array]:
        self._background = self._background or self._learn()
        usual, slope, sill = self._background
        known = np.isfinite(self._layers[index]) & (index >= 0)
        if not known.any():
            return usual, np.full(self._shape, sill)
        width, height = ground_cell_size(self._grid)
        spacing = (np.sqrt(height / width), np.sqrt(width / height))
        anomaly = (self._layers[index] - usual).ravel()
        seen, missing = np.flatnonzero(known), np.flatnonzero(~known)
        coupling = sparse.csr_array(precisions.car(self._shape, spacing))[missing]
        pull = coupling[:, seen] @ anomaly[seen]
        anomaly[missing] = -SparseCholesky(coupling[:, missing]).solve(pull)
        distance = ndimage.distance_transform_edt(~known, sampling=spacing)
        return usual + anomaly.reshape(self._shape), np.minimum(slope * distance, sill)

    def _learn(self) -> tuple[Array, float, float]:
        """Each cell's usual value, and the anomalies' semivariance at one cell and variance."""
        layers = np.ma.masked_invalid(self._layers.astype(float))
        usual = np.full(self._shape, layers.mean())
        if len(layers) > 1:
            departures = layers - layers.mean(axis=(1, 2), keepdims=True)
            usual += departures.sum(axis=0).filled(0.0) / (layers.count(axis=0) + _SHRINKAGE)
        anomalies = layers - usual
        steps = np.concatenate([np.ma.diff(anomalies, axis=axis).compressed() for axis in (1, 2)])
        sill = float(anomalies.var())
        return usual, float(np.mean(steps**2) / 2) if len(steps) else sill, sill
