"""The latent patches of the GEV link: compiled steps that need no stable density.

Site ``i`` is occupied when a Poisson process of rate ``lambda_i = sum_l A_l c_il`` has an arrival
before time one, where ``c_il = (w_il / z_i)^(1 / alpha)``. Each stable effect ``A_l`` is a sum of
jumps with intensity proportional to ``J^(-1 - alpha)``. Give every presence the time ``u_i`` of its
first arrival, and call the presences whose first arrivals came from one jump a *patch*. With
``T_l = sum_absent c_il + sum_present u_i c_il``, all of ``A`` integrates out::

    p(y, u, patches) = exp(-sum_l T_l^alpha)
                       prod_B alpha (1 - alpha)_(|B| - 1) sum_l T_l^(alpha - |B|) prod_(i in B) c_il

where ``(x)_k`` is the rising factorial. So the unknowns grow with the number of presences, which
are rare, and not with the number of knots. Given all this, patch ``B`` at knot ``l`` has a
Gamma(``|B| - alpha``, ``T_l``) jump, and the rest of ``A_l`` is stable, tilted by ``T_l``.

Everything is in logs. ``log_c`` has a row for each presence and a column for each knot,
``log_absent`` is the absences' part of ``log_tilt`` = log T, and ``labels`` numbers each
presence's patch from zero, with no gaps.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tailfield.core.compiled import jit
from tailfield.extremes.binary.nearby import NEGLIGIBLE
from tailfield.extremes.stable import Floats

Integers = NDArray[np.int64]

_JUMP_PROPOSALS = 6


def draw_log_gamma(shape: Floats, rng: Generator) -> Floats:
    """Logs of standard gamma draws, which for a small shape would underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(len(shape)) / shape


def log_chance(log_rate: Floats) -> Floats:
    """``log(1 - exp(-rate))``, the chance of an arrival before time one."""
    tempered = np.minimum(np.maximum(log_rate, -NEGLIGIBLE), NEGLIGIBLE)
    return np.log(-np.expm1(-np.exp(tempered))) + np.minimum(log_rate - tempered, 0.0)


def draw_log_wait(log_rate: Floats, rng: Generator) -> Floats:
    """The log time of the first arrival, given that it comes before time one."""
    log_rate = np.maximum(log_rate, -NEGLIGIBLE)  # the wait is uniform from there down
    chance = np.exp(log_chance(log_rate)) * (1 - rng.random(len(log_rate)))
    return np.log(-np.log1p(-chance)) - log_rate


@jit
def log_add(a: float, b: float) -> float:
    """``log(exp(a) + exp(b))``, skipping the work when one is negligible."""
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - NEGLIGIBLE else high


@jit
def _scale_weights(terms: Floats) -> float:
    """Overwrite log weights with running sums of weights, and return the log of their total."""
    top, total = -np.inf, 0.0
    for term in terms:
        top = term if term > top else top
    for j in range(len(terms)):
        if terms[j] > top - NEGLIGIBLE:
            total += math.exp(terms[j] - top)
        terms[j] = total
    return top + math.log(total)


@jit
def locate(running: Floats, point: float) -> int:
    """The first index at which a running sum is above ``point``."""
    low, high = 0, len(running) - 1
    while low < high:
        middle = (low + high) // 2
        if running[middle] > point:
            high = middle
        else:
            low = middle + 1
    return low


@jit
def _pick(running: Floats, rng: Generator) -> int:
    """An index drawn in proportion to the steps of a running sum."""
    return locate(running, rng.random() * running[-1])


@jit
def _log_mean_wait(log_rate: float) -> float:
    """``log((1 - exp(-rate)) / rate)``."""
    if abs(log_rate) > NEGLIGIBLE:
        return min(0.0, -log_rate)
    return math.log(-math.expm1(-math.exp(log_rate))) - log_rate


@jit
def sum_by_patch(rows: Floats, labels: Integers) -> tuple[Floats, Floats]:
    """The sum of ``rows`` within each patch, and the patches' sizes."""
    count = 0
    for label in labels:
        count = max(count, label + 1)
    sums, sizes = np.zeros((count, rows.shape[1])), np.zeros(count)
    for i in range(len(labels)):
        sizes[labels[i]] += 1.0
        for knot in range(rows.shape[1]):
            sums[labels[i], knot] += rows[i, knot]
    return sums, sizes


@jit
def log_partition(
    patch_gaps: Floats, sizes: Floats, log_tilt: Floats, alpha: float, decay: float
) -> float:
    """The log of the density above, with ``exp(-decay * gap_il)`` in the place of ``c_il``."""
    total, terms = 0.0, np.empty(len(log_tilt))
    for knot in range(len(log_tilt)):
        total -= math.exp(alpha * log_tilt[knot])
    for patch, size in enumerate(sizes):
        for knot in range(len(log_tilt)):
            terms[knot] = (alpha - size) * log_tilt[knot] - decay * patch_gaps[patch, knot]
        total += _scale_weights(terms) + math.lgamma(size - alpha)
    return total + len(sizes) * (math.log(alpha) - math.lgamma(1.0 - alpha))


@jit
def add_columns(start: Floats, log_c: Floats, log_factors: Floats) -> Floats:
    """``log(exp(start_l) + sum_i factor_i c_il)`` for each column."""
    result = start.copy()
    for i in range(len(log_c)):
        for knot in range(len(start)):
            result[knot] = log_add(result[knot], log_factors[i] + log_c[i, knot])
    return result


@jit
def regroup(
    labels: Integers, log_c: Floats, log_tilt: Floats, alpha: float, rng: Generator
) -> Integers:
    """Draw each patch's knot, then let each presence join a patch or found one.

    ``labels`` is changed in place, and the knots of the new patches are returned.
    """
    count, rank = len(labels), len(log_tilt)
    sums, old_sizes = sum_by_patch(log_c, labels)
    used, terms = len(sums), np.empty(rank + count)
    knots, sizes = np.zeros(count, np.int64), np.zeros(count)
    for patch in range(used):
        sizes[patch] = old_sizes[patch]
        for knot in range(rank):
            terms[knot] = (alpha - sizes[patch]) * log_tilt[knot] + sums[patch, knot]
        _scale_weights(terms[:rank])
        knots[patch] = _pick(terms[:rank], rng)

    for i in range(count):
        left = labels[i]
        sizes[left] -= 1.0
        if sizes[left] == 0.0:  # the last patch takes the emptied number
            used -= 1
            knots[left], sizes[left] = knots[used], sizes[used]
            for other in range(count):
                if labels[other] == used:
                    labels[other] = left
        for knot in range(rank):
            terms[knot] = (alpha - 1.0) * log_tilt[knot] + log_c[i, knot]
        for patch in range(used):
            share = log_c[i, knots[patch]] - log_tilt[knots[patch]]
            terms[rank + patch] = math.log((sizes[patch] - alpha) / alpha) + share
        _scale_weights(terms[: rank + used])
        choice = _pick(terms[: rank + used], rng)
        if choice < rank:
            knots[used], sizes[used], choice = choice, 0.0, rank + used
            used += 1
        labels[i] = choice - rank
        sizes[labels[i]] += 1.0
    return knots[:used].copy()


@jit
def draw_tilted_stable(log_tilt: Floats, alpha: float, rng: Generator) -> Floats:
    """Exact draws of log A from the stable density times ``exp(-T A)``.

    A stable draw is kept with chance ``exp(-T A)``. The variable is first divided into about
    ``T^alpha`` independent parts, so that each is kept at least once in ``e`` tries.
    """
    result, rest = np.full(len(log_tilt), -np.inf), 1.0 - alpha
    for knot in range(len(log_tilt)):
        parts = 1 + int(math.exp(alpha * log_tilt[knot]))
        missing = parts
        while missing:
            angle, e = math.pi * (1.0 - rng.random()), rng.standard_exponential()
            remainder = math.sin(rest * angle) / e  # Kanter's representation
            log_part = math.log(remainder / (parts * math.sin(angle))) / alpha
            log_part += math.log(math.sin(alpha * angle) / remainder)
            if math.exp(log_part + log_tilt[knot]) < rng.standard_exponential():
                result[knot] = log_add(result[knot], log_part)
                missing -= 1
    return result


@jit
def _crowding(log_jump: float, log_c: Floats, knot: int, log_others: Floats) -> float:
    """The change in ``sum_i log((1 - exp(-lambda_i)) / lambda_i)`` when a jump joins the others."""
    total = 0.0
    for i, other in enumerate(log_others):
        added = log_jump + log_c[i, knot]
        if added > max(other, 0.0) - NEGLIGIBLE:
            total += _log_mean_wait(log_add(other, added)) - _log_mean_wait(other)
    return total


@jit
def _move_jump(
    log_jump: float,
    knot: int,
    size: float,
    own: Floats,
    log_others: Floats,
    log_c: Floats,
    log_absent: Floats,
    alpha: float,
    rng: Generator,
) -> tuple[float, int]:
    """Metropolis steps on one patch's jump and knot; ``own`` is its members' sum of ``log_c``.

    A new knot is drawn from the members' geometric mean weight, and the jump is rescaled to keep
    their mean log rate. Log jumps vary on the scales of both 1 and ``1 / alpha``, so steps do too.
    """
    running = np.empty(len(own))
    for other in range(len(own)):
        running[other] = alpha * own[other] / size
    _scale_weights(running)
    current, new_jump, new_knot = -np.inf, log_jump, knot
    for _ in range(1 + _JUMP_PROPOSALS):  # the first pass evaluates the present state
        density = (size - alpha) * new_jump + (1.0 - alpha / size) * own[new_knot]
        density += _crowding(new_jump, log_c, new_knot, log_others)
        density -= math.exp(new_jump + log_absent[new_knot])
        if density > current - rng.standard_exponential():
            current, log_jump, knot = density, new_jump, new_knot
        new_knot = _pick(running, rng) if rng.random() < 0.5 else knot
        step = 2.0 * rng.standard_normal() * alpha ** -rng.random()
        new_jump = log_jump + (own[knot] - own[new_knot]) / size + step
    return log_jump, knot


@jit
def move_jumps(
    log_jumps: Floats,
    knots: Integers,
    labels: Integers,
    log_rest: Floats,
    log_c: Floats,
    log_absent: Floats,
    alpha: float,
    rng: Generator,
) -> Floats:
    """Move every patch's jump and knot in place, with the arrival times integrated out.

    ``log_rest`` is each knot's effect without the jumps. Returns log lambda at the presences.
    Rates are built up from both ends and never subtracted, since a jump can dwarf all the others.
    """
    sums, sizes = sum_by_patch(log_c, labels)
    count, terms = len(labels), np.empty(len(log_rest))
    earlier, others = np.empty(count), np.empty(count)
    later = np.full((len(knots), count), -np.inf)
    for i in range(count):
        for knot in range(len(log_rest)):
            terms[knot] = log_rest[knot] + log_c[i, knot]
        earlier[i] = _scale_weights(terms)
        for patch in range(len(knots) - 1, 0, -1):
            added = log_jumps[patch] + log_c[i, knots[patch]]
            later[patch - 1, i] = log_add(later[patch, i], added)
    for patch, size in enumerate(sizes):
        for i in range(count):
            others[i] = log_add(earlier[i], later[patch, i])
        log_jumps[patch], knots[patch] = _move_jump(
            log_jumps[patch], knots[patch], size, sums[patch], others, log_c, log_absent, alpha, rng
        )
        for i in range(count):
            earlier[i] = log_add(earlier[i], log_jumps[patch] + log_c[i, knots[patch]])
    return earlier
