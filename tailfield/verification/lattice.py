"""The coordinates of a fit, and the lattice on which warps are worked out.

A warp is evaluated exactly at the nodes of a lattice and bilinearly between them. Nothing of size
cells by control points is ever formed, and the Jacobian determinant of such a warp is least at a
corner of a lattice cell, so that checking the corners rules out a fold anywhere.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tailfield.core.typing import Array


@dataclass(frozen=True)
class Frame:
    """Coordinates centred on the grid, true to shape, in which its longer side has length one.

    `aspect` is a cell's height over its width. Affine maps are 3 by 3 matrices on (x, y, 1).
    """

    rows: int
    columns: int
    aspect: float = 1.0

    @cached_property
    def step(self) -> Array:
        """The width and height of a cell."""
        return np.array([1, self.aspect]) / max(self.columns - 1, (self.rows - 1) * self.aspect)

    @cached_property
    def size(self) -> Array:
        """The width and height from the first cell centre to the last."""
        return self.step * [self.columns - 1, self.rows - 1]

    def axes(self, columns: int | None = None, rows: int | None = None) -> tuple[Array, Array]:
        """Evenly spaced x and y from edge to edge: by default, the cell centres."""
        x = np.linspace(-0.5, 0.5, columns or self.columns) * self.size[0]
        return x, np.linspace(-0.5, 0.5, rows or self.rows) * self.size[1]

    def spaced(self, spacing: float) -> tuple[Array, Array]:
        """Axes with about this spacing, but no finer than the cells."""
        counts = np.minimum(np.ceil(self.size / spacing) + 1, [self.columns, self.rows])
        return self.axes(*counts.astype(int))


def points(x: Array, y: Array) -> Array:
    """Every pair of coordinates, with shape (2, y, x)."""
    return np.stack(np.meshgrid(x, y))


def carry(affine: Array, xy: Array) -> Array:
    """Apply an affine map to points with shape (2, ...)."""
    return (affine[:2, :2] @ xy.reshape(2, -1) + affine[:2, 2:]).reshape(xy.shape)


def to_index(x: Array, y: Array) -> Array:
    """The affine map from coordinates to the column and row of a grid on these axes."""
    across, up = (len(x) - 1) / (x[-1] - x[0]), (len(y) - 1) / (y[-1] - y[0])
    return np.array([[across, 0, -across * x[0]], [0, up, -up * y[0]], [0, 0, 1]])


class Lattice:
    """Nodes on two evenly spaced axes. Values have shape (..., nodes), with x running fastest."""

    def __init__(self, x: Array, y: Array) -> None:
        self.x, self.y = x, y
        self.nodes = points(x, y).reshape(2, -1)
        self._width, self._height = x[1] - x[0], y[1] - y[0]
        sw = np.arange(len(y) * len(x)).reshape(len(y), len(x))[:-1, :-1].ravel()
        se, nw, ne = sw + 1, sw + len(x), sw + len(x) + 1
        # For each corner of each cell, the ends of the two sides that meet there.
        ends = (sw, sw, nw, nw), (se, se, ne, ne), (sw, se, sw, se), (nw, ne, nw, ne)
        self._ends = np.reshape(ends, (4, -1))

    def _strain(self, displacement: Array) -> tuple[Array, Array, Array, Array]:
        west, east, south, north = displacement.take(self._ends, axis=1).swapaxes(0, 1)
        by_x, by_y = (east - west) / self._width, (north - south) / self._height
        return 1 + by_x[0], by_y[0], by_x[1], 1 + by_y[1]

    def jacobians(self, displacement: Array) -> Array:
        """The Jacobian determinant of a warp at the four corners of every lattice cell."""
        xx, xy, yx, yy = self._strain(displacement)
        return xx * yy - xy * yx

    def _slopes(self, displacement: Array, weights: Array) -> list[Array]:
        xx, xy, yx, yy = (weights * part for part in self._strain(displacement))
        pairs = (yy / self._width, -yx / self._height), (-xy / self._width, xx / self._height)
        return [np.stack([-across, across, -up, up]) for across, up in pairs]

    def jacobian_gradient(self, displacement: Array, weights: Array) -> Array:
        """The gradient of ``weights @ jacobians(displacement)``."""
        slopes = self._slopes(displacement, weights)
        return np.stack([np.bincount(self._ends.ravel(), along.ravel()) for along in slopes])

    def jacobian_slopes(self, displacement: Array, weights: Array) -> list[sparse.csr_array]:
        """The derivatives of ``weights * jacobians`` by the displacements along x and along y."""
        layout = self._ends.T.ravel(), np.arange(0, self._ends.size + 1, 4)
        slopes = self._slopes(displacement, weights)
        return [sparse.csr_array((along.T.ravel(), *layout), copy=True) for along in slopes]


class Spreader:
    """Bilinear interpolation from a lattice to a grid, one axis after the other."""

    def __init__(self, lattice: Lattice, x: Array, y: Array) -> None:
        self._across, self._up = _hats(lattice.x, x), _hats(lattice.y, y)
        self._shape = len(lattice.y), len(lattice.x)

    def spread(self, values: Array) -> Array:
        """From (..., nodes) to (..., y, x)."""
        return self._up @ (values.reshape(*values.shape[:-1], *self._shape) @ self._across.T)

    def gather(self, cells: Array) -> Array:
        """The transpose of `spread`."""
        return (self._up.T @ cells @ self._across).reshape(*cells.shape[:-2], -1)

    def gram(self, weights: Array) -> sparse.csr_array:
        """The matrix of ``gather(weights * spread(values))``, with nine entries in a row."""
        (across, i, other_i), (up, j, other_j) = _pairs(self._across), _pairs(self._up)
        width = self._shape[1]
        where = (j[:, None] * width + i).ravel(), (other_j[:, None] * width + other_i).ravel()
        return sparse.csr_array(((up.T @ weights @ across).ravel(), where))


def _hats(nodes: Array, at: Array) -> Array:
    """The weights of linear interpolation from evenly spaced nodes."""
    position = (at - nodes[0]) / (nodes[1] - nodes[0])
    return np.maximum(1 - np.abs(position[:, None] - np.arange(len(nodes))), 0)


def _pairs(hats: Array) -> tuple[Array, Array, Array]:
    """The products of hat functions that overlap, and which two each is made of."""
    order = np.arange(hats.shape[1])
    first, second = np.nonzero(np.abs(order[:, None] - order) <= 1)
    return hats[:, first] * hats[:, second], first, second
