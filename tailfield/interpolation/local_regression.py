"""Local polynomial regression on arrays, as R's ``loess(surface="direct")`` defines it.

At a target x the rows are weighted by ``(1 - (d / h)**3)**3``, where d is the distance from x in
predictors divided by their trimmed standard deviations, and a polynomial centred on x is fitted by
weighted least squares. The bandwidth h is the distance to row number ``floor(span * n)`` in order
of distance; for a span above 1 it is the largest distance times ``sqrt(span)``. The paper's alpha
is ``span``. Rows with the same predictors enter once, as their mean and their count.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tailfield.core.execution import thread_map
from tailfield.core.gaussian_process import Sample
from tailfield.core.typing import Array
from tailfield.interpolation.local_polynomials import fit_polynomials
from tailfield.interpolation.tiles import split

_BATCH = 128  # targets that share one search for the rows within their reach
_CHUNK = 16_384  # targets whose whole fits are held at once


class LocalFits(NamedTuple):
    """The polynomial fitted around each target."""

    centres: Array  # (m, d) the targets, scaled
    bandwidth: Array  # (m,)
    coefficients: Array  # (m, terms), of offsets from the centre over the bandwidth
    inverse: Array  # (m, terms, terms) of the weighted cross-products
    noise_gain: Array  # (m,) variance of the fitted value when each row has unit variance

    @property
    def value(self) -> Array:
        """The fitted surface at the targets."""
        return self.coefficients[:, 0]

    def take(self, rows: Array | slice) -> "LocalFits":
        """The fits at some of the targets."""
        return LocalFits(*(field[rows] for field in self))


def term_count(predictors: int, degree: int) -> int:
    """The number of terms in a full polynomial."""
    return math.comb(predictors + degree, degree)


def rows_in_span(span: float, rows: int) -> int:
    """How many rows a neighbourhood holds, rounded as R does."""
    return min(rows, math.floor(rows * span + 1e-5))


@dataclass(frozen=True)
class LocalRegression:
    """A loess smoother of one sample."""

    sample: Sample
    span: float
    degree: int

    @cached_property
    def scale(self) -> Array:
        """Each predictor's standard deviation without its highest and lowest tenths."""
        rows = np.sort(np.repeat(self.sample.inputs, self.sample.counts, axis=0), axis=0)
        trim = min(math.ceil(0.1 * len(rows)), len(rows) // 2 - 1)
        middle = rows[trim : len(rows) - trim]
        whole = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0, ddof=1), 1.0)
        return np.where(np.ptp(middle, axis=0) > 0, middle.std(axis=0, ddof=1), whole)

    @cached_property
    def predictors(self) -> Array:
        """The sample's inputs, scaled."""
        return self.sample.inputs / self.scale

    @cached_property
    def at_sample(self) -> LocalFits:
        """The local fits at the sample's own inputs."""
        return self.fit_at(self.sample.inputs)

    @cached_property
    def residuals(self) -> Array:
        """The sample's values less the surface."""
        return self.sample.values - self.at_sample.value

    @cached_property
    def equivalent_parameters(self) -> float:
        """The trace of L'L, where L maps the rows' values to their fitted values."""
        return float(self.sample.counts @ self.at_sample.noise_gain)

    @cached_property
    def residual_variance(self) -> float:
        """The residual sum of squares over its exact expectation, the trace of (I-L)'(I-L)."""
        return self.variance_about(self.at_sample, np.arange(len(self.predictors)))

    def variance_about(self, fits: LocalFits, rows: Array) -> float:
        """`residual_variance` from some of the sample's rows alone, given the fits there."""
        part = self.sample.take(rows)
        freedom = part.counts @ (1 - 2 * fits.inverse[:, 0, 0] + fits.noise_gain)
        squares = part.counts @ (part.values - fits.value) ** 2 + part.scatter.sum()
        return max(float(squares / max(freedom, 1e-8)), self.sample.least_variance)

    def fit_at(self, inputs: Array) -> LocalFits:
        """Fit the local polynomial around each target."""
        centres = inputs / self.scale
        count, terms = len(centres), term_count(centres.shape[1], self.degree)
        shapes = [(count,), (count, terms), (count, terms, terms), (count,)]
        fits = LocalFits(centres, *map(np.empty, shapes))

        def fill(group: Array) -> None:
            near = self._within_reach(centres[group], np.arange(len(self.predictors)))
            # Where the search for neighbours is the cost, a smaller batch has fewer within reach.
            for batch in split(centres[group], _BATCH if len(near) < 4_000 else _BATCH // 4):
                some = centres[group[batch]]
                found = self._fit_batch(some, self._within_reach(some, near))
                for whole, part in zip(fits[1:], found, strict=True):
                    whole[group[batch]] = part

        thread_map(fill, split(centres, 4 * _BATCH))
        return fits

    def evaluate(self, inputs: Array) -> Array:
        """The fitted value and the noise gain at each target, as two rows."""
        found = np.empty((2, len(inputs)))
        for rows in split(inputs / self.scale, _CHUNK):
            fits = self.fit_at(inputs[rows])
            found[:, rows] = fits.value, fits.noise_gain
        return found

    def operator(self, fits: LocalFits) -> Array:
        """The (targets, sample) weights that turn the sample's values into the fitted values."""
        every = np.arange(len(self.predictors))

        def weigh(some: LocalFits) -> Array:
            basis, weights = self._pair_terms(some, every)
            return weights * (some.inverse[:, :1] @ basis)[:, 0]

        return _in_pieces(weigh, fits, len(every))

    def deletion(self, fits: LocalFits, rows: Array) -> Array:
        """How far each fitted value falls when each of ``rows`` is deleted, bandwidths held."""

        def fall(some: LocalFits) -> Array:
            basis, weights = self._pair_terms(some, rows)
            solved = some.inverse @ basis
            leverage = weights * np.einsum("jti,jti->ji", basis, solved)
            errors = self.sample.values[rows] - (some.coefficients[:, None] @ basis)[:, 0]
            return weights * solved[:, 0] * errors / np.maximum(1 - leverage, 1e-8)

        return _in_pieces(fall, fits, len(rows))

    def leave_one_out(self, fits: LocalFits, rows: Array) -> tuple[Array, Array]:
        """Value and noise gain at the sample's ``rows``, each fitted without itself."""
        counts, values = self.sample.counts[rows], self.sample.values[rows]
        leverage = counts * fits.inverse[:, 0, 0]
        rest = np.maximum(1 - leverage, 1e-8)
        gain = np.maximum(fits.noise_gain - leverage**2 / counts, 1e-8) / rest**2
        return values - (values - fits.value) / rest, gain

    @cached_property
    def _products(self) -> Array:
        """For each quadratic term, the two linear terms that it multiplies."""
        linear = range(1, self.sample.inputs.shape[1] + 1) if self.degree == 2 else ()
        return np.array(list(combinations_with_replacement(linear, 2)), np.int64).reshape(-1, 2)

    def _pair_terms(self, fits: LocalFits, rows: Array) -> tuple[Array, Array]:
        """The (fits, terms, rows) terms and the (fits, rows) weights of ``rows`` in the fits."""
        dimension = self.predictors.shape[1]
        basis = np.ones((fits.coefficients.shape[1], len(fits.centres), len(rows)))
        offsets = basis[1 : dimension + 1]
        np.subtract(self.predictors[rows].T[:, None, :], fits.centres.T[:, :, None], out=offsets)
        offsets /= fits.bandwidth[:, None]
        for term, (first, second) in enumerate(self._products, start=dimension + 1):
            np.multiply(basis[first], basis[second], out=basis[term])
        squared = np.einsum("dji,dji->ji", offsets, offsets)
        taper = np.maximum(1 - squared * np.sqrt(squared), 0)
        return basis.transpose(1, 0, 2), taper * taper * taper * self.sample.counts[rows]

    def _fit_batch(self, centres: Array, rows: Array) -> tuple[Array, ...]:
        predictors, counts = self.predictors.take(rows, axis=0), self.sample.counts[rows]
        squared = cdist(centres, predictors, "sqeuclidean")
        bandwidth = self._bandwidth(squared, counts)
        terms = term_count(centres.shape[1], self.degree)
        coefficients = np.zeros((len(centres), terms))
        inverse, gain = np.zeros((len(centres), terms, terms)), np.zeros(len(centres))
        columns = np.vstack([predictors.T, self.sample.values[rows], counts])
        arrays = np.ascontiguousarray(columns), np.ascontiguousarray(centres), squared, bandwidth
        work = np.ones((terms + 4, max(len(rows), terms) + 8))
        fit_polynomials(*arrays, self._products, work, rows, coefficients, inverse, gain)
        return bandwidth, coefficients, inverse, gain

    def _within_reach(self, centres: Array, rows: Array) -> Array:
        """Those of `rows` that can matter: a bandwidth changes no faster than its target moves."""
        middle = (centres.min(axis=0, keepdims=True) + centres.max(axis=0, keepdims=True)) / 2
        squared = cdist(middle, self.predictors.take(rows, axis=0), "sqeuclidean")
        bandwidth = self._bandwidth(squared, self.sample.counts[rows])[0]
        return rows[squared[0] <= 1.001 * (bandwidth + 2 * cdist(middle, centres).max()) ** 2]

    def _bandwidth(self, squared: Array, counts: Array) -> Array:
        rank = rows_in_span(self.span, self.sample.rows) - 1
        if self.sample.rows == len(self.predictors):
            edge = np.partition(squared, rank, axis=1)[:, rank]
        else:  # however many rows repeat, reach enough distinct places to fit the polynomial
            places = min(term_count(self.predictors.shape[1], self.degree) + 1, len(counts) - 1)
            edge = np.maximum(
                np.partition(np.repeat(squared, counts, axis=1), rank, axis=1)[:, rank],
                np.partition(squared, places, axis=1)[:, places],
            )
        # The second term keeps some weight when every row lies at the same distance.
        return np.sqrt(np.maximum(edge * max(self.span, 1), (1 + 1e-6) * squared.min(axis=1)))


def _in_pieces(function: Callable[[LocalFits], Array], fits: LocalFits, width: int) -> Array:
    """Stack a function's rows for a few fits at a time, so that its work stays in the cache."""
    step = 1 + 8_000 // width
    starts = range(0, len(fits.centres), step)
    return np.vstack([function(fits.take(slice(start, start + step))) for start in starts])
