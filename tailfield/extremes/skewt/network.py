"""From a table of readings to arrays of days by sites, on a scale free of the user's units."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tailfield.core.design import Standardiser
from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import Plane, Stations, require_memory

from .imputation import CENSORED, MISSING, OBSERVED

BOX_MARGIN = 0.02  # around the sites, as a share of the longer side


class Units(Record):
    """The way between the user's units and the standard ones.

    Places become ``(km - origin) / length``, in a box with one corner at zero and a diagonal of
    one. `names` are those of the covariates and proxies.
    """

    plane: Plane
    origin: Array
    length: float
    box: Array
    response: Standardiser
    predictors: Standardiser
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, stations: Stations, predictors: Array, names: tuple[str, ...], threshold: float
    ) -> "Units":
        """Choose units that neither an outlier nor a value below the threshold can sway."""
        plane = Plane.around(stations)
        places, values = plane.locate(stations), stations.values
        extent = np.ptp(places, axis=0)
        sides = extent + 2 * BOX_MARGIN * extent.max()
        length = float(np.hypot(*sides))
        centre = threshold if np.isfinite(threshold) else np.median(values)
        distances = np.abs(np.maximum(values, threshold) - centre)
        spread = 1.5 * np.median(distances[distances > 0])
        return cls(
            plane=plane,
            origin=places.min(axis=0) - BOX_MARGIN * extent.max(),
            length=length,
            box=sides / length,
            response=Standardiser(centre=np.asarray(centre), scale=np.asarray(spread)),
            predictors=Standardiser.of(np.sort(predictors, axis=0)),  # whatever the row order
            names=names,
        )

    def locate(self, stations: Stations) -> Array:
        """Standard coordinates, shape (rows, 2)."""
        return (self.plane.locate(stations) - self.origin) / self.length


class Network(Record):
    """What the sampler sees. Sites that are near each other are near in their order.

    Attributes
    ----------
    sites
        Shape (sites, 2). Repeated readings at one place and time count as separate sites.
    values, kinds
        Shape (days, sites). A censored value is the threshold.
    design
        Shape (terms, days, sites), the intercept first.
    gaps
        The whole number of time steps from each day to the next.
    """

    sites: Array
    values: Array
    kinds: Array
    design: Array
    gaps: Array
    box: Array

    @classmethod
    def of(cls, stations: Stations, predictors: Array, units: Units, threshold: float) -> "Network":
        """Arrange rows that all have a value."""
        day, places = stations.time_index.codes, units.locate(stations)
        site, sites = _number_sites(stations, places, predictors)
        shape = day.max() + 1, len(sites)
        require_memory(
            (600 + 16 * predictors.shape[1]) * shape[0] * shape[1],
            f"A table of {shape[0]:,} days by {shape[1]:,} sites",
            "Fit a shorter period, or round the times so that the sites share them.",
        )
        kinds, row = np.full(shape, MISSING, np.int8), np.zeros(shape, np.intp)
        kinds[day, site] = np.where(stations.values <= threshold, CENSORED, OBSERVED)
        row[day, site] = np.arange(len(stations))
        # Any predictors would do where a reading is missing; a neighbour's keep the chain mixing.
        for t in np.flatnonzero((kinds == MISSING).any(axis=1)):
            absent = kinds[t] == MISSING
            row[t, absent] = row[t, ~absent][KDTree(sites[~absent]).query(sites[absent])[1]]
        return cls(
            sites=sites,
            values=units.response.apply(np.maximum(stations.values, threshold))[row],
            kinds=kinds,
            design=np.ascontiguousarray(units.predictors.design(predictors).T[:, row]),
            gaps=np.diff(steps(fitted_times(stations), fitted_times(stations))),
            box=units.box,
        )


def fitted_times(stations: Stations) -> Array:
    """The distinct times, earliest first. Stations with none have the single time zero."""
    return np.zeros(1) if stations.time is None else stations.time[stations.time_index.first]


def steps(fitted: Array, times: Array) -> Array:
    """Count time steps from the first fitted time. A step is the least gap between fitted times.

    Each gap is rounded on its own, so that months of unequal length are each one step.
    """
    if len(fitted) < 2:
        return np.where(times == fitted[0], 0.0, 1.0)
    step = np.diff(fitted).min()
    counts = np.r_[0, np.rint(np.diff(fitted) / step).cumsum()]
    before = np.maximum(np.searchsorted(fitted, times, side="right") - 1, 0)
    return counts[before] + np.rint((times - fitted[before]) / step)


def _number_sites(stations: Stations, places: Array, predictors: Array) -> tuple[Array, Array]:
    """The site of each row, and the place of each site, whatever the order of the rows."""
    order = np.lexsort((*predictors.T, stations.values, stations.site_index.codes))
    keys = pd.DataFrame({"x": places[order, 0], "y": places[order, 1]})
    keys["repeat"] = keys.groupby(["x", "y", stations.time_index.codes[order]]).cumcount()
    distinct, codes = np.unique(keys.to_numpy(), axis=0, return_inverse=True)
    tour = KDTree(distinct[:, :2].round(9), leafsize=2).indices
    site = np.empty(len(order), np.intp)
    site[order] = np.argsort(tour)[codes.ravel()]
    return site, distinct[tour, :2]
