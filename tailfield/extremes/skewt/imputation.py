"""Readings that are censored or missing, as latent values of the Gaussian field ``v``.

A reading ``y`` has ``v = (y - mean) / sigma - skew z``. If it was censored, that formula at the
threshold is a ceiling on ``v``.
"""

import math

from tailfield.core.compiled import jit
from tailfield.core.typing import Array, Generator

from .precision import Precision, inner, row_product

OBSERVED, CENSORED, MISSING = 0, 1, 2


@inner
def log_ndtr(x: float) -> float:
    """The log of the normal distribution function; by Mills's ratio where it would underflow."""
    if x > -30:
        return math.log(math.erfc(-x / math.sqrt(2)) / 2)
    return -x * x / 2 - math.log(math.sqrt(2 * math.pi) * (-x - 1 / (x + 2 / x)))


@inner
def excess(floor: float, rng: Generator) -> float:
    """How far above `floor` a standard normal lies, given that it does (Robert 1995)."""
    if floor < -0.2:
        while True:
            draw = rng.standard_normal()
            if draw > floor:
                return draw - floor
    rate = (floor + math.sqrt(floor * floor + 4)) / 2
    while True:
        draw = rng.standard_exponential() / rate
        if not (floor + draw - rate) ** 2 > 2 * rng.standard_exponential():
            return draw


@jit
def impute(
    q: Precision, fields: Array, ceilings: Array, kinds: Array, relaxation: float, rng: Generator
) -> None:
    """One Gibbs sweep over the unobserved entries of `fields` (days, sites), in place.

    Far from its ceiling a value is over-relaxed (Adler 1981): thrown to the other side of its
    conditional mean, which moves whole censored regions several times faster.
    """
    noise = math.sqrt(1 - relaxation**2)
    for site in range(fields.shape[1]):
        sd = 1 / math.sqrt(q.diagonal[site])
        for day in range(len(fields)):
            if kinds[day, site] == OBSERVED:
                continue
            offset = row_product(q, site, fields[day]) * sd * sd
            mean = fields[day, site] - offset
            ceiling = ceilings[day, site] if kinds[day, site] == CENSORED else math.inf
            if ceiling - mean < sd:
                fields[day, site] = ceiling - sd * excess((mean - ceiling) / sd, rng)
                continue
            draw = mean - relaxation * offset + noise * sd * rng.standard_normal()
            if draw < ceiling:
                fields[day, site] = draw


@inner
def follow_ceiling(gap: float, rise: float, softness: float) -> tuple[float, float]:
    """The new gap of a censored value below a ceiling that rises, and the Jacobian of that map.

    Holding the reading fixed would pin the scale of its cell to imputed values, and holding ``v``
    fixed would break the ceiling. So ``gap - softness / gap`` rises with the ceiling: a value far
    below stays where it is, and one close by is pushed along.
    """
    before = gap + softness / gap
    free = 2 * gap - before + rise
    after = math.sqrt(free * free + 4 * softness)
    moved = (free + after) / 2 if free > 0 else 2 * softness / (after - free)
    return moved, moved * before / (after * gap)
