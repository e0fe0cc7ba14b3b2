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
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import KDTree

from tailfield.core.compiled import jit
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
from tailfield.extremes.binary.links import Link, log_probability

_REACH = 5.0  # the prior of the log range is cut this many standard deviations out
_LOG_SD_LIMIT = 20.0
_DURATION = 2.0


@jit(fastmath={"reassoc", "contract"})
def _likelihood(
    position: Array,
    below: Array,
    below_residual: Array,
    above: Array,
    above_residual: Array,
    part: float,
    rows: Array,
    design: Array,
    signs: Array,
    spread: float,
    logistic: bool,
) -> tuple[float, Array, Array]:
    """`GaussianKernel.likelihood` in one pass, so that each site's loadings are fetched once."""
    terms, rank = design.shape[1], below.shape[1]
    sd = math.exp(position[terms])
    stretch = math.hypot(1.0, sd / spread)
    effects, by_effects = np.zeros(rank, np.float32), np.zeros(rank, np.float32)
    for knot in range(rank):
        effects[knot] = position[terms + 2 + knot]
    value, gradient, predictor = 0.0, np.zeros(len(position)), np.zeros(len(rows))
    for i in range(len(rows)):
        site, width, slot = rows[i, 0], rows[i, 1], rows[i, 2]
        lower, upper, trend = np.float32(0), np.float32(0), 0.0
        for knot in range(width):
            lower += below[site, knot] * effects[knot]
            upper += above[site, knot] * effects[knot]
        for term in range(terms):
            trend += design[i, term] * position[term]
        residual = position[slot] if slot else 0.0
        low = lower + residual * below_residual[site]
        rise = upper + residual * above_residual[site] - low
        bump = sd * (low + part * rise)
        predictor[i] = stretch * trend + bump
        log_chance, pull = log_probability(signs[i] * predictor[i], logistic)
        value += log_chance
        if pull < 1e-9:  # it would move nothing, and be subnormal in single precision
            continue
        pull *= signs[i]
        for term in range(terms):
            gradient[term] += pull * stretch * design[i, term]
        gradient[terms] += pull * (bump + (stretch - 1 / stretch) * trend)
        gradient[terms + 1] += pull * sd * rise / RUNG
        down, up = np.float32(pull * sd * (1 - part)), np.float32(pull * sd * part)
        for knot in range(width):
            by_effects[knot] += down * below[site, knot] + up * above[site, knot]
        if slot:
            gradient[slot] += down * below_residual[site] + up * above_residual[site]
    for knot in range(rank):
        gradient[terms + 2 + knot] = by_effects[knot]
    return value, gradient, predictor


@storable
@dataclass
class GaussianState:
    """A position, and the log-likelihood and the predictor that it gives."""

    position: Array
    mover: Hamiltonian
    log_likelihood: float = math.nan
    predictor: Array = field(default_factory=lambda: np.empty(0))


class GaussianKernel(Kernel[GaussianState]):
    """Hamiltonian Monte Carlo for a Gaussian field under a probit or logit link."""

    warmup, budget, keep = 200, 5_000, 300

    def __init__(self, layout: Layout, survey: Survey, link: Link, priors: Priors) -> None:
        self.layout, self.survey, self.link, self.priors = layout, survey, link, priors
        self.sites, site_of_row = np.unique(survey.points, axis=0, return_inverse=True)
        gaps, nearest = KDTree(layout.knots).query(self.sites)
        loose = gaps > 0
        self.signs, self.terms = np.where(survey.present, 1.0, -1.0), survey.design.shape[1]
        self.effects = slice(self.terms + 2, self.terms + 2 + len(layout.knots))
        self.residuals = slice(self.effects.stop, self.effects.stop + loose.sum())
        # For each row: its site, how many knots it loads on, and the place of any residual.
        widths = np.where(loose, len(layout.knots), nearest + 1)
        slots = np.where(loose, self.effects.stop + loose.cumsum() - 1, 0)
        self.rows = np.column_stack([np.arange(len(loose)), widths, slots])[site_of_row.ravel()]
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
            return Rung(np.ascontiguousarray(loadings, np.float32), residual)

        return at

    def _scales(self, position: Array) -> tuple[float, float]:
        """The field's sd, and ``k``."""
        sd = math.exp(position[self.terms])
        return sd, math.hypot(1.0, sd / self.link.spread)

    def likelihood(self, position: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient, and the linear predictor at each row."""
        rung, part = locate_rung(position[self.terms + 1])
        rungs = *self._rung(rung), *self._rung(rung + 1), part
        data = self.rows, self.survey.design, self.signs
        return _likelihood(position, *rungs, *data, self.link.spread, self.link.logistic)

    def log_density(self, position: Array) -> tuple[float, Array]:
        """The log posterior density, and its gradient."""
        terms, offset = self.terms, position - self.centre
        pull = self.precision * offset
        reach = _REACH * self.priors.distance_log_sd
        if not (abs(offset[terms]) < _LOG_SD_LIMIT and abs(offset[terms + 1]) < reach):
            return -math.inf, pull
        value, gradient, _ = self.likelihood(position)
        log_sd = float(position[terms])
        half_normal = (math.exp(log_sd) / (self.priors.field_sd_scale * self.link.spread)) ** 2
        gradient -= pull
        gradient[terms] += 1 - half_normal
        return value + log_sd - 0.5 * (pull @ offset + half_normal), gradient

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
        return GaussianState(position, mover)

    def step(self, state: GaussianState, rng: Generator, tuning: float | None) -> GaussianState:
        state.position, _ = state.mover.step(state.position, self.log_density, rng, tuning)
        state.log_likelihood, _, state.predictor = self.likelihood(state.position)
        return state

    def scalars(self, state: GaussianState) -> dict[str, float]:
        sd, stretch = self._scales(state.position)
        return self.layout.named(stretch * state.position[: self.terms]) | {
            "field_sd": sd,
            "range": self.layout.extent * math.exp(state.position[self.terms + 1]),
            "log_likelihood": state.log_likelihood,
        }

    def watched(self, state: GaussianState) -> Array:
        return self.link.probability(state.predictor[self.watched_rows])

    def latent(self, state: GaussianState) -> dict[str, Array | float]:
        return {
            "coefficients": self._scales(state.position)[1] * state.position[: self.terms],
            "log_range": state.position[self.terms + 1],
            "effects": state.position[self.effects],
        }
