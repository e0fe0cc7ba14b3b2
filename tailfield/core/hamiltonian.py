"""Hamiltonian Monte Carlo (Neal 2011, Handbook of MCMC, chapter 5).

The metric makes the posterior roughly a unit sphere, on which a quarter turn gives an independent
draw. The step size follows the dual averaging of Hoffman and Gelman (2014), JMLR 15.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tailfield.core.records import storable
from tailfield.core.steps import acceptance
from tailfield.core.typing import Array, Generator

LogDensityAndGradient: TypeAlias = Callable[[Array], tuple[float, Array]]

_WINDOW_ENDS = (0.1, 0.2, 0.4, 0.8)  # fractions of warm-up; the first window is discarded


@storable
@dataclass
class StepSize:
    """A step size tuned by dual averaging towards an acceptance rate."""

    value: float
    target: float = 0.8
    count: int = 0
    error: float = 0.0
    anchor: float = 0.0
    average: float = 0.0

    def current(self, tuning: float | None) -> float:
        """The exploring value during warm-up, and its average afterwards."""
        return math.exp(self.average) if tuning is None and self.count else self.value

    def learn(self, chance: float) -> None:
        """Take in one acceptance probability."""
        if not self.count:
            self.anchor, self.error = math.log(2 * self.value), 0.0
        self.count += 1
        self.error += (self.target - chance - self.error) / (self.count + 10)
        log_value = min(self.anchor - math.sqrt(self.count) / 0.1 * self.error, 1.0)
        self.average += (log_value - self.average) * self.count**-0.75
        self.value = math.exp(log_value)


@storable
@dataclass
class Hamiltonian:
    """An adaptive Hamiltonian step.

    Attributes
    ----------
    factor
        A guess at the posterior's spread: standard deviations, or a matrix F with covariance F F'.
    duration
        The mean length of a trajectory, in units of that spread.
    learn_scales
        Whether warm-up rescales each coordinate's spread to what the chain shows.
    """

    factor: Array
    size: StepSize
    duration: float = math.pi / 2
    most_steps: int = 128
    learn_scales: bool = True
    window: int = 0
    sums: Array | None = None  # count, sum and sum of squares of the window's draws

    @classmethod
    def scaled(
        cls, factor: Array, *, duration: float = math.pi / 2, learn_scales: bool = True
    ) -> Hamiltonian:
        """Start with a step size that suits the dimension."""
        size = StepSize(0.5 * len(factor) ** -0.25)
        return cls(np.array(factor, dtype=float), size, duration, learn_scales=learn_scales)

    def step(
        self, position: Array, target: LogDensityAndGradient, rng: Generator, tuning: float | None
    ) -> tuple[Array, float]:
        """Return the next position and its log density. `target` gives that and its gradient."""
        size = self.size.current(tuning) * rng.uniform(0.8, 1.2)
        steps = min(math.ceil(self.duration * rng.uniform(0.5, 1.5) / size), self.most_steps)
        stride, dense = size * self.factor, self.factor.ndim == 2
        value, gradient = target(position)
        momentum = rng.standard_normal(len(position))
        energy, proposal, proposed = momentum @ momentum / 2 - value, position, value
        with np.errstate(all="ignore"):  # a trajectory that diverges is rejected
            kick = gradient @ stride if dense else gradient * stride
            for leap in range(steps):
                momentum = momentum + (kick if leap else kick / 2)
                proposal = proposal + (stride @ momentum if dense else stride * momentum)
                proposed, gradient = target(proposal)
                if not math.isfinite(proposed):
                    proposed = -math.inf
                    break
                kick = gradient @ stride if dense else gradient * stride
            momentum = momentum + kick / 2
            chance = acceptance(float(energy + proposed - momentum @ momentum / 2))
        if rng.random() < chance:
            position, value = proposal, proposed
        if tuning is not None:
            self.size.learn(chance)
            if self.learn_scales and self.window < len(_WINDOW_ENDS):
                self._learn_scales(position, tuning)
        return position, value

    def _learn_scales(self, position: Array, tuning: float) -> None:
        terms = np.array([np.ones_like(position), position, position**2])
        self.sums = terms if self.sums is None else self.sums + terms
        if tuning < _WINDOW_ENDS[self.window]:
            return
        count, total, squares = self.sums
        if self.window:
            guess = (self.factor**2).reshape(len(position), -1).sum(axis=1)
            scatter = np.maximum(squares - total**2 / count, 0.0)
            ratio = np.sqrt((scatter / guess + 5) / (count + 4))
            self.factor = (self.factor.T * ratio).T
            self.size = StepSize(self.size.current(None), self.size.target)
        self.window, self.sums = self.window + 1, None
