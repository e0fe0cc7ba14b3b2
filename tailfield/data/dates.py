"""Reading times as people write them, and refusing those that could mean two things."""

import calendar
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cells import as_text
from .columns import MISSING_WORDS, fold
from .errors import listing
from .raw_tables import Log
from .times import IN_UTC

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), start=1) for n in (3, 4, 9)}
_CLOCK = re.compile(
    r"(?:^|[ t_,]+)(\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?|(?= ?[ap]m|z)) ?([ap]m)?"
    r" ?(z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|utc|gmt)?$"
)
_ISO = r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?)?)?"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
}
_NO_TIME = np.datetime64("NaT", "ns")


def time_part(name: str) -> str | None:
    """Say which part of a date a column's name stands for."""
    return next((part for part, names in _PARTS.items() if fold(name) in names), None)


class TimeReader:
    """Turns one column or several into datetime64[ns], or floats if they are plain numbers."""

    def __init__(self, log: Log, day_first: bool | None, timezone: str | None) -> None:
        self._log, self._day_first, self._timezone = log, day_first, timezone

    def read(self, frame: pd.DataFrame, names: Sequence[str]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the times, and the offset from UTC of each that states one, for `to_utc`."""
        column = frame[names[0]]
        unzoned = np.full(len(frame), np.timedelta64("NaT", "ns"))
        if len(names) > 1:
            column = self._combine(frame, names)
        elif isinstance(column.dtype, pd.DatetimeTZDtype):
            return self._in_range(column.dt.tz_convert(None)), np.zeros(len(frame), "m8[ns]")
        if column.dtype.kind == "M":
            return self._in_range(column), unzoned
        if column.dtype.kind in "iuf":
            return self._numbers(column.astype(float)), unzoned
        text = as_text(column)
        codes, distinct = pd.factorize(text)
        cells = pd.Series(distinct.tolist(), dtype=object)
        cells = cells.mask(cells.map(str.casefold).isin(MISSING_WORDS)).astype("string")
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        if len(names) == 1 and (np.isnan(numbers) == cells.isna()).all():
            spread = pd.Series(np.append(numbers, np.nan)[codes], text.index, name=text.name)
            return self._numbers(spread), unzoned
        times, offsets = self._parse(cells, text)
        return np.append(times, _NO_TIME)[codes], np.append(offsets, unzoned[:1])[codes]

    def to_utc(self, times: NDArray[Any], offsets: NDArray[Any], rows: Any) -> NDArray[Any]:
        """Convert times that state a zone, or have been given one. Leave others as written."""
        if times.dtype.kind != "M":
            return times
        zoned = ~np.isnat(offsets)
        bare = ~zoned & ~np.isnat(times)
        if self._timezone is None and not zoned.any():
            return times
        utc = times - offsets
        if bare.any():
            if self._timezone is None:
                raise self._log.error(
                    f"some times state a zone ({self._log.rows(rows[zoned])}) and others do not "
                    f"({self._log.rows(rows[bare])}). Give the zone of those that do not, as in "
                    'timezone="UTC" or timezone="America/Denver".'
                )
            utc[bare] = self._localise(times[bare], rows[bare])
        self._log.note(IN_UTC)
        return utc

    def _localise(self, times: NDArray[Any], rows: Any) -> NDArray[Any]:
        try:
            local = pd.DatetimeIndex(times).tz_localize(
                str(self._timezone), ambiguous="NaT", nonexistent="NaT"
            )
        except (KeyError, ValueError, OSError) as error:
            raise self._log.error(
                f'timezone={self._timezone!r} is unknown. Give a name such as "America/Denver", or '
                'an offset such as "-07:00".'
            ) from error
        if local.hasnans:
            raise self._log.error(
                f"in {self._timezone}, the time in {self._log.rows(rows[local.isna()])} is skipped "
                "or repeated when the clocks change. If the record keeps standard time all year, "
                'give its offset, as in timezone="-07:00".'
            )
        return local.tz_convert(None).to_numpy()

    def _in_range(self, column: pd.Series) -> NDArray[Any]:
        outside = column.notna() & ~column.dt.year.between(1678, 2261)
        if outside.any():
            raise self._log.error(
                f"{column.name!r} has the date {column[outside].iloc[0]}, and dates must lie in "
                "1678 to 2261. Correct it, or give times as plain numbers."
            )
        return column.dt.as_unit("ns").to_numpy()

    def _numbers(self, column: pd.Series) -> NDArray[Any]:
        """Plain numbers stay so, unless they spell dates or are a spreadsheet's day counts."""
        column = column.where(np.isfinite(column))
        known = column.dropna()
        for digits, form in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M")):
            years = known // 10 ** (digits - 4)
            if len(known) and years.between(1678, 2261).all() and (known % 1 == 0).all():
                dates = pd.to_datetime(as_text(column), format=form, errors="coerce")
                if dates.count() == len(known):
                    self._log.note(f"{column.name!r} was read as dates in the form {form}.")
                    return self._in_range(dates)
        if "date" in fold(column.name) and len(known) and known.between(10_000, 80_000).all():
            seconds = (column * 86_400).round()
            dates = pd.Timestamp("1899-12-30") + pd.to_timedelta(seconds, unit="s")
            self._log.warn(
                f"{column.name!r} holds a spreadsheet's day numbers, read as dates from "
                f"{dates.min():%Y-%m-%d}. If that is wrong, format the column as dates and save."
            )
            return self._in_range(dates)
        return column.to_numpy()

    def _combine(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.Series:
        """Join a date and a clock time, or a year, month and so on, as text."""
        text = [as_text(frame[name]) for name in names]
        if len(names) == 2 and not text[0].dropna().str.fullmatch(r"\d{1,4}").all():
            date = text[0].str.replace(r"[ T](00:00(:00)?|12:00(:00)? AM)$", "", regex=True)
            clock = text[1].str.replace(r"^(\d\d?)(\d\d)$", r"\1:\2", regex=True)
            joined = date + " " + clock.str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
            return joined.rename(" and ".join(names))
        parts: list[Any] = [time_part(name) for name in names]
        in_order = list(_PARTS)[: len(names)]
        if set(parts) != set(in_order):
            clash = any(part not in (None, due) for part, due in zip(parts, in_order, strict=False))
            if clash or len(names) > len(_PARTS) or re.search("doy|jul|of year", fold(names[1])):
                raise self._log.error(
                    f"time is {listing(names)}. Give a date and a clock time, or year, month, day, "
                    "hour and minute as far as they go."
                )
            parts = in_order
        given: dict[str, Any] = {"day": "1", "hour": "0", "minute": "00"}
        given |= dict(zip(parts, text, strict=True))
        if "minute" in parts:
            given["minute"] = given["minute"].str.zfill(2)
        date = given["year"] + "-" + given["month"] + "-" + given["day"]
        return (date + " " + given["hour"] + ":" + given["minute"]).rename(", ".join(names))

    def _parse(self, cells: pd.Series, column: pd.Series) -> tuple[NDArray[Any], NDArray[Any]]:
        offsets = np.full(len(cells), np.timedelta64("NaT", "ns"))
        if cells.dropna().str.fullmatch(_ISO + "Z?").all():
            with suppress(ValueError):  # such as 24:00 or 30 February: look closer below
                dates = pd.to_datetime(cells.str.removesuffix("Z"), format="ISO8601")
                offsets[cells.str.endswith("Z").to_numpy(bool, na_value=False)] = 0
                return self._in_range(dates.rename(column.name)), offsets
        split = {i: _split(cell) for i, cell in enumerate(cells.tolist()) if isinstance(cell, str)}
        day_first = self._order({cells[i]: date for i, (date, *_) in split.items()}, column)
        times = np.full(len(cells), _NO_TIME)
        for i, (date, seconds, offset) in split.items():
            day = _day(date, day_first)
            if day is None or seconds is None:
                raise self._log.error(
                    f"{column.name!r} has {cells[i][:60]!r} in "
                    f"{self._log.rows(column.index[column == cells[i]])}, which is not a date in "
                    "1678 to 2261. Write it like 2005-07-31, 2005-07-31 14:00 or "
                    "2005-07-31T14:00-07:00."
                )
            times[i] = day + np.timedelta64(round(seconds * 1e9), "ns")
            if offset is not None:
                offsets[i] = np.timedelta64(offset, "m")
        return times, offsets

    def _order(self, dates: dict[str, str], column: pd.Series) -> bool:
        """Find whether days come first, from dates that can be read only one way."""
        pattern = re.compile(r"(\d\d?)([-/. ]+)(\d\d?)[-/. ]+(\d\d|\d{4})")
        found = {cell: m for cell, date in dates.items() if (m := pattern.fullmatch(date))}
        if any(re.search(r"(^|\D)\d\d$", d) and not re.search(r"\d{4}", d) for d in dates.values()):
            self._log.warn(f"{column.name!r} has years of two digits, read as 1969 to 2068.")
        if self._day_first is not None or not found:
            return bool(self._day_first)
        days, months = ([cell for cell, m in found.items() if int(m[k]) > 12] for k in (1, 3))
        if days and months:
            raise self._log.error(
                f"{column.name!r} has both {days[0]!r} and {months[0]!r}, so neither the day nor "
                "the month always comes first. Write the dates like 2005-07-31."
            )
        maybe_year_first = any(m[2] == "-" and len(m[4]) == 2 for m in found.values())
        unclear = [cell for cell, m in found.items() if int(m[1]) != int(m[3])]
        if maybe_year_first or (unclear and not days and not months):
            raise self._log.error(
                f"{column.name!r} has ambiguous dates such as {(unclear or list(found))[0]!r}: the "
                "day or the month may come first. Pass day_first=True or day_first=False."
            )
        self._log.note(f"{column.name!r} has the {'day' if days else 'month'} first.")
        return bool(days)


def _split(cell: str) -> tuple[str, float | None, int | None]:
    """Return the date's text, the seconds into the day (`None` if impossible), and the offset."""
    text = _WEEKDAY.sub("", " ".join(cell.casefold().split()))
    if not (clock := _CLOCK.search(text)):
        return text, 0.0, None
    hour, minute, second = int(clock[1]), int(clock[2] or 0), float(clock[3] or 0)
    possible = minute < 60 and second < 61 and hour <= (12 if clock[4] else 24)
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "pm")
    seconds = 3600 * hour + 60 * minute + second
    offset = 0 if clock[5] else None
    if zone := re.search(r"([-+])(\d\d?):?(\d\d)?$", clock[5] or ""):
        offset = int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0))
    return text[: clock.start()], seconds if possible and seconds <= 86_400 else None, offset


def _day(text: str, day_first: bool) -> np.datetime64 | None:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text))
    if not re.fullmatch(r"[a-z0-9 ,./-]{1,40}", text):
        return None
    words, numbers = re.findall("[a-z]+", text), re.findall(r"\d+", text)
    if "," in text and not words:
        return None
    if words:
        if len(words) > 1 or words[0] not in _MONTH or not numbers:
            return None
        numbers.insert(1, str(_MONTH[words[0]]))
        day_first = True
    if len(numbers) == 2 and 4 in map(len, numbers):  # a month, which starts on its first day
        numbers = [*sorted(numbers, key=len, reverse=True), "1"]
    if len(numbers) != 3:
        return None
    if len(numbers[0]) != 4:
        numbers = numbers[::-1] if day_first else [numbers[2], *numbers[:2]]
    year, month, day = map(int, numbers)
    if len(numbers[0]) == 2:
        year += 1900 if year >= 69 else 2000
    if (
        1678 <= year <= 2261
        and 1 <= month <= 12
        and 1 <= day <= calendar.monthrange(year, month)[1]
    ):
        return np.datetime64(f"{year}-{month:02}-{day:02}", "ns")
    return None
