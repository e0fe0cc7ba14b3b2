"""Checks of arguments, so that the same mistake gets the same message everywhere."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

from tailfield.data import InputError
from tailfield.data.errors import listing, suggestion


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that names the nearest of `known`, or lists them all."""
    known = list(known)
    listed = f"Choose from {listing(known, 20)}." if known else "There are none."
    return suggestion(name, known).strip() or listed


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, {least} or more.")


def check_between(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but a number strictly between `low` and `high`."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and low < value < high):
        bounds = [f"above {low:g}"] * (low > -math.inf) + [f"below {high:g}"] * (high < math.inf)
        raise InputError(
            f"{name} is {value!r}; it must be a finite number {' and '.join(bounds)}".strip() + "."
        )
