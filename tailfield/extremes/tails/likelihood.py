"""Maximum and profile likelihood for the GEV and the GPD, on standardised values.

Parameters are (location, scale, shape) for both families; the GPD's location is its threshold and
is not estimated. The search is Nelder-Mead, because the likelihood is zero wherever a value falls
outside the support and a simplex steps back from that wall where a line search stalls on it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize
from scipy.special import exprel, gamma
from scipy.stats import chi2, lmoment

from tailfield.core.typing import Array

from .reduced import from_reduced, to_reduced

# Below -1 the likelihood has no maximum (Smith, 1985). For large shapes the GEV's has none either,
# as the lower end point closes on the smallest value.
SHAPE_BOUNDS = (-1.0, 3.0)


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of standardised block maxima, or of standardised excesses over a threshold."""

    values: Array
    maxima: bool

    def deviance(self, location: float, scale: float, shape: float) -> float:
        """Minus twice the log-likelihood; infinite when a value is outside the support."""
        reduced = to_reduced((self.values - location) / scale, shape)
        with np.errstate(over="ignore", invalid="ignore"):
            total = len(reduced) * np.log(scale) + (1 + shape) * reduced.sum()
            if self.maxima:
                total += np.exp(-reduced).sum()
        return 2 * float(total) if np.isfinite(total) else np.inf

    def start(self) -> Array:
        """L-moment estimates (Hosking, Wallis and Wood, 1985; Hosking and Wallis, 1987)."""
        mean, spread, skewness = lmoment(self.values, order=[1, 2, 3])
        if not self.maxima:
            shape = np.clip(2 - mean / spread, -0.9, 0.9)
            return np.array([0.0, mean * (1 - shape), shape])
        c = 2 / (3 + skewness) - np.log(2) / np.log(3)
        shape = np.clip(-7.859 * c - 2.9554 * c**2, -0.9, 0.9)
        scale = spread / (np.log(2) * exprel(shape * np.log(2)) * gamma(1 - shape))
        offset = (gamma(1 - shape) - 1) / shape if abs(shape) > 1e-8 else np.euler_gamma
        return np.array([mean - scale * offset, scale, shape])

    def maximise(self) -> Array:
        """Return the maximum-likelihood (location, scale, shape)."""

        def parameters(free: Array) -> Array:
            return np.array([free[0] if self.maxima else 0.0, np.exp(free[-2]), free[-1]])

        def deviance(free: Array) -> float:
            return self.deviance(*parameters(free))

        location, scale, shape = self.start()
        free = np.array([location, np.log(scale), shape])[0 if self.maxima else 1 :]
        for _ in range(2):  # A fresh simplex frees one that has collapsed against a wall.
            free = _minimise(deviance, free, tolerance=1e-7)[0]
        return parameters(free)

    def covariance(self, estimate: Array) -> Array:
        """Invert the observed information. NaN if it is not positive definite."""
        from statsmodels.tools.numdiff import approx_hess3

        free = slice(0 if self.maxima else 1, 3)
        steps = 1e-4 * np.array([estimate[1], estimate[1], 1.0])[free]
        with np.errstate(invalid="ignore"):
            information = approx_hess3(
                estimate[free], lambda p: self.deviance(*estimate[: free.start], *p) / 2, steps
            )
        if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0:
            return np.linalg.inv(information)
        return np.full_like(information, np.nan)

    def profile_interval(self, estimate: Array, reduced: float, level: float) -> Array:
        """Bound the quantile whose reduced value is ``reduced``, by profile likelihood."""
        cutoff = self.deviance(*estimate) + chi2.ppf(level, 1)
        return np.array([self._profile_end(estimate, reduced, cutoff, side) for side in (-1, 1)])

    def _profile_end(self, estimate: Array, reduced: float, cutoff: float, side: int) -> float:
        """Walk out from the estimate in doubling steps until the profile crosses the cutoff."""
        location, scale, shape = estimate
        growth = float(from_reduced(reduced, shape))
        spread = scale * np.hypot(1, growth)
        warm = np.array([np.log(spread), shape])[0 if self.maxima else 1 :]

        def quantile(step: float) -> float:
            if self.maxima:
                return location + scale * growth + spread * step
            return scale * growth * np.exp(step)

        def excess(step: float) -> float:
            nonlocal warm
            free, deviance = _minimise(self._holding(quantile(step), reduced), warm, 1e-4)
            if deviance < cutoff:
                warm = free
            return min(deviance - cutoff, 1e6)

        inner, outer = 0.0, side * 0.5 / np.sqrt(len(self.values))
        while excess(outer) < 0:
            inner, outer = outer, 2 * outer
            if abs(quantile(outer)) > 1e12 * spread:
                return side * np.inf
        return quantile(brentq(excess, inner, outer, xtol=1e-6, rtol=1e-6))

    def _holding(self, quantile: float, reduced: float) -> Callable[[Array], float]:
        """The deviance as a function of the parameters left free when a quantile is held."""

        def deviance(free: Array) -> float:
            growth = float(from_reduced(reduced, free[-1]))
            if not self.maxima:
                return self.deviance(0.0, quantile / growth, free[-1])
            # This spread barely changes with the shape, for near and far quantiles alike.
            scale = np.exp(free[0]) / np.hypot(1, growth)
            return self.deviance(quantile - scale * growth, scale, free[-1])

        return deviance


def _minimise(
    function: Callable[[Array], float], start: ArrayLike, tolerance: float
) -> tuple[Array, float]:
    """Minimise over parameters whose last is the shape, first moving the start into the support."""
    start = np.array(start, dtype=float)
    for _ in range(60):
        if np.isfinite(function(start)):
            break
        start[-1] *= 0.8  # The support is the whole line at shape 0.
    else:
        return start, np.inf
    steps = 0.1 * np.eye(len(start))
    steps[-1] *= -1 if start[-1] > 0 else 1
    result = minimize(
        function,
        start,
        method="Nelder-Mead",
        bounds=[(None, None)] * (len(start) - 1) + [SHAPE_BOUNDS],
        options={
            "initial_simplex": np.vstack([start, start + steps]),
            "xatol": tolerance,
            "fatol": tolerance,
            "maxfev": 3000,
        },
    )
    return result.x, float(result.fun)
