"""Pairwise extremal coefficients, smoothed over both sites of a pair (Morris 2016, chapter 4).

With H the raw estimates and J marking the pairs that have one, the smoothed coefficients are
``(W H W') / (W J W')``, element by element, for the kernel ``W_ij = exp(-(d_ij / bandwidth)^2)``
with a zero diagonal. The model gives a site the coefficient ``2^alpha`` with itself, so the mean
of the smoothed diagonal estimates alpha.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import pdist, squareform

from tailfield.core.typing import Array
from tailfield.data import InputError
from tailfield.data.errors import warn
from tailfield.extremes.tails import pairwise_chi, pairwise_extremal_coefficient
from tailfield.extremes.tails.dependence import FEWEST_TIMES

DEPENDENCE_LIMITS = (0.05, 0.98)
_CHI_LEVELS = 5


def raw_coefficients(values: Array, quantile: float | None) -> Array:
    """Estimate every pair from a table of times by sites; NaN on the diagonal and without data.

    The F-madogram uses all values. With a `quantile`, chi is used at levels from there upwards.
    """
    if quantile is None:
        raw = pairwise_extremal_coefficient(values, ranks="own")
    else:
        raw = _coefficients_by_chi(values, quantile)
    np.fill_diagonal(raw, np.nan)
    return raw


def _coefficients_by_chi(values: Array, quantile: float) -> Array:
    present = np.isfinite(values).astype(float)
    times = np.median(present.sum(axis=0))
    top = times / (times + 1)  # the largest rank
    levels = np.linspace(min(quantile, 2 * top - 1), top, _CHI_LEVELS, endpoint=False)
    total, count = np.zeros((2, values.shape[1], values.shape[1]))
    for level in levels.clip(min=0.51):
        both_below = 1 - (1 - level) * (2 - pairwise_chi(values, level))
        total += np.nan_to_num(np.log(both_below) / np.log(level))
        count += np.isfinite(both_below)
    known = (count > 0) & (present.T @ present >= FEWEST_TIMES)
    return np.where(known, np.clip(total / count.clip(min=1), 1, 2), np.nan)


def report_missing_pairs(raw: Array) -> None:
    """Warn of pairs with no estimate, and refuse a table that has little else."""
    pairs, known = len(raw) * (len(raw) - 1) // 2, int(np.isfinite(raw).sum()) // 2
    need = f"A pair needs {FEWEST_TIMES} times in common, and values that vary"
    if known < min(pairs, len(raw) - 1):
        raise InputError(
            f"Dependence can be estimated for only {known:,} of {pairs:,} pairs of sites. {need}. "
            "Check that the sites share their times, for example by giving years and not dates."
        )
    if known < pairs:
        warn(
            f"{pairs - known:,} of {pairs:,} pairs of sites have no estimate of their own and "
            f"take that of nearby pairs. {need}."
        )


def nearest_spacing(points: Array) -> float:
    """The median distance from a place to the nearest other one."""
    distances = squareform(pdist(np.unique(points, axis=0)))
    return float(np.median(np.partition(distances, 1, axis=1)[:, 1]))


def smooth_coefficients(raw: Array, points: Array, bandwidth: float) -> Array:
    """Smooth over both sites. A remote site's kernel widens until it reaches two others."""
    distances = squareform(pdist(points))
    np.fill_diagonal(distances, np.inf)
    widths = np.maximum(bandwidth, np.partition(distances, 1, axis=1)[:, 1:2] / 3)
    kernel = np.exp(-((distances / widths) ** 2))
    known = np.isfinite(raw)
    # Where no nearby pair has an estimate, the faint overall mean is all that is left.
    faint = 1e-14
    total = kernel @ np.where(known, raw, 0.0) @ kernel.T + faint * raw[known].mean()
    return total / (kernel @ known @ kernel.T + faint)


def estimate_dependence(smoothed: Array) -> float:
    """Alpha, from the smoothed diagonal."""
    alpha, (low, high) = float(np.log2(np.diag(smoothed).mean())), DEPENDENCE_LIMITS
    if not low <= alpha <= high:
        kind, limit = ("identical", low) if alpha < low else ("independent", high)
        warn(f"Neighbouring sites are almost {kind}: dependence is {limit}, not {alpha:.3f}.")
        return limit
    return alpha
