"""A threshold is a value in the data's units, or a quantile of the data being fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.core.checks import check_between
from tailfield.core.records import storable
from tailfield.core.typing import Array


@storable
@dataclass(frozen=True)
class Quantile:
    """A threshold at a quantile of the training values, so learned anew in each fold.

    Examples
    --------
    >>> resolve_threshold(Quantile(0.5), np.array([1.0, 2.0, 7.0]))
    2.0
    """

    probability: float

    def __post_init__(self) -> None:
        check_between("A quantile's probability", self.probability, 0, 1)

    def __repr__(self) -> str:
        return f"Quantile({self.probability})"


def resolve_threshold(threshold: float | Quantile | None, values: Array) -> float:
    """Return the threshold in the units of `values`; minus infinity for None."""
    if threshold is None:
        return -np.inf
    if isinstance(threshold, Quantile):
        return float(np.nanquantile(values, threshold.probability))
    check_between("threshold", threshold)
    return float(threshold)
