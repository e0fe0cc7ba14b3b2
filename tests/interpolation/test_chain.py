import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.interpolation import Chain, Kriging, Loess
from tailfield.testing import check_model
from tests.interpolation.networks import network, terrain, truth
from tests.toys import BayesianMean, Line, LineFit


@pytest.fixture(scope="module")
def heat():
    return Kriging(covariates="height").fit(network(40, seed=5))


def ozone(n=60, seed=0):
    stations = network(n, seed=seed)
    noise = np.random.default_rng(seed).normal(size=n)
    return stations.with_values(2 * truth(stations.x, stations.y) + noise)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": Kriging(covariates="heat", transform="sqrt")},
        {"model": Loess(covariates=["heat", "height"], degree=1), "propagate": False},
    ],
)
def test_conformance(heat, settings):
    check_model(Chain(inputs={"heat": heat}, **settings), ozone(), terrain())


def test_a_linear_effect_carries_the_first_variance_exactly(heat):
    settings, target = {"model": Line(covariates="heat"), "bounds": "none"}, network(6, seed=1)
    fit = Chain(inputs={"heat": heat}, **settings).fit(ozone())
    plain = Chain(inputs={"heat": heat}, propagate=False, **settings).fit(ozone()).predict(target)
    first, slope = heat.predict(target, latent=True), fit.last.slopes[1]
    assert_allclose(fit.predict(target).mean, plain.mean)
    assert_allclose(fit.predict(target).sd, np.hypot(plain.sd, slope * first.sd))
    draws = fit.predict(target[[0, 0]], latent=True).sample(200, seed=1)
    assert_allclose(draws[:, 0], draws[:, 1], atol=1e-3)
    assert draws.std() == pytest.approx(slope * first.sd[0], rel=0.2)


def test_a_last_stage_that_is_not_gaussian(heat):
    class Mixed(BayesianMean):
        covariates: tuple[str, ...] = ("heat",)

    stations = ozone().with_values(ozone().values / 20)
    with pytest.warns(tf.ConvergenceWarning):
        fit = Chain(model=Mixed(), inputs={"heat": heat}).fit(
            stations, seed=1, sampler=tf.Sampler(chains=2, draws=20, warmup=20)
        )
    assert not fit.converged
    assert_allclose(fit.predict(stations[:2]).quantile(0.999), 1.1 * stations.values.max())


def test_the_papers_bounds(heat):
    stations, grid = ozone(), {"height": 40 * (terrain() - 1500)}
    chain = Chain(model=Kriging(covariates="heat"), inputs={"heat": heat})
    found = chain.fit(stations).predict(grid)
    for values in (found.mean, found.quantile(0.01), found.sample(5, seed=1)):
        assert_allclose([values.min(), values.max()], [0, 1.1 * stations.values.max()], atol=1e-3)
    assert found.extrapolated.mean() > 0.5
    assert chain.fit(stations.with_values(stations.values - 40)).predict(grid).mean.min() < -100


def test_the_upper_bound_is_each_regions_own(heat, monkeypatch):
    monkeypatch.setattr(LineFit, "region_of", lambda _, points: points.x < 50, raising=False)
    stations = ozone()
    fit = Chain(model=Line(covariates="heat"), inputs={"heat": heat}).fit(stations)
    top = fit.predict(terrain() - 1e5).mean[0]
    west = stations.x < 50
    expected = [1.1 * stations.values[side].max() for side in (west, ~west)]
    assert_allclose(top[[0, -1]], expected)


def test_a_value_left_out_does_not_raise_its_own_bound(heat):
    stations = ozone().with_values(ozone().values + 500 * (np.arange(60) == 3))
    fit = Chain(model=Kriging(covariates="heat"), inputs={"heat": heat}).fit(stations)
    assert fit.leave_one_out().quantile(0.99)[3] == pytest.approx(
        1.1 * np.sort(stations.values)[-2]
    )


def test_an_input_may_be_a_saved_fit(heat, tmp_path):
    heat.save(tmp_path / "heat.tf")
    fits = [
        Chain(model=Line(covariates="heat"), inputs={"heat": given}).fit(ozone())
        for given in (heat, tmp_path / "heat.tf")
    ]
    assert_allclose(fits[0].last.slopes, fits[1].last.slopes)


def test_it_can_be_compared(heat):
    models = {"chain": Chain(model=Kriging(covariates="heat"), inputs={"heat": heat})}
    result = tf.compare(models | {"plain": Kriging()}, ozone(), folds=tf.folds.by_site(3), seed=1)
    assert result.scores.loc["chain", "rmse"] < 0.7 * result.scores.loc["plain", "rmse"]


def test_bad_input(heat):
    model = Kriging(covariates="heat")
    with pytest.raises(tf.InputError, match="Did you mean 'heat'"):
        Chain(model=model, inputs={"heats": heat})
    with pytest.raises(tf.InputError, match="is a Kriging, not a fit"):
        Chain(model=model, inputs={"heat": Kriging()})
    with pytest.raises(tf.InputError, match="bounds is"):
        Chain(model=model, inputs={"heat": heat}, bounds=(3, 1))
    with pytest.raises(tf.InputError, match="60 of 'value' are negative"):
        Chain(model=model, inputs={"heat": heat}, bounds="paper").fit(ozone().with_values(-1))
