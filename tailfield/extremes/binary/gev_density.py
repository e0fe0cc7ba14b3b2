"""The posterior density of the GEV link's parameters, with the stable effects integrated out.

`patches` gives the joint density of the data, each presence's arrival time ``u`` and the grouping
of presences into patches. ``u`` itself would pin ``alpha`` and the intercept, so a chain holds
its *rank*: with ``1 / Z = rate * u^alpha`` the latent max-stable value at a presence, the rank is
``(1 - exp(-1 / Z)) / (1 - exp(-rate))``, which is uniform whatever the parameters.

A position is the coefficients of the log rate, then logit ``alpha``, the log bandwidth and, if it
is free, the shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.special import expit

from tailfield.core.records import ForgetsCaches
from tailfield.core.typing import Array
from tailfield.extremes.binary import patches
from tailfield.extremes.binary.layout import Priors, Survey
from tailfield.extremes.binary.nearby import Nearby, log_sums, sort_gaps, squared_gaps

MOST_FILTERED = 200
"""The particle filter's cost grows as the cube of the presences, so it stops at this many."""

_LOG_RATE_LIMITS = (-100.0, 5.0)  # beyond these a probability is 0 or 1 to forty digits
_REACH = 12.0  # the prior is cut here, in logit alpha and in standard deviations of log bandwidth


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


class Parameters(NamedTuple):
    """A position, unpacked. `decay` is ``1 / (2 bandwidth^2)``."""

    coefficients: Array
    alpha: float
    decay: float
    shape: float


class Exposure(NamedTuple):
    """What the presences and the absences see of each knot at one position, as in `patches`."""

    alpha: float
    rates: Array
    log_c: Array
    log_absent: Array

    def log_wait(self, ranks: Array) -> Array:
        """The log arrival times that have these ranks."""
        return np.log(-np.log1p(ranks * np.expm1(-self.rates)) / self.rates) / self.alpha

    def ranks(self, log_wait: Array) -> Array:
        """The inverse of `log_wait`."""
        ranks = np.expm1(-self.rates * np.exp(self.alpha * log_wait)) / np.expm1(-self.rates)
        return np.minimum(np.maximum(ranks, 1e-200), 1 - 1e-15)


class GevDensity(ForgetsCaches):
    """The GEV link on one survey. A `shape` of None is estimated.

    Attributes
    ----------
    presences
        Their rows, with those of each cluster together, as the particle filter needs.
    """

    def __init__(self, knots: Array, survey: Survey, shape: float | None, priors: Priors) -> None:
        self.knots, self.survey, self.shape, self.priors = knots, survey, shape, priors
        self.presences, self.terms = np.flatnonzero(survey.present), survey.design.shape[1]
        if 2 < len(self.presences) <= MOST_FILTERED:
            self.presences = self.presences[leaves_list(linkage(survey.points[self.presences]))]
        self.gaps = squared_gaps(survey.points[self.presences], knots)
        self.coefficient_sds = priors.coefficient_sds(self.terms)

    @cached_property
    def _nearby(self) -> tuple[Nearby, Nearby]:
        """Knots by their distance from each site, and sites by their distance from each knot."""
        gaps = squared_gaps(self.survey.points, self.knots)
        return sort_gaps(gaps), sort_gaps(gaps.T)

    @cached_property
    def _log_norm(self) -> Callable[[float], Array]:
        """The log of the sum of each site's kernels, for the last few decays."""
        nearby, level = self._nearby[0], np.zeros(len(self.knots))
        return lru_cache(16)(lambda decay: log_sums(*nearby, level, decay))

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

    def log_joint(self, position: Array, ranks: Array, patch_gaps: Array, sizes: Array) -> float:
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
        log_tilt = log_sums(*self._nearby[1], offsets, decay / alpha)
        jacobian = np.log(chance / (alpha * inverse)) + inverse
        partition = patches.log_partition(patch_gaps, sizes, log_tilt, alpha, decay / alpha)
        return prior + partition + float((offsets[self.presences] + jacobian).sum())

    def exposure(self, position: Array) -> Exposure:
        """Work out ``c`` at the presences, and its sum over the absences."""
        coefficients, alpha, decay, shape = self.unpack(position)
        log_rates = log_rate(self.survey.design, coefficients, shape)
        offsets = (log_rates - self._log_norm(decay)) / alpha
        log_c = offsets[self.presences, None] - decay / alpha * self.gaps
        offsets[self.presences] = -np.inf
        log_absent = log_sums(*self._nearby[1], offsets, decay / alpha)
        return Exposure(alpha, np.exp(log_rates[self.presences]), log_c, log_absent)
