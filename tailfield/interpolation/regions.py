"""Regions whose sites rise and fall together (Lee and Hogsett 2001, section 3.4).

S-mode principal components of the sites' correlation matrix are rotated by varimax, and each site
goes to the component on which it loads most. The paper then draws borders by hand. Here a region
is the union of its sites' Voronoi cells, and is made contiguous by keeping its largest piece and
growing those pieces over the remaining sites, best loading first.
"""

from __future__ import annotations

import heapq
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from tailfield.core.checks import check_between, check_count
from tailfield.core.model import require_stations
from tailfield.core.plotting import axes, frame_map, plain
from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations, atomic_path, reproject, require_memory
from tailfield.data.errors import listing, plural, warn
from tailfield.interpolation.outlines import segments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.15  # of the network's diagonal, by which the polygons reach beyond it


class Regions(Record):
    """What `regionalize` found.

    Attributes
    ----------
    polygons
        A GeoDataFrame with a row for each region, in the plane where distances are taken.
    sites
        The sites used, with their "region" and their rotated loadings, "loading_1" and so on.
    eigenvalues
        Of the correlation matrix, largest first.
    """

    polygons: Any
    sites: Stations
    eigenvalues: Array

    def __len__(self) -> int:
        return len(self.polygons)

    def __repr__(self) -> str:
        return (
            f"<{plural(len(self), 'region')} from {len(self.sites):,} sites, whose components "
            f"explain {self.explained:.0%} of the variance>"
        )

    @property
    def explained(self) -> float:
        """The share of the variance in the components that were kept."""
        return float(self.eigenvalues[: len(self)].sum() / self.eigenvalues.sum())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Map the regions and their sites."""
        names, crs = self.polygons["region"].tolist(), self.polygons.crs
        shapes = [segments(shape) for shape in self.polygons.geometry]
        borders = [reproject(ends[..., 0], ends[..., 1], crs, self.sites.crs) for ends in shapes]
        return map_regions(self.sites, self.sites.frame["region"].to_numpy(), names, borders, ax)

    def plot_scree(self, ax: Axes | None = None) -> Axes:
        """Plot the eigenvalues. Components worth keeping stand above the line of the later ones."""
        from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

        ax, shown = axes(ax), self.eigenvalues[: max(15, 2 * len(self))]
        shown = shown[shown > 1e-8]
        ranks = np.arange(1, len(shown) + 1)
        ax.plot(ranks, shown, "o-", color="0.5", markerfacecolor="white", label="left out")
        ax.plot(ranks[: len(self)], shown[: len(self)], "o", label=f"kept, {self.explained:.0%}")
        ax.axhline(1, color="0.6", linestyle=":", label="one site's variance")
        ax.set(xlabel="component", ylabel="eigenvalue", yscale="log")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
        ax.legend()
        return ax

    def save(self, path: str | Path) -> None:
        """Write the polygons as a GeoPackage, to edit in a GIS and pass to `Regional`."""
        if Path(path).suffix.lower() != ".gpkg":
            raise InputError(f"{path}: regions are written to a name that ends in .gpkg.")
        with atomic_path(path) as partial:
            self.polygons.to_file(partial, layer="regions", driver="GPKG")


def regionalize(
    stations: Stations, *, count: int | None = None, completeness: float = 0.9
) -> Regions:
    """Divide the map into contiguous regions whose sites vary together over time.

    Parameters
    ----------
    stations
        Series at many sites, such as the result of `monthly_exposure`.
    count
        How many regions. By default, the components before the elbow of the scree plot that also
        have an eigenvalue above 1.
    completeness
        The share of the times that a site needs. Its gaps are filled from the leading components.
    """
    import geopandas

    require_stations(stations)
    if count is not None:
        check_count("count", count)
    if completeness != 1:
        check_between("completeness", completeness, 0, 1)
    series, sites = _series(stations, completeness)
    most = min(len(series) - 1, len(np.unique(sites.x + 1j * sites.y)))
    if (count or 1) > most:
        raise InputError(
            f"count is {count}, and {len(sites):,} sites at {len(series):,} times allow {most}."
        )
    count = count or _elbow(_components(series, 1)[0])
    eigenvalues, loadings = _components(series, count)
    loadings = _varimax(loadings)
    plane = Plane.around(sites)
    x, y = reproject(sites.x, sites.y, sites.crs, plane.crs)
    places, place = np.unique(np.column_stack([x, y]), axis=0, return_inverse=True)
    cells = _voronoi(places)
    labels = _contiguous(pd.DataFrame(loadings).groupby(place).mean().to_numpy(), cells)
    names = np.arange(1, count + 1).astype(str)
    shapes = [shapely.union_all(cells[labels == label]) for label in range(count)]
    columns = {f"loading_{name}": column for name, column in zip(names, loadings.T, strict=True)}
    return Regions(
        polygons=geopandas.GeoDataFrame({"region": names}, geometry=shapes, crs=plane.crs),
        sites=sites.with_columns({"region": names[labels[place]], **columns}),
        eigenvalues=eigenvalues,
    )


def map_regions(
    sites: Stations, labels: Array, names: list[str], borders: list[Any], ax: Axes | None
) -> Axes:
    """Draw sites in their regions' colours, and borders given as the x and y of segments' ends."""
    from matplotlib.collections import LineCollection

    ax = axes(ax)
    for number, name in enumerate(names):
        own = labels == name
        label = f"{plain(name)} ({own.sum():,})"
        ax.scatter(sites.x[own], sites.y[own], s=14, color=f"C{number % 10}", label=label)
    ax.margins(0.08)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for x, y in borders:
        ax.add_collection(LineCollection(list(np.stack([x, y], axis=-1)), colors="0.35", lw=0.8))
    ax.legend(title="region (sites)", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return frame_map(ax, sites.crs)


def _series(stations: Stations, completeness: float) -> tuple[Array, Stations]:
    """The standardised series as times by sites, with NaN in their gaps, and those sites."""
    (site, first), (time, stamps) = stations.site_index, stations.time_index
    require_memory(40.0 * len(first) * len(stamps), "regionalize", "Average to months first.")
    table = np.full((len(stamps), len(first)), np.nan)
    means = pd.Series(stations.values).groupby(time * len(first) + site).mean()
    table.flat[means.index] = means
    frame = pd.DataFrame(table).dropna(how="all")
    if len(frame) < 4:
        raise InputError(
            f"regionalize needs series of at least 4 times, and found {len(frame)}. Pass time= to "
            "read_stations, or give Regional your own polygons."
        )
    complete = (frame.count() >= max(completeness * len(frame), 3)).to_numpy()
    used = complete & (frame.max() > frame.min()).to_numpy()
    reasons = (
        f"{(~complete).sum():,} have under {completeness:.0%} of the {len(frame):,} times, and "
        f"{(complete & ~used).sum():,} never change"
    )
    if used.sum() < 3:
        raise InputError(
            f"regionalize needs 3 sites, and found {used.sum()} of {len(first):,}: {reasons}. "
            "Lower completeness."
        )
    if not used.all():
        left = listing(stations[first[~used]].site, 3)
        warn(f"Regions come from {used.sum():,} of {len(first):,} sites: {reasons} ({left}).")
    frame, places = frame.loc[:, used], stations[first[used]]
    sites = Stations.from_arrays(
        places.x, places.y, values=frame.mean(), crs=stations.crs, site=places.site,
        value_name="mean",
    )  # fmt: skip
    return ((frame - frame.mean()) / frame.std()).to_numpy(), sites


def _components(series: Array, count: int) -> tuple[Array, Array]:
    """All eigenvalues and the leading loadings. Gaps take their values from those components."""
    gaps, filled = np.isnan(series), np.nan_to_num(series)
    for _ in range(10 if gaps.any() else 0):
        centre = filled.mean(axis=0)
        left, values, right = np.linalg.svd(filled - centre, full_matrices=False)
        filled[gaps] = (centre + (left[:, :count] * values[:count]) @ right[:count])[gaps]
    filled -= filled.mean(axis=0)
    _, values, right = np.linalg.svd(filled / np.linalg.norm(filled, axis=0), full_matrices=False)
    return values**2, right[:count].T * values[:count]


def _elbow(eigenvalues: Array) -> int:
    """Cattell's scree test: count those before the point farthest below the plot's chord."""
    logs = np.log(eigenvalues[eigenvalues > 1e-8][:15])
    sag = np.linspace(logs[0], logs[-1], len(logs)) - logs
    return int(max(min(sag.argmax(), (eigenvalues > 1).sum()), 1))


def _varimax(loadings: Array) -> Array:
    """Rotate, then make each component mostly positive and put the largest first."""
    from statsmodels.multivariate.factor_rotation import rotate_factors

    if loadings.shape[1] > 1:
        # Evenly spread sites make the unrotated axes a stationary point, so start a little off.
        skew = np.triu(np.full((loadings.shape[1],) * 2, 0.05), 1)
        start = np.linalg.qr(np.eye(len(skew)) + skew - skew.T)[0]
        loadings = rotate_factors(loadings @ start, "varimax")[0]
    loadings = loadings * np.where((loadings**3).sum(axis=0) < 0, -1, 1)
    return loadings[:, np.argsort(-(loadings**2).sum(axis=0))]


def _voronoi(places: Array) -> Array:
    low, high = places.min(axis=0), places.max(axis=0)
    margin = _MARGIN * (np.hypot(*(high - low)) or 1.0)
    frame = shapely.box(*(low - margin), *(high + margin))
    if len(places) == 1:
        return np.array([frame])
    diagram = shapely.voronoi_polygons(shapely.multipoints(places), extend_to=frame)
    cells = shapely.intersection(shapely.get_parts(diagram), frame)
    owners = shapely.STRtree(cells).query_nearest(shapely.points(places), all_matches=False)[1]
    return shapely.set_precision(cells[owners], 10.0 ** np.floor(np.log10(margin) - 7))


def _contiguous(loadings: Array, cells: Array) -> Array:
    """Label each cell so that each component has one connected region."""
    count, best = loadings.shape[1], loadings.argmax(axis=1)
    for label in range(count):
        if label not in best:  # It starts from the site that loses least by joining it.
            spare = np.bincount(best, minlength=count)[best] > 1
            loss = np.where(spare, loadings.max(axis=1) - loadings[:, label], np.inf)
            best[loss.argmin()] = label
    one, other = shapely.STRtree(cells).query(cells, predicate="intersects")
    edge = shapely.length(shapely.intersection(cells[one], cells[other])) > 0
    one, other, shape = one[edge], other[edge], (len(cells), len(cells))
    neighbours = sparse.csr_array((np.ones(len(one)), (one, other)), shape=shape)
    alike = best[one] == best[other]
    within = sparse.csr_array((np.ones(alike.sum()), (one[alike], other[alike])), shape=shape)
    piece = sparse.csgraph.connected_components(within, directed=False)[1]
    queue = []
    for label in range(count):
        own = best == label
        largest = np.bincount(piece[own], 2 + loadings[own, label]).argmax()
        queue += [(-np.inf, cell, label) for cell in np.flatnonzero(piece == largest)]
    heapq.heapify(queue)
    labels = np.full(len(cells), -1)
    while queue:
        _, cell, label = heapq.heappop(queue)
        if labels[cell] < 0:
            labels[cell] = label
            for near in neighbours.indices[neighbours.indptr[cell] : neighbours.indptr[cell + 1]]:
                heapq.heappush(queue, (loadings[near].max() - loadings[near, label], near, label))
    return labels
