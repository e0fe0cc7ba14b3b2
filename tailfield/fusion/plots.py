"""Figures of the fusion models. Each accepts `ax` and returns it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tailfield.core import transforms
from tailfield.core.plotting import axes, plain
from tailfield.core.typing import Array
from tailfield.data import Stations

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_discrepancy_ratio(
    table: pd.DataFrame, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a table of R(d) with its band. Call it again with the same `ax` to compare several."""
    ax = axes(ax)
    first = not ax.lines
    name = None if label is None else plain(label)
    (line,) = ax.plot(table["distance"], table["ratio"], "o-", markersize=3, label=name)
    band = table["distance"], table["lower"], table["upper"]
    ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
    if first:
        ax.axhline(1, color="0.4", linewidth=0.8, linestyle=":")
    unit = " (km)" if table.attrs.get("unit") == "km" else ""
    ax.set(xlabel=f"distance{unit}", ylabel="R(d): 0 is all signal, 1 all discrepancy")
    ax.set_ylim(0, max(1.15, 1.05 * table["upper"].max(), 0 if first else ax.get_ylim()[1]))
    if label is not None:
        ax.legend(fontsize="small")
    return ax


def plot_slope(
    stations: Stations,
    transform: transforms.Transform | None,
    name: str,
    proxy: Array,
    filled: Array,
    slopes: Array,
    ax: Axes | None = None,
) -> Axes:
    """Plot the stations against a proxy, and draws of its slope through their centre."""
    ax, values = axes(ax), transforms.forward(transform, stations.values)
    style: dict[str, Any] = {"s": float(np.clip(3000 / len(values), 2, 16)), "linewidths": 0.6}
    ax.scatter(proxy[~filled], values[~filled], color="0.35", label="stations", **style)
    if filled.any():
        style |= {"facecolors": "none", "edgecolors": "0.55"}
        ax.scatter(proxy[filled], values[filled], label="in a gap of the proxy", **style)
    across = np.array([proxy.min(), proxy.mean(), proxy.max()])
    lower, middle, upper = np.quantile(slopes, [0.025, 0.5, 0.975])
    lines = values.mean() + np.outer([lower, middle, upper], across - proxy.mean())
    ax.plot(across, lines[1], label=f"slope {middle:.3g} ({lower:.3g} to {upper:.3g})")
    ax.fill_between(across, lines[0], lines[2], alpha=0.2, linewidth=0)
    response = stations.value_name if transform is None else f"{transform} {stations.value_name}"
    ax.set(xlabel=plain(name), ylabel=plain(response))
    ax.legend(fontsize="small")
    return ax
