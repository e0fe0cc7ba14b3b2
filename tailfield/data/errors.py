"""The error and the warning that speak to a user about their input."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user can mend. The message says what was found, where, and what to do."""


class DataWarning(UserWarning):
    """The data were used, but not all of them, or not exactly as written."""


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tailfield."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(str(name)[:60]) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or nothing if none is near."""
    folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def plural(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
