"""Conditional autoregressive priors on small lattices, in the basis that makes them diagonal.

Coefficients have covariance ``scale^2 (M - dependence E)^-1``, with ``E`` the adjacency of rook
neighbours and ``M`` their number. If ``U' M U = I`` and ``U' E U = diag(e)``, they are ``U z`` for
independent ``z`` of precision ``(1 - dependence e) / scale^2``. The samplers work with ``z``, so a
new scale or dependence costs no factorisation.

The ``hyper`` of a term is the pair (log scale, logit dependence). Dependence is Beta(10, 1).
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from scipy import linalg

from tailfield.core.laplace import Mode
from tailfield.core.precisions import grid_adjacency
from tailfield.core.records import Record
from tailfield.core.splines import tensor_basis
from tailfield.core.typing import Array, Generator

_DEPENDENCE_SHAPE = 10.0
_LEAST_KNOTS, _MOST_COEFFICIENTS = 4, 100
_READINGS_PER_SPLINE = 10


class Car(Record):
    """One CAR term, whose scale is half-normal or half-Cauchy with width `typical`."""

    vectors: Array
    values: Array
    typical: float
    tail: Literal["normal", "cauchy"]

    @classmethod
    def on(cls, counts: tuple[int, int], typical: float, tail: Literal["normal", "cauchy"]) -> Car:
        """The prior on a lattice of ``(x, y)`` counts, numbered with x fastest."""
        adjacency = grid_adjacency(counts[::-1]).toarray()
        values, vectors = linalg.eigh(adjacency, np.diag(adjacency.sum(axis=1)))
        values, vectors = values[::-1].copy(), vectors[:, ::-1].copy()  # smoothest first
        values[0] = 1.0  # the constant vector's, but for rounding
        return cls(values=values, vectors=vectors, typical=typical, tail=tail)

    @property
    def start(self) -> Array:
        """A hyper in the bulk of the prior."""
        return np.array([math.log(self.typical / 2), math.log(_DEPENDENCE_SHAPE)])

    def precision(self, hyper: Array) -> Array:
        """The precision of each coefficient of `vectors`."""
        slack = 1 / (1 + math.exp(hyper[1]))  # one less the dependence, with no cancellation
        return (1 - self.values + slack * self.values) * math.exp(-2 * hyper[0])

    def log_prior(self, hyper: Array) -> float:
        """The log density of a hyper, up to a constant."""
        square = math.exp(2 * hyper[0]) / self.typical**2
        scale = hyper[0] - (square / 2 if self.tail == "normal" else math.log1p(square))
        return scale + dependence_log_prior(hyper[1])


def dependence_log_prior(logit: float) -> float:
    """The log density of a logit dependence, up to a constant."""
    return -logit - (_DEPENDENCE_SHAPE + 1) * math.log1p(math.exp(-logit))


def draw_dependence(rng: Generator) -> float:
    """Draw a logit dependence from its prior, under which minus its logarithm is exponential."""
    return -math.log(math.expm1(rng.standard_exponential() / _DEPENDENCE_SHAPE))


def draw_hypers(mode: Mode, rng: Generator) -> Array:
    """Draw hypers around their mode, with each scale normal rather than lognormal.

    A log scale has a long lower tail and a short upper one, which a lognormal would overstate.
    """
    change = np.linalg.cholesky(mode.covariance) @ rng.standard_normal(len(mode.position))
    change[::2] = np.log(np.abs(1 + change[::2]))
    return mode.position + change


def spline_basis(position: Array, knots: tuple[int, int], shape: tuple[int, ...]) -> Array:
    """Cubic B-splines over a grid of `shape`, at ``(2, n)`` columns and rows. They sum to one."""
    bounds = (0.0, shape[1] - 1.0), (0.0, shape[0] - 1.0)
    return tensor_basis(position.T, knots, bounds).toarray()


def default_knots(sites: int, readings: int, shape: tuple[int, ...]) -> tuple[int, int]:
    """About a B-spline for each site, as the paper advises, shared out by the grid's shape.

    Each B-spline has two coefficients in the warp. With one time, so many could pass through every
    reading, so there is at most one for every ten readings.

    Examples
    --------
    >>> [default_knots(sites, 18 * sites, (95, 200)) for sites in (25, 55, 100, 5000)]
    [(6, 4), (11, 5), (14, 7), (14, 7)]
    >>> default_knots(200, 200, (501, 601))
    (5, 4)
    """
    total = min(sites, readings // _READINGS_PER_SPLINE, _MOST_COEFFICIENTS)
    short = max(_LEAST_KNOTS, round(math.sqrt(total * min(shape) / max(shape))))
    long = max(short, round(total / short))
    return (long, short) if shape[1] >= shape[0] else (short, long)
