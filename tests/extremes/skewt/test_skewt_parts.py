"""The sampler's algebra and the simulators, each against a plain calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import tailfield as tf
from tailfield.core import covariances
from tailfield.extremes import SkewT, simulate_extremes
from tailfield.extremes.skewt.correlation import Correlation, Kriger
from tailfield.extremes.skewt.imputation import MISSING, OBSERVED
from tailfield.extremes.skewt.precision import as_precision
from tailfield.extremes.skewt.sums import sum_over_cells
from tailfield.extremes.tails import pairwise_extremal_coefficient

MATERN = np.array([0.2, 0.8, 0.1])
SITES = np.random.default_rng(0).random((70, 2))[[0, *range(70)]]  # one is repeated
EXACT = 0.9 * covariances.matern(cdist(SITES, SITES), 0.2, 0.8) + 0.1 * np.eye(71)


def test_dense_and_full_vecchia_factors_are_exact():
    dense, full = (Correlation(SITES, near).factor(MATERN) for near in (None, 70))
    assert_allclose(dense.precision @ EXACT, np.eye(71), atol=1e-5)
    assert_allclose(full.precision.toarray(), dense.precision, atol=1e-9)
    assert dense.log_determinant == pytest.approx(np.linalg.slogdet(EXACT)[1])
    fields, places = np.random.default_rng(1).normal(size=(2, 71)), SITES[:5] + 0.03
    whole, local = (Kriger(SITES, places, near).krige(MATERN, fields) for near in (None, 71))
    assert_allclose(np.vstack(local), np.vstack(whole), atol=1e-9)


@pytest.mark.parametrize("neighbours", [None, 5])
def test_sums_over_cells(neighbours):
    q, rng = Correlation(SITES, neighbours).factor(MATERN).precision, np.random.default_rng(1)
    residuals, owners = rng.normal(size=(1, 71)), rng.integers(3, size=(1, 71))
    sums = sum_over_cells(as_precision(q), residuals, owners, 4)
    ones = 1.0 * (owners == np.arange(4)[:, None])
    assert_allclose(sums.squares[0], ones * residuals @ q @ (ones * residuals).T)
    assert_allclose(sums.mixed[0], ones * residuals @ q @ ones.T)
    assert_allclose(sums.levels[0], ones @ q @ ones.T)


def test_the_skew_leaves_the_mode_of_the_wrong_sign():
    kernel = SkewT().kernel(simulate_extremes("skew_t_1", sites=40, days=80, seed=2))
    rng = np.random.default_rng(0)
    state = kernel.start(rng)
    state.margin[2:] = -5.0, 3.0
    for iteration in range(40):
        kernel.step(state, rng, iteration / 40)
    assert kernel.scalars(state)["skew"] > 1


def test_absent_rows_are_missing_readings():
    data = simulate_extremes("gaussian", sites=6, days=4, seed=1)
    network = SkewT().kernel(data[3:]).network
    assert (network.kinds == MISSING).sum(axis=1).tolist() == [3, 0, 0, 0]
    assert len(np.unique(network.values[network.kinds == OBSERVED])) == 21


def skew_t_cdf(values):
    sigmas = np.sqrt(16 / stats.chi2.ppf((np.arange(40) + 0.5) / 40, 6))[:, None]
    grid = np.linspace(0, 50, 60)
    table = stats.skewnorm.cdf(grid, 3, 10, sigmas * 10**0.5).mean(axis=0)
    return np.interp(values, grid, table)


@pytest.mark.parametrize(
    ("design", "cdf"),
    [
        ("gaussian", stats.norm(10, 2).cdf),
        ("skew_t_1", skew_t_cdf),
        ("skew_t_5", skew_t_cdf),
        ("reich_shaby", stats.genextreme(-0.2, 1, 1).cdf),
        ("brown_resnick", stats.invweibull(1).cdf),
    ],
)
def test_simulated_margins(design, cdf):
    values = simulate_extremes(design, sites=6, days=3000, seed=1).values.reshape(3000, 6)
    assert stats.kstest(values[:, -1], cdf).pvalue > 0.001


def test_brown_resnick_has_its_extremal_coefficients():
    data = simulate_extremes("brown_resnick", sites=8, days=6000, seed=1)
    expected = 2 * stats.norm.cdf(np.sqrt(np.sqrt(pdist(np.c_[data.x[:8], data.y[:8]])) / 2))
    assert_allclose(pairwise_extremal_coefficient(data)[np.triu_indices(8, 1)], expected, atol=0.05)


def test_an_unknown_design_gets_a_suggestion():
    with pytest.raises(tf.InputError, match="Did you mean 'skew_t_5'"):
        simulate_extremes("skewt_5")
