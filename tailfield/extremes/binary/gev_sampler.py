"""The sampler of the GEV link, which moves its parameters with the stable effects integrated out.

`patches` gives the joint density of the data, each presence's arrival time ``u`` and the grouping
of presences into patches. ``u`` itself would pin ``alpha`` and the intercept, so the state holds
its *rank*: with ``1 / Z = rate * u^alpha`` the latent max-stable value at a presence, the rank is
``(1 - exp(-1 / Z)) / (1 - exp(-rate))``, which is uniform whatever the parameters.

A position is the coefficients of the log rate, then logit ``alpha``, the log bandwidth and, if it
is free, the shape.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tailfield.core.records import storable
from tailfield.core.sampler import Kernel
from tailfield.core.steps import RandomWalk
from tailfield.core.typing import Array, Generator
from tailfield.extremes.binary import patches
from tailfield.extremes.binary.layout import Layout, Priors, Survey
from tailfield.extremes.binary.nearby import (
    Nearby,
    log_sums,
    presence_probability,
    sort_gaps,
    squared_gaps,
)

_LOG_RATE_LIMITS = (-100.0, 5.0)  # beyond these a probability is 0 or 1 to forty digits
_REACH = 12.0  # the prior is cut here, in logit alpha and in standard deviations of log bandwidth
_REFRESHES = 2


def log_rate(design: Array, coefficients: Array, shape: float) -> Array:
    """``-log z``, where the chance of a presence is ``1 - exp(-1 / z)``.

    The first coefficient is its value at average covariates, and the others are its slopes there.
    Unlike the GEV location's coefficients, these hardly move with the shape.
    """
    change = design[:, 1:] @ coefficients[1:]
    if shape:
        change = -np.log1p(np.maximum(-shape * change, -1 + 1e-16)) / shape
    return np.minimum(
        np.maximum(coefficients[0] + change, _LOG_RATE_LIMITS[0]), _LOG_RATE_LIMITS[1]
    )


def location_coefficients(coefficients: Array, shape: float) -> Array:
    """Restate the coefficients of `log_rate` as ``beta`` in ``z = (1 - xi x'beta)^(1 / xi)``."""
    if not shape:
        return coefficients
    intercept = -math.expm1(-shape * coefficients[0]) / shape
    return np.append(intercept, coefficients[1:] * math.exp(-shape * coefficients[0]))


def draw_log_gamma(shape: Array, rng: Generator) -> Array:
    """Logs of standard gamma draws, which for a small shape would underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(len(shape)) / shape


class Parameters(NamedTuple):
    """A position, unpacked. `decay` is ``1 / (2 bandwidth^2)``."""

    coefficients: Array
    alpha: float
    decay: float
    shape: float


@storable
@dataclass
class GevState:
    """The position, ranks and labels are the chain. The rest is what the last sweep drew."""

    position: Array
    ranks: Array
    labels: Array
    walk: RandomWalk
    log_likelihood: float = math.nan
    latent: dict[str, Array] = field(default_factory=dict)


class GevKernel(Kernel[GevState]):
    """Random-walk steps on the parameters, then Gibbs and Metropolis steps on the patches.

    A `shape` of None is estimated.
    """

    warmup, budget, keep = 200, 10_000, 300

    def __init__(self, layout: Layout, survey: Survey, shape: float | None, priors: Priors) -> None:
        self.layout, self.survey, self.shape, self.priors = layout, survey, shape, priors
        self.presences, self.terms = np.flatnonzero(survey.present), survey.design.shape[1]
        self.gaps = squared_gaps(survey.points[self.presences], layout.knots)
        self.coefficient_sds = priors.coefficient_sds(self.terms)

    @cached_property
    def _nearby(self) -> tuple[Nearby, Nearby]:
        """Knots by their distance from each site, and sites by their distance from each knot."""
        gaps = squared_gaps(self.survey.points, self.layout.knots)
        return sort_gaps(gaps), sort_gaps(gaps.T)

    @cached_property
    def _watched(self) -> tuple[Nearby, Array]:
        rows = self.survey.watched_rows()
        gaps = squared_gaps(self.survey.points[rows], self.layout.knots)
        return sort_gaps(gaps), self.survey.design[rows]

    def unpack(self, position: Array) -> Parameters:
        """Name the parts of a position."""
        logit_alpha, log_bandwidth = position[self.terms : self.terms + 2]
        shape = position[-1] if self.shape is None else self.shape
        decay = 0.5 * math.exp(-2 * log_bandwidth)
        return Parameters(position[: self.terms], float(expit(logit_alpha)), decay, float(shape))

    def log_prior(self, position: Array) -> float:
        """The log prior density of a position."""
        logit_alpha, log_bandwidth = position[self.terms : self.terms + 2]
        priors, scaled = self.priors, position[: self.terms] / self.coefficient_sds
        spread = (log_bandwidth - math.log(priors.distance_median)) / priors.distance_log_sd
        if max(abs(logit_alpha), abs(spread)) > _REACH:
            return -math.inf
        shape = position[-1] / priors.shape_sd if self.shape is None else 0.0
        a, b = priors.dependence_beta
        dependence = a * logit_alpha - (a + b) * math.log1p(math.exp(logit_alpha))
        return dependence - 0.5 * (scaled @ scaled + spread**2 + shape**2)

    def _log_norm(self, decay: float) -> Array:
        return log_sums(self._nearby[0], np.zeros(len(self.layout.knots)), decay)

    def log_density(self, position: Array, ranks: Array, patch_gaps: Array, sizes: Array) -> float:
        """The log joint density of a position, the data, the ranks and the patches."""
        prior = self.log_prior(position)
        if prior == -math.inf:
            return prior
        coefficients, alpha, decay, shape = self.unpack(position)
        log_inverse = log_rate(self.survey.design, coefficients, shape)  # log(1 / Z), censored
        chance = -np.expm1(-np.exp(log_inverse[self.presences]))
        inverse = -np.log1p(-ranks * chance)
        log_inverse[self.presences] = np.log(inverse)
        offsets = (log_inverse - self._log_norm(decay)) / alpha
        log_tilt = log_sums(self._nearby[1], offsets, decay / alpha)
        jacobian = np.log(chance / (alpha * inverse)) + inverse
        partition = patches.log_partition(patch_gaps, sizes, log_tilt, alpha, decay / alpha)
        return prior + partition + float((offsets[self.presences] + jacobian).sum())

    def start(self, rng: Generator) -> GevState:
        count = len(self.presences)
        prevalence = (count + 0.5) / (len(self.survey.present) + 1)
        centre = np.zeros(self.terms + 2 + (self.shape is None))
        centre[0] = math.log(-math.log1p(-prevalence))
        centre[self.terms + 1] = math.log(self.priors.distance_median)
        spread = np.full(len(centre), 0.2)
        spread[[0, self.terms, self.terms + 1]] = 0.7
        position = centre + spread * rng.uniform(-1.5, 1.5, len(centre))
        walk = RandomWalk.around(position, np.diag(np.full(len(centre), 1 / (count + 10))))
        state = GevState(position, rng.random(count), np.arange(count), walk)
        self.refresh(state, rng, 10 * _REFRESHES)
        return state

    def step(self, state: GevState, rng: Generator, tuning: float | None) -> GevState:
        patch_gaps, sizes = patches.sum_by_patch(self.gaps, state.labels)

        def log_density(position: Array) -> float:
            return self.log_density(position, state.ranks, patch_gaps, sizes)

        value = log_density(state.position)
        for _ in range(2 * len(state.position)):
            state.position, value = state.walk.step(state.position, value, log_density, rng, tuning)
        self.refresh(state, rng, _REFRESHES)
        return state

    def refresh(self, state: GevState, rng: Generator, sweeps: int) -> None:
        """Update the patches and ranks at fixed parameters, by way of the stable effects."""
        coefficients, alpha, decay, shape = self.unpack(state.position)
        log_rates = log_rate(self.survey.design, coefficients, shape)
        offsets = (log_rates - self._log_norm(decay)) / alpha
        log_c = offsets[self.presences, None] - decay / alpha * self.gaps
        offsets[self.presences] = -np.inf
        log_absent = log_sums(self._nearby[1], offsets, decay / alpha)
        rate = np.exp(log_rates[self.presences])
        log_wait = np.log(-np.log1p(state.ranks * np.expm1(-rate)) / rate) / alpha

        for _ in range(sweeps):
            log_tilt = patches.add_columns(log_absent, log_c, log_wait)
            knots = patches.regroup(state.labels, log_c, log_tilt, alpha, rng)
            shapes = np.bincount(state.labels) - alpha
            log_jumps, moved = draw_log_gamma(shapes, rng) - log_tilt[knots], knots.copy()
            log_effects = patches.draw_tilted_stable(log_tilt, alpha, rng)
            log_lambda = patches.move_jumps(
                log_jumps, moved, state.labels, log_effects, log_c, log_absent, alpha, rng
            )
            chance = -np.expm1(-np.exp(np.clip(log_lambda, *_LOG_RATE_LIMITS)))
            arrival = np.log(-np.log1p(-chance * (1 - rng.random(len(chance)))))
            log_wait = arrival - np.maximum(log_lambda, _LOG_RATE_LIMITS[0])

        ranks = np.expm1(-rate * np.exp(alpha * log_wait)) / np.expm1(-rate)
        state.ranks = np.clip(ranks, 1e-200, 1 - 1e-15)
        np.logaddexp.at(log_effects, moved, log_jumps)
        state.log_likelihood = float(np.log(chance).sum() - np.exp(log_effects + log_absent).sum())
        state.latent = {
            "log_effects": log_effects,
            "log_tilt": log_tilt,
            "jump_shapes": np.bincount(knots, shapes, len(log_tilt)).astype(float),
        }

    def scalars(self, state: GevState) -> dict[str, float]:
        coefficients, alpha, decay, shape = self.unpack(state.position)
        return (
            self.layout.named(location_coefficients(coefficients, shape))
            | ({"shape": shape} if self.shape is None else {})
            | {
                "dependence": alpha,
                "bandwidth": self.layout.extent / math.sqrt(2 * decay),
                "log_likelihood": state.log_likelihood,
            }
        )

    def watched(self, state: GevState) -> Array:
        coefficients, alpha, decay, shape = self.unpack(state.position)
        (nearby, design), drawn = self._watched, state.latent
        rates = log_rate(design, coefficients, shape)
        return presence_probability(
            nearby, rates, alpha, decay, drawn["log_tilt"], drawn["jump_shapes"]
        )

    def latent(self, state: GevState) -> dict[str, Array | float]:
        return {**self.unpack(state.position)._asdict(), **state.latent}
