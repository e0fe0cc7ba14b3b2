"""Times: datetime64[ns] for dates, and floats for plain numbers such as years."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .errors import InputError, plural

IN_UTC = "times were converted to UTC."


def time_array(times: ArrayLike) -> NDArray[Any]:
    """Return clean times in one of the two forms; zoned ones become UTC."""
    array = np.asarray(times)
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype == "datetime64[ns]":
        return array
    try:
        dates = pd.to_datetime(array.ravel(), format="ISO8601", utc=True)
        return dates.tz_localize(None).as_unit("ns").to_numpy().reshape(array.shape)
    except (ValueError, TypeError) as error:
        raise InputError(
            "Times must be numbers, or ISO dates in the years 1678 to 2261: "
            + str(error).splitlines()[0]
        ) from error


def format_time(time: Any) -> str:
    """Write a time with no more detail than it has.

    >>> format_time(np.datetime64("2005-07-01T00:00")), format_time(1990.0)
    ('2005-07-01', '1990')
    """
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.12g}"


def describe_times(times: NDArray[Any]) -> str:
    """Count the distinct times and give their span."""
    distinct = np.sort(pd.unique(times))
    if len(distinct) == 1:
        return f"at time {format_time(distinct[0])}"
    span = f"from {format_time(distinct[0])} to {format_time(distinct[-1])}"
    return f"{plural(len(distinct), 'time')} {span}"


def look_up_times(available: NDArray[Any], wanted: NDArray[Any]) -> NDArray[np.intp]:
    """Find each wanted time among ascending available ones, or -1.

    Equal times match. So does a bare date with the only stamp on that day, a stamp with the bare
    date of its day, the first of a month with the stamp of a monthly series, and a year with the
    stamp of a yearly series.
    """
    dated = available.dtype.kind == "M", wanted.dtype.kind == "M"
    if not any(dated):
        return _positions(available, wanted)
    if not all(dated):
        return _look_up_years(available, wanted)
    found = _positions(available, wanted)
    for unit in "DMY":
        periods, asked = available.astype(f"M8[{unit}]"), wanted.astype(f"M8[{unit}]")
        steps = np.diff(periods).astype(int)
        if (steps == 0).any() or (unit != "D" and not (steps == 1).any()):
            continue
        bare = (asked == wanted) | (unit == "D" and (periods == available).all())
        found = np.where((found < 0) & bare, _positions(periods, asked), found)
    return found


def _look_up_years(available: NDArray[Any], wanted: NDArray[Any]) -> NDArray[np.intp]:
    have, want = (
        times.astype("M8[Y]").astype(float) + 1970 if times.dtype.kind == "M" else times
        for times in (available, wanted)
    )
    numbers = wanted if available.dtype.kind == "M" else available
    if (np.diff(have) == 0).any() or ((numbers < 1678) | (numbers > 2261)).any():
        raise InputError(
            f"The grid has {describe_times(available)} and the stations have "
            f"{describe_times(wanted)}. Give both as dates, or both as plain numbers."
        )
    return _positions(have, want)


def _positions(available: NDArray[Any], wanted: NDArray[Any]) -> NDArray[np.intp]:
    position = np.searchsorted(available, wanted).clip(max=len(available) - 1)
    return np.where(available[position] == wanted, position, -1)
