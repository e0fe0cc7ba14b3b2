"""The change of variable behind both tail distributions.

For a standardised value z and a shape xi, the reduced value is w = log(1 + xi z) / xi, which is z
itself at xi = 0. It is standard Gumbel when z is GEV, and standard exponential when z is
generalised Pareto. Both directions are written as a product with a factor that tends to one, so
they keep full precision through xi = 0 with no switch between formulas.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from tailfield.core.typing import Array
from tailfield.data import InputError


def to_reduced(standard: ArrayLike, shape: ArrayLike) -> Array:
    """Return log(1 + shape z) / shape: -inf below the support and +inf above it."""
    z, xi = np.asarray(standard, dtype=float), np.asarray(shape, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        product = xi * z
        reduced = z * np.where(product == 0, 1.0, np.log1p(product) / product)
    return np.where((product <= -1) | np.isinf(z), np.copysign(np.inf, z), reduced)


def from_reduced(reduced: ArrayLike, shape: ArrayLike) -> Array:
    """Return (exp(shape w) - 1) / shape, which reaches the end points at infinite w."""
    w, xi = np.asarray(reduced, dtype=float), np.asarray(shape, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        product = xi * w
        return np.where(np.isinf(w), np.where(product < 0, -1 / xi, w), w * exprel(product))


def checked_scale(scale: ArrayLike) -> Array:
    """Return ``scale`` as an array, refusing zero and negative values."""
    scale = np.asarray(scale, dtype=float)
    if np.any(scale <= 0):
        raise InputError(f"scale must be positive, but its smallest value is {np.nanmin(scale):g}.")
    return scale


def checked_probability(probability: ArrayLike) -> Array:
    """Return ``probability`` as an array, refusing values outside [0, 1]."""
    probability = np.asarray(probability, dtype=float)
    outside = probability[(probability < 0) | (probability > 1)]
    if outside.size:
        raise InputError(f"A probability lies between 0 and 1, but {outside[0]:g} was given.")
    return probability
