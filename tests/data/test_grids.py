"""Grids in every orientation and convention, and stations laid over them."""

import cftime
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Proj

from tailfield.data import (
    DataWarning,
    InputError,
    Stations,
    area_weights,
    grid_crs,
    make_grid,
    read_grid,
    regrid,
    sample_grid,
)

pytestmark = pytest.mark.filterwarnings("error::tailfield.data.DataWarning")

VALUES = np.arange(35.0).reshape(5, 7)
LON, LAT = -105 + 0.1 * np.arange(7), 40 + 0.1 * np.arange(5)
CLEAN = xr.DataArray(VALUES, {"lat": LAT, "lon": LON}, name="v")
LAMBERT = "+proj=lcc +lat_1=33 +lat_2=45 +lat_0=40 +lon_0=-97 +R=6370000"
X, Y = 600e3 + 12e3 * np.arange(7), -300e3 + 12e3 * np.arange(5)


def assert_placed(grid, lon=None, lat=None):
    """Each cell's value is found at that cell's longitude and latitude."""
    if lon is None:
        lon, lat = np.meshgrid(LON, LAT)
    assert grid.dims[-2:] == ("y", "x")
    assert (np.diff(grid["x"]) > 0).all()
    assert (np.diff(grid["y"]) > 0).all()
    first = grid[0] if grid.ndim == 3 else grid
    cells = Stations.from_arrays(lon.ravel(), lat.ravel(), crs=4326)
    assert_allclose(sample_grid(first, cells), VALUES.ravel(), atol=1e-4)


def degrees(projection=LAMBERT, x=X, y=Y):
    return Proj(projection)(*np.meshgrid(x, y), inverse=True)


def with_cell_degrees(lon, lat):
    return xr.Dataset(
        {"v": (("j", "i"), VALUES), "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    )


FORMS = {
    "descending": CLEAN[::-1, ::-1],
    "transposed": CLEAN.T,
    "float32 axes": CLEAN.assign_coords(lon=LON.astype("f4"), lat=LAT.astype("f4")),
    "0 to 360": CLEAN.assign_coords(lon=LON + 360),
    "other names": CLEAN.rename(lon="Longitude", lat="LATITUDE"),
    "names in attributes": xr.DataArray(
        VALUES.T, [("a", LON, {"units": "degrees_east"}), ("b", LAT, {"standard_name": "latitude"})]
    ),
    "one level": CLEAN.expand_dims(level=[850]),
    "cells' degrees": with_cell_degrees(*np.meshgrid(LON, LAT)),
    "cells' degrees, transposed": with_cell_degrees(*np.meshgrid(LON, LAT)).transpose(),
    "still packed": (2 * (CLEAN - 3)).astype("i2").assign_attrs(scale_factor=0.5, add_offset=3),
}


@pytest.mark.parametrize("source", FORMS.values(), ids=FORMS)
def test_every_form_in_memory_and_on_disk(tmp_path, source):
    assert_placed(read_grid(source))
    source.to_netcdf(tmp_path / "g.nc")
    grid = read_grid(tmp_path / "g.nc")
    assert_placed(grid)
    xr.testing.assert_identical(read_grid(grid), grid)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    CLEAN.to_zarr(tmp_path / "g.zarr", zarr_format=version, consolidated=False)
    assert_placed(read_grid(tmp_path / "g.zarr"))


@pytest.mark.parametrize("order", [slice(None), np.array([4, 5, 6, 0, 1, 2, 3])])
def test_across_the_date_line(order):
    lon = np.array([176.5, 177.5, 178.5, 179.5, -179.5, -178.5, -177.5])
    assert_placed(read_grid(CLEAN.assign_coords(lon=lon)[:, order]), *np.meshgrid(lon, LAT))


def test_declared_missing_values(tmp_path):
    holed = CLEAN.where(CLEAN != 3).assign_attrs(valid_range=np.array([0, 66], "i2"))
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -5}
    holed.to_netcdf(tmp_path / "g.nc", encoding={"v": packing})
    with pytest.warns(DataWarning, match="1 value outside its valid range"):
        assert np.flatnonzero(np.isnan(read_grid(tmp_path / "g.nc"))).tolist() == [3, 34]


@pytest.mark.parametrize("code", [-9999, -32768, 9.96921e36, -3.4e38, np.inf])
def test_undeclared_missing_values(code):
    coded = CLEAN.where(CLEAN != 3, code).astype("f4")
    with pytest.warns(DataWarning, match="taken as missing"):
        assert np.flatnonzero(np.isnan(read_grid(coded))).tolist() == [3]
    assert coded.values[0, 3] == np.float32(code)


def test_keeping_a_code_survives_a_second_reading():
    assert read_grid(read_grid(CLEAN.where(CLEAN != 3, -999), missing=[])).min() == -999


def test_geotiff(tmp_path):
    place = rasterio.Affine(0.1, 0, -105.05, 0, -0.1, 40.45)
    profile = {"width": 7, "height": 5, "count": 2, "dtype": "int16", "crs": "EPSG:4326"}
    with rasterio.open(tmp_path / "g.tif", "w", transform=place, nodata=-1, **profile) as file:
        file.write(np.array([2 * VALUES[::-1], np.full((5, 7), -1)], "i2"))
        file.scales = (0.5, 1)
    assert_placed(read_grid(tmp_path / "g.tif", "band_1"))
    assert read_grid(tmp_path / "g.tif", "band_2").isnull().all()
    part = read_grid(
        tmp_path / "g.tif", "band_1", select={"x": [-104.85, -104.65], "y": [40.15, 41]}
    )
    assert_array_equal(part, VALUES[2:, 2:4])
    with pytest.raises(InputError, match="'band_1', 'band_2'. Choose one"):
        read_grid(tmp_path / "g.tif")


def test_cf_mapping_with_axes_in_kilometres():
    mapping = {
        "grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [33, 45],
        "longitude_of_central_meridian": -97, "latitude_of_projection_origin": 40,
        "earth_radius": 6370000, "false_easting": 100, "false_northing": 0,
    }  # fmt: skip
    axes = {"y": ("y", Y / 1000, {"units": "km"}), "x": ("x", X / 1000 + 100, {"units": "km"})}
    variables = {"v": (("y", "x"), VALUES, {"grid_mapping": "lcc"}), "lcc": ((), 0, mapping)}
    dataset = xr.Dataset(variables, axes)
    assert_placed(read_grid(dataset), *degrees())
    with pytest.warns(DataWarning, match="grid mapping 'lcc' is not with it"):
        read_grid(dataset["v"])


@pytest.mark.parametrize(
    "projection",
    [
        LAMBERT,
        "+proj=lcc +lat_1=-20 +lat_2=-40 +lat_0=-30 +lon_0=175 +R=6370000",
        "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=20 +R=6370000",
        "+proj=merc +lat_ts=20 +lon_0=100 +R=6370000",
    ],
)
def test_projection_is_recovered_from_cells_degrees(projection):
    lon, lat = degrees(projection, 5 * X - 2.8e6, 5 * Y + 3e6)
    dataset = with_cell_degrees(lon.astype("f4"), lat.astype("f4"))
    for source in (dataset, dataset.transpose().isel(j=slice(None, None, -1))):
        grid = read_grid(source)
        assert sorted(grid.shape) == [5, 7]
        assert_placed(grid, lon, lat)


def test_cells_degrees_with_a_stated_projection():
    assert_allclose(read_grid(with_cell_degrees(*degrees()), crs=LAMBERT)["x"], X)
    with pytest.raises(InputError, match="not its projection"):
        read_grid(with_cell_degrees(*degrees()), crs=32610)


def test_irregular_cells_are_resampled_with_a_warning():
    lon, lat = np.meshgrid(LON, LAT)
    lat = lat + 0.03 * np.sin(np.arange(7))
    with pytest.warns(DataWarning, match="nearest neighbour"):
        assert_placed(read_grid(with_cell_degrees(lon, lat)), lon, lat)


def ioapi(layers=1, **changes):
    attributes = {
        "GDTYP": 2, "P_ALP": 33.0, "P_BET": 45.0, "P_GAM": -97.0, "XCENT": -97.0, "YCENT": 40.0,
        "XORIG": X[0] - 6e3, "YORIG": Y[0] - 6e3, "XCELL": 12e3, "YCELL": 12e3, "NCOLS": 7,
        "NROWS": 5, "SDATE": 2004366, "STIME": 230000, "TSTEP": 10000,
    }  # fmt: skip
    values = VALUES + 100 * np.arange(2 * layers).reshape(2, layers, 1, 1)
    variables = {
        "O3": (("TSTEP", "LAY", "ROW", "COL"), values, {"units": "ppmV    "}),
        "TFLAG": (("TSTEP", "VAR", "DATE-TIME"), [[[2004366, 230000]], [[2005001, 0]]]),
    }
    return xr.Dataset(variables, attrs=attributes | changes)


def test_ioapi(tmp_path):
    ioapi().to_netcdf(tmp_path / "CCTM_CONC", format="NETCDF3_64BIT")
    for source in (tmp_path / "CCTM_CONC", ioapi().drop_vars("TFLAG")):
        grid = read_grid(source)
        assert_placed(grid, *degrees())
        assert_array_equal(grid["time"], pd.to_datetime(["2004-12-31 23:00", "2005-01-01 00:00"]))
        assert grid.attrs["units"] == "ppmV"
    with pytest.warns(DataWarning, match="of 3 layers, the lowest"):
        assert_placed(read_grid(ioapi(3)), *degrees())
    assert read_grid(ioapi(3), select={"LAY": 2}).min() == 200
    with pytest.raises(InputError, match="has 6 along COL"):
        read_grid(ioapi().isel(COL=slice(1, None)))


def test_ioapi_origin_off_the_central_meridian():
    polar = "+proj=stere +lat_0=90 +lat_ts=45 +lon_0=-98 +R=6370000"
    east, north = Proj(polar)(-90, 60)
    grid = read_grid(ioapi(GDTYP=6, P_ALP=1.0, P_GAM=-98.0, XCENT=-90.0, YCENT=60.0))
    assert_placed(grid, *degrees(polar, X + east, Y + north))


def test_wrf(tmp_path):
    lon, lat = degrees()
    dims = ("Time", "south_north", "west_east")
    attributes = {
        "MAP_PROJ": 1, "TRUELAT1": 33.0, "TRUELAT2": 45.0, "STAND_LON": -97.0, "MOAD_CEN_LAT": 40.0,
        "CEN_LON": lon[2, 3], "CEN_LAT": lat[2, 3], "DX": 12e3, "DY": 12e3,
    }  # fmt: skip
    variables = {
        "T2": (dims, [VALUES] * 2),
        "Times": ("Time", [b"2005-06-01_00:00:00", b"2005-06-01_06:00:00"]),
    }
    bare = xr.Dataset(variables, attrs=attributes)
    full = bare.assign(XLONG=(dims, np.float32([lon] * 2)), XLAT=(dims, np.float32([lat] * 2)))
    full.to_netcdf(tmp_path / "wrfout_d02", format="NETCDF3_64BIT")
    for source in (bare, tmp_path / "wrfout_d02"):
        grid = read_grid(source)
        assert_allclose(grid["x"], X, atol=2)
        assert_placed(grid, lon, lat)
        assert grid["time"][1] == np.datetime64("2005-06-01T06")


def test_no_leap_calendar_is_matched_by_date(tmp_path):
    days = [cftime.DatetimeNoLeap(2004, *day, 12) for day in ((2, 28), (3, 1))]
    series = xr.concat([CLEAN, CLEAN + 100], "time").assign_coords(time=days)
    series.to_netcdf(tmp_path / "g.nc")
    stations = Stations.from_arrays(
        [-105] * 3, 40, crs=4326, time=["2004-02-28", "2004-02-29", "2004-03-01"]
    )
    for source in (series, tmp_path / "g.nc"):
        assert_array_equal(sample_grid(read_grid(source), stations), [0, np.nan, 100])


def test_other_calendars_and_selection():
    def dated(counts, **attributes):
        return CLEAN.expand_dims(time=len(counts)).assign_coords(time=("time", counts, attributes))

    with pytest.warns(DataWarning, match="1 layer on dates like 30 February"):
        grid = read_grid(dated([58, 59, 60], units="days since 2004-01-01", calendar="360_day"))
    assert_array_equal(grid["time"], pd.to_datetime(["2004-02-29", "2004-03-01"]))
    monthly = dated([0.5, 1.5, 12.5], units="months since 1960-01-01")
    assert_array_equal(
        read_grid(monthly, select={"time": "1960"})["time"], pd.to_datetime(["1960-01", "1960-02"])
    )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CLEAN.to_dataset(), {"variable": "vv"}, "no variable 'vv'. Did you mean 'v'"),
        (CLEAN.expand_dims(level=[850, 500]), {}, 'select={"level": 850}'),
        (CLEAN, {"select": {"lat": 7}}, "found nothing at lat = 7"),
        (CLEAN.assign_coords(lat=[1, 2, 3, 5, 9]), {}, "not evenly spaced"),
        (CLEAN.assign_coords(lat=Y), {}, "cannot be degrees"),
        (CLEAN, {"crs": 32613}, "in degrees"),
        (CLEAN.rename(lon="a", lat="b"), {}, "which of its dimensions"),
        (CLEAN.expand_dims(time=[1990, 1990]), {}, "1990 more than once"),
        (CLEAN[0], {}, "two dimensions"),
    ],
)
def test_bad_grids(source, options, message):
    with pytest.raises(InputError, match=message):
        read_grid(source, **options)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_truncated_files(tmp_path, form):
    CLEAN.expand_dims(time=50).to_netcdf(tmp_path / "g.nc", format=form)
    (tmp_path / "g.nc").write_bytes((tmp_path / "g.nc").read_bytes()[:-3000])
    with pytest.raises(InputError, match="cut short"):
        read_grid(tmp_path / "g.nc")


def test_a_station_off_the_grid_is_not_snapped():
    stations = Stations.from_arrays([-105.05, -105.051, -104.95], 40, crs=4326)
    assert_allclose(sample_grid(read_grid(CLEAN), stations, method="bilinear"), [0, np.nan, 0.5])


def test_averaging_by_area():
    fine = make_grid(np.arange(24.0).reshape(4, 6), np.arange(6), np.arange(4))
    coarse = make_grid(np.zeros((2, 3)), [0.5, 2.5, 4.5], [0.5, 2.5])
    assert_allclose(regrid(fine, coarse), fine.coarsen(x=2, y=2).mean())
    projected = make_grid(np.zeros((2, 3)), 520e3 + 5e3 * np.arange(3), [4445e3, 4450e3], crs=32613)
    assert_allclose(area_weights(read_grid(CLEAN), projected).sum(axis=1), 1)
    assert grid_crs(regrid(read_grid(CLEAN), projected)).to_epsg() == 32613
