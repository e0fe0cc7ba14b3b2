"""Scales on which a skewed response is modelled, and the way back."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy.special import ndtr

from tailfield.core.typing import Array
from tailfield.data import InputError

Transform: TypeAlias = Literal["sqrt", "log", "log1p"]


def forward(transform: Transform | None, values: Array) -> Array:
    """To the model's scale. Values below the transform's domain map to minus infinity."""
    if transform is None:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        result = {"sqrt": np.sqrt, "log": np.log, "log1p": np.log1p}[transform](values)
    return np.where(np.isnan(result) & ~np.isnan(values), -np.inf, result)


def backward(transform: Transform | None, values: Array) -> Array:
    """To the user's scale. A negative square root is a zero."""
    if transform is None:
        return values
    if transform == "sqrt":
        return np.maximum(values, 0.0) ** 2
    return np.exp(values) if transform == "log" else np.expm1(values)


def require_domain(transform: Transform | None, values: Array, name: str) -> None:
    """Refuse values that the transform cannot take, with their count."""
    outside = np.isneginf(forward(transform, values))
    if transform is not None and outside.any():
        domain = {"sqrt": "0 or more", "log": "above 0", "log1p": "above -1"}[transform]
        raise InputError(
            f"transform={transform!r} needs values {domain}, but {outside.sum()} of {name!r} are "
            f"not (the least is {np.nanmin(values):g}). Correct them or choose another transform."
        )


def normal_moments(transform: Transform, mean: Array, sd: Array) -> tuple[Array, Array]:
    """The exact mean and variance, on the user's scale, of a normal on the model's scale."""
    if transform != "sqrt":
        level = np.exp(mean + sd**2 / 2)
        return level - (transform == "log1p"), level**2 * np.expm1(sd**2)
    z = np.clip(mean / np.maximum(sd, 1e-150), -40, 40)
    above, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    m2, s2 = mean**2, sd**2
    first = (m2 + s2) * above + mean * sd * density
    second = (m2**2 + 6 * m2 * s2 + 3 * s2**2) * above + (m2 + 5 * s2) * mean * sd * density
    return first, np.maximum(second - first**2, 0.0)
