"""A proposal for a posterior with several modes along one axis, fitted before the chains start.

Rounds of importance sampling each refit a mixture to all the draws so far (Cornuet, Marin, Mira and
Robert 2012, Scandinavian Journal of Statistics 39). A noisy but unbiased density will do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailfield.core.typing import Array, Generator

_FREEDOM = 7.0
_ROUND = 150
_DEFENCE = 0.08  # the share that the first, wide guess keeps, in case a mode was missed


@dataclass(frozen=True)
class Mixture:
    """A mixture of Student t distributions, with components on the first axis of each array."""

    weights: Array
    centres: Array
    factors: Array

    @classmethod
    def around(cls, centre: Array, spread: Array) -> Mixture:
        """One component, with independent scales."""
        return cls(np.ones(1), centre[None], np.diag(spread)[None])

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return np.linalg.inv(self.factors), self.weights / np.linalg.det(self.factors)

    def draw(self, count: int, rng: Generator) -> Array:
        """Positions, as rows."""
        which = np.searchsorted(self.weights.cumsum()[:-1], rng.random(count))
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centres[which] + np.einsum("nij,nj->ni", self.factors[which], noise)

    def density(self, positions: Array) -> Array:
        """The density at each row, up to a factor that depends only on the dimension."""
        inverses, heights = self._inverse
        white = np.einsum("kij,nkj->nki", inverses, positions[:, None] - self.centres)
        power = -(_FREEDOM + positions.shape[1]) / 2
        return (1 + (white**2).sum(axis=2) / _FREEDOM) ** power @ heights


def fit_mixture(
    log_density: Callable[[Array], float], guess: Mixture, axis: int, rng: Generator
) -> Mixture:
    """Fit a component to each unit of `axis` that holds some mass. `guess` should be too wide."""
    dimension = guess.centres.shape[1]
    mixtures, positions, values = [guess], np.empty((0, dimension)), np.empty(0)
    for _ in range(dimension + 1):
        drawn = mixtures[-1].draw(_ROUND, rng)
        positions = np.vstack([positions, drawn])
        values = np.append(values, [log_density(position) for position in drawn])
        log_weights = values - np.log(sum(mixture.density(positions) for mixture in mixtures))
        ceiling = np.sort(log_weights)[-4 * dimension]  # so that a few lucky draws cannot take all
        if ceiling == -np.inf:
            mixtures.append(guess)
        else:
            weights = np.exp(np.minimum(log_weights - ceiling, 0.0))
            mixtures.append(_refit(positions, weights, guess, axis))
    return mixtures[-1]


def _refit(positions: Array, weights: Array, guess: Mixture, axis: int) -> Mixture:
    along = positions[:, axis]
    marks = np.unique([np.floor(along), np.ceil(along)])
    shares = weights * np.maximum(1 - np.abs(along - marks[:, None]), 0.0)
    shares = shares[shares.sum(axis=1) > 0.003 * weights.sum()]
    masses = shares.sum(axis=1)
    shares /= masses[:, None]
    centres = shares @ positions
    gaps = positions - centres[:, None]
    scatters = np.einsum("kn,kni,knj->kij", shares, gaps, gaps)

    # A component that rests on few draws borrows the covariance of the others.
    pooled = np.average(scatters, axis=0, weights=masses) + 1e-3 * guess.factors[0] ** 2
    trust = 1 / (1 + 3 * positions.shape[1] * (shares**2).sum(axis=1))
    factors = np.linalg.cholesky(pooled + trust[:, None, None] * (scatters - pooled))
    flattened = masses**0.7  # a chain lingers wherever the proposal is too thin
    return Mixture(
        np.append((1 - _DEFENCE) * flattened / flattened.sum(), _DEFENCE),
        np.vstack([centres, guess.centres]),
        np.vstack([factors, guess.factors]),
    )
