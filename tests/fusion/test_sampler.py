import copy
import dataclasses

import numpy as np
import pytest

from tailfield.core.calibration import geweke, simulation_based_calibration
from tailfield.core.sampler import Laplace, Sampler, run_chains
from tailfield.fusion import DiscrepancyFusion, simulate_proxies
from tailfield.fusion.approximation import Approximation, approximate
from tailfield.fusion.parameters import COEFFICIENT_SD, PRIORS
from tailfield.fusion.readings import in_order
from tailfield.fusion.sampler import FusionKernel
from tailfield.fusion.surfaces import Surface
from tests.fusion.cases import Dense, grid, prior_draw, stations


class World:
    """A fixed design and scaling, whose parameters and data can be drawn from the prior."""

    def __init__(self, days=False, **settings):
        table, proxy = stations(days=days, sites=6), grid(1, days=days, shape=(3, 4))
        problem = DiscrepancyFusion(proxy=proxy, knots=6, **settings)._problem(table)
        self.stations, self.proxy = problem.stations, problem.proxy
        self.dense = Dense(in_order(table), self.stations, self.proxy)
        likelihood = self.stations.likelihood(self.proxy)
        self.parameters, self.report = likelihood.parameters, problem.report(likelihood)
        spread = np.diag([PRIORS[name][1] for name in self.parameters.names])
        skew = np.resize([0.85, -0.85], len(spread))
        self.approximation = Approximation(self.parameters.position({}), spread, skew)

    def simulate(self, position, rng):
        """The data, and the intercept in the user's units."""
        loadings = self.dense.loadings(self.parameters.values(position))
        normals = rng.standard_normal(loadings.shape[1])
        return loadings @ normals, self.stations.response.undo(COEFFICIENT_SD * normals[0])

    def likelihood(self, data):
        count, proxy = len(self.stations.values), copy.copy(self.proxy)
        vars(proxy).update(vars(self.proxy), values=data[count:].reshape(proxy.values.shape))
        return dataclasses.replace(self.stations, values=data[:count]).likelihood(proxy)

    def scores(self, position):
        near = self.approximation
        shifted = np.linalg.solve(near.axes, position - near.mode) + near.skew
        return (shifted - near.skew * np.sqrt(shifted**2 + 1 - near.skew**2)) / (1 - near.skew**2)


def geweke_scores(world, chains, length, seed=1):
    def draw_joint(rng):
        position = prior_draw(world.parameters, rng)
        return position, *world.simulate(position, rng)

    def transition(joint, rng):
        data = world.simulate(joint[0], rng)[0]
        kernel = FusionKernel(world.likelihood(data), world.approximation, world.report)
        state = kernel.state_at(world.scores(joint[0]), rng)
        for _ in range(6):
            state = kernel.step(state, rng, None)
        return world.approximation.position(state.z), data, state.coefficients[0]

    def statistics(joint):
        position, data, intercept = joint
        values, count = world.parameters.values(position), len(world.stations.values)
        roughness = np.std(np.diff(data[count:], 2))
        return values | {
            "intercept": intercept,
            "intercept less data": intercept - world.stations.response.undo(data[:count].mean()),
            "roughness over noise": roughness / values["proxy_noise_sd"],
        }

    return geweke(draw_joint, transition, statistics, chains=chains, length=length, seed=seed)


def test_geweke():
    assert geweke_scores(World(), 160, 2).abs().max() < 4


@pytest.mark.slow
def test_geweke_sees_a_missing_jacobian(monkeypatch):
    # The data fix most parameters, so this bias builds up only over many transitions.
    assert geweke_scores(World(), 160, 12, seed=2).abs().max() < 4
    monkeypatch.setattr(Approximation, "log_jacobian", lambda self, z: 0.0)
    assert geweke_scores(World(), 160, 12, seed=2).abs().max() > 4


@pytest.mark.slow
def test_geweke_sees_a_wrong_rank(monkeypatch):
    world = World()
    monkeypatch.setattr(Surface, "rank", property(lambda self: self.size))
    assert geweke_scores(world, 160, 2).abs().max() > 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"field": "mrf"},
        {"discrepancy": "polynomial", "readings": "count"},
        {"days": True, "discrepancy": "car", "range": 4.0},
        {"days": True, "field": "thin_plate"},
    ],
    ids=str,
)
def test_geweke_for_other_variants(settings):
    assert geweke_scores(World(**settings), 160, 2).abs().max() < 4


@pytest.mark.slow
def test_simulation_based_calibration():
    world = World()

    def replicate(seed):
        rng = np.random.default_rng(seed)
        position = prior_draw(world.parameters, rng)
        data, intercept = world.simulate(position, rng)
        likelihood, values = world.likelihood(data), world.parameters.values(position)
        truth = world.report.scalars(values, np.array([intercept, 0, 0]))
        truth["log_likelihood"] = likelihood(values) - world.report.log_units
        del truth["trend_x"], truth["trend_y"]
        kernel = FusionKernel(likelihood, approximate(likelihood, for_sampling=True), world.report)
        return truth, run_chains(kernel, Sampler(chains=1, draws=150, warmup=30), seed)

    assert simulation_based_calibration(replicate, replicates=80, seed=1).min() > 0.002


def test_default_chains_converge_and_agree_with_the_quick_fit():
    world = simulate_proxies(shape=(12, 16), sites=50, seed=2)
    model = DiscrepancyFusion(proxy=world.proxies["useful"], knots=30)
    fit, quick = (model.fit(world.stations, seed=1, sampler=each) for each in (None, Laplace()))
    assert fit.converged
    exact, near = fit.summary(), quick.summary()
    assert ((near["mean"] - exact["mean"]).abs() < 0.6 * exact["sd"]).all()
    full, fast = (each.predict(world.truth) for each in (fit, quick))
    assert (np.abs(full.mean - fast.mean) < 0.2 * full.sd).all()
