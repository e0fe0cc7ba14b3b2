"""Every real file is read as it is, given a few stated options."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tailfield.data import (
    DataWarning,
    Stations,
    cell_position,
    examples,
    grid_crs,
    grid_variables,
    guess_columns,
    read_grid,
    read_shapes,
    read_stations,
    read_table,
    sample_grid,
)

pytestmark = pytest.mark.filterwarnings("error::tailfield.data.DataWarning")

CMAQ = "+proj=lcc +lat_1=33 +lat_2=45 +lat_0=40 +lon_0=-97 +R=6370000 +units=km"
AQS = {
    "value": "Sample Measurement",
    "site": ["State Code", "County Code", "Site Num"],
    "time": ["Date Local", "Time Local"],
}
MONTHS = ["year", "month"]

# file, its site table, options, rows and missing values (from each data set's own description)
TABLES = [
    ("colorado_climate/june_1990.csv", None, {"value": "tmax_c", "site": "station_id"}, 279, 17),
    ("colorado_climate/monthly.csv", "stations.csv",
     {"value": "tmax_c", "site": "station_id", "time": MONTHS}, 33_032, None),
    ("desert_plants/grid_5m.csv", None, {"value": "tamarix", "crs": "local"}, 40_000, 0),
    ("desert_plants/grid_10m.csv", None, {"value": "hedysarum", "crs": "local"}, 10_000, 0),
    ("georgia_fires/annual.csv", "counties.geojson",
     {"value": "acres", "site": "fips", "time": "year"}, 7_791, 0),
    ("georgia_fires/monthly.csv", "counties.csv",
     {"value": "acres", "site": "fips", "time": MONTHS}, 108_756, 0),
    ("narccap_maxima/annual_maxima.csv", "cells.csv",
     {"value": "annual_max", "site": "cell", "time": "year"}, 44_608, 0),
    ("northwest_smoke_2015/hourly_pm25.csv.gz", "sites.csv",
     {"value": "pm25", "site": "site_id", "time": "time"}, 100_615, 0),
    ("southeast_pm25/monitors_june_2004.csv", None,
     {"value": "pm25", "site": "site_id", "time": "date"}, 331, 0),
    ("southeast_pm25/matched_2003_2005.csv", "sites.csv",
     {"value": "modis_aod", "site": "site_id", "time": "date"}, 11_404, 4_873),
    ("us_ozone_2005/observations.csv", "stations.csv",
     {"value": "ozone_ppb", "site": "station", "time": "date", "crs": CMAQ}, 24_800, 815),
    ("us_ozone_2005/southeast_observations.csv", "southeast_stations.csv",
     {"value": "ozone_ppb", "site": "station", "time": "date"}, 28_244, 954),
    ("western_ozone_1990_1992/aqs_hourly_44201_1990_06.csv.gz", "sites.csv", AQS, 164_409, 0),
    ("western_ozone_1990_1992/hourly_ppb.csv.gz", "sites.csv",
     {"value": "ozone", "site": "site_id", "time": "date"}, 253_903 * 24, 253_903 * 24 - 5_824_653),
    ("western_ozone_1990_1992/monthly_sum06.csv", "sites.csv",
     {"value": "sum06", "site": "site_id", "time": MONTHS}, None, None),
    ("western_us_temperature/normals_1981_2010.csv", None,
     {"value": "tmax_jun", "site": "station_id"}, 3_435, 0),
]  # fmt: skip


@pytest.mark.parametrize(("file", "sites", "options", "rows", "gaps"), TABLES)
def test_table(real_data, file, sites, options, rows, gaps):
    path = real_data / file
    stations = read_stations(path, sites=sites and path.with_name(sites), **options)
    if rows is None or gaps is None:
        plain = pd.read_csv(path)[options["value"]]
        rows, gaps = len(plain), plain.isna().sum()
    assert (len(stations), np.isnan(stations.values).sum()) == (rows, gaps)
    assert np.isfinite(stations.x + stations.y).all()


def test_tables_without_places(real_data):
    assert read_table(real_data / "desert_plants/samples.csv").shape == (400, 5)
    assert len(read_shapes(real_data / "georgia_fires/counties.geojson")) == 159


def test_park_service_download(real_data):
    path = real_data / "nps_hourly_ozone/ozone_1990_1994.csv"
    options = guess_columns(path)
    assert (options["site"], options["time"], options["x"]) == ("ABBR", "DATE", "LONG_DEC")
    with pytest.warns(DataWarning) as caught:
        read_stations(path, **options)
    assert ["west_positive" in str(w.message) for w in caught] == [True, False]
    assert "-999" in str(caught[1].message)
    hourly = read_stations(path, **options, west_positive=True, missing=-999)
    assert len(hourly) == 9_130 * 24
    assert (np.nanmin(hourly.values), np.nanmax(hourly.values)) == (0, 165)
    assert hourly.x.max() == -116.1894
    assert hourly.time.max() == np.datetime64("1994-12-31T23:00")


def test_every_grid(real_data):
    paths = sorted([*real_data.glob("*/*.nc"), *real_data.glob("*/*.tif")])
    assert len(paths) >= 9
    for path in paths:
        for name in grid_variables(path):
            grid = read_grid(path, name)
            assert grid.dims[-2:] == ("y", "x")
            assert grid_crs(grid) is not None


def test_terrain_at_monitors(real_data):
    sites = read_stations(real_data / "western_ozone_1990_1992/sites.csv", site="site_id")
    terrain = read_grid(real_data / "western_us_dem/dem.tif")
    assert terrain.name is None
    sampled = sample_grid(terrain, sites)
    listed = sites.covariates("dem_elevation_m")[:, 0]
    assert np.isnan(sampled).sum() == 4
    assert np.mean(np.abs(sampled - listed) <= 0.51) > 0.97


@pytest.mark.parametrize(
    ("file", "name"),
    [("southeast_pm25/grids_june_2004.nc", "elevation"), ("icp_geometric/geometric.nc", "geom000")],
)
def test_projection_is_recovered_from_the_cells_degrees(real_data, file, name):
    with xr.open_dataset(real_data / file) as dataset:
        bare = dataset[name].load()  # which leaves the grid mapping behind
    grid = read_grid(bare)
    np.testing.assert_allclose(grid["x"], bare["x"])
    corner = Stations.from_arrays([bare["lon"][-1, 3]], [bare["lat"][-1, 3]], crs="EPSG:4326")
    np.testing.assert_allclose(
        np.ravel(cell_position(grid, corner)), [3, grid.sizes["y"] - 1], atol=0.02
    )


def test_bundled_examples():
    stations, terrain = examples.colorado()
    heights = stations.covariates("elevation_m")[:, 0]
    assert np.corrcoef(sample_grid(terrain, stations), heights)[0, 1] > 0.98
    assert len(examples.midwest_ozone().site_index.first) == 153
    assert examples.lansing_woods().values.mean() == pytest.approx(0.030, abs=0.001)
    assert examples.barro_colorado().values.mean() == pytest.approx(0.129, abs=0.001)
