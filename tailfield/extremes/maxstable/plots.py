"""Maps of sites or of the areas they stand for, and of a basis beside ordinary PCA."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tailfield.core.checks import check_count
from tailfield.core.model import require_stations
from tailfield.core.plotting import axes, colour_bar, colour_scale, frame_map, map_points
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, parse_crs, read_shapes, reproject
from tailfield.data.errors import listing, warn
from tailfield.extremes.tails.dependence import times_by_sites

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from tailfield.extremes.maxstable.basis import Basis


def map_sites(
    stations: Stations,
    values: ArrayLike,
    *,
    polygons: GeoDataFrame | str | Path | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    diverging: bool = False,
    **style: Any,
) -> Axes:
    """Map a value for each row, averaged by site, as dots or as areas such as counties.

    `polygons` is a GeoDataFrame or a file. If it has the stations' site column, that joins them;
    otherwise an area shows the mean of the sites inside it. Areas with no site are grey.
    """
    require_stations(stations)
    numbers = np.asarray(values, dtype=float)
    if numbers.shape != (len(stations),):
        raise InputError(f"Found values of shape {numbers.shape} for {len(stations):,} rows.")
    if polygons is None:
        return map_points(stations, numbers, ax=ax, label=label, diverging=diverging, **style)
    areas, ax = _read_polygons(polygons), axes(ax)
    shown = _by_area(areas, stations[np.isfinite(numbers)], numbers[np.isfinite(numbers)])
    style = {**colour_scale(shown, diverging=diverging), "edgecolor": "0.4", "lw": 0.2, **style}
    if (empty := np.isnan(shown)).any():
        areas[empty].plot(ax=ax, color="0.85", edgecolor="0.4", lw=0.2, aspect=None)
    areas[~empty].plot(shown[~empty], ax=ax, aspect=None, **style)
    colour_bar(ax.collections[-1], ax, stations.value_name if label is None else label)
    return frame_map(ax, stations.crs and parse_crs(areas.crs))


def _read_polygons(polygons: Any) -> GeoDataFrame:
    areas = read_shapes(polygons)
    if others := set(areas.geom_type.dropna()) - {"Polygon", "MultiPolygon"}:
        raise InputError(f"polygons must be areas, but some are {listing(sorted(others))}.")
    return areas


def _by_area(areas: GeoDataFrame, stations: Stations, values: Array) -> Array:
    """The mean over the sites of each area; NaN where there is none."""
    import shapely

    codes, first = stations.site_index
    sites, means = stations[first], np.bincount(codes, values) / np.bincount(codes)
    site = area = np.empty(0, dtype=int)
    if sites.columns.site in areas:
        names = areas[sites.columns.site].to_numpy().astype(str)
        site, area = np.nonzero(sites.site[:, None] == names)
    if len(np.unique(site)) < len(sites):  # for example, names that lost their leading zeros
        x, y = reproject(sites.x, sites.y, sites.crs, sites.crs and (areas.crs or sites.crs))
        inside = areas.sindex.query(shapely.points(x, y), predicate="intersects")
        site, area = np.hstack([[site, area], inside[:, ~np.isin(inside[0], site)]])
    if not len(site):
        raise InputError(
            "No site lies in any of the polygons, or shares its name. Check both coordinate "
            "systems, or give the polygons the stations' site column."
        )
    if outside := sorted(set(sites.site) - set(sites.site[site])):
        warn(f"{len(outside):,} sites are in no polygon, and are not drawn: {listing(outside, 5)}.")
    counts = np.bincount(area, minlength=len(areas))
    return np.bincount(area, means[site], len(areas)) / np.where(counts, counts, np.nan)


def map_leading_function(basis: Basis, *, polygons: Any = None, ax: Axes | None = None) -> Axes:
    """Colour each site by the function with the most weight there, and number the regions."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    paired = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    palette = ListedColormap(paired[np.arange(basis.rank) % len(paired)])
    leader = basis.weights.argmax(axis=1) + 1
    style: dict[str, Any] = {"cmap": palette, "vmin": 0.5, "vmax": basis.rank + 0.5}
    ax = map_sites(basis.sites, leader, polygons=polygons, ax=ax, label="leading function", **style)
    ax.child_axes[-1].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def plot_contributions(contributions: Array, *, ax: Axes | None = None) -> Axes:
    """Bars of shares that add to one, and their running sum."""
    from matplotlib.ticker import MaxNLocator

    ax, numbers = axes(ax), np.arange(1, len(contributions) + 1)
    ax.bar(numbers, contributions, label="each")
    ax.plot(numbers, contributions.cumsum(), "o-", color="C1", markersize=3, label="running sum")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="function", ylabel="contribution", ylim=(0, 1.03))
    ax.legend(loc="upper left")
    return ax


def principal_components(stations: Stations) -> tuple[Array, Array]:
    """Loadings as (sites, components) and shares of variance, of values standardised by site.

    A missing value stands at its site's mean. Each loading's sum is made positive.
    """
    table = np.ma.masked_invalid(times_by_sites(stations))
    standard = ((table - table.mean(axis=0)) / table.std(axis=0)).filled(0.0)
    _, singular, loadings = np.linalg.svd(standard, full_matrices=False)
    return loadings.T * np.where(loadings.sum(axis=1) < 0, -1, 1), singular**2 / np.sum(singular**2)


def plot_beside_pca(
    basis: Basis, stations: Stations, *, count: int = 3, polygons: Any = None
) -> Figure:
    """Map the first `count` functions above the first principal components of `stations`."""
    import matplotlib.pyplot as plt

    require_stations(stations)
    check_count("count", count)
    loadings, shares = principal_components(stations)
    count, sites = min(count, basis.rank, len(shares)), stations[stations.site_index.first]
    areas = None if polygons is None else _read_polygons(polygons)
    size = 3.6 * (count + 1), 6.0
    figure, (top, bottom) = plt.subplots(2, count + 1, figsize=size, layout="constrained")
    for place in range(count):
        basis.plot(place + 1, polygons=areas, ax=top[place])
        ax, loading = bottom[place], loadings[:, place]
        map_sites(sites, loading, polygons=areas, ax=ax, label="loading", diverging=True)
        ax.set_title(f"Principal component {place + 1}: {shares[place]:.0%}")
        if areas is None:  # dots sized for a whole figure would overlap
            for dots in (top[place].collections[0], ax.collections[0]):
                dots.set(sizes=dots.get_sizes() / 2, linewidth=0)  # type: ignore[attr-defined]
    basis.plot_contributions(ax=top[-1])
    last = plot_contributions(shares[: basis.rank], ax=bottom[-1])
    last.set(xlabel="component", ylabel="share of variance")
    return figure
