"""Numbers that stand for a missing value, such as -999, whether or not anybody said so.

A code is taken for missing when it is the least or greatest value and stands well apart from the
rest. So -999 among temperatures is missing, and among depths of the sea it is a depth.
"""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import InputError, listing, plural
from .raw_tables import Log

_USUAL = (
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -999999,
    -32767,
    -32768,
    -(2**31),
)
_RARER = (-99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_HUGE = 9.9e19  # 1e20 in climate models, 9.97e36 in NetCDF, -9.999e36 in IOAPI, -3.4e38 in GDAL


def split_codes(missing: Any) -> tuple[list[float] | None, list[str]]:
    """Sort the user's `missing` into numbers, which are `None` if left to be found, and words."""
    if missing is None:
        return None, []
    codes = list(missing) if np.iterable(missing) and not isinstance(missing, str) else [missing]
    numbers, words = [], []
    for code in codes:
        if not isinstance(code, str | Real):
            raise InputError(f'missing holds {code!r}. List numbers or words, as in [-999, "M"].')
        try:
            numbers.append(float(code))
        except ValueError:
            words.append(str(code))
    return (None if words and not numbers else numbers), words


def screen(
    values: NDArray[Any],
    declared: Iterable[float] | None,
    name: str,
    log: Log,
    *,
    rarer: bool = True,
) -> NDArray[Any]:
    """Return the values with NaN for infinities and missing codes; the same array if it has none.

    Without `declared` codes, likely ones are looked for, and `rarer` ones such as 999 among them.
    """
    if values.dtype.kind not in "if" or not values.size:
        return values
    least, greatest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if np.isinf([least, greatest]).any():
        infinite = np.isinf(values)
        log.warn(f"{name!r} has {plural(int(infinite.sum()), 'infinite value')}, taken as missing.")
        return screen(np.where(infinite, np.nan, values), declared, name, log, rarer=rarer)
    codes = _likely(values, float(least), float(greatest), rarer) if declared is None else declared
    for code in list(codes):
        if count := int((found := values == code).sum()):
            values = np.where(found, np.nan, values)
            text = f"{plural(count, 'value')} of {code:.8g} in {name!r} taken as missing."
            if declared is None:
                log.warn(
                    f"{text} Pass missing=[{code:.8g}] to confirm, or missing=[] to keep them."
                )
            else:
                log.note(text)
    if declared is None and least < -999:
        _warn_of_spikes(values, name, log)
    return values


def screen_text(column: pd.Series, declared: list[float] | None, log: Log) -> pd.Series:
    """Empty the missing codes in a column of text, which a model may yet read as numbers."""
    texts = column.cat.categories if column.dtype == "category" else column.astype(str).unique()
    distinct = pd.Series(texts, dtype=object).dropna().astype(str)
    if not (declared or distinct.str.match(r"\s*-[93]").any()):
        return column
    numbers = pd.to_numeric(distinct, errors="coerce").to_numpy(dtype=float)
    known = numbers[np.isfinite(numbers)]
    likely = _likely(known, known.min(), known.max(), False) if len(known) else ()
    codes = distinct[np.isin(numbers, list(likely) if declared is None else declared)]
    if not len(codes):
        return column
    found = column.astype(str).isin(codes)
    text = f"{plural(int(found.sum()), 'value')} of {listing(codes)} in {column.name!r}"
    (log.warn if declared is None else log.note)(f"{text} taken as missing.")
    return column.mask(found)


def _likely(values: NDArray[Any], least: float, greatest: float, rarer: bool) -> Iterator[float]:
    for sign, extreme in ((-1, least), (1, greatest)):
        run: list[float] = []  # Codes may sit side by side, as -999.9 and -999 do.
        while extreme * sign > 0 and len(run) < 4:
            usual = _among(extreme, _USUAL)
            if not (usual or abs(extreme) > _HUGE or (rarer and _among(extreme, _RARER))):
                break
            run.append(extreme)
            inner = values[values > extreme] if sign < 0 else values[values < extreme]
            if not inner.size:
                yield from run if usual or abs(extreme) > 9e36 else ()
                break
            following = float(inner.min() if sign < 0 else inner.max())
            apart = 0.75 if usual else 1e-4 if abs(extreme) > _HUGE else 0.3
            if following / extreme < apart:
                yield from run
                run.clear()
            extreme = following


def _among(value: float, codes: Iterable[float]) -> bool:
    return any(abs(value - code) <= 1e-7 * abs(code) for code in codes)


def _warn_of_spikes(values: NDArray[Any], name: str, log: Log) -> None:
    """Where a code is also a possible value, it gives itself away by being far too common."""
    for code in (-999, -9999, -32768):
        count = int((values == code).sum())
        if count > 2 and count > 2 * (np.abs(values - float(code)) < 0.05 * -code).sum() / 3:
            log.warn(
                f"{name!r} is exactly {code} in {count:,} places, and has real values on both "
                f"sides of it, so these were kept. If they are missing, pass missing=[{code}]."
            )
