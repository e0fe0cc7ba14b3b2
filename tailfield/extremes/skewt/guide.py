"""A close approximation to the conditional of one cell's sharpness ``s`` and skew term ``z``.

If the field at the cell's sites is linear in them, their log conditional is::

    power log s - square s^2 / 2 + linear s  -  depth z^2 / 2 + (pull + link s) z,    z > 0

Given ``s``, ``z`` is a truncated normal. For ``s`` the guide is the generalised gamma that has the
same mode, curvature and left tail; for an empty cell that is the prior. Its normalising constant
is the evidence for the cell, so a new place for a knot can be judged before anything is drawn.
"""

import math
from typing import NamedTuple

from tailfield.core.typing import Generator

from .imputation import excess, log_ndtr
from .precision import inner


class Guide(NamedTuple):
    """``(s / peak)^exponent`` is a gamma of mean one; ``z / sd`` has mean ``start + slope s``."""

    peak: float
    shape: float
    exponent: float
    start: float
    slope: float
    sd: float


@inner
def peak_of(power: float, square: float, linear: float) -> float:
    """Where ``power log s - square s^2 / 2 + linear s`` is greatest."""
    both = math.sqrt(linear * linear + 4 * square * power) + abs(linear)
    return 2 * power / both if linear < 0 else both / (2 * square)


@inner
def make_guide(
    power: float, square: float, linear: float, depth: float, pull: float, link: float
) -> Guide:
    """Match the conditional with these coefficients."""
    left = square - link * link / depth
    peak = peak_of(power, left, linear + link * pull / depth)
    if pull + link * peak < 0:  # the mode has z at its bound
        left, peak = square, peak_of(power, square, linear)
    exponent, sd = 1 + left * peak * peak / power, 1 / math.sqrt(depth)
    return Guide(peak, power / exponent, exponent, pull * sd, link * sd, sd)


@inner
def draw_marks(guide: Guide, rng: Generator) -> tuple[float, float]:
    """Draw a sharpness and a skew term."""
    ratio = max(rng.standard_gamma(guide.shape) / guide.shape, 1e-100)
    s = guide.peak * ratio ** (1 / guide.exponent)
    return s, guide.sd * excess(-guide.start - guide.slope * s, rng)


@inner
def log_guide(guide: Guide, s: float, z: float) -> float:
    """The log density of ``log s`` and ``z``, up to a constant that all guides share."""
    shape, mean = guide.shape, guide.start + guide.slope * s
    step = guide.exponent * math.log(s / guide.peak)
    sharp = shape * (math.log(shape) + step - math.exp(step)) - math.lgamma(shape)
    skew = -((z / guide.sd - mean) ** 2) / 2 - log_ndtr(mean)
    return sharp + skew + math.log(guide.exponent / guide.sd)
