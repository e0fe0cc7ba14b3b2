"""Figures that judge predictions against observations. Each adds one labelled series to `ax`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tailfield.core.plotting import axes, plain
from tailfield.core.scores import auroc
from tailfield.core.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _with_diagonal(ax: Axes | None) -> Axes:
    ax = axes(ax)
    if not ax.lines:
        ax.axline((0, 0), slope=1, color="0.6", linewidth=1, linestyle="--")
    return ax


def _legend(ax: Axes) -> Axes:
    # Handles are passed explicitly, since Matplotlib hides labels that start with "_".
    series = [line for line in ax.lines[1:] if line.get_gid()]
    if series:
        ax.legend(series, [str(line.get_gid()) for line in series], fontsize="small")
    return ax


def plot_roc(
    happened: Array, probability: Array, *, label: str = "", ax: Axes | None = None
) -> Axes:
    """The hit rate against the false alarm rate, over every cut-off."""
    ax = _with_diagonal(ax)
    rank = np.unique(-probability, return_inverse=True)[1]
    hits, alarms = (np.cumsum(np.bincount(rank, side)) for side in (happened > 0, happened <= 0))
    name = f"{plain(label)} (AUROC {auroc(happened, probability):.2f})".strip()
    ax.plot(np.r_[0, alarms / max(alarms[-1], 1)], np.r_[0, hits / max(hits[-1], 1)], gid=name)
    ax.set(xlabel="false alarm rate", ylabel="hit rate", xlim=(0, 1), ylim=(0, 1.01))
    return _legend(ax)


def plot_reliability(
    happened: Array, probability: Array, *, label: str = "", ax: Axes | None = None
) -> Axes:
    """How often the event came, against its forecast probability.

    Each bin holds an equal share of the expected events, so rare events get useful bins.
    """
    ax = _with_diagonal(ax)
    levels, rank, counts = np.unique(probability, return_inverse=True, return_counts=True)
    expected = np.cumsum(levels * counts)
    bins = int(np.clip(expected[-1] // 5, 2, 10))
    group = np.unique(np.ceil(bins * expected / (expected[-1] or 1)), return_inverse=True)[1][rank]
    size = np.bincount(group)
    forecast, seen = np.bincount(group, probability) / size, np.bincount(group, happened > 0) / size
    ax.plot(forecast, seen, marker="o", markersize=4, gid=plain(label))
    ax.set(xlabel="forecast probability", ylabel="observed frequency")
    return _legend(ax)


def plot_calibration(pit: Array, *, label: str = "", ax: Axes | None = None) -> Axes:
    """The share of observations below each predictive quantile."""
    ax = _with_diagonal(ax)
    levels = np.linspace(0, 1, 101)
    ax.plot(levels, np.searchsorted(np.sort(pit), levels, "right") / len(pit), gid=plain(label))
    ax.set(xlabel="predictive probability", ylabel="share of observations below")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return _legend(ax)
