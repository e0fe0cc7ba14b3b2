"""What is particular to each interpolator."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import tailfield as tf
from tailfield.interpolation import EmpiricalVariogram, Kriging, Loess, LoessKriging, Variogram
from tailfield.interpolation.tiles import patches
from tests.interpolation.networks import network, terrain


def test_loess_recovers_a_quadratic():
    def quadratic(stations):
        return stations.x * stations.y - 3 * stations.x**2 + stations.covariates("height")[:, 0]

    stations, target = network(), network(20, seed=1)
    fit = Loess(covariates="height", span=0.4).fit(stations.with_values(quadratic(stations)))
    assert_allclose(fit.predict(target).mean, quadratic(target), rtol=1e-8)


def test_the_span_follows_the_roughness():
    stations = network(300)
    plane = stations.with_values(stations.x + np.random.default_rng(0).normal(size=300))
    assert Loess().fit(stations).span < 0.15
    assert Loess().fit(plane).span > 0.5


def test_the_interpolated_surface_keeps_to_its_tolerance():
    model, grid = Loess(covariates="height", span=0.6), terrain(90, 50)
    direct = model.fit(network(400))
    blended = dataclasses.replace(model, surface_tolerance=0.05).fit(network(400)).predict(grid)
    errors = np.abs(blended.mean - direct.predict(grid).mean) / np.sqrt(direct._surface().noise)
    assert errors.max() < 0.05
    assert np.mean(errors > 1e-9) > 0.5  # and it is in use
    assert_allclose(blended.sd, direct.predict(grid).sd, rtol=0.05)


def test_residuals_are_kriged_only_if_dependent():
    stations = network(200)
    plane = stations.with_values(stations.x + np.random.default_rng(0).normal(size=200))
    assert LoessKriging(covariates="height").fit(stations).kriged
    fit = LoessKriging(inflation=1).fit(plane)
    assert not fit.kriged
    found, expected = fit.predict(terrain()), Loess(span=fit.span).fit(plane).predict(terrain())
    assert_allclose([found.mean, found.sd], [expected.mean, expected.sd])


def test_the_papers_formula():
    stations, target, variogram = (
        network(),
        network(9, seed=1),
        Variogram(sill=1, range=9, nugget=0.1),
    )
    loess = Loess(span=0.7).fit(stations)
    residuals = stations.with_values(stations.values - loess.predict(stations).mean)
    kriged = Kriging(variogram=variogram).fit(residuals).predict(target)
    trend = loess.predict(target, latent=True)
    found = LoessKriging(span=0.7, variogram=variogram, inflation=1).fit(stations).predict(target)
    assert_allclose(
        [found.mean, found.sd], [trend.mean + kriged.mean, np.hypot(trend.sd, kriged.sd)]
    )


@pytest.mark.parametrize("family", ["spherical", "exponential", "matern"])
def test_cressies_fit_recovers_a_curve(family):
    truth, distance = (
        Variogram(family=family, sill=3, range=40, nugget=0.5),
        np.linspace(5, 120, 15),
    )
    table = pd.DataFrame({"distance": distance, "semivariance": truth(distance), "pairs": 50})
    found = EmpiricalVariogram(table=table).fit(family)
    assert_allclose([found.sill, found.range, found.nugget], [3, 40, 0.5], rtol=1e-4)


def test_cressies_fit_minimises_his_criterion():
    empirical = Kriging(covariates="height").fit(network(200)).empirical_variogram()
    distance, observed, pairs = empirical.table[["distance", "semivariance", "pairs"]].to_numpy().T
    best = empirical.fit()

    def criterion(variogram):
        return pairs @ (observed / variogram(distance) - 1) ** 2

    for name in ("sill", "range"):
        for factor in (0.99, 1.01):
            nearby = dataclasses.replace(best, **{name: factor * getattr(best, name)})
            assert criterion(nearby) > criterion(best)


def test_a_covariate_in_the_distance_catches_an_inversion():
    stations = network(150)
    layered = np.sin(stations.covariates("height")[:, 0] / 150) + stations.values / 5
    near, far = (
        Kriging(covariates="height", covariate_distance=used).fit(stations.with_values(layered))
        for used in (True, False)
    )
    assert near.jackknife()["mae"].item() < 0.5 * far.jackknife()["mae"].item()
    assert not far.variogram.covariate_ranges
    bins = near.empirical_variogram().table
    assert (bins["expected"] > near.variogram(bins["distance"])).all()


def test_every_target_has_its_nearest_stations_in_any_company():
    rng = np.random.default_rng(0)
    tree = KDTree(np.vstack([rng.normal(size=(300, 2)), 0.01 * rng.normal(size=(300, 2))]))
    targets = rng.normal(size=(500, 2)) * np.geomspace(0.001, 50, 500)[:, None]
    found = patches(tree, targets, 100)
    assert sorted(np.concatenate([patch.rows for patch in found])) == list(range(500))
    for rows, members in found:
        assert np.array_equal(patches(tree, targets[rows[:1]], 100)[0].members, members)
        inside = rows[np.abs(targets[rows]).max(axis=1) < 3]
        assert np.isin(tree.query(targets[inside], 2)[1], members).all()


def test_neighbourhoods_come_close_to_exact_kriging():
    stations = network(1100)
    local = Kriging(covariates="height").fit(stations)
    exact = dataclasses.replace(local.settled, neighbours="all").fit(stations)
    assert local._surface().neighbours == 200
    pairs = [(fit.predict(terrain()), fit.leave_one_out()) for fit in (local, exact)]
    for found, expected in zip(*pairs, strict=True):
        assert np.abs((found.mean - expected.mean) / expected.sd).max() < 0.2
        assert_allclose(found.sd, expected.sd, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [(Kriging, 0.735), (LoessKriging, 0.77)])
def test_western_normals(real_data, kind, most):
    table = pd.read_csv(real_data / "western_us_temperature" / "normals_1981_2010.csv")
    table = table[~table["state"].isin(["KS", "MN", "NE", "OK", "TX", "IA"])]
    stations = tf.read_stations(table, value="tmax_jun", x="lon", y="lat", crs="EPSG:4326")
    scores = kind(covariates="elevation_m").fit(stations).jackknife().loc["overall"]
    assert scores["rows"] == 2569
    assert scores["mae"] <= most
    assert 0.93 <= scores["coverage"] <= 0.97
