"""A move of the intercept and the skew with the skew terms drawn afresh, which can change its sign.

Differences in level between days and cells can be read as large ``|z|`` times a positive skew, or
as small ``|z|`` times a negative one about a higher intercept. The posterior often has a mode for
each, and no path between them through zero. So the skew is mirrored, and the intercept moved to
keep the mean. The terms are drawn one by one from truncated normals (the GHK simulator), which for
one knot integrates them out exactly.
"""

import math

import numpy as np

from tailfield.core.typing import Array, Generator

from .copula import INTERCEPT, SHARPNESS, SKEW, SLANT, Cells, log_copula, skew_score
from .imputation import excess, log_ndtr
from .precision import inner
from .priors import Priors
from .sums import Sums, form, restate

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


@inner
def leap(
    sums: Sums, cells: Cells, priors: Priors, root: Array, work: Array, rng: Generator
) -> None:
    """One Metropolis step. `root` (knots + 1, knots) and `work` (2, days, knots) are scratch."""
    s, z, margin = cells.marks[SHARPNESS], cells.marks[SKEW], cells.margin
    old, size = margin[SLANT], 2 * rng.random()
    stretch = size * rng.standard_normal() / math.sqrt(z.size)
    new = old * math.exp(stretch) * (1 if rng.random() < 0.5 else -1)
    first = second = 0.0
    for t in range(len(s)):
        for k in range(s.shape[1]):
            level = sums.levels[t, k, k]
            weight = level / (1 + level * abs(old * new) * (1 - HALF_NORMAL_MEAN**2))
            first, second = first + weight * s[t, k], second + weight * s[t, k] ** 2
    shift = (old - new) * HALF_NORMAL_MEAN * first / second
    shift += size * rng.standard_normal() / math.sqrt(second)
    gain = stretch + shift * (form(s, sums.mixed, s) - shift * form(s, sums.levels, s) / 2)
    gain -= (new * new - old * old) / (2 * priors.skew_sd**2)
    gain -= shift * (margin[INTERCEPT] + shift / 2) / priors.coefficient_sd**2
    gain += _log_weight(sums, s, work[0], new, shift, np.bool_(True), root, rng)
    gain -= _log_weight(sums, s, z, old, 0.0, np.bool_(False), root, rng)
    if cells.temporal:
        for i in range(z.size):
            work[1].flat[i] = skew_score(work[0].flat[i])
        gain += log_copula(work[1], cells.memory[1], cells.gaps)
        gain -= log_copula(cells.scores[SKEW], cells.memory[1], cells.gaps)
    if gain > -rng.standard_exponential():
        margin[SLANT], margin[INTERCEPT] = new, margin[INTERCEPT] + shift
        restate(sums, shift)
        for i in range(z.size):
            z.flat[i], cells.scores[SKEW].flat[i] = work[0].flat[i], work[1].flat[i]


@inner
def _log_weight(
    sums: Sums,
    s: Array,
    z: Array,
    slant: float,
    shift: float,
    fresh: np.bool_,
    root: Array,
    rng: Generator,
) -> float:
    """The log of the terms' density over the simulator's. They are drawn first if `fresh`."""
    knots, total = s.shape[1], 0.0
    for t in range(len(s)):
        for k in range(knots):  # Cholesky's factor, with the whitened linear term as a last row
            linear = 0.0
            for j in range(knots):
                linear += slant * (sums.mixed[t, j, k] - shift * sums.levels[t, k, j]) * s[t, j]
            for i in range(k, knots + 1):
                entry = (i == k) + slant * slant * sums.levels[t, i, k] if i < knots else linear
                for j in range(k):
                    entry -= root[i, j] * root[k, j]
                root[i, k] = math.sqrt(entry) if i == k else entry / root[k, k]
        for k in range(knots - 1, -1, -1):
            floor = -root[knots, k]
            for j in range(k + 1, knots):
                floor += root[j, k] * z[t, j]
            if fresh:
                z[t, k] = excess(floor, rng) / root[k, k]
            total += root[knots, k] ** 2 / 2 + log_ndtr(-floor) - math.log(root[k, k])
    return total
