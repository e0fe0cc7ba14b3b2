"""The algebra against dense versions of it, and the chain against its own prior."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import tailfield as tf
from tailfield.core.calibration import geweke, simulation_based_calibration
from tailfield.core.design import Standardiser
from tailfield.core.precisions import grid_adjacency
from tailfield.core.sampler import run_chains
from tailfield.downscaling import moves as moves_module
from tailfield.downscaling.axes import Axes, log_prior, rescale
from tailfield.downscaling.lookup import misfit
from tailfield.downscaling.moves import WarpMoves
from tailfield.downscaling.priors import Car, draw_dependence, spline_basis
from tailfield.downscaling.regression import Regression
from tailfield.downscaling.sampler import DownscalerKernel, Units
from tailfield.downscaling.search import find_basins, linear_mode
from tailfield.downscaling.warp import Quadratic, Warp

SHAPE, KNOTS, SITES, TIMES = (14, 23), (5, 4), 6, 3
SAME = Standardiser(centre=np.array(0.0), scale=np.array(1.0))
UNITS = Units(
    response=SAME,
    forecast=SAME,
    covariates=Standardiser(centre=np.empty(0), scale=np.empty(0)),
    names=(),
    cell=np.ones(2),
)


class Toy:
    """A small model with proper priors. One reading is missing and another is repeated."""

    def __init__(self, *, warp=True, nearest=False):
        rng = np.random.default_rng(1)
        position = rng.uniform(0.15, 0.85, (2, SITES)) * [[SHAPE[1]], [SHAPE[0]]]
        site, time = np.divmod(np.r_[1, 1 : SITES * TIMES], TIMES)
        layers = ndimage.gaussian_filter(rng.normal(size=(*SHAPE, TIMES, 3)), (2, 2, 0, 0))
        intercept = Car.on(KNOTS, 1.0, "cauchy")
        self.regression = Regression(
            values=rng.normal(size=len(site)),
            site=site,
            time=time,
            fixed=np.ones((len(site), 1)),
            position=position,
            layers=(layers / layers.std()).astype(np.float32),
            nearest=nearest,
            surface=spline_basis(position, KNOTS, SHAPE) @ intercept.vectors,
            intercept=intercept,
            spectrum=Car.on((3, 1), 0.7, "normal"),
            vague=1.0,
            noise_prior=(5.0, 5.0),
        )
        self.geometry, self.warp = Warp.of(self.regression, KNOTS, 0.15), warp

    def kernel(self, values):
        regression = replace(self.regression, values=values)
        if not self.warp:
            linear = linear_mode(regression, regression.position)
            return DownscalerKernel(regression, linear, None, UNITS)
        basins = tuple(find_basins(regression, self.geometry))
        moves = WarpMoves(regression=regression, geometry=self.geometry, basins=basins)
        return DownscalerKernel(regression, basins[0].linear_hyper, moves, UNITS)

    def fixed_kernel(self):
        """Proposals that ignore the data, with two unlike basins to jump between."""
        kernel = self.kernel(self.regression.values)
        if kernel.moves is None:
            return kernel
        first = kernel.moves.basins[0]
        information = 2 * first.likelihood.information
        pull = information @ self.geometry.shifted(np.array([1.5, -1.0]))
        second = replace(
            first,
            likelihood=Quadratic(information=information, pull=pull),
            warp_hyper=replace(first.warp_hyper, position=first.warp_hyper.position - 0.4),
            log_evidence=first.log_evidence - 2,
        )
        return replace(kernel, moves=replace(kernel.moves, basins=(first, second)))

    def draw(self, state, rng):
        """Fill a state from the prior."""

        def hyper(car):
            spread = rng.normal() if car.tail == "normal" else rng.standard_cauchy()
            return [np.log(car.typical * abs(spread)), draw_dependence(rng)]

        regression, position = self.regression, self.regression.position
        state.hyper = np.ravel([hyper(car) for car, _ in regression.terms.values()])
        state.variance = 5.0 / rng.gamma(5.0)
        state.coefficients = rng.normal(
            0, (state.variance / regression.precision(state.hyper)) ** 0.5
        )
        if self.warp:
            state.warp.hyper = np.array(hyper(self.geometry.prior))
            state.warp.warp = rng.normal(0, self.geometry.precision(state.warp.hyper) ** -0.5)
            position = self.geometry.position(state.warp.warp)
        state.mean = regression.mean(regression.forecast(position), state.coefficients)
        return state


def readings(state, rng):
    return rng.normal(state.mean, np.sqrt(state.variance))


def given(kernel, values):
    regression = replace(kernel.regression, values=values)
    moves = kernel.moves and replace(kernel.moves, regression=regression)
    return replace(kernel, regression=regression, moves=moves)


def geweke_scores(toy, **size):
    kernel = toy.fixed_kernel()

    def draw_joint(rng):
        state = toy.draw(kernel.start(rng), rng)
        return state, readings(state, rng)

    def transition(both, rng):
        state = given(kernel, both[1]).step(both[0], rng, None)
        return state, readings(state, rng), both[1]

    def statistics(both):
        # The readings that the step saw, where there was one, so that its fit to them is judged.
        state, values = both[0], both[-1]
        found = dict(given(kernel, values).scalars(state))
        if toy.warp:
            found["roughness"] = toy.geometry.precision(state.warp.hyper) @ state.warp.warp**2
        return found

    return geweke(draw_joint, transition, statistics, **size)


def test_geweke():
    assert geweke_scores(Toy(), chains=100, length=6).abs().max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("variant", [{}, {"nearest": True}, {"warp": False}])
def test_geweke_at_length(variant):
    assert geweke_scores(Toy(**variant), chains=150, length=8, seed=1).abs().max() < 4


@pytest.mark.slow
def test_geweke_sees_a_planted_bug(monkeypatch):
    def with_a_wider_prior(landscape, axes, prior, *others):
        return rescale(landscape, axes, (*prior[:2], 2 * prior[2]), *others)

    monkeypatch.setattr(moves_module, "rescale", with_a_wider_prior)
    assert geweke_scores(Toy(), chains=100, length=6).abs().max() > 4


@pytest.mark.slow
def test_simulation_based_calibration():
    toy = Toy()
    template = toy.fixed_kernel()

    def replicate(seed):
        rng = np.random.default_rng(seed)
        truth = toy.draw(template.start(rng), rng)
        kernel = toy.kernel(readings(truth, rng))
        sampler = tf.Sampler(chains=1, warmup=40, draws=120)
        return kernel.scalars(truth), run_chains(kernel, sampler, seed)

    p = simulation_based_calibration(replicate, replicates=60)
    assert p.min() > 0.01 / len(p), p


def test_car_has_the_papers_covariance():
    car, adjacency = Car.on(KNOTS, 1.0, "normal"), grid_adjacency(KNOTS[::-1]).toarray()
    expected = 0.3**2 * np.linalg.inv(np.diag(adjacency.sum(axis=1)) - 0.8 * adjacency)
    hyper = np.log([0.3, 0.8 / 0.2])
    assert_allclose(car.vectors / car.precision(hyper) @ car.vectors.T, expected, atol=1e-12)
    warp = Toy().geometry
    covariance = warp.vectors / warp.precision(hyper)[: len(expected)] @ warp.vectors.T
    assert_allclose(covariance, expected + 0.15**2, atol=1e-12)


def test_dependence_is_beta_10_1():
    rng = np.random.default_rng(1)
    draws = stats.logistic.cdf([draw_dependence(rng) for _ in range(2000)])
    assert stats.kstest(draws, stats.beta(10, 1).cdf).pvalue > 0.01


def test_a_shift_is_the_same_everywhere_corners_included():
    geometry = Toy().geometry
    coefficients = geometry.spline_coefficients(geometry.shifted(np.array([3.0, -2.0])))
    corners = np.array([[0.0, 22, 0, 22, 7.3], [0, 0, 13, 13, 4.1]])
    assert_allclose(spline_basis(corners, KNOTS, SHAPE) @ coefficients.T, [[3, -2]] * 5)


def test_integrating_out_the_linear_terms_gives_a_multivariate_t():
    regression, gaps = Toy().regression, []
    for shift, hyper in ((0.0, [0, 1, -1, 2]), (1.7, [-1, 3, 0.5, 0])):
        hyper, position = np.array(hyper, float), regression.position + shift
        design = np.hstack(
            [regression.surface[regression.site], regression.fixed, regression.forecast(position)]
        )
        shape = np.eye(len(design)) + design / regression.precision(hyper) @ design.T
        dense = stats.multivariate_t(shape=shape, df=10).logpdf(regression.values)
        dense += regression.intercept.log_prior(hyper[:2]) + regression.spectrum.log_prior(
            hyper[2:]
        )
        gaps.append(regression.at(position, hyper)[1].log_density - dense)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-9)


@pytest.mark.parametrize("nearest", [False, True])
def test_lookup_equals_scipys_off_the_grid_too(nearest):
    regression = Toy(nearest=nearest).regression
    position = np.random.default_rng(2).uniform(-4, 26, (2, SITES))
    column, row = position[:, regression.site]
    expected = ndimage.map_coordinates(
        regression.layers[..., 1], [row, column, regression.time], order=1 - nearest, mode="nearest"
    )
    assert_allclose(regression.forecast(position)[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize("nearest", [False, True])
def test_the_kept_polynomials_give_the_sum_of_squares(nearest):
    regression, rng = Toy(nearest=nearest).regression, np.random.default_rng(3)
    coefficients = rng.normal(size=regression.unwarped + 3)
    landscape, gaps = regression.landscape(coefficients, 0.5), []
    for position in rng.uniform(-2, 24, (300, 2, SITES)):  # enough to revisit and to overwrite
        residual = regression.values - regression.mean(regression.forecast(position), coefficients)
        gaps.append(misfit(landscape, position) - residual @ residual)
    assert np.ptp(gaps) < 1e-3


def test_the_quadratic_has_the_gradient_of_the_collapsed_fit():
    toy = Toy()
    # On planes, slopes taken across a whole cell are exact.
    planes = np.tensordot(np.indices(SHAPE), toy.regression.layers[0, 2:4], axes=(0, 0))
    regression = replace(toy.regression, layers=np.ascontiguousarray(planes, np.float32))
    warp = np.random.default_rng(4).normal(0, 0.01, 40)

    def at(warp):
        return regression.at(toy.geometry.position(warp), regression.start)

    quadratic = Quadratic.at(warp, toy.geometry, regression, *at(warp))
    differences = [np.log(at(warp + h)[1].rate / at(warp - h)[1].rate) for h in 1e-4 * np.eye(40)]
    expected = -regression.noise_shape * np.array(differences) / 2e-4
    assert_allclose(quadratic.pull - quadratic.information @ warp, expected, atol=1e-3)


def test_axes_diagonalise_the_approximation_at_another_scale():
    toy = Toy()
    likelihood, hyper = toy.fixed_kernel().moves.basins[0].likelihood, np.array([-3.0, 2.0])
    axes = Axes.of(likelihood, toy.geometry, hyper)
    precision = toy.geometry.precision(np.array([-4.0, 2.0]))
    toy.geometry.shift(precision)[:] = toy.geometry.shift(toy.geometry.precision(hyper))
    turned = axes.directions @ (likelihood.information + np.diag(precision)) @ axes.directions.T
    assert_allclose(turned, np.diag(1 / axes.variances(-4.0)), atol=1e-8)


def test_the_compiled_prior_follows_the_plain_one():
    geometry, rng = Toy().geometry, np.random.default_rng(5)
    prior = geometry.prior.precision(np.array([0.0, 3.0])), geometry.prior.vectors[0, 0], 0.15
    gaps = [
        log_prior(warp, scale, *prior) - geometry.log_prior(warp, np.array([scale, 3.0]))
        for warp, scale in zip(rng.normal(0, 0.1, (4, 40)), rng.normal(-2, 1, 4), strict=True)
    ]
    assert np.ptp(gaps) < 1e-8
