import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tailfield as tf
from tailfield.core import execution, sampler
from tailfield.core.calibration import geweke, simulation_based_calibration
from tailfield.core.hamiltonian import Hamiltonian
from tailfield.core.laplace import find_mode
from tailfield.core.posterior import Posterior
from tailfield.core.sampler import run_chains
from tailfield.core.steps import Independence, RandomWalk, slice_step
from tests.toys import BayesianMean, MeanKernel, field

STATIONS, _ = field(30)
COVARIANCE = np.array([[4.0, 0.15], [0.15, 0.01]])
PRECISION = np.linalg.inv(COVARIANCE)


def log_density(x):
    return -0.5 * x @ PRECISION @ x


def with_gradient(x):
    return log_density(x), -PRECISION @ x


def test_the_default_runs_until_converged_and_finds_the_posterior():
    fit = BayesianMean().fit(STATIONS, seed=1)
    row = fit.summary().loc["level"]
    assert fit.converged and row.rhat < 1.01 and row.ess_bulk > 400
    assert abs(row["mean"] - STATIONS.values.sum() / 30.01) < 4 * row.sd / np.sqrt(row.ess_bulk)
    assert row.sd == pytest.approx(30.01**-0.5, rel=0.1)
    assert fit.trace["posterior"]["level"].dims == ("chain", "draw")
    assert_array_equal(fit.posterior.latent["mean"][:, 0], fit.posterior.latent["level"])
    assert 100 <= fit.posterior.kept <= 320


@pytest.mark.parametrize("chains", [1, 3])
def test_a_short_run_warns_and_names_what_fell_short(chains):
    with pytest.warns(tf.ConvergenceWarning, match=r"level \(R-hat"):
        fit = BayesianMean().fit(STATIONS, seed=1, sampler=tf.Sampler(chains=chains, draws=20))
    assert fit.posterior.scalars["level"].shape == (chains, 20)
    assert "NOT CONVERGED" in repr(fit)


def test_chains_stuck_apart_have_not_converged():
    stuck = np.repeat([[0.0], [1.0]], 1000, axis=1)
    assert not Posterior(scalars={"a": stuck}, watched=np.empty((2, 1000, 0)), latent={}).converged


def test_workers_and_round_lengths_do_not_change_the_result(monkeypatch):
    alone = BayesianMean().fit(STATIONS, seed=2).posterior
    monkeypatch.setattr(execution, "PROCESS_START_SECONDS", -1.0)
    monkeypatch.setattr(sampler, "ROUND_SECONDS", 0.5)
    with tf.options(workers=2):
        together = BayesianMean().fit(STATIONS, seed=2).posterior
    assert_array_equal(alone.scalars["level"], together.scalars["level"])
    assert_array_equal(alone.latent["mean"], together.latent["mean"])


def test_interrupted_chains_resume_to_the_same_numbers(tmp_path, monkeypatch):
    steps, step = [], MeanKernel.step

    def counted(self, *arguments):
        steps.append(1)
        if len(steps) == interrupt_at:
            raise KeyboardInterrupt
        return step(self, *arguments)

    monkeypatch.setattr(MeanKernel, "step", counted)
    interrupt_at = None
    unbroken = BayesianMean().fit(STATIONS, seed=3).posterior
    total = interrupt_at = len(steps)
    with tf.options(checkpoints=tmp_path):
        steps.clear()
        with pytest.raises(KeyboardInterrupt):
            BayesianMean().fit(STATIONS, seed=3)
        interrupt_at = None
        other = BayesianMean().fit(STATIONS.with_values(STATIONS.values + 50), seed=3).posterior
        steps.clear()
        resumed = BayesianMean().fit(STATIONS, seed=3).posterior
    assert len(steps) < total
    assert_array_equal(resumed.scalars["level"], unbroken.scalars["level"])
    assert other.scalars["level"].min() > unbroken.scalars["level"].max()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["walk", "independence", "diagonal", "dense", "slice"])
def test_each_step_samples_a_badly_scaled_gaussian(kind):
    rng, x, draws = np.random.default_rng(4), np.zeros(2), []
    mover = {
        "walk": RandomWalk.around(x, np.eye(2)),
        "independence": Independence.around(x + 0.1, 2 * COVARIANCE),
        "diagonal": Hamiltonian.scaled(np.ones(2)),
        "dense": Hamiltonian.scaled(np.linalg.cholesky(COVARIANCE)),
    }.get(kind)
    for i in range(12_000 if kind == "walk" else 4000):
        tuning = i / 1000 if i < 1000 else None
        if kind == "slice":
            x = np.array(
                [slice_step(x[0], lambda a, b=x[1]: log_density(np.array([a, b])), 2, rng), x[1]]
            )
            x = np.array(
                [x[0], slice_step(x[1], lambda b, a=x[0]: log_density(np.array([a, b])), 1, rng)]
            )
        elif isinstance(mover, Hamiltonian):
            x, _ = mover.step(x, with_gradient, rng, tuning)
        else:
            x, _ = mover.step(x, log_density(x), log_density, rng, tuning)
        draws.append(x)
    assert_allclose(np.cov(np.array(draws[1000:]).T), COVARIANCE, rtol=0.15)


@pytest.mark.parametrize("gradient", [False, True])
def test_laplace_is_exact_for_a_gaussian(gradient):
    mode = find_mode(with_gradient if gradient else log_density, np.ones(2), gradient=gradient)
    assert_allclose(mode.position, 0, atol=5e-3)
    assert_allclose(mode.covariance, COVARIANCE, rtol=1e-5)
    assert_allclose(mode.draw(10, np.random.default_rng(0)).mean(axis=0), mode.position, atol=1e-12)


@pytest.mark.parametrize(("variance", "passes"), [(0.5, True), (0.75, False)])
def test_geweke_tells_a_right_conditional_from_a_wrong_one(variance, passes):
    def with_data(mean, rng):
        return mean, mean + rng.normal()

    z = geweke(
        lambda rng: with_data(rng.normal(), rng),
        lambda state, rng: with_data(state[1] / 2 + np.sqrt(variance) * rng.normal(), rng),
        lambda state: {"mean": state[0], "gap": state[1] - state[0]},
        chains=200,
    )
    assert (z.abs().max() < 4) == passes


@pytest.mark.parametrize(("copies", "passes"), [(1, True), (6, False)])
def test_calibration_catches_data_counted_too_often(copies, passes):
    def replicate(seed):
        rng = np.random.default_rng(seed)
        level = rng.normal(0, 10)
        kernel = MeanKernel(np.tile(rng.normal(level, 1, 3), copies))
        return {"level": level}, run_chains(kernel, tf.Sampler(chains=1, draws=150), seed + 1)

    assert (simulation_based_calibration(replicate, replicates=80)["level"] > 0.005) == passes


def test_bad_sampler_settings():
    with pytest.raises(tf.InputError, match="chains is 0"):
        tf.Sampler(chains=0)
    with pytest.raises(tf.InputError, match="no Laplace approximation"):
        BayesianMean().fit(STATIONS, sampler=tf.Laplace())
