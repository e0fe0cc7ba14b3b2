"""Figures of occupancy fits. Each accepts `ax` and returns it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core.plotting import axes, map_grid, map_points
from tailfield.core.prediction import Prediction
from tailfield.data import Stations, make_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS_ACROSS = 70


def grid_around(stations: Stations) -> xr.DataArray:
    """An empty grid over the stations' bounding box, with a margin."""
    step = max(np.ptp(stations.x), np.ptp(stations.y)) / _CELLS_ACROSS
    x, y = (
        np.arange(axis.min() - 2 * step, axis.max() + 2.5 * step, step)
        for axis in (stations.x, stations.y)
    )
    if stations.crs is not None and stations.crs.is_geographic:
        y = y[np.abs(y) <= 90]
    return make_grid(np.zeros((len(y), len(x))), x, y, crs=stations.crs)


def map_probability(prediction: Prediction, stations: Stations, *, ax: Axes | None = None) -> Axes:
    """Map a prediction at `stations`, or on a grid in their coordinates, and dot the survey.

    The colours follow the square root of the probability, since most of a rare map is near zero.
    """
    from matplotlib.colors import PowerNorm

    style: dict[str, Any] = {"label": "probability of presence", "norm": PowerNorm(0.5, vmin=0)}
    present, size = stations.values > 0, float(np.clip(2500 / len(stations), 0.5, 10))
    if prediction.mean.ndim == 1:
        ax = map_points(stations, prediction.mean, ax=ax, **style)
    else:
        ax = map_grid(prediction.to_xarray()["mean"], ax=ax, **style)
        ax.scatter(stations.x[~present], stations.y[~present], s=size / 2, c="white", linewidths=0)
    dots = {"c": "#e31a1c", "edgecolors": "white", "linewidths": size / 30}
    ax.scatter(stations.x[present], stations.y[present], s=1.5 * size, **dots)  # type: ignore[arg-type]
    return ax


def plot_kappa(table: pd.DataFrame, unit: str, *, ax: Axes | None = None) -> Axes:
    """Plot the table that `OccupancyFit.kappa` returns."""
    ax = axes(ax)
    ax.axhline(0, color="0.6", linewidth=1, linestyle="--")
    (line,) = ax.plot(table["distance"], table["kappa"], label="model, with 95% interval")
    ax.fill_between(
        table["distance"], table["lower"], table["upper"], color=line.get_color(), alpha=0.2, lw=0
    )
    ax.plot(table["distance"], table["observed"], "o", color="black", label="pairs in the survey")
    ax.set(xlabel=f"distance ({unit})", ylabel="Cohen's kappa")
    ax.legend(fontsize="small")
    return ax
