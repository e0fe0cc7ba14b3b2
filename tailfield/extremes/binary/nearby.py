"""Sums of Gaussian kernels that stop once the remaining terms cannot matter.

The GEV link needs ``log sum_j exp(offset_j - decay * gap_ij)`` for every row ``i``, thousands of
times over, where ``gap`` is a squared distance. Each row is sorted once, so a sum reads only its
first few terms when the kernel is narrow, and all of them when it is wide.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from tailfield.core.compiled import jit
from tailfield.extremes.stable import Floats

NEGLIGIBLE = 25.0
"""A term this far below the largest, in logs, is left out: a relative error of 1e-11."""

_INVISIBLE = 16.0  # the same for a term of a predicted probability: an absolute error of 1e-7


class Nearby(NamedTuple):
    """Each row of a matrix of gaps in ascending order, and the columns that they came from."""

    gaps: Floats
    columns: NDArray[np.uint32]


def squared_gaps(points: Floats, knots: Floats) -> Floats:
    """Squared distances, less each point's smallest, which cancels from normalised weights."""
    squared = cdist(points, knots, "sqeuclidean")
    return squared - squared.min(axis=1, keepdims=True)


def sort_gaps(gaps: Floats) -> Nearby:
    """Sort each row of ``gaps``."""
    columns = np.argsort(np.ascontiguousarray(gaps), axis=1)
    return Nearby(np.take_along_axis(gaps, columns, axis=1), columns.astype(np.uint32))


@jit(fastmath={"reassoc", "contract", "nsz"})
def _sum_exp(terms: Floats, count: int, top: float) -> float:
    """``sum exp(term - top)`` over the first `count` terms, none of which is above `top`.

    The exponential is a short series raised to the 64th power, which the compiler can vectorise.
    Its absolute error is below 1e-11.
    """
    total = 0.0
    for j in range(count):
        x = max(terms[j] - top, -64.0) * (1 / 64)
        power = 1 + x * (
            1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
        )
        for _ in range(6):
            power *= power
        total += power
    return total


@jit
def log_sums(gaps: Floats, columns: NDArray[np.uint32], offsets: Floats, decay: float) -> Floats:
    """``log sum_j exp(offsets[j] - decay * gap[i, j])`` for each row ``i`` of a `Nearby`."""
    reach = -np.inf
    for offset in offsets:
        reach = max(reach, offset + NEGLIGIBLE)
    result, terms = np.zeros(len(gaps)), np.zeros(gaps.shape[1])
    for i in range(len(gaps)):
        top, count = -np.inf, 0
        while count < len(terms) and decay * gaps[i, count] < reach - top:
            terms[count] = offsets[columns[i, count]] - decay * gaps[i, count]
            top, count = max(top, terms[count]), count + 1
        result[i] = top + math.log(_sum_exp(terms, count, top)) if top > -np.inf else top
    return result


@jit
def presence_probability(
    nearby: Nearby, log_rate: Floats, alpha: float, decay: float, log_tilt: Floats, shape: Floats
) -> Floats:
    """The chance of a presence at each row's point, with the stable effects integrated out.

    Given the patches, the effect at a knot is a stable variable tilted by ``T = exp(log_tilt)``
    plus a Gamma(``shape``, ``T``) variable. With ``c = (w * rate)^(1 / alpha)``, their Laplace
    transforms give ``-log P(absent) = sum_l (T + c)^alpha - T^alpha + shape * log(1 + c / T)``.
    """
    gaps, columns = nearby
    powered, least_tilt = np.exp(alpha * log_tilt), log_tilt.min()
    result = np.empty(len(gaps))
    for i in range(len(gaps)):
        norm = 0.0
        for j in range(gaps.shape[1]):
            if decay * gaps[i, j] > _INVISIBLE:
                break
            norm += math.exp(-decay * gaps[i, j])
        log_peak, hazard = log_rate[i] - math.log(norm), 0.0
        for j in range(gaps.shape[1]):
            knot = columns[i, j]
            log_c = (log_peak - decay * gaps[i, j]) / alpha
            if j > 0 and log_c - least_tilt < -_INVISIBLE:
                break
            log_ratio = log_c - log_tilt[knot]
            if log_ratio > NEGLIGIBLE:
                hazard += math.exp(alpha * log_c) - powered[knot] + shape[knot] * log_ratio
            elif log_ratio > -0.5 * _INVISIBLE:
                growth = math.log1p(math.exp(log_ratio))
                hazard += powered[knot] * math.expm1(alpha * growth) + shape[knot] * growth
            elif j == 0 or log_ratio > -_INVISIBLE:
                hazard += (alpha * powered[knot] + shape[knot]) * math.exp(log_ratio)
        result[i] = -math.expm1(-hazard)
    return result
