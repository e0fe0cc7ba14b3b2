"""Small real data sets that come with the package.

Their sources and terms, which are not the package's licence, are in ``path("README.md")``.
"""

from pathlib import Path

import xarray as xr

from .errors import InputError, listing, suggestion
from .grid_reader import read_grid
from .station_reader import read_stations
from .stations import Stations

__all__ = ["barro_colorado", "colorado", "lansing_woods", "midwest_ozone", "path"]

_FOLDER = Path(__file__).with_name("bundled")


def path(name: str) -> Path:
    """Return the path of a bundled file, such as "colorado.csv" or "colorado_terrain.tif"."""
    names = sorted(file.name for file in _FOLDER.iterdir())
    if name not in names:
        raise InputError(
            f"No example is called {name!r}.{suggestion(name, names)} There are {listing(names)}."
        )
    return _FOLDER / name


def colorado(value: str = "tmax_c") -> tuple[Stations, xr.DataArray]:
    """Return June 1990 at 262 weather stations in and around Colorado, and a 4 km terrain grid.

    `value` is "tmax_c", "tmin_c" or "precipitation_mm". The stations' covariate and the grid are
    both named "elevation_m".

    Examples
    --------
    >>> stations, terrain = colorado()
    >>> len(stations), terrain.shape
    (262, (123, 207))
    """
    stations = read_stations(
        path("colorado.csv"), value=value, x="lon", y="lat", crs="EPSG:4326", site="station_id"
    )
    return stations, read_grid(path("colorado_terrain.tif")).rename("elevation_m")


def midwest_ozone() -> Stations:
    """Return daily 8-hour ozone in ppb at 153 Midwest monitors, 3 June to 31 August 1987."""
    return read_stations(
        path("midwest_ozone.csv.gz"),
        value="ozone_ppb",
        x="lon",
        y="lat",
        crs="EPSG:4326",
        site="site_id",
        time="date",
    )


def lansing_woods(species: str = "black_oak") -> Stations:
    """Return the presence of a tree in each of 66 by 66 cells of 14 feet in a Michigan wood.

    `species` is "black_oak" (in 3.0% of cells), "red_oak", "white_oak", "maple", "hickory" or
    "other".
    """
    return read_stations(
        path("lansing_woods.csv.gz"), value=species, x="x_ft", y="y_ft", crs="local"
    )


def barro_colorado() -> Stations:
    """Return the presence of a rainforest tree in each of 199 by 99 cells of 5 m in Panama.

    *Beilschmiedia pendula* is in 12.9% of cells. The covariates are "elevation_m" and "slope".
    """
    return read_stations(
        path("barro_colorado.csv.gz"), value="beilschmiedia", x="x_m", y="y_m", crs="local"
    )
