"""Intrinsic priors for a surface on a grid: thin-plate, CAR, or a polynomial.

A surface is ``basis @ w``, where ``w`` has precision ``penalty / sd^2`` and is free along
``null_space``. Penalties are scaled so that ``sd`` is about the root mean square of the surface
less its free part, whatever the resolution. The slides' ``kappa Q`` is ``penalty / sd^2``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from tailfield.core import precisions
from tailfield.core.cholesky import SparseCholesky
from tailfield.core.typing import Array
from tailfield.data import Plane, cell_size, grid_crs

Discrepancy: TypeAlias = Literal["thin_plate", "car", "polynomial", "white_noise"]

# The mean variance of each field at unit precision, on a roughly square domain of unit area.
_PLATE_VARIANCE, _CAR_VARIANCE = 0.0125, 0.8


@dataclass(frozen=True)
class Surface:
    """The prior of a surface. `null_space` is the identity on the rows named by `anchors`."""

    basis: sparse.csr_array
    penalty: sparse.csc_array
    null_space: Array
    anchors: Array

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.null_space)

    @property
    def rank(self) -> int:
        """How many of them are penalised."""
        return self.size - len(self.anchors)

    @cached_property
    def pinned(self) -> sparse.csc_array:
        """The penalty made proper, with standard normal values at the anchors."""
        pins = np.bincount(self.anchors, minlength=self.size).astype(float)
        return sparse.csc_array(self.penalty + sparse.diags_array(pins))

    @cached_property
    def log_determinant(self) -> float:
        """That of `pinned`."""
        return SparseCholesky(self.pinned).log_determinant()


def surface_on(grid: xr.DataArray, kind: Discrepancy, degree: int = 2) -> Surface:
    """The prior of the given kind. "white_noise" leaves only a free level."""
    height, width = shape = grid.sizes["y"], grid.sizes["x"]
    up, across = (axis.ravel() for axis in np.mgrid[0 : 1 : height * 1j, 0 : 1 : width * 1j])
    cells = sparse.eye_array(height * width, format="csr")
    dx, dy = ground_cell_size(grid)
    side = np.sqrt(dx * dy * height * width)
    spacing = (dy / side, dx / side)
    if kind == "thin_plate":
        planes = np.column_stack([1 - across - up, across, up])
        corners = np.array([0, width - 1, (height - 1) * width])
        penalty = _PLATE_VARIANCE * precisions.thin_plate(shape, spacing)
        return Surface(cells, penalty, planes, corners)
    if kind == "car":
        penalty = _CAR_VARIANCE * precisions.car(shape, spacing)
        return Surface(cells, penalty, np.ones((len(up), 1)), np.array([0]))
    degree = degree if kind == "polynomial" else 0
    terms = np.polynomial.legendre.legvander2d(2 * across - 1, 2 * up - 1, [degree, degree])
    terms = terms[:, np.indices((degree + 1, degree + 1)).sum(axis=0).ravel() <= degree]
    count = terms.shape[1]
    nothing = sparse.csc_array((count, count))
    return Surface(sparse.csr_array(terms), nothing, np.eye(count), np.arange(count))


def ground_cell_size(grid: xr.DataArray) -> tuple[float, float]:
    """The width and height of the middle cell: in kilometres, or a local grid's own units."""
    x, y = (float(grid[axis].mean()) for axis in "xy")
    dx, dy = np.divide(cell_size(grid), 2)
    edges = Plane.around(grid).project(
        [x - dx, x + dx, x, x], [y, y, y - dy, y + dy], grid_crs(grid)
    )
    width, height = np.linalg.norm(edges[1::2] - edges[::2], axis=1)
    return float(width), float(height)
