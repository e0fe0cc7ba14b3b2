"""Finding a table's columns by name, and reading them as numbers."""

from collections.abc import Container

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import InputError, listing, suggestion


def fold(name: object) -> str:
    """Drop what people vary without meaning to: letter case and stray spaces."""
    return " ".join(str(name).split()).casefold()


def find_column(frame: pd.DataFrame, name: str, label: str) -> str:
    """Return the column called `name`, overlooking case and spaces if only one then fits."""
    if name in frame.columns:
        return name
    matches = [column for column in frame.columns if fold(column) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    raise InputError(
        f"{label}: no column {name!r}.{suggestion(name, frame.columns)} "
        f"The columns are {listing(frame.columns, 30)}."
    )


def unused_name(name: str, taken: Container[str]) -> str:
    """Add underscores to a name until it is free."""
    while name in taken:
        name += "_"
    return name


def as_numbers(column: pd.Series, label: str) -> NDArray[np.float64]:
    """Return a column as floats, or name the first cell that is not a number."""
    if column.dtype.kind in "mM":
        raise InputError(f"{label}: {column.name!r} holds times, and numbers are needed.")
    numbers = column if column.dtype.kind in "biuf" else pd.to_numeric(column, errors="coerce")
    if numbers is not column and (text := numbers.isna() & column.notna()).any():
        raise InputError(
            f"{label}: {column.name!r} must hold numbers, but has text such as "
            f"{listing(column[text].unique()[:3])}. Code categories as columns of 0 and 1."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)
