"""The compiled heart of loess: a tricube-weighted polynomial fit around each of some targets."""

import math

from tailfield.core.compiled import jit
from tailfield.core.typing import Array

_DEPENDENT = 1e-11  # a term is dropped when earlier terms leave less than this share of it


@jit(fastmath=True)
def fit_polynomials(
    columns: Array,
    centres: Array,
    squared: Array,
    bandwidth: Array,
    products: Array,
    work: Array,
    inside: Array,
    coefficients: Array,
    inverse: Array,
    gain: Array,
) -> None:
    """Fill the last three arrays. ``columns`` holds the predictors, the values and the counts.

    Each term lies along one row of ``work``, so every inner loop runs on vector registers.
    """
    dimension, terms = centres.shape[1], coefficients.shape[1]
    values, weights, scratch, counts = work[terms], work[terms + 1], work[terms + 2], work[-1]
    for j in range(len(centres)):
        size, limit, shrink = 0, bandwidth[j] ** 2, 1 / bandwidth[j]
        for i in range(squared.shape[1]):
            inside[size] = i
            size += squared[j, i] < limit
        for i in range(size):
            weights[i] = squared[j, inside[i]]
            values[i] = columns[dimension, inside[i]]
            counts[i] = columns[dimension + 1, inside[i]]
        for i in range(size):
            distance = math.sqrt(weights[i]) * shrink
            taper = 1 - distance * distance * distance
            weights[i] = taper * taper * taper * counts[i]
        for d in range(dimension):
            centre = centres[j, d]
            for i in range(size):
                work[d + 1, i] = (columns[d, inside[i]] - centre) * shrink
        for t in range(len(products)):
            term, first, second = work[dimension + 1 + t], products[t, 0], products[t, 1]
            for i in range(size):
                term[i] = work[first, i] * work[second, i]

        matrix = inverse[j]
        for a in range(terms):
            for i in range(size):
                scratch[i] = weights[i] * work[a, i]
            for b in range(a, terms + 1):  # the row after the terms holds the values
                total = 0.0
                for i in range(size):
                    total += scratch[i] * work[b, i]
                if b < terms:
                    matrix[a, b] = matrix[b, a] = total
                else:
                    coefficients[j, a] = total
        _sweep(matrix, coefficients[j], scratch)

        for i in range(size):
            scratch[i] = 0.0
        for a in range(terms):
            factor = matrix[0, a]
            for i in range(size):
                scratch[i] += factor * work[a, i]
        total = 0.0
        for i in range(size):
            total += (weights[i] * scratch[i]) ** 2 / counts[i]
        gain[j] = total


@jit
def _sweep(matrix: Array, right: Array, diagonal: Array) -> None:
    """Invert and solve in place by Gauss-Jordan, giving dependent terms zero coefficients."""
    size = len(right)
    for k in range(size):
        diagonal[k] = matrix[k, k]
    for k in range(size):
        pivot = matrix[k, k]
        # A term of rounding noise alone, as from a predictor that is constant here, goes too.
        usable = pivot > _DEPENDENT * diagonal[k] and pivot > 1e-24 * diagonal[0]
        reciprocal = 1 / pivot if usable else 0.0
        matrix[k, k] = 1.0
        right[k] *= reciprocal
        for b in range(size):
            matrix[k, b] *= reciprocal
        for a in range(size):
            if a != k:
                factor = matrix[a, k]
                matrix[a, k] = 0.0
                right[a] -= factor * right[k]
                for b in range(size):
                    matrix[a, b] -= factor * matrix[k, b]
