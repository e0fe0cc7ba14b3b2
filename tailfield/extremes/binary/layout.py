"""A survey in standard units, so that priors and step sizes suit data in any units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.core.design import Standardiser, require_independent
from tailfield.core.records import Record
from tailfield.core.splines import spread_knots
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations

_WATCHED = 3


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Proper priors in standard units. Coefficients are normal and distances log-normal."""

    intercept_sd: float = 10.0
    slope_sd: float = 2.5
    distance_median: float = 0.1
    distance_log_sd: float = 1.25
    dependence_beta: tuple[float, float] = (2.0, 5.0)
    shape_sd: float = 0.5
    field_sd_scale: float = 2.0

    def coefficient_sds(self, count: int) -> Array:
        """The prior standard deviations of an intercept and ``count - 1`` slopes."""
        return np.array([self.intercept_sd] + [self.slope_sd] * (count - 1))


class Layout(Record):
    """How a fit's coordinates and covariates become standard ones, and where its knots are.

    Attributes
    ----------
    extent
        The unit of distance: the side of a square that has the same spread as the sites.
    knots
        In standard coordinates, ordered so that each is as far as it can be from those before.
    """

    plane: Plane
    centre: Array
    extent: float
    covariates: tuple[str, ...]
    standardiser: Standardiser
    knots: Array

    @classmethod
    def of(cls, stations: Stations, covariates: tuple[str, ...], knots: int) -> Layout:
        """Lay out these stations, with up to `knots` knots among their sites."""
        plane = Plane.around(stations)
        sites = np.unique(plane.locate(stations), axis=0)
        if len(sites) < 2:
            raise InputError(
                f"All {len(stations):,} rows are at one place; a spatial model needs at least 2."
            )
        columns = stations.covariates(covariates)
        columns = columns[np.lexsort(columns.T)] if covariates else columns
        require_independent(columns, covariates)
        centre, extent = sites.mean(axis=0), float(np.sqrt(6 * sites.var(axis=0).sum()))
        return cls(
            plane=plane,
            centre=centre,
            extent=extent,
            covariates=covariates,
            standardiser=Standardiser.of(columns),
            knots=spread_knots(_settled((sites - centre) / extent), knots),
        )

    def locate(self, points: Stations) -> Array:
        """Standard coordinates, of shape (rows, 2)."""
        return _settled((self.plane.locate(points) - self.centre) / self.extent)

    def design(self, points: Stations) -> Array:
        """A column of ones and the standardised covariates."""
        return _settled(self.standardiser.design(points.covariates(self.covariates)))

    def survey(self, stations: Stations) -> Survey:
        """The rows in an order of their own, so that a fit does not depend on the order given."""
        points, design, present = self.locate(stations), self.design(stations), stations.values > 0
        order = np.lexsort((present, *design.T, *points.T))
        return Survey(points=points[order], design=design[order], present=present[order])

    def named(self, standard: Array) -> dict[str, float]:
        """Coefficients of `design`, by name and in the units of the covariates."""
        names = ("intercept", *(f"beta[{name}]" for name in self.covariates))
        return dict(zip(names, self.standardiser.coefficients(standard).tolist(), strict=True))


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What a sampler sees: standard coordinates, a design matrix, and which rows are presences."""

    points: Array
    design: Array
    present: Array

    def watched_rows(self) -> Array:
        """A few presences and one absence, through which the latent field is monitored."""
        presences, absences = np.flatnonzero(self.present), np.flatnonzero(~self.present)
        spaced = presences[:: 1 + len(presences) // _WATCHED]
        return np.concatenate([spaced, absences[len(absences) // 2 :][:1]])


def _settled(standard: Array) -> Array:
    """Drop the last digits, in which a change of units shows and which a chain would amplify."""
    return standard.round(8)
