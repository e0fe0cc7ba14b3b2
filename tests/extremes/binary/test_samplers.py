"""Geweke's test and simulation-based calibration of both samplers."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import expit

from tailfield.core.calibration import geweke, simulation_based_calibration
from tailfield.core.hamiltonian import Hamiltonian
from tailfield.core.sampler import Sampler, run_chains
from tailfield.core.steps import RandomWalk
from tailfield.extremes.binary.gaussian_sampler import GaussianKernel, GaussianState
from tailfield.extremes.binary.gev_density import location_coefficients
from tailfield.extremes.binary.gev_sampler import GevKernel, GevState
from tailfield.extremes.binary.links import Logit, Probit
from tailfield.extremes.binary.proposal import Mixture, fit_mixture
from tests.extremes.binary import oracles
from tests.extremes.binary.oracles import PRIORS

slow = pytest.mark.slow


def gev_geweke(covariates, shape, particles, chains):
    layout, survey = oracles.small_survey(8, 5, covariates)
    terms = survey.design.shape[1]

    def describe(position, labels, ranks, log_effects, log_likelihood):
        return dict(enumerate(position)) | {
            "patches": len(np.unique(labels)),
            "patches by presences": len(np.unique(labels)) / (1 + len(labels)),
            "rank": (ranks - 0.5).sum(),
            "effect": expit(position[terms]) * log_effects[0],
            "log_likelihood": min(log_likelihood, -1e-6),
            "presences by intercept": (len(labels) - 5) * position[0],
        }

    def draw_joint(rng):
        position = oracles.draw_gev_position(terms, shape, rng)
        drawn = oracles.draw_gev(position, shape, layout, survey, rng)
        at = drawn["source"][drawn["present"]], drawn["ranks"][drawn["present"]]
        return position, describe(position, *at, drawn["log_effects"], drawn["log_likelihood"])

    def transition(last, rng):
        position = last[0]
        drawn = oracles.draw_gev(position, shape, layout, survey, rng)
        kernel = GevKernel(layout, replace(survey, present=drawn["present"]), shape, PRIORS)
        kernel.particles = min(kernel.particles, particles)  # few, so that any bias is large
        kernel.walk_chance, rows = max(kernel.walk_chance, 0.5), kernel.density.presences
        _, first, labels = np.unique(drawn["source"][rows], return_index=True, return_inverse=True)
        walker = RandomWalk.around(position, 0.2 * np.eye(len(position)))
        patches = drawn["knots"][rows[first]], drawn["log_jumps"][rows[first]]
        state = GevState(position, drawn["ranks"][rows], labels, *patches, walker)
        for _ in range(2):
            kernel.step(state, rng, None)
        latent = state.labels, state.ranks, state.latent["log_effects"], state.log_likelihood
        return state.position, describe(state.position, *latent)

    return geweke(draw_joint, transition, lambda state: state[1], chains=chains, length=8)


@pytest.mark.parametrize(
    ("covariates", "shape", "particles", "chains"),
    [
        ((), 0.0, 3, 100),
        pytest.param(("wet",), None, 4, 300, marks=slow),
        pytest.param(("wet",), 0.3, 0, 300, marks=slow),
    ],
)
def test_gev_geweke(covariates, shape, particles, chains):
    scores = gev_geweke(covariates, shape, particles, chains)
    assert scores.abs().max() < 4, scores


@pytest.mark.parametrize(
    ("link", "knots"),
    [
        (Probit(), 4),
        (Logit(), 8),
        pytest.param(Probit(), 8, marks=slow),
        pytest.param(Logit(), 4, marks=slow),
    ],
)
def test_gaussian_geweke(link, knots):
    kernel = GaussianKernel(*oracles.small_survey(8, knots, ("wet",)), link, PRIORS)
    mover = Hamiltonian.scaled(np.full(len(kernel.centre), 0.7), duration=1.2)

    def observe(position, rng):
        chances = link.probability(kernel.likelihood(position)[2])
        return np.where(rng.random(len(chances)) < chances, 1.0, -1.0)

    def draw_joint(rng):
        position = oracles.draw_gaussian_position(kernel, rng)
        return position, observe(position, rng)

    def transition(state, rng):
        kernel.signs = observe(state[0], rng)
        return kernel.step(GaussianState(state[0], mover), rng, None).position, kernel.signs

    def statistics(state):
        position, kernel.signs = state
        return dict(enumerate(position[[0, 1, 2, 3, 4, -1]])) | {
            "log_likelihood": kernel.likelihood(position)[0]
        }

    scores = geweke(draw_joint, transition, statistics, chains=100, length=15)
    assert scores.abs().max() < 4, scores


def gev_replicate(seed):
    rng, (layout, survey) = np.random.default_rng(seed), oracles.small_survey(24, 24, ("wet",))
    position = oracles.draw_gev_position(2, None, rng)
    drawn = oracles.draw_gev(position, None, layout, survey, rng)
    kernel = GevKernel(layout, replace(survey, present=drawn["present"]), None, PRIORS)
    kernel.explore(rng)
    truth = layout.named(location_coefficients(position[:2], position[4])) | {
        "dependence": expit(position[2]),
        "bandwidth": layout.extent * math.exp(position[3]),
        "shape": position[4],
        "log_likelihood": drawn["log_likelihood"],
    }
    return truth, run_chains(kernel, Sampler(chains=1, warmup=20, draws=80), seed)


def gaussian_replicate(link, seed):
    rng, (layout, survey) = np.random.default_rng(seed), oracles.small_survey(24, 16, ("wet",))
    kernel = GaussianKernel(layout, survey, link, PRIORS)
    position = oracles.draw_gaussian_position(kernel, rng)
    chances = link.probability(oracles.gaussian_predictor(kernel, position))
    present = rng.random(len(chances)) < chances
    kernel = GaussianKernel(layout, replace(survey, present=present), link, PRIORS)
    truth = kernel.scalars(GaussianState(position, None, kernel.likelihood(position)[0]))
    return truth, run_chains(kernel, Sampler(chains=1, warmup=80, draws=100), seed)


@slow
@pytest.mark.parametrize(
    "replicate",
    [gev_replicate, partial(gaussian_replicate, Probit()), partial(gaussian_replicate, Logit())],
    ids=["gev", "probit", "logit"],
)
def test_simulation_based_calibration(replicate):
    p_values = simulation_based_calibration(replicate, replicates=60)
    assert p_values.min() > 0.002, p_values


def test_mixture_finds_both_modes_and_draws_from_its_own_density():
    modes, rng = np.array([[1.0, -2.0], [-1.0, 2.0]]), np.random.default_rng(1)

    def log_density(position):
        return np.logaddexp(*(-0.5 * ((position - modes) ** 2).sum(axis=1) / 0.3**2))

    mixture = fit_mixture(log_density, Mixture.around(np.zeros(2), np.array([1.0, 2.0])), 1, rng)
    positions = mixture.draw(4000, rng)
    weights = np.exp([log_density(each) for each in positions]) / mixture.density(positions)
    assert weights.sum() ** 2 / (weights**2).sum() > 0.5 * len(weights)
    assert np.average(positions[:, 1] > 0, weights=weights) == pytest.approx(0.5, abs=0.04)
    assert np.average((positions[:, 1] ** 2), weights=weights) == pytest.approx(4.09, abs=0.08)
