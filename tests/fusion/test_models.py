import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import DataWarning, Stations, make_grid, reproject, sample_grid
from tailfield.fusion import DiscrepancyFusion, ProxyRegression, simulate_scenario
from tailfield.fusion.readings import in_order
from tailfield.testing import check_model
from tests.fusion.cases import DAYS, Dense, grid, stations

pytestmark = pytest.mark.filterwarnings("ignore:.*times that it lacks")
QUICK, SHORT = tf.Laplace(draws=40), tf.Sampler(chains=2, draws=20, warmup=5)


def quick(model, table):
    return model.fit(table, seed=1, sampler=QUICK)


@pytest.mark.parametrize(
    ("model", "days", "sampler"),
    [
        (ProxyRegression(), False, SHORT),
        (ProxyRegression(proxy=grid(1, days=True, gaps=0.4), transform="sqrt"), True, QUICK),
        (DiscrepancyFusion(proxy=grid(1), knots=12, readings="count"), False, QUICK),
        (DiscrepancyFusion(proxy=grid(1), field="mrf", discrepancy="car"), False, SHORT),
        (DiscrepancyFusion(proxy=grid(1, days=True, gaps=0.3), range=5.0), True, SHORT),
    ],
)
def test_conformance(model, days, sampler):
    check_model(model, stations(days=days), grid(5, days=days), sampler=sampler)


@pytest.mark.parametrize("field", ["thin_plate", "exponential"])
def test_prediction_between_and_beyond_the_times_is_the_dense_one(field):
    model = ProxyRegression(field=field, range=4.0 if field == "exponential" else None)
    table = stations(days=True)
    table = table[table.time != DAYS[2]]
    fit, equation, rng = quick(model, table), model._equation(table), np.random.default_rng(1)
    likelihood = equation.likelihood()
    values = likelihood.parameters.values(likelihood.parameters.position({"autocorrelation": 1}))
    likelihood(values)
    fixed = {name: np.full(20_000, value) for name, value in values.items()}
    fit = dataclasses.replace(fit, draws=likelihood.draw(20_000, rng), parameters=fixed)
    times = DAYS[0] + np.array([0, 1, 2, 2, 6, 7])
    target = Stations.from_arrays(np.full(6, table.x[0]), table.y[0], time=times)

    dense, clock = Dense(in_order(table), equation), equation.layout.clock
    steps = np.union1d(clock.steps, clock.read(target))
    dense.times, dense.moment = steps, np.searchsorted(steps, dense.steps)
    loadings, moment = dense.loadings(values), np.searchsorted(steps, clock.read(target))
    asked = dense.latent(values, dense.basis.columns(target), moment, np.empty((6, 0)))
    asked = np.pad(asked, ((0, 0), (0, loadings.shape[1] - asked.shape[1])))
    gain, scale = asked @ np.linalg.pinv(loadings), equation.response.scale
    covariance = scale**2 * (asked - gain @ loadings) @ asked.T

    prediction = fit.predict(target, latent=True)
    assert_allclose(prediction.mean, equation.response.undo(gain @ dense.data), atol=0.03)
    assert_allclose(prediction.sd, np.sqrt(covariance.diagonal()), rtol=0.02)
    found = np.cov(prediction.sample(1500, seed=1).T)
    assert_allclose(found, covariance, atol=0.1 * covariance.max())


@pytest.mark.parametrize("kind", [ProxyRegression, DiscrepancyFusion])
def test_units_row_order_orientation_and_crs_do_not_matter(kind):
    table, proxy, utm = stations(sites=20), grid(1, gaps=0.2), "EPSG:32616"
    fit = quick(kind(proxy=proxy, knots=12), table)
    x, y, rows = 5e5 + 1e3 * table.x, 4e6 + 1e3 * table.y, np.arange(20)[::-1]
    lon, lat = reproject(x, y, utm, "EPSG:4326")
    moved = Stations.from_arrays(lon, lat, values=1e3 * table.values - 7, crs=4326, site=table.site)
    other = make_grid(1e-4 * proxy + 2, 5e5 + 1e3 * proxy.x, 4e6 + 1e3 * proxy.y, crs=utm)
    other = other.isel(y=slice(None, None, -1)).transpose("x", "y")
    refit = quick(kind(proxy=other, knots=12), moved[rows])
    first, second = fit.predict(proxy), refit.predict(other)
    assert_allclose((second.mean + 7) / 1e3, first.mean, atol=0.01)
    assert_allclose(second.sd / 1e3, first.sd, rtol=0.02)


def test_regression_finds_slopes_and_local_covariates_stay_out_of_the_field():
    table, proxy = stations(sites=80), grid(1, shape=(10, 14)) - grid(2, shape=(10, 14))
    road = table.covariates("road")[:, 0]
    table = table.with_values(table.values + 3 * sample_grid(proxy, table) - 2 * road)
    fit = quick(ProxyRegression(proxy=proxy, local_covariates="road", knots=30), table)
    assert_allclose(fit.summary().loc[["slope[proxy]", "slope[road]"], "mean"], [3, -2], atol=0.4)
    near, far = (table.with_columns({"road": np.full(80, value)}) for value in (4.0, 6.0))
    assert_allclose(fit.predict(near).mean - fit.predict(far).mean, 4, atol=0.4)
    assert_allclose(fit.predict(near, latent=True).mean, fit.predict(far, latent=True).mean)
    unknown = Stations.from_arrays(table.x, table.y)
    assert (fit.predict(unknown).sd > 1.5 * fit.predict(table).sd).all()


def test_regression_predicts_in_gaps_with_wider_intervals():
    case = simulate_scenario(6, shape=(20, 26), sites=60, seed=1)
    hole = (case.proxy.x > 40) & (case.proxy.x < 70) & (case.proxy.y > 20) & (case.proxy.y < 50)
    fit = quick(ProxyRegression(proxy=case.proxy.where(~hole), knots=20), case.stations)
    prediction, hole = fit.predict(case.truth, latent=True), hole.transpose("y", "x").to_numpy()
    assert prediction.sd[hole].mean() > 1.5 * prediction.sd[~hole].mean()
    assert (np.abs(prediction.mean - case.truth.to_numpy()) < 2 * prediction.sd)[hole].mean() > 0.8


def test_a_known_site_keeps_its_effect_and_a_namesake_elsewhere_does_not():
    table = stations(days=True, sites=30)
    offsets = np.random.default_rng(1).normal(0, 3, 30)[table.site.astype(int)]
    table = table.with_values(table.values + offsets)
    fit = quick(ProxyRegression(field="thin_plate", knots=8), table)
    assert np.std(fit.predict(table).mean - table.values) < 0.6
    away = Stations.from_arrays(table.x + 3, table.y, time=table.time, site=table.site)
    assert_allclose(fit.predict(away).mean, fit.predict(away, latent=True).mean)
    assert (fit.predict(away).sd > 2).all()


def test_values_that_average_more_readings_are_less_noisy():
    table = stations(sites=40)
    fit = quick(ProxyRegression(readings="count", site_effects=False), table)
    one, many = (fit.predict(table.with_columns({"count": np.full(40, n)})).sd for n in (1, 100))
    noise = np.sqrt(np.mean(fit.posterior.scalars["noise_sd"] ** 2))
    assert_allclose(np.sqrt(one**2 - many**2), noise, rtol=0.15)


def test_fusion_recovers_both_biases_in_the_proxys_units():
    case = simulate_scenario(5, shape=(20, 26), sites=100, seed=3)
    cloud = grid(3, shape=(20, 26)).assign_coords(x=case.proxy.x, y=case.proxy.y)
    model = DiscrepancyFusion(
        proxy=0.01 * (case.proxy + 4 * cloud),
        discrepancy_covariates="cloud",
        grids={"cloud": cloud, "unused": cloud},
    )
    assert list(model.grids) == ["cloud"]
    fit = quick(model, case.stations)
    found = fit.summary().loc[["multiplicative_bias", "discrepancy_slope[cloud]"], "mean"]
    assert_allclose(found, [0.01, 0.04], rtol=0.3)
    truth = model.proxy - found.iloc[0] * case.truth
    assert np.abs(fit.discrepancy()["mean"] - truth).mean() < 0.4 * truth.std()


def test_a_day_with_no_proxy_is_fitted_from_the_stations():
    proxy = grid(1, days=True)
    proxy[1] = np.nan
    with pytest.warns(DataWarning, match="too few cells at 1 of its 4 times"):
        fit = quick(DiscrepancyFusion(proxy=proxy, range=5.0), stations(days=True))
    assert np.isfinite(fit.predict(proxy).sd).all()
    assert np.isnan(fit.discrepancy()["mean"]).all(["y", "x"]).values.tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("kind", [ProxyRegression, DiscrepancyFusion])
def test_degenerate_networks_get_sound_answers(kind):
    x = np.linspace(1, 11, 12)
    for across, up in ((x, x / 2), (np.tile([2, 6, 9], 4), np.tile([1, 6, 2], 4))):
        table = Stations.from_arrays(across, up, values=np.sin(x))
        prediction = quick(kind(proxy=grid(1), knots=12), table).predict(grid(1))
        assert np.isfinite(prediction.mean).all()
        assert (prediction.sd > 0).all()


@pytest.mark.parametrize("kind", [ProxyRegression, DiscrepancyFusion])
def test_one_time_of_a_proxy_with_several(kind):
    table = stations(days=True, sites=20)
    table, proxy = table[table.time == DAYS[2]], grid(1, days=True)
    whole, layer = (
        quick(kind(proxy=p, knots=10), table) for p in (proxy, proxy[2].drop_vars("time"))
    )
    assert_allclose(whole.predict(grid(1)).mean, layer.predict(grid(1)).mean)


def test_southeast_pm25(real_data):
    folder = real_data / "southeast_pm25"
    names = {"value": "pm25", "x": "lon", "y": "lat", "site": "site_id", "time": "date"}
    table = tf.read_stations(folder / "monitors_june_2004.csv", crs="EPSG:4326", **names)
    aod = tf.read_grid(folder / "grids_june_2004.nc", "modis_aod")
    held = table.site_index.codes % 5 == 0
    prediction = quick(ProxyRegression(proxy=aod), table[~held]).predict(table[held])
    errors = prediction.mean - table.values[held]
    assert errors.std() < 0.7 * table.values[held].std()
    assert (np.abs(errors) < 1.96 * prediction.sd).mean() > 0.88
