"""The correlation of the Gaussian part: dense for few sites, Vecchia's for many.

``R`` has ones on its diagonal and ``(1 - nugget) M(distance)`` off it, with ``M`` the Matern.
An argument named ``matern`` holds the range, smoothness and nugget share, in that order.
Fields have the sites on their last axis.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist, pdist

from tailfield.core import covariances
from tailfield.core.compiled import jit
from tailfield.core.typing import Array
from tailfield.core.vecchia import Neighbourhoods, Vecchia, VecchiaFactor

NODES_PER_LOG = 32  # cubic interpolation in log distance is then good to about 1e-8


class Lags:
    """Fixed distances, at which the Matern is read from a table of a few hundred Bessel values."""

    def __init__(self, distances: Array) -> None:
        with np.errstate(divide="ignore"):
            position = np.log(distances) * NODES_PER_LOG
        known = position[distances > 0] if distances.any() else np.zeros(1)
        # Nodes lie on one fixed lattice, so a value does not depend on the other distances.
        first, last = np.floor(known.min()) - 1, np.floor(known.max()) + 2
        self._nodes = np.exp(np.arange(first, last + 1) / NODES_PER_LOG)
        self._position = np.where(distances > 0, position - first, 0.0)

    def correlation(self, matern: Array) -> Array:
        """The correlation of two different readings at each distance."""
        share = 1 - matern[2]
        table = share * covariances.matern(self._nodes, matern[0], matern[1])
        return _interpolate(table, self._position.ravel(), share).reshape(self._position.shape)


@jit(fastmath={"contract"})
def _interpolate(table: Array, position: Array, at_zero: float) -> Array:
    cubics = np.zeros((len(table), 4))
    cubics[0, 0] = at_zero
    for node in range(1, len(table) - 2):
        a, b, c, d = table[node - 1], table[node], table[node + 1], table[node + 2]
        cubics[node, 0], cubics[node, 1] = b, c - a / 3 - b / 2 - d / 6
        cubics[node, 2], cubics[node, 3] = (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    values = np.empty(len(position))
    for i in range(len(position)):
        row = min(np.uint32(position[i]), np.uint32(len(table) - 3))
        x = position[i] - row
        values[i] = cubics[row, 0] + x * (
            cubics[row, 1] + x * (cubics[row, 2] + x * cubics[row, 3])
        )
    return values


@jit
def _unpack(pairs: Array, sites: int) -> Array:
    """The upper triangle, in C order, of the correlation matrix with these `pdist` entries."""
    matrix, start = np.zeros((sites, sites)), 0
    for i in range(sites):
        matrix[i, i] = 1.0
        row, source = matrix[i, i + 1 :], pairs[start:]
        for j in range(len(row)):
            row[j] = source[j]
        start += len(row)
    return matrix


@dataclass(frozen=True)
class DenseFactor:
    """A Cholesky factor, with the interface of `VecchiaFactor`."""

    lower: Array

    @cached_property
    def log_determinant(self) -> float:
        """Of the correlation matrix."""
        return 2 * float(np.log(self.lower.diagonal()).sum())

    @cached_property
    def precision(self) -> Array:
        """The inverse of the correlation matrix."""
        root = _invert_lower(self.lower)
        return root.T @ root

    def whiten(self, fields: Array) -> Array:
        """Turn fields into independent standard normal values."""
        return blas.dtrsm(1.0, self.lower, fields.T, lower=True).T

    def colour(self, noise: Array) -> Array:
        """Turn independent standard normal values into fields."""
        return blas.dtrmm(1.0, self.lower, noise.T, lower=True).T


def _invert_lower(lower: Array) -> Array:
    """Invert by halves, which takes a third of the time of OpenBLAS's own routine."""
    if len(lower) <= 64:
        return lapack.dtrtri(lower, lower=True)[0]
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    inverse[:half, :half] = top = _invert_lower(lower[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower(lower[half:, half:])
    corner = blas.dtrmm(-1.0, top, lower[half:, :half], lower=True, side=1)
    inverse[half:, :half] = blas.dtrmm(1.0, bottom, corner, lower=True, overwrite_b=True)
    return inverse


Factor: TypeAlias = DenseFactor | VecchiaFactor


class Correlation:
    """The correlation of some sites: exact if `neighbours` is None, and otherwise Vecchia's."""

    def __init__(self, sites: Array, neighbours: int | None, *, leading: int = 0) -> None:
        self._size = len(sites)
        self._vecchia = Vecchia(sites, neighbours, leading=leading) if neighbours else None
        self._lags = Lags(self._vecchia.distances if self._vecchia else pdist(sites))

    def factor(self, matern: Array) -> Factor:
        """Factor the correlation matrix."""
        pairs = self._lags.correlation(matern)
        if self._vecchia:
            return self._vecchia.factor(pairs, 1.0)
        lower, failed = lapack.dpotrf(
            _unpack(pairs, self._size).T, lower=True, clean=False, overwrite_a=True
        )
        if failed:
            raise np.linalg.LinAlgError(f"The correlation matrix at {matern} is singular.")
        return DenseFactor(lower)


class Kriger:
    """Simple kriging of unit-variance fields from some sites to some targets."""

    def __init__(self, sites: Array, targets: Array, neighbours: int | None) -> None:
        self.size = len(targets)
        self._near: Any = neighbours and Neighbourhoods.nearest(sites, targets, neighbours)
        self._correlation: Any = None if self._near else Correlation(sites, None)
        self._lags = Lags(self._near.distances if self._near else cdist(targets, sites))

    def krige(self, matern: Array, fields: Array) -> tuple[Array, Array]:
        """The conditional means (fields, targets) and variances (targets,) of a new reading."""
        across = self._lags.correlation(matern)
        if self._near:
            weights: sparse.csr_array
            weights, variances = self._near.condition(across, 1.0)
            return (weights @ fields.T).T, variances
        factor = self._correlation.factor(matern)
        root = _invert_lower(factor.lower)  # a product is twice as quick as a solve
        white = blas.dtrmm(1.0, root, across.T, lower=True, overwrite_b=True)
        return factor.whiten(fields) @ white, 1 - np.einsum("ij,ij->j", white, white)
