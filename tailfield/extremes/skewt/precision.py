"""The few things that compiled loops ask of a precision matrix ``Q``, dense or sparse."""

from typing import Any, NamedTuple

import numpy as np

from tailfield.core.compiled import jit
from tailfield.core.typing import Array

FAST = {"reassoc", "contract", "nsz"}  # lets sums vectorise, and keeps infinities meaningful

# For helpers that allocate nothing and are called only from compiled code. With no reference counts
# and no wrappers they run faster and compile in half the time.
inner = jit(fastmath=FAST, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)

# Numba compiles a function anew for each constant passed to it, unless that is cast first.
whole: Any = np.int64


class Precision(NamedTuple):
    """A dense matrix, or compressed rows beside an empty one: either compiles to the same code."""

    dense: Array
    starts: Array  # (sites, 3): where each sparse row starts, meets the diagonal and ends
    columns: Array
    entries: Array
    diagonal: Array


def as_precision(matrix: Any) -> Precision:
    """Wrap a symmetric NumPy array or SciPy CSR array."""
    diagonal = np.array(matrix.diagonal())
    if isinstance(matrix, np.ndarray):
        none = np.empty((0, 3), np.uint32), np.empty(0, np.uint32), np.empty(0)
        return Precision(np.ascontiguousarray(matrix), *none, diagonal)
    matrix.sort_indices()
    bounds, columns = matrix.indptr, matrix.indices
    middles = np.flatnonzero(columns == np.repeat(np.arange(len(diagonal)), np.diff(bounds)))
    starts = np.column_stack([bounds[:-1], middles, bounds[1:]]).astype(np.uint32)
    return Precision(np.empty((0, 0)), starts, columns.astype(np.uint32), matrix.data, diagonal)


@inner
def row_product(q: Precision, site: int, vector: Array) -> float:
    """``Q[site] @ vector``."""
    total = 0.0
    if len(q.dense):
        for j in range(len(vector)):
            total += q.dense[site, j] * vector[j]
    else:
        for j in range(q.starts[site, 0], q.starts[site, 2]):
            total += q.entries[j] * vector[q.columns[j]]
    return total


@inner
def add_rows(q: Precision, sites: Array, weights: Array, out: Array) -> None:
    """``out += weights @ Q[sites]``."""
    if len(q.dense):
        last = len(sites) - 1
        for a in range(0, len(sites), 2):  # two rows a pass halve the traffic to `out`
            b = min(a + 1, last)
            one, two = q.dense[sites[a]], q.dense[sites[b]]
            first, second = weights[a], weights[b] * (b - a)
            for j in range(len(out)):
                out[j] += first * one[j] + second * two[j]
        return
    for a in range(len(sites)):
        for j in range(q.starts[sites[a], 0], q.starts[sites[a], 2]):
            out[q.columns[j]] += weights[a] * q.entries[j]


@inner
def quadratic(q: Precision, sites: Array, change: Array, zeros: Array) -> float:
    """``d' Q d`` for ``d`` equal to `change` at the ascending `sites`, and zero elsewhere.

    `zeros`, of shape (all sites, 3), is work space and is left as it was found.
    """
    total = 0.0
    for a in range(len(sites)):
        site, earlier = sites[a], 0.0
        if len(q.dense):
            for b in range(a):
                earlier += q.dense[site, sites[b]] * change[b]
        else:
            for j in range(q.starts[site, 0], q.starts[site, 1]):
                earlier += q.entries[j] * zeros[q.columns[j], 0]
        zeros[site, 0] = change[a]
        total += change[a] * (2 * earlier + q.diagonal[site] * change[a])
    for a in range(len(sites)):
        zeros[sites[a], 0] = 0.0
    return total


@inner
def gram(q: Precision, sites: Array, vectors: Array, zeros: Array) -> tuple[float, ...]:
    """`quadratic` for three `vectors` (3, sites) at once: the forms xx, yy, zz, xy, xz and yz."""
    xx = yy = zz = xy = xz = yz = 0.0
    for a in range(len(sites)):
        site, x, y, z = sites[a], vectors[0, a], vectors[1, a], vectors[2, a]
        half = q.diagonal[site] / 2
        qx, qy, qz = half * x, half * y, half * z
        if len(q.dense):
            for b in range(a):
                entry = q.dense[site, sites[b]]
                qx += entry * vectors[0, b]
                qy += entry * vectors[1, b]
                qz += entry * vectors[2, b]
        else:
            for j in range(q.starts[site, 0], q.starts[site, 1]):
                entry, column = q.entries[j], q.columns[j]
                qx += entry * zeros[column, 0]
                qy += entry * zeros[column, 1]
                qz += entry * zeros[column, 2]
            zeros[site, 0], zeros[site, 1], zeros[site, 2] = x, y, z
        xx, yy, zz = xx + 2 * x * qx, yy + 2 * y * qy, zz + 2 * z * qz
        xy, xz, yz = xy + x * qy + y * qx, xz + x * qz + z * qx, yz + y * qz + z * qy
    if not len(q.dense):
        for a in range(len(sites)):
            zeros[sites[a], 0] = zeros[sites[a], 1] = zeros[sites[a], 2] = 0.0
    return xx, yy, zz, xy, xz, yz
