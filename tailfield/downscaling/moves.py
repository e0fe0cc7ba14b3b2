"""Markov moves of the warp and its hyper.

Every move borrows its geometry from a `Basin`, drawn with fixed weights whatever the state, so each
is an ordinary Metropolis-Hastings step and a poor approximation costs only efficiency. None needs a
gradient, so they serve nearest-cell lookup too.

Given the linear terms, `WarpMoves.explore` makes these moves:

- steps along the basin's `Axes`, each of which shifts many coefficients at once;
- a new scale that carries the warp with it, which nearly integrates the warp out of that update;
- long steps of single B-spline coefficients, which free a region caught on the wrong plume;
- a new hyper given the warp.

With the linear terms integrated out, `WarpMoves.travel` slides the whole warp. It then carries it
from one basin to the point with the same normal scores in another, which gives each mode its
posterior weight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailfield.core.records import Record, storable
from tailfield.core.steps import RandomWalk, acceptance
from tailfield.core.typing import Array, Generator
from tailfield.downscaling.axes import Axes, rescale
from tailfield.downscaling.lookup import metropolis_sweep
from tailfield.downscaling.priors import dependence_log_prior, draw_dependence, draw_hypers
from tailfield.downscaling.regression import Collapsed, Products, Regression
from tailfield.downscaling.search import Basin
from tailfield.downscaling.warp import Warp

_TURNS = 5
_SWEEPS = 2
_RESCALINGS = 3
_HYPER_STEPS = 4
_ACCEPTANCE = 0.3


@storable
@dataclass
class WarpState:
    """A warp, its hyper, and the tuning of their moves.

    `log_steps` has a row for each basin: the length of a step of the scale, then along each axis.
    """

    warp: Array
    hyper: Array
    log_steps: Array
    tuned: Array
    slide: RandomWalk


class WarpMoves(Record):
    """The moves, for one regression."""

    regression: Regression
    geometry: Warp
    basins: tuple[Basin, ...]

    @cached_property
    def _weights(self) -> Array:
        """How often each basin is used. The evidence is rough, so it is flattened."""
        evidence = np.array([basin.log_evidence for basin in self.basins])
        weights = np.exp((evidence - evidence.max()) / 3)
        return weights / weights.sum()

    @cached_property
    def _axes(self) -> list[Axes]:
        return [Axes.of(b.likelihood, self.geometry, b.warp_hyper.position) for b in self.basins]

    @cached_property
    def _single_coefficients(self) -> tuple[Array, Array]:
        """Directions that change one B-spline coefficient, and the moves that they make."""
        directions = np.kron(np.eye(2), np.linalg.inv(self.geometry.vectors).T)
        return np.ascontiguousarray(directions), self.geometry.moves(directions)

    def _choose(self, rng: Generator) -> int:
        return int(np.searchsorted(self._weights.cumsum()[:-1], rng.random()))

    def start(self, basin: Basin, rng: Generator) -> WarpState:
        """A draw from the approximation around one basin."""
        hyper = draw_hypers(basin.warp_hyper, rng)
        gaussian = basin.likelihood.posterior(self.geometry.precision(hyper))
        warp = gaussian.colour(rng.standard_normal(len(basin.warp)))
        root = self.geometry.shift(gaussian.factor.T)
        lengths = 2.3 * np.r_[basin.warp_hyper.covariance[0, 0] ** 0.5, np.ones(len(warp))]
        return WarpState(
            warp=warp,
            hyper=hyper,
            log_steps=np.log([lengths] * len(self.basins)),
            tuned=np.zeros(len(self.basins)),
            slide=RandomWalk.around(self.geometry.shift(warp), np.linalg.inv(root.T @ root)),
        )

    def explore(
        self,
        state: WarpState,
        coefficients: Array,
        variance: float,
        rng: Generator,
        tuning: float | None,
    ) -> None:
        """Update the warp and its hyper, given the linear terms and the noise variance."""
        geometry, size = self.geometry, (_SWEEPS, len(state.warp))
        landscape = self.regression.landscape(coefficients, variance)
        position = geometry.position(state.warp)
        unit = geometry.prior.precision(np.array([0.0, state.hyper[1]]))
        prior = unit, geometry.prior.vectors[0, 0], geometry.prior.typical

        def sweep(directions: Array, moves: Array, steps: Array) -> Array:
            """Take each row of `steps`, and return each direction's rate of acceptance."""
            now = position, state.warp, geometry.precision(state.hyper)
            accepted = np.zeros(len(directions))
            for row, slack in zip(steps, rng.standard_exponential(steps.shape), strict=True):
                metropolis_sweep(landscape, *now, directions, moves, row, slack, accepted)
            return accepted / len(steps)

        basin = self._choose(rng)
        axes, log_steps = self._axes[basin], state.log_steps[basin]
        for _ in range(_TURNS):
            lengths = np.exp(log_steps)
            steps = lengths[1:] * np.sqrt(axes.variances(state.hyper[0])) * _strides(size, rng)
            rates = sweep(axes.directions, axes.moves, steps)
            steps, slack = (
                lengths[0] * _strides(_RESCALINGS, rng),
                rng.exponential(size=_RESCALINGS),
            )
            state.hyper[0], accepted = rescale(
                landscape, axes, prior, position, state.warp, state.hyper[0], steps, slack
            )
            if tuning is not None:
                state.tuned[basin] += 1
                rates = np.concatenate([[accepted / _RESCALINGS], rates])
                log_steps += (rates - _ACCEPTANCE) / state.tuned[basin] ** 0.6
        steps = math.exp(state.hyper[0]) * rng.standard_normal((1, len(state.warp)))
        sweep(*self._single_coefficients, steps)
        self._update_hyper(state, rng)

    def _update_hyper(self, state: WarpState, rng: Generator) -> None:
        """Given the warp: short steps of the scale, with a dependence drawn from its prior."""

        def weight(hyper: Array) -> float:
            return self.geometry.log_prior(state.warp, hyper) - dependence_log_prior(hyper[1])

        current = weight(state.hyper)
        for step in 0.5 * rng.standard_normal(_HYPER_STEPS) / math.sqrt(len(state.warp)):
            hyper = np.array([state.hyper[0] + step, draw_dependence(rng)])
            proposed = weight(hyper)
            if rng.random() < acceptance(proposed - current):
                state.hyper, current = hyper, proposed

    def travel(
        self, state: WarpState, linear: Array, rng: Generator, tuning: float | None
    ) -> tuple[Products, Collapsed]:
        """Update the warp given only the linear terms' hypers. Return the regression at the end."""
        current = self.regression.at(self.geometry.position(state.warp), linear)
        warp, shift = state.warp.copy(), self.geometry.shift
        shift(warp)[:] = state.slide.propose(shift(warp), rng)
        current, chance = self._attempt(state, current, linear, warp, state.hyper, 0.0, rng)
        state.slide.learn(shift(state.warp), chance, tuning)
        if len(self.basins) > 1:
            current, _ = self._attempt(state, current, linear, *self._jump(state, rng), rng)
        return current

    def _jump(self, state: WarpState, rng: Generator) -> tuple[Array, Array, float]:
        """A warp and hyper in another basin, and the log Jacobian of the map there."""
        # A pair is as likely in either order, so its chance cancels from the ratio.
        pair = rng.permutation(rng.choice(len(self.basins), 2, replace=False, p=self._weights))
        source, target = (self.basins[each] for each in pair)
        hyper = state.hyper + target.warp_hyper.position - source.warp_hyper.position
        before = source.likelihood.posterior(self.geometry.precision(state.hyper))
        after = target.likelihood.posterior(self.geometry.precision(hyper))
        return after.colour(before.whiten(state.warp)), hyper, after.log_volume - before.log_volume

    def _attempt(
        self,
        state: WarpState,
        current: tuple[Products, Collapsed],
        linear: Array,
        warp: Array,
        hyper: Array,
        jacobian: float,
        rng: Generator,
    ) -> tuple[tuple[Products, Collapsed], float]:
        geometry = self.geometry
        proposed = self.regression.at(geometry.position(warp), linear)
        prior = geometry.log_prior(warp, hyper) - geometry.log_prior(state.warp, state.hyper)
        chance = acceptance(proposed[1].log_density - current[1].log_density + prior + jacobian)
        if rng.random() < chance:
            state.warp, state.hyper, current = warp, hyper, proposed
        return current, chance


def _strides(size: int | tuple[int, int], rng: Generator) -> Array:
    """Steps of nearly unit length, which mix faster than normal ones (Yang and Rodriguez 2013)."""
    steps = rng.uniform(-1.0, 1.0, size)
    return steps + np.copysign(0.45, steps)
