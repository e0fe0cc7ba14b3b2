"""Read the stations and grids that a study file names."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core.checks import suggest
from tailfield.data import (
    InputError,
    Stations,
    describe_grid,
    describe_stations,
    read_grid,
    read_stations,
    sample_grid,
)
from tailfield.data.columns import find_column
from tailfield.data.errors import listing, plural
from tailfield.study.files.tables import (
    arguments,
    beside,
    check_keys,
    expect,
    listed,
    located,
)


class Loaded(NamedTuple):
    """Stations, and for an exposure index its monthly series outside the months studied."""

    stations: Stations
    series: Stations | None = None


def load_stations(table: Any, folder: Path) -> Loaded:
    """Read stations, reduce hourly ones to an index, and keep and drop the rows asked for."""
    settings = arguments(read_stations, table, ["keep", "drop", "exposure"])
    keep, drop, exposure = (settings.pop(key, None) for key in ("keep", "drop", "exposure"))
    for key in settings.keys() & {"source", "sites"}:
        settings[key] = beside(folder, key, settings[key])
    stations, series = read_stations(**settings), None
    if exposure is not None:
        with located("exposure"):
            stations, series = _exposure(stations, exposure)
    for key, wanted in (("keep", keep), ("drop", drop)):
        with located(key):
            for column, values in expect("this", wanted or {}, dict).items():
                stations = _select(stations, column, listed(values), keep=key == "keep")
    return Loaded(stations, series)


def _exposure(hourly: Stations, table: Any) -> Loaded:
    from tailfield.interpolation import monthly_exposure, site_exposure

    table = {"index": table} if isinstance(table, str) else table
    settings = check_keys(table, list(inspect.signature(site_exposure).parameters)[1:])
    season = {key: settings.pop(key) for key in ("year", "months", "fill") if key in settings}
    monthly = monthly_exposure(hourly, **settings)
    stations, dates = site_exposure(monthly, **season), pd.DatetimeIndex(monthly.time)
    years, months = season.get("year", dates.year), season.get("months", dates.month)
    studied = np.isin(dates.year, years) & np.isin(dates.month, months)
    return Loaded(stations, monthly[~studied])


def _select(stations: Stations, name: str, values: list[Any], *, keep: bool) -> Stations:
    column = stations.frame[find_column(stations.frame, name, "The stations")]
    matches = np.zeros(len(stations), dtype=bool)
    for value in values:
        if isinstance(value, int | float) and pd.api.types.is_numeric_dtype(column):
            found = column == value
        else:
            found = column.astype(str).str.casefold() == str(value).casefold()
        if not found.any():
            held = column.dropna().astype(str).unique()
            raise InputError(f"no row has {name!r} equal to {value!r}. {suggest(value, held)}")
        matches |= found.to_numpy(dtype=bool)
    chosen = matches == keep
    note = f"Left out {plural(int((~chosen).sum()), 'row')} whose {name!r} is "
    return _noted(stations[chosen], note + f"{'not ' * keep}among {listing(values)}.")


def _noted(stations: Stations, note: str) -> Stations:
    return Stations(stations.frame, stations.columns, stations.crs, [*stations.notes, note])


def load_grid(name: str, table: Any, folder: Path) -> xr.DataArray:
    """Read a grid, and give it the study's name for it."""
    table = {"source": table} if isinstance(table, str) else table
    settings = arguments(read_grid, table, ["coast"])
    source, coast = beside(folder, "source", settings.pop("source")), settings.pop("coast", False)
    grid = read_grid(source, **settings)
    if coast is not False:
        from tailfield.interpolation import coast_distance

        shore = None if coast is True else beside(folder, "coast", coast)
        grid = coast_distance(grid, shore, name=name)
    return grid.rename(name).assign_attrs(variable=str(grid.name or name))


def grid_for(column: str, grids: Mapping[str, xr.DataArray]) -> xr.DataArray | None:
    """The grid that has a covariate's name, in the study or else in its own file."""
    aliases = {grid.attrs.get("variable"): grid for grid in grids.values()}
    return (aliases | dict(grids)).get(column)


def add_covariates(
    stations: Stations, names: Iterable[str], grids: Mapping[str, xr.DataArray]
) -> Stations:
    """Take each covariate that the table lacks from the grid of that name."""
    for name in names:
        grid = grid_for(name, grids)
        if name in stations.frame or grid is None:
            stations.covariates(name)
            continue
        values = sample_grid(grid, stations)
        if (missed := np.isnan(values)).all():
            raise InputError(
                f"The grid {name!r} has no value at any station. It covers {describe_grid(grid)}; "
                f"the stations are {describe_stations(stations)}."
            )
        note = f"Took {name!r} from the grid's cell at each station."
        if missed.any():
            sites = listing(np.unique(stations.site[missed]))
            note += f" {plural(int(missed.sum()), 'row')} found no data there, at {sites}."
        stations = _noted(stations.with_columns({name: values}), note)
    return stations
