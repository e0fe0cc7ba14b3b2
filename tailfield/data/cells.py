"""Giving types to columns of text: numbers as people write them, and identifiers unchanged."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .columns import MISSING_WORDS, as_numbers
from .errors import listing
from .raw_tables import Log, RawTable

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_COMMON_GAPS = pa.array(["", "NA", "N/A"], pa.large_string())
_OTHER = {".": ",", ",": "."}
_IDENTIFIER = r"^(0\d+|\d{16,})$"


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{_OTHER[decimal]} '\u2019]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?", re.ASCII)


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}


class Typer:
    """Reads the columns of one table, which share a decimal mark."""

    def __init__(self, table: RawTable, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise table.log.error(f'decimal is {decimal!r}, and must be "." or ",".')
        self._table, self._log, self._told = table, table.log, decimal
        self._marks = {decimal} if decimal else _marks_in_use(table)
        if self._marks == {","}:
            self._log.note("numbers have decimal commas.")

    def numbers(self, name: str) -> pd.Series:
        """Read a column that must hold numbers."""
        column = self._table.frame[name]
        if column.dtype.kind in "biufmM":
            return pd.Series(as_numbers(column, self._log.label), column.index, name=name)
        values = self._parse(name, _strings(column), required=True)
        return pd.Series(values, column.index, dtype=float, name=name)

    def infer(self, name: str) -> pd.Series:
        """Read a column as numbers if it is nothing else, and otherwise as text."""
        column = self._table.frame[name]
        if not self._table.untyped:
            return column
        strings = _strings(column)
        values = self._parse(name, strings, required=False)
        if values is None:
            return as_text(column)
        if np.isfinite(values).all() and not _any(strings, "[^-+0-9]"):
            values = values.astype(np.int64)
        elif len(values) and (values == values.round()).all() and np.abs(values).max() <= 1:
            values = values.astype(bool) if _any(strings[:1], "^[tTfFyYnN]") else values
        return pd.Series(values, column.index, name=name)

    def frame(self, *, numbers: Collection[str] = (), text: Collection[str] = ()) -> pd.DataFrame:
        """Read every column."""
        raw = self._table.frame
        typed = {}
        for name in raw:
            if name in text:
                typed[name] = as_text(raw[name]) if self._table.untyped else raw[name]
            else:
                typed[name] = self.numbers(name) if name in numbers else self.infer(name)
        return pd.DataFrame(typed, index=raw.index, copy=False)

    def _parse(self, name: str, strings: Any, *, required: bool) -> Any:
        """Return floats, or `None` for a column of text that need not be numbers."""
        if not required:
            head = [_plain(cell) for cell in strings[:20].to_pylist()]
            if any(not _could_be_number(cell) for cell in head) or _any(strings, _IDENTIFIER):
                return None
        commas = self._marks == {","}
        if not ("," in self._marks and _any(strings, r"\.")):
            with suppress(pa.ArrowInvalid):  # not all plain numbers: look closer below
                plain = pc.replace_substring(strings, ",", ".") if commas else strings
                cast = pc.if_else(pc.is_in(plain, _COMMON_GAPS), None, plain).cast(pa.float64())
                return cast.to_numpy(zero_copy_only=False)
        codes, distinct = pd.factorize(strings.to_pandas())
        cells = [_plain(cell) for cell in distinct.tolist()]
        fits = {mark: [_value(cell, mark) for cell in cells] for mark in self._told or ".,"}
        whole = {mark: np.array(own, float) for mark, own in fits.items() if None not in own}
        if not whole:
            if required:
                raise self._text_error(name, min(fits.values(), key=lambda v: v.count(None)), codes)
            return None
        mark = next(iter(whole))
        if len(whole) == 2 and not np.array_equal(whole["."], whole[","], equal_nan=True):
            pairs = zip(distinct, whole["."], whole[","], strict=True)
            example = next(cell for cell, one, other in pairs if abs(one - other) > 0)
            mark = self._settle(name, example, required)
        return whole[mark][codes] if mark else None

    def _settle(self, name: str, example: str, required: bool) -> str:
        """Choose the decimal mark of a column in which 1,234 or 1.234 is all there is to go by."""
        if len(self._marks) == 1:
            (mark,) = self._marks
            if mark not in example:
                self._log.warn(
                    f"{example!r} in {name!r} was read as thousands, since {mark!r} is the decimal "
                    "mark elsewhere. Pass decimal= to say which it is."
                )
            return mark
        if "," not in example:
            if self._marks:
                self._log.warn(
                    f"{example!r} in {name!r} was read with a decimal point, though other numbers "
                    'have decimal commas. If it means thousands, pass decimal=",".'
                )
            return "."
        doubt = (
            f"{example!r} in {name!r} may have a decimal comma or a thousands comma. Pass "
            'decimal="," or decimal=".".'
        )
        if required:
            raise self._log.error(doubt)
        self._log.warn(doubt + " It was kept as text.")
        return ""

    def _text_error(self, name: str, values: list[float | None], codes: Any) -> Exception:
        text = self._table.frame[name][np.array([value is None for value in values])[codes]]
        return self._log.error(
            f"{name!r} must hold numbers, but has text such as {listing(text.unique()[:3])} in "
            f"{self._log.rows(text.index)}. Correct it, or if it marks a missing value, pass "
            f"missing=[{str(text.iloc[0])[:30]!r}]."
        )


def as_text(column: pd.Series) -> pd.Series:
    """Return cells as trimmed text with one spelling of each accent; empty ones are missing."""
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.astype("Int64")  # identifiers that a gap turned into floats
    strings = _strings(column)
    if not pc.all(pc.string_is_ascii(strings), min_count=0).as_py():
        distinct = pc.unique(strings)
        tidy = [unicodedata.normalize("NFC", s).replace("\xa0", " ") for s in distinct.to_pylist()]
        strings = pa.array(tidy, pa.large_string()).take(pc.index_in(strings, distinct))
    text = pc.if_else(pc.equal(strings, ""), None, strings).to_pandas()
    return text.set_axis(column.index).rename(column.name)


def blank_words(table: RawTable, words: Collection[str], keep: Collection[str], log: Log) -> None:
    """Empty the cells that hold one of the user's own words for a missing value."""
    for name, column in table.frame.items():
        if name not in keep and column.dtype.kind == "O" and (found := column.isin(words)).any():
            table.frame[name] = column.astype(object).mask(found, "")
            log.note(f"{found.sum():,} cells of {name!r} hold a word declared as missing.")


def _strings(column: pd.Series) -> Any:
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype("string")
    strings = pa.array(column, from_pandas=True).cast(pa.large_string())
    return pc.utf8_trim_whitespace(strings.fill_null(""))


def _any(strings: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(strings, pattern)).as_py())


def _plain(cell: str) -> str:
    """Undo typography: wide digits, the minus sign, and accountants' (5) and 5- for -5."""
    if not cell.isascii():
        wide = re.sub("[\uff0b-\uff19]", lambda found: chr(ord(found[0]) - 0xFEE0), cell)
        cell = re.sub("[\xa0\u2009\u202f]", " ", re.sub("[\u2212\u2013]", "-", wide))
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2", cell)
    return cell.casefold()


def _value(cell: str, decimal: str) -> float | None:
    if _NUMBER[decimal].fullmatch(cell):
        return float(re.sub(f"[{_OTHER[decimal]} '\u2019]", "", cell).replace(",", "."))
    return np.nan if cell in MISSING_WORDS else _TRUTH.get(cell)


def _could_be_number(cell: str) -> bool:
    return any(_value(cell, mark) is not None for mark in ".,")


def _marks_in_use(table: RawTable) -> set[str]:
    """Find the decimal marks that the first rows show beyond doubt."""
    marks = {table.decimal} if table.decimal else set()
    if table.untyped:
        cells = {_plain(cell) for cell in table.frame.iloc[:200, :40].to_numpy().ravel()}
        for cell in cells:
            if "." in cell or "," in cell:
                fitting = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
                marks.update(fitting if len(fitting) == 1 else ())
    return marks
