"""A Gaussian field with exponential correlation, written so that its range is cheap to change.

With ``C`` the knots' correlation matrix, ``L`` its Cholesky factor and ``c(s)`` the correlations of
``s`` with the knots, the field is ``b(s) . e + r(s) z(s)``. Here ``b = L^-1 c``,
``r^2 = 1 - |b|^2``, and ``e`` and ``z`` are standard normal. At a knot ``r`` is zero.

``b`` and ``r`` are worked out only on a ladder of ranges, and are linear in the log range between
its rungs. That is still a proper Gaussian model, with covariances within 1% of the exponential
ones, and both it and its derivative in the range cost two matrix-vector products.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from tailfield.core.covariances import exponential
from tailfield.core.typing import Array

RUNG = 0.25
"""The step in log range from one rung to the next."""

RUNGS_KEPT = 32
_JITTER = 1e-10


class Rung(NamedTuple):
    """The field at some points, for one range: ``b`` is `loadings` and ``r`` is `residual`."""

    loadings: Array
    residual: Array


def locate_rung(log_range: float) -> tuple[int, float]:
    """The rung at or below a log range, and the fraction of the way to the next."""
    rung = math.floor(log_range / RUNG)
    return rung, log_range / RUNG - rung


class GaussianBasis:
    """The field on a set of knots. It remembers the factors of the rungs last used."""

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        self._factor = lru_cache(RUNGS_KEPT)(self._factorise)

    def _factorise(self, rung: int) -> Array:
        matrix = exponential(cdist(self.knots, self.knots), math.exp(rung * RUNG))
        return cholesky(_flushed(matrix) + _JITTER * np.eye(len(matrix)), lower=True)

    def distances(self, points: Array) -> Array:
        """From each point to each knot."""
        return cdist(points, self.knots)

    def at(self, distances: Array, rung: int) -> Rung:
        """The field at the points that have these `distances`."""
        correlations = _flushed(exponential(distances, math.exp(rung * RUNG)))
        loadings = solve_triangular(
            self._factor(rung), correlations.T, lower=True, overwrite_b=True, check_finite=False
        ).T
        unexplained = 1 - np.einsum("ij,ij->i", loadings, loadings)
        return Rung(_flushed(loadings), np.sqrt(np.where(unexplained > 1e-8, unexplained, 0.0)))


def _flushed(matrix: Array) -> Array:
    """Zero what is negligible, in place: subnormal numbers slow arithmetic a hundredfold."""
    matrix[np.abs(matrix) < 1e-14] = 0.0
    return matrix
