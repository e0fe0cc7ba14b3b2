import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from tailfield.core import precisions


def test_thin_plate_stencil_is_the_published_one():
    row = precisions.thin_plate((5, 7)).toarray()[2 * 7 + 3].reshape(5, 7)
    assert_array_equal(row[:3, 1:6], [[0, 0, 1, 0, 0], [0, 2, -8, 2, 0], [1, -8, 20, -8, 1]])


def test_energies_approximate_their_integrals_on_oblong_cells():
    shape, spacing = (201, 301), (1 / 200, 2 / 300)
    y, x = (np.indices(shape).reshape(2, -1).T * spacing).T
    bent, tilted = x**2 + 3 * x * y + 2 * y**2, 2 * x + 3 * y
    area = 2
    energy = bent @ precisions.thin_plate(shape, spacing) @ bent
    assert energy == pytest.approx(area * (2**2 + 2 * 3**2 + 4**2), rel=0.01)
    assert tilted @ precisions.car(shape, spacing) @ tilted == pytest.approx(area * 13, rel=0.01)


@pytest.mark.parametrize(("shape", "free"), [((6, 9), 3), ((2, 5), 3), ((1, 7), 2), ((1, 1), 1)])
def test_only_planes_are_free_on_a_full_grid(shape, free):
    precision = precisions.thin_plate(shape, (2.0, 3.0)).toarray()
    assert np.linalg.matrix_rank(precision) == len(precision) - free
    assert precisions.thin_plate_null_space(shape).shape[1] == free


@pytest.mark.parametrize("share", [0.4, 0.6, 0.75, 0.9])
def test_null_space_of_a_ragged_mask_equals_dense(share):
    mask = np.random.default_rng(4).random((11, 16)) < share
    precision = precisions.thin_plate(mask.shape, (1.0, 2.0), mask).toarray()
    null = precisions.thin_plate_null_space(mask.shape, mask)
    assert null.shape == (mask.sum(), mask.sum() - np.linalg.matrix_rank(precision))
    assert_allclose(precision @ null, 0, atol=1e-9)
    assert_allclose(null.T @ null, np.eye(null.shape[1]), atol=1e-9)


@pytest.mark.parametrize("build", [precisions.thin_plate, precisions.car])
def test_a_rectangular_mask_is_a_smaller_grid(build):
    mask = np.zeros((7, 9), dtype=bool)
    mask[1:5, 3:] = True
    assert_allclose(build((7, 9), (1, 2), mask).toarray(), build((4, 6), (1, 2)).toarray())
    with pytest.raises(ValueError, match=r"mask has shape \(9, 7\)"):
        build((7, 9), mask=mask.T)


def test_knots_on_a_lattice_or_a_line_have_the_grid_neighbours():
    for shape in [(4, 6), (1, 5), (1, 2)]:
        knots = 1e6 + 30.0 * np.indices(shape).reshape(2, -1).T
        assert_array_equal(
            precisions.car_on_knots(knots, dependence=0.7).toarray(),
            precisions.car(shape, dependence=0.7).toarray(),
        )


def test_scattered_knots_are_connected_and_the_spectrum_gives_the_determinant():
    knots = np.random.default_rng(5).normal(size=(40, 2))
    knots[:20] += 30
    adjacency = precisions.knot_adjacency(knots)
    assert connected_components(adjacency)[0] == 1
    spectrum = precisions.car_spectrum(adjacency)
    expected = np.linalg.slogdet(precisions.car_on_knots(knots, dependence=0.8).toarray())[1]
    assert np.log(adjacency.sum(axis=1) * (1 - 0.8 * spectrum)).sum() == pytest.approx(expected)


@pytest.mark.parametrize("times", [[3.0], [0.0, 0.5, 4.0, 5.0]])
def test_ar1_inverts_its_correlation(times):
    correlation = 0.6 ** np.abs(np.subtract.outer(times, times))
    assert_allclose(precisions.ar1(times, 0.6) @ correlation, np.eye(len(times)), atol=1e-12)
    log_determinant = precisions.ar1_bands(np.diff(times), 0.6)[2]
    assert log_determinant == pytest.approx(-np.linalg.slogdet(correlation)[1])


def test_ar1_on_regular_steps_may_be_negative():
    assert_allclose(np.linalg.inv(precisions.ar1(3, -0.5).toarray())[0], [1, -0.5, 0.25])


def test_make_proper_changes_only_the_scale_and_the_free_planes():
    shape, anchors = (6, 8), [0, 7, 43]
    intrinsic, null = precisions.thin_plate(shape), precisions.thin_plate_null_space(shape)
    covariance = np.linalg.inv(precisions.make_proper(intrinsic, null, anchors).toarray())
    detrend = np.eye(48) - null @ null.T
    expected = np.linalg.pinv(intrinsic.toarray(), hermitian=True, rtol=1e-10)
    assert_allclose(detrend @ covariance @ detrend, expected / np.diag(expected).mean(), atol=1e-9)
    assert_allclose(covariance[np.ix_(anchors, anchors)], np.eye(3), atol=1e-9)
