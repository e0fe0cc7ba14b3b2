"""Restricted maximum likelihood (REML) for the covariance of a Gaussian process regression."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from tailfield.core.covariances import Family, correlation, correlation_slope
from tailfield.core.gaussian_process import Covariance, Regression, Sample, solve_trend
from tailfield.core.typing import Array

_LEAST_NUGGET = 1e-6  # as a share of the sill, when it is estimated
_PENALTY_SD = 3.0  # of the log ranges and the log nugget share about their starting values


class RestrictedLikelihood:
    """The REML deviance of independent samples, each with its own trend, the sill profiled out.

    The parameters are the logs of the nugget's share of the sill and of each free range.
    ``groups`` gives the free range of each input, or -1 for an input left out of the distance.
    """

    def __init__(
        self,
        samples: Sequence[Sample],
        designs: Sequence[Array],
        groups: Sequence[int],
        family: Family,
        smoothness: float = 0.5,
    ) -> None:
        self.samples, self.groups = samples, np.asarray(groups)
        self.family, self.smoothness = family, smoothness
        self.designs = [linalg.orth(design, 1e-7) if design.size else design for design in designs]
        # Exact copies of a row are not replicates, and say nothing about the nugget.
        self.replicates = sum(int((s.counts - 1)[s.scatter > 0].sum()) for s in samples)
        self.scatter = sum(float(s.scatter.sum()) for s in samples)
        self.freedom = self.replicates + sum(len(d) - d.shape[1] for d in self.designs)
        self.least_squares = self.freedom * max(s.least_variance for s in samples)

    def covariance(self, parameters: Array, sill: float = 1.0) -> Covariance:
        """The covariance that the parameters stand for."""
        ranges = np.append(np.exp(parameters[1:]), np.inf)[self.groups]
        nugget = sill * float(np.exp(parameters[0]))
        return Covariance(self.family, sill, tuple(ranges.tolist()), nugget, self.smoothness)

    def evaluate(self, parameters: Array) -> tuple[float, Array, float]:
        """The deviance, its gradient and the best sill."""
        unit = self.covariance(parameters)
        within = self.scatter / unit.nugget
        totals = np.zeros((2, 1 + len(parameters)))
        totals[:, 0] = self.replicates * parameters[0], within + self.least_squares
        totals[:, 1] = self.replicates, -within
        for sample, design in zip(self.samples, self.designs, strict=True):
            totals += self._terms(unit, sample, design)
        sill = float(totals[1, 0] / self.freedom)
        return (
            totals[0, 0] + self.freedom * np.log(sill),
            totals[0, 1:] + totals[1, 1:] / sill,
            sill,
        )

    def independent(self) -> float:
        """The deviance when there is no process, only the trend and the nugget."""
        determinants, squares = 0.0, self.scatter + self.least_squares
        for sample, design in zip(self.samples, self.designs, strict=True):
            weighted = design.T * sample.counts
            trend = solve_trend(weighted @ design, weighted @ sample.values)
            squares += sample.counts @ (sample.values - design @ trend.coefficients) ** 2
            determinants += np.linalg.slogdet(weighted @ design)[1] - np.log(sample.counts).sum()
        return determinants + self.freedom * np.log(squares / self.freedom)

    def _terms(self, unit: Covariance, sample: Sample, design: Array) -> Array:
        """The log determinants (first row) and the quadratic form, each with its gradient."""
        scaled = unit.scaled(sample.inputs - sample.inputs.mean(axis=0))
        distance = cdist(scaled, scaled)
        matrix = correlation(self.family, distance, 1.0, self.smoothness)
        noise = unit.nugget / sample.counts
        matrix.flat[:: len(matrix) + 1] += noise
        fit = Regression(matrix, design, sample.values)
        contrast, dual = fit.contrast_precision(), fit.dual

        # dK / dlog(range) is -slope / distance times the squared scaled separation, and a sum of
        # such terms against any symmetric weights needs only products with the scaled inputs.
        decay = correlation_slope(self.family, distance, self.smoothness)
        distance[distance < 1e-9] = np.inf
        decay /= distance
        columns = np.column_stack([np.ones(len(scaled)), scaled])
        contrast_diagonal = contrast.diagonal().copy()
        contrast *= decay
        sums = np.stack([contrast @ columns, -dual[:, None] * (decay @ (dual[:, None] * columns))])
        by_input = 2 * (scaled * (sums[..., 1:] - scaled * sums[..., :1])).sum(axis=1)
        member = self.groups[self.groups >= 0, None] == np.arange(self.groups.max() + 1)
        levels = [fit.log_determinant + np.linalg.slogdet(fit.information)[1], fit.squares]
        by_nugget = [contrast_diagonal @ noise, -(dual**2) @ noise]
        return np.column_stack([levels, by_nugget, by_input @ member])


class CovarianceEstimate(NamedTuple):
    """A fitted covariance, and by how much its deviance is below that of pure noise."""

    covariance: Covariance
    evidence: float


def estimate_covariance(
    likelihood: RestrictedLikelihood, ranges: Sequence[float], start: Covariance | None = None
) -> CovarianceEstimate:
    """Maximise the restricted likelihood, from a guess at each free range.

    A weak normal penalty on the log parameters, centred on the guesses and on a nugget of a fifth
    of the sill, settles the directions in which the likelihood is flat. ``start`` is an earlier
    estimate to begin from.
    """
    centre = np.log([0.2, *ranges])
    first = centre
    if start is not None:
        own = [start.ranges[list(likelihood.groups).index(g)] for g in range(len(ranges))]
        first = np.log([start.nugget / start.sill, *own])
    scale = np.sqrt(likelihood.freedom)  # makes the first step about one unit long

    evaluate = cache(lambda *parameters: likelihood.evaluate(np.array(parameters)))

    def objective(parameters: Array) -> tuple[float, Array]:
        deviance, gradient, _ = evaluate(*parameters)
        offset = (parameters - centre) / _PENALTY_SD
        penalised = deviance - independent + offset @ offset
        return penalised / scale, (gradient + 2 * offset / _PENALTY_SD) / scale

    independent = likelihood.independent()
    bounds = [(np.log(_LEAST_NUGGET), 8.0), *((middle - 9, middle + 7) for middle in centre[1:])]
    options = {"ftol": 1e-8, "gtol": 0.05 / scale, "maxiter": 100}
    best = optimize.minimize(
        objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    deviance, _, sill = evaluate(*best)
    return CovarianceEstimate(likelihood.covariance(best, sill), float(independent - deviance))
