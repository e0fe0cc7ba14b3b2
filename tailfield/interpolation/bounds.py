"""Bounds on predictions. Lee and Hogsett's are zero, and 110% of the largest value in a region."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailfield.core.distributions import Bernoulli, Clipped, Distribution, Pool
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.interpolation.patchwork import Patchwork, by_region

Bounds = str | Sequence[float]

_HEADROOM = 1.1


def check_bounds(owner: str, bounds: Any, words: Sequence[str]) -> None:
    """Refuse anything but one of `words` or an increasing pair of numbers."""
    if isinstance(bounds, str):
        usable = bounds in words
    else:
        pair: Any = bounds if np.shape(bounds) == (2,) else ("", "")
        usable = all(isinstance(each, numbers.Real) for each in pair) and pair[0] < pair[1]
    if not usable:
        choices = ", ".join(f'"{word}"' for word in words)
        raise InputError(f"{owner}: bounds is {bounds!r}; pass {choices} or (lower, upper).")


def require_floor(bounds: Bounds, stations: Stations) -> None:
    """Refuse the paper's bounds for values below zero."""
    if isinstance(bounds, str) and bounds == "paper" and stations.values.min() < 0:
        raise InputError(
            f'bounds="paper" has a floor of 0, but {(stations.values < 0).sum()} of '
            f'{stations.value_name!r} are negative. Pass bounds="none", or a pair.'
        )


def limits(
    bounds: Bounds, values: Array, homes: Array, regions: Array, without: Array | None = None
) -> tuple[float, float | Array]:
    """The least and the greatest prediction at some points.

    Parameters
    ----------
    values, homes
        The value and the region of each row fitted. A region with none takes the overall bound.
    regions
        The region of each point.
    without
        For leave-one-out: the fitted row that each point is, which must not set its own bound.
    """
    if not isinstance(bounds, str):
        return float(bounds[0]), float(bounds[1])
    if bounds == "none" or values.min() < 0:
        return -np.inf, np.inf
    largest = np.full(len(regions), np.nan)
    own = [(np.flatnonzero(homes == name), regions == name) for name in pd.unique(regions)]
    for rows, asked in [*own, (np.arange(len(values)), True)]:
        for row in rows[np.argsort(-values[rows])[:2]]:
            other = True if without is None else without != row
            largest[asked & other & np.isnan(largest)] = values[row]
    return 0.0, _HEADROOM * largest


def bounded(distribution: Distribution, lower: float, upper: float | Array) -> Distribution:
    """Clip a distribution. Mixtures are clipped part by part, where moments have closed forms."""
    if isinstance(distribution, Bernoulli) or (np.isinf(lower) and np.isinf(upper).all()):
        return distribution
    if isinstance(distribution, Patchwork):

        def clip(own: list[Distribution], rows: Array) -> Distribution:
            return bounded(own[0], lower, np.asarray(upper)[rows] if np.size(upper) > 1 else upper)

        return by_region([distribution], clip)
    if isinstance(distribution, Pool):
        parts = tuple(bounded(part, lower, upper) for part in distribution.parts)
        return Pool(parts=parts, weights=distribution.weights)
    return Clipped(base=distribution, lower=lower, upper=upper)
