import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.extremes import tails


@pytest.fixture
def daily():
    days = pd.date_range("2001-01-01", "2004-12-31")
    return pd.Series(np.random.default_rng(1).normal(size=len(days)), index=days)


def test_absent_rows_and_missing_values_both_make_a_block_incomplete(daily):
    expected = daily.groupby(daily.index.year).max().to_numpy() * [1, np.nan, np.nan, 1]
    daily["2002-01":"2002-04"] = np.nan
    daily = daily.drop(daily["2003-06":"2003-09"].index)
    with pytest.warns(tf.DataWarning, match="2 of 4 blocks are under 80% complete"):
        maxima = tails.block_maxima(daily.sample(frac=1, random_state=1))
    assert_allclose(maxima, expected)
    assert maxima.index.tolist() == [2001, 2002, 2003, 2004]
    assert tails.block_maxima(daily, completeness=0.6).notna().all()


def test_a_winter_spans_the_new_year(daily):
    with pytest.warns(tf.DataWarning, match="2 of 17 blocks"):
        maxima = tails.block_maxima(daily, "season")
    assert maxima["2001-12-01"] == daily["2001-12":"2002-02"].max()


def test_stations_are_reduced_site_by_site_at_their_own_step(daily):
    records = pd.concat({"a": daily, "b": daily[::3] + 10})
    site, time = (records.index.get_level_values(level) for level in (0, 1))
    x = (site == "b").astype(float)
    stations = tf.Stations.from_arrays(x, x, values=records, site=site, time=time)
    maxima = tails.block_maxima(stations, completeness=0.95)
    assert_allclose(maxima.values, records.groupby([site, time.year]).max())
    assert maxima.time.tolist() == [2001, 2002, 2003, 2004] * 2
    with pytest.raises(tf.InputError, match="1 site but found 2"):
        tails.fit_gev(maxima)


@pytest.mark.parametrize("run", [1, 3])
def test_declustering_equals_r_evd(run):
    evd = json.loads(Path(__file__).with_name("evd_reference.json").read_text())["clusters"]
    assert_allclose(tails.peaks_over_threshold(evd["values"], 1, run=run), evd[f"run{run}"])


def test_a_gap_in_the_dates_ends_a_cluster():
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta([0, 1, 2, 30, 31], "D")
    assert tails.peaks_over_threshold(pd.Series([1, 6, 7, 8, 1], days), 5).tolist() == [7, 8]


def test_bad_input_is_explained(daily):
    with pytest.raises(tf.InputError, match="None of the 1 blocks is 80% complete"):
        tails.block_maxima(daily[:40])
    with pytest.raises(tf.InputError, match="need dates"):
        tails.block_maxima(daily.to_numpy())
    with pytest.raises(tf.InputError, match="Found 0 values above the threshold 99"):
        tails.peaks_over_threshold(daily, 99)
