import io
import json
import sys
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import sparse

import tailfield as tf
from tailfield.core.archive import fingerprint, read_archive, write_archive
from tailfield.data import grid_crs, make_grid
from tests.toys import Line, field


@pytest.fixture
def saved(tmp_path):
    Line(covariates="height").fit(field()[0]).save(tmp_path / "fit.tf")
    return tmp_path / "fit.tf"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: change(name, archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_every_kind_of_value_returns_whole(tmp_path):
    frame = pd.DataFrame(
        {
            "id": ["007", None, "NA"],
            "when": pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
            "kind": pd.Categorical(["a", "b", "a"]),
            "count": pd.array([1, None, 3], dtype="Int64"),
            5: [1.5, np.nan, np.inf],
        }
    ).set_index(["id", "count"], drop=False)
    shapes = geopandas.GeoDataFrame({"n": [1]}, geometry=[shapely.box(0, 0, 1, 2)], crs=4326)
    grid = make_grid(np.ones((2, 3)), [0, 1, 2], [5, 6], crs="EPSG:32613", name="g")
    plain = {"a": (1, None, -np.inf), 2: [True, "x", np.datetime64("2020-01-01")], "big": 2**100}
    write_archive([frame, shapes, grid, plain, sparse.eye_array(3, format="csc")], tmp_path / "a")
    found = read_archive(tmp_path / "a")
    pd.testing.assert_frame_equal(found[0], frame)
    assert found[1].geometry[0].equals(shapes.geometry[0]) and found[1].crs == shapes.crs
    xr.testing.assert_identical(found[2], grid)
    assert grid_crs(found[2]) == grid_crs(grid)
    assert found[3] == plain
    assert found[4].format == "csc" and found[4].sum() == 3


def test_a_truncated_or_missing_file_is_named(saved):
    saved.write_bytes(saved.read_bytes()[:-200])
    with pytest.raises(tf.InputError, match=r"fit\.tf is truncated"):
        tf.load(saved)
    with pytest.raises(tf.InputError, match=r"other\.tf cannot be read"):
        tf.load(saved.with_name("other.tf"))


def test_a_newer_format_asks_for_an_upgrade(saved):
    def newer(name, content):
        return (
            json.dumps(json.loads(content) | {"format_version": 99}) if "json" in name else content
        )

    rewrite(saved, newer)
    with pytest.raises(tf.InputError, match=r"version 99.*Upgrade"):
        tf.load(saved)


def test_loading_imports_no_foreign_module(saved):
    rewrite(
        saved, lambda name, content: content.replace(b"tests.toys:LineFit", b"colorsys:ONE_THIRD")
    )
    sys.modules.pop("colorsys", None)
    with pytest.raises(tf.InputError, match="not part of tailfield"):
        tf.load(saved)
    assert "colorsys" not in sys.modules


def test_loading_refuses_pickled_arrays(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    rewrite(saved, lambda name, content: pickled.getvalue() if "npy" in name else content)
    with pytest.raises(tf.InputError, match="allow_pickle"):
        tf.load(saved)


def test_a_fingerprint_follows_content():
    stations, _ = field()
    assert fingerprint(stations, Line()) == fingerprint(field()[0], Line())
    assert fingerprint(stations) != fingerprint(stations.with_values(stations.values + 1e-9))
    assert fingerprint(Line()) != fingerprint(Line(covariates="height"))
