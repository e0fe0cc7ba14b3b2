"""The sampler of the probit and logit models: one Hamiltonian step on every unknown at once.

The predictor is ``k x'b + sd f(s)``, where ``f`` is the whitened field of `gaussian_basis` and
``k = sqrt(1 + (sd / spread)^2)`` with the link's `spread`. So ``b`` is on the scale of an ordinary
regression without the field, and stays put when ``sd`` moves.

A position is ``b``, log sd, the log range, an effect for each knot, and a residual for each site
that is not a knot.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tailfield.core.hamiltonian import Hamiltonian
from tailfield.core.records import storable
from tailfield.core.sampler import Kernel
from tailfield.core.typing import Array, Generator
from tailfield.extremes.binary.gaussian_basis import (
    RUNG,
    RUNGS_KEPT,
    GaussianBasis,
    Rung,
    locate_rung,
)
from tailfield.extremes.binary.layout import Layout, Priors, Survey
from tailfield.extremes.binary.links import Link

_REACH = 5.0  # the prior of the log range is cut this many standard deviations out
_LOG_SD_LIMIT = 20.0
_DURATION = 2.0


@storable
@dataclass
class GaussianState:
    """A position, and the predictor that it gives at each row."""

    position: Array
    predictor: Array
    mover: Hamiltonian


class GaussianKernel(Kernel[GaussianState]):
    """Hamiltonian Monte Carlo for a Gaussian field under a probit or logit link."""

    warmup, budget, keep = 200, 5_000, 500

    def __init__(self, layout: Layout, survey: Survey, link: Link, priors: Priors) -> None:
        self.layout, self.survey, self.link, self.priors = layout, survey, link, priors
        self.sites, self.site_of_row = np.unique(survey.points, axis=0, return_inverse=True)
        self.loose = np.flatnonzero(~np.isin(self.sites @ [1, 1j], layout.knots @ [1, 1j]))
        self.signs, self.terms = np.where(survey.present, 1.0, -1.0), survey.design.shape[1]
        self.effects = slice(self.terms + 2, self.terms + 2 + len(layout.knots))
        self.residuals = slice(self.effects.stop, self.effects.stop + len(self.loose))
        self.watched_rows = survey.watched_rows()

        # Every prior but that of the field's sd is normal, with these centres and precisions.
        self.centre, self.precision = np.zeros(self.residuals.stop), np.ones(self.residuals.stop)
        self.centre[self.terms + 1] = math.log(priors.distance_median)
        self.precision[: self.terms] = priors.coefficient_sds(self.terms) ** -2
        self.precision[self.terms : self.terms + 2] = 0.0, priors.distance_log_sd**-2

    @cached_property
    def _rung(self) -> Callable[[int], Rung]:
        """The field at the sites. Single precision halves the traffic that limits a gradient."""
        basis = GaussianBasis(self.layout.knots)
        distances = basis.distances(self.sites)

        @lru_cache(RUNGS_KEPT)
        def at(rung: int) -> Rung:
            loadings, residual = basis.at(distances, rung)
            return Rung(np.ascontiguousarray(loadings, np.float32), residual[self.loose])

        return at

    def _scales(self, position: Array) -> tuple[float, float]:
        """The field's sd, and ``k``."""
        sd = math.exp(position[self.terms])
        return sd, math.hypot(1.0, sd / self.link.spread)

    def _field(self, position: Array) -> tuple[Array, Array]:
        """``f`` at each site, and its derivative in the log range."""
        rung, part = locate_rung(position[self.terms + 1])
        below, above = self._rung(rung), self._rung(rung + 1)
        effects = position[self.effects].astype(np.float32)
        low = (below.loadings @ effects).astype(float)
        rise = above.loadings @ effects - low
        if len(self.loose):
            low[self.loose] += below.residual * position[self.residuals]
            rise[self.loose] += (above.residual - below.residual) * position[self.residuals]
        return low + part * rise, rise / RUNG

    def predictor(self, position: Array) -> Array:
        """The linear predictor at each row."""
        sd, stretch = self._scales(position)
        trend = self.survey.design @ position[: self.terms]
        return stretch * trend + sd * self._field(position)[0][self.site_of_row]

    def log_density(self, position: Array) -> tuple[float, Array]:
        """The log posterior density, and its gradient."""
        terms, offset = self.terms, position - self.centre
        gradient = -self.precision * offset
        reach = _REACH * self.priors.distance_log_sd
        if not (abs(offset[terms]) < _LOG_SD_LIMIT and abs(offset[terms + 1]) < reach):
            return -math.inf, gradient
        sd, stretch = self._scales(position)
        field, by_range = self._field(position)
        trend = self.survey.design @ position[:terms]
        predictor = stretch * trend + sd * field[self.site_of_row]
        log_chances, pull = self.link.log_probability(self.signs * predictor)
        half_normal = (sd / (self.priors.field_sd_scale * self.link.spread)) ** 2
        value = log_chances.sum() + 0.5 * (gradient @ offset - half_normal) + position[terms]

        pull *= self.signs
        by_field = sd * np.bincount(self.site_of_row, pull)
        gradient[:terms] += stretch * (pull @ self.survey.design)
        gradient[terms] = by_field @ field + (stretch - 1 / stretch) * (pull @ trend)
        gradient[terms] += 1 - half_normal
        gradient[terms + 1] += by_field @ by_range
        rung, part = locate_rung(position[terms + 1])
        for (loadings, residual), share in (
            (self._rung(rung), 1 - part),
            (self._rung(rung + 1), part),
        ):
            # Adding and removing 1e-8 rounds away what would be subnormal in single precision.
            gradient[self.effects] += ((share * by_field + 1e-8) - 1e-8).astype(
                np.float32
            ) @ loadings
            if len(self.loose):
                gradient[self.residuals] += share * residual * by_field[self.loose]
        return value, gradient

    def start(self, rng: Generator) -> GaussianState:
        present, terms = self.survey.present, self.terms
        rarer = 1 + min(present.sum(), (~present).sum())
        spread = np.ones(len(self.centre))
        spread[:terms] = self.link.spread / math.sqrt(rarer)
        spread[terms : terms + 2] = 1 / math.sqrt(min(rarer, 25))
        position = self.centre + 0.5 * spread * rng.standard_normal(len(spread))
        position[0] += self.link.inverse((present.sum() + 0.5) / (len(present) + 1))
        position[terms : terms + 2] += rng.uniform(-0.7, 0.7, 2)
        mover = Hamiltonian.scaled(spread, duration=_DURATION)
        return GaussianState(position, self.predictor(position), mover)

    def step(self, state: GaussianState, rng: Generator, tuning: float | None) -> GaussianState:
        state.position, _ = state.mover.step(state.position, self.log_density, rng, tuning)
        state.predictor = self.predictor(state.position)
        return state

    def scalars(self, state: GaussianState) -> dict[str, float]:
        sd, stretch = self._scales(state.position)
        log_chances, _ = self.link.log_probability(self.signs * state.predictor)
        return self.layout.named(stretch * state.position[: self.terms]) | {
            "field_sd": sd,
            "range": self.layout.extent * math.exp(state.position[self.terms + 1]),
            "log_likelihood": float(log_chances.sum()),
        }

    def watched(self, state: GaussianState) -> Array:
        return self.link.probability(state.predictor[self.watched_rows])

    def latent(self, state: GaussianState) -> dict[str, Array | float]:
        return {
            "coefficients": self._scales(state.position)[1] * state.position[: self.terms],
            "log_range": state.position[self.terms + 1],
            "effects": state.position[self.effects],
        }
