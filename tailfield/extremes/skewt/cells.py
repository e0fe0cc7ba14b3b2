"""One day's sites as they pass from cell to cell, and what that does to the likelihood.

Beside the field ``v`` its product with the precision, ``Q v``, is kept up, so a change at ``m``
sites is judged in ``m^2`` operations. The *ceiling* of a site is ``s r - skew z``, for the marks of
its cell and its residual ``r``. An observed ``v`` equals its ceiling, a censored one lies a *gap*
below it and follows it softly, and a missing one stays where it is. So imputed readings put up
little resistance to a move.
"""

import math
from typing import NamedTuple

import numpy as np

from tailfield.core.typing import Array

from .copula import DEGREES, SCALE, SLANT
from .guide import Guide, log_guide, make_guide
from .imputation import CENSORED, OBSERVED, follow_ceiling
from .precision import Precision, add_rows, gram, inner, quadratic

# Rows of `Board.table`. RATE is dv / d ceiling, and BEND its derivative in v. REACH is the squared
# distance to the site's knot. CHANGE and NEW_GAP are in the order of the sites listed.
X, Y, RESIDUAL, GRADIENT, CEILING, GAP, RATE, BEND, REACH, CHANGE, NEW_GAP = range(11)
KIND, OWNER, HEIR, LISTED, FOLLOWING = range(5)  # rows of `Board.lists`
LEAST_RATE = 0.12  # the guide ignores values that lie so far below their ceiling


class Board(NamedTuple):
    """Work space for one day."""

    table: Array
    lists: Array
    terms: Array  # (knots + 1, 3): s, skew z and log s of each cell, then of one on trial
    vectors: Array
    zeros: Array
    flags: Array
    words: Array  # the flags, eight at a time

    @classmethod
    def of(cls, sites: Array, knots: int) -> "Board":
        """For sites of shape (sites, 2)."""
        n = len(sites)
        table, flags = np.zeros((11, n)), np.zeros((n + 7) // 8 * 8, np.uint8)
        table[[X, Y]] = sites.T
        work = np.zeros((knots + 1, 3)), np.zeros((3, n)), np.zeros((n, 3))
        return cls(table, np.zeros((5, n + 8), np.uint32), *work, flags, flags.view(np.uint64))


@inner
def set_terms(terms: Array, slot: int, s: float, shift: float) -> None:
    """Enter the marks of one cell."""
    terms[slot, 0], terms[slot, 1], terms[slot, 2] = s, shift, math.log(s)


@inner
def claim(board: Board, east: float, north: float) -> int:
    """List the sites that a further knot at this place would take, and return their count."""
    table, flags, listed, count = board.table, board.flags, board.lists[LISTED], np.uint32(0)
    for i in range(table.shape[1]):
        flags[i] = (table[X, i] - east) ** 2 + (table[Y, i] - north) ** 2 < table[REACH, i]
    for word in range(len(board.words)):  # near sites are near in order, so most words are zero
        if board.words[word]:
            for bit in range(8):
                listed[count] = 8 * word + bit
                count = np.uint32(count + flags[8 * word + bit])
    return int(np.int64(count))


@inner
def shift(q: Precision, board: Board, sites: Array, heir: int) -> float:
    """Work out the change in ``v`` if `sites` passed to `heir`, or each to its own if that is -1.

    Returns the log Jacobian less the change times ``Q v``.
    """
    table, lists, terms, gain, jacobian = board.table, board.lists, board.terms, 0.0, 1.0
    for a in range(len(sites)):
        site = sites[a]
        lists[HEIR, site] = new = lists[HEIR, site] if heir < 0 else np.uint32(heir)
        change = terms[new, 0] * table[RESIDUAL, site] - terms[new, 1] - table[CEILING, site]
        if lists[KIND, site] == OBSERVED:
            gain += terms[new, 2] - terms[lists[OWNER, site], 2]
        elif lists[KIND, site] == CENSORED:
            gap, slope = follow_ceiling(table[GAP, site], change, 1 / q.diagonal[site])
            table[NEW_GAP, a], change = gap, change + table[GAP, site] - gap
            jacobian *= slope
            if not 1e-100 < jacobian < 1e100:
                gain, jacobian = gain + math.log(jacobian), 1.0
        else:
            change = 0.0
        table[CHANGE, a] = change
        gain -= change * table[GRADIENT, site]
    return gain + math.log(jacobian)


@inner
def weigh(q: Precision, board: Board, sites: Array, heir: int) -> float:
    """The exact gain in log likelihood if `sites` passed to `heir`."""
    return shift(q, board, sites, heir) - quadratic(q, sites, board.table[CHANGE], board.zeros) / 2


@inner
def commit(q: Precision, board: Board, sites: Array) -> None:
    """Make the change that `shift` last worked out."""
    table, lists = board.table, board.lists
    add_rows(q, sites, table[CHANGE], table[GRADIENT])
    for a in range(len(sites)):
        lists[OWNER, sites[a]], table[GAP, sites[a]] = lists[HEIR, sites[a]], table[NEW_GAP, a]
    refresh(q, board, sites)


@inner
def refresh(q: Precision, board: Board, sites: Array) -> None:
    """Work out the ceilings of some sites, and how closely their values follow them."""
    table, lists, terms = board.table, board.lists, board.terms
    for a in range(len(sites)):
        site = sites[a]
        owner, kind = lists[OWNER, site], lists[KIND, site]
        table[CEILING, site] = terms[owner, 0] * table[RESIDUAL, site] - terms[owner, 1]
        rate, bend = 1.0 * (kind == OBSERVED), 0.0
        if kind == CENSORED:
            stiffness = table[GAP, site] * q.diagonal[site]
            rate = 1 / (1 + stiffness * table[GAP, site])
            bend = 2 * stiffness * rate * rate
        table[RATE, site], table[BEND, site] = rate, bend


@inner
def log_prior(margin: Array, s: float, z: float) -> float:
    """Of ``log s`` and ``z``, up to a constant."""
    return margin[DEGREES] * (math.log(s) - (margin[SCALE] * s) ** 2 / 2) - z * z / 2


@inner
def survey(q: Precision, board: Board, sites: Array, margin: Array) -> tuple[Guide, float]:
    """The guide for a new cell of `sites`, and the log evidence for it.

    Each ceiling would rise by ``s r - skew z - c``, and the gain is taken to be quadratic in that:
    exactly so for observed values, and with the expected curvature for censored ones.
    """
    table, lists, vectors = board.table, board.lists, board.vectors
    rr = ee = cc = re = rc = ec = by_r = by_e = by_c = seen = 0.0
    count = 0
    for a in range(len(sites)):
        site = sites[a]
        r, c = table[RESIDUAL, site], table[CEILING, site]
        used = table[RATE, site] > LEAST_RATE
        rate, bend = used * table[RATE, site], used * table[BEND, site]
        lists[FOLLOWING, count] = site
        vectors[0, count], vectors[1, count], vectors[2, count] = rate * r, rate, rate * c
        count += used
        slope, extra = bend - rate * table[GRADIENT, site], bend * bend
        observed = lists[KIND, site] == OBSERVED
        by_r, by_e, seen = by_r + slope * r, by_e + slope, seen + observed
        by_c += slope * c + observed * board.terms[lists[OWNER, site], 2]
        rr, ee, cc = rr + extra * r * r, ee + extra, cc + extra * c * c
        re, rc, ec = re + extra * r, rc + extra * r * c, ec + extra * c
    forms, slant = gram(q, lists[FOLLOWING, :count], vectors, board.zeros), margin[SLANT]
    power = seen + margin[DEGREES]
    square = rr + forms[0] + margin[DEGREES] * margin[SCALE] ** 2
    linear, depth = by_r + rc + forms[4], 1 + slant * slant * (ee + forms[1])
    pull, link = -slant * (by_e + ec + forms[5]), slant * (re + forms[3])
    guide = make_guide(power, square, linear, depth, pull, link)
    s = guide.peak
    z = max(pull + link * s, 0.0) / depth
    height = power * math.log(s) + s * (linear - square * s / 2) + depth * z * z / 2
    return guide, height - by_c - (cc + forms[2]) / 2 - log_guide(guide, s, z)
