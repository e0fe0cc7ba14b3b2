"""The sampler of the GEV link. No step needs the stable density, and each covers another's flaw.

`leap` moves the parameters with everything latent integrated out by `particles`. It passes between
modes of the bandwidth, but stalls when patches are large or presences many. `walk` moves them given
the patches, in short steps that work at any size. `refresh` moves the patches.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tailfield.core.records import storable
from tailfield.core.sampler import Kernel
from tailfield.core.steps import RandomWalk, acceptance
from tailfield.core.typing import Array, Generator
from tailfield.extremes.binary import particles, patches
from tailfield.extremes.binary.gev_density import (
    MOST_FILTERED,
    GevDensity,
    location_coefficients,
    log_rate,
)
from tailfield.extremes.binary.layout import Layout, Priors, Survey
from tailfield.extremes.binary.nearby import Nearby, presence_probability, sort_gaps, squared_gaps
from tailfield.extremes.binary.proposal import Mixture, fit_mixture

_LEAPS = 3
_MOST_MEAN_RATE = 3.0  # the filter draws about this many jumps a presence, so leaps stay below it


class _Filtered(NamedTuple):
    value: float
    labels: Array
    ranks: Array


@storable
@dataclass
class GevState:
    """A position, each presence's rank and label, and each patch's knot and jump."""

    position: Array
    ranks: Array
    labels: Array
    knots: Array
    log_jumps: Array
    walker: RandomWalk
    log_likelihood: float = math.nan
    latent: dict[str, Array] = field(default_factory=dict)


class GevKernel(Kernel[GevState]):
    """Particle and random-walk steps on the parameters, then Gibbs steps on the patches.

    A `shape` of None is estimated. Call `explore` first, or leaps will seldom be accepted.
    """

    budget, keep = 5_000, 200

    def __init__(self, layout: Layout, survey: Survey, shape: float | None, priors: Priors) -> None:
        self.layout, self.density = layout, GevDensity(layout.knots, survey, shape, priors)
        count, terms = len(self.density.presences), self.density.terms
        self.particles = 16 + count if 0 < count <= MOST_FILTERED else 0
        centre = np.zeros(terms + 2 + (shape is None))
        centre[0] = math.log(-math.log1p(-(count + 0.5) / (len(survey.present) + 1)))
        centre[terms : terms + 2] = -0.5, math.log(priors.distance_median)
        spread = np.full(len(centre), 0.5)
        spread[[0, terms, terms + 1]] = 0.8, 0.8, 1.3 * priors.distance_log_sd
        self.guess = self.proposal = Mixture.around(centre, spread)
        # The fewer the presences and parameters, the less a walk adds to the leaps.
        self.walk_chance = count / MOST_FILTERED if self.particles and terms == 1 else 1.0
        self.warmup = 40 if self.walk_chance < 1 else 150

    @cached_property
    def _watched(self) -> tuple[Nearby, Array]:
        survey = self.density.survey
        rows = survey.watched_rows()
        return sort_gaps(squared_gaps(survey.points[rows], self.layout.knots)), survey.design[rows]

    def explore(self, rng: Generator) -> None:
        """Fit the leaps' proposal to the posterior."""

        def log_density(position: Array) -> float:
            found = self._filter(position, rng)
            return found.value if found else -math.inf

        if self.particles:
            self.proposal = fit_mixture(log_density, self.guess, self.density.terms + 1, rng)

    def start(self, rng: Generator) -> GevState:
        # The proposal is wider than the posterior. Its far tails are cut, being slow to leave.
        centre, spread = self.guess.centres[0], self.guess.factors[0].diagonal()
        reach = 2.0 if self.particles else 0.7
        position = np.clip(
            self.proposal.draw(1, rng)[0], *(centre + np.outer([-reach, reach], spread))
        )
        count = len(self.density.presences)
        state = GevState(
            position=position,
            ranks=rng.random(count),
            labels=np.arange(count),
            knots=np.empty(0, int),
            log_jumps=np.empty(0),
            walker=RandomWalk.around(position, np.eye(len(centre)) / (count + 10)),
        )
        self.refresh(state, rng, 10)
        return state

    def step(self, state: GevState, rng: Generator, tuning: float | None) -> GevState:
        if self.particles:
            # Early in warm-up nothing is held, which frees a chain from a poor start.
            self.leap(state, rng, hold=tuning is None or tuning > 0.2)
        if rng.random() < self.walk_chance:
            self.walk(state, rng, tuning, len(state.position) * (1 if self.particles else 3))
        self.refresh(state, rng, 1 if self.particles else 2)
        return state

    def _filter(
        self, position: Array, rng: Generator, state: GevState | None = None
    ) -> _Filtered | None:
        """Estimate the posterior density, holding any `state`. None is out of the leaps' reach."""
        prior = self.density.log_prior(position)
        if prior == -math.inf:
            return None
        alpha, rates, log_c, log_absent = at = self.density.exposure(position)
        if rates.mean() > _MOST_MEAN_RATE:
            return None
        held = None
        if state:
            log_wait = at.log_wait(state.ranks)
            log_tilt = patches.add_columns(log_absent, log_c, log_wait)
            drawn = state.labels, state.knots, state.log_jumps, log_wait
            held = particles.complete(*drawn, log_c, log_tilt, alpha, rng)
        run = particles.estimate(log_c, log_absent, alpha, self.particles, rng, held)
        if run.value == -math.inf:
            return None
        return _Filtered(prior + run.value, run.labels, at.ranks(run.log_wait))

    def leap(self, state: GevState, rng: Generator, *, hold: bool = True) -> None:
        """Particle independence Metropolis steps. Follow them with `refresh`, for the jumps."""
        current = self._filter(state.position, rng, state if hold else None)
        if current is None:
            return
        positions = np.vstack([state.position, self.proposal.draw(_LEAPS, rng)])
        offered, place = np.log(self.proposal.density(positions)), 0
        for other in range(1, len(positions)):
            found = self._filter(positions[other], rng)
            odds = offered[place] - offered[other] - current.value
            if found and rng.random() < acceptance(found.value + odds):
                current, place = found, other
        state.position, state.ranks = positions[place], current.ranks
        state.labels = np.unique(current.labels, return_inverse=True)[1]

    def walk(self, state: GevState, rng: Generator, tuning: float | None, steps: int) -> None:
        """Random-walk steps at fixed labels and ranks."""
        patch_gaps, sizes = patches.sum_by_patch(self.density.gaps, state.labels)

        def log_joint(position: Array) -> float:
            return self.density.log_joint(position, state.ranks, patch_gaps, sizes)

        value = log_joint(state.position)
        for _ in range(steps):
            state.position, value = state.walker.step(state.position, value, log_joint, rng, tuning)

    def refresh(self, state: GevState, rng: Generator, sweeps: int) -> None:
        """Update the patches and ranks at fixed parameters, by way of the stable effects."""
        at = self.density.exposure(state.position)
        (alpha, _, log_c, log_absent), log_wait = at, at.log_wait(state.ranks)
        for _ in range(sweeps):
            log_tilt = patches.add_columns(log_absent, log_c, log_wait)
            knots = patches.regroup(state.labels, log_c, log_tilt, alpha, rng)
            shapes: Array = np.bincount(state.labels) - alpha
            log_jumps, moved = patches.draw_log_gamma(shapes, rng) - log_tilt[knots], knots.copy()
            log_effects = patches.draw_tilted_stable(log_tilt, alpha, rng)
            log_lambda = patches.move_jumps(
                log_jumps, moved, state.labels, log_effects, log_c, log_absent, alpha, rng
            )
            log_wait = patches.draw_log_wait(log_lambda, rng)

        state.ranks, state.knots, state.log_jumps = at.ranks(log_wait), moved, log_jumps
        np.logaddexp.at(log_effects, moved, log_jumps)
        absences = np.exp(log_effects + log_absent).sum()
        state.log_likelihood = float(patches.log_chance(log_lambda).sum() - absences)
        state.latent = {
            "log_effects": log_effects,
            "log_tilt": log_tilt,
            "jump_shapes": np.bincount(knots, shapes, len(log_tilt)).astype(float),
        }

    def scalars(self, state: GevState) -> dict[str, float]:
        coefficients, alpha, decay, shape = self.density.unpack(state.position)
        return (
            self.layout.named(location_coefficients(coefficients, shape))
            | ({"shape": shape} if self.density.shape is None else {})
            | {
                "dependence": alpha,
                "bandwidth": self.layout.extent / math.sqrt(2 * decay),
                "log_likelihood": state.log_likelihood,
            }
        )

    def watched(self, state: GevState) -> Array:
        coefficients, alpha, decay, shape = self.density.unpack(state.position)
        (nearby, design), drawn = self._watched, state.latent
        rates = log_rate(design, coefficients, shape)
        return presence_probability(
            nearby, rates, alpha, decay, drawn["log_tilt"], drawn["jump_shapes"]
        )

    def latent(self, state: GevState) -> dict[str, Array | float]:
        return {**self.density.unpack(state.position)._asdict(), **state.latent}
