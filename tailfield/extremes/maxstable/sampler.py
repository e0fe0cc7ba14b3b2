"""Hamiltonian Monte Carlo over every unknown at once, after a refresh of the yearly effects.

A trajectory follows the cheap spectral prior in single precision, and bounces off the limits of the
shape and the range (Neal 2011, section 5.5.1). Leapfrog steps are reversible and keep volume under
any force, so accepting the end against the exact posterior makes the chain exact, at one Cholesky
factorisation a sweep. An effect that others overshadow is barely constrained, and wanders further
than a trajectory takes it, so each also gets a proposal at the scale of its prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tailfield.core.records import storable
from tailfield.core.steps import acceptance
from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.coordinates import Coordinates
from tailfield.extremes.maxstable.likelihood import Likelihood, Parameters
from tailfield.extremes.maxstable.metric import Metric

DURATION = 2.0
MOST_STEPS = 100
_MOST_BOUNCES = 20


@storable
@dataclass
class State:
    """A position and its fields, with what the exact prior said of them."""

    position: Array
    fields: Array
    correction: float
    coefficients: Array
    size: float
    tuned: int  # sweeps that the step size has learned from
    log_likelihood: float = math.nan


class Sweep:
    """The Markov transition, in fixed coordinates and with a fixed metric.

    Its step size is tuned to the acceptance rate `aim`.
    """

    def __init__(self, coordinates: Coordinates, metric: Metric, aim: float = 0.8) -> None:
        self.coordinates, self.metric, self.aim = coordinates, metric, aim
        self._recoils = {
            place: metric.velocity(np.eye(1, coordinates.log_range + 1, place)[0])
            for place in coordinates.bounds
        }

    def state(self, position: Array, size: float, rng: Generator, tuned: int = 0) -> State:
        """Begin at a position, with a step size that is worth `tuned` sweeps of tuning."""
        fields = self.coordinates.draw(position).parameters.fields
        exact = self.coordinates.correction(position, fields, rng)
        return State(position, fields, *exact, size, tuned)

    def __call__(
        self, state: State, rng: Generator, tuning: float | None, most_steps: int = MOST_STEPS
    ) -> State:
        coordinates, likelihood = self.coordinates, self.coordinates.likelihood
        parameters = coordinates.parameters(state.position, state.fields)
        with np.errstate(all="ignore"):  # whatever overflows is rejected
            scores = refresh_scores(likelihood, parameters, rng)
            state.position[coordinates.scores] = scores.ravel()
            state.log_likelihood = likelihood.value(parameters._replace(scores=scores))
            size = state.size * rng.uniform(0.5, 1.3)
            steps = min(math.ceil(DURATION * rng.uniform(0.6, 1.4) / size), most_steps)
            chance = self._hamiltonian(state, size, steps, rng)
        if tuning is not None:
            # Robbins-Monro. Dual averaging swings too widely for so short a warm-up.
            state.tuned += 1
            change = (chance - self.aim) * 2 / (state.tuned + 2) ** 0.75
            state.size = min(state.size * math.exp(change), 1.0)
        return state

    def _hamiltonian(self, state: State, size: float, steps: int, rng: Generator) -> float:
        """Move `state`, and return the acceptance chance that the step size alone would allow."""
        coordinates, position = self.coordinates, state.position.copy()
        momentum, energy = self.metric.momentum(rng)
        energy -= state.log_likelihood + coordinates.log_prior(position)
        for step in range(steps + 1):
            if (force := coordinates.force(position)) is None:
                return 0.0
            momentum += (size if 0 < step < steps else size / 2) * force
            if step < steps and not self.drift(position, momentum, size):
                return 0.0

        parameters = coordinates.draw(position).parameters
        log_likelihood = coordinates.likelihood.value(parameters)
        gain = energy + log_likelihood + coordinates.log_prior(position)
        gain -= self.metric.energy(momentum)
        if not math.isfinite(gain):
            return 0.0
        correction, coefficients = coordinates.correction(position, parameters.fields, rng)
        if rng.random() < acceptance(gain + correction - state.correction):
            state.position, state.fields = position, parameters.fields
            state.correction, state.coefficients = correction, coefficients
            state.log_likelihood = log_likelihood
        return acceptance(gain)

    def drift(self, position: Array, momentum: Array, time: float) -> bool:
        """Move in a straight line but for bounces, in place. False if it never settles."""
        velocity = self.metric.velocity(momentum)
        for _ in range(_MOST_BOUNCES):
            hit, place = min(
                ((limits[int(velocity[place] > 0)] - position[place]) / velocity[place], place)
                for place, limits in self.coordinates.bounds.items()
            )
            if hit >= time:
                position += time * velocity
                return math.isfinite(position.sum())
            position += hit * velocity
            impulse = -2 * velocity[place] / self._recoils[place][place]
            momentum[place] += impulse
            velocity += impulse * self._recoils[place]
            time -= hit
        return False


def refresh_scores(likelihood: Likelihood, parameters: Parameters, rng: Generator) -> Array:
    """A Metropolis step for each effect, for all years at once, that leaves its prior invariant."""
    scores, powered = parameters.scores.copy(), likelihood.powered
    turns = rng.uniform(0, np.pi / 2, scores.shape)
    proposals = np.cos(turns) * scores + np.sin(turns) * rng.normal(size=scores.shape)
    effects, proposed = (np.exp(likelihood.effects(each)[0]) for each in (scores, proposals))
    exposure = likelihood.frechet_factors(parameters) @ powered.T
    hurdles = (proposed - effects) * exposure - rng.exponential(size=scores.shape)

    def fit(effects: Array) -> Array:
        return np.vecdot(likelihood.exact, np.log(effects @ powered))

    current = fit(effects)
    for function in range(scores.shape[1]):
        trial = effects.copy()
        trial[:, function] = proposed[:, function]
        found = fit(trial)
        moved = (found - current > hurdles[:, function]) & np.isfinite(found - current)
        effects[moved], current[moved] = trial[moved], found[moved]
        scores[moved, function] = proposals[moved, function]
    return scores
