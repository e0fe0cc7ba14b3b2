"""Distances from many points to a line of many segments, such as a coast or a region's border."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from tailfield.core.typing import Array

_CANDIDATES = 4
_POINTS_AT_ONCE = 100_000


def segments(shapes: Any, pieces: int = 2_000) -> Array:
    """The ends of the segments of lines or polygons' edges, with shape (segments, 2, 2).

    Long segments are cut, so that none is more than one of `pieces` of the whole length.
    """
    parts = shapely.get_parts(shapely.get_parts(shapes))  # twice, for collections of multi-parts
    areas = shapely.get_dimensions(parts) == 2
    lines = np.concatenate([shapely.get_rings(parts[areas]), parts[~areas]])
    lines = lines[shapely.length(lines) > 0]
    if len(lines):
        lines = shapely.segmentize(lines, shapely.length(lines).sum() / pieces)
    points, line = shapely.get_coordinates(lines, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[line[1:] == line[:-1]]


class Outline:
    """Segments in two or three dimensions, indexed by their midpoints.

    A distance is the exact one to the best of the few segments with the nearest midpoints. So it
    is never too small, and too large by less than half a segment.
    """

    def __init__(self, ends: Array) -> None:
        self._starts, self._steps = ends[:, 0], ends[:, 1] - ends[:, 0]
        self._squares = np.maximum((self._steps**2).sum(axis=1), np.finfo(float).tiny)
        self._tree = KDTree(ends.mean(axis=1), compact_nodes=True, balanced_tree=False)

    def distance(self, points: Array, within: float = np.inf) -> Array:
        """The distance from each point. One beyond `within` may be given as infinite."""
        distances = np.full(len(points), np.inf)
        bound = within + np.sqrt(self._squares.max())
        ranks = list(range(1, min(_CANDIDATES, self._tree.n) + 1))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            block = points[start : start + _POINTS_AT_ONCE]
            found = self._tree.query(block, ranks, distance_upper_bound=bound)[1]
            near = np.flatnonzero(found[:, 0] < self._tree.n)
            found = np.where(found[near] < self._tree.n, found[near], found[near, :1])
            offsets, steps = block[near, None] - self._starts[found], self._steps[found]
            along = ((offsets * steps).sum(axis=2) / self._squares[found]).clip(0, 1)
            gaps = np.linalg.norm(offsets - along[..., None] * steps, axis=2)
            distances[start + near] = gaps.min(axis=1, initial=np.inf)
        return distances
