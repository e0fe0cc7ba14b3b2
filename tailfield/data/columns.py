"""Finding a table's columns by name, and reading them as numbers."""

import unicodedata
from collections.abc import Container, Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import InputError, listing, suggestion

MISSING_WORDS = frozenset({
    "", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "nodata", "no data",
    "nat", "<na>", ".", "-", "--", "\u2014", "?", "inf", "-inf", "+inf", "infinity", "-infinity",
    "+infinity", "#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#null!",
})  # fmt: skip
LONGITUDES = ("lon", "long", "lng", "longitude", "longitudes", "lons", "decimallongitude")
LATITUDES = ("lat", "latitude", "latitudes", "lats", "decimallatitude")
PLANE_PAIRS = (("x", "y"), ("easting", "northing"), ("utm x", "utm y"), ("x coord", "y coord"))
COORDINATE_WORDS = (*LONGITUDES, *LATITUDES, *(name for pair in PLANE_PAIRS for name in pair))


def fold(name: object) -> str:
    """Drop what people vary without meaning to: letter case, stray spaces and underscores."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").split()).casefold()


def has_column(names: Iterable[object], name: str) -> bool:
    """Say whether `find_column` has a column to consider."""
    return fold(name) in map(fold, names)


def find_column(frame: pd.DataFrame, name: str, label: str) -> str:
    """Return the column called `name`, overlooking what `fold` does if only one then fits."""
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
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        column = column.mask(column.astype(str).str.strip().str.casefold().isin(MISSING_WORDS))
    numbers = column if column.dtype.kind in "biuf" else pd.to_numeric(column, errors="coerce")
    if numbers is not column and (text := numbers.isna() & column.notna()).any():
        raise InputError(
            f"{label}: {column.name!r} must hold numbers, but has text such as "
            f"{listing(column[text].unique()[:3])}. Code categories as columns of 0 and 1."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)
