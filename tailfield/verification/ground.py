"""Turning steps in cells into distances on the ground."""

from __future__ import annotations

import numpy as np
import xarray as xr
from pyproj import Geod

from tailfield.core.resampling import resample
from tailfield.core.typing import Array
from tailfield.data import cell_size, grid_crs, reproject
from tailfield.verification.lattice import points

_SAMPLES = 33


class Ground:
    """How far east and north a step of one column or one row goes, all over a grid.

    Distances are in kilometres, or in the coordinates' units for a grid with no place on Earth.
    """

    def __init__(self, grid: xr.DataArray) -> None:
        crs, (width, height) = grid_crs(grid), cell_size(grid)
        self.unit = "units" if crs is None else "km"
        self._last = np.array([grid.sizes["x"], grid.sizes["y"]])[:, None, None] - 1
        steps = np.diag([width, height])[:, :, None, None] + np.zeros((_SAMPLES, _SAMPLES))
        if crs is not None:
            axes = grid["x"].values, grid["y"].values
            x, y = points(*(np.linspace(axis[0], axis[-1], _SAMPLES) for axis in axes))
            for axis, (along, rise) in enumerate([(x, width), (y, height)]):
                # A short step towards the middle, which never crosses a pole at the edge.
                share = np.where(along > along.mean(), -1e-3, 1e-3)
                ahead = (x + share * rise, y) if axis == 0 else (x, y + share * rise)
                ends = (*reproject(x, y, crs, "EPSG:4326"), *reproject(*ahead, crs, "EPSG:4326"))
                bearing, _, metres = Geod(ellps="WGS84").inv(*ends)
                heading = np.stack([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
                steps[:, axis] = heading * metres / share / 1000
        self._steps = steps

    @property
    def aspect(self) -> float:
        """The height of a typical cell over its width."""
        width, height = np.nanmedian(np.hypot(*self._steps), axis=(1, 2))
        return round(float(height / width), 4)

    def displacement(self, cells: Array) -> Array:
        """Turn each cell's displacement into east and north, at the scale of its midpoint."""
        midpoint = np.indices(cells.shape[1:])[::-1] + cells / 2
        column, row = midpoint / self._last * (_SAMPLES - 1)
        return np.stack([np.sum(resample(to, column, row)[0] * cells, 0) for to in self._steps])
