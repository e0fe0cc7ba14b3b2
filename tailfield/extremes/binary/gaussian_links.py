"""Presence and absence over a Gaussian field, with a probit or a logit link.

::

    P(present at s | f) = F(x(s)'beta + field_sd f(s))

``F`` is the normal or the logistic distribution function, and ``f`` has unit variance and the
correlation ``exp(-distance / range)``. With fewer knots than sites, ``f`` is kriged from the knots
and what that leaves unexplained is independent noise, so its variance is still one.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from tailfield.core.covariances import exponential
from tailfield.core.sampler import Laplace, Sampler, run_chains
from tailfield.core.typing import Array, Generator
from tailfield.data import Stations
from tailfield.extremes.binary.agreement import gaussian_kappa
from tailfield.extremes.binary.gaussian_basis import RUNG, RUNGS_KEPT, GaussianBasis
from tailfield.extremes.binary.gaussian_sampler import GaussianKernel
from tailfield.extremes.binary.layout import Priors
from tailfield.extremes.binary.links import Link, Logit, Probit
from tailfield.extremes.binary.occupancy import OccupancyFit, OccupancyModel

_GOLDEN = (math.sqrt(5) - 1) / 2


class _GaussianLink(OccupancyModel):
    link: ClassVar[Link]
    priors: ClassVar[Priors] = Priors()
    default_pairs: ClassVar[int] = 500_000
    bytes_a_pair: ClassVar[int] = 32 + 12 * RUNGS_KEPT

    def _sweep_seconds(self, rows: int, knots: int, presences: int) -> float:
        return (15 + presences / 3) * (3e-5 + 1e-7 * rows + 6e-10 * rows * knots)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> GaussianLinkFit:
        layout = self._lay_out(stations)
        kernel = GaussianKernel(layout, layout.survey(stations), self.link, self.priors)
        posterior = run_chains(kernel, sampler, seed)
        kind = SpatialLogitFit if self.link.logistic else SpatialProbitFit
        return kind(model=self, stations=stations, layout=layout, posterior=posterior)


class SpatialProbit(_GaussianLink):
    """Occupancy as a probit regression with a Gaussian field.

    Parameters
    ----------
    covariates
        Columns that enter the predictor linearly.
    knots
        The number of knots, spread among the sites. By default every site is a knot, up to about
        700 rows; a larger survey gets 500,000 / rows knots, and at least 100.

    Examples
    --------
    >>> SpatialProbit(covariates="elevation", knots=200)
    SpatialProbit(covariates=('elevation',), knots=200)
    """

    link: ClassVar[Link] = Probit()


class SpatialLogit(_GaussianLink):
    """Occupancy as a logistic regression with a Gaussian field.

    It takes the same arguments as `SpatialProbit`. Its coefficients are log odds ratios between
    places where the field has the same value.
    """

    link: ClassVar[Link] = Logit()


class GaussianLinkFit(OccupancyFit):
    """What fits of the two links share."""

    model: _GaussianLink

    @cached_property
    def _basis(self) -> GaussianBasis:
        return GaussianBasis(self.layout.knots)

    def _predictor(self, points: Stations, draws: Array) -> tuple[Array, Array]:
        """The predictor's mean and sd given the knots' effects, of shape (draws, rows)."""
        kept = self.posterior.latent
        distances = self._basis.distances(self.layout.locate(points))
        height, sd = kept["log_range"][draws] / RUNG, kept["field_sd"][draws]
        mean = kept["coefficients"][draws] @ self.layout.design(points).T
        spread = np.zeros_like(mean)
        for rung in np.union1d(np.floor(height), np.ceil(height)):
            near = np.flatnonzero(np.abs(height - rung) < 1)
            share = (sd[near] * (1 - np.abs(height[near] - rung)))[:, None]
            loadings, residual = self._basis.at(distances, int(rung))
            mean[near] += share * (kept["effects"][draws[near]] @ loadings.T)
            spread[near] += share * residual
        return mean, spread

    def _probability(self, points: Stations) -> Array:
        mean, sd = self._predictor(points, np.arange(self.posterior.kept))
        return self.model.link.average(mean, sd**2).mean(axis=0)

    def _probability_draws(self, points: Stations, chosen: Array, rng: Generator | None) -> Array:
        mean, sd = self._predictor(points, chosen)
        if rng is None:  # evenly spread normal scores, the same at every row
            noise = ndtri((0.5 + _GOLDEN * chosen[:, None]) % 1)
        else:
            noise = self._joint_noise(points, chosen, rng)
        return self.model.link.probability(mean + sd * noise)

    def _joint_noise(self, points: Stations, chosen: Array, rng: Generator) -> Array:
        """Standard normal noise, correlated as the field is given the knots at the nearest rung."""
        sites, site_of_row = np.unique(self.layout.locate(points), axis=0, return_inverse=True)
        between, distances = cdist(sites, sites), self._basis.distances(sites)
        rungs = np.round(self.posterior.latent["log_range"][chosen] / RUNG).astype(int)
        noise = rng.standard_normal((len(chosen), len(sites)))
        for rung in np.unique(rungs):
            loadings = self._basis.at(distances, rung).loadings
            covariance = exponential(between, math.exp(rung * RUNG)) - loadings @ loadings.T
            covariance[np.diag_indices(len(sites))] += 1e-8
            factor = cholesky(covariance, lower=True) / np.sqrt(covariance.diagonal())[:, None]
            noise[rungs == rung] = noise[rungs == rung] @ factor.T
        return noise[:, site_of_row]

    def _pair_kappa(self, first: Array, second: Array) -> Array:
        kept, link, rows = self.posterior.latent, self.model.link, []
        lengths = np.linalg.norm(first - second, axis=1)
        for coefficients, sd, log_range in zip(
            kept["coefficients"], kept["field_sd"], kept["log_range"], strict=True
        ):
            total, correlation = np.hypot(link.scales, sd), exponential(lengths, np.exp(log_range))
            rows.append(
                gaussian_kappa(coefficients[0] / total, sd / total, link.weights, correlation)
            )
        return np.array(rows)


class SpatialProbitFit(GaussianLinkFit):
    """A fitted `SpatialProbit`."""


class SpatialLogitFit(GaussianLinkFit):
    """A fitted `SpatialLogit`."""
