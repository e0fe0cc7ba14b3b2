"""An unbiased estimate of the GEV link's likelihood, by a particle filter over the presences.

In the terms of `patches`, a jump ``J`` at knot ``l`` arrives at site ``i`` at rate ``J c_il``, and
*hits* it by arriving before time one. Put the presences in order, and let ``T_il`` be the sum of
``c`` over the absences and the presences before ``i``. The jumps that hit no absence, and whose
first hit is presence ``i``, are a Poisson process, independent of the others, with mean count::

    h_i = sum_l (T_il + c_il)^alpha - T_il^alpha

The size of such a jump is Gamma(``a``, ``r``), with ``a = 1 - alpha`` and ``r^alpha`` uniform
between ``T_il^alpha`` and ``(T_il + c_il)^alpha``. It is never drawn. At each later presence a miss
adds ``c`` to ``r``, and a hit at time ``u`` adds ``u c`` to ``r`` and one to ``a``. So::

    P(y) = exp(-sum_l T_1l^alpha) E prod_i (1 - exp(-h_i) prod_jumps (1 + c_il / r)^-a)

where the arrivals at each presence are drawn given that there is a hit.

The estimate lets a Metropolis step change the parameters and every patch at once (Andrieu, Doucet
and Holenstein 2010, JRSS B 72), which is what it takes to pass between a few wide patches and many
narrow ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tailfield.core.compiled import jit
from tailfield.extremes.binary.nearby import NEGLIGIBLE
from tailfield.extremes.binary.patches import Integers, draw_log_gamma, locate, log_add
from tailfield.extremes.stable import Floats

_KNOT, _SHAPE, _LOG_RATE, _HAZARD = range(4)  # what a particle knows of each of its jumps


class Arrivals(NamedTuple):
    """Every jump that hits a presence: its knot, and its log arrival time at each presence.

    A miss is zero. Jumps are in the order of their first hits.
    """

    knots: Integers
    log_times: Floats


class Estimate(NamedTuple):
    """The log of an estimate of ``P(y)``, with the patches and log arrival times of a particle."""

    value: float
    labels: Integers
    log_wait: Floats


def estimate(
    log_c: Floats,
    log_absent: Floats,
    alpha: float,
    count: int,
    rng: Generator,
    held: Arrivals | None = None,
) -> Estimate:
    """Run a filter of `count` particles. Its labels may have gaps.

    If `held` is a draw from the posterior, it is kept as a particle. The estimate then has the
    distribution that it would have at the current point of a pseudo-marginal chain.
    """
    knots, log_times = held or (np.empty(0, np.int64), np.empty((0, 0)))
    powered = _powered_tilts(log_absent, log_c, alpha)
    # A particle has at most a jump a presence and a Poisson number more, which never comes to this.
    room = len(knots) + len(log_c) + 60 + int(3 * (powered[-1] - powered[0]).sum())
    value, labels, log_wait = _filter(log_c, powered, alpha, count, room, knots, log_times, rng)
    return Estimate(value - powered[0].sum(), labels, log_wait)


def complete(
    labels: Integers,
    knots: Integers,
    log_jumps: Floats,
    log_wait: Floats,
    log_c: Floats,
    log_tilt: Floats,
    alpha: float,
    rng: Generator,
) -> Arrivals:
    """Given the patches and their jumps, draw all that arrives after each presence's first."""
    log_left = np.log(-np.expm1(np.minimum(log_wait, -1e-16)))
    powered = _powered_tilts(log_tilt, log_c + log_left[:, None], alpha)
    rates = np.diff(powered, axis=0)
    running = rates.cumsum()
    points = running[-1] * rng.random(rng.poisson(running[-1]))
    first, others = np.divmod(np.searchsorted(running, points, "right"), len(log_tilt))
    gained = rates[first, others] * (1 - rng.random(len(first)))
    levels = powered[first, others] + gained
    log_others = draw_log_gamma(np.full(len(first), 1 - alpha), rng) - np.log(levels) / alpha

    late, sites = len(knots) + np.arange(len(first)), np.arange(len(labels))
    knots = np.append(knots, others)
    log_delay = -rng.gumbel(size=(len(knots), len(sites))) - log_c.T[knots]
    log_delay -= np.append(log_jumps, log_others)[:, None]
    log_delay[late] = np.where(sites < first[:, None], np.inf, log_delay[late])
    for jump, site, level, gain in zip(late, first, levels, gained, strict=True):
        log_delay[jump, site] = _log_gain(level, gain, alpha) - log_c[site, knots[jump]]
    log_times = np.minimum(np.logaddexp(log_wait, log_delay), 0.0)
    log_times[labels, sites] = np.minimum(log_wait, -1e-16)
    order = np.argsort((log_times < 0).argmax(axis=1), kind="stable")
    return Arrivals(knots[order], log_times[order])


@jit
def _log_gain(level: float, gain: float, alpha: float) -> float:
    """``log(r - T)``, where ``r^alpha`` is `level` and exceeds ``T^alpha`` by `gain`."""
    return math.log(level) / alpha + math.log(-math.expm1(math.log1p(-gain / level) / alpha))


@jit
def _powered_tilts(log_start: Floats, log_c: Floats, alpha: float) -> Floats:
    """``T^alpha`` at each knot: at the start, and then as each row of ``c`` is added."""
    powered = np.zeros((len(log_c) + 1, len(log_start)))
    for knot in range(len(log_start)):
        log_tilt = log_start[knot]
        powered[0, knot] = math.exp(alpha * log_tilt)
        for i in range(len(log_c)):
            powered[i + 1, knot] = powered[i, knot]
            if log_c[i, knot] > log_tilt - NEGLIGIBLE:
                log_tilt = log_add(log_tilt, log_c[i, knot])
                powered[i + 1, knot] = math.exp(alpha * log_tilt)
    return powered


@jit
def _filter(
    log_c: Floats,
    powered: Floats,
    alpha: float,
    count: int,
    room: int,
    held_knots: Integers,
    held_times: Floats,
    rng: Generator,
) -> tuple[float, Integers, Floats]:
    """`estimate`, less the absences' term. Particle 0 follows the held jumps, if there are any."""
    size, rank = log_c.shape
    jumps, spare = np.empty((room, count, 4)), np.empty((room, count, 4))
    # By presence and particle: its parent, its number of jumps, and its first arrival.
    parents, used = np.zeros((size, count), np.int64), np.zeros((size + 1, count), np.int64)
    labels, waits = np.zeros((size, count), np.int64), np.zeros((size, count))
    weights, running, chances = np.zeros(count), np.zeros(count), np.zeros(count)
    rates, value, holding = np.zeros(rank), 0.0, len(held_knots) > 0
    for i in range(size):
        rate, total, squares, before = 0.0, 0.0, 0.0, running[-1]
        for knot in range(rank):
            rate += powered[i + 1, knot] - powered[i, knot]
            rates[knot] = rate
        for n in range(count):
            hazard = rate
            for j in range(used[i, n]):
                log_ratio = log_c[i, int(jumps[j, n, _KNOT])] - jumps[j, n, _LOG_RATE]
                jumps[j, n, _HAZARD] = jumps[j, n, _SHAPE] * log_add(0.0, log_ratio)
                hazard += jumps[j, n, _HAZARD]
            chances[n], parents[i, n] = -math.expm1(-hazard), n
            weights[n] = chances[n] * (weights[n] / before if i else 1 / count)
            total, squares = total + weights[n], squares + weights[n] ** 2
            running[n] = total
        if not total > 0.0:
            return -math.inf, labels[0], waits[0]
        value += math.log(total)

        if 2 * total**2 < count * squares:  # resample systematically, round a circle
            point = rng.random() * (running[0] if holding else total)
            for n in range(count):
                parents[i, n] = parent = locate(running, point)
                point += total / count - (total if point + total / count >= total else 0.0)
                for j in range(used[i, parent]):
                    for fact in range(4):
                        spare[j, n, fact] = jumps[j, parent, fact]
            for n in range(count):
                weights[n], running[n] = 1.0, n + 1.0
            jumps, spare = spare, jumps

        # Lay the hazards end to end. Hits are points of a unit Poisson process, given one at least.
        for n in range(count):
            held, j = holding and n == 0, used[i, parents[i, n]]
            point = -math.log1p(-rng.random() * chances[parents[i, n]])
            for old in range(j):
                shape, hazard = jumps[old, n, _SHAPE], jumps[old, n, _HAZARD]
                log_ratio = log_c[i, int(jumps[old, n, _KNOT])] - jumps[old, n, _LOG_RATE]
                growth, log_time = hazard / shape, 0.0
                if held:
                    log_time = held_times[old, i]
                    growth = log_add(0.0, log_time + log_ratio)
                elif point < hazard:
                    growth, point = point / shape, rng.standard_exponential()
                    log_time = min(math.log(math.expm1(growth)) - log_ratio, -1e-16)
                else:
                    point -= hazard
                jumps[old, n, _LOG_RATE] += growth
                jumps[old, n, _SHAPE] += log_time < 0.0
                if log_time < waits[i, n]:
                    labels[i, n], waits[i, n] = old, log_time
            while (j < len(held_knots) and held_times[j, i] < 0.0) if held else point < rate:
                if j == room:
                    raise IndexError("A particle has run out of room for its jumps.")
                if held:
                    knot, log_time = held_knots[j], held_times[j, i]
                    log_tilt = math.log(powered[i, knot]) / alpha
                    log_rate = log_add(log_tilt, log_time + log_c[i, knot])
                else:
                    knot, point = locate(rates, point), point + rng.standard_exponential()
                    gain = (powered[i + 1, knot] - powered[i, knot]) * (1 - rng.random())
                    level = powered[i, knot] + gain
                    log_time = min(_log_gain(level, gain, alpha) - log_c[i, knot], -1e-16)
                    log_rate = math.log(level) / alpha
                jumps[j, n, _KNOT], jumps[j, n, _SHAPE] = knot, 1 - alpha
                jumps[j, n, _LOG_RATE] = log_rate
                if log_time < waits[i, n]:
                    labels[i, n], waits[i, n] = j, log_time
                j += 1
            used[i + 1, n] = j

    n = locate(running, rng.random() * running[-1])
    chosen_labels, chosen_waits = np.zeros(size, np.int64), np.zeros(size)
    for i in range(size - 1, -1, -1):
        chosen_labels[i], chosen_waits[i], n = labels[i, n], waits[i, n], parents[i, n]
    return value, chosen_labels, chosen_waits
