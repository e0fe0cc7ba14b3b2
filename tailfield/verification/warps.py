"""Families of warps: the thin-plate spline, and translation, rigid, similarity and affine maps.

In each family the displacement at the lattice's nodes is ``coefficients @ basis.T``, and zero
parameters give the identity. For the spline, in the symbols of Lindstrom, Gilleland and Lindgren
(2009), `knots` are rho, the parameters are p - rho, `basis` is B and `bending` is 16 pi L11. The
factor makes the quadratic form equal the integral of squared second derivatives.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from tailfield.core.typing import Array
from tailfield.verification.lattice import Frame, Lattice, points

GlobalKind: TypeAlias = Literal["translation", "rigid", "similarity", "affine"]

_NODES_PER_INTERVAL = 2
_FEWEST_CELLS_PER_INTERVAL = 3


class Family(ABC):
    """Warps of one kind, indexed by `size` parameters."""

    lattice: Lattice
    basis: Array
    bending: Array
    size: int

    @abstractmethod
    def coefficients(self, parameters: Array) -> Array:
        """The weights of the basis functions along x and along y, with shape (2, functions)."""

    @abstractmethod
    def pull_back(self, parameters: Array, derivatives: Array) -> Array:
        """Turn derivatives by the flattened coefficients, on the last axis, into by parameters."""

    @abstractmethod
    def push_forward(self, parameters: Array, change: Array) -> Array:
        """The change in the coefficients under a small change in the parameters."""

    def displacement(self, parameters: Array) -> Array:
        """The displacement of the nodes, with shape (2, nodes)."""
        return self.combine(self.coefficients(parameters))

    def combine(self, coefficients: Array) -> Array:
        """The basis functions at the nodes, weighted by `coefficients`."""
        return np.stack([self.basis @ along for along in coefficients])

    @cached_property
    def mean_square(self) -> Array:
        """The quadratic form of the mean squared displacement of the nodes."""
        return self.basis.T @ self.basis / len(self.basis)


class ThinPlate(Family):
    """The least bent warp through given displacements of the control points, `knots`."""

    def __init__(self, lattice: Lattice, columns: Array, rows: Array) -> None:
        self.lattice = lattice
        self.knot_nodes = (rows[:, None] * len(lattice.x) + columns).ravel()
        self.knots = points(lattice.x[columns], lattice.y[rows]).reshape(2, -1)
        count = self.knots.shape[1]
        top = self._design(self.knots)
        system = np.block([[top], [top[:, count:].T, np.zeros((3, 3))]])
        weights = np.linalg.inv(system)[:, :count]
        self.basis = self._design(lattice.nodes) @ weights
        self.bending = 8 * np.pi * (weights[:count] + weights[:count].T)
        self.size = 2 * count

    def _design(self, xy: Array) -> Array:
        squared = cdist(xy.T, self.knots.T, "sqeuclidean")
        kernel = squared * np.log(np.maximum(squared, 1e-300))
        return np.column_stack([kernel, np.ones(len(kernel)), *xy])

    def coefficients(self, parameters: Array) -> Array:
        return parameters.reshape(2, -1)

    def pull_back(self, parameters: Array, derivatives: Array) -> Array:
        return derivatives

    def push_forward(self, parameters: Array, change: Array) -> Array:
        return change.reshape(2, -1)


class Global(Family):
    """One affine map for the whole grid.

    The parameters are the translation, then as many as the kind has of the angle, the log of the
    scale, and two shears.
    """

    def __init__(self, frame: Frame, kind: GlobalKind) -> None:
        self.lattice = Lattice(*frame.axes(2, 2))
        self.basis = np.column_stack([*self.lattice.nodes, np.ones(4)])
        self.bending = np.zeros((3, 3))
        self.size = {"translation": 2, "rigid": 3, "similarity": 4, "affine": 6}[kind]

    def coefficients(self, parameters: Array) -> Array:
        dx, dy, angle, log_scale, plus, cross = np.pad(parameters, (0, 6 - self.size))
        cos, sin = np.exp(log_scale) * np.array([np.cos(angle), np.sin(angle)])
        return np.array([[cos - 1 + plus, cross - sin, dx], [cross + sin, cos - 1 - plus, dy]])

    def _tangents(self, parameters: Array) -> Array:
        angle, log_scale = np.pad(parameters, (0, 6 - self.size))[2:4]
        cos, sin = np.exp(log_scale) * np.array([np.cos(angle), np.sin(angle)])
        tangents = [
            [0, 0, 1, 0, 0, 0],
            [0, 0, 0, 0, 0, 1],
            [-sin, -cos, 0, cos, -sin, 0],
            [cos, -sin, 0, sin, cos, 0],
            [1, 0, 0, 0, -1, 0],
            [0, 1, 0, 1, 0, 0],
        ]
        return np.array(tangents[: self.size], dtype=float)

    def pull_back(self, parameters: Array, derivatives: Array) -> Array:
        return derivatives @ self._tangents(parameters).T

    def push_forward(self, parameters: Array, change: Array) -> Array:
        return (change @ self._tangents(parameters)).reshape(2, 3)

    def matrix(self, parameters: Array) -> Array:
        """The map as a 3 by 3 matrix."""
        return np.eye(3) + np.vstack([self.coefficients(parameters), np.zeros(3)])


@lru_cache(maxsize=2)
def nested_splines(frame: Frame, knots: int) -> list[ThinPlate]:
    """Four splines on one lattice, from finest to coarsest, each on every other knot of the last.

    The finest has `knots` along the grid's longer side, if the cells allow as many. A coarser
    spline is exactly one of the finer ones, so refining never changes a warp.
    """
    most = np.array([frame.columns - 1, frame.rows - 1]) // _FEWEST_CELLS_PER_INTERVAL
    intervals = np.maximum(np.minimum(np.round(frame.size * (knots - 1)), most), 1).astype(int)
    lattice = Lattice(*frame.axes(*(intervals * _NODES_PER_INTERVAL + 1)))
    chosen = [np.arange(count + 1) * _NODES_PER_INTERVAL for count in intervals]
    splines = []
    for _ in range(4):
        splines.append(ThinPlate(lattice, *chosen))
        chosen = [np.union1d(nodes[::2], nodes[-1:]) for nodes in chosen]
    return splines
