"""The latent values of each cell, and the AR(1) copula that links them from day to day.

``marks`` has shape (4, days, knots): the two coordinates of each knot, the half-normal skew term
``|z|``, and ``1 / sigma``. Each is sent through its own distribution function to a normal score,
and each series of scores is a stationary AR(1). ``memory`` holds the three coefficients: of the
knots, the skew terms and the scales. Days that are ``gap`` steps apart have correlation
``memory ** gap``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address, overload
from scipy import special

from tailfield.core.compiled import jit
from tailfield.core.typing import Array, Generator

from .precision import inner

EAST, NORTH, SKEW, SHARPNESS = range(4)
DEGREES, SCALE, SLANT, INTERCEPT = range(4)  # places in `margin`


class Cells(NamedTuple):
    """What the compiled updates share, and change in place."""

    marks: Array
    scores: Array  # of the marks; kept up only if `temporal`
    margin: Array  # degrees of freedom, scale, skew and intercept
    memory: Array
    gaps: Array  # (days - 1,) whole steps
    box: Array  # the knots lie between the origin and this corner
    temporal: bool
    skewed: bool


def _compilable(name: str, arguments: int) -> Callable[..., float]:
    """A function of `scipy.special` that compiled code calls by name, and so can be cached."""
    symbol = f"tailfield_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.special.cython_special", name))
    signature = numba.float64(*[numba.float64] * arguments, numba.intc)
    external: Any = numba.types.ExternalFunction(symbol, signature)

    def function(*values: float) -> float:
        return getattr(special, name)(*values)

    def one(x: Any) -> Any:
        return lambda x: external(x, 0)

    def two(x: Any, y: Any) -> Any:
        return lambda x, y: external(x, y, 0)

    function.__qualname__ = one.__qualname__ = two.__qualname__ = symbol
    overload(function, strict=False)(one if arguments == 1 else two)
    return function


ndtri, gammainc, gammaincc = map(_compilable, ("ndtri", "gammainc", "gammaincc"), (1, 2, 2))


@inner
def probit(p: float) -> float:
    """The normal quantile, kept finite."""
    return ndtri(min(max(p, 1e-300), 1 - 1e-16))


@inner
def skew_score(z: float) -> float:
    """The normal score of a half-normal value."""
    return probit(math.erf(z / math.sqrt(2))) if z < 1 else -probit(math.erfc(z / math.sqrt(2)))


@inner
def sharpness_score(sharpness: float, degrees: float, scale: float) -> float:
    """The normal score of ``1 / sigma``."""
    shape, ratio = degrees / 2, (scale * sharpness) ** 2
    if ratio < 1:
        return probit(gammainc(shape, shape * ratio))
    return -probit(gammaincc(shape, shape * ratio))


@jit
def rescore(cells: Cells) -> None:
    """Work out every score from its mark."""
    marks, scores, margin = cells.marks, cells.scores, cells.margin
    for t in range(marks.shape[1]):
        for k in range(marks.shape[2]):
            for axis in range(2):
                scores[axis, t, k] = probit(marks[axis, t, k] / cells.box[axis])
            scores[SKEW, t, k] = skew_score(marks[SKEW, t, k])
            sharpness = marks[SHARPNESS, t, k]
            scores[SHARPNESS, t, k] = sharpness_score(sharpness, margin[DEGREES], margin[SCALE])


def marks_from_scores(scores: Array, box: Array, degrees: Any, scale: Any) -> Array:
    """The inverse of `rescore`. Scores have the four kinds first; the rest broadcasts."""
    precision = special.gammainccinv(degrees / 2, special.ndtr(-scores[SHARPNESS])) * 2 / degrees
    return np.array(
        [
            box[0] * special.ndtr(scores[EAST]),
            box[1] * special.ndtr(scores[NORTH]),
            -special.ndtri(special.ndtr(-scores[SKEW]) / 2),
            np.sqrt(np.maximum(precision, 1e-200)) / scale,
        ]
    )


def draw_scores(memory: Array, gaps: Array, knots: int, rng: Generator) -> Array:
    """Draw scores of shape (4, days, knots) from their prior."""
    scores = rng.standard_normal((4, len(gaps) + 1, knots))
    for t, gap in enumerate(gaps, 1):
        rho = memory[[0, 0, 1, 2], None] ** gap
        scores[:, t] = rho * scores[:, t - 1] + np.sqrt(1 - rho**2) * scores[:, t]
    return scores


@inner
def _lagged(memory: float, gap: float) -> float:
    return memory if gap == 1 else memory**gap


@inner
def pull(cells: Cells, kind: int, day: int, knot: int, score: float) -> float:
    """The change in the log copula density if one score took a new value."""
    old, total = cells.scores[kind, day, knot], 0.0
    for other in (day - 1, day + 1):
        if 0 <= other <= len(cells.gaps):
            rho = _lagged(cells.memory[max(kind - 1, 0)], cells.gaps[min(day, other)])
            towards = cells.scores[kind, other, knot] - rho * (score + old) / 2
            total += rho * (score - old) * towards / (1 - rho * rho)
    return total


@inner
def _log_link(rho: float, squares: float, products: float, count: int) -> float:
    """The log copula density of `count` pairs of scores, from their sums."""
    left = 1 - rho * rho
    return rho * (products - rho * squares / 2) / left - count / 2 * math.log(left)


@inner
def log_copula(scores: Array, memory: float, gaps: Array) -> float:
    """The log copula density of the scores (days, knots) of one kind."""
    total = 0.0
    for t in range(len(gaps)):
        squares = products = 0.0
        for k in range(scores.shape[1]):
            squares += scores[t, k] ** 2 + scores[t + 1, k] ** 2
            products += scores[t, k] * scores[t + 1, k]
        total += _log_link(_lagged(memory, gaps[t]), squares, products, scores.shape[1])
    return total


@jit
def update_memory(cells: Cells, prior_sd: float, sweeps: int, rng: Generator) -> Array:
    """Update the autocorrelations, in turn with which knot follows which from day to day.

    The likelihood ignores the labels of knots, so the links between two days can be exchanged at
    the cost of the copula alone. Without that, the labels would hold the autocorrelations still.
    Returns the new labels (days, knots) as indices into the old; the marks are left to the caller.
    """
    scores, memory, gaps = cells.scores, cells.memory, cells.gaps
    days, knots = scores.shape[1:]
    follower = np.empty((days - 1, knots), np.int64)
    squares, products = np.zeros((3, days - 1)), np.zeros((3, days - 1))
    for t in range(days - 1):
        for k in range(knots):
            follower[t, k] = k
            for kind in range(4):
                before, after = scores[kind, t, k], scores[kind, t + 1, k]
                squares[max(kind - 1, 0), t] += before * before + after * after
                products[max(kind - 1, 0), t] += before * after
    for _ in range(sweeps):
        if knots > 1:
            _exchange_links(cells, follower, products, rng)
        for i in range(3):
            count = knots * (2 if i == 0 else 1)
            old = memory[i]
            new = old + 2.4 * rng.random() * rng.standard_normal() / math.sqrt(count * days / 2)
            if abs(new) < 1:
                gain = (old**2 - new**2) / (2 * prior_sd**2)
                for t in range(days - 1):
                    gain += _log_link(_lagged(new, gaps[t]), squares[i, t], products[i, t], count)
                    gain -= _log_link(_lagged(old, gaps[t]), squares[i, t], products[i, t], count)
                if gain > -rng.standard_exponential():
                    memory[i] = new
    labels = np.empty((days, knots), np.int64)
    for k in range(knots):
        labels[0, k] = k
        for t in range(days - 1):
            labels[t + 1, k] = follower[t, labels[t, k]]
    return labels


@jit
def _exchange_links(cells: Cells, follower: Array, products: Array, rng: Generator) -> None:
    scores, knots = cells.scores, follower.shape[1]
    weights, change = np.empty(3), np.empty(3)
    for t in range(len(follower)):
        for i in range(3):
            rho = _lagged(cells.memory[i], cells.gaps[t])
            weights[i] = rho / (1 - rho * rho)
        for k in range(knots):
            other = int(rng.random() * knots)
            mine, theirs, gain = follower[t, k], follower[t, other], 0.0
            change[0] = change[1] = change[2] = 0.0
            for kind in range(4):
                apart = scores[kind, t, k] - scores[kind, t, other]
                term = apart * (scores[kind, t + 1, theirs] - scores[kind, t + 1, mine])
                change[max(kind - 1, 0)] += term
                gain += weights[max(kind - 1, 0)] * term
            if gain > -rng.standard_exponential():
                follower[t, k], follower[t, other] = theirs, mine
                for i in range(3):
                    products[i, t] += change[i]
