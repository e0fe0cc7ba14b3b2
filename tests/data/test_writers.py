"""Outputs open in the right place, hold no formulas, and never damage earlier results."""

import csv
import errno
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tailfield.data import (
    GridWriter,
    InputError,
    atomic_path,
    grid_crs,
    make_grid,
    read_grid,
    reproject,
    require_writable,
    safe_name,
    same_crs,
    write_grid,
    write_table,
)

VALUES = np.where(np.arange(12) == 5, np.nan, np.arange(12.0)).reshape(3, 4)
PLACES = {
    "EPSG:4326": (-105, 40, 0.5),
    "EPSG:32613": (500e3, 4400e3, 1000),
    "EPSG:2232": (3e6, 1.6e6, 500),
    "+proj=lcc +lat_1=33 +lat_2=45 +lat_0=40 +lon_0=-97 +R=6370000 +units=km": (600, -300, 12),
}


def grid(crs="EPSG:4326"):
    x, y, step = PLACES.get(crs, (0, 0, 2))
    return make_grid(VALUES, x + step * np.arange(4), y + step * np.arange(3), crs=crs, name="v")


def gdal(*command):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.parametrize("suffix", ["nc", "tif"])
@pytest.mark.parametrize("crs", [*PLACES, None])
def test_round_trip(tmp_path, crs, suffix):
    back = read_grid(write_grid(grid(crs).assign_attrs(units="ppb"), tmp_path / f"g.{suffix}"))
    assert_array_equal(back, VALUES)
    assert_allclose(back["x"], grid(crs)["x"])
    assert_allclose(back["y"], grid(crs)["y"])
    assert same_crs(grid_crs(back), grid_crs(grid(crs)))
    assert (back.attrs["long_name"], back.attrs["units"]) == ("v", "ppb")
    assert back.name == {"nc": "v", "tif": None}[suffix]


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs")
@pytest.mark.parametrize("suffix", ["nc", "tif"])
@pytest.mark.parametrize("crs", PLACES)
def test_gdal_finds_each_value_at_its_longitude_and_latitude(tmp_path, crs, suffix):
    source = grid(crs)
    path = write_grid(source, tmp_path / f"g.{suffix}")
    lon, lat = reproject(source["x"][3], source["y"][2], crs, 4326)
    assert gdal("gdallocationinfo", "-valonly", "-wgs84", path, lon, lat).strip() == "11"
    assert json.loads(gdal("gdalinfo", "-json", path))["size"] == [4, 3]


@pytest.mark.parametrize("suffix", ["nc", "tif"])
@pytest.mark.parametrize("times", [[1990, 1991], pd.to_datetime(["2005-07-01", "2005-07-02"])])
def test_several_variables_and_times(tmp_path, suffix, times):
    series = grid().expand_dims(time=times) * xr.DataArray([1, 2], dims="time")
    path = write_grid(xr.Dataset({"mean": series, "sd": series + 1}), tmp_path / f"g.{suffix}")
    back = read_grid(path, "sd")
    assert_array_equal(back, series + 1)
    assert_array_equal(back["time"], times)


@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_rows_in_blocks_and_an_interruption(tmp_path, suffix):
    path = tmp_path / f"g.{suffix}"
    with GridWriter(path, grid(), ["v"]) as writer:
        for rows in (slice(2, 3), slice(0, 2)):
            writer.write(rows, {"v": VALUES[rows]})
    with pytest.raises(KeyboardInterrupt), GridWriter(path, grid(), ["v"]) as writer:
        writer.write(slice(0, 1), {"v": np.zeros(4)})
        raise KeyboardInterrupt
    assert_array_equal(read_grid(path), VALUES)
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_is_named(tmp_path):
    with pytest.raises(InputError, match="the disk is full"), atomic_path(tmp_path / "a.csv"):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("suffix", ["nc", "tif", "csv"])
def test_a_write_that_runs_out_of_room_leaves_the_earlier_file(tmp_path, suffix):
    import resource

    noise = np.random.default_rng(1).normal(size=(150, 200))
    large = make_grid(noise, np.arange(200), np.arange(150))
    path = tmp_path / f"out.{suffix}"
    path.write_text("earlier")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match="Cannot write .*Earlier results are untouched"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
        try:
            write_table(large.to_pandas(), path) if suffix == "csv" else write_grid(large, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_in_the_way(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="a file stands where a folder is needed"):
        require_writable(tmp_path / "file" / "out")


@pytest.mark.skipif(sys.platform == "win32" or os.getuid() == 0, reason="needs permissions to bind")
def test_a_read_only_folder(tmp_path):
    (tmp_path / "out").mkdir(mode=0o500)
    with pytest.raises(InputError, match="Permission denied"):
        require_writable(tmp_path / "out")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_no_formulas(tmp_path, dtype):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a\r=1", "plain", "-105.5,40"]
    frame = pd.DataFrame({"=name": pd.Series(texts, dtype=dtype), "n": -1.5}).set_axis(texts)
    with write_table(frame, tmp_path / "t.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header[1] == "'=name"
    expected = [f"'{text}" for text in texts[:6]] + texts[6:]
    assert [row[0] for row in rows] == [row[1] for row in rows] == expected
    assert {row[2] for row in rows} == {"-1.5"}


def test_names_stay_in_their_folder_and_apart():
    names = [safe_name(text) for text in ("../a", "..\\a", "/a", "a", "CON", "", ".", "a" * 300)]
    assert len(set(names)) == len(names)
    assert all(name.replace("-", "").replace("_", "").isalnum() for name in names)
