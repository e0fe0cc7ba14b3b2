import numba
import numpy as np
import pytest
from scipy import special, stats

from tailfield.extremes import stable

ALPHAS = [0.05, 0.27, 0.5, 0.86, 0.99]


@pytest.mark.parametrize("alpha", [*ALPHAS, 1.0])
def test_draws_have_the_stable_laplace_transform(alpha):
    log_a = stable.draw_log_stable(alpha, 50_000, np.random.default_rng(1))
    for t in (0.1, 1.0, 5.0):
        values = np.exp(-t * np.exp(log_a.clip(max=600)))
        assert abs(values.mean() - np.exp(-(t**alpha))) < 4 * values.std() / 50_000**0.5 + 1e-12


def test_density_is_levy_at_one_half_over_the_whole_range():
    log_a = np.array([-200.0, -40, -20, -8, -3, 0, 2, 5, 18, 60, 700, 5000])
    levy = -0.5 * log_a - 0.25 * np.exp(-log_a) - np.log(2 * np.sqrt(np.pi))
    np.testing.assert_allclose(stable.log_stable_density(log_a, 0.5), levy, rtol=1e-10)


@pytest.mark.parametrize("alpha", ALPHAS)
def test_density_matches_the_series_in_the_upper_tail(alpha):
    log_a = np.array([1.0, 3.0, 10.0, 100.0]) / alpha
    k = np.arange(1, 60)[:, None]
    size = special.gammaln(k * alpha + 1) - special.gammaln(k + 1) - k * alpha * log_a
    series = ((-1.0) ** (k + 1) * np.sin(np.pi * k * alpha) * np.exp(size)).sum(axis=0) / np.pi
    np.testing.assert_allclose(stable.log_stable_density(log_a, alpha), np.log(series), atol=1e-8)


@pytest.mark.parametrize("alpha", ALPHAS)
def test_density_has_the_stable_laplace_transform(alpha):
    nodes = np.linspace(-3.5, 9.0, 700)
    scale = (1 - alpha) / alpha
    log_a, steps = scale * np.sinh(nodes), scale * np.cosh(nodes) * (nodes[1] - nodes[0])
    mass = np.exp(stable.log_stable_density(log_a, alpha)) * steps
    assert mass.sum() == pytest.approx(1.0, abs=1e-7)
    transform = mass @ np.exp(-2 * np.exp(log_a.clip(max=600)))
    assert transform == pytest.approx(np.exp(-(2**alpha)), abs=1e-4)


def test_gradient_matches_finite_differences_and_compiles():
    logit_u, log_e, alpha, h = np.array([-800.0, -9, -1, 0.3, 4, 30, 800]), -0.7, 0.3, 1e-6
    log_a, by_logit, by_alpha = stable.log_stable_gradient(logit_u, log_e, alpha)
    at = stable.log_stable
    np.testing.assert_allclose(log_a, at(logit_u, log_e, alpha))
    slope = (at(logit_u + h, log_e, alpha) - at(logit_u - h, log_e, alpha)) / (2 * h)
    np.testing.assert_allclose(by_logit, slope, atol=1e-6)
    slope = (at(logit_u, log_e, alpha + h) - at(logit_u, log_e, alpha - h)) / (2 * h)
    np.testing.assert_allclose(by_alpha, slope, rtol=1e-6)

    compiled = numba.njit(lambda u: stable.log_stable_gradient(u, -0.7, 0.3))
    np.testing.assert_allclose(compiled(0.3), (log_a[3], by_logit[3], by_alpha[3]))


def test_intensity_survives_underflow_of_the_matrix_product():
    log_weights = stable.kernel_log_weights(np.array([[0.0, 0], [9, 0]]), np.eye(2) * 9, 0.1)
    log_a = np.array([[0.0, 2000.0], [1.0, -1.0]])
    direct = special.logsumexp(log_a[:, None, :] + log_weights / 0.1, axis=2)
    np.testing.assert_allclose(stable.log_intensity(log_weights, log_a, 0.1), direct)


def test_fields_have_frechet_margins_and_the_stated_dependence():
    rng = np.random.default_rng(2)
    log_weights = stable.kernel_log_weights(rng.random((4, 2)), rng.random((6, 2)), 0.25)
    log_z = stable.draw_log_frechet(log_weights, 0.35, 40_000, rng)
    assert stats.kstest(log_z[:, 0], stats.gumbel_r.cdf).pvalue > 0.01

    levels = np.array([0.5, 1.0, 2.0, 0.2])
    joint = np.exp(-stable.exponent_measure(log_weights, levels, 0.35))
    assert (log_z < levels).all(axis=1).mean() == pytest.approx(joint, abs=0.01)
    pair = stable.extremal_coefficients(log_weights, 0.35)[0, 1]
    assert pair == pytest.approx(stable.exponent_measure(log_weights[:2], 0.0, 0.35))
