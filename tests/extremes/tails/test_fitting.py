import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailfield as tf
from tailfield.extremes import tails

EVD = json.loads(Path(__file__).with_name("evd_reference.json").read_text())


@pytest.mark.parametrize("case", [name for name in EVD if name != "clusters"])
def test_fits_equal_r_evd(case):
    evd = EVD[case]
    if case.startswith("gev"):
        fit, period = tails.fit_gev(evd["values"]), 20
    else:
        fit, period = tails.fit_gpd(evd["values"], threshold=5, per_year=10), 5
    assert_allclose(fit.summary()["estimate"], evd["estimate"], atol=1e-4)
    assert_allclose(fit.summary()["sd"], evd["sd"], atol=1e-3)
    assert_allclose(-2 * fit.log_likelihood, evd["deviance"], atol=1e-5)
    interval = fit.return_levels(period).loc[period, ["lower", "upper"]]
    assert_allclose(interval, evd["interval"], rtol=1e-3)


@pytest.mark.parametrize(("offset", "factor"), [(0, 1e-9), (1e9, 1e6), (-273.15, 1)])
def test_units_do_not_matter(offset, factor):
    values = tails.gev_sample(200, 10, 2, 0.2, seed=1)
    for fit in (tails.fit_gev, tails.fit_gpd):
        plain, converted = fit(values), fit(offset + factor * values[::-1])
        assert converted.shape == pytest.approx(plain.shape, abs=1e-6)
        levels = (converted.return_levels(100) - offset) / factor
        assert_allclose(levels, plain.return_levels(100), rtol=1e-4)


@pytest.mark.parametrize("shape", [-0.8, -0.4, 0.5, 1.0, 2.0])
def test_the_maximum_is_found_for_awkward_shapes(shape):
    for seed in range(3):
        values = tails.gev_sample(150, 5, 3, shape, seed=seed)
        polished = stats.genextreme.fit(values, -shape, loc=5, scale=3)
        best = stats.genextreme.logpdf(values, *polished).sum()
        assert tails.fit_gev(values).log_likelihood > best - 1e-5


def test_return_levels_are_quantiles():
    values = tails.gev_sample(400, 10, 2, -0.2, seed=2)
    gev, gpd = tails.fit_gev(values), tails.fit_gpd(values, tf.Quantile(0.75))
    assert isinstance(gev.return_level(50), float)
    level = gev.return_level([2, 50])
    assert_allclose(tails.gev_cdf(level, gev.location, gev.scale, gev.shape), [0.5, 0.98])
    above = 1 - tails.gpd_cdf(gpd.return_level(50), gpd.threshold, gpd.scale, gpd.shape)
    assert 0.25 * above == pytest.approx(1 / 50)


@pytest.mark.slow
def test_profile_intervals_cover():
    truth = tails.gev_quantile(0.98, shape=0.1)
    fits = (tails.fit_gev(tails.gev_sample(50, shape=0.1, seed=seed)) for seed in range(150))
    table = pd.concat(fit.return_levels(50) for fit in fits)
    assert 0.9 <= np.mean((table["lower"] < truth) & (truth < table["upper"])) <= 0.99


def test_a_shape_at_its_bound_warns():
    capped = np.minimum(tails.gev_sample(40, seed=1), 0.5)
    with pytest.warns(tf.DataWarning, match="stopped at its bound, -1"):
        assert tails.fit_gev(capped).summary()["sd"].isna().all()
    with pytest.warns(tf.DataWarning, match="stopped at its bound, -1"):
        tails.fit_gpd(capped, threshold=-1)
    with pytest.warns(tf.DataWarning, match="stopped at its bound, 3"):
        tails.fit_gev(tails.gev_sample(200, shape=4, seed=1))


def test_missing_values_are_counted():
    values = tails.gev_sample(30, seed=1)
    with pytest.warns(tf.DataWarning, match="2 missing values of 32"):
        assert tails.fit_gev([np.nan, *values, np.inf]).shape == tails.fit_gev(values).shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tails.fit_gev([]), "Found 0 maxima and need at least 5"),
        (lambda: tails.fit_gev([1, 2, 3]), "Found 3 maxima and need at least 5"),
        (lambda: tails.fit_gev([4] * 30), "constant.*found 1 distinct and need at least 3"),
        (lambda: tails.fit_gev([0] * 12 + [1, 2, 4, 5, 9]), "12 of the 17 maxima equal"),
        (lambda: tails.fit_gev([1, 2, "high", 4, 5]), "not numbers, the first being 'high'"),
        (lambda: tails.fit_gev([3, 4, 5, 7, 9, -999]), "1 values are -999"),
        (lambda: tails.fit_gev(np.ones((4, 5))), r"one series.*\(4, 5\)"),
        (
            lambda: tails.fit_gpd(range(50), 60),
            "Found 0 values above.*least 5.*largest value is 49",
        ),
        (lambda: tails.fit_gpd(range(50), 30, run=1), "Found 1 cluster peaks"),
        (lambda: tails.fit_gev(EVD["gev 0"]["values"]).return_level(0.5), "exceed 1 block"),
        (lambda: tails.fit_gpd(EVD["gpd 0"]["values"], 5).return_level(1), "once in 1.25"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(tf.InputError, match=message):
        call()


def test_threshold_diagnostics_follow_the_gpd():
    values = tails.gpd_sample(5000, 0, 2, 0.2, seed=1)
    life = tails.mean_residual_life(values, [1, 3])
    assert_allclose(life["mean_excess"], (2 + 0.2 * life.index) / 0.8, rtol=0.06)
    stability = tails.threshold_stability(values, [1, 3])
    assert_allclose(stability["shape"], 0.2, atol=0.06)
    assert_allclose(stability["modified_scale"], 2, atol=0.3)


def test_plots_draw_the_data():
    values = tails.gev_sample(300, seed=1)
    fit = tails.fit_gpd(values, per_year=30)
    for ax in (fit.plot(), fit.plot_qq()):
        assert_allclose(ax.lines[-1].get_ydata(), np.sort(values)[-30:])
    for plot in (tails.plot_mean_residual_life, tails.plot_threshold_stability):
        assert plot(values, [0, 1]).lines[0].get_xdata().tolist() == [0, 1]
