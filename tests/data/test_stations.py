"""Dates, coordinates, missing codes, site tables and wide tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tailfield.data import DataWarning, InputError, Plane, Stations, read_stations, reproject

pytestmark = pytest.mark.filterwarnings("error::tailfield.data.DataWarning")


def table(**columns):
    return pd.DataFrame(columns).assign(lon=-105.0, lat=40.0)


def times(cells, **options):
    found = read_stations(table(t=cells), time="t", **options).time
    return found.astype("M8[m]").astype(str).tolist() if found.dtype.kind == "M" else found.tolist()


@pytest.mark.parametrize(
    "cell",
    [
        "2005-07-31", "2005/07/31", "31/07/2005", "7/31/2005", "31.07.2005", "31 Jul 2005",
        "July 31st, 2005", "Sun, 31 Jul 2005", "31-JUL-2005", "31JUL2005", "20050731", 20050731,
        "7/31/2005 12:00:00 AM", "2005-07-30 24:00", "2005-07-31T00:00Z",
        "2005-07-30T17:00:00-07:00", "2005-07-31 05:30 +0530", pd.Timestamp("2005-07-31"),
        pd.Timestamp("2005-07-30 18:00", tz="America/Denver"), pd.Timestamp("2005-07-31").date(),
    ],
)  # fmt: skip
def test_one_date_in_many_forms(cell):
    assert times([cell]) == ["2005-07-31T00:00"]


def test_months_and_plain_numbers():
    assert times(["2005-07", "Aug 2005", "9/2005"]) == [f"2005-0{m}-01T00:00" for m in (7, 8, 9)]
    assert times(["1990", "1991"]) == times([1990, 1991]) == [1990, 1991]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Month": [7], "Year": [2005]}, "2005-07-01T00"),
        ({"year": [2005], "month": ["July"], "day": [3], "hour": [4]}, "2005-07-03T04"),
        ({"date": ["7/31/2005"], "clock": ["2:00 PM"]}, "2005-07-31T14"),
        ({"date": [20050731], "hour": [9]}, "2005-07-31T09"),
        ({"date": pd.to_datetime(["2005-07-31"]), "clock": [1300]}, "2005-07-31T13"),
    ],
)
def test_time_in_several_columns(columns, expected):
    assert read_stations(table(**columns), time=list(columns)).time[0] == np.datetime64(expected)


def test_day_and_month_are_never_guessed():
    with pytest.raises(InputError, match="'01/02/2005'.*day_first"):
        times(["01/02/2005", "03/03/2005"])
    assert times(["01/02/2005"], day_first=True) == ["2005-02-01T00:00"]
    assert times(["01/02/2005"], day_first=False) == ["2005-01-02T00:00"]
    assert times(["01/02/2005", "13/02/2005"])[0] == "2005-02-01T00:00"


def test_zones():
    mixed = ["2005-07-31T12:00Z", "2005-07-31T12:00"]
    with pytest.raises(InputError, match=r"zone \(row 1\) and others do not \(row 2\)"):
        times(mixed)
    assert times(mixed, timezone="America/Denver") == ["2005-07-31T12:00", "2005-07-31T18:00"]
    assert times(mixed[1:], timezone="-07:00") == ["2005-07-31T19:00"]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2005-02-28", "2005-02-30"], {}, "'2005-02-30' in row 2"),
        (["13/01/2005", "01/13/2005"], {}, "neither the day nor the month"),
        (["13/01/2005"], {"day_first": False}, "not a date"),
        (["2005-07-31 25:00"], {}, "not a date"),
        (["2005-07-31 12:00 CST"], {}, "not a date"),
        (["9999-12-31"], {}, "1678 to 2261"),
        (["2005-07-31", None], {}, "'t' is missing in row 2"),
        (["2005-10-30 01:30"], {"timezone": "America/Denver"}, "clocks change"),
        (["2005-10-30"], {"timezone": "Mars"}, "'Mars' is unknown"),
    ],
)
def test_bad_times(cells, options, message):
    with pytest.raises(InputError, match=message):
        times(cells, **options)


def test_doubtful_dates_are_pointed_out():
    with pytest.warns(DataWarning, match="two digits"):
        assert times(["7/31/90"]) == ["1990-07-31T00:00"]
    with pytest.warns(DataWarning, match="day numbers"):
        serial = read_stations(table(date=[38564.5]), time="date")
    assert serial.time[0] == np.datetime64("2005-07-31T12")


@pytest.mark.parametrize("code", [-999, -9999, -32768, -999.9, 9999, -99.9, 1e20, np.inf])
def test_likely_codes_are_missing_in_values_and_covariates(code):
    with pytest.warns(DataWarning, match="taken as missing") as caught:
        stations = read_stations(table(v=[3, code, -4], c=[code, 0, 20]), value="v")
    assert len(caught) == 2
    assert_array_equal(stations.values, [3, np.nan, -4])
    assert_array_equal(stations.covariates("c")[:, 0], [np.nan, 0, 20])


def test_codes_can_be_real_or_declared():
    assert read_stations(table(v=[-2000, -999, -10]), value="v").values[1] == -999
    assert read_stations(table(v=[3, -999]), value="v", missing=[]).values[1] == -999
    declared = read_stations(table(v=["3", "M", "-1"]), value="v", missing=["M", -1])
    assert_array_equal(declared.values, [3, np.nan, np.nan])
    with pytest.warns(DataWarning, match="exactly -999 in 5 places"):
        read_stations(table(v=[-2000, -10, *[-999] * 5]), value="v")


def test_codes_in_text_and_in_times():
    with pytest.warns(DataWarning, match="'-999' in 'height'"):
        stations = read_stations(table(height=["0850", "-999"]))
    assert_array_equal(stations.covariates("height")[:, 0], [850, np.nan])
    with pytest.raises(InputError, match="'t' is missing in row 2"):
        times([1990, -999], missing=-999)


def test_two_codes_side_by_side():
    with pytest.warns(DataWarning):
        stations = read_stations(table(v=[-9999, -999.9, -999, 2]), value="v")
    assert np.isnan(stations.values).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        ([500e3, 510e3], [3_912e3, 4_508e3], 4326, "3,912,000 to 4,508,000, which cannot be degr"),
        ([40, 41], [-105, -104], 4326, "swapped"),
        ([-105, -104, -103], [40, 41, 420], 4326, r"\(row 3\)"),
        ([-105, -104], [40, 41], 32613, "look like degrees"),
        ([4_400e3, 4_500e3], [500e3, 510e3], 32613, "swapped"),
        ([-105, np.nan], [40, 41], 4326, "'x' is missing in row 2"),
        ([1, 2], [3, 4], "EPSG:0", "not a coordinate system"),
    ],
)
def test_impossible_places(x, y, crs, message):
    with pytest.raises(InputError, match=message):
        read_stations(pd.DataFrame({"x": x, "y": y}), crs=crs)


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        ([-105, -104], [40, 41], None, "If they are degrees"),
        ([500, 510], [4400, 4500], 32613, "kilometres"),
        ([-105, -104, -103, 104.5], [40, 41, 42, 41], 4326, "row 4 has the opposite sign"),
        ([-105, -104, 0], [40, 41, 0], 4326, "row 3 is 0, 0"),
    ],
)
def test_suspect_places(x, y, crs, message):
    with pytest.warns(DataWarning, match=message):
        read_stations(pd.DataFrame({"x": x, "y": y}), crs=crs)


def test_choosing_coordinates():
    both = table(x_m=[500e3], y_m=[4400e3])
    assert read_stations(both).columns.x == "lon"
    assert read_stations(both, crs=32613).columns.x == "x_m"
    assert read_stations(both.assign(lon=105), west_positive=True).x[0] == -105
    with pytest.raises(InputError, match="'x_m' is named for another unit"):
        read_stations(both, crs="+proj=utm +zone=13 +units=km")
    with pytest.raises(InputError, match="swapped"):
        read_stations(both, x="lat", y="lon")
    with pytest.raises(InputError, match="which columns are the coordinates"):
        read_stations(pd.DataFrame({"a": [1], "b": [2]}))


def test_skipping_incomplete_rows():
    frame = table(id=["a", "b", "c"], t=["2005-07-01", "2005-07-02", "2005-07-03"])
    with pytest.warns(DataWarning, match=r"row 2 \(id 'b'\), so 1 row left out"):
        kept = read_stations(
            frame.assign(lat=[40, None, 41]), site="id", time="t", skip_incomplete=True
        )
    assert (kept.site.tolist(), kept.time[1]) == (["a", "c"], np.datetime64("2005-07-03"))


@pytest.mark.parametrize("crs", [4326, 32613, 2232, "+proj=utm +zone=13 +units=km"])
def test_distances_are_kilometres_in_any_system(crs):
    x, y = reproject([-105, -105], [39, 40], 4326, crs)
    stations = read_stations(pd.DataFrame({"x": x, "y": y}), crs=crs)
    assert_allclose(
        np.hypot(*np.diff(Plane.around(stations).locate(stations), axis=0)[0]), 111, rtol=1e-3
    )


SITES = pd.DataFrame({"id": ["01", "02"], "lon": [-105, -104], "lat": [40, 41], "v": [7, 8]})


def test_join_keeps_row_order_and_both_columns():
    readings = pd.DataFrame({"ID": ["02", "01", "02"], "v": [1, 2, 3]})
    stations = read_stations(readings, value="v", site="id", sites=pd.concat([SITES, SITES]))
    assert stations.x.tolist() == [-104, -105, -104]
    assert stations.frame[["v", "v_site"]].to_numpy().tolist() == [[1, 8], [2, 7], [3, 8]]


def test_bad_joins():
    with pytest.raises(InputError, match="It has '01' for '1'"):
        read_stations(pd.DataFrame({"id": [1, 2]}), site="id", sites=SITES)
    with pytest.raises(InputError, match="'01' listed more than once.*rows 1, 2"):
        read_stations(pd.DataFrame({"id": ["01"]}), site="id", sites=SITES.assign(id="01"))
    with pytest.raises(InputError, match="Pass site="):
        read_stations(pd.DataFrame({"id": ["01"]}), sites=SITES)
    with pytest.warns(DataWarning, match="1 site not in"), pytest.raises(InputError, match="'03'"):
        read_stations(pd.DataFrame({"id": ["01", "03"]}), site="id", sites=SITES)
    with pytest.warns(DataWarning, match="more than one place: '01'"):
        read_stations(SITES.assign(id="01"), site="id")


def test_a_column_for_each_site():
    wide = pd.DataFrame({"date": ["2005-07-01", "2005-07-02"], "01": [1, 2], "02": [3, None]})
    stations = read_stations(wide, value="ozone", time="date", sites=SITES)
    assert stations.site.tolist() == ["01", "02", "01", "02"]
    assert_array_equal([stations.values, stations.x], [[1, 3, 2, np.nan], [-105, -104] * 2])
    assert stations.time_index.codes.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "names",
    [
        [f"h{h:02}" for h in range(24)],
        [f"HR{h}" for h in range(1, 25)],
        [f"{h}:00" for h in range(24)],
    ],
)
def test_a_column_for_each_hour(names):
    wide = table(date=["2005-07-01"], **{name: [hour] for hour, name in enumerate(names)})
    stations = read_stations(wide, value="ozone", time="date")
    assert_array_equal(stations.time, np.datetime64("2005-07-01T00") + stations.values.astype(int))
    assert len(stations) == 24


def test_a_column_for_each_year():
    stations = read_stations(SITES.assign(X1990=[1, 2], X1991=[3, 4]), value="rain", time="year")
    assert_array_equal([stations.values, stations.time], [[1, 3, 2, 4], [1990, 1991] * 2])


def test_two_tables_in_one_file(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Sites\nid,lon,lat\na,-105,40\nb,-104,41\n\nReadings\nid,year,v,flag\nb,1990,5,ok\n"
    )
    stations = read_stations(tmp_path / "t.csv", value="v", site="id", time="year")
    assert (stations.x.tolist(), stations.values.tolist()) == ([-104], [5])


def test_stations_never_change():
    stations = Stations.from_arrays([0, 1, 2], [5, 5, 6], values=[1, 2, 3], site=["b", "a", "b"])
    frame = stations.frame
    frame["value"] = 0
    with pytest.raises(ValueError, match="read-only"):
        stations.values[0] = 0
    assert stations[::-1].values.tolist() == [3, 2, 1]
    assert stations.site_index.codes.tolist() == [1, 0, 1]
    with pytest.raises(InputError, match="there are 3 rows"):
        stations[np.array([True, False])]
