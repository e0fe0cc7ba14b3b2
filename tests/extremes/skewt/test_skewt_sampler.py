"""The sampler targets the model's posterior."""

import copy
import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from tailfield.core import covariances
from tailfield.core.calibration import geweke, simulation_based_calibration
from tailfield.core.design import Standardiser
from tailfield.core.sampler import Sampler, run_chains
from tailfield.data import Plane
from tailfield.extremes.skewt import copula, partition
from tailfield.extremes.skewt.imputation import CENSORED, MISSING, OBSERVED
from tailfield.extremes.skewt.network import Network, Units
from tailfield.extremes.skewt.priors import Priors
from tailfield.extremes.skewt.sampler import SkewTKernel, State

PRIORS = Priors(
    coefficient_sd=0.7,
    skew_sd=1.2,
    least_degrees=2.0,
    most_degrees=10.0,
    precision_shape=4.0,
    precision_rate=4.0,
    log_smoothness_sd=0.6,
    most_smoothness=2.0,
    least_nugget=0.05,
)
BOX = np.array([0.8, 0.6])


def cut_normal(mean, sd, low, high, rng):
    while not low < (draw := rng.normal(mean, sd)) < high:
        pass
    return draw


class World:
    """The model, written out plainly and apart from the sampler."""

    def __init__(self, *, knots=1, heavy=True, skewed=True, temporal=False, **rest):
        rng = np.random.default_rng(0)
        self.threshold, self.gaps = rest.get("threshold", -np.inf), np.array([1.0, 2.0, 1.0])
        shape = len(self.gaps) + 1, rest.get("sites", 9)
        self.sites = rng.uniform(0, BOX, (shape[1], 2))
        self.design = np.array([np.ones(shape), rng.normal(size=shape)])
        self.missing = rng.random(shape) < 0.12
        kinds = np.where(self.missing, MISSING, CENSORED * np.isfinite(self.threshold))
        one = Standardiser(centre=np.array(0.0), scale=np.array(1.0))
        units = Units(
            plane=Plane(None),
            origin=np.zeros(2),
            length=1.0,
            box=BOX,
            response=one,
            predictors=Standardiser(centre=np.zeros(1), scale=np.ones(1)),
            names=("slope",),
        )
        network = Network(
            sites=self.sites,
            values=np.zeros(shape),
            kinds=kinds.astype(np.int8),
            design=self.design,
            gaps=self.gaps,
            box=BOX,
        )
        settings = knots, heavy, skewed and heavy, temporal, rest.get("neighbours"), PRIORS
        self.kernel = SkewTKernel(network, units, *settings)
        dependence = self.kernel.dependence
        self.anchor = dependence.anchor(dependence.point(np.array([0.4, 0.4, 0.5])), 4, rng)

    def parameters(self, rng):
        kernel, p = self.kernel, PRIORS
        degrees = rng.uniform(p.least_degrees, p.most_degrees) if kernel.heavy else np.inf
        scale = rng.gamma(p.precision_shape, 1 / p.precision_rate) ** -0.5
        memory = kernel.temporal * np.array([cut_normal(0, 0.5, -1, 1, rng) for _ in range(3)])
        scores = copula.draw_scores(memory, self.gaps, kernel.knots, rng)
        marks = copula.marks_from_scores(scores, BOX, degrees if kernel.heavy else 5, scale)
        if not kernel.heavy:
            marks[copula.SHARPNESS] = 1 / scale
        smoothness = np.exp(cut_normal(-1.2, 0.6, -np.inf, np.log(2), rng))
        matern = np.array([rng.uniform(), smoothness, rng.uniform(p.least_nugget, 1)])
        intercept, slope = rng.normal(0, p.coefficient_sd, 2)
        return State(
            values=None,
            slopes=np.array([slope]),
            margin=np.array([degrees, scale, kernel.skewed * rng.normal(0, p.skew_sd), intercept]),
            marks=marks,
            memory=memory,
            point=kernel.dependence.point(matern),
            anchor=self.anchor,
            fields=None,
        )

    def covariance(self, state):
        if self.kernel.neighbours:
            return np.linalg.inv(self.kernel.dependence.factor(state.point).precision.toarray())
        range_, smoothness, nugget = self.kernel.dependence.matern(state.point)
        smooth = covariances.matern(cdist(self.sites, self.sites), range_, smoothness)
        return (1 - nugget) * smooth + nugget * np.eye(len(smooth))

    def cells(self, state):
        """The mean and sigma of each reading, and its cell."""
        east, north, z, s = state.marks
        squared = (east[:, None] - self.sites[:, :1]) ** 2 + (
            north[:, None] - self.sites[:, 1:]
        ) ** 2
        cell = np.arange(len(z))[:, None], squared.argmin(axis=2)
        mean = state.margin[copula.INTERCEPT] + state.slopes[0] * self.design[1]
        return mean + state.margin[copula.SLANT] * z[cell] / s[cell], 1 / s[cell], cell

    def observe(self, state, rng):
        mean, sigma, _ = self.cells(state)
        root = np.linalg.cholesky(self.covariance(state))
        state.values = mean + sigma * (rng.standard_normal(mean.shape) @ root.T)
        return state

    def show(self, state):
        """Give the kernel what an analyst would see of the state's readings."""
        kinds = np.where(state.values <= self.threshold, CENSORED, OBSERVED)
        self.kernel.network = dataclasses.replace(
            self.kernel.network,
            values=np.where(self.missing, 0.0, np.maximum(state.values, self.threshold)),
            kinds=np.where(self.missing, MISSING, kinds).astype(np.int8),
        )

    def log_likelihood(self, state):
        mean, sigma, _ = self.cells(state)
        density = stats.multivariate_normal(cov=self.covariance(state))
        return density.logpdf((state.values - mean) / sigma).sum() - np.log(sigma).sum()

    def statistics(self, state):
        mean, sigma, cell = self.cells(state)
        v, (east, _, z, s) = (state.values - mean) / sigma, state.marks
        found = self.kernel.scalars(state) | {
            "log_likelihood": np.sum(v.T * np.linalg.solve(self.covariance(state), v.T)),
            "field": v.mean(),
            "field below": np.mean(v * (state.values < 0)),
            "reading": state.values[0, 0],
        }
        if self.kernel.heavy:
            found["sigma"] = np.log(sigma / state.margin[copula.SCALE]).mean()
            found |= {"s": np.log(s).std(), "z": z.mean(), "z at sites": z[cell].mean()}
            found |= {"link": state.memory[2] * np.sum(np.diff(np.log(s), axis=0) ** 2)}
        if self.kernel.knots > 1:
            found |= {"east": east.mean(), "shared": np.mean(cell[1][:, 1:] == cell[1][:, :1])}
        return found

    def geweke(self, chains, length):
        def transition(state, rng):
            # Judged before the readings are drawn anew, which would hide a faulty imputation.
            self.show(self.observe(state, rng))
            return self.kernel.step(state, rng, None)

        def joint(rng):
            return self.observe(self.parameters(rng), rng)

        return geweke(joint, transition, self.statistics, chains=chains, length=length, seed=1)


FULL = {"knots": 3, "threshold": 0.0, "temporal": True}
VARIANTS = {
    "full": FULL,
    "gaussian": {"heavy": False},
    "gaussian censored": {"heavy": False, "threshold": 0.0},
    "one knot": {},
    "one knot censored": {"threshold": 0.0},
    "one knot in time": {"threshold": 0.0, "temporal": True},
    "knots": {"knots": 3},
    "knots censored": {"knots": 3, "threshold": 0.0},
    "knots in time": {"knots": 3, "temporal": True},
    "symmetric": FULL | {"skewed": False, "threshold": 0.7},
    "nearest neighbours": FULL | {"neighbours": 3},
}


def test_full_model_passes_geweke():
    assert World(**FULL).geweke(50, 10).abs().max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_passes_geweke(variant):
    assert World(**VARIANTS[variant]).geweke(100, 12).abs().max() < 4


@pytest.mark.slow
def test_geweke_sees_knots_that_ignore_the_copula(monkeypatch):
    honest = partition.move_knots

    def careless(q, board, days, cells, *rest):
        honest(q, board, days, cells._replace(temporal=False, scores=cells.scores.copy()), *rest)
        copula.rescore(cells)

    monkeypatch.setattr(partition, "move_knots", careless)
    assert World(**FULL).geweke(40, 10).abs().max() > 4


@pytest.mark.parametrize("neighbours", [None, 3])
def test_log_likelihood_is_the_density_of_the_completed_readings(neighbours):
    world, rng = World(**FULL, neighbours=neighbours), np.random.default_rng(2)
    state = world.observe(world.parameters(rng), rng)
    world.show(state)
    before = copy.deepcopy(state)
    state = world.kernel.step(state, rng, None)
    found = world.kernel.scalars(state)["log_likelihood"]
    assert found == pytest.approx(world.log_likelihood(state), abs=1e-5)
    kinds = world.kernel.network.kinds
    assert (state.values[kinds == CENSORED] < 0).all()
    assert ((state.values == before.values) == (kinds == OBSERVED)).all()


def calibration_replicate(seed):
    world, rng = World(**FULL, sites=14), np.random.default_rng(seed)
    state = world.observe(world.parameters(rng), rng)
    state.log_density = world.log_likelihood(state)
    world.show(state)
    truth = world.kernel.scalars(state)
    return truth, run_chains(world.kernel, Sampler(chains=1, warmup=25, draws=75), seed)


@pytest.mark.slow
def test_full_model_is_calibrated():
    chances = simulation_based_calibration(calibration_replicate, replicates=100, seed=1)
    assert chances.min() > 0.01 / len(chances), chances


@pytest.mark.slow
def test_calibration_sees_censored_readings_left_at_the_threshold(monkeypatch):
    monkeypatch.setattr(SkewTKernel, "_update_unseen", lambda *_: None)
    start = SkewTKernel.start

    def at_the_threshold(kernel, rng):
        return dataclasses.replace(start(kernel, rng), values=kernel.network.values)

    monkeypatch.setattr(SkewTKernel, "start", at_the_threshold)
    chances = simulation_based_calibration(calibration_replicate, replicates=25, seed=1)
    assert chances.min() < 0.01 / len(chances)
