"""Seeded properties of the readers: what is written is read back, and damage never crashes."""

import csv
import datetime
import io
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tailfield.data import DataWarning, InputError, read_grid, read_stations

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=60,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip

identifiers = st.text('0123456789ANaé-., ;"', min_size=1, max_size=8).filter(
    lambda s: s == s.strip()
)
rows = st.lists(
    st.tuples(
        identifiers,
        st.floats(-180, 180),
        st.floats(-90, 90),
        st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)),
        st.none() | st.floats(-1e12, 1e12),
    ),
    min_size=1,
    max_size=6,
)


@pytest.mark.filterwarnings("ignore::tailfield.data.DataWarning")
@seeded
@given(
    rows=rows,
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Ozone, by day\n\n"]),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%Y%m%d", "%B %d, %Y"]),
)
def test_tables_are_read_back(tmp_path, rows, marks, encoding, line_end, title, form):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=line_end)
    writer.writerow(["id", "lon", "lat", "date", "v"])
    for site, lon, lat, date, value in rows:
        x, y, v = ("" if n is None else repr(n).replace(".", marks[1]) for n in (lon, lat, value))
        writer.writerow([site, x, y, date.strftime(form), v])
    (tmp_path / "t.csv").write_bytes((title + text.getvalue()).encode(encoding))
    stations = read_stations(
        tmp_path / "t.csv", value="v", site="id", time="date", day_first=True, missing=[]
    )
    site, lon, lat, date, value = zip(*rows, strict=True)
    assert stations.site.tolist() == list(site)
    assert_array_equal(
        [stations.x, stations.y, stations.values], np.array([lon, lat, value], float)
    )
    assert_array_equal(stations.time, np.array(date, "M8[D]"))


SOUND = b"id,lon,lat,date,v\na,-105.5,40.5,2005-07-01,1.5\nb,-104.5,41.5,7/13/2005 1:00,\n"


@settings(seeded, max_examples=200)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, len(SOUND)),
            st.integers(0, 20),
            st.binary(max_size=3) | st.text(',;"\n\r\t -.:/019#Z', max_size=4).map(str.encode),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_damage_gives_stations_or_an_input_error(tmp_path, edits):
    data = SOUND
    for start, length, new in edits:
        data = data[:start] + new + data[start + length :]
    (tmp_path / "t.csv").write_bytes(data)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            stations = read_stations(tmp_path / "t.csv", value="v", site="id", time="date")
        except InputError as error:
            assert "t.csv" in str(error)
        else:
            assert (np.abs(stations.y) <= 90).all()
            assert not np.isnan(stations.time).any()


@seeded
@given(
    shape=st.tuples(st.integers(2, 5), st.integers(6, 9)),
    corner=st.tuples(st.floats(-170, 160), st.floats(-80, 70)),
    step=st.floats(0.01, 1),
    order=st.permutations(["time", "lat", "lon"]),
    flipped=st.sets(st.sampled_from(["time", "lat", "lon"])),
    precision=st.sampled_from(["f4", "f8"]),
)
def test_orientation_does_not_matter(shape, corner, step, order, flipped, precision):
    lon, lat = corner[0] + step * np.arange(shape[1]), corner[1] + step * np.arange(shape[0])
    values = np.arange(2.0 * shape[0] * shape[1]).reshape(2, *shape)
    axes = {"time": [1990, 1991], "lat": lat.astype(precision), "lon": lon.astype(precision)}
    raw = xr.DataArray(values, axes).transpose(*order)
    grid = read_grid(raw.isel(dict.fromkeys(flipped, slice(None, None, -1))))
    assert_array_equal(grid, values)
    assert_allclose(grid["x"], lon, atol=1e-4)
    assert_allclose(grid["y"], lat, atol=1e-4)
