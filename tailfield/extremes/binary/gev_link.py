"""Presence and absence as exceedances of a latent max-stable field (Morris and Reich).

A site is occupied when a max-stable field with GEV(``x'beta``, 1, ``xi``) margins is positive. With
independent positive stable effects ``A_l`` at the knots and Gaussian weights ``w_l(s)`` that add to
one, sites are independent given the effects::

    P(present at s | A) = 1 - exp(-sum_l A_l (w_l(s) / z(s))^(1 / alpha))
    z(s) = (1 - xi x(s)'beta)^(1 / xi),  or exp(-x(s)'beta) when xi = 0

The marginal probability is ``1 - exp(-1 / z)``: the GEV link, or at ``xi = 0`` the complementary
log-log. Here ``alpha`` is `dependence`, ``rho`` is `bandwidth` and ``xi`` is `shape`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np

from tailfield.core.checks import check_between
from tailfield.core.sampler import Laplace, Sampler, run_chains
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.extremes.binary.agreement import gev_kappa
from tailfield.extremes.binary.gev_density import MOST_FILTERED, log_rate
from tailfield.extremes.binary.gev_sampler import GevKernel
from tailfield.extremes.binary.layout import Priors
from tailfield.extremes.binary.nearby import (
    log_sums,
    presence_probability,
    sort_gaps,
    squared_gaps,
)
from tailfield.extremes.binary.occupancy import OccupancyFit, OccupancyModel
from tailfield.extremes.stable import kernel_log_weights


class GevLink(OccupancyModel):
    """Occupancy under a max-stable GEV link, whose presences stay clustered however rare they are.

    Parameters
    ----------
    covariates
        Columns that shift the GEV location.
    knots
        The number of kernels, spread among the sites. By default every site is a knot, up to
        2,000 rows; a larger survey gets 4,000,000 / rows knots, and at least 100.
    shape
        The GEV shape, or "free" to estimate it, which needs a covariate.

    References
    ----------
    Morris and Reich, "Modeling spatial rare binary events with a max-stable extension to the GEV
    link function".

    Examples
    --------
    >>> GevLink(covariates="elevation", shape="free")
    GevLink(covariates=('elevation',), shape='free')
    """

    shape: float | Literal["free"] = 0.0

    priors: ClassVar[Priors] = Priors(distance_median=0.05)
    default_pairs: ClassVar[int] = 4_000_000
    bytes_a_pair: ClassVar[int] = 64

    def check(self) -> None:
        super().check()
        if isinstance(self.shape, str) or self.shape is None:
            if self.shape != "free":
                raise InputError(f"shape is {self.shape!r}; it must be a number or 'free'.")
            if not self.covariates:
                raise InputError(
                    "shape='free' needs a covariate: without one the shape cannot be told from "
                    "the intercept. Add covariates, or leave the shape at 0."
                )
        else:
            check_between("shape", self.shape, -2, 2)

    def _sweep_seconds(self, rows: int, knots: int, presences: int) -> float:
        filtered = 5e-9 * presences**3 * (presences <= MOST_FILTERED)
        return 2e-3 + 2e-8 * rows * knots + 3e-7 * presences * knots + filtered

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> GevLinkFit:
        layout = self._lay_out(stations)
        shape = None if self.shape == "free" else float(self.shape)
        kernel = GevKernel(layout, layout.survey(stations), shape, self.priors)
        kernel.explore(np.random.default_rng(seed))
        posterior = run_chains(kernel, sampler, seed)
        return GevLinkFit(model=self, stations=stations, layout=layout, posterior=posterior)


class GevLinkFit(OccupancyFit):
    """A fitted `GevLink`."""

    joint_rows: ClassVar[int] = 250_000

    def _each_draw(self, design: Array, draws: Array) -> Iterator[tuple[int, Array, float, float]]:
        """The index, log rates, alpha and kernel decay of some posterior draws."""
        kept = self.posterior.latent
        for draw in draws:
            rates = log_rate(design, kept["coefficients"][draw], kept["shape"][draw])
            yield draw, rates, kept["alpha"][draw], kept["decay"][draw]

    def _probability(self, points: Stations) -> Array:
        nearby = sort_gaps(squared_gaps(self.layout.locate(points), self.layout.knots))
        kept, total = self.posterior.latent, np.zeros(len(points))
        draws = np.arange(self.posterior.kept)
        for draw, rates, alpha, decay in self._each_draw(self.layout.design(points), draws):
            tilt, shapes = kept["log_tilt"][draw], kept["jump_shapes"][draw]
            total += presence_probability(nearby, rates, alpha, decay, tilt, shapes)
        return total / len(draws)

    def _probability_draws(self, points: Stations, chosen: Array, rng: Generator | None) -> Array:
        located, design = self.layout.locate(points), self.layout.design(points)
        effects, level = self.posterior.latent["log_effects"], np.zeros(len(self.layout.knots))
        log_lambda = np.empty((len(chosen), len(points)))
        for start in range(0, len(points), self.block_rows):
            rows = slice(start, start + self.block_rows)
            nearby = sort_gaps(squared_gaps(located[rows], self.layout.knots))
            for draw, rates, alpha, decay in self._each_draw(design[rows], np.unique(chosen)):
                peak = (rates - log_sums(*nearby, level, decay)) / alpha
                log_lambda[chosen == draw, rows] = peak + log_sums(
                    *nearby, effects[draw], decay / alpha
                )
        return -np.expm1(-np.exp(np.minimum(log_lambda, 10.0)))

    def _pair_kappa(self, first: Array, second: Array) -> Array:
        kept, rows = self.posterior.latent, []
        for alpha, decay, coefficients in zip(
            kept["alpha"], kept["decay"], kept["coefficients"], strict=True
        ):
            one, other = (
                kernel_log_weights(points, self.layout.knots, (2 * decay) ** -0.5) / alpha
                for points in (first, second)
            )
            extremal = np.exp(alpha * np.logaddexp(one, other)).sum(axis=1)
            rows.append(gev_kappa(np.exp(coefficients[0]), extremal))
        return np.array(rows)
