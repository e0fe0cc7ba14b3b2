"""Gaussian process regression: generalised least squares, conditioning, leave-one-out and REML.

The model is ``y = F b + z + e``, with a flat prior on the coefficients b, a Gaussian process z and
independent noise e. `Regression` does the algebra for any covariance matrix K of ``z + e``.
`Covariance` is the stationary family that `estimate_covariance` fits to one or more `Sample`\\ s.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from tailfield.core.covariances import Family, correlation, correlation_slope
from tailfield.core.typing import Array

_CACHED_PAIRS = 12_000  # temporaries this small stay in the processor's cache
_LEAST_NUGGET = 1e-6  # as a share of the sill, when it is estimated
_PENALTY_SD = 3.0  # of the log ranges and the log nugget share about their starting values


@dataclass(frozen=True)
class Sample:
    """Observations, with the rows that share their inputs reduced to sufficient statistics."""

    inputs: Array  # (n, d), distinct and sorted
    values: Array  # (n,) the mean of the rows there
    counts: Array  # (n,) their number
    scatter: Array  # (n,) their sum of squares about the mean

    @classmethod
    def gather(cls, inputs: Array, values: Array) -> tuple[Sample, Array]:
        """The sample, which does not depend on the order of the rows, and each row's place."""
        distinct, first, place, counts = np.unique(
            inputs, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        place = place.ravel()
        offsets = values - values[first][place]  # exactly zero among copies of a row
        shift = np.bincount(place, offsets) / counts
        scatter = np.bincount(place, (offsets - shift[place]) ** 2)
        return cls(distinct, values[first] + shift, counts, scatter), place

    def take(self, rows: Array) -> Sample:
        """Part of the sample."""
        return Sample(self.inputs[rows], self.values[rows], self.counts[rows], self.scatter[rows])

    @cached_property
    def rows(self) -> int:
        """The number of observations."""
        return int(self.counts.sum())

    @cached_property
    def least_variance(self) -> float:
        """A variance too small to matter, which keeps an exact fit from dividing by zero."""
        return 1e-20 * (float(np.mean(self.values**2)) or 1.0)


@dataclass(frozen=True)
class Covariance:
    """``sill * correlation(distance)``, plus a nugget, with each input divided by its range.

    An infinite range leaves that input out of the distance.
    """

    family: Family
    sill: float
    ranges: tuple[float, ...]
    nugget: float
    smoothness: float = 0.5

    def scaled(self, inputs: Array) -> Array:
        """The inputs that enter the distance, in units of their ranges."""
        ranges = np.asarray(self.ranges)
        return (inputs / ranges)[:, np.isfinite(ranges)]

    def between(self, first: Array, second: Array) -> Array:
        """The covariance of the process, without noise, between two sets of inputs."""
        first, second = self.scaled(first), self.scaled(second)
        matrix = np.empty((len(first), len(second)))
        step = 1 + _CACHED_PAIRS // max(len(second), 1)
        for start in range(0, len(first), step):
            distance = cdist(first[start : start + step], second)
            unit = correlation(self.family, distance, 1.0, self.smoothness)
            np.multiply(unit, self.sill, out=matrix[start : start + step])
        return matrix

    def of(self, sample: Sample) -> Array:
        """The covariance of a sample's values."""
        matrix = self.between(sample.inputs, sample.inputs)
        matrix.flat[:: len(matrix) + 1] += self.nugget / sample.counts
        return matrix


class Trend(NamedTuple):
    """Estimated coefficients and their covariance."""

    coefficients: Array
    covariance: Array


def solve_trend(information: Array, score: Array) -> Trend:
    """The coefficients from ``F' inv(K) F`` and ``F' inv(K) y``; columns may be collinear."""
    covariance = linalg.pinvh(information, rtol=1e-11) if len(score) else information
    return Trend(covariance @ score, covariance)


class Regression:
    """A Gaussian process with a linear trend, conditioned on observations.

    Parameters
    ----------
    covariance : (n, n) array
        K, with the noise on its diagonal.
    design : (n, p) array
        F, with columns of comparable size. It may have none.
    values : (n,) array
    trend : Trend, optional
        An estimate from a larger sample, used instead of this one's own.

    Examples
    --------
    >>> fit = Regression(np.eye(3), np.ones((3, 1)), np.array([1.0, 2.0, 6.0]))
    >>> fit.trend.coefficients.round(6), fit.leave_one_out()[0].round(6)
    (array([3.]), array([4. , 3.5, 1.5]))
    """

    def __init__(
        self,
        covariance: Array,
        design: Array,
        values: Array,
        trend: Trend | None = None,
    ) -> None:
        factor = linalg.cholesky(covariance.T, lower=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        self.whitener = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        self.values = values
        white_design, white_values = self.whitener @ design, self.whitener @ values
        self.information, self.score = white_design.T @ white_design, white_design.T @ white_values
        self.trend = solve_trend(self.information, self.score) if trend is None else trend
        white_residuals = white_values - white_design @ self.trend.coefficients
        self.squares = float(white_residuals @ white_residuals)
        self.dual = self.whitener.T @ white_residuals  # inv(K) (y - F b)
        self.solved_design = self.whitener.T @ white_design  # inv(K) F

    @cached_property
    def precision(self) -> Array:
        """The inverse of K."""
        lower = linalg.lapack.dlauum(self.whitener, lower=True)[0]
        full = lower.T + lower
        full.flat[:: len(full) + 1] /= 2
        return full

    def contrast_precision(self) -> Array:
        """The precision of the values once the trend is integrated out."""
        return self.precision - self.solved_design @ self.trend.covariance @ self.solved_design.T

    def predict(
        self,
        cross: Array,
        variance: float | Array,
        design: Array,
        support: Array | None = None,
    ) -> tuple[Array, Array]:
        """The conditional mean and variance at m targets.

        ``cross`` is their (m, n) covariance with the observations, ``variance`` their own and
        ``design`` their rows of F. If ``cross`` is zero outside the observations ``support``,
        pass only those columns: the result is the same, and costs less.
        """
        if support is None:
            white = cross @ self.whitener.T
            explained = np.einsum("ij,ij->i", white, white)
            dual, solved_design = self.dual, self.solved_design
        else:
            among = self.precision.take(support[:, None] * len(self.dual) + support)
            explained = np.einsum("ij,ij->i", cross @ among, cross)
            dual, solved_design = self.dual[support], self.solved_design[support]
        gap = design - cross @ solved_design
        from_trend = np.einsum("ij,ij->i", gap @ self.trend.covariance, gap)
        mean = design @ self.trend.coefficients + cross @ dual
        return mean, np.maximum(variance - explained, 0) + from_trend

    def joint(self, cross: Array, covariance: Array, design: Array) -> Array:
        """The conditional covariance of m targets, whose own (m, m) covariance is given."""
        white, gap = cross @ self.whitener.T, design - cross @ self.solved_design
        return covariance - white @ white.T + gap @ self.trend.covariance @ gap.T

    def weights(self, cross: Array, design: Array) -> Array:
        """The (m, n) weights of the observations in the conditional mean."""
        gap = design - cross @ self.solved_design
        return cross @ self.precision + gap @ self.trend.covariance @ self.solved_design.T

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each observation's mean and variance given the others, the trend refitted.

        The closed form is that of Dubrule (1983), and holds K fixed.
        """
        own = np.einsum("ij,ij->j", self.whitener, self.whitener)
        lost = np.einsum("ij,ij->i", self.solved_design @ self.trend.covariance, self.solved_design)
        precision = np.maximum(own - lost, 1e-10 * own)  # zero if one row alone sets a coefficient
        return self.values - self.dual / precision, 1 / precision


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
