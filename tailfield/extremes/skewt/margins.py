"""The scales and skew terms of the cells, and the skew-t margin that they share.

Given the `Sums` a sweep costs nothing that grows with the sites, so the strongly coupled intercept,
skew, degrees of freedom and latent terms are swept many times an iteration.
"""

import math

import numpy as np

from tailfield.core.compiled import jit
from tailfield.core.typing import Array, Generator

from .copula import (
    DEGREES,
    INTERCEPT,
    SCALE,
    SHARPNESS,
    SKEW,
    SLANT,
    Cells,
    log_copula,
    probit,
    pull,
    sharpness_score,
    skew_score,
)
from .guide import peak_of
from .imputation import excess
from .mirror import leap
from .precision import inner, whole
from .priors import Priors
from .sums import Sums, form, restate


@inner
def draw_sharpness(power: float, square: float, linear: float, rng: Generator) -> float:
    """Draw from ``s^(power - 1) exp(-square s^2 / 2 - linear s)`` on the positive half-line.

    The envelope is a gamma or a normal, whichever is tighter; at least 60% of tries succeed.
    """
    peak = peak_of(power, square, -linear)
    if power > 1 and square * peak * peak > 2 * power:
        peak = peak_of(power - 1, square, -linear)
        while True:
            step = rng.standard_normal() / (math.sqrt(square) * peak)
            if (
                step > -1
                and not (power - 1) * (step - math.log1p(step)) > rng.standard_exponential()
            ):
                return peak * (1 + step)
    while True:
        draw = rng.standard_gamma(power) * peak / power
        if not square * (draw - peak) ** 2 > 2 * rng.standard_exponential():
            return max(draw, 1e-100)


@inner
def _update_cells(sums: Sums, cells: Cells, rng: Generator) -> None:
    """Draw each sharpness and skew term from its conditional; the copula may then refuse it."""
    s, z, margin = cells.marks[SHARPNESS], cells.marks[SKEW], cells.margin
    degrees, scale, slant = margin[DEGREES], margin[SCALE], margin[SLANT]
    for t in range(len(s)):
        for k in range(s.shape[1]):
            linear = -sums.squares[t, k, k] * s[t, k]
            for j in range(s.shape[1]):
                linear += sums.squares[t, k, j] * s[t, j] - slant * sums.mixed[t, k, j] * z[t, j]
            square = sums.squares[t, k, k] + degrees * scale**2
            draw = draw_sharpness(sums.counts[t, k] + degrees, square, linear, rng)
            score = sharpness_score(draw, degrees, scale) if cells.temporal else 0.0
            if (
                not cells.temporal
                or pull(cells, whole(SHARPNESS), t, k, score) > -rng.standard_exponential()
            ):
                s[t, k], cells.scores[SHARPNESS, t, k] = draw, score
            if not cells.skewed:
                continue
            linear = slant * sums.levels[t, k, k] * z[t, k]
            for j in range(s.shape[1]):
                linear += sums.mixed[t, j, k] * s[t, j] - slant * sums.levels[t, k, j] * z[t, j]
            sd = 1 / math.sqrt(1 + slant**2 * sums.levels[t, k, k])
            draw = sd * excess(-slant * linear * sd, rng)
            score = skew_score(draw) if cells.temporal else 0.0
            if (
                not cells.temporal
                or pull(cells, whole(SKEW), t, k, score) > -rng.standard_exponential()
            ):
                z[t, k], cells.scores[SKEW, t, k] = draw, score


@inner
def _update_location(sums: Sums, cells: Cells, priors: Priors, rng: Generator) -> None:
    """Draw the intercept and the skew together, and restate the sums about the new intercept."""
    s, z, margin = cells.marks[SHARPNESS], cells.marks[SKEW], cells.margin
    ss = form(s, sums.levels, s) + priors.coefficient_sd**-2
    rs = form(s, sums.mixed, s) - margin[INTERCEPT] * priors.coefficient_sd**-2
    if cells.skewed:
        sz = form(s, sums.levels, z)
        precision = form(z, sums.levels, z) + priors.skew_sd**-2 - sz * sz / ss
        mean = (form(s, sums.mixed, z) - sz * rs / ss) / precision
        margin[SLANT] = mean + rng.standard_normal() / math.sqrt(precision)
        rs -= margin[SLANT] * sz
    shift = rs / ss + rng.standard_normal() / math.sqrt(ss)
    margin[INTERCEPT] += shift
    restate(sums, shift)


@inner
def _stretch_skew(cells: Cells, priors: Priors, scores: Array, rng: Generator) -> None:
    """Trade the skew against the size of all skew terms, which leaves the likelihood alone."""
    z, slant, total = cells.marks[SKEW], cells.margin[SLANT], 0.0
    for value in z.flat:
        total += value * value
    factor = math.sqrt(2 * rng.standard_gamma(z.size / 2) / total)
    gain = -math.log(factor) - (slant / priors.skew_sd) ** 2 * (factor**-2 - 1) / 2
    if cells.temporal:
        for i in range(z.size):
            scores.flat[i] = skew_score(factor * z.flat[i])
        gain += log_copula(scores, cells.memory[1], cells.gaps)
        gain -= log_copula(cells.scores[SKEW], cells.memory[1], cells.gaps)
    if gain > -rng.standard_exponential():
        cells.margin[SLANT] /= factor
        for i in range(z.size):
            z.flat[i] *= factor
            cells.scores[SKEW].flat[i] = scores.flat[i]


@inner
def _update_skew_memory(
    sums: Sums, cells: Cells, priors: Priors, work: Array, rng: Generator
) -> None:
    """Move the skew terms' autocorrelation with their innovations fixed.

    When the skew is near zero the terms are little but prior, and would otherwise hold it still.
    """
    old, scores, z = cells.memory[1], cells.scores[SKEW], cells.marks[SKEW]
    new = old + rng.random() ** 2 * rng.standard_normal()
    if abs(new) >= 1:
        return
    moved, terms = work[0], work[1]
    for t in range(len(z)):
        was, now = (old ** cells.gaps[t - 1], new ** cells.gaps[t - 1]) if t else (0.0, 0.0)
        for k in range(z.shape[1]):
            innovation = (scores[t, k] - was * scores[t - 1, k]) / math.sqrt(1 - was * was)
            moved[t, k] = innovation * math.sqrt(1 - now * now) + (
                now * moved[t - 1, k] if t else 0
            )
            terms[t, k] = -probit(math.erfc(moved[t, k] / math.sqrt(2)) / 4)
    s, slant = cells.marks[SHARPNESS], cells.margin[SLANT]
    gain = slant * (form(s, sums.mixed, terms) - form(s, sums.mixed, z))
    gain -= slant**2 * (form(terms, sums.levels, terms) - form(z, sums.levels, z)) / 2
    if gain - (new**2 - old**2) / (2 * priors.memory_sd**2) > -rng.standard_exponential():
        cells.memory[1] = new
        for i in range(z.size):
            scores.flat[i], z.flat[i] = moved.flat[i], terms.flat[i]


@inner
def _log_tails(
    degrees: float, scale: float, count: float, logs: float, squares: float, priors: Priors
) -> float:
    """The log density of log degrees and log scale given `count` sharpnesses, less the copula."""
    half = degrees / 2
    fit = count * (half * math.log(half * scale**2) - math.lgamma(half))
    fit += degrees * logs - half * scale**2 * squares
    prior = -2 * priors.precision_shape * math.log(scale) - priors.precision_rate / scale**2
    return fit + prior + math.log(degrees)


@inner
def _update_tails(sums: Sums, cells: Cells, priors: Priors, scores: Array, rng: Generator) -> None:
    """Random walks on the degrees of freedom and scale.

    Without the copula, empty cells are integrated out, and must be drawn afresh after this.
    """
    s, margin = cells.marks[SHARPNESS], cells.margin
    count, logs, squares = 0.0, 0.0, 0.0
    for i in range(s.size):
        if cells.temporal or sums.counts.flat[i] > 0:
            count, logs, squares = count + 1, logs + math.log(s.flat[i]), squares + s.flat[i] ** 2
    for _ in range(1 if cells.temporal else 6):
        step = 1.7 * math.sqrt(2 / count)
        degrees = margin[DEGREES] * math.exp(step * rng.standard_normal())
        step /= 2 * (degrees * margin[DEGREES]) ** 0.25  # the same in both directions
        scale = margin[SCALE] * math.exp(step * rng.standard_normal())
        if not priors.least_degrees < degrees < priors.most_degrees:
            continue
        gain = _log_tails(degrees, scale, count, logs, squares, priors)
        gain -= _log_tails(margin[DEGREES], margin[SCALE], count, logs, squares, priors)
        if cells.temporal:
            for i in range(s.size):
                scores.flat[i] = sharpness_score(s.flat[i], degrees, scale)
            gain += log_copula(scores, cells.memory[2], cells.gaps)
            gain -= log_copula(cells.scores[SHARPNESS], cells.memory[2], cells.gaps)
        if gain > -rng.standard_exponential():
            margin[DEGREES], margin[SCALE] = degrees, scale
            for i in range(s.size):
                cells.scores[SHARPNESS].flat[i] = scores.flat[i]


@jit
def update_margins(sums: Sums, cells: Cells, priors: Priors, sweeps: int, rng: Generator) -> None:
    """Sweep the cells and their shared parameters, in place."""
    work = np.zeros((2, cells.marks.shape[1], cells.marks.shape[2]))
    knots = cells.marks.shape[2]
    root = np.zeros((knots + 1, knots))
    for sweep in range(sweeps):
        if cells.skewed and (knots == 1 or sweep % (2 * knots) == 0):
            leap(sums, cells, priors, root, work, rng)
        _update_tails(sums, cells, priors, work[0], rng)
        _update_cells(sums, cells, rng)
        _update_location(sums, cells, priors, rng)
        if cells.skewed:
            _stretch_skew(cells, priors, work[0], rng)
            if cells.temporal:
                _update_skew_memory(sums, cells, priors, work, rng)
