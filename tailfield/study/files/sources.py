"""Read the stations and grids that a study file names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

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
from tailfield.study.files.tables import Table, arguments, beside, expect, listed, located


def station_arguments(table: Any) -> Table:
    """Check the keys of a table of stations."""
    return arguments(read_stations, table, ["keep", "drop", "exposure"])


def load_stations(table: Any, folder: Path) -> Stations:
    """Read stations, then keep and drop the rows asked for. Their notes tell what was done."""
    settings = station_arguments(table)
    keep, drop = settings.pop("keep", {}), settings.pop("drop", {})
    for key in settings.keys() & {"source", "sites"}:
        settings[key] = beside(folder, key, settings[key])
    stations = read_stations(**settings)
    for key, wanted in (("keep", keep), ("drop", drop)):
        with located(key):
            for column, values in expect("this", wanted, dict).items():
                stations = _select(stations, column, listed(values), keep=key == "keep")
    return stations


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


def grid_arguments(table: Any) -> Table:
    """Check the keys of a table that names a grid."""
    return arguments(read_grid, {"source": table} if isinstance(table, str) else table)


def load_grid(name: str, table: Any, folder: Path) -> xr.DataArray:
    """Read a grid, and give it the study's name for it."""
    settings = grid_arguments(table)
    source = beside(folder, "source", settings.pop("source"))
    grid = read_grid(source, **settings)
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
