"""Wide tables, with a column for each hour, date or site, and their conversion to long ones."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from .decoding import SMALLER
from .raw_tables import Log
from .resources import require_memory, require_within

_HOUR = re.compile(r"(\D*?)[ _.]?(\d\d?)(:00(?::00)?|00)?")
_DATE = re.compile(
    r"[XxYy]?((?:1[789]|2[01])\d\d(?:[-/.]\d\d?){0,2}(?:[ T][\d:]+Z?)?|\d\d?[/.]\d\d?[/.]\d{4})"
)


def hour_columns(names: Iterable[str]) -> dict[str, int]:
    """Find columns such as h00 to h23, each with the hour at which its reading starts.

    Hours numbered up to 24 are taken to name the end of the hour.
    """
    families: dict[str, dict[str, int]] = defaultdict(dict)
    for name in names:
        if found := _HOUR.fullmatch(name):
            prefix = "h" if ":" in name else found[1].casefold()
            families[prefix][name] = int(found[2])
    fitting = []
    for prefix, hours in families.items():
        numbers = set(hours.values())
        whole_day = numbers in (set(range(24)), set(range(1, 25)))
        possible = len(numbers) == len(hours) > 1 and max(numbers) - min(numbers) < 24
        if possible and max(numbers) <= 24 and (whole_day or prefix in ("h", "hr", "hour", "he")):
            fitting.append({name: hour - (24 in numbers) for name, hour in hours.items()})
    return fitting[0] if len(fitting) == 1 else {}


def date_columns(names: Iterable[str]) -> dict[str, str]:
    """Find columns named for years or dates, each with its time as text."""
    found = {name: match[1] for name in names if (match := _DATE.fullmatch(name))}
    return found if len(found) > 1 else {}


def site_key(sites: pd.DataFrame, names: Collection[str]) -> str | None:
    """Find the one column of a site table that holds the most of some identifiers."""
    hits = {name: column.astype(str).isin(names).sum() for name, column in sites.items()}
    best = [str(name) for name, count in hits.items() if count and count == max(hits.values())]
    return best[0] if len(best) == 1 else None


def stack(frame: pd.DataFrame, columns: Sequence[str], value: str, log: Log) -> pd.DataFrame:
    """Give each of `columns` in each row a row of its own. Repeated text becomes categories."""
    rows = len(frame) * len(columns)
    require_within("rows", rows, f"{log.label} has values for", SMALLER)
    others = frame.drop(columns=list(columns))
    require_memory(rows * 8 * (others.shape[1] + 8), f"Reading {log.label}", SMALLER)
    text = {name: "category" for name, column in others.items() if column.dtype.kind == "O"}
    long = others.astype(text).take(np.repeat(np.arange(len(frame)), len(columns)))
    long[value] = frame[list(columns)].to_numpy(dtype=float).ravel()
    return long
