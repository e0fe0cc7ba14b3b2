"""The forecast as the downscaler reads it: where it covers the stations, and its layers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from tailfield.core import transforms
from tailfield.core.design import Standardiser
from tailfield.core.typing import Array
from tailfield.data import (
    DataWarning,
    InputError,
    Stations,
    cell_position,
    describe_grid,
    describe_stations,
    match_times,
    sample_grid,
)
from tailfield.downscaling.layers import apply_filters


def to_model_scale(transform: transforms.Transform | None, values: Array) -> Array:
    """Transform values. Instruments read a little below zero in clean air, which counts as zero."""
    floored = np.maximum(values, 0.0) if transform in ("sqrt", "log1p") else values
    return transforms.forward(transform, floored)


@dataclass(frozen=True)
class Forecast:
    """A grid, and the scale on which it is used."""

    grid: xr.DataArray
    transform: transforms.Transform | None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.grid.sizes["y"], self.grid.sizes["x"]

    def position(self, stations: Stations) -> Array:
        """Each row's ``(2, n)`` column and row, rounded so as not to depend on the CRS."""
        return np.round(cell_position(self.grid, stations), 6)

    def locate(self, stations: Stations) -> tuple[Array, Array]:
        """Each row's `position`, and the number of its field."""
        return self.position(stations), match_times(self.grid, stations)

    def on_grid(self, position: Array) -> Array:
        """Whether each position lies in a cell."""
        size = np.array(self.shape)[::-1, None]
        return (np.abs(position - (size - 1) / 2) <= size / 2).all(axis=0)

    def covers(self, stations: Stations) -> Array:
        """Whether each row has a forecast at its own place and time."""
        return np.isfinite(sample_grid(self.grid, stations))

    def explain_gaps(self, stations: Stations) -> str:
        """Count the rows that have no forecast, by cause."""
        position, time = self.locate(stations)
        off = ~self.on_grid(position)
        untimely = ~off & (time < 0)
        causes = {
            "off the grid": off,
            "at times that the forecast lacks": untimely,
            "in cells with no data": ~(off | untimely | self.covers(stations)),
        }
        return ", ".join(f"{rows.sum():,} {cause}" for cause, rows in causes.items() if rows.any())

    def require_rows(self, stations: Stations, least: int) -> Array:
        """Return `covers`, unless it holds for fewer than `least` rows."""
        covered = self.covers(stations)
        if covered.sum() < least:
            raise InputError(
                f"Only {covered.sum():,} of {len(stations):,} rows have a forecast "
                f"({self.explain_gaps(stations)}); the least is {least}. The proxy has "
                f"{describe_grid(self.grid)}; the stations are {describe_stations(stations)}. "
                "Check their coordinates, crs and times."
            )
        return covered

    def covered_rows(self, stations: Stations, least: int) -> Stations:
        """Leave out the rows that have no forecast, with a warning that counts them."""
        covered = self.require_rows(stations, least)
        if covered.all():
            return stations
        message = (
            f"Left {(~covered).sum():,} of {len(stations):,} rows out of the fit for want of a "
            f"forecast: {self.explain_gaps(stations)}."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
        return stations[covered]

    def field(self, time: int) -> Array:
        """One field on the model's scale."""
        values = self.grid.to_numpy().reshape(-1, *self.shape)[time].astype(float)
        if self.transform == "log":
            transforms.require_domain(self.transform, values, str(self.grid.name or "proxy"))
        return to_model_scale(self.transform, values)

    def standardiser(self, times: Array) -> Standardiser:
        """The mean and spread of some fields. A constant forecast is refused."""
        values = np.array([self.field(time) for time in times])
        values = values[np.isfinite(values)]
        if np.ptp(values) == 0:
            level = transforms.backward(self.transform, values[0])
            raise InputError(
                f"The forecast is {level:g} in all {values.size:,} cells of the {len(times):,} "
                "fields fitted, so it cannot be calibrated or aligned. Fit a period in which it "
                "varies, or use a model with no proxy."
            )
        return Standardiser.of(values)

    def filtered(self, times: Array, weights: Array, units: Standardiser) -> Array:
        """Standardised fields, filtered by each of `weights`, in the layout of `lookup`."""
        layers = np.empty((*self.shape, len(times), len(weights)), dtype=np.float32)
        weights = weights.astype(np.float32)
        for place, time in enumerate(times):
            field = units.apply(self.field(time))
            layers[:, :, place] = apply_filters(field, weights).transpose(1, 2, 0)
        return layers
