import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from tailfield.core import precisions, settings
from tailfield.core.cholesky import NotPositiveDefiniteError, SparseCholesky

SHAPE = (9, 14)


@pytest.fixture(autouse=True, params=["cvxopt", "scikit-sparse"])
def binding(request):
    if request.param == "scikit-sparse":
        pytest.importorskip("sksparse")
    with settings.options(cholesky=request.param):
        yield


@pytest.fixture
def matrix():
    noise = np.random.default_rng(1).uniform(0.1, 2, SHAPE[0] * SHAPE[1])
    return precisions.thin_plate(SHAPE) + sparse.diags_array(noise)


@pytest.fixture
def factor(matrix):
    return SparseCholesky(matrix)


def test_solves_and_determinant_equal_dense(matrix, factor):
    right = np.random.default_rng(2).normal(size=(factor.size, 3))
    expected = np.linalg.solve(matrix.toarray(), right)
    assert_allclose(factor.solve(right), expected, atol=1e-12)
    assert_allclose(factor.solve(right[:, 0]), expected[:, 0], atol=1e-12)
    white = factor.whiten(right)
    assert_allclose(white.T @ white, right.T @ expected, atol=1e-11)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_draws_have_the_inverse_as_covariance(matrix, factor):
    root = factor.colour(np.eye(factor.size))
    assert_allclose(root @ root.T, np.linalg.inv(matrix.toarray()), atol=1e-12)
    white = np.random.default_rng(3).standard_normal((4, factor.size))
    assert_allclose(factor.draw(np.random.default_rng(3), 4), white @ root.T, atol=1e-12)
    assert factor.draw(np.random.default_rng(3)).shape == (factor.size,)


def test_selected_inverse_equals_dense_and_leaves_the_factor_usable(matrix, factor):
    inverse = np.linalg.inv(matrix.toarray())
    assert_allclose(factor.marginal_variances(), np.diag(inverse), atol=1e-12)
    selected = factor.selected_inverse().toarray()
    wanted = (selected != 0) | (matrix.toarray() != 0)
    assert_allclose(selected[wanted], inverse[wanted], atol=1e-12)
    assert_allclose(factor.solve(np.eye(factor.size)), inverse, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 40])
def test_variances_of_disconnected_matrices(size):
    root = sparse.random_array((size, size), density=0.03, rng=size)
    matrix = root @ root.T + 2 * sparse.eye_array(size)
    expected = np.diag(np.linalg.inv(matrix.toarray()))
    assert_allclose(SparseCholesky(matrix).marginal_variances(), expected)


def test_refactor_takes_a_sparser_matrix_or_aligned_values(matrix, factor):
    other = precisions.car(SHAPE, dependence=0.9)
    assert factor.refactor(other).log_determinant() == pytest.approx(
        np.linalg.slogdet(other.toarray())[1]
    )
    factor.refactor(2 * factor.align(matrix) + factor.align(other))
    total = (2 * matrix + other).toarray()
    assert_allclose(factor.solve(total), np.eye(factor.size), atol=1e-11)
    with pytest.raises(ValueError, match="outside the pattern"):
        factor.refactor(sparse.csc_array(np.ones(matrix.shape)))


@pytest.mark.parametrize("spoil", [-1.0, np.nan])
def test_a_failed_factor_raises_and_recovers(matrix, factor, spoil):
    before = factor.log_determinant()
    with pytest.raises(NotPositiveDefiniteError):
        factor.refactor(spoil * matrix)
    with pytest.raises(NotPositiveDefiniteError):
        factor.log_determinant()
    assert factor.refactor(matrix).log_determinant() == pytest.approx(before)


def test_copies_are_independent(matrix, factor):
    before = factor.log_determinant()
    copies = pickle.loads(pickle.dumps(factor)), copy.deepcopy(factor), copy.copy(factor)
    factor.refactor(3 * matrix)
    assert [each.log_determinant() for each in copies] == pytest.approx([before] * 3)


def test_the_given_order_gives_the_same_answers():
    matrix = sparse.csc_array(np.eye(6) * 7 + np.eye(6)[0] + np.eye(6)[:, :1])
    kept, right = SparseCholesky(matrix, reorder=False), np.arange(6.0)
    root = np.linalg.cholesky(matrix.toarray())
    np.testing.assert_allclose(kept.whiten(right), np.linalg.solve(root, right), atol=1e-12)
    np.testing.assert_allclose(
        kept.marginal_variances(), np.linalg.inv(matrix.toarray()).diagonal()
    )
