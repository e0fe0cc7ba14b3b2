import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from tailfield.core.gaussian_process import Covariance, Regression, Sample
from tailfield.core.reml import RestrictedLikelihood, estimate_covariance

TRUTH = Covariance("exponential", 2.0, (0.2, 0.2, 0.6), 0.3)


def simulate(n, seed=0, repeats=0):
    rng = np.random.default_rng(seed)
    inputs = rng.uniform(size=(n, 3))
    inputs = np.vstack([inputs, inputs[:repeats]])
    matrix = TRUTH.between(inputs, inputs) + TRUTH.nugget * np.eye(len(inputs))
    return inputs, 3 * inputs[:, 2] + np.linalg.cholesky(matrix) @ rng.normal(size=len(inputs))


def design(inputs):
    return np.column_stack([np.ones(len(inputs)), inputs[:, 2]])


def test_regression_solves_the_bordered_kriging_system():
    inputs, values = simulate(40)
    known, asked = inputs[:33], inputs[33:]
    matrix = TRUTH.between(known, known) + 0.3 * np.eye(33)
    cross, own = TRUTH.between(asked, known), TRUTH.between(asked, asked)
    bordered = np.block([[matrix, design(known)], [design(known).T, np.zeros((2, 2))]])
    right = np.vstack([cross.T, design(asked).T])
    solution = np.linalg.solve(bordered, right)
    fit = Regression(matrix, design(known), values[:33])

    joint = own - right.T @ solution
    expected = solution[:33].T @ values[:33], joint.diagonal()
    assert_allclose(fit.predict(cross, 2.0, design(asked)), expected)
    assert_allclose(fit.predict(cross, 2.0, design(asked), np.arange(33)), expected)
    assert_allclose(fit.joint(cross, own, design(asked)), joint, atol=1e-12)
    assert_allclose(fit.weights(cross, design(asked)), solution[:33].T, atol=1e-12)


@pytest.mark.parametrize("reach", [1e-9, 0.1])
def test_a_banded_covariance_is_inverted_exactly(reach):
    sample = Sample.gather(np.random.default_rng(0).uniform(size=(701, 2)), np.zeros(701))[0]
    matrix = Covariance("spherical", 2.0, (reach, reach), 0.3).of(sample)
    fit = Regression(matrix, np.ones((701, 1)), sample.values)
    assert_allclose(fit.precision @ matrix, np.eye(701), atol=1e-12)
    assert fit.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_leave_one_out_equals_refitting():
    inputs, values = simulate(25)
    matrix, terms = TRUTH.between(inputs, inputs) + 0.3 * np.eye(25), design(inputs)
    closed = np.array(Regression(matrix, terms, values).leave_one_out())
    for row in (0, 11, 24):
        rest = np.arange(25) != row
        fit = Regression(matrix[rest][:, rest], terms[rest], values[rest])
        found = fit.predict(matrix[[row]][:, rest], matrix[row, row], terms[[row]])
        assert_allclose(closed[:, [row]], found)


@pytest.mark.parametrize(
    ("family", "smoothness"),
    [("exponential", 0.5), ("spherical", 0.5), ("matern", 0.7), ("matern", 1.0), ("matern", 2.5)],
)
def test_the_gradient_equals_finite_differences(family, smoothness):
    sample = Sample.gather(*simulate(30, repeats=4))[0]
    likelihood = RestrictedLikelihood(
        [sample], [design(sample.inputs)], [0, 0, 1], family, smoothness
    )
    point = np.log([0.3, 0.5, 0.9])
    expected = optimize.approx_fprime(point, lambda at: likelihood.evaluate(at)[0], 1e-7)
    assert_allclose(likelihood.evaluate(point)[1], expected, atol=1e-4)


def test_the_deviance_is_that_of_the_error_contrasts_of_all_rows():
    inputs, values = simulate(30, repeats=5)
    sample = Sample.gather(inputs, values)[0]
    likelihood = RestrictedLikelihood([sample], [design(sample.inputs)], [0, 0, 1], "exponential")
    contrasts = linalg.null_space(design(inputs).T)

    def plainly(matrix):
        matrix, seen = contrasts.T @ matrix @ contrasts, contrasts.T @ values
        return np.linalg.slogdet(matrix)[1] + 33 * np.log(seen @ np.linalg.solve(matrix, seen))

    point = np.log([0.3, 0.5, 0.9])
    process = likelihood.covariance(point).between(inputs, inputs) + 0.3 * np.eye(35)
    found = likelihood.evaluate(point)[0] - likelihood.independent()
    assert found == pytest.approx(plainly(process) - plainly(np.eye(35)))


def test_reml_recovers_a_covariance_from_several_samples():
    samples = [Sample.gather(*simulate(150, seed))[0] for seed in range(12)]
    designs = [design(sample.inputs) for sample in samples]
    likelihood = RestrictedLikelihood(samples, designs, [0, 0, 1], "exponential")
    found, evidence = estimate_covariance(likelihood, [1.0, 0.1])
    assert_allclose([found.sill, found.nugget, *found.ranges], [2, 0.3, 0.2, 0.2, 0.6], rtol=0.3)
    assert evidence > 100
