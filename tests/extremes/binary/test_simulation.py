"""Simulated censuses, and the two ways to survey one."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailfield as tf
from tailfield.extremes.binary import (
    cluster_sample,
    random_sample,
    simulate_gev_presence,
    simulate_hotspot_presence,
    simulate_logistic_presence,
)
from tests.extremes.binary.oracles import inclusion_exclusion


@pytest.mark.parametrize(
    "simulate", [simulate_gev_presence, simulate_logistic_presence, simulate_hotspot_presence]
)
def test_a_census_is_seeded_and_follows_its_probabilities(simulate):
    census = simulate((60, 90), seed=1)
    chances = census.frame["probability"]
    assert_array_equal(census.values, simulate((60, 90), seed=1).values)
    assert (len(np.unique(census.x)), len(np.unique(census.y))) == (90, 60)
    assert abs((census.values - chances).sum()) < 4 * np.sqrt((chances * (1 - chances)).sum())


def test_gev_census_has_the_exact_joint_probabilities():
    settings = {"prevalence": 0.3, "dependence": 0.4, "bandwidth": 0.2, "knots": 24}
    censuses = [simulate_gev_presence((2, 3), **settings, seed=seed) for seed in range(600)]
    chances = np.array([census.frame["probability"] for census in censuses])
    points = np.column_stack([censuses[0].x, censuses[0].y])
    knots = np.array([(x, y) for x in np.linspace(0, 1, 6) for y in np.linspace(0, 2 / 3, 4)])
    for cells in ([0], [0, 1], [0, 3], [0, 5]):
        rates, every = np.full(len(cells), np.log(-np.log(0.7))), np.ones(len(cells), bool)
        exact = inclusion_exclusion(points[cells], every, knots, rates, 0.4, 0.2)
        values = chances[:, cells].prod(axis=1)
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values))


def test_logistic_census_has_its_covariance():
    chances = simulate_logistic_presence((200, 300), sd=1.5, range=0.01, seed=1).frame[
        "probability"
    ]
    field = np.log(19 * chances / (1 - chances)).to_numpy().reshape(200, 300) / 1.5
    assert field.var() == pytest.approx(1, abs=0.08)
    assert (field[:, 3:] * field[:, :-3]).mean() == pytest.approx(np.exp(-1), abs=0.06)


def test_cluster_sample_adds_the_neighbours_of_presences_once():
    census = simulate_logistic_presence((20, 30), median=0.2, seed=1)
    first = random_sample(census, 40, seed=2)
    found = np.pad((first & (census.values == 1)).reshape(20, 30), 1)
    beside = found[2:, 1:-1] | found[:-2, 1:-1] | found[1:-1, 2:] | found[1:-1, :-2]
    assert first.sum() == 40 and beside.any()
    assert_array_equal(cluster_sample(census, 40, seed=2), first | beside.ravel())
    order = np.random.default_rng(3).permutation(600)
    assert_array_equal(cluster_sample(census[order], 40, seed=2), (first | beside.ravel())[order])


def test_bad_surveys_and_settings():
    scattered = tf.Stations.from_arrays([0, 1, 2.5, 7.2], [0, 1, 2, 3], values=[0, 1, 0, 1])
    with pytest.raises(tf.InputError, match="regular grid"):
        cluster_sample(scattered, 2)
    with pytest.raises(tf.InputError, match="only 4 rows"):
        random_sample(scattered, 5)
    with pytest.raises(tf.InputError, match="prevalence is 5"):
        simulate_gev_presence(prevalence=5)
    with pytest.raises(tf.InputError, match="rows and columns"):
        simulate_hotspot_presence(100)
    with pytest.raises(tf.InputError, match="too long"):
        simulate_logistic_presence((4, 5), range=50)
