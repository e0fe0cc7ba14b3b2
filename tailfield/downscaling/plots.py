"""Figures of the downscaler. Each accepts `ax` and returns it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core import plotting, transforms
from tailfield.core.distributions import NormalMixture
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, format_time, grid_crs, reproject
from tailfield.downscaling.layers import bernstein_polynomials, frequencies

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _panels(count: int, grid: xr.DataArray, ax: Any) -> Array:
    """Return `ax` as a flat array, or make axes for `count` maps of a grid."""
    if ax is not None:
        if np.size(ax) != count:
            raise InputError(f"This figure needs {count} axes; found {np.size(ax)}.")
        return np.ravel(ax)
    import matplotlib.pyplot as plt

    aspect = float(np.clip(grid.sizes["y"] / grid.sizes["x"], 0.3, 1.5))
    across = min(count, 3 if aspect > 0.7 else 1 + (count > 3))
    down, width = -(-count // across), 6.4 if across == 1 else 4.6
    size = width * across, (0.72 * width * aspect + 0.8) * down
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(down, across, place + 1) for place in range(count)])


def plot_layers(layers: xr.DataArray, *, ax: Any = None) -> Array:
    """Map each of the `spectral_layers` of one field, with a colour scale of its own.

    Parameters
    ----------
    layers
        Layers at one time. Choose some with ``layers.sel(layer=[1, 2, 5])``.
    ax
        As many axes as layers. They are returned.
    """
    if getattr(layers, "dims", ()) != ("layer", "y", "x"):
        raise InputError(
            f"plot_layers needs dimensions (layer, y, x); found {getattr(layers, 'dims', ())}. "
            "Pass the result of spectral_layers at one time, such as layers.isel(time=0)."
        )
    panels = _panels(len(layers), layers, ax)
    for panel, layer in zip(panels, layers, strict=True):
        number = int(layer["layer"])
        plotting.map_grid(layer, ax=panel, diverging=number > 1).set_title(f"layer {number}")
    return panels


def plot_stages(stages: xr.Dataset, label: str, *, ax: Any = None) -> Array:
    """Map the raw forecast, and on one shared scale its smoothed and warped forms."""
    panels = _panels(3, stages["raw"], ax)
    calibrated = stages[["smoothed", "warped"]].to_dataarray()
    low, high = float(calibrated.min()), float(calibrated.max())
    shared: dict[str, Any] = {"label": label, "vmin": low, "vmax": high}
    when = f" at {format_time(stages['time'].to_numpy()[()])}" if "time" in stages.coords else ""
    plotting.map_grid(stages["raw"], ax=panels[0], label="forecast").set_title(f"raw{when}")
    plotting.map_grid(stages["smoothed"], ax=panels[1], **shared).set_title("smoothed")
    plotting.map_grid(stages["warped"], ax=panels[2], **shared).set_title("smoothed and warped")
    return panels


def plot_displacement(
    grid: xr.DataArray, sites: Stations, table: pd.DataFrame, *, ax: Axes | None = None
) -> Axes:
    """Draw an arrow from each site to the place where it reads the forecast."""
    label = f"{'mean ' * (grid.ndim == 3)}{grid.name or 'forecast'}"
    ax = plotting.map_grid(grid, ax=ax, label=label, cmap="Blues", alpha=0.7)
    x, y = reproject(sites.x, sites.y, sites.crs, crs := grid_crs(grid))
    if crs is not None and crs.is_geographic:
        x = (x - float(grid["x"].mean()) + 180) % 360 - 180 + float(grid["x"].mean())
    dx, dy, significant = (table[name].to_numpy() for name in ("dx", "dy", "significant"))
    plotting.map_arrows(x, y, dx, dy, significant=significant, ax=ax)
    ax.scatter(x, y, s=6, c="black", linewidths=0)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, fontsize="small", frameon=False)
    return ax


def plot_spectrum(slopes: Array, shape: tuple[int, int], *, ax: Axes | None = None) -> Axes:
    """Plot ``sum_l beta_l V_l`` against wavelength, from draws of the layers' coefficients."""
    from matplotlib.ticker import LogLocator

    ax = plotting.axes(ax)
    highest = frequencies(shape).max()
    wavelength = np.geomspace(2 * np.pi / highest, 2 * max(shape), 200)
    share = np.minimum(2 * np.pi / wavelength / highest, 1.0)
    response = slopes @ bernstein_polynomials(share, slopes.shape[1])
    lower, upper = np.quantile(response, [0.025, 0.975], axis=0)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.fill_between(wavelength, lower, upper, alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(wavelength, response.mean(axis=0), label="posterior mean")
    ax.set(xscale="log", xlabel="wavelength (cells)", ylabel="slope on the forecast")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.legend(fontsize="small")
    return ax


def plot_density(
    mixture: NormalMixture,
    transform: transforms.Transform | None,
    point: Stations,
    name: str,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one row's predictive density on the user's scale, and mark its reading."""
    ax = plotting.axes(ax)
    low, high = (mixture.quantile(p)[0] for p in (0.001, 0.999 if transform is None else 0.99))
    edges = np.linspace(max(low, 0) if transform == "sqrt" else low, high, 400)
    levels = transforms.backward(transform, edges)
    density = np.diff(mixture.cdf(edges)) / np.diff(levels)
    ax.plot((levels[1:] + levels[:-1]) / 2, density, label=label)
    if np.isfinite(point.values[0]) and "reading" not in ax.get_legend_handles_labels()[1]:
        ax.axvline(point.values[0], color="black", linestyle="--", linewidth=1, label="reading")
    when = "" if point.time is None else f" at {format_time(point.time[0])}"
    title = plotting.plain(f"{point.site[0]}{when}")
    ax.set(xlabel=plotting.plain(name), ylabel="predictive density", title=title)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax
