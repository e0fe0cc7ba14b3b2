"""The sampler against the model's definition, on a network small enough to check by hand."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

from tailfield.core.calibration import geweke, simulation_based_calibration
from tailfield.core.design import Standardiser
from tailfield.core.sampler import Sampler, run_chains
from tailfield.extremes.maxstable import metric
from tailfield.extremes.maxstable.coordinates import Coordinates, Draw
from tailfield.extremes.maxstable.design import Design
from tailfield.extremes.maxstable.effects import Effects
from tailfield.extremes.maxstable.fields import FieldPrior, Priors
from tailfield.extremes.maxstable.kernel import MaxStableKernel
from tailfield.extremes.maxstable.likelihood import Likelihood, Parameters
from tailfield.extremes.maxstable.pilot import run_pilot, sweep_around
from tailfield.extremes.maxstable.sampler import Sweep
from tailfield.extremes.stable import draw_log_stable, kernel_log_weights
from tailfield.extremes.tails.gev import gev_from_gumbel

PRIORS = Priors(
    coefficient_sd=0.3, location_sd=0.5, field_sd=0.25, freedom=8, shape_sd=0.15, shape_limit=0.2
)
POINTS = np.array([[0, 0], [1, 0.1], [0.3, 0.5], [0.8, 0.6], [0.5, 0.05]])
LOG_WEIGHTS = kernel_log_weights(POINTS, POINTS[:2], 0.5)


@dataclass
class World:
    """A model with a proper prior and no scaling. `full` adds censoring, gaps and covariates."""

    full: bool = True
    times: int = 4
    alpha: float = 0.6

    def __post_init__(self):
        rng, sites = np.random.default_rng(0), len(POINTS)
        self.terms = np.column_stack([np.ones(self.times), np.linspace(-0.5, 0.5, self.times)])
        self.changing = rng.normal(size=(int(self.full), self.times, sites)) / 2
        self.design = np.column_stack([np.ones(sites), rng.normal(size=sites)][: 1 + self.full])
        self.thresholds = np.linspace(-0.5, 0.8, sites) if self.full else np.full(sites, -np.inf)
        self.prior, self.effects = FieldPrior(POINTS, self.design, PRIORS), Effects(self.alpha)
        self.sd_scales = np.array([0.5, 0.25, 0.25, 0.25])

    def draw_prior(self, rng):
        reach = np.inf
        while not self.prior.range_limits[0] < reach < self.prior.range_limits[1]:
            reach = self.prior.median_range * rng.lognormal()
        shape = np.inf
        while abs(shape) > 0.2:
            shape = rng.normal(0, 0.15)
        sds = self.sd_scales * np.abs(rng.standard_t(8, 4))
        root = np.linalg.cholesky(self.prior.correlation(reach))
        fields = rng.normal(0, 0.3, (4, self.design.shape[1])) @ self.design.T
        fields += sds[:, None] * rng.normal(size=(4, len(POINTS))) @ root.T
        common = np.r_[rng.normal(0, 0.3, 2 * self.full), shape]
        return Draw(Parameters(fields, rng.normal(size=(self.times, 2)), common), sds, reach)

    def conditional(self, parameters):
        """The GEV of each value given the effects, as the paper writes it."""
        fields, scores, (*slopes, xi) = parameters
        mu, log_sigma = self.terms @ fields[:2], self.terms @ fields[2:]
        if self.full:
            mu, log_sigma = (
                mu + slopes[0] * self.changing[0],
                log_sigma + slopes[1] * self.changing[0],
            )
        theta = (np.exp(self.effects(scores)[0]) @ np.exp(LOG_WEIGHTS.T / self.alpha)) ** self.alpha
        sigma = np.exp(log_sigma)
        return mu + sigma * (theta**xi - 1) / xi, self.alpha * sigma * theta**xi, self.alpha * xi

    def draw_values(self, parameters, rng):
        gumbel = rng.gumbel(size=(self.times, len(POINTS)))
        values = gev_from_gumbel(gumbel, *self.conditional(parameters))
        if self.full:
            values[1, 2] = values[3, 0] = np.nan
        return values

    def likelihood(self, values):
        return Likelihood(
            values, self.thresholds, self.terms, self.changing, LOG_WEIGHTS, self.alpha
        )

    def fixed_sweep(self, seed=1):
        """A transition tuned on draws that have nothing to do with those it is then tested on."""
        rng = np.random.default_rng(seed)
        draw = self.draw_prior(rng)._replace(sds=self.sd_scales, range=0.5)
        likelihood = self.likelihood(self.draw_values(draw.parameters, rng))
        sweep = sweep_around(likelihood, self.prior, [draw])
        state, draws = sweep.state(sweep.coordinates.position(draw), 0.3, rng), []
        for _ in range(20):
            state = sweep(state, rng, None)
            draws.append(sweep.coordinates.draw(state.position.copy()))
        return sweep_around(likelihood, self.prior, draws), draws


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.98])
def test_normal_scores_give_positive_stable_effects(alpha):
    scores = np.array([-3.0, -1.0, 0.0, 0.7, 2.0, 3.0])
    exact = draw_log_stable(alpha, 200_000, np.random.default_rng(1))
    below = (exact[:, None] < Effects(alpha)(scores)[0]).mean(axis=0)
    errors = np.sqrt(ndtr(scores) * ndtr(-scores) / len(exact))
    assert np.abs((below - ndtr(scores)) / errors).max() < 4


@pytest.mark.parametrize("shape", [-0.18, 0.001, 0.18])
def test_likelihood_is_that_of_censored_conditional_gevs(shape):
    world, rng = World(), np.random.default_rng(2)
    parameters = world.draw_prior(rng).parameters
    parameters.common[-1] = shape
    values = world.draw_values(parameters, rng)
    location, scale, xi = world.conditional(parameters)
    gev = stats.genextreme(-xi, location, scale)
    above, below = values > world.thresholds, values <= world.thresholds
    expected = gev.logpdf(values)[above].sum() + gev.logcdf(world.thresholds)[below].sum()
    assert above.any() and below.any()
    assert world.likelihood(values).value(parameters) == pytest.approx(expected, rel=1e-9)


def test_only_a_threshold_may_lie_beyond_the_end_point():
    world = World(full=False)
    parameters = Parameters(np.zeros((4, 5)), np.zeros((4, 2)), np.array([-0.2]))  # ends at 5
    values = np.full((4, 5), 6.0)
    assert world.likelihood(values).value(parameters) == -np.inf
    world.thresholds = np.full(5, 7.0)
    assert world.likelihood(values).value(parameters) == pytest.approx(0)


@pytest.fixture(scope="module")
def tuned():
    world = World()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metric, "SMOOTH_VECTORS", 3)  # so that some vectors count as rough
        return world, *world.fixed_sweep()


def test_force_is_the_gradient(tuned):
    _, sweep, draws = tuned
    coordinates = sweep.coordinates
    position = coordinates.position(draws[-1])

    def height(at):
        parameters = coordinates.draw(at).parameters
        return coordinates.log_prior(at) + coordinates.likelihood.value(parameters)

    moves = 1e-6 * np.eye(len(position))
    slopes = [(height(position + move) - height(position - move)) / 2e-6 for move in moves]
    assert_allclose(coordinates.force(position), slopes, rtol=2e-3, atol=2e-3)


def test_corrected_prior_is_the_stated_prior_times_the_jacobian(tuned):
    world, sweep, _ = tuned
    coordinates, rng, gaps = sweep.coordinates, np.random.default_rng(3), []

    def unknowns(at):
        (fields, scores, common), sds, reach = coordinates.draw(at)
        return np.r_[fields.ravel(), scores.ravel(), common, sds, reach]

    for _ in range(4):
        draw = (fields, scores, common), sds, reach = world.draw_prior(rng)
        position = coordinates.position(draw)
        moves = 1e-6 * np.eye(len(position))
        jacobian = [unknowns(position + move) - unknowns(position - move) for move in moves]
        stated = np.linalg.slogdet(jacobian)[1] + stats.norm.logpdf(scores).sum()
        stated += stats.norm.logpdf(common, 0, [0.3, 0.3, 0.15]).sum()
        stated += stats.t.logpdf(sds / world.sd_scales, 8).sum()
        stated += stats.lognorm.logpdf(reach, 1, scale=world.prior.median_range)
        for field, sd in zip(fields, sds, strict=True):
            covariance = 0.09 * world.design @ world.design.T + sd**2 * world.prior.correlation(
                reach
            )
            stated += stats.multivariate_normal.logpdf(field, cov=covariance)
        ours = coordinates.log_prior(position) + coordinates.correction(position, fields, rng)[0]
        gaps.append(ours - stated)
    assert np.ptp(gaps) < 1e-5


def test_momentum_energy_and_velocity_share_one_mass_matrix(tuned):
    mass = tuned[1].metric
    momentum, energy = mass.momentum(np.random.default_rng(4))
    assert mass.energy(momentum) == pytest.approx(energy, rel=1e-9)
    moves = 1e-3 * np.eye(len(momentum))
    slopes = [(mass.energy(momentum + m) - mass.energy(momentum - m)) / 2e-3 for m in moves]
    assert_allclose(mass.velocity(momentum), slopes, rtol=1e-3, atol=1e-5)


def test_a_drift_that_bounces_keeps_its_energy_and_retraces_its_path(tuned):
    _, sweep, draws = tuned
    start = sweep.coordinates.position(draws[-1])
    momentum, energy = sweep.metric.momentum(np.random.default_rng(5))
    position, before = start.copy(), momentum.copy()
    assert sweep.drift(position, momentum, 5.0) and (momentum != before).any()
    assert all(low < position[at] < high for at, (low, high) in sweep.coordinates.bounds.items())
    assert sweep.metric.energy(momentum) == pytest.approx(energy, rel=1e-5)
    assert sweep.drift(position, -momentum, 5.0)
    assert_allclose(position, start, atol=1e-4)


def geweke_scores(world, chains, length):
    tuned = world.fixed_sweep()[0]
    spectrum, precision = tuned.coordinates.spectrum, tuned.coordinates.precision

    def with_data(draw, rng):
        return draw, world.likelihood(world.draw_values(draw.parameters, rng))

    def transition(pair, rng):
        coordinates = Coordinates(pair[1], world.prior, spectrum, precision)
        sweep = Sweep(coordinates, tuned.metric)
        state = sweep(sweep.state(coordinates.position(pair[0]), 0.2, rng), rng, None, most_steps=5)
        return with_data(coordinates.draw(state.position), rng)

    def statistics(pair):
        ((fields, scores, common), sds, reach), likelihood = pair
        return {
            "shape": common[-1],
            "first common term": common[0],
            "range": reach,
            "location sd": sds[0],
            "sds": np.log(sds).sum(),
            "location": fields[0, 0],
            "contrast in log scale": (fields[2, 0] - fields[2, 4]) / sds[2],
            "scores": scores.mean(),
            "squared scores": np.mean(scores**2),
            "log_likelihood": likelihood.value(pair[0].parameters),
        }

    def draw_joint(rng):
        return with_data(world.draw_prior(rng), rng)

    return geweke(draw_joint, transition, statistics, chains=chains, length=length)


def test_geweke():
    assert geweke_scores(World(), 50, 12).abs().max() < 4


@pytest.mark.slow
def test_geweke_without_censoring_and_with_strong_dependence():
    assert geweke_scores(World(full=False, alpha=0.3), 80, 20).abs().max() < 4


@pytest.mark.slow
def test_geweke_sees_a_forgotten_jacobian(monkeypatch):
    exact = Coordinates.log_prior

    def forgetful(self, position):
        offset = self.roughness_offset(position[self.log_range])[0]
        return exact(self, position) + self.count * offset

    monkeypatch.setattr(Coordinates, "log_prior", forgetful)
    assert geweke_scores(World(), 50, 25).abs().max() > 4


def calibration_replicate(seed):
    world, rng = World(times=8), np.random.default_rng(seed)
    truth = world.draw_prior(rng)
    likelihood = world.likelihood(world.draw_values(truth.parameters, rng))
    unit = Standardiser(centre=np.zeros(1), scale=np.ones(1))
    design = Design(
        response=Standardiser(centre=np.array(0.0), scale=np.array(1.0)),
        times=world.terms[:, 1],
        trend=True,
        fixed=("height",),
        fixed_scaling=unit,
        changing=("heat",),
        changing_scaling=unit,
    )
    kernel = MaxStableKernel(run_pilot(likelihood, world.prior, rng), design, 1.0)
    names = "location[heat]", "log_scale[heat]", "shape"
    scalars = dict(zip(names, truth.parameters.common, strict=True))
    scalars |= {f"{name}_sd": sd for name, sd in zip(design.field_names, truth.sds, strict=True)}
    scalars |= {"range": truth.range, "log_likelihood": likelihood.value(truth.parameters)}
    return scalars, run_chains(kernel, Sampler(chains=1, draws=100, warmup=10), seed)


@pytest.mark.slow
def test_simulation_based_calibration():
    assert simulation_based_calibration(calibration_replicate, replicates=40).min() > 0.002
