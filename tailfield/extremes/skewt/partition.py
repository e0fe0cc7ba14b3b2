"""Moves of one knot at a time, with the scale and skew term of its cell all but integrated out.

The knot is lifted off the map, so that its sites pass to their next nearest knots. Places near and
far are then tried against that one background. Each is screened by the approximate evidence for
its cell; only if it passes are marks drawn for it and the exact ratio worked out. This is delayed
acceptance (Christen and Fox 2005), so the approximation costs efficiency and never exactness.
"""

import math
from typing import NamedTuple

import numpy as np

from tailfield.core.compiled import jit
from tailfield.core.typing import Array, Generator

from .cells import (
    CEILING,
    GAP,
    GRADIENT,
    HEIR,
    KIND,
    LISTED,
    OWNER,
    REACH,
    RESIDUAL,
    Board,
    X,
    Y,
    claim,
    commit,
    log_prior,
    refresh,
    set_terms,
    shift,
    survey,
    weigh,
)
from .copula import (
    DEGREES,
    EAST,
    NORTH,
    SCALE,
    SHARPNESS,
    SKEW,
    SLANT,
    Cells,
    probit,
    pull,
    sharpness_score,
    skew_score,
)
from .guide import draw_marks, log_guide
from .imputation import CENSORED, OBSERVED
from .precision import FAST, Precision, inner, whole

SLACK = 1.0  # the screen overlooks this much loss of log evidence


class Days(NamedTuple):
    """Arrays of shape (days, sites)."""

    fields: Array  # v
    gradients: Array  # Q v
    residuals: Array  # the reading, or the threshold if it is censored, less the mean
    kinds: Array
    owners: Array  # the nearest knot


@jit(fastmath=FAST)
def nearest_knots(sites: Array, marks: Array) -> Array:
    """The cell (days, sites) of each site. `sites` has shape (2, sites)."""
    owners = np.zeros((marks.shape[1], sites.shape[1]), np.int64)
    distances = np.zeros(sites.shape[1])
    for day in range(len(owners)):
        for k in range(marks.shape[2]):
            east, north = marks[EAST, day, k], marks[NORTH, day, k]
            for i in range(len(distances)):
                squared = (sites[0, i] - east) ** 2 + (sites[1, i] - north) ** 2
                nearer = (squared < distances[i]) | (k == 0)
                owners[day, i] += nearer * (k - owners[day, i])
                distances[i] = squared if nearer else distances[i]
    return owners


@jit
def move_knots(
    q: Precision, board: Board, days: Days, cells: Cells, tries: int, far: float, rng: Generator
) -> None:
    """Visit every knot of every day, in place. The gradients are left out of date.

    A share `far` of the `tries` of each visit are anywhere in the box, and the rest are close by.
    """
    for day in range(len(days.fields)):
        _load(q, board, days, cells, day)
        if cells.marks.shape[2] == 1:
            _rescale(q, board, cells, day, tries, rng)
        else:
            for knot in range(cells.marks.shape[2]):
                _visit(q, board, cells, day, knot, tries, far, rng)
        for i in range(days.fields.shape[1]):
            kind, days.owners[day, i] = days.kinds[day, i], board.lists[OWNER, i]
            if kind in (OBSERVED, CENSORED):
                gap = board.table[GAP, i] if kind == CENSORED else 0.0
                days.fields[day, i] = board.table[CEILING, i] - gap


@inner
def _load(q: Precision, board: Board, days: Days, cells: Cells, day: int) -> None:
    table, lists, terms, marks = board.table, board.lists, board.terms, cells.marks
    for k in range(marks.shape[2]):
        set_terms(terms, k, marks[SHARPNESS, day, k], cells.margin[SLANT] * marks[SKEW, day, k])
    for i in range(table.shape[1]):
        k, residual = days.owners[day, i], days.residuals[day, i]
        lists[KIND, i], lists[OWNER, i], lists[LISTED, i] = days.kinds[day, i], k, i
        table[RESIDUAL, i], table[GRADIENT, i] = residual, days.gradients[day, i]
        table[GAP, i] = max(terms[k, 0] * residual - terms[k, 1] - days.fields[day, i], 1e-14)
        table[REACH, i] = _squared(table, i, marks[EAST, day, k], marks[NORTH, day, k])
    refresh(q, board, lists[LISTED, : table.shape[1]])


@inner
def _squared(table: Array, site: int, east: float, north: float) -> float:
    return (table[X, site] - east) ** 2 + (table[Y, site] - north) ** 2


@inner
def _lift(q: Precision, board: Board, marks: Array, day: int, knot: int) -> None:
    """Pass the sites of a knot to their next nearest."""
    table, lists, count = board.table, board.lists, 0
    for i in range(table.shape[1]):
        if lists[OWNER, i] == knot:
            least, heir = math.inf, 0
            for k in range(marks.shape[2]):
                squared = _squared(table, i, marks[EAST, day, k], marks[NORTH, day, k])
                squared = math.inf if k == knot else squared
                heir, least = k if squared < least else heir, min(squared, least)
            lists[LISTED, count], lists[HEIR, i], table[REACH, i] = i, heir, least
            count += 1
    shift(q, board, lists[LISTED, :count], whole(-1))
    commit(q, board, lists[LISTED, :count])


@inner
def _visit(
    q: Precision,
    board: Board,
    cells: Cells,
    day: int,
    knot: int,
    tries: int,
    far: float,
    rng: Generator,
) -> None:
    marks, margin, box, trial = cells.marks, cells.margin, cells.box, cells.marks.shape[2]
    spacing = math.sqrt(box[0] * box[1] / trial)
    _lift(q, board, marks, day, knot)
    evidence = weight = 0.0
    for attempt in range(tries + 1):  # the first only weighs the knot where it stands
        east, north = marks[EAST, day, knot], marks[NORTH, day, knot]
        s, z = marks[SHARPNESS, day, knot], marks[SKEW, day, knot]
        if attempt and rng.random() < far:
            east, north = box[0] * rng.random(), box[1] * rng.random()
        elif attempt:
            step = (0.03 + rng.random() ** 2) * spacing
            east, north = (
                east + step * (2 * rng.random() - 1),
                north + step * (2 * rng.random() - 1),
            )
            if not (0 < east < box[0] and 0 < north < box[1]):
                continue
        gain = across = up = screen = 0.0
        if cells.temporal:
            across, up = probit(east / box[0]), probit(north / box[1])
            gain = pull(cells, whole(EAST), day, knot, across)
            gain += pull(cells, whole(NORTH), day, knot, up)
        sites = board.lists[LISTED, : claim(board, east, north)]
        guide, found = survey(q, board, sites, margin)
        if attempt:
            screen = found - evidence + gain
            screen -= min(max(screen, -SLACK), SLACK)
            if not screen > -rng.standard_exponential():
                continue
            s, z = draw_marks(guide, rng)
        set_terms(board.terms, trial, s, margin[SLANT] * z)
        exact = weigh(q, board, sites, trial) + log_prior(margin, s, z) - log_guide(guide, s, z)
        if not attempt or _accept(cells, day, knot, s, z, exact - weight + gain - screen, rng):
            evidence, weight = found, exact
            marks[EAST, day, knot], marks[NORTH, day, knot] = east, north
            cells.scores[EAST, day, knot], cells.scores[NORTH, day, knot] = across, up
    east, north = marks[EAST, day, knot], marks[NORTH, day, knot]
    set_terms(
        board.terms, knot, marks[SHARPNESS, day, knot], margin[SLANT] * marks[SKEW, day, knot]
    )
    sites = board.lists[LISTED, : claim(board, east, north)]
    shift(q, board, sites, knot)
    commit(q, board, sites)
    for a in range(len(sites)):
        board.table[REACH, sites[a]] = _squared(board.table, whole(sites[a]), east, north)


@inner
def _accept(
    cells: Cells, day: int, knot: int, s: float, z: float, gain: float, rng: Generator
) -> bool:
    """Add the copula's share to a log ratio, and if it is accepted store the new marks."""
    sharp = skew = 0.0
    if cells.temporal:
        sharp, skew = sharpness_score(s, cells.margin[DEGREES], cells.margin[SCALE]), skew_score(z)
        gain += pull(cells, whole(SHARPNESS), day, knot, sharp)
        gain += pull(cells, whole(SKEW), day, knot, skew)
    if not gain > -rng.standard_exponential():
        return False
    cells.marks[SHARPNESS, day, knot], cells.marks[SKEW, day, knot] = s, z
    cells.scores[SHARPNESS, day, knot], cells.scores[SKEW, day, knot] = sharp, skew
    return True


@inner
def _rescale(
    q: Precision, board: Board, cells: Cells, day: int, tries: int, rng: Generator
) -> None:
    """Random walks on the marks of a lone cell, which its censored values follow."""
    marks, margin, n = cells.marks, cells.margin, board.table.shape[1]
    sites, only, trial, seen = board.lists[LISTED, :n], whole(0), marks.shape[2], 0
    for i in range(n):
        seen += board.lists[KIND, i] == OBSERVED
    for _ in range(tries):
        s, z, size = marks[SHARPNESS, day, 0], marks[SKEW, day, 0], 0.2 + 1.5 * rng.random()
        gain = -log_prior(margin, s, z)
        s *= math.exp(size * rng.standard_normal() / math.sqrt(margin[DEGREES] + seen))
        z = abs(z + size * rng.standard_normal() / (1 + 3 * abs(margin[SLANT])))
        set_terms(board.terms, trial, s, margin[SLANT] * z)
        gain += log_prior(margin, s, z) + weigh(q, board, sites, trial)
        if _accept(cells, day, only, s, z, gain, rng):
            set_terms(board.terms, only, s, margin[SLANT] * z)
            shift(q, board, sites, only)
            commit(q, board, sites)
