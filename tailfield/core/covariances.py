"""Stationary, isotropic correlation functions of ``distance / range``.

`range` is gstat's: the exponential is ``exp(-d / range)``, the spherical reaches zero at `range`,
and the Matern is ``2^(1 - v) / Gamma(v) (d / range)^v K_v(d / range)`` with smoothness v.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from tailfield.core.typing import Array

Family: TypeAlias = Literal["matern", "exponential", "spherical"]


def exponential(distance: Array, range: float) -> Array:
    """The exponential correlation."""
    return np.exp(np.asarray(distance) / -range)


def spherical(distance: Array, range: float) -> Array:
    """The spherical correlation, which is valid in up to three dimensions."""
    scaled = np.minimum(np.asarray(distance) / range, 1.0)
    return 1.0 - scaled * (1.5 - 0.5 * scaled * scaled)


def matern(distance: Array, range: float, smoothness: float) -> Array:
    """The Matern correlation, in closed form for smoothness 1/2, 3/2 and 5/2.

    Examples
    --------
    >>> matern(np.array([0.0, 1.0]), 1.0, 1.0).round(4)
    array([1.    , 0.6019])
    """
    scaled = np.asarray(distance, dtype=float) / range
    if smoothness == 0.5:
        return np.exp(-scaled)
    if smoothness == 1.5:
        return (1.0 + scaled) * np.exp(-scaled)
    if smoothness == 2.5:
        return (1.0 + scaled * (1.0 + scaled / 3.0)) * np.exp(-scaled)
    with np.errstate(divide="ignore", invalid="ignore"):  # the limit at zero is set below
        log_bessel = np.log(special.kve(smoothness, scaled)) - scaled
        log_value = smoothness * np.log(scaled / 2) + log_bessel - special.gammaln(smoothness)
    return np.where(scaled == 0, 1.0, np.minimum(2.0 * np.exp(log_value), 1.0))


def correlation(family: Family, distance: Array, range: float, smoothness: float = 1.5) -> Array:
    """The correlation of the named family; only the Matern has a smoothness."""
    if family == "matern":
        return matern(distance, range, smoothness)
    return {"exponential": exponential, "spherical": spherical}[family](distance, range)


def correlation_slope(family: Family, distance: Array, smoothness: float = 1.5) -> Array:
    """The derivative of `correlation` with respect to a positive distance, for a range of one."""
    if family == "spherical":
        return 1.5 * (np.minimum(distance, 1.0) ** 2 - 1.0)
    if family == "exponential" or smoothness == 0.5:
        return -np.exp(-distance)
    if smoothness > 1:
        return -distance * matern(distance, 1.0, smoothness - 1) / (2 * (smoothness - 1))
    distance = np.maximum(distance, 1e-100)
    bessel = special.kv(smoothness - 1, distance)
    return -2 * (distance / 2) ** smoothness * bessel / special.gamma(smoothness)
