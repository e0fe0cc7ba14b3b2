import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailfield as tf
from tailfield.data import make_grid, reproject
from tailfield.downscaling import WarpedDownscaler, simulate_plumes, simulate_scenario
from tailfield.testing import check_model

QUICK = {"seed": 1, "sampler": tf.Laplace(draws=60)}
SHORT = tf.Sampler(chains=2, warmup=10, draws=20)
pytestmark = pytest.mark.filterwarnings("ignore::tailfield.ConvergenceWarning")


@pytest.fixture(scope="module")
def shifted():
    """Smoke that is forecast 32 km too far east and 16 km too far north."""
    return simulate_scenario("translation", sites=25, hours=16, shape=(26, 51), seed=2)


@pytest.fixture(scope="module")
def fit(shifted):
    sampler = tf.Sampler(chains=2, warmup=40, draws=100)
    return WarpedDownscaler(proxy=shifted.forecast).fit(shifted.stations, seed=1, sampler=sampler)


def excess(fit, stations):
    return np.mean((fit.predict(stations).mean - stations.frame["mean"]) ** 2)


@pytest.mark.parametrize(
    ("settings", "sampler"),
    [
        ({}, SHORT),
        ({"smooth": False, "interpolation": "nearest", "transform": "log1p"}, tf.Laplace(draws=40)),
        ({"warp": False, "transform": "sqrt"}, SHORT),
        ({"warp": False, "smooth": False}, SHORT),
    ],
)
def test_conformance(shifted, settings, sampler):
    model = WarpedDownscaler(proxy=shifted.forecast, **settings)
    check_model(model, shifted.stations, shifted.forecast[-1:, ::4, ::4], sampler=sampler)


def test_a_large_shift_is_found_with_no_start(fit):
    table = fit.displacement()
    assert_allclose(table[["dx", "dy"]].mean(), [32, 16], atol=2)
    assert table["significant"].all()
    assert ((table["dx_lower"] < 32) & (table["dx_upper"] > 32)).mean() > 0.9
    assert len(fit.modes()) == 1


def test_warping_beats_smoothing_which_beats_regression(shifted, fit):
    others = (
        WarpedDownscaler(proxy=shifted.forecast, warp=False, smooth=smooth)
        for smooth in (True, False)
    )
    smoothed, plain = (
        excess(each.fit(shifted.stations, **QUICK), shifted.stations) for each in others
    )
    assert excess(fit, shifted.stations) < 0.05 < smoothed < plain


def test_no_warp_is_flagged_where_there_is_none():
    forecast, stations = simulate_scenario("smoothed", sites=25, hours=16, shape=(26, 51), seed=1)
    fit = WarpedDownscaler(proxy=forecast).fit(stations, seed=1, sampler=tf.Laplace())
    assert fit.displacement()["significant"].mean() <= 0.1


def test_neither_warp_nor_smoothing_is_least_squares(shifted):
    forecast, stations = shifted
    model = WarpedDownscaler(proxy=forecast, warp=False, smooth=False)
    summary = model.fit(stations, seed=1, sampler=tf.Laplace(draws=1500)).summary()
    line = stats.linregress(tf.data.sample_grid(forecast, stations), stations.values)
    expected = np.array([[line.intercept, line.intercept_stderr], [line.slope, line.stderr]])
    found = summary.loc[["intercept", "slope"], ["mean", "sd"]].to_numpy()
    assert np.abs((found - expected) / expected[:, 1:]).max() < 0.1


def test_two_alignments_are_both_kept_and_reported():
    """The forecast repeats every 12 cells along x, so 6 east and 6 west fit equally well."""
    rng, (row, column) = np.random.default_rng(1), np.indices((21, 61))
    phase = rng.uniform(0, 2 * np.pi, (2, 10, 1, 1))
    values = np.cos(2 * np.pi * column / 12 + phase[0]) + np.cos(row / 2 + phase[1])
    x, y, time = rng.integers(18, 43, 12), rng.integers(4, 17, 12), np.arange(10)[:, None]
    seen = values[time, y, x + 6] + rng.normal(0, 0.3, (10, 12))
    x, y, time = (each.ravel() for each in np.broadcast_arrays(x, y, time))
    stations = tf.Stations.from_arrays(x, y, values=seen.ravel(), time=time)
    grid = make_grid(values, np.arange(61), np.arange(21), time=np.arange(10))
    # A negative slope with a shift along y fits as well, but has less prior weight.
    model = WarpedDownscaler(proxy=grid, smooth=False)
    with pytest.warns(tf.DataWarning, match="separate displacements"):
        fit = model.fit(stations, seed=1, sampler=tf.Sampler(chains=1, warmup=30, draws=400))
    modes = fit.modes()[:2]
    assert_allclose(sorted(modes["dx"]), [-6, 6], atol=0.3)
    assert_allclose(modes["probability"], 0.42, atol=0.17)


def test_units_row_order_and_orientation_do_not_matter(shifted):
    forecast, stations = shifted
    base = WarpedDownscaler(proxy=forecast).fit(stations, **QUICK)
    other = (1e3 * forecast + 7).assign_coords(x=1e3 * forecast.x, y=1e3 * forecast.y)
    order = np.random.default_rng(1).permutation(len(stations))
    rows = tf.Stations.from_arrays(
        1e3 * stations.x, 1e3 * stations.y, values=1e-4 * stations.values, time=stations.time
    )
    fit = WarpedDownscaler(proxy=other[:, ::-1].transpose("x", "time", "y")).fit(
        rows[order], **QUICK
    )
    assert_allclose(1e4 * fit.predict(rows).mean, base.predict(stations).mean, atol=0.02)
    assert_allclose(
        fit.displacement(rows)["dx"], 1e3 * base.displacement(stations)["dx"], rtol=0.01
    )


def test_stations_may_be_in_another_crs(shifted):
    forecast, stations = shifted
    x, y, utm = 4e5 + 1e3 * stations.x, 5e6 + 1e3 * stations.y, tf.data.parse_crs("EPSG:32610")
    grid = make_grid(
        forecast, 4e5 + 1e3 * forecast.x, 5e6 + 1e3 * forecast.y, crs=utm, time=forecast.time
    )
    lon, lat = reproject(x, y, utm, tf.data.parse_crs("EPSG:4326"))
    rows = tf.Stations.from_arrays(
        lon, lat, values=stations.values, time=stations.time, crs="EPSG:4326"
    )
    table = WarpedDownscaler(proxy=grid).fit(rows, **QUICK).displacement()
    assert_allclose(table[["dx", "dy"]].mean(), [32e3, 16e3], atol=2e3)


def test_data_with_no_time_and_a_covariate():
    rng = np.random.default_rng(1)
    field = simulate_plumes(hours=1, shape=(30, 45), seed=3).isel(time=0, drop=True)
    row, column, height = rng.integers(4, 30, 150), rng.integers(0, 40, 150), rng.normal(size=150)
    values = field.to_numpy()[row - 4, column + 5] + 2 * height + rng.normal(0, 0.3, 150)
    stations = tf.Stations.from_arrays(4 * column, 4 * row, values=values, covariates={"h": height})
    fit = WarpedDownscaler(proxy=field, covariates="h").fit(stations, **QUICK)
    assert_allclose(fit.modes().loc[0, ["dx", "dy"]], [20, -16], atol=2)
    assert fit.summary().loc["coefficient[h]", "mean"] == pytest.approx(2, abs=0.1)
    assert fit.predict({"h": 0 * field}).shape == field.shape


def test_a_map_equals_predictions_at_its_cells(shifted, fit):
    forecast, stations = shifted
    maps = fit.predict(forecast[:1]).to_xarray()
    assert_allclose(
        tf.data.sample_grid(maps["mean"], stations[:25]), fit.predict(stations[:25]).mean
    )
    assert len(fit.displacement(forecast)) == 26 * 51


@pytest.mark.parametrize("transform", [None, "log1p"])
def test_moments_equal_those_of_draws(shifted, transform):
    forecast, stations = shifted
    stations = stations.with_values(20 + stations.values)
    fit = WarpedDownscaler(proxy=forecast, transform=transform).fit(stations, **QUICK)
    table = fit.moments(stations[:25], latent=True)
    draws = fit.predict(stations[:25], latent=True).sample(100_000, seed=1)
    assert table["skewness"].abs().max() > 0.3
    assert_allclose(table["skewness"], stats.skew(draws), atol=0.08)
    assert_allclose(table["kurtosis"], stats.kurtosis(draws, fisher=False), rtol=0.08)


def test_the_warped_stage_is_the_smoothed_one_moved(shifted, fit):
    stages = fit.stages("2015-08-18 05:00")
    assert_allclose(stages["raw"], shifted.forecast[5])
    moved, warped = stages["smoothed"].values[4:, 8:], stages["warped"].values[:-4, :-8]
    assert np.corrcoef(moved.ravel(), warped.ravel())[0, 1] > 0.95
    assert len(fit.plot_stages()) == 3
    with pytest.raises(tf.InputError, match="has no time '2016-01-01'"):
        fit.stages("2016-01-01")


def test_the_plotted_density_integrates_to_one(shifted, fit):
    level, density = fit.plot_density(shifted.stations[[3]]).lines[0].get_data()
    assert np.trapezoid(density, level) == pytest.approx(1, abs=0.01)
    with pytest.raises(tf.InputError, match="one row"):
        fit.plot_density(shifted.stations)


def test_rolling_folds_are_scored_by_day():
    forecast, stations = simulate_scenario(
        "translation", sites=20, hours=48, shape=(21, 32), seed=1
    )
    models = {warp: WarpedDownscaler(proxy=forecast, warp=warp == "on") for warp in ("off", "on")}
    result = tf.compare(models, stations, folds=tf.folds.rolling("18h", "6h"), **QUICK)
    assert result.scores.loc["on", "crps"] < result.scores.loc["off", "crps"]
    assert len(result.scores_by("day")) == 4


def test_rows_with_no_forecast_are_counted(shifted):
    forecast, stations = shifted
    frame = stations.frame.copy()
    frame.loc[frame["site"] == "S000", "x"] = -50.0
    frame.loc[30, "value"] = np.nan
    stations, forecast = tf.Stations(frame, stations.columns, None), forecast[:-2].copy()
    forecast[3] = np.nan
    gaps = "16 off the grid, 48 at times that the forecast lacks, 24 in cells with no data"
    with pytest.warns(tf.DataWarning) as caught:
        fit = WarpedDownscaler(proxy=forecast).fit(stations, **QUICK)
    assert gaps in str(caught[1].message)
    assert fit.left_out == 89
    with pytest.warns(tf.DataWarning, match=gaps):
        assert np.isnan(fit.predict(stations).mean).sum() == 88
    with pytest.warns(tf.DataWarning, match="1 of 1 rows of the target have no forecast"):
        assert np.isnan(fit.predict(stations[[0]]).to_frame()["upper"]).all()
    with pytest.warns(tf.DataWarning, match="off the forecast's grid"):
        assert fit.displacement(stations[:2])["dx"].isna().tolist() == [True, False]


def test_a_forecast_that_misses_every_row_is_refused(shifted):
    late = shifted.forecast.assign_coords(time=shifted.forecast.time + pd.Timedelta("400D"))
    with pytest.raises(tf.InputError, match="Only 0 of 400 rows have a forecast"):
        WarpedDownscaler(proxy=late).fit(shifted.stations)


@pytest.mark.filterwarnings("ignore:The readings fit")
def test_an_all_zero_forecast_is_refused_but_some_zero_hours_are_not(shifted):
    forecast, stations = shifted
    with pytest.raises(tf.InputError, match="forecast is 0 in all 21,216 cells"):
        WarpedDownscaler(proxy=0 * forecast).fit(stations)
    patchy = forecast.where(forecast.time > forecast.time[5], 0.0)
    assert np.isfinite(
        WarpedDownscaler(proxy=patchy).fit(stations, **QUICK).predict(stations).sd
    ).all()


@pytest.mark.filterwarnings("ignore:The readings fit")
@pytest.mark.parametrize("rows", [slice(3), slice(0, None, 25)], ids=["three rows", "one site"])
def test_scant_data_give_finite_answers(shifted, rows):
    model = WarpedDownscaler(proxy=shifted.forecast)
    for sampler in (tf.Laplace(draws=20), SHORT):
        fit = model.fit(shifted.stations[rows], seed=1, sampler=sampler)
        assert np.isfinite(fit.predict(shifted.stations[:25]).sd).all()


def test_negative_readings_on_the_log_scale(shifted):
    forecast, stations = shifted
    stations = stations.with_values(np.where(np.arange(400) < 7, -9.8, np.abs(stations.values)))
    with pytest.warns(tf.DataWarning, match="7 of 400 readings .* are negative"):
        WarpedDownscaler(proxy=forecast, warp=False, transform="log1p").fit(stations, **QUICK)
    with pytest.raises(tf.InputError, match="needs values above 0, but 7 of"):
        WarpedDownscaler(proxy=forecast, transform="log").fit(stations)
    with pytest.raises(tf.InputError, match="are the same"):
        WarpedDownscaler(proxy=forecast).fit(stations.with_values(np.zeros(400)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"proxy": None}, "needs one grid"),
        ({"knots": 20}, "along x and y"),
        ({"knots": (3, 8)}, "4 or more"),
        ({"layers": 0}, "layers is 0"),
        ({"reach": 40}, "below 1"),
        ({"interpolation": "linear"}, "bilinear"),
    ],
)
def test_bad_settings(shifted, settings, message):
    with pytest.raises(tf.InputError, match=message):
        WarpedDownscaler(**{"proxy": shifted.forecast} | settings)


@pytest.mark.parametrize(("kind", "error"), [("translation", 0.65), ("diffeomorphism", 0.53)])
def test_regression_errs_as_much_as_in_the_papers_table(kind, error):
    forecast, stations = simulate_scenario(kind, sites=30, hours=6, shape=(21, 32), seed=1)
    truth = stations.frame["mean"]
    line = stats.linregress(tf.data.sample_grid(forecast, stations), truth)
    assert (1 - line.rvalue**2) * truth.var(ddof=0) == pytest.approx(error)


def test_real_smoke_with_negative_readings(real_data):
    folder = real_data / "northwest_smoke_2015"
    where = {"x": "lon", "y": "lat", "crs": "EPSG:4326", "site": "site_id", "time": "time"}
    smoke = tf.read_stations(
        folder / "hourly_pm25.csv.gz", value="pm25", sites=folder / "sites.csv", **where
    )
    hours = np.unique(smoke.time)[-18:]
    smoke, plumes = (
        smoke[smoke.time >= hours[0]],
        simulate_plumes(hours=18, shape=(20, 45), seed=1),
    )
    lon, lat = np.linspace(-125, -116.9, 45), np.linspace(45.5, 49, 20)
    washington = make_grid(np.expm1(plumes), lon, lat, crs="EPSG:4326", time=hours)
    with pytest.warns(tf.DataWarning) as caught:
        fit = WarpedDownscaler(proxy=washington, transform="log1p").fit(smoke, **QUICK)
    messages = " ".join(str(each.message) for each in caught)
    assert "off the grid" in messages
    assert "are negative" in messages
    assert np.isfinite(fit.predict(fit.stations).mean).all()
