import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tailfield.data import Stations, make_grid, reproject
from tailfield.fusion import DiscrepancyFusion, ProxyRegression, evidence
from tailfield.fusion.readings import in_order
from tests.fusion.cases import Dense, grid, prior_draw, stations

DISCREPANCIES = ["thin_plate", "car", "polynomial", "white_noise"]
FIELDS = ["thin_plate", "exponential", "mrf"]


def both_ways(model, table):
    if isinstance(model, ProxyRegression):
        equation, proxy = model._equation(table), None
    else:
        problem = model._problem(table)
        equation, proxy = problem.stations, problem.proxy
    return equation.likelihood(proxy), Dense(in_order(table), equation, proxy)


def assert_equals_dense(model, table):
    likelihood, dense = both_ways(model, table)
    rng = np.random.default_rng(1)
    for _ in range(2):
        values = likelihood.parameters.values(prior_draw(likelihood.parameters, rng, 0.4))
        assert likelihood(values) == pytest.approx(dense.log_likelihood(values), abs=1e-8, rel=0)


def extras(days):
    return {
        "covariates": ["height"],
        "local_covariates": ["road"],
        "readings": "count",
        "discrepancy_covariates": ["cloud"],
        "grids": {"height": grid(2, shape=(7, 9)), "cloud": grid(3, days=days)},
        "retrievals": grid(4, days=days).round(),
    }


def variant(discrepancy, field, days, full):
    return DiscrepancyFusion(
        proxy=grid(1, days=days, gaps=0.3 * full),
        discrepancy=discrepancy,
        field=field,
        knots=8,
        range=4.0 if field == "exponential" else None,
        **(extras(days) if full else {}),
    )


@pytest.mark.parametrize(
    ("discrepancy", "field", "days", "full"),
    list(itertools.product(DISCREPANCIES, FIELDS, [False, True], [False, True])),
)
def test_every_variant_equals_the_dense_likelihood(discrepancy, field, days, full):
    assert_equals_dense(variant(discrepancy, field, days, full), stations(days=days))


@pytest.mark.filterwarnings("ignore:.*times that it lacks")
@pytest.mark.parametrize("days", [False, True])
@pytest.mark.parametrize("field", ["thin_plate", "exponential"])
def test_regression_equals_the_dense_likelihood(field, days):
    proxies = {"a": grid(1, days=days, gaps=0.4), "b": grid(2)}
    model = ProxyRegression(proxy=proxies, field=field, covariates=["height"], readings="count")
    assert_equals_dense(model, stations(days=days))


@pytest.mark.parametrize(
    "settings",
    [
        {"proxy": grid(1)},
        {"proxy": grid(1), "field": "mrf"},
        {"proxy": grid(1, days=True, gaps=0.5, shape=(9, 14)), "cells": 24},
        {"proxy": grid(1, days=True), "field_grid": grid(2, shape=(4, 7))},
    ],
    ids=["timeless proxy", "timeless proxy and mrf", "coarsened", "another grid"],
)
def test_other_layouts_in_time_equal_the_dense_likelihood(settings, monkeypatch):
    monkeypatch.setattr(evidence, "_DENSE_BELOW", 0)
    settings = {"field": "thin_plate", "knots": 8} | settings
    assert_equals_dense(DiscrepancyFusion(**settings), stations(days=True))


@pytest.mark.parametrize("field", ["thin_plate", "mrf"])
def test_a_proxy_in_another_crs_equals_the_dense_likelihood(field, monkeypatch):
    monkeypatch.setattr(evidence, "_DENSE_BELOW", 0)
    local, fields, utm = stations(), grid(2, shape=(6, 8)), "EPSG:32616"
    x, y = 5e5 + 1e4 * local.x, 4e6 + 1e4 * local.y
    fields = make_grid(fields, 5e5 + 1e4 * fields.x, 4e6 + 1e4 * fields.y, crs=utm)
    lon, lat = reproject([5.1e5, 6.1e5], [4.01e6, 4.06e6], utm, "EPSG:4326")
    proxy = make_grid(grid(1), np.linspace(*lon, 6), np.linspace(*lat, 5), crs="EPSG:4326")
    model = DiscrepancyFusion(proxy=proxy, field_grid=fields, field=field, knots=8)
    table = Stations.from_arrays(x, y, values=local.values, crs=utm)
    overlap = model._problem(table).proxy.overlap
    assert_allclose(overlap.sum(axis=1), 1)
    assert overlap.nnz > 2 * proxy.size
    assert_equals_dense(model, table)


def test_the_table_gives_the_likelihood_to_rounding_error():
    model = DiscrepancyFusion(proxy=grid(1, days=True, gaps=0.3), field="thin_plate", knots=8)
    likelihood, dense = both_ways(model, stations(days=True))
    likelihood.evidence.tabulate(-3.0, 5.0)
    likelihood.evidence._compute = None  # so that only the table can answer
    rng = np.random.default_rng(2)
    for _ in range(8):
        values = likelihood.parameters.values(prior_draw(likelihood.parameters, rng, 0.4))
        assert likelihood(values) == pytest.approx(dense.log_likelihood(values), abs=1e-8, rel=0)


@pytest.mark.parametrize(("field", "days"), [("thin_plate", True), ("mrf", False)])
def test_signal_and_discrepancy_have_their_dense_posterior(field, days):
    model = DiscrepancyFusion(proxy=grid(1, days=days, gaps=0.2), field=field, knots=8)
    table, rng = stations(days=days), np.random.default_rng(3)
    problem, (likelihood, dense) = model._problem(table), both_ways(model, table)
    values = likelihood.parameters.values(likelihood.parameters.position({}))
    values["multiplicative_bias"] = 0.8
    likelihood(values)
    signal, discrepancy = problem.split(likelihood.draw(4000, rng), values, rng)
    # What they leave of the proxy is its noise: the last of the dense model's standard normals.
    noise = (problem.aligned.values - signal - discrepancy)[:, dense.layer, dense.cell]
    noise /= problem.units.scale * values["proxy_noise_sd"]
    loadings = dense.contrasts.T @ dense.loadings(values)
    gain = np.linalg.pinv(loadings)[-noise.shape[1] :]
    sd = np.sqrt(1 - np.einsum("ij,ji->i", gain, loadings[:, -noise.shape[1] :]))
    assert_allclose(noise.mean(axis=0), gain @ dense.contrasts.T @ dense.data, atol=0.07)
    assert_allclose(noise.std(axis=0), sd, rtol=0.06)
