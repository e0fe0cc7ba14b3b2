"""Plots for choosing a threshold and for checking a fitted tail, and the tables behind them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import beta, norm

from tailfield.core.plotting import axes
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations

from .fitting import GpdFit, TailFit, fit_gpd
from .series import as_series, peaks_over_threshold, present_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_EXCEEDANCES = 20


def mean_residual_life(
    values: ArrayLike | Stations, thresholds: ArrayLike | None = None
) -> pd.DataFrame:
    """The mean excess over each threshold, which is linear in it wherever a GPD holds.

    By default the thresholds run from the median to the 20th largest value. The columns are
    ``mean_excess``, its 95% interval ``lower`` and ``upper``, and ``exceedances``.
    """
    present = present_values(as_series(values))
    levels = _thresholds(present, thresholds, 40)
    excesses = [present[present > level] - level for level in levels]
    return _with_interval(
        "mean_excess",
        levels,
        np.array([(e.mean(), e.std(ddof=1) / np.sqrt(len(e)), len(e)) for e in excesses]),
    )


def threshold_stability(
    values: ArrayLike | Stations, thresholds: ArrayLike | None = None, *, run: int = 0
) -> pd.DataFrame:
    """The GPD shape fitted above each threshold, which is constant wherever a GPD holds.

    The columns are ``shape``, its 95% interval ``lower`` and ``upper``, ``exceedances``, and
    ``modified_scale``: the scale less shape times threshold, which should be constant too.
    """
    series = as_series(values)
    levels = _thresholds(present_values(series), thresholds, 15)
    fits = [fit_gpd(peaks_over_threshold(series, level, run=run), level) for level in levels]
    rows = [(fit.shape, fit.summary().loc["shape", "sd"], len(fit.values)) for fit in fits]
    table = _with_interval("shape", levels, np.array(rows))
    return table.assign(modified_scale=[fit.scale - fit.shape * fit.threshold for fit in fits])


def plot_mean_residual_life(
    values: ArrayLike | Stations, thresholds: ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot `mean_residual_life`. Choose the lowest threshold above which it is straight."""
    ax = _plot_band(mean_residual_life(values, thresholds), "mean_excess", ax)
    ax.set(xlabel="threshold", ylabel="mean excess")
    return ax


def plot_threshold_stability(
    values: ArrayLike | Stations,
    thresholds: ArrayLike | None = None,
    *,
    run: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot `threshold_stability`. Choose the lowest threshold above which the shape is level."""
    ax = _plot_band(threshold_stability(values, thresholds, run=run), "shape", ax)
    ax.set(xlabel="threshold", ylabel="GPD shape")
    return ax


def plot_return_levels(fit: TailFit, ax: "Axes | None" = None) -> "Axes":
    """Plot return levels out to five times the record's length, with the data."""
    observed = fit.empirical_periods()
    table = fit.return_levels(np.geomspace(observed[0], 5 * observed[-1], 14))
    ax = _plot_band(table, "estimate", ax)
    ax.plot(observed, np.sort(fit.values), "k.", label="observed")
    unit = fit.unit if isinstance(fit, GpdFit) else "blocks"
    ax.set(xscale="log", xlabel=f"return period ({unit})", ylabel="return level")
    ax.legend()
    return ax


def plot_qq(fit: TailFit, ax: "Axes | None" = None) -> "Axes":
    """Plot sorted values against fitted quantiles, with a band for each order statistic."""
    ax = axes(ax)
    periods = fit.empirical_periods()
    count = len(periods)
    rank = np.arange(count, 0, -1)
    expected = fit.return_level(periods)
    lower, upper = (
        fit.return_level(periods[-1] / (count + 1) / beta.ppf(p, rank, count + 1 - rank))
        for p in (0.975, 0.025)
    )
    ax.fill_between(expected, lower, upper, alpha=0.2, linewidth=0, label="95% band")
    ax.plot(expected, expected)
    ax.plot(expected, np.sort(fit.values), "k.")
    ax.set(xlabel="fitted quantile", ylabel="observed quantile")
    ax.legend()
    return ax


def _thresholds(values: Array, thresholds: ArrayLike | None, count: int) -> Array:
    if thresholds is not None:
        levels = np.sort(np.ravel(thresholds)).astype(float)
        if (found := np.sum(values > levels[-1])) < 2:
            raise InputError(
                f"Found {found} values above the threshold {levels[-1]:g} and need at least 2."
            )
        return levels
    if (found := np.sum(values > np.median(values)) if len(values) else 0) <= FEWEST_EXCEEDANCES:
        raise InputError(
            f"Found {found} values above the median and need at least {FEWEST_EXCEEDANCES + 1} to "
            "compare thresholds. Pass thresholds= to use fewer."
        )
    highest = values[values < np.sort(values)[-FEWEST_EXCEEDANCES]].max()
    return np.linspace(np.median(values), highest, count)


def _with_interval(name: str, levels: Array, rows: Array) -> pd.DataFrame:
    estimate, sd, count = rows.T
    half = norm.ppf(0.975) * sd
    columns = {name: estimate, "lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(
        columns | {"exceedances": count.astype(int)}, index=pd.Index(levels, name="threshold")
    )


def _plot_band(table: pd.DataFrame, column: str, ax: "Axes | None") -> "Axes":
    ax = axes(ax)
    ax.plot(table.index, table[column], label="fitted")
    ax.fill_between(
        table.index, table["lower"], table["upper"], alpha=0.2, linewidth=0, label="95% interval"
    )
    return ax
