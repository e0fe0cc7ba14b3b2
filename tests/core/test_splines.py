import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator

from tailfield.core.splines import ThinPlateSpline, bspline_basis, spread_knots, tensor_basis

POINTS = np.random.default_rng(1).random((30, 2)) * [3, 2]


def test_bsplines_sum_to_one_and_have_the_right_slopes():
    x = np.array([-1.0, 0.01, 0.7, 2.2, 2.99, 4.0])
    assert_allclose(bspline_basis(x, 7, (0, 3)).sum(axis=1), 1)
    change = bspline_basis(x + 1e-6, 7, (0, 3)) - bspline_basis(x - 1e-6, 7, (0, 3))
    slopes = bspline_basis(x, 7, (0, 3), derivative=1)
    assert_allclose(slopes.toarray(), change.toarray() / 2e-6, atol=1e-6)
    with pytest.raises(ValueError, match="at least 4, not 3"):
        bspline_basis(x, 3, (0, 3))


def test_tensor_columns_run_through_x_fastest():
    points = np.vstack([POINTS, [[0, 0], [3, 2]]])
    along_x = bspline_basis(points[:, 0], 6, (0, 3)).toarray()
    along_y = bspline_basis(points[:, 1], 4, (0, 2)).toarray()
    product = tensor_basis(points, (6, 4), ((0, 3), (0, 2))).toarray().reshape(-1, 4, 6)
    assert_allclose(product, along_y[:, :, None] * along_x[:, None, :])


def test_knots_ignore_order_units_and_repeats():
    knots = spread_knots(POINTS, 10)
    assert_array_equal(spread_knots(1000 * POINTS[::-1], 10), 1000 * knots)
    assert len(spread_knots(np.vstack([POINTS, POINTS + 1e-9]), 100)) == 30


def test_least_penalty_interpolant_is_scipys_thin_plate():
    rng = np.random.default_rng(2)
    values, targets = rng.normal(size=30), rng.uniform(-1, 4, (9, 2))
    spline = ThinPlateSpline.on(POINTS)

    def design(points):
        return np.column_stack([np.ones(len(points)), points, spline.basis(points)])

    fitted = design(targets) @ np.linalg.solve(design(POINTS), values)
    assert_allclose(fitted, RBFInterpolator(POINTS, values)(targets), rtol=1e-7)


def test_ridge_on_the_basis_is_a_smoothing_spline():
    values = np.random.default_rng(3).normal(size=30)
    basis = ThinPlateSpline.on(POINTS).basis(POINTS)
    design = np.column_stack([np.ones(30), POINTS, basis])
    penalty = np.diag([0, 0, 0] + [0.5] * 27)
    fitted = design @ np.linalg.solve(design.T @ design + penalty, design.T @ values)
    # Whatever its smoothing, such a spline's radial weights are proportional to its residuals.
    weights = (ThinPlateSpline.on(POINTS).weights @ np.linalg.solve(design, fitted)[3:])[:30]
    assert np.corrcoef(weights, values - fitted)[0, 1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("count", "columns"), [(1, 0), (2, 0), (6, 4)])
def test_few_or_collinear_knots_give_a_finite_basis(count, columns):
    basis = ThinPlateSpline.on(np.outer(np.arange(count), [1.0, 2.0])).basis(POINTS)
    assert basis.shape == (30, columns)
    assert np.isfinite(basis).all()


def test_basis_and_remainder_together_have_the_thin_plate_variogram():
    rng = np.random.default_rng(3)
    spline, points = ThinPlateSpline.on(rng.random((9, 2))), rng.random((7, 2))
    assert spline.remainder(spline.knots).max() < 1e-9
    left = spline.remainder_covariance(points)
    np.testing.assert_allclose(left.diagonal(), spline.remainder(points), atol=1e-10)
    contrasts = np.linalg.svd(np.column_stack([np.ones(7), points]))[0][:, 3:]
    whole = contrasts.T @ (spline.basis(points) @ spline.basis(points).T + left) @ contrasts
    squared = ((points[:, None] - points) ** 2).sum(axis=2)
    radial = contrasts.T @ (squared * np.log(squared + np.eye(7))) @ contrasts
    np.testing.assert_allclose(whole / whole[0, 0], radial / radial[0, 0], atol=1e-8)
