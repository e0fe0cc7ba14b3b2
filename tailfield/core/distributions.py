"""Predictive distributions: one marginal for each row of a target.

Arrays of components or draws have the rows on their last axis. A new family needs `mean`, `sd`,
`cdf` and `sample`; quantiles and the CRPS follow from the distribution function.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from tailfield.core import scores, transforms
from tailfield.core.records import Record
from tailfield.core.typing import Array, Generator

_PANEL_EDGES = (1e-6, 1e-3, 0.03, 0.2, 0.5, 0.8, 0.97, 1 - 1e-3, 1 - 1e-6)
_TINY = 1e-300


class Distribution(Record):
    """The contract of a predictive distribution."""

    if TYPE_CHECKING:  # a field in some families and a property in others

        @property
        def mean(self) -> Array: ...
        @property
        def sd(self) -> Array: ...

    def cdf(self, level: Array) -> Array:
        """P(Y <= level), for one level a row."""
        raise NotImplementedError

    def sample(self, n: int, rng: Generator) -> Array:
        """Draws of shape (n, rows), with no promise of dependence between rows."""
        raise NotImplementedError

    def exceedance(self, level: Array) -> Array:
        """P(Y > level)."""
        return 1.0 - self.cdf(level)

    def guess(self) -> tuple[Array, Array]:
        """A finite centre and spread to search from. Override it where moments may not exist."""
        return self.mean, self.sd

    def quantile(self, p: float) -> Array:
        """The least level whose `cdf` is at least `p`."""
        return _invert(self, p)

    def crps(self, observed: Array) -> Array:
        """The integral of (cdf(t) - [t >= observed])^2, by Gauss-Legendre between quantiles."""
        edges = np.sort([*(self.quantile(p) for p in _PANEL_EDGES), observed], axis=0)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        total = np.zeros(len(observed))
        for start, width in zip(edges, np.diff(edges, axis=0), strict=False):
            for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
                level = start + node * width
                total += weight * width * (self.cdf(level) - (level >= observed)) ** 2
        return total

    def quadrature_moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation, from quantiles at evenly spaced normal scores."""
        z = np.linspace(-5, 5, 61)
        weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
        levels = np.array([self.quantile(p) for p in ndtr(z)])
        mean = weights @ levels
        return mean, np.sqrt(weights @ (levels - mean) ** 2)


def _invert(distribution: Distribution, p: float) -> Array:
    """Solve cdf = p by secants on the probit scale, where a cdf is nearly straight.

    Steps that leave the bracket are replaced by bisection, and a row stops once it has converged.
    """
    centre, spread = distribution.guess()
    spread = np.maximum(spread, 1e-12 * np.abs(centre) + _TINY)
    low, high = np.full_like(centre, -np.inf), np.full_like(centre, np.inf)
    level, slope, reach = centre + ndtri(p) * spread, 1 / spread, 2 * spread
    active, last = np.isfinite(level), None
    for attempt in range(200):
        gap = ndtri(np.clip(distribution.cdf(level), 1e-300, 1 - 1e-16)) - ndtri(p)
        low, high = np.where(gap < 0, level, low), np.where(gap >= 0, level, high)
        closed = active & (high - low <= 1e-11 * spread + 1e-15 * np.abs(level))
        level = np.where(closed, high, level)
        active &= ~closed & (np.abs(gap) > 1e-9)
        if not active.any():
            break
        with np.errstate(all="ignore"):  # flat stretches give steps that are then replaced
            if last is not None:
                slope = (gap - last[1]) / (level - last[0])
            step = level - np.clip(gap / slope, -reach, reach)
            fallback = np.where(
                np.isinf(high - low), level - np.sign(gap) * reach, (low + high) / 2
            )
        trusted = (low < step) & (step < high) & (attempt < 8 or attempt % 2 == 0)
        last, reach = (level, gap), 2 * reach
        level = np.where(active, np.where(trusted, step, fallback), level)
    return level


class Normal(Distribution):
    """Gaussian marginals.

    Examples
    --------
    >>> Normal(mean=np.zeros(1), sd=np.ones(1)).quantile(0.975).round(2)
    array([1.96])
    """

    mean: Array
    sd: Array

    def cdf(self, level: Array) -> Array:
        return ndtr(_z_score(level, self.mean, self.sd))

    def exceedance(self, level: Array) -> Array:
        return ndtr(-_z_score(level, self.mean, self.sd))

    def quantile(self, p: float) -> Array:
        return self.mean + ndtri(p) * self.sd

    def crps(self, observed: Array) -> Array:
        return scores.crps_normal(observed, self.mean, self.sd)

    def sample(self, n: int, rng: Generator) -> Array:
        return self.mean + self.sd * rng.standard_normal((n, len(self.mean)))


def _z_score(level: Array, mean: Array, sd: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((sd == 0) & (level == mean), np.inf, (level - mean) / sd)


class NormalMixture(Distribution):
    """An equal mixture of Gaussians, usually one for each posterior draw: (components, rows)."""

    means: Array
    sds: Array

    @cached_property
    def mean(self) -> Array:
        return self.means.mean(axis=0)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.means.var(axis=0) + (self.sds**2).mean(axis=0))

    def cdf(self, level: Array) -> Array:
        return ndtr(_z_score(level, self.means, self.sds)).mean(axis=0)

    def exceedance(self, level: Array) -> Array:
        return ndtr(-_z_score(level, self.means, self.sds)).mean(axis=0)

    def crps(self, observed: Array) -> Array:
        if len(self.means) > 64:  # the closed form costs the square of this
            return super().crps(observed)
        return scores.crps_normal_mixture(observed, *np.broadcast_arrays(self.means, self.sds))

    def sample(self, n: int, rng: Generator) -> Array:
        means, sds = np.broadcast_arrays(self.means, self.sds)
        chosen = rng.integers(len(means), size=n)
        return means[chosen] + sds[chosen] * rng.standard_normal((n, means.shape[1]))


class Samples(Distribution):
    """A distribution known only through draws of shape (draws, rows)."""

    draws: Array

    @cached_property
    def mean(self) -> Array:
        return self.draws.mean(axis=0)

    @cached_property
    def sd(self) -> Array:
        return self.draws.std(axis=0, ddof=1)

    def cdf(self, level: Array) -> Array:
        return np.where(np.isnan(self.mean), np.nan, (self.draws <= level).mean(axis=0))

    def quantile(self, p: float) -> Array:
        return np.quantile(self.draws, p, axis=0)

    def crps(self, observed: Array) -> Array:
        return scores.crps_draws(observed, self.draws)

    def sample(self, n: int, rng: Generator) -> Array:
        return self.draws[rng.integers(len(self.draws), size=n)]


class Bernoulli(Distribution):
    """Presence or absence. The mean is the probability of presence."""

    mean: Array

    @property
    def sd(self) -> Array:
        return np.sqrt(self.mean * (1 - self.mean))

    def cdf(self, level: Array) -> Array:
        return (level >= 0) * (1 - self.mean) + (level >= 1) * self.mean

    def exceedance(self, level: Array) -> Array:
        return (level < 0) * (1 - self.mean) + (level < 1) * self.mean

    def quantile(self, p: float) -> Array:
        return np.where(np.isnan(self.mean), np.nan, p > 1 - self.mean)

    def crps(self, observed: Array) -> Array:
        return scores.brier(observed, self.mean)

    def sample(self, n: int, rng: Generator) -> Array:
        return (rng.random((n, len(self.mean))) < self.mean).astype(float)


class Pool(Distribution):
    """A mixture of any distributions. `weights` is (parts,) or (parts, rows), summing to one."""

    parts: tuple[Distribution, ...]
    weights: Array

    def _average(self, values: list[Array]) -> Array:
        weights = self.weights.reshape(len(self.parts), -1)
        return (weights * np.where(weights > 0, values, 0.0)).sum(axis=0)

    @cached_property
    def mean(self) -> Array:
        return self._average([part.mean for part in self.parts])

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self._average([p.sd**2 + (p.mean - self.mean) ** 2 for p in self.parts]))

    def guess(self) -> tuple[Array, Array]:
        centres, spreads = zip(*(part.guess() for part in self.parts), strict=True)
        return self._average(list(centres)), self._average(list(spreads))

    def cdf(self, level: Array) -> Array:
        return self._average([part.cdf(level) for part in self.parts])

    def exceedance(self, level: Array) -> Array:
        return self._average([part.exceedance(level) for part in self.parts])

    def quantile(self, p: float) -> Array:
        # A search would stop just above a bound such as zero, and leave it out of an interval.
        least = np.min([part.quantile(p) for part in self.parts], axis=0)
        return np.where(self.cdf(least) >= p, least, super().quantile(p))

    def sample(self, n: int, rng: Generator) -> Array:
        draws = np.array([part.sample(n, rng) for part in self.parts])
        edges = np.cumsum(self.weights.reshape(len(self.parts), 1, -1), axis=0)[:-1]
        chosen = (rng.random(draws.shape[1:]) >= edges).sum(axis=0)
        return np.take_along_axis(draws, chosen[None], axis=0)[0]


class _Mapped(Distribution):
    """An increasing function of another distribution, whose quantiles therefore carry over."""

    base: Distribution

    def _map(self, values: Array) -> Array:
        raise NotImplementedError

    def _find_moments(self) -> tuple[Array, Array]:
        return self.quadrature_moments()

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._find_moments()

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def sd(self) -> Array:
        return self._moments[1]

    def quantile(self, p: float) -> Array:
        return self._map(self.base.quantile(p))

    def sample(self, n: int, rng: Generator) -> Array:
        return self._map(self.base.sample(n, rng))


class Transformed(_Mapped):
    """`base`, which is on a square-root or log scale, taken back to the user's scale."""

    transform: transforms.Transform

    def _map(self, values: Array) -> Array:
        return transforms.backward(self.transform, values)

    def _find_moments(self) -> tuple[Array, Array]:
        if isinstance(self.base, Normal):
            mean, variance = transforms.normal_moments(self.transform, self.base.mean, self.base.sd)
            return mean, np.sqrt(variance)
        if isinstance(self.base, NormalMixture):
            means, within = transforms.normal_moments(
                self.transform, self.base.means, self.base.sds
            )
            return means.mean(axis=0), np.sqrt(means.var(axis=0) + within.mean(axis=0))
        return self.quadrature_moments()

    def cdf(self, level: Array) -> Array:
        return self.base.cdf(transforms.forward(self.transform, level))

    def exceedance(self, level: Array) -> Array:
        return self.base.exceedance(transforms.forward(self.transform, level))


class Clipped(_Mapped):
    """`base` with the probability beyond each bound moved on to that bound."""

    lower: float | Array = -np.inf
    upper: float | Array = np.inf

    def _map(self, values: Array) -> Array:
        return np.clip(values, self.lower, self.upper)

    def _find_moments(self) -> tuple[Array, Array]:
        if not isinstance(self.base, Normal):
            return self.quadrature_moments()
        centre, sd = self.base.mean, np.maximum(self.base.sd, _TINY)
        with np.errstate(over="ignore"):
            a, b = (np.clip((bound - centre) / sd, -40, 40) for bound in (self.lower, self.upper))
        at_a, at_b = (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) for z in (a, b))
        first = a * ndtr(a) + b * ndtr(-b) + at_a - at_b
        second = a * a * ndtr(a) + b * b * ndtr(-b) + ndtr(b) - ndtr(a) + a * at_a - b * at_b
        return self._map(centre + sd * first), sd * np.sqrt(np.maximum(second - first**2, 0.0))

    def cdf(self, level: Array) -> Array:
        inside = self.base.cdf(level)
        return np.where(level < self.lower, 0 * inside, np.maximum(inside, level >= self.upper))


def on_user_scale(base: Distribution, transform: transforms.Transform | None) -> Distribution:
    """Undo a model's `transform`, if it has one."""
    return base if transform is None else Transformed(base=base, transform=transform)
