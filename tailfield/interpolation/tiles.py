"""Cutting points into compact groups that can share their work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tailfield.core.gaussian_process import Sample
from tailfield.core.typing import Array

_BLOCK = 400  # the most places in a block
_BLOCK_PAIRS = 1_500_000  # the most pairs of places, over all blocks, that estimation looks at
_CELL_SHARE = 0.5  # of the radius of its neighbourhood, that half a cell's diagonal may be
_DEEPEST = 24


class Patch(NamedTuple):
    """Some targets, and the stations that they are predicted from."""

    rows: Array
    members: Array


class Block(NamedTuple):
    """Some places of one sample that lie near each other."""

    sample: int
    rows: Array


def split(points: Array, size: int) -> list[Array]:
    """Groups of at most `size` rows, by halving the points along their longest side."""
    groups, waiting = [], [np.arange(len(points))] if len(points) else []
    columns = np.ascontiguousarray(points.T)
    while waiting:
        rows = waiting.pop()
        if len(rows) <= size:
            groups.append(rows)
            continue
        inside, half = columns.take(rows, axis=1), len(rows) // 2
        order = np.argpartition(inside[np.argmax(np.ptp(inside, axis=1))], half)
        waiting += [rows[order[half:]], rows[order[:half]]]
    return groups


def estimation_blocks(samples: Sequence[Sample]) -> list[Block]:
    """The blocks on which spans and variograms are judged: all, or an even spread if many."""
    blocks = [
        Block(index, np.sort(rows))
        for index, sample in enumerate(samples)
        for rows in split(sample.inputs[:, :2], _BLOCK)
    ]
    pairs = sum(max(len(block.rows), 100) ** 2 for block in blocks)
    kept = min(len(blocks), len(blocks) * _BLOCK_PAIRS // pairs)
    return [blocks[int((place + 0.5) * len(blocks) / kept)] for place in range(kept)]


def thinned(sample: Sample, size: int) -> Array:
    """At most `size` rows, spread over the whole network as densely as its places are."""
    groups = split(sample.inputs[:, :2], -(-len(sample.values) // 2 ** int(np.log2(size))))
    return np.sort([np.sort(rows)[len(rows) // 2] for rows in groups])


def patches(stations: KDTree, targets: Array, neighbours: int) -> list[Patch]:
    """Group targets by the cells of a quadtree, each with the stations nearest to its centre.

    A cell is quartered until it is small beside the disc that holds those stations, so that every
    target lies well inside its neighbourhood. The cells depend on the stations alone: a target
    gets the same neighbours whatever other targets come with it.
    """
    side = float(np.max(stations.maxes - stations.mins)) or 1.0
    # The odd offset keeps the outermost stations, and regular grids, off the edges of cells.
    corner = stations.mins - 0.0137 * side
    found: list[Patch] = []
    rows, position = np.arange(len(targets)), ((targets - corner) / side).clip(-1e3, 1e3)
    for depth in range(_DEEPEST + 1):
        cell = np.floor(position[rows] * 2**depth)
        keys = cell[:, 0] * 2.0**26 + cell[:, 1]
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=np.inf))
        width = side / 2**depth
        distance, nearest = stations.query(corner + (cell[order[starts]] + 0.5) * width, neighbours)
        small = (width / np.sqrt(2) <= _CELL_SHARE * distance[:, -1]) | (depth == _DEEPEST)
        groups = np.split(rows[order], starts[1:])
        found += [Patch(groups[each], np.sort(nearest[each])) for each in np.flatnonzero(small)]
        rows = rows[order][np.repeat(~small, np.diff(starts, append=len(rows)))]
        if not len(rows):
            break
    return found
