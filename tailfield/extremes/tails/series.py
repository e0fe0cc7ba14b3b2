"""From a record of readings to its extremes: block maxima, and peaks over a threshold."""

from typing import Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailfield.core.checks import check_count
from tailfield.core.thresholds import Quantile, resolve_threshold
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.data.errors import warn

Block = Literal["year", "season", "month", "week", "day"] | int
PERIODS = {"year": "Y", "season": "Q-NOV", "month": "M", "week": "W", "day": "D"}
SENTINELS = (-999.0, -9999.0, -32768.0)


def as_series(values: ArrayLike | Stations) -> pd.Series:
    """Read one site's record as floats in time order, with NaN for what is missing."""
    if isinstance(values, Stations):
        if (sites := len(values.site_index.first)) != 1:
            raise InputError(
                f"Expected the record of 1 site but found {sites}. Select one, as in "
                "stations[stations.site == name], or pass stations.values to pool them."
            )
        values = pd.Series(values.values, index=values.time, name=values.value_name).sort_index()
    elif hasattr(values, "to_series") and np.ndim(values) == 1:
        values = values.to_series()
    if not isinstance(values, pd.Series):
        array = np.atleast_1d(np.squeeze(np.asanyarray(values)))
        if array.ndim != 1:
            raise InputError(f"Expected one series of values, but the shape is {array.shape}.")
        values = pd.Series(array)
    series = _as_numbers(values)
    return series.sort_index() if isinstance(series.index, pd.DatetimeIndex) else series


def _as_numbers(values: pd.Series) -> pd.Series:
    series = pd.to_numeric(values, errors="coerce").astype(float)
    text = values[series.isna().to_numpy() & values.notna().to_numpy()]
    if len(text):
        raise InputError(f"{len(text)} values are not numbers, the first being {text.iloc[0]!r}.")
    series = series.where(np.isfinite(series))
    coded = series.isin(SENTINELS)
    if coded.any() and series[coded].max() < 2 * min(series[~coded].min(), 0):
        raise InputError(
            f"{coded.sum()} values are {series[coded].iloc[0]:g}, which looks like a code for "
            "missing. Replace them with NaN."
        )
    return series


def present_values(series: pd.Series) -> Array:
    """Return the values that are not missing, and warn of how many were."""
    if missing := int(series.isna().sum()):
        warn(f"Left out {missing} missing values of {len(series)}.")
    return series.dropna().to_numpy()


@overload
def block_maxima(
    values: Stations, block: Block = ..., *, completeness: float = ...
) -> Stations: ...
@overload
def block_maxima(
    values: ArrayLike, block: Block = ..., *, completeness: float = ...
) -> pd.Series: ...
def block_maxima(
    values: ArrayLike | Stations, block: Block = "year", *, completeness: float = 0.8
) -> pd.Series | Stations:
    """Take the largest reading of each block of time that is complete enough.

    Parameters
    ----------
    values : Series indexed by date, array, or Stations
        Stations may hold many sites.
    block : {"year", "season", "month", "week", "day"} or int
        A calendar block (seasons start in December, March, June and September), or a number of
        consecutive readings.
    completeness : float
        The share of a block's readings that must be present. The number expected is the block's
        length over the record's usual time step, so absent rows count as missing. For a monitor
        that runs half the year, ask for half as much.

    Returns
    -------
    Series or Stations
        One maximum a block, labelled by its year, or else by its start. Blocks that fall short are
        NaN, and are counted in a warning. For Stations, each row is the one that held the maximum.

    Examples
    --------
    >>> block_maxima([3, 1, 4, 1, 5, 9], block=3).tolist()
    [4.0, 9.0]
    """
    if not 0 <= completeness <= 1:
        raise InputError(f"completeness is a share between 0 and 1, not {completeness:g}.")
    if isinstance(values, Stations):
        if values.time is None:
            raise InputError("Block maxima need times. Pass time= to read_stations.")
        series, site = pd.Series(values.values, index=values.time), values.site_index.codes
    else:
        series = as_series(values)
        site = np.zeros(len(series), dtype=int)
    blocks = _summarise_blocks(series, site, block)
    short = blocks["share"] < completeness - 1e-9
    if short.all():
        raise InputError(
            f"None of the {len(blocks)} blocks is {completeness:.0%} complete; the fullest is "
            f"{blocks['share'].max():.0%}. Lower completeness or shorten the block."
        )
    if short.any():
        message = f"{short.sum()} of {len(blocks)} blocks are under {completeness:.0%} complete"
        warn(f"{message}; their maxima are left missing.")
    maxima, labels = blocks["value"].mask(short).to_numpy(), blocks["label"].to_numpy()
    if not isinstance(values, Stations):
        return pd.Series(maxima, index=labels, name=series.name)
    rows = values[blocks["row"].to_numpy()].with_values(maxima)
    return Stations(rows.frame.assign(**{str(rows.columns.time): labels}), rows.columns, rows.crs)


def _summarise_blocks(series: pd.Series, site: ArrayLike, block: Block) -> pd.DataFrame:
    """For each site and block: the largest value, its row, and the share of readings present."""
    if series.empty:
        raise InputError("Block maxima need at least 1 reading, but found 0.")
    table = pd.DataFrame({"site": site, "time": series.index, "value": series.to_numpy()})
    table["row"] = table.index
    table = table.sort_values(["site", "time"])
    if isinstance(block, int | np.integer) and block > 0:
        table["label"] = pd.factorize(table["time"], sort=True)[0] // block * block
        table["expected"] = block
    else:
        table["label"], table["expected"] = _calendar_blocks(table, block)
    table["seen"] = table["time"].where(table["value"].notna())
    table["share"] = (
        table.groupby(["site", "label"])["seen"].transform("nunique") / table["expected"]
    )
    largest = table.sort_values("value", ascending=False, kind="stable")
    return largest.drop_duplicates(["site", "label"]).sort_values(["site", "label"])


def _calendar_blocks(table: pd.DataFrame, block: Block) -> tuple[pd.Series, pd.Series]:
    """Label each reading's block, and count the readings that its site should have there."""
    if block not in PERIODS:
        raise InputError(f"block must be one of {list(PERIODS)} or a count, not {block!r}.")
    if not pd.api.types.is_datetime64_any_dtype(table["time"]):
        raise InputError(
            f"Blocks of a {block} need dates. Pass a Series indexed by date, or give block as a "
            "number of readings."
        )
    time = table["time"].dt.tz_localize(None)
    gaps = time.groupby(table["site"]).diff().dt.total_seconds()
    gaps = gaps.where(gaps > 0)
    step = gaps.groupby(table["site"]).transform("median").fillna(gaps.min())
    period = time.dt.to_period(PERIODS[str(block)])
    length = (period.dt.end_time - period.dt.start_time).dt.total_seconds()
    label = time.dt.year.astype(float) if block == "year" else period.dt.start_time
    return label, (length / step).round().fillna(1).clip(lower=1)


def peaks_over_threshold(
    values: ArrayLike | Stations, threshold: float | Quantile, *, run: int = 1
) -> pd.Series:
    """Keep the largest value of each cluster of exceedances (runs declustering).

    Parameters
    ----------
    values : array, Series or one site's Stations
        Readings in time order. With dates, absent rows count as gaps.
    threshold : float or Quantile
        Values strictly above it are exceedances.
    run : int
        A cluster ends after this many time steps in a row with no exceedance. 0 keeps every
        exceedance.

    Examples
    --------
    >>> peaks_over_threshold([1, 7, 9, 2, 8, 1, 1, 6], threshold=5, run=2).to_dict()
    {2: 9.0, 7: 6.0}
    """
    check_count("run", run, least=0)
    series = as_series(values)
    level = resolve_threshold(threshold, series.to_numpy())
    above = np.flatnonzero(series > level)
    if not above.size:
        raise InputError(
            f"Found 0 values above the threshold {level:g} and need at least 1; the largest of "
            f"{series.count()} is {series.max():g}. Lower the threshold."
        )
    if run == 0:
        return series.iloc[above]
    quiet = np.round(np.diff(_time_steps(series)[above], prepend=-np.inf)) - 1
    exceedances = pd.Series(series.to_numpy()[above], index=above)
    return series.iloc[exceedances.groupby(np.cumsum(quiet >= run)).idxmax().to_numpy()]


def _time_steps(series: pd.Series) -> Array:
    """Each reading's time, counted in the record's usual step."""
    if isinstance(series.index, pd.DatetimeIndex) and series.index.nunique() > 1:
        seconds = (series.index - series.index[0]).total_seconds().to_numpy()
        return seconds / np.median(np.diff(np.unique(seconds)))
    return np.arange(len(series), dtype=float)
