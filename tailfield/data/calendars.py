"""The time axis of a grid, in any CF calendar."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .columns import fold
from .dates import TimeReader
from .errors import plural
from .raw_tables import Log

_NAMES = r"t|tstep|(.* )?(time|date|year|month|day|hour)s?\d?|step|period"


def is_time(array: xr.DataArray, dim: Hashable) -> bool:
    """Say whether a dimension is time, from its name or its coordinate."""
    coordinate = array[dim]
    return bool(
        re.fullmatch(_NAMES, fold(dim))
        or coordinate.dtype.kind == "M"
        or coordinate.attrs.get("axis") == "T"
        or " since " in str(coordinate.attrs.get("units", ""))
    )


def decode_times(array: xr.DataArray, dim: Hashable, log: Log) -> xr.DataArray:
    """Give a dimension dates or plain numbers. Dates in a model's calendar keep their names."""
    coordinate = array[dim]
    if dim not in array.coords:
        dated = [c for c in array.coords.values() if c.dims == (dim,) and is_time(array, c.name)]
        coordinate = dated[0] if dated else coordinate
    if getattr(coordinate.dtype, "tz", None):
        return array.assign_coords({dim: coordinate.to_index().tz_convert(None).to_numpy()})
    times = coordinate.values
    if times.dtype.kind in "iuf" and " since " in str(coordinate.attrs.get("units", "")):
        times = _from_counts(times, coordinate.attrs, log)
    if times.dtype.kind == "O" and len(times) and hasattr(times[0], "calendar"):
        times = _from_calendar(times, log)
        if (unreal := np.isnat(times)).any():
            log.warn(f"{plural(int(unreal.sum()), 'layer')} on dates like 30 February left out.")
            array, times = array.isel({dim: ~unreal}), times[~unreal]
    elif times.dtype.kind in "OSU":
        reader, text = TimeReader(log, None, None), pd.DataFrame({"time": times.astype(str)})
        times = reader.to_utc(*reader.read(text, ["time"]), text.index + 1)
    elif times.dtype.kind == "m":
        times = times / np.timedelta64(1, "h")
    return (
        array
        if times is coordinate.values and dim in array.coords
        else array.assign_coords({dim: times})
    )


def _from_counts(counts: Any, attributes: dict[str, Any], log: Log) -> Any:
    import cftime

    units, calendar = str(attributes["units"]), str(attributes.get("calendar", "standard")).lower()
    if not np.isfinite(counts).all():
        raise log.error("one of its times is missing. Leave that layer out, or give it a time.")
    try:
        # CF's month is a twelfth of a mean year, but files that use it mean calendar months.
        if steps := re.fullmatch(r"(month|year)s? since (\d+)-(\d+).*", units.strip()):
            months = np.floor(counts * (12 if steps[1] == "year" else 1)).astype(int)
            year, month = np.divmod(12 * int(steps[2]) + int(steps[3]) - 1 + months, 12)
            return np.array(
                [cftime.datetime(a, b + 1, 1) for a, b in zip(year, month, strict=True)]
            )
        if units.startswith("nanoseconds"):
            counts, units = counts // 1000, units.replace("nano", "micro")
        return np.asarray(cftime.num2date(counts, units, calendar))
    except (ValueError, OverflowError) as error:
        raise log.error(f"its times, in {units!r}, cannot be read: {error}") from error


def _from_calendar(times: Any, log: Log) -> Any:
    parts = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    table = pd.DataFrame([[getattr(time, part) for part in parts] for time in times], columns=parts)
    if not table["year"].between(1678, 2261).all():
        raise log.error(
            f"its years run from {table['year'].min()} to {table['year'].max()}, and dates must "
            "lie in 1678 to 2261. Open it with xarray, and give it plain numbers as times."
        )
    return pd.to_datetime(table, errors="coerce").dt.round("s").dt.as_unit("ns").to_numpy()
