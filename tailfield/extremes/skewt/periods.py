"""A target seen as places, each with a run of days."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailfield.core.targets import GridTarget, StationTarget, Target
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, require_memory
from tailfield.data.columns import unused_name


def on_every_day(points: Stations, names: tuple[str, ...], times: Array | None) -> Stations:
    """Repeat places and their covariates for each time in turn."""
    count = 1 if times is None else len(times)
    columns = np.tile(points.covariates(names), (count, 1))
    return Stations.from_arrays(
        np.tile(points.x, count),
        np.tile(points.y, count),
        crs=points.crs,
        time=None if times is None else np.repeat(times, len(points)),
        covariates=dict(zip(names, columns.T, strict=True)),
    )


@dataclass(frozen=True)
class Period:
    """The days of `target`, or those of `fitted` if it has none. `names` are its covariates."""

    target: Target
    names: tuple[str, ...]
    fitted: Stations

    @cached_property
    def _own_times(self) -> Array | None:
        if isinstance(self.target, StationTarget):
            time = self.target.stations.time
            return None if time is None else np.unique(time)
        template = self.target.template
        return template["time"].to_numpy() if template.ndim == 3 else None

    @cached_property
    def times(self) -> Array:
        """The days, earliest first."""
        if self.fitted.time is None:
            raise InputError("The stations fitted have no times. Pass time= to read_stations.")
        return np.unique(self.fitted.time) if self._own_times is None else self._own_times

    @cached_property
    def _number(self) -> str:
        return unused_name("number", self.names)

    @cached_property
    def places(self) -> Target:
        """The target with no times: its sites in order of appearance, or one layer of its grid."""
        if self._own_times is None:
            return self.target
        if isinstance(self.target, GridTarget):
            return GridTarget(self.target.template.isel(time=0, drop=True), {}, self.fitted)
        rows = self.target.stations
        first = np.sort(rows.site_index.first)
        sites = Stations.from_arrays(
            rows.x[first],
            rows.y[first],
            crs=rows.crs,
            site=rows.site[first],
            covariates={self._number: rows.site_index.codes[first]},
        )
        return StationTarget(sites, ())

    def rows(self, points: Stations) -> tuple[Stations, Array]:
        """The rows that some of `places` have, and a mask of them of shape (times, places)."""
        shape = len(self.times), len(points)
        if self._own_times is None:
            return on_every_day(points, self.names, self.times), np.ones(shape, bool)
        if isinstance(self.target, GridTarget):  # `points` are a band of whole rows of cells
            first, last = np.searchsorted(self.target.template["y"], points.y[[0, -1]])
            rows, complete = self.target.points((slice(None), slice(first, last + 1), slice(None)))
            return rows, complete.reshape(shape)
        found = self._row_numbers[:, points.covariates(self._number)[:, 0].astype(int)]
        return self.target.stations[found[found >= 0]], found >= 0

    @cached_property
    def _row_numbers(self) -> Array:
        assert isinstance(self.target, StationTarget)
        rows = self.target.stations
        shape = len(self.times), len(rows.site_index.first)
        require_memory(8 * shape[0] * shape[1], "A table of days by sites", "Use fewer of either.")
        table = np.full(shape, -1)
        table[rows.time_index.codes, rows.site_index.codes] = np.arange(len(rows))
        if repeats := len(rows) - (table >= 0).sum():
            raise InputError(
                f"{repeats:,} rows of the target repeat a site and time. Keep one row for each."
            )
        return table
