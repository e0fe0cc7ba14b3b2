"""The models as a user meets them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import DataWarning, Stations, make_grid
from tailfield.extremes import GaussianProcess, SkewT, simulate_extremes
from tailfield.testing import check_model

pytestmark = pytest.mark.filterwarnings("ignore::tailfield.core.posterior.ConvergenceWarning")

SHORT = tf.Sampler(chains=2, draws=12, warmup=10)
X, Y, DAYS = np.linspace(0, 10, 7), np.linspace(0, 10, 4), np.arange(1.0, 9)
PROXY = make_grid(np.random.default_rng(0).normal(size=(8, 4, 7)), X, Y, time=DAYS, name="model")
LAYER = PROXY.isel(time=0, drop=True)


@pytest.fixture(scope="module")
def data():
    return simulate_extremes("skew_t_5", sites=16, days=8, seed=1)


def rebuilt(data, **changes):
    parts = {"x": data.x, "y": data.y, "values": data.values, "time": data.time} | changes
    return Stations.from_arrays(**parts)


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (GaussianProcess(covariates=["x"]), LAYER),
        (SkewT(proxy=PROXY, knots=3, threshold=tf.Quantile(0.5), temporal=True), PROXY),
        (SkewT(neighbours=4), PROXY),
    ],
)
def test_conforms(data, model, grid):
    fit = check_model(model, data, grid, sampler=SHORT)
    assert model.cost(data, SHORT).cpu_seconds > 0
    assert fit.neighbours == model.neighbours


def test_recovers_the_one_knot_design():
    data = simulate_extremes("skew_t_1", sites=40, days=60, seed=2)
    model = SkewT(threshold=tf.Quantile(0.2))
    found = model.fit(data, seed=1, sampler=tf.Sampler(chains=1, draws=250)).summary()
    truth = {"intercept": 10, "scale": (16 / 6) ** 0.5, "degrees_of_freedom": 6, "skew": 3}
    for name, value in (truth | {"nugget_share": 0.1}).items():
        assert abs(found.loc[name, "mean"] - value) < 3.5 * found.loc[name, "sd"], name
    assert found.loc["skew", "lower"] > 1


def test_a_range_near_its_bound_and_a_small_nugget_still_mix():
    ozone = tf.examples.midwest_ozone()
    june = ozone[(ozone.time < np.datetime64("1987-07-01")) & np.isfinite(ozone.values)]
    fit = GaussianProcess().fit(june, seed=1, sampler=tf.Sampler(chains=2, draws=120))
    assert fit.posterior.least_ess > 50


def test_units_and_row_order_change_nothing(data):
    model, sampler = SkewT(knots=2, threshold=tf.Quantile(0.4)), tf.Sampler(draws=4, warmup=0)
    other = rebuilt(data, x=1e3 * data.x + 5e5, y=1e3 * data.y, values=1e-6 * data.values + 1e-4)
    first = model.fit(data, seed=1, sampler=sampler).predict(data)
    second = model.fit(other[::-1], seed=1, sampler=sampler).predict(other)
    assert_allclose((second.mean - 1e-4) * 1e6, first.mean, rtol=1e-3)
    assert_allclose(second.sd * 1e6, first.sd, rtol=1e-3)


def test_values_below_the_threshold_change_nothing(data):
    lowered = data.with_values(np.where(data.values <= 13, -1e6, data.values))
    fits = [SkewT(threshold=13).fit(each, seed=1, sampler=SHORT) for each in (data, lowered)]
    assert fits[0].summary().equals(fits[1].summary())


def test_skew_is_dropped_under_heavy_censoring_unless_asked_for(data):
    for skew, share, expected in ((None, 0.5, True), (None, 0.8, False), (True, 0.8, True)):
        assert SkewT(skew=skew, threshold=tf.Quantile(share)).kernel(data).skewed == expected


def test_uneven_days_are_gaps(data):
    dates = np.datetime64("2005-07-01") + np.array([0, 1, 2, 5, 6, 7, 8, 18])
    kernel = SkewT(temporal=True).kernel(rebuilt(data, time=np.repeat(dates, 16)))
    assert kernel.network.gaps.tolist() == [1, 1, 3, 1, 1, 1, 10]


def test_many_sites_take_nearest_neighbours():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 501))
    data = Stations.from_arrays(x, y, values=rng.normal(size=501))
    assert GaussianProcess().kernel(data).neighbours == 20
    assert GaussianProcess().kernel(data[:500]).neighbours is None
    assert GaussianProcess(neighbours=501).kernel(data).neighbours is None


def test_repeated_places_missing_readings_and_an_outlier(data):
    values = np.r_[data.values, data.values[:20] + 0.5]
    values[[3, 40]], values[50] = np.nan, 1e5
    rows = np.r_[: len(data), :20]
    awkward = rebuilt(data[rows], values=values)
    with pytest.warns(DataWarning, match="Left 2 of 148 rows"):
        fit = SkewT(knots=2, threshold=12).fit(awkward, seed=1, sampler=SHORT)
    assert len(fit.sites) == 32
    assert np.isfinite(fit.predict(data).quantile(0.9)).all()


def test_rows_without_a_proxy_are_counted(data):
    with pytest.warns(DataWarning, match="Left 16 of 128 rows .* at a time that it lacks"):
        fit = GaussianProcess(proxy=PROXY[:7]).fit(data, seed=1, sampler=SHORT)
    assert fit.left_out == 16
    assert "model" in fit.summary().index
    with pytest.warns(DataWarning, match="16 places and times of the target have no proxy"):
        assert np.isnan(fit.predict(data).quantile(0.5)).sum() == 16


def test_a_gaussian_process_needs_only_one_day(data):
    day = rebuilt(data[:16], time=None)
    fit = GaussianProcess().fit(day, seed=1, sampler=SHORT)
    assert np.corrcoef(fit.predict(day).mean, day.values)[0, 1] > 0.9
    assert [panel.title for panel in fit.panels()] == ["Quantiles"]


def test_bad_data_are_refused_with_counts(data):
    cases = [
        (SkewT(threshold=1e3), data, "Found 0 values .* threshold 1000, and need at least 10"),
        (SkewT(), data.with_values(np.full(128, 3.0)), "found 1 distinct value .* at least 2"),
        (SkewT(), data[:16], "Found 1 day, and SkewT needs at least 2"),
        (SkewT(), rebuilt(data, time=None), "Found 1 day.*Pass time="),
        (SkewT(temporal=True), data[:32], "Found 2 days, .* at least 3"),
        (SkewT(), data[data.site < "03"], "at 2 places, .* at least 3"),
        (SkewT(covariates=["x", "u"]), data.with_columns({"u": 2 * data.x}), "collinear"),
        (SkewT(proxy=PROXY.assign_coords(x=X + 99)), data, "Found 0 rows with a proxy and need 10"),
    ]
    for model, stations, message in cases:
        with pytest.raises(tf.InputError, match=message):
            model.fit(stations)


def test_a_floor_of_ties_suggests_a_threshold(data):
    with pytest.warns(DataWarning, match="exactly 0.*pass threshold=0"):
        SkewT().kernel(data.with_values(np.maximum(data.values - 14, 0)))


@pytest.mark.parametrize(
    "setting",
    [{"knots": 0}, {"knots": 2.5}, {"threshold": "high"}, {"skew": "no"}, {"neighbours": 0}],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(tf.InputError, match=next(iter(setting))):
        SkewT(**setting)
