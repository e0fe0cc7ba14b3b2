"""The probit and logit models' algebra against dense formulas."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from tailfield.extremes.binary.agreement import gaussian_kappa, gev_kappa
from tailfield.extremes.binary.gaussian_basis import RUNG, GaussianBasis
from tailfield.extremes.binary.gaussian_sampler import GaussianKernel
from tailfield.extremes.binary.links import Logit, Probit, log_probability
from tailfield.extremes.stable import extremal_coefficients, kernel_log_weights
from tests.extremes.binary import oracles


@pytest.mark.parametrize("x", [-300.0, -30.5, -29.5, -3.0, 0.0, 2.0, 9.0, 800.0])
def test_log_links_hold_in_both_tails(x):
    normal, logistic = special.log_ndtr(x), special.log_expit(x)
    expected = normal, math.exp(stats.norm.logpdf(x) - normal)
    assert_allclose(log_probability(x, False), expected, rtol=1e-9, atol=1e-15)
    assert_allclose(log_probability(x, True), (logistic, special.expit(-x)), rtol=1e-12)


@pytest.mark.parametrize("link", [Probit(), Logit()])
@pytest.mark.parametrize(("mean", "sd"), [(0.5, 0.1), (-4.0, 1.0), (-9.0, 3.0)])
def test_average_over_the_field_equals_quadrature(link, mean, sd):
    exact = integrate.quad(lambda z: link.probability(mean + sd * z) * stats.norm.pdf(z), -9, 9)[0]
    assert link.average(np.array([mean]), sd**2) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("link", [Probit(), Logit()])
@pytest.mark.parametrize("knots", [4, 9])
def test_likelihood_is_the_dense_one_and_gradient_is_its_slope(link, knots):
    layout, survey = oracles.small_survey(9, knots, ("wet",), present=[1, 2, 6])
    kernel = GaussianKernel(layout, survey, link, oracles.PRIORS)
    position = oracles.draw_gaussian_position(kernel, np.random.default_rng(1))
    position[2:4] = 0.3, -4.5 * RUNG
    value, _, predictor = kernel.likelihood(position)
    assert_allclose(predictor, oracles.gaussian_predictor(kernel, position), atol=1e-5)
    assert value == pytest.approx(np.log(link.probability(kernel.signs * predictor)).sum())
    slopes = [
        (kernel.log_density(position + step)[0] - kernel.log_density(position - step)[0]) / 6e-3
        for step in 3e-3 * np.eye(len(position))
    ]
    assert_allclose(kernel.log_density(position)[1], slopes, atol=1e-3)


@pytest.mark.parametrize("rung", [-16, -8, 0])
def test_covariance_is_exponential_on_and_between_rungs(rung):
    knots = np.random.default_rng(2).random((60, 2))
    basis, distances = GaussianBasis(knots), cdist(knots, knots)
    below, above = (basis.at(distances, each).loadings for each in (rung, rung + 1))
    assert_allclose(below @ below.T, np.exp(-distances / math.exp(rung * RUNG)), atol=1e-8)
    between = (below + above) / 2
    assert_allclose(
        between @ between.T, np.exp(-distances / math.exp((rung + 0.5) * RUNG)), atol=0.01
    )


def test_gaussian_kappa_is_the_bivariate_normal_one_and_fades_with_rareness():
    def kappa(score):
        return gaussian_kappa(np.array([score]), np.array([0.9]), np.ones(1), np.array([0.7]))[0]

    shared, p = 0.7 * 0.9**2, stats.norm.cdf(-1.5)
    both = stats.multivariate_normal(cov=[[1, shared], [shared, 1]]).cdf([-1.5, -1.5])
    assert kappa(-1.5) == pytest.approx((both - p * p) / (p * (1 - p)), abs=1e-3)
    assert kappa(-7.0) < 1e-3


def test_gev_kappa_is_the_exact_one():
    points, knots = np.array([[0.1, 0.2], [0.3, 0.1]]), np.random.default_rng(3).random((5, 2))
    both = oracles.inclusion_exclusion(points, np.ones(2, bool), knots, np.full(2, -2.0), 0.4, 0.2)
    theta = extremal_coefficients(kernel_log_weights(points, knots, 0.2), 0.4)[0, 1]
    p = -math.expm1(-math.exp(-2))
    assert gev_kappa(math.exp(-2), theta) == pytest.approx((both - p * p) / (p * (1 - p)))
