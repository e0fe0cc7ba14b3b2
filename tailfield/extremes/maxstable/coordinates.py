"""The posterior in the coordinates that the sampler moves in.

A field's coefficient c on a vector of the `Spectrum` has prior variance V, and the data give it a
precision of about h. The sampler moves ``z = c / d`` with ``d^2 = 1 / (1/V + h)``. That is centred
where the data decide and non-centred where the prior does, so no funnel opens as an sd shrinks.

The data fix a field's roughness between neighbouring sites far better than its sd or the range, so
the sampler moves ``roughness = sd sqrt(1 - exp(-spacing / range))``. It is not logged: for a field
that is hardly there its posterior is a bell cut at zero, whose logarithm would have a long tail.

A position is one vector: z (vector by vector), scores, common terms, each roughness, log range.
"""

from __future__ import annotations

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.fields import FieldPrior, Spectrum
from tailfield.extremes.maxstable.likelihood import Likelihood, Parameters


class Draw(NamedTuple):
    """Every unknown, in the model's own terms."""

    parameters: Parameters
    sds: Array
    range: float


class Scales(NamedTuple):
    """Arrays of shape (fields, vectors), but for `by_range`, which has one entry a vector."""

    spread: Array  # d
    from_prior: Array  # 1 / (1 + h V), the prior's share of the posterior precision
    from_process: Array  # the share of V that is not the design's
    by_range: Array  # the derivative of the log of that part of V in log range


class Coordinates:
    """One choice of coordinates. `precision` is h, as (fields, 1)."""

    def __init__(
        self, likelihood: Likelihood, prior: FieldPrior, spectrum: Spectrum, precision: Array
    ) -> None:
        self.likelihood, self.prior = likelihood, prior
        self.spectrum, self.precision = spectrum, precision
        self._quick_likelihood = likelihood.in_single_precision()
        self._quick_vectors = spectrum.vectors.astype(np.float32)

        priors, (times, sites) = prior.priors, likelihood.levels.shape
        slope_sds = [priors.coefficient_sd] * 2 * len(likelihood.changing)
        self.common_precision = np.array([*slope_sds, priors.shape_sd]) ** -2.0
        self.count = len(precision)
        sizes = self.count * sites, times * len(likelihood.powered), len(slope_sds) + 1, self.count
        ends = list(accumulate(sizes))
        self.scores, self.common, self.roughness = (slice(*pair) for pair in pairwise(ends))
        self.log_range = ends[-1]
        self.sd_scales = np.array([priors.location_sd, *[priors.field_sd] * (self.count - 1)])
        self.bounds = dict.fromkeys(range(ends[-2], ends[-1]), (0.0, math.inf)) | {
            self.common.stop - 1: (-priors.shape_limit, priors.shape_limit),
            self.log_range: tuple(np.log(prior.range_limits)),
        }

    def roughness_offset(self, log_range: float) -> tuple[float, float]:
        """The log of roughness over sd, and its derivative in log range."""
        ratio = self.prior.spacing * math.exp(-log_range)
        return math.log(-math.expm1(-ratio)) / 2, -ratio / math.expm1(ratio) / 2

    def scales(self, log_sds: Array, log_range: float) -> Scales:
        """How each coefficient is scaled. Derivatives hold the roughness fixed."""
        log_variance, slope = self.spectrum.log_variance(log_range)
        process = np.exp(2 * log_sds)[:, None] * np.exp(log_variance)
        variance = process + self.spectrum.from_design
        from_prior = 1 / (1 + self.precision * variance)
        by_range = slope - 2 * self.roughness_offset(log_range)[1]
        return Scales(np.sqrt(variance * from_prior), from_prior, process / variance, by_range)

    def position(self, draw: Draw) -> Array:
        """The inverse of `draw`."""
        fields, scores, common = draw.parameters
        log_sds, log_range = np.log(draw.sds), math.log(draw.range)
        z = fields @ self.spectrum.vectors.T / self.scales(log_sds, log_range).spread
        roughness = np.exp(log_sds + self.roughness_offset(log_range)[0])
        return np.r_[z.T.ravel(), scores.ravel(), common, roughness, log_range]

    def draw(self, position: Array, fields: Array | None = None) -> Draw:
        """The unknowns at a position. Pass its `fields` if they are known."""
        z, scales = self._coefficients(position)
        if fields is None:
            fields = (z * scales.spread) @ self.spectrum.vectors
        sds, range = np.exp(self._log_sds(position)), math.exp(position[self.log_range])
        return Draw(self.parameters(position, fields), sds, range)

    def parameters(self, position: Array, fields: Array) -> Parameters:
        """What the likelihood needs, at a position whose `fields` are known."""
        scores = position[self.scores].reshape(len(self.likelihood.levels), -1)
        return Parameters(fields, scores, position[self.common])

    def _log_sds(self, position: Array) -> Array:
        return np.log(position[self.roughness]) - self.roughness_offset(position[self.log_range])[0]

    def _coefficients(self, position: Array) -> tuple[Array, Scales]:
        z = position[: self.scores.start].reshape(-1, self.count).T.copy()
        return z, self.scales(self._log_sds(position), position[self.log_range])

    def _sd_squares(self, position: Array) -> Array:
        return np.exp(2 * self._log_sds(position)) / (self.prior.priors.freedom * self.sd_scales**2)

    def _range_score(self, log_range: float) -> float:
        return (log_range - math.log(self.prior.median_range)) / self.prior.priors.range_spread

    def log_prior(self, position: Array) -> float:
        """The log density of a position, with the spectrum's prior for the fields."""
        log_range = position[self.log_range]
        squares = np.sum(position[self.scores] ** 2)
        squares += self.common_precision @ position[self.common] ** 2
        squares += (self.prior.priors.freedom + 1) * np.log1p(self._sd_squares(position)).sum()
        squares += self._range_score(log_range) ** 2
        jacobian = -self.count * self.roughness_offset(log_range)[0]
        return float(_spectral_density(*self._coefficients(position)) + jacobian - squares / 2)

    def correction(self, position: Array, fields: Array, rng: Generator) -> tuple[float, Array]:
        """The exact log prior less `log_prior`, and a draw of the fields' regression on X."""
        (z, scales), draw = self._coefficients(position), self.draw(position, fields)
        exact, coefficients = self.prior.evaluate(fields, draw.sds, draw.range, rng)
        return exact + np.log(scales.spread).sum() - _spectral_density(z, scales), coefficients

    def force(self, position: Array) -> Array | None:
        """The gradient of `log_prior` plus the log-likelihood, to single precision, if finite."""
        z, scales = self._coefficients(position)
        fields = (z * scales.spread).astype(np.float32) @ self._quick_vectors
        slope = self._quick_likelihood.gradient(self.parameters(position, fields))
        if slope is None:
            return None
        by_z = (slope.fields @ self._quick_vectors.T) * scales.spread
        pulled = z * scales.from_prior
        by_log_variance = by_z * pulled + (z * pulled - 1) * (1 - scales.from_prior)
        by_log_variance *= scales.from_process / 2
        by_log_sds = -(self.prior.priors.freedom + 1) / (1 + 1 / self._sd_squares(position))

        gradient = np.empty_like(position)
        gradient[: self.scores.start] = (by_z - pulled).T.ravel()
        gradient[self.scores] = slope.scores.ravel() - position[self.scores]
        gradient[self.common] = slope.common - self.common_precision * position[self.common]
        gradient[self.roughness] = 2 * by_log_variance.sum(axis=1) + by_log_sds
        gradient[self.roughness] /= position[self.roughness]
        gradient[self.log_range] = (
            -self._range_score(position[self.log_range]) / self.prior.priors.range_spread
            + by_log_variance.sum(axis=0) @ scales.by_range
            - (by_log_sds.sum() + self.count) * self.roughness_offset(position[self.log_range])[1]
        )
        return gradient if math.isfinite(gradient.sum()) else None


def _spectral_density(z: Array, scales: Scales) -> float:
    return (np.log(scales.from_prior).sum() - np.vdot(z * scales.from_prior, z)) / 2
