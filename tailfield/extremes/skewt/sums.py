"""The likelihood of a day, reduced from its sites to its cells.

With the partition and the completed readings fixed, a day's field is ``v = s_k r - skew z_k`` in
cell ``k``, where ``r`` is the residual and ``s = 1 / sigma`` the sharpness. So ``v' Q v`` depends
on the sites only through three small matrices of sums over pairs of cells::

    squares[k, l] = r_k' Q r_l      mixed[k, l] = r_k' Q 1_l      levels[k, l] = 1_k' Q 1_l
"""

from typing import NamedTuple

import numpy as np

from tailfield.core.compiled import jit
from tailfield.core.typing import Array

from .precision import FAST, Precision, inner


class Sums(NamedTuple):
    """The three matrices, each (days, knots, knots), and the count of sites in each cell."""

    squares: Array
    mixed: Array
    levels: Array
    counts: Array


@jit(fastmath=FAST)
def sum_over_cells(q: Precision, residuals: Array, owners: Array, knots: int) -> Sums:
    """Reduce the precision to the cells of each day."""
    days, n = residuals.shape
    squares, mixed = np.zeros((days, knots, knots)), np.zeros((days, knots, knots))
    levels, counts = np.zeros((days, knots, knots)), np.zeros((days, knots))
    plain, weighted = np.zeros((knots, n)), np.zeros((knots, n))
    for t in range(days):
        owner, r = owners[t], residuals[t]
        for k in range(knots):
            for i in range(n):
                plain[k, i] = weighted[k, i] = 0.0
        for i in range(n):  # the lower triangle, with half of the diagonal
            k, residual = owner[i], r[i]
            counts[t, k] += 1
            plain[k, i] += q.diagonal[i] / 2
            weighted[k, i] += residual * q.diagonal[i] / 2
            if len(q.dense):
                for j in range(i):
                    entry = q.dense[i, j]
                    plain[k, j] += entry
                    weighted[k, j] += residual * entry
            else:
                for place in range(q.starts[i, 0], q.starts[i, 1]):
                    plain[k, q.columns[place]] += q.entries[place]
                    weighted[k, q.columns[place]] += residual * q.entries[place]
        for j in range(n):
            other = owner[j]
            for k in range(knots):
                squares[t, other, k] += weighted[k, j] * r[j]
                levels[t, other, k] += plain[k, j]
                mixed[t, k, other] += weighted[k, j]
                mixed[t, other, k] += plain[k, j] * r[j]
        for k in range(knots):
            for other in range(k + 1):
                squares[t, k, other] += squares[t, other, k]
                levels[t, k, other] += levels[t, other, k]
                squares[t, other, k], levels[t, other, k] = (
                    squares[t, k, other],
                    levels[t, k, other],
                )
    return Sums(squares, mixed, levels, counts)


@inner
def form(left: Array, matrices: Array, right: Array) -> float:
    """The sum over days of ``left' matrix right``."""
    total = 0.0
    for t in range(len(left)):
        for k in range(left.shape[1]):
            for j in range(left.shape[1]):
                total += left[t, k] * matrices[t, k, j] * right[t, j]
    return total


@inner
def restate(sums: Sums, shift: float) -> None:
    """Bring the sums up to date after the intercept has risen by `shift`."""
    days, knots = sums.counts.shape
    for t in range(days):
        for k in range(knots):
            for j in range(knots):
                both = sums.mixed[t, k, j] + sums.mixed[t, j, k]
                sums.squares[t, k, j] += shift * (shift * sums.levels[t, k, j] - both)
        for k in range(knots):
            for j in range(knots):
                sums.mixed[t, k, j] -= shift * sums.levels[t, k, j]
