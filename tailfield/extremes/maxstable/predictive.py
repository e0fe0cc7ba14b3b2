"""The predictive distribution: a GEV for each posterior draw.

At a fitted time the effects are known, and with ``theta = (sum_l A_l B_l^(1/alpha))^alpha``
a value is GEV(mu + sigma (theta^xi - 1) / xi, alpha sigma theta^xi, alpha xi). At any other time
it is the margin, GEV(mu, sigma, xi), which is the same formula with theta and alpha at one.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import exprel, gammaln

from tailfield.core.distributions import Distribution
from tailfield.core.typing import Array, Generator
from tailfield.extremes.tails.reduced import from_reduced

_LEAST_SHAPE = 1e-5  # stands in for zero in the moments, which divide by the shape


def conditional_gev(
    location: Array, scale: Array, shape: Array, log_theta: Array, alpha: float | Array
) -> tuple[Array, Array, Array]:
    """The location, scale and shape of a value given the effects."""
    shifted = location + scale * from_reduced(log_theta, shape)
    return shifted, alpha * scale * np.exp(shape * log_theta), alpha * shape


def _off_zero(shape: Array) -> Array:
    return np.where(np.abs(shape) < _LEAST_SHAPE, _LEAST_SHAPE, shape)


def gev_mean(location: Array, scale: Array, shape: Array) -> Array:
    """The mean of a GEV whose shape is below one."""
    shape = _off_zero(shape)
    return location + scale * np.expm1(gammaln(1 - shape)) / shape


def gev_variance(scale: Array, shape: Array) -> Array:
    """The variance of a GEV, which is infinite for a shape of a half or more."""
    shape = _off_zero(shape)
    first, second = gammaln(1 - shape), gammaln(1 - 2 * np.minimum(shape, 0.5))
    excess = second - 2 * first
    return scale**2 * np.exp(2 * first) * excess * exprel(excess) / shape**2


class GevMixture(Distribution):
    """An equal mixture of GEVs, as (components, rows). `shapes` may have one column."""

    locations: Array
    scales: Array
    shapes: Array

    @cached_property
    def _means(self) -> Array:
        return gev_mean(self.locations, self.scales, self.shapes)

    @cached_property
    def mean(self) -> Array:
        return self._means.mean(axis=0)

    @cached_property
    def sd(self) -> Array:
        within = gev_variance(self.scales, self.shapes).mean(axis=0)
        return np.sqrt(within + self._means.var(axis=0))

    def guess(self) -> tuple[Array, Array]:
        spread = np.sqrt((self.scales**2).mean(axis=0) + self.locations.var(axis=0))
        return self.locations.mean(axis=0), spread

    @cached_property
    def _stretch(self) -> tuple[Array, Array]:
        shapes = np.where(np.abs(self.shapes) < 1e-8, 1e-8, self.shapes)
        return shapes / self.scales, -1 / shapes

    def _rates(self, level: Array) -> Array:
        """Minus the log of each component's distribution function."""
        stretch, power = self._stretch
        with np.errstate(divide="ignore", over="ignore"):  # the limits beyond the support
            return np.exp(power * np.log(np.maximum(1 + (level - self.locations) * stretch, 0)))

    def cdf(self, level: Array) -> Array:
        return np.exp(-self._rates(level)).mean(axis=0)

    def exceedance(self, level: Array) -> Array:
        return -np.expm1(-self._rates(level)).mean(axis=0)

    def sample(self, n: int, rng: Generator) -> Array:
        chosen = rng.integers(len(self.locations), size=n)
        gumbel = rng.gumbel(size=(n, self.locations.shape[1]))
        spread = self.scales[chosen] * from_reduced(gumbel, self.shapes[chosen])
        return self.locations[chosen] + spread
