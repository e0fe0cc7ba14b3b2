"""Any model, fitted region by region (Lee and Hogsett 2001, sections 3.4 and 3.6).

Each region's fit also takes the stations within `border` of it, so that it is not extrapolating at
its edge. The paper's map jumps at the borders. With `blend`, a region that is a distance d farther
from a point than the nearest one has weight ``(1 - t)^2 (1 + 2 t)``, with ``t = 4 d / border``, in
a mixture of the regions' predictions. The mean is continuous, and the sd grows where they differ.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tailfield.core.checks import check_between, check_count
from tailfield.core.distributions import Bernoulli, Distribution
from tailfield.core.model import Cost, Fit, Model
from tailfield.core.panels import Panel
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations, describe_stations
from tailfield.data.errors import listing, plural, warn
from tailfield.interpolation import accuracy
from tailfield.interpolation.bounds import bounded, check_bounds, limits, require_floor
from tailfield.interpolation.patchwork import Excerpt, stitch
from tailfield.interpolation.regions import Regions, map_regions, regionalize
from tailfield.interpolation.territories import Territories, named_polygons

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BORDER = 0.05  # of the network's diagonal
_BLEND = 0.25  # of the border, so that a fit is used only well inside its own stations


class Regional(Model):
    """A model fitted separately in each region.

    Parameters
    ----------
    model
        Any model.
    regions
        The result of `regionalize`; or polygons, as a GeoDataFrame or a vector file, named by a
        column "region" or "name"; or how many to learn from the stations' series, which by
        default `regionalize` decides. A place outside them all belongs to the nearest.
    border
        Stations this near a region, in km or a local plane's units, join its fit. By default, a
        twentieth of the diagonal of the network.
    blend
        Whether to mix the regions' predictions within a quarter of `border`, leaving no seam.
    bounds
        "paper" keeps predictions between 0 and 110% of the largest value in their region.
        Otherwise "none", or a pair of numbers.

    Examples
    --------
    >>> import geopandas, shapely, tailfield as tf
    >>> from tailfield.interpolation import Kriging
    >>> halves = {"west": shapely.box(-110, 36, -105, 42), "east": shapely.box(-105, 36, -100, 42)}
    >>> model = Regional(
    ...     model=Kriging(covariates=["elevation_m"]), regions=geopandas.GeoSeries(halves, crs=4326)
    ... )
    >>> model.fit(tf.examples.colorado()[0]).jackknife().index.tolist()
    ['east', 'west', 'overall']
    """

    model: Model
    regions: Any = None
    border: float | None = None
    blend: bool = False
    bounds: Literal["paper", "none"] | Sequence[float] = "none"

    least_rows: ClassVar[int] = 1  # each region's fit knows the count needed

    def check(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"Regional: model is {self.model!r:.200}; pass one such as Kriging().")
        if isinstance(self.regions, numbers.Real):
            check_count("regions", self.regions)
        elif self.regions is not None:
            given = self.regions.polygons if isinstance(self.regions, Regions) else self.regions
            object.__setattr__(self, "regions", named_polygons(given))
        if self.border not in (None, 0):
            check_between("border", self.border, 0)
        if self.blend and self.border == 0:
            raise InputError("Regional: blend needs a border above 0, which sets its width.")
        check_bounds("Regional", self.bounds, ("paper", "none"))

    @property
    def fit_columns(self) -> tuple[str, ...]:
        return self.model.fit_columns

    @property
    def target_columns(self) -> tuple[str, ...]:
        return self.model.target_columns

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost | None:
        count = len(self.regions) if hasattr(self.regions, "geometry") else self.regions or 4
        share = stations[stations.site_index.codes % max(round(count / 1.5), 1) == 0]
        one = self.model.cost(share, sampler)
        return one and Cost(count * one.cpu_seconds, one.memory_bytes)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> RegionalFit:
        require_floor(self.bounds, stations)
        polygons = self.regions
        if not hasattr(polygons, "geometry"):
            polygons = regionalize(stations, count=polygons).polygons
        territories = Territories.around(stations, polygons)
        _check_cover(territories, stations)
        diagonal = float(np.hypot(*np.ptp(territories.plane.locate(stations), axis=0)))
        border = _BORDER * (diagonal or 1.0) if self.border is None else float(self.border)
        excess = territories.excess(stations, border)
        members = tuple(np.flatnonzero(row <= border) for row in excess)
        seeds = np.random.SeedSequence(seed).generate_state(len(members)).tolist()
        fits = {}
        # The smallest goes first, since it is the one that may have too few stations.
        for region in sorted(range(len(members)), key=lambda region: len(members[region])):
            rows = members[region]
            try:
                fits[region] = self.model.fit(stations[rows], seed=seeds[region], sampler=sampler)
            except InputError as error:
                own = int((excess[region] == 0).sum())
                raise InputError(
                    f"The region {territories.names[region]!r} has {plural(own, 'row')} of its own "
                    f"and {len(rows) - own:,} within {border:.3g} {territories.plane.unit}. "
                    f"{error} To give it more, widen border or merge it with a neighbour."
                ) from error
        return RegionalFit(
            model=self,
            stations=stations,
            territories=territories,
            border=border,
            members=members,
            fits={name: fits[region] for region, name in enumerate(territories.names)},
        )


class RegionalFit(Fit):
    """A fitted `Regional`.

    Attributes
    ----------
    fits
        Each region's fit, by name.
    border
        The width that was used.
    members
        For each region, the rows of `stations` that it was fitted to.
    """

    model: Regional
    territories: Territories
    border: float
    members: tuple[Array, ...]
    fits: dict[str, Fit]

    @property
    def block_rows(self) -> int:  # type: ignore[override]
        return min(fit.block_rows for fit in self._fits)

    @property
    def joint_rows(self) -> int:  # type: ignore[override]
        return min(fit.joint_rows for fit in self._fits)

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self._fits)

    def region_of(self, points: Stations) -> Array:
        """The name of each point's region."""
        return np.array(self.territories.names)[self.territories.excess(points, 0).argmin(axis=0)]

    def _weights(self, points: Stations) -> Array:
        """Each region's share in the prediction at each point, with shape (regions, rows)."""
        width = _BLEND * self.border if self.model.blend else 0
        excess = self.territories.excess(points, width)
        if not self.model.blend:
            return (np.arange(len(excess))[:, None] == excess.argmin(axis=0)).astype(float)
        t = np.minimum(excess / width, 1)
        weights = (1 - t) ** 2 * (1 + 2 * t)
        return weights / weights.sum(axis=0)

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        def part(region: int, rows: Array) -> Distribution:
            found = self._fits[region].distribution(points[rows], latent=latent)
            return bounded(found, *self._limits(region))

        return stitch(self._weights(points), part)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        """Regions are independent. In a blend, one number for each draw decides where they meet."""
        weights, draws = self._weights(points), np.empty((n, len(points)))
        edges = np.cumsum(weights, axis=0)
        chosen = (rng.random((n, 1, 1)) * edges[-1] >= edges[:-1]).sum(axis=1)
        for region, fit in enumerate(self._fits):
            if len(rows := np.flatnonzero(weights[region])):
                own = fit.draw(points[rows], n, rng, latent=latent).clip(*self._limits(region))
                draws[:, rows] = np.where(chosen[:, rows] == region, own, draws[:, rows])
        return draws

    def leave_one_out(self) -> Distribution | None:
        """The regions' own, with the regions held fixed. A row is left out of its bound too."""
        wholes = [fit.leave_one_out() for fit in self._fits]
        if any(whole is None for whole in wholes):
            return None

        def part(region: int, rows: Array) -> Distribution:
            whole, own = wholes[region], np.searchsorted(self.members[region], rows)
            assert whole is not None
            if isinstance(whole, Bernoulli):
                return Bernoulli(mean=whole.mean[own])
            ends = self._limits(region, without=self.members[region])
            return Excerpt(base=bounded(whole, *ends), rows=own)

        return stitch(self._weights(self.stations), part)

    def jackknife(self, by: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The paper's table of leave-one-out errors; see `tailfield.interpolation.jackknife`."""
        return accuracy.jackknife(self, by=by, level=level)

    def extrapolated(self, points: Stations) -> Array:
        """Whether each row is outside all regions, or outside the covariates seen in its own."""
        flags, labels = self.territories.contains(points).sum(axis=0) == 0, self.region_of(points)
        for name, fit in self.fits.items():
            if (rows := labels == name).any():
                flags[rows] |= fit.extrapolated(points[rows])
        return flags

    def summary(self) -> pd.DataFrame:
        """The regions' summaries, one under another."""
        tables = {name: fit.summary() for name, fit in self.fits.items()}
        return pd.concat(tables, names=["region"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Map the regions and their sites."""
        sites = self.stations[self.stations.site_index.first]
        borders = self.territories.borders(sites.crs)
        return map_regions(sites, self.region_of(sites), list(self.fits), borders, ax)

    def panels(self) -> list[Panel]:
        width = f"{self.border:.3g} {self.territories.plane.unit}"
        caption = f"Each region's fit also has the stations within {width} of it."
        panels = [Panel(title="Regions", caption=caption, draw=self.plot)]
        panels += [Panel(title=f"Region {name}", draw=fit.plot) for name, fit in self.fits.items()]
        return panels + ([accuracy.jackknife_panel(self)] if self.leave_one_out() else [])

    @property
    def _fits(self) -> list[Fit]:
        return list(self.fits.values())

    @cached_property
    def _homes(self) -> Array:
        return self.territories.excess(self.stations, 0).argmin(axis=0)

    def _limits(self, region: int, without: Array | None = None) -> tuple[float, float | Array]:
        """A region's bounds; or those that it would have without each of some rows in turn."""
        regions = np.full(1 if without is None else len(without), region)
        return limits(self.model.bounds, self.stations.values, self._homes, regions, without)


def _check_cover(territories: Territories, stations: Stations) -> None:
    outside = ~territories.contains(stations).any(axis=0)
    if outside.all():
        raise InputError(
            f"No station is in any region. The stations are {describe_stations(stations)}; check "
            "the coordinate systems of both."
        )
    if outside.any():
        sites = np.unique(stations[outside].site)
        warn(
            f"{plural(len(sites), 'site')} outside every region joined the nearest: "
            f"{listing(sites, 5)}."
        )
