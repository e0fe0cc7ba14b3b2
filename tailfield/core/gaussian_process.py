"""Gaussian process regression: generalised least squares, conditioning and leave-one-out.

The model is ``y = F b + z + e``, with a flat prior on the coefficients b, a Gaussian process z and
independent noise e. `Regression` does the algebra for any covariance matrix K of ``z + e``.
`Covariance` is the stationary family that `tailfield.core.reml` fits to one or more samples.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from tailfield.core.covariances import Family, correlation
from tailfield.core.typing import Array

_CACHED_PAIRS = 12_000  # temporaries this small stay in the processor's cache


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


def inverse_factor(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor.

    A compactly supported covariance of sorted inputs is banded. Its two halves then meet only in a
    corner, and are factored in turn.
    """
    half = len(matrix) // 2
    if half > 300 and matrix[-1, 0] == 0:
        linked = matrix[half:, :half] != 0
        rows = half + 1 + np.flatnonzero(linked.any(axis=1)).max(initial=0)
        first = np.flatnonzero(linked.any(axis=0)).min(initial=half - 1)
        if (rows - half) * (half - first) < half**2 / 2:
            whole, rest = np.zeros(matrix.shape, order="F"), matrix[half:, half:].copy()
            whole[:half, :half] = inverse_factor(matrix[:half, :half])
            corner = matrix[half:rows, first:half] @ whole[first:half, first:half].T
            rest[: len(corner), : len(corner)] -= corner @ corner.T
            whole[half:, half:] = inverse_factor(rest)
            carried = -corner @ whole[first:half, :half]
            np.matmul(whole[half:, half:rows], carried, out=whole[half:, :half])
            return whole
    factor = linalg.cholesky(matrix.T, lower=True, check_finite=False)
    return linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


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
        self.whitener = inverse_factor(covariance)
        self.log_determinant = -2 * float(np.log(self.whitener.diagonal()).sum())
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
        full = linalg.lapack.dlauum(self.whitener, lower=True)[0]
        for start in range(0, len(full), 64):  # mirrored in strips, which stay in the cache
            strip, end = slice(start, start + 64), start + 64
            full[strip, strip] += np.tril(full[strip, strip], -1).T
            full[strip, end:] = full[end:, strip].T
        return full.T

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
