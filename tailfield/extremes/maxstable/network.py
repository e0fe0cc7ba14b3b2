"""The sites of a data set, in coordinates that do not depend on the user's units."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations

FEWEST_PLACES = 3


class Network(Record):
    """One row for each site, in the order of `times_by_sites`.

    `points` are positions in `plane`, less `origin`, over `extent`.
    """

    sites: Stations
    plane: Plane
    origin: Array
    extent: float

    @classmethod
    def of(cls, stations: Stations) -> Network:
        """Gather the sites of a table, refusing one that moves."""
        codes, first = stations.site_index
        sites, plane = stations[first], Plane.around(stations)
        located = plane.locate(sites)
        places = len(np.unique(located, axis=0))
        if places < FEWEST_PLACES:
            raise InputError(
                f"Found {places} distinct places; a max-stable field needs at least "
                f"{FEWEST_PLACES}. For one site's maxima use fit_gev."
            )
        moved = np.flatnonzero((stations.x != sites.x[codes]) | (stations.y != sites.y[codes]))
        if moved.size:
            raise InputError(
                f"Site '{stations.site[moved[0]]}' has more than one position. Give each site one "
                "position, or leave out site= so that each position is a site."
            )
        extent = float(np.ptp(located, axis=0).max())
        return cls(sites=sites, plane=plane, origin=located.min(axis=0), extent=extent)

    @cached_property
    def points(self) -> Array:
        """The sites' standard coordinates, as (sites, 2)."""
        return self.locate(self.sites)

    def locate(self, stations: Stations) -> Array:
        """Standard coordinates, without the last digits, in which a change of units shows."""
        return ((self.plane.locate(stations) - self.origin) / self.extent).round(10)
