"""Predictions and model checks, against dense algebra and simulation, from one known draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import tailfield as tf
from tailfield.core import covariances
from tailfield.core.posterior import Posterior
from tailfield.data import Stations, make_grid
from tailfield.extremes import GaussianProcess, SkewT, simulate_extremes
from tailfield.extremes.skewt import copula
from tailfield.extremes.skewt.diagnostics import one_cell_chi, same_cell
from tailfield.extremes.skewt.distributions import SkewTMixture, tabulate

pytestmark = pytest.mark.filterwarnings("ignore::tailfield.core.posterior.ConvergenceWarning")

DAYS = np.array([1.0, 2, 3, 4, 6, 7])
X, Y = np.array([1.0, 1.3, 8.0]), np.array([2.0, 2.1, 6.0])


def one_draw(model, **changes):
    """A fit whose posterior is a single draw, and the data."""
    data = simulate_extremes("skew_t_5", sites=15, days=7, seed=3)
    data = data[data.time != 5].with_columns({"u": np.random.default_rng(0).normal(size=90)})
    fit = model.fit(data, seed=1, sampler=tf.Sampler(chains=1, draws=4, warmup=10))
    latent = {name: values[-1:] for name, values in fit.posterior.latent.items()} | changes
    posterior = Posterior(
        scalars=fit.posterior.scalars, watched=fit.posterior.watched, latent=latent
    )
    object.__setattr__(fit, "posterior", posterior)
    return fit


@pytest.fixture(scope="module")
def fit():
    return one_draw(SkewT(covariates=["u"], knots=3))


def target(times, u=0.5):
    x, y = np.tile([X, Y], 1 if times is None else len(times))
    time = None if times is None else np.repeat(times, 3).astype(float)
    return Stations.from_arrays(x, y, time=time, covariates={"u": u})


def by_hand(fit, day, *, latent):
    """The conditional normal at the three places, in the user's units."""
    draw = {name: values[0] for name, values in fit.posterior.latent.items()}
    seen = fit.stations[fit.stations.time == DAYS[day]]
    places = np.column_stack([np.r_[X, seen.x], np.r_[Y, seen.y]])
    east, north, z, s = draw["marks"][:, day]
    cell = cdist(places, fit.units.origin + fit.units.length * np.c_[east, north]).argmin(axis=1)
    sigma = fit.units.response.scale / s[cell]
    mean = draw["intercept"] + draw["u"] * np.r_[[0.5] * 3, seen.frame["u"]]
    mean += draw["skew"] * sigma * z[cell]
    smooth = covariances.matern(cdist(places, places), draw["range"], draw["smoothness"])
    nugget = np.diag([not latent] * 3 + [1.0] * len(seen)) * draw["nugget_share"]
    joint = np.outer(sigma, sigma) * ((1 - draw["nugget_share"]) * smooth + nugget)
    weights = np.linalg.solve(joint[3:, 3:], joint[3:, :3]).T
    return mean[:3] + weights @ (seen.values - mean[3:]), joint[:3, :3] - weights @ joint[3:, :3]


@pytest.mark.parametrize("latent", [False, True])
def test_a_fitted_day_is_the_conditional_normal(fit, latent):
    mean, covariance = by_hand(fit, 4, latent=latent)
    found, sd = fit.predict(target([6]), latent=latent), np.sqrt(covariance.diagonal())
    assert_allclose(found.mean, mean, rtol=1e-5)
    assert_allclose(found.exceedance(mean + 6 * sd), stats.norm.sf(6), rtol=1e-3)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (found.sample(1500, seed=1) - mean).T)
    assert_allclose(white @ white.T / 1500, np.eye(3), atol=0.13)


def test_no_time_means_a_fitted_day_at_random(fit):
    days, pooled = fit.predict(target(DAYS)), fit.predict(target(None))
    assert_allclose(pooled.exceedance(15), days.exceedance(15).reshape(6, 3).mean(axis=0))
    assert_allclose((pooled.sample(1000, seed=1) > 15).mean(0), pooled.exceedance(15), atol=0.06)


def test_a_new_day_has_the_skew_t_margin(fit):
    mixed = fit.predict(target([30, 2]))
    assert_allclose(mixed.mean[3:], fit.predict(target([2])).mean)
    above = mixed.sample(1500, seed=1) > mixed.quantile(0.8)
    assert_allclose(above.mean(axis=0), 0.2, atol=0.04)
    assert_allclose(mixed.exceedance(mixed.quantile(0.9999)), 1e-4, rtol=1e-4)


@pytest.mark.parametrize(("degrees", "skew"), [(6.0, 3.0), (0.7, -1.0), (18.0, -8.0), (4.0, 0.0)])
def test_skew_t_tables_equal_a_scale_mixture_of_skew_normals(degrees, skew):
    logits, moments = tabulate(np.array([degrees]), np.array([skew]))
    levels = np.array([-30, -2.2, 0.1, 1.7, 25])
    law = SkewTMixture(
        locations=np.zeros((1, 5)), scales=np.ones(1), logits=logits, moments=moments
    )
    log_w = np.linspace(-60, 6, 700)[:, None]
    weight = stats.gamma.pdf(np.exp(log_w), degrees / 2, scale=2 / degrees) * np.exp(log_w)
    given = stats.skewnorm.cdf(levels * np.exp(log_w / 2), skew, scale=np.hypot(1, skew))
    assert_allclose(law.cdf(levels), integrate.trapezoid(weight * given, log_w, axis=0), rtol=2e-3)
    if degrees > 5:
        sigma = stats.invgamma(degrees / 2, scale=degrees / 2)
        mean = skew * np.sqrt(2 / np.pi) * sigma.expect(np.sqrt)
        assert_allclose(law.mean, mean, rtol=1e-6)
        assert_allclose(law.sd**2, (1 + skew**2) * sigma.mean() - mean**2, rtol=1e-6)


def test_new_days_follow_the_days_beside_them():
    fit = one_draw(SkewT(knots=2, temporal=True), memory=np.full((1, 3), 0.8))
    draws, times, rng = fit._draws, np.array([5.0, 9.0, 10.0]), np.random.default_rng(0)
    marks = np.array([draws.marks(0, times, draws.days(times), rng) for _ in range(500)])
    known, found = (
        stats.norm.ppf(each[:, copula.EAST, :, 0] / draws.box[0])
        for each in (draws.latent["marks"], marks)
    )
    between = 0.8 * (known[0, 3] + known[0, 4]) / 1.64
    assert_allclose(found.mean(0), [between, 0.8**2 * known[0, 5], 0.8**3 * known[0, 5]], atol=0.13)
    assert_allclose(found.var(0), [0.36 / 1.64, 1 - 0.8**4, 1 - 0.8**6], rtol=0.2)
    assert np.var(found[:, 2] - 0.8 * found[:, 1]) == pytest.approx(0.36, rel=0.2)
    assert_allclose(fit.predict(target([9])).mean, fit.predict(target([5, 9, 2])).mean[3:6])


def test_highest_day_equals_sorted_joint_draws(fit):
    rows = target(DAYS, u=np.linspace(-2, 2, 18))
    ordered = np.sort(fit.predict(rows).sample(1500, seed=1).reshape(-1, 6, 3), axis=1)
    fourth = fit.highest_day(rows)
    assert_allclose((ordered[:, -4] > fourth.quantile(0.7)).mean(axis=0), 0.3, atol=0.045)
    assert_allclose(fourth.mean, ordered[:, -4].mean(axis=0), atol=0.2 * fourth.sd.max())
    assert_allclose(fit.quantile_over_time(rows, 0.5).exceedance(13), fourth.exceedance(13))
    each = fit.predict(rows).exceedance(18).reshape(6, 3)
    assert_allclose(fit.highest_day(rows, 1).exceedance(18), 1 - (1 - each).prod(axis=0))


def test_a_site_is_ranked_on_the_days_that_it_has(fit):
    rows = target(DAYS)
    short = rows[(rows.x != 8) | (rows.time < 4)]
    assert np.isnan(fit.highest_day(short).exceedance(12)).tolist() == [False, False, True]
    top, own = fit.quantile_over_time(short).exceedance(14), fit.highest_day(target([1, 2, 3]), 1)
    assert top[2] == pytest.approx(own.exceedance(14)[2])


def test_grids_with_and_without_times_agree_with_stations(fit):
    x, y = np.array([1.0, 4.5, 8.0]), np.array([2.0, 6.0])
    expected = fit.highest_day(target(None)).exceedance(12)[[0, 2]]
    for grid in (
        make_grid(np.full((2, 3), 0.5), x, y),
        make_grid(np.full((6, 2, 3), 0.5), x, y, time=DAYS),
    ):
        assert_allclose(fit.highest_day(grid).exceedance(12)[[0, 1], [0, 2]], expected)
    baseline = one_draw(GaussianProcess(covariates=["u"]))
    gap = fit.quantile_over_time(grid).mean - baseline.quantile_over_time(grid).mean
    assert_allclose(fit.plot_quantile(grid, baseline=baseline).collections[0].get_array(), gap)
    assert (baseline.chi()["chi"] == 0).all()


def test_bad_questions_are_refused(fit):
    dated = Stations.from_arrays(X, Y, time=np.datetime64("2005-07-01"), covariates={"u": 0.0})
    for ask, message in (
        (lambda: fit.highest_day(target([1, 2])), "Found 2 days, and rank=4 needs at least 4"),
        (lambda: fit.highest_day(target([1, 1, 2]), 1), "3 rows of the target repeat"),
        (lambda: fit.quantile_over_time(target(None), 99), "p is 99"),
        (lambda: fit.predict(dated), "times fitted are plain numbers"),
        (lambda: fit.chi([-1]), "distances must be"),
    ):
        with pytest.raises(tf.InputError, match=message):
            ask()


def test_one_cell_chi():
    r = np.array([0.0, 0.6, 1.0])
    symmetric = 2 * stats.t.cdf(-np.sqrt(5 * (1 - r) / (1 + r)), 5)
    assert_allclose(one_cell_chi(r, 4.0, 0.0), symmetric, rtol=1e-6)
    z, first, noise = np.random.default_rng(0).standard_normal((3, 200_000))
    for skew in (2.0, -0.5):
        w = np.maximum(skew * np.abs(z) + [first, 0.6 * first + 0.8 * noise], 0) ** 2
        assert one_cell_chi(r, 2.0, skew)[1] == pytest.approx(w.min(0).mean() / w.mean(), abs=0.01)


def test_more_knots_shorten_the_reach_of_extremes(fit):
    one, few, many = (
        same_cell(np.array([0, 0.2, 0.9]), np.array([0.8, 0.6]), k) for k in (1, 3, 15)
    )
    assert (one == 1).all()
    assert few[0] == many[0] == 1
    assert few[1] > many[1] > few[2] > many[2] == 0
    assert fit.chi([0, 2, 8])["chi"].is_monotonic_decreasing
