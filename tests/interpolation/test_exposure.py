import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import DataWarning, Stations
from tailfield.interpolation import (
    aot40,
    fill_months,
    monthly_exposure,
    select_sites,
    site_exposure,
    sum06,
    w126,
)

JUNE = pd.date_range("1990-06-01", periods=720, freq="h")


def hourly(values, time=JUNE, site="a", **covariates):
    return Stations.from_arrays(
        np.zeros(len(time)), 0, values=values, site=site, time=time, covariates=covariates
    )


def monthly(rows):
    site, month, value = zip(*rows, strict=True)
    x = [ord(name) for name in site]
    return Stations.from_arrays(x, 0, values=value, site=site, time=month, value_name="sum06")


def test_indices_of_a_steady_month():
    steady = hourly(70)
    assert sum06(steady, units="ppb")["sum06"].item() == pytest.approx(360 * 0.07)
    assert aot40(steady)["aot40"].item() == pytest.approx(360 * 0.03)
    weight = 1 / (1 + 4403 * np.exp(-126 * 0.07))
    assert w126(steady)["w126"].item() == pytest.approx(360 * 0.07 * weight)


@pytest.mark.parametrize(
    ("level", "units", "expected"),
    [(60, "ppb", 21.6), (np.float32(0.06), "ppm", 21.6), (59.9, "ppb", 0), (0.0599, "ppm", 0)],
)
def test_threshold_is_inclusive(level, units, expected):
    assert sum06(hourly(level), units=units)["sum06"].item() == pytest.approx(expected)


@pytest.mark.parametrize(("hour", "counts"), [(7, False), (8, True), (19, True), (20, False)])
def test_daytime(hour, counts):
    table = sum06(hourly(np.where(JUNE.hour == hour, 100, 10)))
    assert table["sum06"].item() == pytest.approx(3.0 * counts)


def test_completeness_and_adjustment():
    values = np.full((30, 24), 80.0)
    values[0, 8:11] = np.nan  # nine hours are enough
    values[1:8, 8:12] = np.nan  # eight are not
    row = sum06(hourly(values.ravel())).iloc[0]
    assert (row["valid_days"], row["valid_hours"]) == (23, 273)
    assert_allclose([row["sum06_unadjusted"], row["sum06"]], [273 * 0.08, 360 * 0.08])
    values[8] = np.nan
    with pytest.warns(DataWarning, match="the most is 22 days"):
        assert sum06(hourly(values.ravel()))["sum06"].isna().all()


def test_row_order_does_not_matter():
    rng = np.random.default_rng(1)
    both = hourly(rng.uniform(20, 90, 1440), JUNE.append(JUNE), np.repeat(["b", "a"], 720))
    pd.testing.assert_frame_equal(sum06(both[rng.permutation(1440)]), sum06(both))


def test_utc_needs_an_offset():
    local = np.where(JUNE.hour == 19, 100, 10)
    frame = pd.DataFrame({"t": JUNE.tz_localize("-08:00"), "o3": local, "shift": -8, "lon": -120})
    zoned = tf.read_stations(frame.assign(lat=36), value="o3", time="t")
    with pytest.raises(tf.InputError, match="in UTC.*utc_offset"):
        sum06(zoned)
    for offset in (-8, "shift"):
        assert sum06(zoned, utc_offset=offset)["sum06"].item() == pytest.approx(3)


def test_repeated_hours():
    twins = hourly(np.r_[np.full(720, 70), 90], JUNE.append(JUNE[9:10]))
    with pytest.raises(tf.InputError, match="1 hour repeated, at 'a'.*1990-06-01T09"):
        sum06(twins)
    assert sum06(twins, repeats="mean")["sum06"].item() == pytest.approx(360 * 0.07 + 0.01)


@pytest.mark.parametrize(
    ("stations", "options", "message"),
    [
        (hourly(0.07), {"units": "ppb"}, "look like ppm.*Pass units='ppm'"),
        (hourly(70), {"units": "ppm"}, "look like ppb.*Pass units='ppb'"),
        (
            hourly(np.repeat([70, 0.07], 720), JUNE.append(JUNE), np.repeat(["a", "b"], 720)),
            {"units": "ppb"},
            "at 'b' in 1990-06 is 0.07. Convert",
        ),
        (hourly(np.r_[9999, np.full(719, 40)]), {}, "reads 9999 ppb"),
        (hourly(70), {"units": "ug/m3"}, "units is 'ug/m3'"),
        (hourly(70, JUNE + pd.Timedelta("30min")), {}, "not on the hour"),
        (hourly(70, JUNE[::24]), {}, "from 08:00 to 19:00"),
        (hourly(70, np.arange(5)), {}, "needs dates and hours"),
        (hourly(np.nan), {}, "lack a value"),
    ],
)
def test_bad_readings(stations, options, message):
    with pytest.raises(tf.InputError, match=message):
        sum06(stations, **options)


def test_site_columns_are_kept_and_hourly_ones_are_not():
    sites = site_exposure(hourly(70, height=12.0, wind=np.arange(720)), "aot40")
    assert list(sites.frame) == ["x", "y", "site", "height", "aot40"]
    assert sites.time is None
    assert_allclose(sites.values, [10.8])


RECORD = monthly(
    [
        ("a", "1990-06", 1), ("a", "1990-07", 2), ("a", "1991-06", 30),
        ("b", "1990-07", 5), ("b", "1991-06", 4), ("b", "1992-06", 8),
        ("c", "1990-06", np.nan), ("c", "1990-07", 7),
    ]
)  # fmt: skip


def test_filling_uses_the_same_month_and_is_flagged():
    frame = fill_months(RECORD).frame.set_index(["site", "time"])
    assert frame.loc[("b", "1990-06-01"), ["sum06", "filled"]].tolist() == [6, True]
    assert frame.loc[("a", "1990-06-01"), ["sum06", "filled"]].tolist() == [1, False]
    assert ("c", pd.Timestamp("1990-06-01")) not in frame.index


def test_a_season_needs_every_month():
    with pytest.warns(DataWarning, match="Left out 2 sites.*'b', 'c'"):
        assert site_exposure(RECORD, year=1990).values.tolist() == [3]
    with pytest.warns(DataWarning, match="1 of them filled.*Left out 1 site"):
        summer = site_exposure(RECORD, year=1990, months=[6, 7], fill=True)
    assert summer.values.tolist() == [3, 11]
    assert summer.frame["filled"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Choose with year="),
        ({"year": 1990, "months": 5}, "without May 1990"),
        ({"year": 1990, "months": "June"}, "from 1 to 12"),
        ({"year": 1980}, "none of the months"),
        ({"year": 1990, "months": 9}, "No site has a value"),
    ],
)
def test_bad_seasons(options, message):
    with pytest.raises(tf.InputError, match=message):
        site_exposure(RECORD, **options)


def test_selecting_sites():
    details = {"Setting": ["RURAL", "Urban", "suburban"], "Land Use": ["FOREST", "FOREST", "MINE"]}
    sites = Stations.from_arrays([1, 2, 3], 0, covariates=details)
    assert select_sites(sites).x.tolist() == [1]
    assert select_sites(sites, land_use=None).x.tolist() == [1, 3]
    with pytest.raises(tf.InputError, match="Did you mean 'rural'"):
        select_sites(sites, setting="rurl")


@pytest.mark.parametrize("layout", ["wide", "aqs"])
def test_real_sum06(real_data, layout):
    folder = real_data / "western_ozone_1990_1992"
    expected = pd.read_csv(folder / "monthly_sum06.csv").rename(columns={"site_id": "site"})
    if layout == "wide":
        path, units = folder / "hourly_ppb.csv.gz", "ppb"
    else:
        path, units = folder / "aqs_hourly_44201_1990_06.csv.gz", "ppm"
        expected = expected.query("year == 1990 and month == 6").reset_index(drop=True)
    sites = folder / "sites.csv"
    options = tf.data.guess_columns(path, sites) if layout == "aqs" else {
        "value": "ozone", "site": "site_id", "time": "date"
    }  # fmt: skip
    readings = tf.read_stations(path, sites=sites, **options)
    found = sum06(readings, units=units)
    pd.testing.assert_frame_equal(found, expected[found.columns], check_dtype=False, atol=5.1e-4)
    with pytest.warns(DataWarning, match="at 232 sites"):
        june = site_exposure(monthly_exposure(readings), year=1990, months=6)
    assert len(select_sites(june)) == 137
