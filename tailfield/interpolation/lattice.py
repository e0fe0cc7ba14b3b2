"""A loess surface interpolated from fits on a lattice, for maps with many cells.

Within a cell the corners' values are blended linearly, each carried to the target along half its
slope, which is exact for a quadratic. The blend is checked against direct fits at the centre of
every cell and on an edge along each axis. A cell that fails is halved, and if it fails again its
targets are fitted directly.

The lattice depends on the stations alone, so a target's value does not depend on other targets.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from tailfield.core.typing import Array
from tailfield.interpolation.local_regression import LocalRegression

_CELLS_A_BANDWIDTH = (8, 16)
_MARGIN = 3  # the checks of a cell must be this many times closer than the tolerance


def interpolate(smoother: LocalRegression, inputs: Array, tolerance: float) -> Array:
    """Like `LocalRegression.evaluate`, to about `tolerance` residual standard deviations."""
    found, rows = np.empty((2, len(inputs))), np.arange(len(inputs))
    bandwidth = float(np.median(smoother.at_sample.bandwidth))
    for cells in _CELLS_A_BANDWIDTH:
        if len(rows):
            good, values = _blend(smoother, inputs[rows], bandwidth / cells, tolerance / _MARGIN)
            found[:, rows[good]], rows = values[:, good], rows[~good]
    found[:, rows] = smoother.evaluate(inputs[rows])
    return found


def _blend(
    smoother: LocalRegression, inputs: Array, spacing: float, tolerance: float
) -> tuple[Array, Array]:
    """Whether each target's cell passes its check, and the blended value and noise gain."""
    origin, step = smoother.sample.inputs.mean(axis=0), spacing * smoother.scale
    position = (inputs - origin) / step
    cells, cell_of = _distinct(np.floor(position))
    corners = np.array(list(product((0, 1), repeat=len(step))))
    vertices, vertex_of = _distinct((cells + corners[:, None]).reshape(-1, len(step)))
    fits = smoother.fit_at(origin + vertices * step)
    slopes = fits.coefficients[:, 1 : len(step) + 1] * (spacing / fits.bandwidth[:, None])
    table = np.vstack([fits.value, np.sqrt(fits.noise_gain), slopes.T / 2])

    def blended(cell: Array, within: Array) -> Array:
        total = np.zeros((2, len(cell)))
        for corner, vertex in zip(corners, vertex_of.reshape(len(corners), -1), strict=True):
            offset, known = within - corner[:, None], table.take(vertex[cell], axis=1)
            known[0] += (known[2:] * offset).sum(axis=0)
            total += (1 - np.abs(offset)).prod(axis=0) * known[:2]
        return total

    def misses(within: Array) -> Array:
        value, gain = smoother.evaluate(origin + (cells + within) * step)
        gaps = np.abs(blended(np.arange(len(cells)), within[:, None]) - [value, np.sqrt(gain)])
        return np.maximum(gaps[0] / np.sqrt(smoother.residual_variance), gaps[1])

    # Errors along different axes can cancel at the centre and add up elsewhere.
    along_edges = sum(map(misses, np.eye(len(step)) / 2))
    close = np.maximum(along_edges, misses(np.full(len(step), 0.5))) <= tolerance
    value, spread = blended(cell_of, np.ascontiguousarray((position - cells[cell_of]).T))
    return close[cell_of], np.array([value, spread**2])


def _distinct(points: Array) -> tuple[Array, Array]:
    """The distinct rows and each row's place among them; far quicker than `np.unique` by rows."""
    order = np.lexsort(points.T)
    fresh = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    place = np.empty(len(points), dtype=np.intp)
    place[order] = np.cumsum(fresh) - 1
    return points[order[fresh]], place
