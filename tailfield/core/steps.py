"""Reusable Metropolis and slice steps. Each keeps its tuning, and so belongs in a chain's state.

Positions are unconstrained vectors. A log density may return minus infinity to reject a point.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from tailfield.core.records import storable
from tailfield.core.typing import Array, Generator

LogDensity: TypeAlias = Callable[[Array], float]


def acceptance(log_ratio: float) -> float:
    """The Metropolis acceptance probability. An undefined ratio is rejected."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


@storable
@dataclass
class RunningMoments:
    """A mean and covariance that start from a guess worth `weight` draws, then follow the chain."""

    mean: Array
    covariance: Array
    weight: float

    def add(self, position: Array) -> None:
        """Take in one draw. Early draws, which may be far from the posterior, fade."""
        self.weight += 1
        rate, gap = 2 / (self.weight + 1), position - self.mean
        self.mean = self.mean + rate * gap
        self.covariance = (1 - rate) * (self.covariance + rate * np.outer(gap, gap))


@storable
@dataclass
class RandomWalk:
    """Adaptive random-walk Metropolis (Andrieu and Thoms 2008, Statistics and Computing 18)."""

    moments: RunningMoments
    factor: Array
    log_scale: float
    count: int = 0

    @classmethod
    def around(cls, position: Array, covariance: Array) -> RandomWalk:
        """Start from a guess at the posterior's covariance."""
        moments = RunningMoments(np.array(position), np.array(covariance), 20.0 * len(position))
        return cls(moments, np.linalg.cholesky(covariance), math.log(2.38 / len(position) ** 0.5))

    def propose(self, position: Array, rng: Generator) -> Array:
        """A symmetric proposal, for callers that accept or reject it themselves."""
        return position + math.exp(self.log_scale) * (self.factor @ rng.normal(size=len(position)))

    def learn(self, position: Array, chance: float, tuning: float | None) -> None:
        """During warm-up, adapt to where the chain now is and to the last acceptance chance."""
        if tuning is None:
            return
        self.count += 1
        self.log_scale += (chance - 0.234 - 0.206 / len(position)) / self.count**0.6
        self.moments.add(position)
        if self.count % 10 == 0:
            self.factor = np.linalg.cholesky(self.moments.covariance)

    def step(
        self,
        position: Array,
        value: float,
        log_density: LogDensity,
        rng: Generator,
        tuning: float | None,
    ) -> tuple[Array, float]:
        """Move from `position`, whose log density is `value`; return both anew."""
        proposal = self.propose(position, rng)
        proposed = log_density(proposal)
        chance = acceptance(proposed - value)
        if rng.random() < chance:
            position, value = proposal, proposed
        self.learn(position, chance, tuning)
        return position, value


@storable
@dataclass
class Independence:
    """Metropolis-Hastings from a Student t fitted to the posterior, whatever the position.

    With a few near-Gaussian parameters it gives an effective draw for every two or three densities.
    Follow it now and then with a `RandomWalk`, which frees a chain caught in a tail.
    """

    moments: RunningMoments
    centre: Array
    factor: Array
    freedom: float = 6.0
    count: int = 0

    @classmethod
    def around(cls, centre: Array, covariance: Array, freedom: float = 6.0) -> Independence:
        """Start from the posterior's mode and the inverse of its curvature."""
        moments = RunningMoments(np.array(centre), np.array(covariance), 30.0 * len(centre))
        return cls(moments, np.array(centre), np.linalg.cholesky(covariance), freedom)

    def _log_proposal(self, position: Array) -> float:
        z = solve_triangular(self.factor, position - self.centre, lower=True, check_finite=False)
        return -(self.freedom + len(z)) / 2 * math.log1p(z @ z / self.freedom)

    def step(
        self,
        position: Array,
        value: float,
        log_density: LogDensity,
        rng: Generator,
        tuning: float | None,
    ) -> tuple[Array, float]:
        """Move from `position`, whose log density is `value`; return both anew."""
        stretch = math.sqrt(self.freedom / rng.chisquare(self.freedom))
        proposal = self.centre + stretch * (self.factor @ rng.normal(size=len(position)))
        proposed = log_density(proposal)
        correction = self._log_proposal(position) - self._log_proposal(proposal)
        if rng.random() < acceptance(proposed - value + correction):
            position, value = proposal, proposed
        if tuning is not None:
            self.count += 1
            self.moments.add(position)
            if self.count % 25 == 0:
                self.centre = self.moments.mean
                self.factor = np.linalg.cholesky(self.moments.covariance)
        return position, value


def slice_step(
    position: float,
    log_density: Callable[[float], float],
    width: float,
    rng: Generator,
    *,
    most_steps: int = 30,
) -> float:
    """Slice sample one number by stepping out and shrinking (Neal 2003, Ann. Statist. 31)."""
    level = log_density(position) - rng.exponential()
    if not math.isfinite(level):
        raise FloatingPointError(f"The log density is not finite at the current point {position}.")
    left = position - width * rng.random()
    right, to_left = left + width, int(most_steps * rng.random())
    for _ in range(to_left):
        if not log_density(left) > level:
            break
        left -= width
    for _ in range(most_steps - 1 - to_left):
        if not log_density(right) > level:
            break
        right += width
    while True:
        proposal = rng.uniform(left, right)
        if log_density(proposal) >= level:
            return proposal
        left, right = (proposal, right) if proposal < position else (left, proposal)
