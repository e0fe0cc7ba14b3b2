"""Exact identities of the spline, the lattice and the objective's derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

from tailfield.verification import simulate_pair
from tailfield.verification.lattice import Frame, points
from tailfield.verification.levels import Alignment
from tailfield.verification.objective import Objective
from tailfield.verification.summaries import Region
from tailfield.verification.surface import Surface
from tailfield.verification.warps import Global, nested_splines

FRAME = Frame(20, 27, aspect=1.2)
START = np.array([[0.9, 0.1, 0.01], [-0.07, 0.85, 0.02], [0, 0, 1]])


def make_objective(kind, *, errors="gaussian", interpolation="bicubic", smoothing=0, exact=False):
    pairs = [simulate_pair((20, 27), shift=(1, 0), noise=0.2, seed=seed) for seed in (1, 2)]
    forecast, observed = 4 + np.array(pairs).swapaxes(0, 1)
    surface = Surface(forecast, "nearest", interpolation)
    observed[:, 3:6, 4:9] = np.nan
    if exact:
        observed = Alignment(FRAME, surface, observed, START).forecast
    family = nested_splines(FRAME, 4)[0] if kind == "spline" else Global(FRAME, kind)
    level = Alignment(FRAME, surface, observed, START).level(smoothing)
    return Objective(level, family, np.zeros(family.size), penalty=0.01, errors=errors)


def differences(function, at, step=1e-7):
    steps = step * np.eye(len(at))
    return np.array([function(at + h) - function(at - h) for h in steps]) / (2 * step)


def test_the_spline_equals_scipy_and_refining_keeps_it():
    fine, coarse, *_ = nested_splines(FRAME, 6)
    parameters = np.random.default_rng(1).normal(size=coarse.size)
    expected = RBFInterpolator(coarse.knots.T, parameters.reshape(2, -1).T)(fine.lattice.nodes.T).T
    assert_allclose(coarse.displacement(parameters), expected, atol=1e-9)
    assert_allclose(fine.displacement(expected[:, fine.knot_nodes].ravel()), expected, atol=1e-9)


def test_bending_energy_equals_its_integral():
    spline = nested_splines(FRAME, 3)[0]
    values = np.random.default_rng(2).normal(size=spline.size // 2)
    axis = np.sinh(np.linspace(-7, 7, 500)) / 10
    xy = points(axis, axis)
    surface = RBFInterpolator(spline.knots.T, values)(xy.reshape(2, -1).T).reshape(500, 500)
    second = [np.gradient(first, axis, axis) for first in np.gradient(surface, axis, axis)]
    integral = np.trapezoid(np.trapezoid(np.sum(np.square(second), (0, 1)), axis), axis)
    assert values @ spline.bending @ values == pytest.approx(integral, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("spline", {}),
        ("spline", {"errors": "robust", "interpolation": "bilinear"}),
        ("spline", {"smoothing": 0.1}),
        ("rigid", {}),
        ("affine", {}),
    ],
)
def test_gradient_equals_finite_differences(kind, settings):
    objective = make_objective(kind, **settings)
    at = objective.first + 0.02 * np.random.default_rng(3).normal(size=objective.first.size)
    expected = differences(lambda p: objective.at(p).value, at)
    assert_allclose(objective.gradient(objective.at(at)), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["spline", "similarity"])
def test_hessian_is_exact_where_the_fit_is(kind):
    objective = make_objective(kind, exact=True)
    objective.doubt = 0.3  # so that the priors on the gain and the mass count too
    expected = differences(lambda p: objective.gradient(objective.at(p)), objective.first)
    assert_allclose(objective.hessian(objective.at(objective.first)), expected, atol=1e-5)


def test_the_linearised_fit_and_its_transpose():
    objective, rng = make_objective("spline"), np.random.default_rng(4)
    point = objective.at(objective.first)
    change, cells = rng.normal(size=point.parameters.size), rng.normal(size=point.warped.shape)
    moved = objective.at(point.parameters + 1e-8 * change)
    linear = objective.linear(point, change)
    assert_allclose(linear, (point.residual - moved.residual) / 1e-8, atol=1e-3)
    assert np.vdot(linear, cells) == pytest.approx(change @ objective.transposed(point, cells))


def test_a_folded_warp_has_no_value():
    objective = make_objective("spline")
    folded = objective.first.copy()
    folded[5] = 0.5  # carries a control point past its neighbour
    assert objective.at(folded) is None


def test_summaries_of_a_known_map_and_their_gradients():
    region = Region(FRAME, np.random.default_rng(5).random((20, 27)) < 0.5)
    z = region.offsets[0] + 1j * region.offsets[1]
    moved = z * (1.5 * np.exp(0.4j) - 1) + 0.1
    displacement = np.stack([moved.real, moved.imag])
    maps = region.nearest_maps(displacement)
    assert_allclose(maps.loc["similarity"], [2.6, 0, np.degrees(0.4), 1.5, 1.5, 1], atol=1e-9)
    assert_allclose(maps.loc["affine"], maps.loc["similarity"], atol=1e-9)
    assert maps.loc["translation", "explained"] < maps.loc["rigid", "explained"] < 0.9
    change = 1e-7 * np.random.default_rng(6).normal(size=displacement.shape)
    after = region.measures(displacement + change)
    for name, (value, gradient) in region.measures(displacement).items():
        assert after[name][0] - value == pytest.approx(np.vdot(gradient, change), rel=1e-4)
