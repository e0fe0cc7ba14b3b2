"""The suite's shared figures. Each accepts `ax` and returns it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tailfield.core.panels import Panel
from tailfield.core.typing import Array
from tailfield.data import Stations, grid_crs, reproject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "Panel",
    "axes",
    "colour_bar",
    "colour_scale",
    "frame_map",
    "map_arrows",
    "map_grid",
    "map_points",
    "mark_stations",
    "plain",
    "plot_chains",
]

_MOST_CELLS_ACROSS = 1200


def axes(ax: Axes | None = None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.4), layout="compressed")[1]


def plain(text: Any) -> str:
    """Make a user's text safe for a label, where dollar signs would start mathtext."""
    return str(text).replace("$", r"\$")


def colour_scale(
    values: Array, *, diverging: bool = False, cmap: str | None = None
) -> dict[str, Any]:
    """Arguments for a uniform palette, or for a diverging one centred on zero."""
    if not diverging:
        return {"cmap": cmap or "viridis"}
    reach = float(np.abs(values[np.isfinite(values)]).max(initial=0.0)) or 1.0
    return {"cmap": cmap or "RdBu_r", "vmin": -reach, "vmax": reach}


def colour_bar(artist: Any, ax: Axes, label: str) -> None:
    """Add a labelled colour bar that is as tall as the map."""
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=plain(label))


def frame_map(ax: Axes, crs: Any) -> Axes:
    """Label a map's axes with their units, and make a step east as long as a step north."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(5))
    if crs is not None and crs.is_geographic:
        ax.set(xlabel="longitude (°)", ylabel="latitude (°)")
        ax.set_aspect(1 / max(np.cos(np.radians(np.mean(ax.get_ylim()))), 0.1))
        return ax
    unit = ""
    if crs is not None:
        unit, to_km = " (km)", crs.axis_info[0].unit_conversion_factor / 1000
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value * to_km:g}"))
    ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")
    return ax


def map_grid(
    grid: xr.DataArray,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    diverging: bool = False,
    cmap: str | None = None,
    **style: Any,
) -> Axes:
    """Map a grid, averaged over any times. `style` goes to ``pcolormesh``."""
    ax = axes(ax)
    units = f" ({grid.attrs['units']})" if grid.attrs.get("units") else ""
    label = f"{grid.name or 'value'}{units}" if label is None else label
    crs, skip = grid_crs(grid), slice(None, None, 1 + max(grid.shape[-2:]) // _MOST_CELLS_ACROSS)
    grid = grid.isel(x=skip, y=skip)
    values = (grid.mean("time") if grid.ndim == 3 else grid).to_numpy()
    style = colour_scale(values, diverging=diverging, cmap=cmap) | style
    mesh = ax.pcolormesh(grid["x"], grid["y"], values, shading="nearest", rasterized=True, **style)
    colour_bar(mesh, ax, label)
    return frame_map(ax, crs)


def map_points(
    stations: Stations,
    values: Array,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    diverging: bool = False,
    cmap: str | None = None,
    **style: Any,
) -> Axes:
    """Map a value for each row, averaged by site. `style` goes to ``scatter``."""
    ax = axes(ax)
    known = np.isfinite(values)
    stations, values = stations[known], np.asarray(values)[known]
    codes, first = stations.site_index
    means = np.bincount(codes, values) / np.bincount(codes)
    size = float(np.clip(9000 / max(len(first), 1), 3, 45))
    marker = {"s": size, "edgecolors": "0.3", "linewidths": 0.3 * (size > 10)}
    style = {**colour_scale(means, diverging=diverging, cmap=cmap), **marker, **style}
    dots = ax.scatter(stations.x[first], stations.y[first], c=means, **style)
    colour_bar(dots, ax, stations.value_name if label is None else label)
    return frame_map(ax, stations.crs)


def mark_stations(stations: Stations, crs: Any, *, ax: Axes) -> Axes:
    """Dot the sites on a map in `crs`, keeping its extent."""
    first = stations.site_index.first
    x, y = reproject(stations.x[first], stations.y[first], stations.crs, crs)
    extent = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    size = float(np.clip(2000 / len(first), 0.5, 9))
    ax.scatter(x, y, s=size, c="white", edgecolors="black", linewidths=0.3)
    ax.set(**extent)
    return ax


def map_arrows(
    x: Array,
    y: Array,
    dx: Array,
    dy: Array,
    *,
    significant: Array | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw displacements to scale: significant ones in red, the others in grey."""
    ax = axes(ax)
    marked = np.ones(np.shape(x), dtype=bool) if significant is None else np.asarray(significant)
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004}
    for chosen, colour, label in (
        (~marked, "0.55", "not significant"),
        (marked, "#d62728", "significant"),
    ):
        if chosen.any():
            parts = (np.asarray(part)[chosen] for part in (x, y, dx, dy))
            ax.quiver(*parts, color=colour, label=label, **style)
    if significant is not None:
        ax.legend(loc="best", fontsize="small")
    return ax


def plot_chains(draws: Array, name: str, *, ax: Axes | None = None) -> Axes:
    """Plot draws of shape (chain, draw). Chains that have mixed overlap like one thick line."""
    ax = axes(ax)
    for number, chain in enumerate(draws, 1):
        ax.plot(chain, linewidth=0.5, alpha=0.7, label=f"chain {number}")
    ax.set(xlabel="draw", ylabel=plain(name))
    ax.legend(fontsize="small", ncols=min(len(draws), 4), loc="upper right")
    return ax
