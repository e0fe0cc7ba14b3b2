"""Standardising inside a fit, so that defaults work in any units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError


class Standardiser(Record):
    """Centres and scales a vector, or each column of a matrix."""

    centre: Array
    scale: Array

    @classmethod
    def of(cls, values: Array) -> Standardiser:
        """Take the mean and standard deviation of `values`. A constant keeps a scale of one."""
        spread = np.where(np.ptp(values, axis=0) > 0, np.std(values, axis=0), 1.0)
        return cls(centre=np.asarray(np.mean(values, axis=0)), scale=spread)

    def apply(self, values: Array) -> Array:
        """From the user's units to standard ones."""
        return (values - self.centre) / self.scale

    def undo(self, values: Array) -> Array:
        """From standard units to the user's."""
        return values * self.scale + self.centre

    def design(self, values: Array) -> Array:
        """A column of ones, then the standardised columns."""
        return np.column_stack([np.ones(len(values)), self.apply(values)])

    def coefficients(self, standard: Array) -> Array:
        """Restate coefficients of `design` (last axis, intercept first) for the raw columns."""
        slopes = standard[..., 1:] / self.scale
        intercept = standard[..., 0] - slopes @ self.centre
        return np.concatenate([np.asarray(intercept)[..., None], slopes], axis=-1)


def require_independent(columns: Array, names: Sequence[str]) -> None:
    """Refuse the first column that is constant, or a linear combination of those before it."""
    rows, count = columns.shape
    if rows <= count:
        raise InputError(f"Found {rows} usable rows; {count} terms need at least {count + 1}.")
    unexplained = np.abs(np.diag(np.linalg.qr(Standardiser.of(columns).design(columns), "r")))[1:]
    for place in np.flatnonzero(unexplained < 1e-7 * np.sqrt(rows)).tolist():
        earlier = ", ".join(map(repr, names[:place]))
        constant = np.ptp(columns[:, place]) == 0
        fault = "is constant" if constant else f"is collinear with {earlier}"
        raise InputError(f"{names[place]!r} {fault} at the {rows} rows fitted. Leave it out.")
