"""Monthly indices of ozone exposure from hourly readings, in ppm-h (Lee and Hogsett 2001, 3.2).

Each index adds a function of the concentration c, in ppm, over the 12 hours that start from 08:00
to 19:00 local standard time:

    SUM06   c, where c is at least 0.06
    AOT40   c - 0.04, where that is positive
    W126    c / (1 + 4403 exp(-126 c))

A day counts if it has 75% of those hours, and a month if 75% of its days do. The sum over the days
that count is then scaled up to all of the month's daytime hours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from tailfield.core.checks import check_between, suggest
from tailfield.core.model import require_stations
from tailfield.core.typing import Array
from tailfield.data import Columns, InputError, Stations, format_time
from tailfield.data.columns import unused_name
from tailfield.data.errors import listing, plural, warn

Index: TypeAlias = Literal["sum06", "aot40", "w126"]
Units: TypeAlias = Literal["ppb", "ppm"]
Repeats: TypeAlias = Literal["refuse", "mean"]

_INDICES: dict[str, Callable[[Array], Array]] = {
    "sum06": lambda c: np.where(c >= 0.06, c, 0.0),
    "aot40": lambda c: np.maximum(c - 0.04, 0.0),
    "w126": lambda c: c / (1 + 4403 * np.exp(-126 * np.maximum(c, 0))),
}
_FIRST_HOUR, _HOURS = 8, 12
_COMPLETENESS = 0.75
_MOST_PPM = 1.0  # Outdoor ozone stays below 1 ppm, and passes 1 ppb in any month.


def sum06(
    hourly: Stations,
    *,
    units: Units | None = None,
    utc_offset: float | str | None = None,
    repeats: Repeats = "refuse",
) -> pd.DataFrame:
    """Add the daytime readings of at least 0.06 ppm, for each site and month.

    Parameters
    ----------
    hourly
        Readings, timed by the start of their hour in local standard time.
    units
        "ppb" or "ppm". The readings are checked against it, and by default decide it.
    utc_offset
        For times in UTC: local standard time less UTC in hours, or the column that holds it.
    repeats
        "mean" averages readings that share a site and an hour, as twin instruments' do.

    Returns
    -------
    DataFrame
        `site`, `year`, `month`, `valid_days`, `valid_hours`, `sum06_unadjusted` and `sum06`, which
        is NaN for an incomplete month. A month with no valid day has no row.

    Examples
    --------
    >>> hours = pd.date_range("1990-06-01", periods=720, freq="h")
    >>> steady = Stations.from_arrays(np.zeros(720), 0, values=60, site="a", time=hours)
    >>> sum06(steady, units="ppb")["sum06"].round(1).tolist()
    [21.6]
    """
    return _by_month(hourly, "sum06", units, utc_offset, repeats)[0]


def aot40(
    hourly: Stations,
    *,
    units: Units | None = None,
    utc_offset: float | str | None = None,
    repeats: Repeats = "refuse",
) -> pd.DataFrame:
    """Add the daytime excess over 0.04 ppm, in ppm-h. Arguments and result are as in `sum06`."""
    return _by_month(hourly, "aot40", units, utc_offset, repeats)[0]


def w126(
    hourly: Stations,
    *,
    units: Units | None = None,
    utc_offset: float | str | None = None,
    repeats: Repeats = "refuse",
) -> pd.DataFrame:
    """Add daytime readings under a sigmoid weight. Arguments and result are as in `sum06`."""
    return _by_month(hourly, "w126", units, utc_offset, repeats)[0]


def monthly_exposure(
    hourly: Stations,
    index: Index = "sum06",
    *,
    units: Units | None = None,
    utc_offset: float | str | None = None,
    repeats: Repeats = "refuse",
) -> Stations:
    """Return an index as stations, timed by the first of each month. Arguments are as in `sum06`.

    Columns that never change within a site, such as its elevation, are kept.
    """
    table, sites = _by_month(hourly, index, units, utc_offset, repeats)
    frame = site_details(hourly).iloc[sites].reset_index(drop=True)
    _, x, y, site, _ = hourly.columns
    value, time = (unused_name(name, frame.columns) for name in (index, "month"))
    frame[time] = pd.to_datetime(table[["year", "month"]].assign(day=1)).dt.as_unit("ns")
    frame[value] = table[index]
    note = (
        f"{index.upper()} in ppm-h for {plural(len(table), 'site-month')}, of which "
        f"{table[index].isna().sum():,} are under 75% complete and have no value."
    )
    return Stations(frame, Columns(value, x, y, site, time), hourly.crs, [*hourly.notes, note])


def site_details(stations: Stations) -> pd.DataFrame:
    """A row for each site, in the order of `site_index`, with the columns that describe it."""
    frame, columns = stations.frame, stations.columns
    codes, first = stations.site_index
    kept = []
    for name, column in frame.items():
        if name in (columns.x, columns.y, columns.site):
            kept.append(name)
        elif name not in columns:
            levels = pd.factorize(column)[0]
            if np.array_equal(levels[first][codes], levels):
                kept.append(name)
    details = frame[kept].iloc[first].reset_index(drop=True)
    plain = {k: v.cat.categories.dtype for k, v in details.items() if v.dtype == "category"}
    return details.astype(plain)


def _by_month(
    hourly: Stations, index: str, units: str | None, utc_offset: float | str | None, repeats: str
) -> tuple[pd.DataFrame, Array]:
    """The table of an index, and the number in `site_index` of each row's site."""
    require_stations(hourly)
    for name, given, known in (
        ("index", index, _INDICES),
        ("units", units or "ppb", ("ppb", "ppm")),
        ("repeats", repeats, ("refuse", "mean")),
    ):
        if not isinstance(given, str) or given not in known:
            raise InputError(f"{name} is {given!r}. {suggest(given, known)}")
    seen = np.isfinite(hourly.values)
    if not seen.any():
        raise InputError(f"{index} needs readings, and all {len(hourly):,} rows lack a value.")
    names = hourly[hourly.site_index.first].site
    hours = _local_hours(hourly, utc_offset)[seen]
    readings = _in_order(hourly.site_index.codes[seen], hours, hourly.values[seen], names, repeats)
    site, hour, values = readings
    day_starts = _starts(site, hour // 24)
    month_of_day = (hour[day_starts] // 24).astype("M8[D]").astype("M8[M]")
    month_starts = _starts(site[day_starts], month_of_day)
    sites, months = site[day_starts][month_starts], month_of_day[month_starts]
    peaks = np.maximum.reduceat(values, day_starts[month_starts])
    per_ppm = _check_units(peaks, units, names[sites], months)

    daytime = (hour - _FIRST_HOUR) % 24 < _HOURS
    if not daytime.any():
        raise InputError(
            f"{index} needs hourly readings from 08:00 to 19:00, and none of the "
            f"{len(hour):,} is. If the clock time is a column of its own, pass time=[date, clock]."
        )
    # Rounding puts 0.06 ppm on the threshold whatever its units and precision were.
    terms = _INDICES[index]((values / per_ppm).round(8)) * daytime
    daily_hours = np.add.reduceat(daytime, day_starts, dtype=int)
    valid = daily_hours >= _COMPLETENESS * _HOURS
    valid_days, valid_hours, total = (
        np.add.reduceat(daily * valid, month_starts)
        for daily in (1, daily_hours, np.add.reduceat(terms, day_starts))
    )
    length = ((months + 1).astype("M8[D]") - months.astype("M8[D]")).astype(int)
    complete = valid_days >= _COMPLETENESS * length
    if not valid.any():
        raise InputError(
            f"{index} needs days with 9 of the 12 daytime hours, and the most is "
            f"{daily_hours.max()}. Are the readings hourly?"
        )
    if not complete.any():
        warn(
            f"No site has a month with 75% of its days valid (the most is {valid_days.max()} days "
            f"with 9 of the 12 daytime hours), so every {index} is missing."
        )
    table = {
        "site": names[sites],
        "year": months.astype(int) // 12 + 1970,
        "month": months.astype(int) % 12 + 1,
        "valid_days": valid_days,
        "valid_hours": valid_hours,
        f"{index}_unadjusted": total,
        index: total * _HOURS * length / np.where(complete, valid_hours, np.nan),
    }
    kept = valid_days > 0
    return pd.DataFrame(table)[kept].reset_index(drop=True), sites[kept]


def _local_hours(hourly: Stations, utc_offset: float | str | None) -> Array:
    """Whole hours of local standard time since 1970."""
    times = hourly.time
    if times is None or times.dtype.kind != "M":
        raise InputError("An exposure index needs dates and hours. Pass time= to read_stations.")
    if utc_offset is None and hourly.in_utc:
        raise InputError(
            "The times are in UTC, and daytime is defined in local standard time. Pass utc_offset= "
            "as hours, such as -8, or as the name of a column that holds them."
        )
    if utc_offset is not None:
        if not isinstance(utc_offset, str):
            check_between("utc_offset", utc_offset, -14.1, 14.1)
        named = isinstance(utc_offset, str)
        offsets = hourly.covariates(str(utc_offset))[:, 0] if named else np.array(utc_offset)
        if (unusable := ~(np.abs(offsets) <= 14)).any():
            sites = listing(np.unique(hourly[unusable].site), 5)
            raise InputError(f"{utc_offset!r} is missing, or is not hours from UTC, at {sites}.")
        times = times + np.round(offsets * 60).astype("m8[m]")
    hours = times.astype("M8[h]")
    if (between := hours != times).any():
        first = hourly[between.argmax()]
        raise InputError(
            f"{plural(int(between.sum()), 'reading')} not on the hour, such as "
            f"{format_time(times[between.argmax()])} at {str(first.site[0])!r}. Average to hours "
            "first, each timed by its start."
        )
    return hours.view(np.int64)


def _in_order(
    site: Array, hour: Array, values: Array, names: Array, repeats: str
) -> tuple[Array, Array, Array]:
    """Sort readings by site and hour, and leave one for each."""
    key = site * (np.ptp(hour) + 1) + hour
    if (np.diff(key) > 0).all():
        return site, hour, values
    order = np.argsort(key, kind="stable")
    site, hour, values = site[order], hour[order], values[order]
    starts = _starts(site, hour)
    counts = np.diff(starts, append=len(hour))
    if len(repeated := starts[counts > 1]) and repeats == "refuse":
        when = format_time(np.datetime64(int(hour[repeated[0]]), "h").astype("M8[m]"))
        where = listing(names[np.unique(site[repeated])], 5)
        raise InputError(
            f"{plural(len(repeated), 'hour')} repeated, at {where}; the first is {when}. Pass "
            'repeats="mean" to average twin instruments, or add the instrument\'s column to site=. '
            "If the clocks changed, use standard time."
        )
    return site[starts], hour[starts], np.add.reduceat(values, starts) / counts


def _starts(site: Array, period: Array) -> Array:
    """Where each run of one site and period begins."""
    return np.flatnonzero(np.r_[True, (site[1:] != site[:-1]) | (period[1:] != period[:-1])])


def _check_units(peaks: Array, units: str | None, sites: Array, months: Array) -> float:
    """Judge each site-month by its greatest reading. Return how many of the units make one ppm."""
    like = {"ppm": (peaks > 0) & (peaks < _MOST_PPM), "ppb": peaks > _MOST_PPM}
    stated = "" if units is None else f"units={units!r}, but "
    units = units or max(like, key=lambda name: like[name].sum())
    other = "ppm" if units == "ppb" else "ppb"
    if like[other].any():
        worst = like[other].argmax()
        mend = f"Pass units={other!r}." if not like[units].any() else "Convert them to one unit."
        raise InputError(
            f"{stated}{like[other].sum():,} of {plural(len(peaks), 'site-month')} look like "
            f"{other} and not {units}: the greatest reading at {str(sites[worst])!r} in "
            f"{months[worst]} is {peaks[worst]:g}. {mend}"
        )
    if peaks.max() > 1000 * _MOST_PPM:
        worst = peaks.argmax()
        raise InputError(
            f"{str(sites[worst])!r} reads {peaks[worst]:g} ppb in {months[worst]}, which outdoor "
            "ozone never does. If it is a code, list it in read_stations(missing=)."
        )
    return 1000.0 if units == "ppb" else 1.0
