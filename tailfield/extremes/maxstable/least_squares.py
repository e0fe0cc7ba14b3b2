"""Basis functions whose extremal coefficients come closest to given ones.

The rows of B lie on the simplex, and the model's coefficient for sites i and j is::

    theta_ij = sum_l (B_il^(1/alpha) + B_jl^(1/alpha))^alpha

The mean squared gap over pairs is minimised by L-BFGS in x, where ``B = x^2 / sum(x^2)``. Unlike a
softmax, that lets an entry reach zero, and leave it, in a few steps. The problem is not convex, so
several starts compete on a spread of landmark sites, and the best is then refined on all sites.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial import KDTree

from tailfield.core.splines import spread_knots
from tailfield.core.typing import Array
from tailfield.extremes.stable import kernel_log_weights

_FLOOR = 1e-7  # keeps every weight positive, so that no site is cut off from an effect
_LANDMARKS = 120
_STARTS = 4
_START_STEPS = 100
_FINAL_STEPS = 80
_SINGLE_PRECISION_FROM = 0.15  # below this alpha, powers of weights that matter would underflow
_BLOCK_ENTRIES = 80_000  # pairs times rank in one block, which then stays in the cache


def squared_gap(weights: Array, alpha: float, target: Array) -> tuple[float, Array]:
    """The mean over pairs of the squared gap to `target`, and its gradient in the weights."""
    sites, rank = weights.shape
    kind = np.float32 if alpha > _SINGLE_PRECISION_FROM else np.float64
    exact = np.ascontiguousarray(weights.T) ** (1 / alpha)
    powered, alpha = (exact + 1e4 * np.finfo(kind).tiny).astype(kind), float(alpha)
    total, slope = 0.0, np.zeros((rank, sites))
    start = 0
    while start < sites:  # a band of rows against the columns from its diagonal on
        stop = min(sites, start + 1 + _BLOCK_ENTRIES // (rank * (sites - start)))
        sums = powered[:, start:stop, None] + powered[:, None, start:]
        terms = np.log(sums)
        terms *= alpha
        np.exp(terms, out=terms)
        gaps = np.triu(terms.sum(axis=0) - target[start:stop, start:].astype(kind), 1)
        total += float(np.vdot(gaps, gaps))
        terms /= sums
        slope[:, start:stop] += np.vecdot(terms, gaps)
        slope[:, start:] += np.einsum("lij,ij->lj", terms, gaps)
        start = stop
    pairs = sites * (sites - 1) / 2
    return total / pairs, 2 * (slope * exact).T / weights / pairs


def fit_weights(points: Array, target: Array, alpha: float, rank: int) -> Array:
    """Weights of shape (sites, rank), in order of decreasing mean."""
    if rank == 1:
        return np.ones((len(points), 1))
    landmarks = np.arange(len(points))
    if len(points) > _LANDMARKS:
        landmarks = KDTree(points).query(spread_knots(points, max(_LANDMARKS, 2 * rank)))[1]
    among = target[np.ix_(landmarks, landmarks)]
    rng = np.random.default_rng(0)  # the basis is a function of the data alone
    trials = [
        _descend(_seed_weights(among, rank, rng), alpha, among, _START_STEPS)
        for _ in range(_STARTS)
    ]
    weights = min(trials, key=lambda trial: trial[1])[0]
    if len(landmarks) < len(points):
        weights = interpolate_weights(points[landmarks], weights, points)
    weights = _descend(weights, alpha, target, _FINAL_STEPS)[0]
    return weights[:, np.argsort(-weights.mean(axis=0))]


def fit_kernel_width(
    points: Array, knots: Array, target: Array, alpha: float
) -> tuple[float, float]:
    """The width of Gaussian kernels at `knots` that comes closest to `target`, and the gap left."""

    def gap(log_width: float) -> float:
        weights = np.exp(kernel_log_weights(points, knots, np.exp(log_width)))
        return squared_gap(weights + _FLOOR, alpha, target)[0]

    extent = np.log(2 * np.linalg.norm(points - points.mean(axis=0), axis=1).max())
    limits = (extent - np.log(20 * len(knots)), extent + 1)
    found = minimize_scalar(gap, bounds=limits, options={"xatol": 1e-3})
    return float(np.exp(found.x)), float(found.fun)


def interpolate_weights(points: Array, weights: Array, targets: Array) -> Array:
    """Average the rows of the nearest sites, which keeps the result on the simplex.

    The local Shepard weights of Franke and Nielson (1980) are continuous and exact at a site.
    """
    distances, nearest = KDTree(points).query(targets, np.arange(1, min(7, len(points)) + 1))
    reach = distances[:, -1:] * (1 + 1e-6) + 1e-300
    shares = (1 / (distances / reach + 1e-12) - 1) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    return np.einsum("ik,ikl->il", shares, weights[nearest])


def _seed_weights(target: Array, rank: int, rng: np.random.Generator) -> Array:
    """Centre each function on a site, preferring those that the earlier centres explain least."""
    apart = target - target.min() + 1e-3
    centres = [int(rng.integers(len(target)))]
    while len(centres) < rank:
        chances = apart[centres].min(axis=0) ** 4
        centres.append(int(rng.choice(len(target), p=chances / chances.sum())))
    weights = np.exp(-4 * apart[:, centres] / apart.max()) * rng.uniform(
        0.8, 1.2, (len(apart), rank)
    )
    return weights / weights.sum(axis=1, keepdims=True)


def _descend(weights: Array, alpha: float, target: Array, steps: int) -> tuple[Array, float]:
    def on_simplex(flat: Array) -> tuple[Array, Array]:
        squares = flat.reshape(weights.shape) ** 2 + _FLOOR
        totals = squares.sum(axis=1, keepdims=True)
        return squares / totals, totals

    def objective(flat: Array) -> tuple[float, Array]:
        current, totals = on_simplex(flat)
        value, slope = squared_gap(current, alpha, target)
        slope -= np.vecdot(slope, current)[:, None]
        return value, 2 * flat * (slope / totals).ravel()

    options = {"maxiter": steps, "ftol": 1e-12, "gtol": 0.0}
    found = minimize(
        objective, np.sqrt(weights).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return on_simplex(found.x)[0], float(found.fun)
