"""From the user's rows to tables in standard units, and back.

Values are centred, and divided by a typical site's GEV scale. Time runs over a unit interval
centred on zero. A covariate that is fixed at each site joins the mean of every field; one that
changes with time has a slope in the location and one in the log scale, the same at all sites.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from tailfield.core.design import Standardiser, require_independent
from tailfield.core.records import Record
from tailfield.core.thresholds import Quantile
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.data.times import describe_times, look_up_times, time_array
from tailfield.extremes.maxstable.network import Network
from tailfield.extremes.maxstable.pilot import gumbel_margins

FEWEST_EXCEEDANCES = 10
_YEAR = np.timedelta64(31_556_952, "s")


def local_thresholds(
    values: Array, points: Array, threshold: float | Quantile | None, neighbours: int
) -> Array:
    """A level for each site. A quantile pools the site's values with its nearest neighbours'."""
    if not isinstance(threshold, Quantile):
        return np.full(len(points), -np.inf if threshold is None else float(threshold))
    nearest = KDTree(points).query(points, np.arange(1, min(neighbours + 1, len(points)) + 1))[1]
    own = np.arange(len(points))
    crowded_out = (nearest != own[:, None]).all(axis=1)  # by other sites at the same place
    nearest[crowded_out, 0] = own[crowded_out]
    return np.nanquantile(values[:, nearest], threshold.probability, axis=(0, 2))


def check_exceedances(values: Array, thresholds: Array, sites: Stations) -> None:
    """Refuse data from which no scale can be learned."""
    above = values > thresholds
    if above.sum() < FEWEST_EXCEEDANCES:
        raise InputError(
            f"Found {above.sum()} values above the threshold, and MaxStable needs at least "
            f"{FEWEST_EXCEEDANCES}. The largest value is {np.nanmax(values):g}. Lower the "
            "threshold, or bring more data."
        )
    flat = np.nanmax(values, axis=0) == np.nanmin(values, axis=0)
    stuck = np.flatnonzero(flat & (above.sum(axis=0) > 2))
    if stuck.size or flat.all():
        site = stuck[0] if stuck.size else 0
        raise InputError(
            f"The values never vary at {stuck.size or flat.size} of {flat.size} sites, so they "
            f"have no GEV scale: site '{sites.site[site]}' always has "
            f"{np.nanmax(values[:, site]):g}. Leave them out, or censor them with threshold=."
        )


class Design(Record):
    """The scalings of one fit, which prediction applies again."""

    response: Standardiser
    times: Array
    trend: bool
    fixed: tuple[str, ...]
    fixed_scaling: Standardiser
    changing: tuple[str, ...]
    changing_scaling: Standardiser

    @classmethod
    def of(
        cls,
        stations: Stations,
        network: Network,
        values: Array,
        thresholds: Array,
        covariates: tuple[str, ...],
        trend: bool,
    ) -> Design:
        """Learn the scalings from the rows to be fitted, whose table is `values`."""
        assert stations.time is not None
        locations, scales = gumbel_margins(np.maximum(values, thresholds), values > thresholds)
        by_row, by_site = stations.covariates(covariates), network.sites.covariates(covariates)
        require_independent(by_row, covariates)
        steady = (by_row == by_site[stations.site_index.codes]).all(axis=0)
        return cls(
            response=Standardiser(centre=np.median(locations), scale=np.median(scales)),
            times=stations.time[stations.time_index.first],
            trend=trend,
            fixed=tuple(name for name, kept in zip(covariates, steady, strict=True) if kept),
            fixed_scaling=Standardiser.of(by_site[:, steady]),
            changing=tuple(name for name, kept in zip(covariates, steady, strict=True) if not kept),
            changing_scaling=Standardiser.of(by_row[:, ~steady]),
        )

    @property
    def field_names(self) -> list[str]:
        """The coefficient fields, in the order in which they are held."""
        suffixes = ("", "_trend") if self.trend else ("",)
        return [part + suffix for part in ("location", "log_scale") for suffix in suffixes]

    @property
    def span(self) -> float:
        """The time from the first block to the last; in years, for dates."""
        return float(np.ptp(_as_numbers(self.times)))

    def standard(self, values: Array) -> Array:
        """Values in standard units, without the last digits, which a chain would amplify."""
        return self.response.apply(values).round(8)

    def site_design(self, points: Stations) -> Array:
        """A column of ones, then the covariates that are fixed at a site."""
        return self.fixed_scaling.design(points.covariates(self.fixed)).round(8)

    def changing_columns(self, points: Stations) -> Array:
        """The covariates that change with time, as (covariates, rows)."""
        return self.changing_scaling.apply(points.covariates(self.changing)).T.round(8)

    def terms(self, times: Array) -> Array:
        """The design in time, as (times, terms)."""
        fitted = _as_numbers(self.times)
        elapsed = (_as_numbers(times) - (fitted[0] + fitted[-1]) / 2) / self.span
        return np.column_stack([np.ones(len(times)), elapsed][: 1 + self.trend])

    def look_up(self, times: Array) -> Array:
        """The place of each time among those fitted, or -1. A year matches a yearly date."""
        if times.dtype.kind != self.times.dtype.kind:
            years = np.floor(_as_numbers(self.times, whole=True))
            if (np.diff(years) == 0).any() or not 1678 <= years[0] <= years[-1] <= 2261:
                raise InputError(
                    f"The fit has {describe_times(self.times)}, and is asked about "
                    f"{describe_times(times)}. Give both as dates, or both as plain numbers."
                )
        return look_up_times(self.times, times)

    def one_time(self, time: Any, default: int = -1) -> Array:
        """A user's time as an array of one; with None, the fitted time at the place `default`."""
        if time is None:
            return self.times[[default]]
        times = time_array([time])
        if times.shape != (1,) or not np.isfinite(times).all():
            raise InputError(f"time is {time!r}; it must be one number or date.")
        place = self.look_up(times)
        return times if place[0] < 0 else self.times[place]


def _as_numbers(times: Array, *, whole: bool = False) -> Array:
    """Dates as years, with their fractions unless `whole`; numbers as they are."""
    if times.dtype.kind != "M":
        return times
    if whole:
        return 1970 + times.astype("M8[Y]").astype(float)
    return 1970 + (times - np.datetime64("1970-01-01")) / _YEAR
