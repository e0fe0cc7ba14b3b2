import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import tailfield as tf
from tailfield.data import InputError, Stations, make_grid
from tailfield.extremes import MaxStable, empirical_basis, kernel_basis
from tailfield.extremes.maxstable import model, pilot
from tailfield.extremes.maxstable.design import local_thresholds
from tailfield.extremes.maxstable.kriging import FieldKriging
from tailfield.extremes.maxstable.predictive import GevMixture
from tailfield.extremes.stable import exponent_measure
from tailfield.extremes.tails.gev import gev_quantile
from tailfield.testing import check_model

pytestmark = pytest.mark.filterwarnings("ignore::tailfield.core.posterior.ConvergenceWarning")

BRIEF = tf.Sampler(chains=2, draws=10, warmup=2)
GRID = make_grid(np.zeros((3, 5)), np.linspace(0, 6, 5), np.linspace(0, 3, 3), crs=None)


@pytest.fixture
def hasty(monkeypatch):
    """A pilot too short to tune anything, for tests that do not look at the posterior."""
    monkeypatch.setattr(pilot, "WINDOWS", (4, 4))
    monkeypatch.setattr(pilot, "_FURTHER_WINDOW", 4)
    monkeypatch.setattr("tailfield.extremes.maxstable.sampler.DURATION", 0.4)


@pytest.fixture(scope="module")
def held_out(region):
    """Two whole sites, and a scatter of single values."""
    maxima = region.maxima
    return np.isin(maxima.site_index.codes, [5, 18]), np.arange(len(maxima)) % 9 == 0


@pytest.fixture(scope="module")
def fit(region, held_out):
    """A fit with the true basis, so that its posterior should cover the truth."""
    training = region.maxima[~(held_out[0] | held_out[1])]
    basis = empirical_basis(region.maxima, rank=1, dependence=0.4)
    settings = MaxStable(basis=dataclasses.replace(basis, weights=region.weights))
    return settings.fit(training, seed=1, sampler=tf.Sampler(chains=2, draws=100, warmup=20))


def test_contract(region, hasty):
    check_model(MaxStable(rank=2), region.maxima, GRID, sampler=BRIEF)


def test_contract_with_dates_censoring_covariates_and_a_repeated_place(region, hasty):
    rows = region.maxima[region.maxima.time < 2000]
    heat = np.random.default_rng(1).normal(size=len(rows))
    daily = Stations.from_arrays(
        -90 + rows.x.clip(max=5),
        40 + rows.y,
        values=rows.values + heat,
        crs="EPSG:4326",
        site=rows.site_index.codes,
        time=np.datetime64("2005-07-01") + (rows.time - 1981).astype("m8[D]"),
        covariates={"heat": heat, "height": rows.frame["height"]},
    )
    grid = make_grid(np.zeros((2, 3)), [-89.0, -88, -87], [41.0, 42], crs="EPSG:4326")
    settings = MaxStable(
        basis="kernel", threshold=tf.Quantile(0.5), covariates=["heat", "height"], time_trend=False
    )
    fit = check_model(settings, daily, {"heat": grid, "height": grid + 500}, sampler=BRIEF)
    assert {"location[heat]", "log_scale[height]"} < set(fit.summary().index)
    with pytest.raises(InputError, match="no trend in time"):
        fit.trend(daily)
    with pytest.raises(InputError, match="Give both as dates"):
        fit.return_level(10, daily, time=2005)


def test_shape_trend_and_return_levels_are_recovered(region, fit):
    shape = fit.summary().loc["shape"]
    assert abs(shape["mean"] - 0.1) < 3 * shape["sd"] < 0.12
    trend = fit.trend(region.sites)
    assert (np.abs(trend.mean - 0.2) < 3 * trend.sd).all() and trend.sd.max() < 0.06
    level = fit.return_level(50, region.sites)
    truth = gev_quantile(0.98, 30 + 2 * region.sites.x, 3, 0.1)
    assert (np.abs(level.mean - truth) < 3 * level.sd).all() and level.sd.max() < 4


def test_check_of_margins_passes_a_sound_fit_and_fails_a_shifted_one(fit):
    sound = fit.check_margins()
    assert sound["observed"].between(sound["lower"], sound["upper"]).all()
    wetter = fit.stations.with_values(fit.stations.values + 5)
    shifted = dataclasses.replace(fit, stations=wetter).check_margins()
    assert (shifted["observed"] > shifted["upper"]).any()


def test_held_out_values_and_sites_are_calibrated_and_learn_from_their_year(region, fit, held_out):
    for mask in held_out:
        rows = region.maxima[mask]
        prediction = fit.predict(rows)
        assert stats.kstest(prediction.exceedance(rows.values), "uniform").pvalue > 0.001
        unfitted = fit.predict(rows.with_columns({"time": rows.time + 0.001}))
        assert prediction.crps(rows).mean() < 0.7 * unfitted.crps(rows).mean()


def test_rows_of_fitted_and_other_years_can_be_mixed(fit):
    rows = Stations.from_arrays([1.5, 1.5], 2.0, time=[1990, 2030])
    apart = [fit.predict(rows[[row]]).quantile(0.9)[0] for row in range(2)]
    assert_allclose(fit.predict(rows).quantile(0.9), apart)


def test_return_level_defaults_to_the_last_year_and_changes_are_differences(fit):
    first, last = (fit.return_level(20, GRID, time=year).mean for year in (1981, 2020))
    assert_array_equal(fit.return_level(20, GRID).mean, last)
    assert_array_equal(fit.return_level(20, GRID, time="2020-06-01").mean, last)
    assert_allclose(fit.change(20, GRID).mean, last - first)
    between_fits = fit.change(20, GRID, since=1981, baseline=fit)
    assert_allclose(between_fits.mean, last - first)
    assert_allclose(between_fits.sample(1000, seed=1).std(axis=0), between_fits.sd, rtol=0.2)


def test_joint_draws_of_a_return_level_at_new_places_match_its_marginals(fit):
    level = fit.return_level(20, Stations.from_arrays([2.5, 2.501, 9], [1.5, 1.5, 6]))
    draws = level.sample(2000, seed=1)
    assert_allclose(draws.std(axis=0), level.sd, rtol=0.2)
    assert np.corrcoef(draws.T)[0, 1] > 0.99


def test_simulated_years_have_the_models_margins_and_joint_chances(region, fit):
    sites = region.sites[::3]
    none_above = np.exp(-exponent_measure(fit.basis.log_weights(sites), -np.log(-np.log(0.9)), 0.4))
    shares = fit.exceeding_share(10, sites, seed=1)
    assert shares.mean() == pytest.approx(0.1, abs=0.006)
    assert np.mean(shares == 0) == pytest.approx(none_above, abs=0.012)
    above = fit.simulate(5000, sites, seed=1) > fit.predict(sites).quantile(0.9)
    assert above.mean() == pytest.approx(0.1, abs=0.012)
    assert np.mean(~above.any(axis=1)) == pytest.approx(none_above, abs=0.03)
    one_cell = np.eye(1, 15).reshape(3, 5)
    assert set(fit.exceeding_share(10, GRID, n=200, weights=one_cell, seed=1)) == {0, 1}


def test_interpolated_kriging_matches_exact_kriging_for_each_draw():
    rng = np.random.default_rng(1)
    points, targets, ranges = (
        rng.random((15, 2)),
        1.3 * rng.random((6, 2)),
        np.geomspace(0.2, 3, 11),
    )
    roots = np.linalg.cholesky(np.exp(-cdist(points, points) / ranges[:, None, None]))
    residuals = 2 * rng.normal(size=(11, 1, 15)) @ roots.transpose(0, 2, 1)
    kriging = FieldKriging(points, residuals, np.full((11, 1), 2.0), ranges)
    means, upper = (kriging.marginal(targets, np.full((11, 1), z))[:, 0] for z in (0, 1))
    for draw, reach in enumerate(ranges):
        cross = np.exp(-cdist(targets, points) / reach)
        weights = np.linalg.solve(np.exp(-cdist(points, points) / reach), cross.T).T
        assert_allclose(means[draw], weights @ residuals[draw, 0], atol=0.02)
        sds = 2 * np.sqrt(1 - np.vecdot(weights, cross))
        assert_allclose(upper[draw] - means[draw], sds, rtol=0.012)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3])
def test_gev_mixture_agrees_with_scipy(shape):
    locations, scales = np.array([[1.0], [3.0]]), np.array([[2.0], [0.5]])
    mixture = GevMixture(locations=locations, scales=scales, shapes=np.full((2, 1), shape))
    parts = stats.genextreme(-shape, locations, scales)
    for level in (-50.0, 2.0, 50.0):
        assert_allclose(mixture.exceedance(level), parts.sf(level).mean(), rtol=1e-4)
    assert_allclose(mixture.mean, parts.mean().mean(), rtol=1e-4)
    assert_allclose(mixture.sd**2, parts.var().mean() + parts.mean().var(), rtol=1e-4)


def test_a_quantile_threshold_pools_a_site_with_its_neighbours():
    values = np.array([[0, 10, 100, np.nan], [2, 12, 102, 200]])
    points = np.column_stack([[0, 1, 5, 6], np.zeros(4)])
    assert_array_equal(local_thresholds(values, points, tf.Quantile(0.5), 1), [6, 6, 102, 102])
    assert_array_equal(local_thresholds(values, 0 * points, tf.Quantile(0.5), 0), [1, 11, 101, 200])


def test_units_row_order_and_censored_values_do_not_matter(region, hasty):
    maxima, basis = region.maxima, kernel_basis(region.maxima, rank=2)
    other = maxima.with_values(np.where(maxima.values > 35, maxima.values, 0) * 1000 + 7)[::-1]
    plain, scaled = (
        MaxStable(basis=basis, threshold=level).fit(rows, seed=1, sampler=BRIEF)
        for rows, level in ((maxima, 35), (other, 35_007))
    )
    expected = plain.return_level(50, GRID).mean * 1000 + 7
    assert_allclose(scaled.return_level(50, GRID).mean, expected, rtol=1e-6)


def test_cross_validation_prefers_a_rank_that_can_hold_the_patterns(region, monkeypatch):
    monkeypatch.setattr(pilot, "WINDOWS", (8, 8, 8))
    monkeypatch.setattr(pilot, "_FURTHER_WINDOW", 4)
    monkeypatch.setattr(model, "_RANK_SAMPLER", tf.Sampler(chains=1, draws=15, warmup=0))
    fit = MaxStable(basis="kernel", rank=[1, 4]).fit(region.maxima, seed=1, sampler=BRIEF)
    assert fit.basis.rank == 4 and list(fit.rank_scores.index) == [1, 4]


def test_works_in_a_comparison(region, hasty):
    models = {"kernel": MaxStable(basis="kernel", rank=3)}
    folds = tf.folds.by_site(2)
    result = tf.compare(models, region.maxima, folds=folds, seed=1, sampler=BRIEF, quantiles=[0.95])
    assert 0 < result.scores["quantile_0.95"].iloc[0] < 2


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"basis": "kernal"}, None, "Did you mean 'kernel'"),
        ({"rank": 40}, None, "rank is 40, above the number of distinct sites, 28"),
        ({"rank": [2, 40]}, None, "rank is 40, above"),
        ({"rank": []}, None, "empty list"),
        ({"threshold": "high"}, None, "threshold is 'high'"),
        ({"threshold": 1e6}, None, "Found 0 values above the threshold"),
        ({}, lambda rows: rows[rows.time < 1983], "at least 3 times, and found 2"),
        ({}, lambda rows: Stations.from_arrays(rows.x, rows.y, values=rows.values), "no time"),
        ({}, lambda rows: rows[(rows.x == 0) & (rows.y < 2)], "Found 2 distinct places"),
        ({}, lambda rows: rows[np.r_[0, : len(rows)]], "repeat a site and time"),
        ({}, lambda rows: rows.with_values(rows.values * (rows.x > 0)), "never vary at 4 of 28"),
    ],
)
def test_bad_input_is_named(region, settings, change, message):
    with pytest.raises(InputError, match=message):
        MaxStable(**settings).fit(change(region.maxima) if change else region.maxima)


def test_bad_questions_are_named(fit):
    with pytest.raises(InputError, match="period is 0.02"):
        fit.return_level(0.02, GRID)
    with pytest.raises(InputError, match="scale overflows"):
        fit.return_level(50, GRID, time=20200601)
    with pytest.raises(InputError, match="weights have shape"):
        fit.exceeding_share(50, GRID, weights=np.ones(3))
