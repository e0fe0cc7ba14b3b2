"""Predictive distributions that are put together from those of several regions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tailfield.core.distributions import Bernoulli, Distribution, Pool
from tailfield.core.typing import Array, Generator


class Patchwork(Distribution):
    """Distributions side by side: `rows` says which rows each of `parts` is for."""

    parts: tuple[Distribution, ...]
    rows: tuple[Array, ...]

    def _join(self, pieces: Iterable[Array]) -> Array:
        joined = np.concatenate(list(pieces), axis=-1)
        return joined[..., self._order]

    def _each(self, method: str, level: Array) -> Array:
        level = np.broadcast_to(level, self._order.shape)
        pairs = zip(self.parts, self.rows, strict=True)
        return self._join(getattr(part, method)(level[rows]) for part, rows in pairs)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.concatenate(self.rows))

    @cached_property
    def mean(self) -> Array:
        return self._join(part.mean for part in self.parts)

    @cached_property
    def sd(self) -> Array:
        return self._join(part.sd for part in self.parts)

    def guess(self) -> tuple[Array, Array]:
        centre, spread = self._join(np.array(part.guess()) for part in self.parts)
        return centre, spread

    def cdf(self, level: Array) -> Array:
        return self._each("cdf", level)

    def exceedance(self, level: Array) -> Array:
        return self._each("exceedance", level)

    def crps(self, observed: Array) -> Array:
        return self._each("crps", observed)

    def quantile(self, p: float) -> Array:
        return self._join(part.quantile(p) for part in self.parts)

    def sample(self, n: int, rng: Generator) -> Array:
        return self._join(part.sample(n, rng) for part in self.parts)


class Excerpt(Distribution):
    """Some rows of another distribution."""

    base: Distribution
    rows: Array

    @property
    def mean(self) -> Array:
        return self.base.mean[self.rows]

    @property
    def sd(self) -> Array:
        return self.base.sd[self.rows]

    def cdf(self, level: Array) -> Array:
        everywhere = np.zeros(len(self.base.mean))
        everywhere[self.rows] = level
        return self.base.cdf(everywhere)[self.rows]

    def quantile(self, p: float) -> Array:
        return self.base.quantile(p)[self.rows]

    def sample(self, n: int, rng: Generator) -> Array:
        return self.base.sample(n, rng)[:, self.rows]


def stitch(weights: Array, part: Callable[[int, Array], Distribution]) -> Distribution:
    """Mix regions' distributions with `weights` of shape (regions, rows).

    ``part(region, rows)`` is asked only for rows where that region has weight. Rows of one region
    alone keep its closed forms.
    """
    group = np.zeros(weights.shape[1], dtype=np.intp)
    for active in weights > 0:
        group = np.unique(2 * group + active, return_inverse=True)[1]
    pieces, groups, binary = [], [], True
    for number in range(group.max() + 1):
        rows = np.flatnonzero(group == number)
        regions = np.flatnonzero(weights[:, rows[0]])
        parts = tuple(part(region, rows) for region in regions.tolist())
        mixed = Pool(parts=parts, weights=weights[np.ix_(regions, rows)])
        pieces.append(parts[0] if len(parts) == 1 else mixed)
        groups.append(rows)
        binary &= all(isinstance(each, Bernoulli) for each in parts)
    whole = Patchwork(parts=tuple(pieces), rows=tuple(groups))
    return Bernoulli(mean=whole.mean) if binary else whole


def by_region(
    wholes: Sequence[Any], join: Callable[[list[Distribution], Array], Distribution]
) -> Patchwork:
    """Make one patchwork from several that were stitched with the same weights.

    ``join(parts, rows)`` is given one region's part of each, so that it can use closed forms.
    """
    pieces: list[Distribution] = []
    for rows, *parts in zip(wholes[0].rows, *(whole.parts for whole in wholes), strict=True):
        if isinstance(parts[0], Pool):
            regions = zip(*(part.parts for part in parts), strict=True)
            joined = tuple(join(list(own), rows) for own in regions)
            pieces.append(Pool(parts=joined, weights=parts[0].weights))
        else:
            pieces.append(join(parts, rows))
    return Patchwork(parts=tuple(pieces), rows=wholes[0].rows)
