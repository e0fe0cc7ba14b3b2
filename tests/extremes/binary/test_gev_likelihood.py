"""Every form of the GEV link's likelihood against the exact inclusion-exclusion formula."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit, logsumexp

from tailfield.extremes.binary import particles, patches
from tailfield.extremes.binary.gev_density import GevDensity, location_coefficients, log_rate
from tailfield.extremes.binary.gev_sampler import GevKernel
from tailfield.extremes.binary.nearby import log_sums, presence_probability, sort_gaps, squared_gaps
from tailfield.extremes.stable import draw_log_stable
from tests.extremes.binary.oracles import PRIORS, inclusion_exclusion, small_survey

SETTINGS = [(0.5, 0.3, 0.0), (0.15, 0.15, 0.3), (0.85, 1.0, -0.3)]  # alpha, bandwidth, shape


def problem(alpha, bandwidth, shape, present):
    layout, survey = small_survey(10, 6, ("wet",), present)
    position = np.array([-1.5, 0.4, logit(alpha), math.log(bandwidth)])
    rates = log_rate(survey.design, position[:2], shape)
    exact = inclusion_exclusion(
        survey.points, survey.present, layout.knots, rates, alpha, bandwidth
    )
    return GevDensity(layout.knots, survey, shape, PRIORS), position, exact


@pytest.mark.parametrize("setting", SETTINGS)
def test_patch_density_integrates_to_the_exact_likelihood(setting):
    density, position, exact = problem(*setting, present=[2, 3])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    nodes, weights, total = (nodes + 1) / 2, weights / 2, 0.0
    # Two presences share a patch or do not. Each half of the square of ranks is mapped to a square.
    for labels, order in itertools.product(([0, 0], [0, 1]), (1, -1)):
        sums = patches.sum_by_patch(density.gaps, np.array(labels))
        for (a, weight_a), (b, weight_b) in itertools.product(
            zip(nodes, weights, strict=True), repeat=2
        ):
            ranks = (a**2 * np.array([1, b**2]))[::order]
            value = density.log_joint(position, ranks, *sums) - density.log_prior(position)
            total += weight_a * weight_b * 4 * a**3 * b * math.exp(value)
    assert total == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("setting", SETTINGS)
def test_particle_estimate_is_unbiased(setting):
    density, position, exact = problem(*setting, present=[0, 1, 2, 3, 5, 8, 9])
    (alpha, _, log_c, log_absent), rng = density.exposure(position), np.random.default_rng(1)
    values = [particles.estimate(log_c, log_absent, alpha, 12, rng).value for _ in range(3000)]
    ratios = np.exp(values) / exact
    assert ratios.std() < 1.5
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(len(ratios))


def test_holding_a_posterior_draw_makes_the_reciprocal_unbiased():
    density, position, exact = problem(0.4, 0.3, 0.0, present=[0, 1, 2, 3, 5, 8, 9])
    kernel = GevKernel(small_survey(10, 6, ("wet",))[0], density.survey, 0.0, PRIORS)
    rng, at, ratios = np.random.default_rng(6), density.exposure(position), []
    state, (alpha, _, log_c, log_absent) = kernel.start(rng), at
    state.position = position
    for _ in range(1050):
        kernel.refresh(state, rng, 1)
        log_wait = at.log_wait(state.ranks)
        drawn = state.labels, state.knots, state.log_jumps, log_wait
        log_tilt = patches.add_columns(log_absent, log_c, log_wait)
        held = particles.complete(*drawn, log_c, log_tilt, alpha, rng)
        runs = (particles.estimate(log_c, log_absent, alpha, 3, rng, each) for each in (held, None))
        ratios.append([exact / math.exp(run.value) for run in runs])
    batches = np.reshape(ratios[50:], (20, -1, 2)).mean(axis=1)
    holding, not_holding = (batches.mean(axis=0) - 1) / (batches.std(axis=0) / math.sqrt(19))
    assert abs(holding) < 4 < not_holding


def test_conditional_likelihood_averages_to_the_exact_one():
    density, position, exact = problem(0.5, 0.3, 0.0, present=[2, 3, 5])
    at = density.exposure(position)
    effects = np.exp(draw_log_stable(0.5, (100_000, 6), np.random.default_rng(2)))
    chances = -np.expm1(-effects @ np.exp(at.log_c).T)
    values = chances.prod(axis=1) * np.exp(-effects @ np.exp(at.log_absent))
    assert abs(values.mean() - exact) < 4 * values.std() / math.sqrt(len(values))


def test_prediction_is_a_ratio_of_exact_likelihoods():
    layout, survey = small_survey(10, 6, present=[2, 3, 5])
    kernel, rng = GevKernel(layout, survey, 0.0, PRIORS), np.random.default_rng(3)
    state, alpha, bandwidth = kernel.start(rng), 0.4, 0.25
    state.position = np.array([-2.0, logit(alpha), math.log(bandwidth)])
    new = np.array([survey.points[2] + 0.03, [0.0, 0.0], [3.0, 3.0]])
    nearby, chances = sort_gaps(squared_gaps(new, layout.knots)), []
    for _ in range(2000):
        kernel.refresh(state, rng, 1)
        drawn = state.latent["log_tilt"], state.latent["jump_shapes"]
        chances.append(presence_probability(nearby, np.full(3, -2.0), alpha, 8.0, *drawn))

    def exact(points, present):
        rates = np.full(len(points), -2.0)
        return inclusion_exclusion(points, present, layout.knots, rates, alpha, bandwidth)

    both = [
        exact(np.vstack([survey.points, each]), np.append(survey.present, True)) for each in new
    ]
    batches = np.reshape(chances, (20, -1, 3)).mean(axis=1)
    gaps = batches.mean(axis=0) - np.divide(both, exact(survey.points, survey.present))
    assert (np.abs(gaps) < 4 * batches.std(axis=0) / math.sqrt(19)).all()


@pytest.mark.parametrize("shape", [-0.4, 1e-9, 0.2])
def test_rate_is_the_gev_link(shape):
    design = np.column_stack([np.ones(5), np.linspace(-1, 1, 5)])
    beta = location_coefficients(np.array([-2.0, 0.7]), shape)
    z = (1 - shape * design @ beta) ** (1 / shape)
    assert_allclose(np.exp(log_rate(design, np.array([-2.0, 0.7]), shape)), 1 / z, rtol=1e-6)


def test_beyond_the_support_presence_is_certain_or_impossible():
    design, coefficients = np.array([[1.0, 50.0], [1.0, -50.0]]), np.array([-2.0, 1.0])
    assert np.exp(-np.exp(log_rate(design, coefficients, 0.5)[0])) < 1e-30
    assert np.exp(log_rate(design, coefficients, -0.5)[1]) < 1e-30


@pytest.mark.parametrize("decay", [0.1, 50.0, 1e7])
def test_truncated_sums_equal_full_ones(decay):
    rng = np.random.default_rng(4)
    gaps, offsets = squared_gaps(rng.random((9, 2)), rng.random((40, 2))), rng.normal(0, 8, 40)
    offsets[::5] = -np.inf
    expected = logsumexp(offsets - decay * gaps, axis=1)
    assert_allclose(log_sums(*sort_gaps(gaps), offsets, decay), expected, atol=1e-9, rtol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("logit_alpha", [-11.0, -4.0, 6.0])
@pytest.mark.parametrize("log_bandwidth", [-9.0, 5.0])
def test_nothing_overflows_at_the_edges(logit_alpha, log_bandwidth):
    layout, survey = small_survey(10, 10, present=[2, 3, 5])
    kernel, rng = GevKernel(layout, survey, 0.0, PRIORS), np.random.default_rng(5)
    state = kernel.start(rng)
    state.position, state.labels = np.array([-2.0, logit_alpha, log_bandwidth]), np.arange(3)
    kernel.refresh(state, rng, 20)
    for _ in range(3):
        assert np.isfinite([*kernel.scalars(state).values(), *kernel.watched(state)]).all()
        kernel.step(state, rng, None)
