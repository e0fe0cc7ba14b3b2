"""The figures of a comparison's report. `rows` is part of `Comparison.predictions`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailfield.core.plotting import plain


def plot_ratios(ratios: pd.DataFrame, label: str, *, ax: Axes) -> Axes:
    """Each model's ratio to a baseline, with its interval."""
    places = np.arange(len(ratios))
    colours = np.where(ratios["clear"], "#1a5c9e", "0.55")
    ax.axvline(1, color="0.3", linewidth=1)
    ax.hlines(places, ratios["lower"], ratios["upper"], colors=colours.tolist(), linewidth=2)
    ax.scatter(ratios["ratio"], places, c=colours, zorder=3)
    ax.set_yticks(places, [plain(name[:40]) for name in ratios.index])
    ax.set(xlabel=plain(label), ylim=(len(ratios) - 0.5, -0.5))
    ax.set_box_aspect(min(0.12 + 0.12 * len(ratios), 1))
    return ax


def plot_each_model(
    rows: pd.DataFrame, plot: Callable[..., Axes], columns: list[str], *, ax: Axes
) -> Axes:
    """Overlay one of `core.score_plots` for every model."""
    for name, own in rows.groupby("model", sort=False):
        plot(*(own[column].to_numpy() for column in columns), label=str(name)[:40], ax=ax)
    return ax


def plot_residuals(rows: pd.DataFrame, name: str, *, ax: Axes) -> Axes:
    """Held-out errors against the prediction, with those outside their interval marked."""
    missed = (rows["observed"] < rows["lower"]) | (rows["observed"] > rows["upper"])
    size = float(np.clip(4000 / len(rows), 2, 16))
    ax.axhline(0, color="0.3", linewidth=1)
    for own, colour, label in (
        (rows[~missed], "#1a5c9e", "inside"),
        (rows[missed], "#d95f02", "outside"),
    ):
        error = own["observed"] - own["mean"]
        ax.scatter(
            own["mean"], error, s=size, c=colour, alpha=0.7, lw=0, label=f"{label} its 95% interval"
        )
    ax.set(xlabel=f"predicted {plain(name)}", ylabel="observed less predicted")
    ax.legend(fontsize="small")
    return ax


def plot_by_period(scores: pd.Series, *, ax: Axes) -> Axes:
    """One score through time, for each model. The index is (model, period)."""
    from matplotlib.ticker import MaxNLocator

    table = scores.unstack("model")
    lines = ax.plot(table.index.astype(str), table.to_numpy(), marker="o", markersize=3)
    ax.legend(lines, [plain(name[:40]) for name in table.columns], fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.set(xlabel=plain(table.index.name), ylabel=str(scores.name).upper())
    return ax
