"""The conformance test that every model passes, yours included."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

from tailfield.core.archive import load
from tailfield.core.model import BayesianFit, Fit, Model
from tailfield.core.posterior import ConvergenceWarning
from tailfield.core.prediction import Prediction
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.targets import TargetLike
from tailfield.data import DataWarning, Stations

__all__ = ["check_model"]

_DRAWS = 400


def check_model(
    model: Model,
    stations: Stations,
    grid: TargetLike,
    *,
    sampler: Sampler | Laplace | None = None,
) -> Fit:
    """Fit a model twice and check its contract; raise AssertionError on a breach.

    It must give the same result for the same seed, predict proper distributions at stations and on
    `grid` whatever the order and company of the rows, draw from those distributions, describe and
    plot itself, and predict the same after saving and loading. Chains need not converge.

    Returns
    -------
    Fit
        The fit that was checked.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        fit, again = (model.fit(stations, seed=1, sampler=sampler) for _ in range(2))
        _require(isinstance(fit, Fit), "fit must return a Fit")
        rows = np.unique(np.linspace(0, len(fit.stations) - 1, 12).astype(int))
        points = fit.stations[rows]
        prediction = fit.predict(points)
        assert_array_equal(again.predict(points).mean, prediction.mean, "same seed, same result")
        _check_distribution(prediction, points.values)
        _check_draws(prediction)
        _check_rows_are_independent_of_company(fit, points, prediction)
        _require(not np.isnan(fit.predict(points, latent=True).mean).any(), "latent mean is NaN")
        _check_grid(fit, grid)
        _check_description(fit)
        _check_saving(fit, points, prediction)
    return fit


def _require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _check_distribution(prediction: Prediction, observed: np.ndarray) -> None:
    _require(prediction.mean.shape == prediction.sd.shape == observed.shape, "one value a row")
    _require(np.isfinite(prediction.mean).all(), "the mean must be finite")
    _require((prediction.sd >= 0).all(), "sd must not be negative or NaN")
    low, middle, high = prediction.quantile(np.array([0.1, 0.5, 0.9]))
    _require(((low <= middle) & (middle <= high)).all(), "quantiles must increase")
    nudge = 1e-6 * (high - low + np.abs(high)) + 1e-12
    _require((prediction.exceedance(high + nudge) <= 0.12).all(), "quantile and exceedance differ")
    _require((prediction.exceedance(high - nudge) >= 0.08).all(), "quantile and exceedance differ")
    _require((prediction.crps(observed) >= 0).all(), "the CRPS must not be negative or NaN")
    _require({"mean", "sd", "lower", "upper"} <= set(prediction.to_frame()), "to_frame's columns")


def _check_draws(prediction: Prediction) -> None:
    for joint in (True, False):
        draws = prediction.sample(_DRAWS, seed=1, joint=joint)
        _require(draws.shape == (_DRAWS, *prediction.shape), "draws lie on the first axis")
        assert_array_equal(draws, prediction.sample(_DRAWS, seed=1, joint=joint), "seeded draws")
        for p in (0.25, 0.75):
            level = prediction.quantile(p)
            gap = np.abs((draws > level).mean(axis=0) - prediction.exceedance(level)).max()
            _require(gap < 0.15, f"draws (joint={joint}) miss the marginals by {gap:.2f}")


def _check_rows_are_independent_of_company(fit: Fit, points: Stations, whole: Prediction) -> None:
    some = np.arange(len(points))[::-2]
    part = fit.predict(points[some].with_values(np.full(len(some), np.nan)))
    message = "a row's prediction must not depend on other rows, their order or their values"
    tolerance = 1e-6 * np.abs(whole.mean).max()
    assert_allclose(part.mean, whole.mean[some], rtol=1e-5, atol=tolerance, err_msg=message)
    assert_allclose(part.sd, whole.sd[some], rtol=1e-4, atol=tolerance, err_msg=message)


def _check_grid(fit: Fit, grid: TargetLike) -> None:
    maps = fit.predict(grid).to_xarray()
    _require(maps["mean"].dims[-2:] == ("y", "x"), "a map has dims ([time,] y, x)")
    known = np.isfinite(maps["mean"].to_numpy())
    _require(known.any(), "the map is empty")
    ordered = (maps["lower"] <= maps["upper"]) & (maps["sd"] >= 0)
    _require(ordered.to_numpy()[known].all(), "a map's intervals must be in order")


def _check_description(fit: Fit) -> None:
    from matplotlib.figure import Figure

    summary = fit.summary()
    _require(isinstance(summary, pd.DataFrame) and len(summary), "summary must be a table")
    _require(len(repr(fit)) < 1000 and len(repr(fit.model)) < 1000, "a repr must be short")
    if isinstance(fit, BayesianFit):
        expected = ["mean", "sd", "lower", "upper", "rhat", "ess_bulk", "ess_tail"]
        _require(list(summary.columns) == expected, f"summary's columns must be {expected}")
        _require({"chain", "draw"} <= set(fit.trace["posterior"].dims), "the trace's dims")
    ax = Figure().subplots()
    _require(fit.plot(ax=ax) is ax, "plot must draw on the axes given and return them")
    for panel in fit.panels():
        _require(panel.draw or panel.table is not None, f"panel {panel.title!r} is empty")
        if panel.draw:
            panel.draw(ax=Figure().subplots())


def _check_saving(fit: Fit, points: Stations, prediction: Prediction) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.tf")
        loaded = load(Path(folder) / "fit.tf")
    _require(type(loaded) is type(fit), "a loaded fit must have its class")
    restored = loaded.predict(points)
    for name in ("mean", "sd"):
        found, expected = getattr(restored, name), getattr(prediction, name)
        assert_allclose(found, expected, rtol=1e-12, err_msg="a loaded fit must predict the same")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
