"""The predictive distributions that only the skew-t process needs."""

from functools import cached_property

import numpy as np
from scipy import integrate, special, stats

from tailfield.core.distributions import Distribution
from tailfield.core.typing import Array, Generator

_STEP = 0.02
_NODES = np.arange(-600, 601) * _STEP  # asinh of a residual over its scale


def tabulate(degrees: Array, skews: Array) -> tuple[Array, Array]:
    """Tabulate ``(skew |z| + v) / sqrt(chi^2 / degrees)``, Azzalini's skew-t, for each pair.

    Returns the logit of the distribution function at the nodes, which is nearly straight because
    the tails are powers, and the first two moments over the nodes (out to 80,000), which exist
    whatever the degrees of freedom.
    """
    a, slant, width = degrees[:, None], skews[:, None], np.hypot(1, skews)[:, None]
    x = np.sinh(_NODES) / width
    tilt = 2 * special.stdtr(a + 1, slant * x * np.sqrt((a + 1) / (a + x * x)))
    density = tilt * stats.t.pdf(x, a) * np.cosh(_NODES) / width
    beyond = special.stdtr(a, x[:, :1])
    below, above = (
        beyond * tilt[:, [end]] + integrate.cumulative_simpson(side, dx=_STEP, initial=0)
        for end, side in ((0, density), (-1, density[:, ::-1]))
    )
    moments = [_STEP * density @ np.sinh(_NODES) ** power for power in (1, 2)]
    return np.log(below / above[:, ::-1]), np.array(moments)


class SkewTMixture(Distribution):
    """An equal mixture of skew-t's: `locations` is (draws, rows), and the rest is by draw."""

    locations: Array
    scales: Array
    logits: Array
    moments: Array

    @cached_property
    def _means(self) -> Array:
        return self.locations + (self.scales * self.moments[0])[:, None]

    @property
    def mean(self) -> Array:
        return self._means.mean(axis=0)

    @property
    def sd(self) -> Array:
        within = self.scales**2 * (self.moments[1] - self.moments[0] ** 2)
        return np.sqrt(self._means.var(axis=0) + within.mean())

    def guess(self) -> tuple[Array, Array]:
        centre = self.locations.mean(axis=0)
        return centre, np.full_like(centre, 2 * np.median(self.scales))

    def _logit(self, level: Array) -> Array:
        position = (np.arcsinh((level - self.locations) / self.scales[:, None]) - _NODES[0]) / _STEP
        left = np.clip(np.nan_to_num(position), 0, len(_NODES) - 2).astype(int)
        low, high = (np.take_along_axis(self.logits, left + side, 1) for side in (0, 1))
        return low + (position - left) * (high - low)

    def cdf(self, level: Array) -> Array:
        return special.expit(self._logit(level)).mean(axis=0)

    def exceedance(self, level: Array) -> Array:
        return special.expit(-self._logit(level)).mean(axis=0)

    def sample(self, n: int, rng: Generator) -> Array:
        chosen = rng.integers(len(self.scales), size=n)
        logits = rng.logistic(size=(n, self.locations.shape[1]))
        nodes = [np.interp(u, self.logits[i], _NODES) for i, u in zip(chosen, logits, strict=True)]
        return self.locations[chosen] + self.scales[chosen, None] * np.sinh(nodes)


class ByRows(Distribution):
    """Each of `parts` for its own `rows`."""

    parts: tuple[Distribution, ...]
    rows: tuple[Array, ...]

    def _gather(self, pieces: list[Array]) -> Array:
        return np.concatenate(pieces, axis=-1)[..., np.argsort(np.concatenate(self.rows))]

    def _ask(self, question: str, level: Array) -> Array:
        level = np.broadcast_to(level, sum(map(len, self.rows)))
        pairs = zip(self.parts, self.rows, strict=True)
        return self._gather([getattr(part, question)(level[rows]) for part, rows in pairs])

    @property
    def mean(self) -> Array:
        return self._gather([part.mean for part in self.parts])

    @property
    def sd(self) -> Array:
        return self._gather([part.sd for part in self.parts])

    def guess(self) -> tuple[Array, Array]:
        centre, spread = self._gather([np.array(part.guess()) for part in self.parts])
        return centre, spread

    def cdf(self, level: Array) -> Array:
        return self._ask("cdf", level)

    def exceedance(self, level: Array) -> Array:
        return self._ask("exceedance", level)

    def sample(self, n: int, rng: Generator) -> Array:
        return self._gather([part.sample(n, rng) for part in self.parts])


class RankedDay(Distribution):
    """The `ranks`-th highest of days that are independent normals within each posterior draw.

    `means` and `sds` are (draws, days, rows), with a NaN mean for a day that a row lacks. The
    number of days above a level is Poisson-binomial, so probabilities need no simulation.
    """

    means: Array
    sds: Array
    ranks: Array

    @cached_property
    def _enough(self) -> Array:
        return np.isfinite(self.means[0]).sum(axis=0) >= self.ranks

    def exceedance(self, level: Array) -> Array:
        at_least = np.zeros((self.ranks.max() + 1, *self.means[:, 0].shape))
        at_least[0] = 1.0
        for day in range(self.means.shape[1]):
            chance = np.nan_to_num(special.ndtr((self.means[:, day] - level) / self.sds[:, day]))
            at_least[1:] += chance * (at_least[:-1] - at_least[1:])
        chances = np.take_along_axis(at_least.mean(axis=1), self.ranks[None], 0)[0]
        return np.where(self._enough & ~np.isnan(level), chances, np.nan)

    def cdf(self, level: Array) -> Array:
        return 1 - self.exceedance(level)

    def _ranked(self, draw: int, noise: Array) -> Array:
        negated = np.sort(-(self.means[draw] + self.sds[draw] * noise), axis=0)  # NaN goes last
        found = np.take_along_axis(negated, np.minimum(self.ranks, len(negated))[None] - 1, 0)[0]
        return np.where(self._enough, -found, np.nan)

    def sample(self, n: int, rng: Generator) -> Array:
        chosen, shape = rng.integers(len(self.means), size=n), self.means.shape[1:]
        return np.array([self._ranked(draw, rng.standard_normal(shape)) for draw in chosen])

    @cached_property
    def _fixed_sample(self) -> Array:
        """Antithetic draws that all rows share, so that a map of their mean is smooth."""
        noises = np.random.default_rng(0).standard_normal((200, self.means.shape[1], 1))
        pairs = [(i % len(self.means), noise) for i, noise in enumerate(noises)]
        return np.array([self._ranked(i, sign * noise) for i, noise in pairs for sign in (1, -1)])

    @property
    def mean(self) -> Array:
        return self._fixed_sample.mean(axis=0)

    @property
    def sd(self) -> Array:
        return self._fixed_sample.std(axis=0)
