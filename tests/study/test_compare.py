import numpy as np
import pandas as pd
import pytest

import tailfield as tf
from tailfield.core import scores
from tailfield.study import scoring
from tailfield.study.attempts import ModelFailedWarning
from tailfield.testing import check_model
from tests.toys import BayesianMean, Broken, Line, Presence, field

STATIONS, HEIGHTS = field(n=40, days=10)
MODELS = {"flat": Line(), "sloped": Line(covariates="height")}


@pytest.fixture(scope="module")
def result():
    return tf.compare(MODELS, STATIONS, seed=1, thresholds=[20, tf.Quantile(0.9)], quantiles=[0.95])


def test_scores_equal_a_loop_over_the_folds(result):
    mean, sd = np.empty((2, len(STATIONS)))
    for fold in tf.folds.by_site(5).split(STATIONS, 1):
        fit = MODELS["sloped"].fit(STATIONS[fold.training_rows(len(STATIONS))])
        held = fit.predict(STATIONS[fold.test])
        mean[fold.test], sd[fold.test] = held.mean, held.sd
    seen, line = STATIONS.values, result.scores.loc["sloped"]
    assert line["rmse"] == pytest.approx(np.sqrt(np.mean((mean - seen) ** 2)))
    assert line["bias"] == pytest.approx(np.mean(mean - seen))
    assert line["crps"] == pytest.approx(scores.crps_normal(seen, mean, sd).mean())
    assert line["coverage"] == np.mean(np.abs(seen - mean) < 1.959964 * sd)
    assert {"brier_20", "brier_q0.9", "quantile_0.95"} <= set(result.scores)


def test_a_real_win_is_called_clear(result):
    assert result.verdict.startswith("“sloped” is clearly the best")
    assert "For values above 20, “sloped” scores best: " in result.verdict
    ratio = result.relative_to("flat").loc[("sloped", "rmse")]
    assert ratio["lower"] < ratio["ratio"] < ratio["upper"] < 1


def test_a_useless_covariate_is_no_clear_win():
    noisy = STATIONS.with_columns({"noise": np.random.default_rng(0).normal(size=len(STATIONS))})
    models = {"plain": MODELS["sloped"], "more": Line(covariates=["height", "noise"])}
    assert "no clear advantage over" in tf.compare(models, noisy, seed=1).verdict


def test_intervals_resample_sites_and_not_rows():
    gaps = np.random.default_rng(0).normal(size=100)
    loss = {"a": pd.DataFrame({"rmse": 1, "mae": 5 + np.repeat(gaps, 25)})}
    loss["b"] = loss["a"].assign(mae=5.0)
    table = scoring.differences(loss, np.repeat(np.arange(100), 25), seed=0)
    line = table.query("model == 'a' and score == 'mae'").iloc[0]
    assert line["upper"] - line["lower"] == pytest.approx(2 * 1.96 * gaps.std() / 10, rel=0.1)


def test_scores_by_day_and_of_monthly_averages(result):
    daily = result.scores_by("day").loc["sloped"]
    assert list(daily["rows"]) == [40] * 10
    assert np.mean(daily["rmse"] ** 2) == pytest.approx(result.scores.loc["sloped", "rmse"] ** 2)
    monthly = result.scores_of_averages("month").loc["sloped"]
    assert monthly["averages"] == 80
    assert monthly["rmse"] < 0.7 * result.scores.loc["sloped", "rmse"]


def test_a_failed_model_is_reported_and_the_others_go_on(result):
    with pytest.warns(ModelFailedWarning, match="never works"):
        found = tf.compare(MODELS | {"broken": Broken()}, STATIONS, seed=1)
    assert np.isnan(found.scores.loc["broken", "rmse"])
    assert found.scores.loc["sloped", "rmse"] == result.scores.loc["sloped", "rmse"]
    assert "“broken” failed" in found.verdict
    with pytest.raises(tf.InputError, match="Every model failed"):
        tf.compare({"broken": Broken()}, STATIONS)


def test_models_are_scored_on_the_same_rows():
    height, values = STATIONS.covariates("height")[:, 0], STATIONS.values.copy()
    height[:3], values[5] = np.nan, np.nan
    gappy = STATIONS.with_columns({"height": height}).with_values(values)
    with pytest.warns(tf.DataWarning) as caught:
        found = tf.compare(MODELS, gappy, seed=1)
    assert [str(each.message)[:16] for each in caught] == ["Left out 1 of 40", "3 held-out rows "]
    for _, rows in found.predictions.groupby("model"):
        assert list(rows["row"]) == [3, 4, *range(6, 400)]


def test_short_chains_are_marked():
    with pytest.warns(tf.ConvergenceWarning):
        found = tf.compare({"mean": BayesianMean()}, STATIONS, seed=1, sampler=tf.Sampler(draws=10))
    assert not found.scores.loc["mean", "converged"]
    assert "did not converge" in found.verdict


def test_presence_gets_the_prevalence_baseline():
    present = STATIONS.with_values(STATIONS.values > 22)
    found = tf.compare({"line": Presence(covariates="height")}, present, seed=1)
    assert found.scores.loc["prevalence", "auroc"] == 0.5
    assert found.scores.loc["line", "brier"] < found.scores.loc["prevalence", "brier"]


def test_a_stack_weights_the_better_model_and_conforms():
    fit = check_model(tf.Stack(MODELS), STATIONS, HEIGHTS)
    assert fit.weights["sloped"] > 0.95


def test_a_stack_mixes_models_that_each_know_half():
    rng = np.random.default_rng(3)
    a, b = rng.normal(size=(2, len(STATIONS)))
    stations = STATIONS.with_columns({"a": a, "b": b}).with_values(a + b)
    models = {"a": Line(covariates="a"), "b": Line(covariates="b")}
    found = tf.compare(models | {"stack": tf.Stack(models)}, stations, seed=1)
    assert found.scores["crps"].idxmin() == "stack"
    assert found.fits["stack"].weights["a"] == pytest.approx(0.5, abs=0.1)


class Counted(Line):
    fits = []  # noqa: RUF012

    def estimate(self, stations, *, seed, sampler):
        self.fits.append(len(stations))
        if len(self.fits) == 3:
            raise KeyboardInterrupt
        return super().estimate(stations, seed=seed, sampler=sampler)


def test_a_stopped_comparison_resumes_and_never_reuses_stale_folds(tmp_path, result):
    def run(stations=STATIONS, covariates="height"):
        before = len(Counted.fits)
        with tf.options(checkpoints=tmp_path):
            found = tf.compare({"sloped": Counted(covariates=covariates)}, stations, seed=1)
        return found.scores.loc["sloped", "crps"], len(Counted.fits) - before

    with pytest.raises(KeyboardInterrupt):
        run()
    assert run() == (result.scores.loc["sloped", "crps"], 3)
    assert run()[1] == 0
    assert run(STATIONS.with_values(STATIONS.values + (np.arange(400) == 7)))[1] == 5
    assert run(covariates=())[1] == 5
