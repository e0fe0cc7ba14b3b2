"""The positive stable effects as a smooth function of standard normal scores.

Alpha is fixed before sampling, so the quantile function of log A is tabulated once. A score then
has a Gaussian prior whatever alpha is, where log A has a wall on one side and a heavy tail on the
other.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import gammaln, logsumexp, ndtri_exp

from tailfield.core.typing import Array
from tailfield.extremes.stable import log_stable, log_stable_density

_REACH = 12.0  # scores are tabulated this far, and the function is straight beyond
_PANELS = 400
_STEP = 0.004  # between the scores at which log A is exact; it is straight in between


class Effects:
    """Log A, and its derivative, at normal scores."""

    def __init__(self, alpha: float) -> None:
        scores, log_a, slopes = _quantile_table(alpha)
        even = np.arange(scores[0], scores[-1], _STEP)
        self._first, self._log_a = even[0], CubicHermiteSpline(scores, log_a, slopes)(even)
        self._slopes = np.diff(self._log_a) / _STEP

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        steps = (scores - self._first) / _STEP
        panels = np.minimum(np.maximum(steps.astype(np.intp), 0), len(self._slopes) - 1)
        slopes = self._slopes[panels]
        return self._log_a[panels] + slopes * _STEP * (steps - panels), slopes


@lru_cache(maxsize=8)
def _quantile_table(alpha: float) -> tuple[Array, Array, Array]:
    """Integrate the density from each end, in logs, so that both tails keep their digits."""
    deepest = _REACH**2 / 2 + 30  # minus the log of the probability left out at each end
    lowest, highest = log_stable(-np.inf, np.log(deepest), alpha), deepest / alpha
    centre, scale = log_stable(0.0, 0.0, alpha), (1 - alpha) / alpha
    first, last = np.arcsinh((np.array([lowest, highest]) - centre) / scale)
    edges = centre + scale * np.sinh(np.linspace(first, last, _PANELS + 1))

    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(edges)[:, None] / 2
    density = log_stable_density(edges[:-1, None] + halves * (1 + nodes), alpha)
    masses = logsumexp(density + np.log(halves * weights), axis=1)
    below = np.logaddexp.accumulate(masses)[:-1]
    beyond = -deepest - gammaln(1 - alpha)  # the leading term of the upper tail
    above = np.logaddexp.accumulate(np.r_[beyond, masses[::-1]])[-2:0:-1]
    scores = np.sign(below - above) * -ndtri_exp(np.minimum(below, above))

    kept = np.abs(scores) < _REACH
    scores, log_a = scores[kept], edges[1:-1][kept]
    slopes = np.exp(-0.5 * scores**2 - log_stable_density(log_a, alpha)) / np.sqrt(2 * np.pi)
    return scores, log_a, slopes
