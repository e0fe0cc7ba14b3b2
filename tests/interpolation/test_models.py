"""What the three interpolators have in common."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import Stations, reproject
from tailfield.interpolation import Kriging, Loess, LoessKriging, Variogram, jackknife
from tailfield.testing import check_model
from tests.interpolation.networks import network, terrain

KINDS = [Loess, Kriging, LoessKriging]
VARIOGRAM = Variogram(sill=1.0, range=15.0, nugget=0.1)
each_kind = pytest.mark.parametrize("kind", KINDS)


def moments(prediction):
    return np.array([prediction.mean, prediction.sd])


@pytest.mark.parametrize(
    "model",
    [
        Loess(covariates="height"),
        Loess(covariates="height", degree=1, surface_tolerance=0.1),
        Kriging(),
        Kriging(covariates="height", trend=1, transform="log", neighbours=30),
        Kriging(covariates="height", family="spherical", estimator="cressie"),
        LoessKriging(covariates="height", family="matern", transform="sqrt"),
        LoessKriging(covariates="height", span=0.9, estimator="cressie", inflation=1),
    ],
    ids=repr,
)
def test_conformance(model):
    check_model(model, network(), terrain())


@each_kind
def test_intervals_cover_new_stations(kind):
    fresh = network(1500, seed=2)
    found = kind(covariates="height").fit(network(300)).predict(fresh)
    errors = np.abs(fresh.values - found.mean)
    assert errors.mean() < 0.45
    least = 0.90 if kind is Loess else 0.92  # R's standard errors leave out the smoother's bias
    assert least < np.mean(errors < 1.96 * found.sd) < 0.98


@each_kind
def test_units_and_row_order_change_nothing(kind):
    def in_other_units(stations):
        columns = {"height": stations.covariates("height")[:, 0] / 0.3048}
        x, y = 1e3 * stations.x + 4e6, 1e3 * stations.y
        return Stations.from_arrays(x, y, values=1e-6 * stations.values, covariates=columns)

    stations, target, model = network(), network(9, seed=1), kind(covariates="height")
    expected = moments(model.fit(stations).predict(target))
    found = model.fit(in_other_units(stations[::-1])).predict(in_other_units(target))
    assert_allclose(1e6 * moments(found), expected, rtol=1e-5)


def test_a_target_may_be_in_another_crs():
    stations = tf.examples.colorado()[0]
    fit, some = Kriging().fit(stations), stations[:9]
    moved = Stations.from_arrays(*reproject(some.x, some.y, some.crs, 32613), crs=32613)
    assert_allclose(moments(fit.predict(moved)), moments(fit.predict(some)), rtol=1e-7)


def test_threads_change_nothing():
    fit = LoessKriging(covariates="height", span=0.5, neighbours=40).fit(network(200))
    with tf.options(workers=2):
        threaded = moments(fit.predict(terrain(31, 19)))
    assert_allclose(threaded, moments(fit.predict(terrain(31, 19))), rtol=1e-12)


@each_kind
def test_repeated_coordinates_are_replicates(kind):
    stations = network(60)[np.r_[0:60, 0:10]]
    shift = np.r_[np.zeros(65), np.full(5, 1e-11)]
    stations = stations.with_columns({"x": stations.x + shift})
    stations = stations.with_values(stations.values + 0.4 * (np.arange(70) >= 60))
    fit = kind(covariates="height").fit(stations)
    found = moments(fit.predict(stations))
    assert_allclose(found[:, 60:], found[:, :10], rtol=1e-4)
    assert found[1].min() > 0.1
    assert np.isfinite(moments(fit.leave_one_out())).all()


def test_twin_stations_need_no_nugget():
    stations = network(30)[np.r_[0:30, 0]]
    stations = stations.with_values(stations.values + (np.arange(31) == 30))
    found = Kriging(variogram=Variogram(sill=1, range=20)).fit(stations).predict(stations[:2])
    assert_allclose(found.mean, stations.values[:2] + np.array([0.5, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (Kriging(covariates="height", variogram=VARIOGRAM), 1e-9),
        (Loess(covariates="height", span=2.0), 0.02),
        (LoessKriging(covariates="height", span=0.8, variogram=VARIOGRAM, inflation=1), 0.02),
    ],
    ids=["kriging", "loess", "both"],
)
def test_leave_one_out_equals_refitting(model, tolerance):
    """Loess differs a little, since refitting also moves its scales and bandwidths."""
    stations = network(100)[np.r_[0:100, 0]]
    stations = stations.with_values(stations.values + 0.5 * (np.arange(101) == 100))
    rows = [0, 7, 33, 58, 100]
    refitted = [
        moments(model.fit(stations[np.arange(101) != row]).predict(stations[row])) for row in rows
    ]
    closed = moments(model.fit(stations).leave_one_out())[:, rows]
    assert_allclose(closed[0], np.hstack(refitted)[0], atol=tolerance)
    # The paper's sum of variances is no posterior, so it does not narrow as one does at a twin.
    some = slice(1, -1) if isinstance(model, LoessKriging) else slice(None)
    assert_allclose(closed[1, some], np.hstack(refitted)[1, some], atol=tolerance)


@each_kind
def test_leave_one_out_does_not_see_the_value_left_out(kind):
    stations = network()
    fit = kind(covariates="height").fit(stations)
    spoiled = fit.settled.fit(stations.with_values(stations.values + 50 * (np.arange(80) == 5)))
    assert spoiled.leave_one_out().mean[5] == pytest.approx(fit.leave_one_out().mean[5])


@pytest.mark.parametrize(
    "model", [Loess(), Kriging(), Kriging(neighbours=30), LoessKriging()], ids=repr
)
def test_joint_draws_have_the_surface_covariance(model):
    fit = model.fit(network())
    target = Stations.from_arrays([50, 50, 51, 90], [30, 30, 31, 5])
    draws = fit.predict(target, latent=True).sample(4000, seed=1)
    assert_allclose(draws[:, 0], draws[:, 1], atol=1e-4)
    assert_allclose(draws.std(axis=0), fit.predict(target, latent=True).sd, rtol=0.05)
    correlation = np.corrcoef(draws.T)[0]
    assert correlation[2] > 0.5
    assert abs(correlation[3]) < 0.15


@pytest.mark.parametrize(("transform", "back"), [("log", np.exp), ("sqrt", np.square)])
def test_back_transform(transform, back):
    plain, target = network().with_values(network().values / 5), network(5, seed=1)
    on_scale = Kriging().fit(plain).predict(target)
    found = Kriging(transform=transform).fit(plain.with_values(back(plain.values))).predict(target)
    mean, variance = on_scale.mean, on_scale.sd**2
    expected = np.exp(mean + variance / 2) if transform == "log" else mean**2 + variance
    assert_allclose(found.mean, expected, rtol=1e-6)
    assert_allclose(found.quantile(0.9), back(on_scale.quantile(0.9)), rtol=1e-6)


@each_kind
def test_each_time_has_its_own_surface(kind):
    stations, target = network(50, days=3), network(6, seed=1, days=4)
    fit = check_model(kind(covariates="height"), stations, terrain())
    alone = fit.settled.fit(stations[50:100])
    assert_allclose(moments(fit.predict(target[6:12])), moments(alone.predict(target[6:12])))
    assert_allclose(fit.leave_one_out().mean[50:100], alone.leave_one_out().mean)
    with pytest.warns(tf.DataWarning, match="times without stations"):
        unseen = fit.predict(target[18:])
    assert unseen.sd.min() > 2  # the days differ by 3
    assert_allclose(unseen.mean, target.values[6:12], atol=3)


def test_a_thin_day_is_counted_and_still_predicted():
    stations = network(40, days=2)[:42]
    with pytest.warns(tf.DataWarning, match="1 of 2 times have fewer than the 4 stations"):
        fit = Kriging().fit(stations)
    assert np.isfinite(moments(fit.predict(stations))).all()
    assert np.isfinite(moments(fit.leave_one_out())).all()


@each_kind
def test_extrapolation_is_flagged_and_wider(kind):
    target = Stations.from_arrays([50, 50], [30, 30], covariates={"height": [1500, 6000]})
    found = kind(covariates="height").fit(network()).predict(target)
    assert found.extrapolated.tolist() == [False, True]
    assert found.sd[1] > 1.3 * found.sd[0]


@each_kind
@pytest.mark.parametrize("level", [0.0, 7.5])
def test_constant_values(kind, level):
    with pytest.warns(tf.DataWarning, match="the map is flat"):
        fit = kind(covariates="height").fit(network(40).with_values(np.full(40, level)))
    found = fit.predict(terrain())
    assert_allclose(found.mean, level, atol=1e-7)
    assert_allclose(found.sample(2, seed=1), level, atol=1e-5)
    assert fit.jackknife().loc["overall", "mae"] < 1e-7


def test_mostly_zero_values():
    with pytest.warns(tf.DataWarning, match="90% of 'value' are 0"):
        Kriging().fit(network(40).with_values(np.arange(40) < 4))


@pytest.mark.parametrize("model", [Loess(), Kriging(trend=1), LoessKriging()], ids=repr)
@pytest.mark.parametrize("slope", [0, 0.5])
def test_stations_along_a_line(model, slope):
    x = np.linspace(0, 10, 40)
    values = np.sin(x) + 0.05 * np.random.default_rng(0).normal(size=40)
    with pytest.warns(tf.DataWarning, match="along one line"):
        fit = model.fit(Stations.from_arrays(x, 0.1 + slope * x, values=values))
    found = fit.predict(Stations.from_arrays([3.1, 3.1], [0.1 + slope * 3.1, 4]))
    assert found.mean[0] == pytest.approx(np.sin(3.1), abs=0.15)
    assert np.isfinite(moments(found)).all()


@each_kind
def test_the_fewest_stations_work_and_fewer_are_counted(kind):
    model = kind(covariates="height")
    least = model.least_places
    assert np.isfinite(moments(model.fit(network(least)).predict(terrain()))).all()
    with pytest.raises(tf.InputError, match=f"found {least - 1} at .* needs at least {least}"):
        model.fit(network(least - 1)[[0, *range(least - 1)]])


@each_kind
def test_collinear_covariates(kind):
    stations = network()
    stations = stations.with_columns({"feet": 3.28 * stations.covariates("height")[:, 0]})
    with pytest.raises(tf.InputError, match="'feet' is collinear with 'height'"):
        kind(covariates=["height", "feet"]).fit(stations)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Loess(span=0), "span is 0"),
        (lambda: Loess(degree=3), "degree is 3"),
        (lambda: Loess(span=0.05).fit(network()), "holds 4 of 80 stations.* at least 8"),
        (lambda: Kriging(trend=4), "trend is 4"),
        (lambda: Kriging(neighbours="al"), "neighbours"),
        (lambda: Kriging(family="sperical"), "Did you mean 'spherical'"),
        (lambda: Kriging(family="spherical", covariates=["a", "b"]), "one covariate"),
        (lambda: Kriging(variogram="spherical"), "pass family="),
        (lambda: Kriging(variogram={"sill": 1, "rang": 2}), "Did you mean 'range'"),
        (lambda: Kriging(variogram={"sill": -1, "range": 2}), "sill is -1"),
        (lambda: LoessKriging(inflation=0), "inflation is 0"),
        (
            lambda: Kriging(transform="log").fit(network().with_values(np.arange(80))),
            "1 of 'value'",
        ),
        (lambda: Kriging(covariates="height").fit(network()).predict({"h": terrain()}), "'height'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(tf.InputError, match=message):
        build()


def test_jackknife_by_region():
    stations = network()
    stations = stations.with_columns({"side": np.where(stations.x < 50, "west", "east")})
    fit = dataclasses.replace(Kriging(), variogram=VARIOGRAM).fit(stations)
    table, left_out, west = jackknife(fit, by="side"), fit.leave_one_out(), stations.x < 50
    errors = (stations.values - left_out.mean)[west]
    assert table.index.tolist() == ["east", "west", "overall"]
    assert_allclose(
        table.loc["west", ["rows", "mean_error", "mae", "coverage"]],
        [
            west.sum(),
            errors.mean(),
            abs(errors).mean(),
            np.mean(abs(errors) < 1.96 * left_out.sd[west]),
        ],
    )
    with pytest.raises(tf.InputError, match="Did you mean 'side'"):
        jackknife(fit, by="sides")


def test_colorado():
    models = {kind.__name__: kind(covariates="elevation_m") for kind in KINDS}
    scores = tf.compare(models, tf.examples.colorado()[0], folds=tf.folds.leave_one_out()).scores
    assert (scores["mae"] <= 0.87).all()
    assert scores["coverage"].between(0.93, 0.97).all()
