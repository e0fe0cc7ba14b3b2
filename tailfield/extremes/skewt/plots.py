"""Figures of a fitted skew-t or Gaussian process."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from tailfield.core.plotting import axes, map_grid, map_points, plain
from tailfield.core.targets import GridTarget, Target, TargetLike
from tailfield.data import InputError
from tailfield.extremes.tails.dependence import chi_by_distance

from . import diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .fit import SkewTFit

_BAND: dict[str, Any] = {
    "color": "C0",
    "alpha": 0.2,
    "lw": 0,
    "label": "90% of simulated data sets",
}


def plot_chi(fit: SkewTFit, quantile: float | None, ax: Axes | None) -> Axes:
    """Both curves come from one estimator at one finite level, so they can be compared."""
    if not diagnostics.has_chi(fit):
        raise InputError(
            f"Chi needs at least 3 sites with {diagnostics.LEAST_DAYS} days each, and the fit has "
            f"{len(fit.times)} days."
        )
    stations, replicates = diagnostics.replicates(fit, ranked=True)
    if quantile is None:
        days = np.median(np.bincount(stations.site_index.codes))
        quantile = min(0.9, np.floor(100 - 200 / days) / 100)
    seen = chi_by_distance(stations, quantile)
    tables = [chi_by_distance(stations.with_values(values), quantile) for values in replicates]
    curves = [np.interp(seen["distance"], table["distance"], table["chi"]) for table in tables]
    limit, ax = fit.chi(np.linspace(0, seen["distance"].max(), 41)), axes(ax)
    ax.fill_between(seen["distance"], *np.quantile(curves, [0.05, 0.95], axis=0), **_BAND)
    ax.plot(seen["distance"], np.mean(curves, axis=0), "C0", label="fitted")
    ax.plot(limit["distance"], limit["chi"], "C0--", label="fitted, at infinite levels")
    ax.plot(seen["distance"], seen["chi"], "ko", markersize=4, label="empirical")
    ax.set(xlabel=f"distance ({fit.units.plane.unit})", xlim=(0, None), ylim=(-0.02, 1))
    ax.set_ylabel(rf"$\chi$ above each site's {quantile:g} quantile")
    ax.legend(fontsize="small")
    return ax


def plot_qq(fit: SkewTFit, ax: Axes | None) -> Axes:
    """The band allows for dependence between sites. Censored quantiles are left off."""
    stations, replicates = diagnostics.replicates(fit)
    edge = ndtri(0.5 / len(stations))
    levels = ndtr(np.linspace(edge, -edge, 80))
    seen = np.quantile(stations.values, levels)
    levels, seen = levels[seen > fit.threshold], seen[seen > fit.threshold]
    low, middle, high = np.quantile(np.quantile(replicates, levels, axis=1), [0.05, 0.5, 0.95], 1)
    ax, name = axes(ax), plain(fit.stations.value_name)
    ax.plot(middle, middle, "C0", linewidth=1)
    ax.plot(middle, seen, "ko", markersize=3, label="readings")
    ax.set_ylim(ax.get_ylim())  # the band can be far wider than the data at its ends
    ax.fill_between(middle, low, high, **_BAND)
    ax.set(xlabel=f"fitted quantile of {name}", ylabel=f"observed quantile of {name}")
    ax.legend(fontsize="small")
    return ax


def map_quantile(
    fit: SkewTFit,
    places: Target,
    target: TargetLike,
    p: float,
    baseline: SkewTFit | None,
    ax: Axes | None,
) -> Axes:
    """Map a quantile over time at the `places` of `target`, or its difference between two fits."""
    values = fit.quantile_over_time(target, p).mean
    label, diverging = f"{p:g} quantile of {fit.stations.value_name}", baseline is not None
    if baseline is not None:
        values = values - baseline.quantile_over_time(target, p).mean
        label = f"difference in {label}"
    if isinstance(places, GridTarget):
        grid = places.to_xarray({"quantile": values})["quantile"]
        return map_grid(grid, ax=ax, label=label, diverging=diverging)
    return map_points(places.stations, values, ax=ax, label=label, diverging=diverging)
