"""From monthly exposure to one value for each site: choosing sites, filling months and adding."""

from __future__ import annotations

import calendar
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailfield.core.checks import check_count, suggest
from tailfield.core.model import require_stations
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, describe_stations
from tailfield.data.columns import find_column, fold, has_column
from tailfield.data.errors import listing, plural, warn
from tailfield.interpolation.exposure import Index, Repeats, Units, monthly_exposure, site_details

_SETTINGS = ("rural", "suburban")
_LAND_USES = ("forest", "agricultural", "residential", "desert", "mobile")


def select_sites(
    stations: Stations,
    *,
    setting: str | Sequence[str] | None = _SETTINGS,
    land_use: str | Sequence[str] | None = _LAND_USES,
) -> Stations:
    """Keep the sites with one of some settings and land uses, whatever their letter case.

    The defaults are Lee and Hogsett's non-urban sites, away from the traffic that scavenges ozone.
    `None` accepts any. The columns are "setting" (or EPA's "Location Setting") and "land_use".
    """
    require_stations(stations)
    kept, frame = np.ones(len(stations), dtype=bool), stations.frame
    first = "Location Setting" if has_column(frame, "Location Setting") else "setting"
    for name, wanted in ((first, setting), ("land_use", land_use)):
        if wanted is None:
            continue
        codes, levels = pd.factorize(frame[find_column(frame, name, "The stations")])
        held = [fold(level) for level in levels]
        words = [fold(word) for word in ([wanted] if isinstance(wanted, str) else wanted)]
        for word in words:
            if word not in (*held, *_SETTINGS, *_LAND_USES):
                raise InputError(f"No site has the {name} {word!r}. {suggest(word, held)}")
        kept &= np.array([level in words for level in held] + [False])[codes]
    sites = len(stations.site_index.first)
    if not kept.any():
        raise InputError(f"None of {sites:,} sites has setting {setting} and land use {land_use}.")
    note = f"Kept {kept[stations.site_index.first].sum():,} of {sites:,} sites by setting and use."
    return Stations(frame[kept], stations.columns, stations.crs, [*stations.notes, note])


def fill_months(monthly: Stations) -> Stations:
    """Fill a site's missing month with its mean for that month in the other years.

    The result has a row for every site and month that has or can be given a value, in that order,
    and a column "filled". Only columns that never change within a site are kept.
    """
    values, months = _by_site_and_month(monthly)
    completed = _completed(values, months)
    sites, times = np.nonzero(np.isfinite(completed))
    frame = site_details(monthly).iloc[sites].reset_index(drop=True)
    frame[monthly.columns.time] = months[times].astype("M8[ns]")
    frame[monthly.value_name] = completed[sites, times]
    frame["filled"] = np.isnan(values[sites, times])
    note = f"Filled {plural(int(frame['filled'].sum()), 'site-month')} from other years."
    return Stations(frame, monthly.columns, monthly.crs, [*monthly.notes, note])


def site_exposure(
    readings: Stations,
    index: Index = "sum06",
    *,
    year: int | None = None,
    months: int | Sequence[int] | None = None,
    fill: bool = False,
    units: Units | None = None,
    utc_offset: float | str | None = None,
    repeats: Repeats = "refuse",
) -> Stations:
    """Return one value for each site: an index added over some months of one year.

    Parameters
    ----------
    readings
        Hourly ozone, or an index that is already monthly and timed by the first of each month.
    index, units, utc_offset, repeats
        For hourly readings, as in `monthly_exposure`.
    year, months
        By default the only year, and those of its months in which any site has a value.
    fill
        Whether to fill missing months as `fill_months` does; the column "filled" marks such sites.
        A site that still lacks a month is left out, and counted in the `notes`.
    """
    require_stations(readings)
    monthly = readings
    if not _is_monthly(readings):
        monthly = monthly_exposure(
            readings, index, units=units, utc_offset=utc_offset, repeats=repeats
        )
    values, record = _by_site_and_month(monthly)
    seen = np.isfinite(values).sum(axis=0) > 0
    season = _season(record, year, months)
    season = season[seen[season]] if months is None and seen[season].any() else season
    totals = (_completed(values, record) if fill else values)[:, season].sum(axis=1)
    kept, filled = np.isfinite(totals), np.isnan(values[:, season]).any(axis=1)
    period = ", ".join(record[season].astype(str))
    if not kept.any():
        raise InputError(f"No site has a value for each of {period}. Choose fewer, or fill=True.")
    frame = site_details(monthly)
    frame[monthly.value_name] = totals
    note = f"{monthly.value_name!r} for {period} at {plural(int(kept.sum()), 'site')}"
    if fill:
        frame["filled"] = filled
        note += f", {(kept & filled).sum():,} of them filled from other years"
    if not kept.all():
        lacking = monthly[monthly.site_index.first[~kept]].site
        note += f". Left out {plural(len(lacking), 'site')} short of a month: {listing(lacking, 5)}"
        warn(note + ".")
    columns = monthly.columns._replace(time=None)
    return Stations(frame[kept], columns, monthly.crs, [*monthly.notes, note + "."])


def _is_monthly(stations: Stations) -> bool:
    times = stations.time
    if times is None or times.dtype.kind != "M" or not len(times):
        return False
    return all((part == part.astype("M8[M]")).all() for part in (times[:100], times))


def _by_site_and_month(monthly: Stations) -> tuple[Array, Array]:
    """The values as sites by months, and those months, which run without a gap."""
    require_stations(monthly)
    if monthly.time is None or not _is_monthly(monthly):
        raise InputError(
            f"Expected values timed by the first of each month, and found "
            f'{describe_stations(monthly)}. Use monthly_exposure, or time=["year", "month"].'
        )
    own = monthly.time.astype("M8[M]")
    months = np.arange(own.min(), own.max() + 1)
    cells = monthly.site_index.codes * len(months) + (own - months[0]).astype(int)
    if (repeated := pd.Index(cells).duplicated()).any():
        raise InputError(
            f"{str(monthly.site[repeated.argmax()])!r} has {own[repeated.argmax()]} more than "
            "once. Keep one row for each site and month."
        )
    values = np.full((len(monthly.site_index.first), len(months)), np.nan)
    values.flat[cells] = monthly.values
    return values, months


def _completed(values: Array, months: Array) -> Array:
    usual = pd.DataFrame(values.T).groupby(months.astype(int) % 12).transform("mean")
    return np.where(np.isnan(values), usual.to_numpy().T, values)


def _season(record: Array, year: int | None, months: int | Sequence[int] | None) -> Array:
    """The positions in the record of the months asked for."""
    years, numbers = record.astype(int) // 12 + 1970, record.astype(int) % 12 + 1
    span = f"The record runs from {record[0]} to {record[-1]}"
    if year is None and years[0] != years[-1]:
        raise InputError(f"{span}. Choose with year=.")
    year = int(years[0]) if year is None else year
    check_count("year", year)
    held = numbers[years == year].tolist()
    wanted = held if months is None else np.ravel(np.array(months, dtype=object)).tolist()
    for month in wanted:
        if month not in range(1, 13):
            raise InputError(f"months holds {month!r}. Give numbers from 1 to 12.")
        if month not in held:
            raise InputError(f"{span}, without {calendar.month_name[int(month)]} {year}.")
    if not wanted:
        raise InputError(f"{span}, and has none of the months asked for in {year}.")
    return np.flatnonzero((years == year) & np.isin(numbers, wanted))
