"""Where each unknown stands in the one Gaussian vector that a fusion model integrates out."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import Stations
from tailfield.fusion.bases import Basis
from tailfield.fusion.clock import Clock


class Layout(Record):
    """The unknowns of the stations' equation, in order. The proxy's own follow from `size` on.

    ``moments``
        With a `clock`, the coefficients of `basis` at each time, persistent part included. They
        come first because they form a band, which the rest borders.
    ``field``
        Coefficients of `basis`: the latent field, or in space and time its persistent part.
    ``slopes``
        Coefficients of the regressors.
    ``sites``
        An effect for each of `site_names`.
    """

    basis: Basis
    clock: Clock | None
    regressors: int
    site_names: Array
    site_places: Array

    @cached_property
    def steps(self) -> Array:
        """The model's times; none in a model of space alone."""
        return np.empty(0) if self.clock is None else self.clock.steps

    @cached_property
    def _parts(self) -> list[Array]:
        width = self.basis.size
        sizes = [len(self.steps) * width, width, self.regressors, len(self.site_names)]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    @property
    def field(self) -> Array:
        return self._parts[1]

    @property
    def slopes(self) -> Array:
        return self._parts[2]

    @property
    def sites(self) -> Array:
        return self._parts[3]

    @property
    def moments(self) -> Array:
        return self._parts[0].reshape(len(self.steps), self.basis.size)

    @property
    def size(self) -> int:
        return sum(map(len, self._parts))

    def site_of(self, points: Stations) -> Array:
        """The fitted site with each row's name and, near enough, its place; or else -1."""
        if not len(self.site_names):
            return np.full(len(points), -1)
        found = np.searchsorted(self.site_names, points.site).clip(max=len(self.site_names) - 1)
        apart = np.linalg.norm(self.basis.plane.locate(points) - self.site_places[found], axis=1)
        same = (self.site_names[found] == points.site) & (apart < 0.1 * self.basis.scale)
        return np.where(same, found, -1)

    def design(self, stations: Stations, regressors: Array) -> sparse.csr_array:
        """The matrix that takes the unknowns to the means of the rows fitted."""
        rows = len(stations)
        field = sparse.coo_array(self.basis.columns(stations))
        places = self.field[field.col]
        if self.clock is not None:
            moment = np.searchsorted(self.steps, self.clock.read(stations))
            places = self.moments[moment[field.row], field.col]
        slopes = sparse.coo_array(regressors)
        parts = [
            (field.data, field.row, places),
            (slopes.data, slopes.row, self.slopes[slopes.col]),
        ]
        if len(self.site_names):
            site = np.searchsorted(self.site_names, stations.site)
            parts.append((np.ones(rows), np.arange(rows), self.sites[site]))
        values, row, column = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (row, column)), (rows, self.size))
