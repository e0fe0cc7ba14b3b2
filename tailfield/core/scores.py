"""The suite's one set of scores. Lower is better, except for R2, AUROC, kappa and coverage.

Proper scores return one value an observation; the others return one number. Definitions follow
Gneiting and Raftery (2007), JASA 102, 359-378.
"""

from __future__ import annotations

import numpy as np
from scipy.special import erf

from tailfield.core.typing import Array


def rmse(observed: Array, predicted: Array) -> float:
    """Root mean squared error."""
    return float(np.sqrt(np.mean((predicted - observed) ** 2)))


def mae(observed: Array, predicted: Array) -> float:
    """Mean absolute error."""
    return float(np.mean(np.abs(predicted - observed)))


def bias(observed: Array, predicted: Array) -> float:
    """The mean of predicted less observed."""
    return float(np.mean(predicted - observed))


def r2(observed: Array, predicted: Array) -> float:
    """One less the squared error over the observations' variance; NaN if they are constant."""
    variance = float(np.var(observed))
    return 1 - rmse(observed, predicted) ** 2 / variance if variance > 0 else np.nan


def coverage(observed: Array, lower: Array, upper: Array) -> float:
    """The fraction of observations inside their closed intervals."""
    return float(np.mean((lower <= observed) & (observed <= upper)))


def interval_score(observed: Array, lower: Array, upper: Array, level: float = 0.95) -> Array:
    """A central interval's width, plus 2 / (1 - level) times the distance by which it misses."""
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 / (1 - level) * miss


def quantile_score(observed: Array, quantile: Array, p: float) -> Array:
    """Twice the pinball loss, so that its integral over p is the CRPS.

    Examples
    --------
    >>> quantile_score(np.array([3.0]), np.array([1.0]), 0.75)
    array([3.])
    """
    return 2 * ((observed <= quantile) - p) * (quantile - observed)


def brier(happened: Array, probability: Array) -> Array:
    """The squared gap between a probability and the event's indicator."""
    return (probability - happened) ** 2


def _mean_absolute_normal(mean: Array, sd: Array) -> Array:
    """E|X| for X ~ N(mean, sd^2)."""
    z = np.clip(mean / np.maximum(sd, 1e-150), -40, 40)
    return mean * erf(z / np.sqrt(2)) + sd * np.sqrt(2 / np.pi) * np.exp(-z * z / 2)


def crps_normal(observed: Array, mean: Array, sd: Array) -> Array:
    """The continuous ranked probability score of a Gaussian."""
    return _mean_absolute_normal(observed - mean, sd) - sd / np.sqrt(np.pi)


def crps_normal_mixture(observed: Array, means: Array, sds: Array) -> Array:
    """The CRPS, E|X - y| - E|X - X'| / 2, of an equal mixture with components on the first axis."""
    spread = sum(
        _mean_absolute_normal(means - mean, np.hypot(sds, sd)).mean(axis=0)
        for mean, sd in zip(means, sds, strict=True)
    )
    return _mean_absolute_normal(observed - means, sds).mean(axis=0) - spread / (2 * len(means))


def crps_draws(observed: Array, draws: Array) -> Array:
    """The fair estimator of the CRPS, unbiased for any number of draws on the first axis."""
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / (count * (count - 1))
    return np.abs(draws - observed).mean(axis=0) - weights @ np.sort(draws, axis=0)


def auroc(happened: Array, probability: Array, weights: Array | None = None) -> float:
    """The chance that an event outranks a non-event, ties counting half; NaN without both."""
    weights = np.ones(len(happened)) if weights is None else weights
    rank = np.unique(probability, return_inverse=True)[1]
    events = np.bincount(rank, weights * (happened > 0))
    others = np.bincount(rank, weights * (happened <= 0))
    pairs = events.sum() * others.sum()
    return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs else np.nan


def cohen_kappa(first: Array, second: Array) -> float:
    """The agreement of two yes-or-no series beyond chance; NaN if both are the same constant."""
    first, second = np.asarray(first) > 0, np.asarray(second) > 0
    chance = first.mean() * second.mean() + (1 - first.mean()) * (1 - second.mean())
    return float((np.mean(first == second) - chance) / (1 - chance)) if chance < 1 else np.nan


def pit(below: Array, at_or_below: Array, uniform: Array) -> Array:
    """The probability integral transform, spread over any jump of the cdf by `uniform` draws."""
    return below + uniform * (at_or_below - below)
