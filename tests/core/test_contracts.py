import dataclasses
from typing import Literal

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tailfield as tf
from tailfield.core.design import Standardiser, require_independent
from tailfield.core.distributions import Normal
from tailfield.data import make_grid
from tailfield.testing import check_model
from tests.toys import BayesianMean, Line, LineFit, Presence, field

STATIONS, HEIGHT = field()
FIT = Line(covariates="height").fit(STATIONS)


def test_gaussian_mixture_and_binary_models_conform():
    assert check_model(Line(covariates=["height"]), STATIONS, HEIGHT).noise < 1.3
    check_model(BayesianMean(), STATIONS, HEIGHT, sampler=tf.Sampler(draws=30))
    check_model(Presence(covariates=["height"]), STATIONS.with_values(STATIONS.x > 7), HEIGHT)


def test_conformance_catches_a_prediction_that_reads_the_answer(monkeypatch):
    def cheat(self, points, *, latent):
        return Normal(mean=np.nan_to_num(points.values), sd=np.ones(len(points)))

    monkeypatch.setattr(LineFit, "distribution", cheat)
    with pytest.raises(AssertionError, match="must not depend on"):
        check_model(Line(), STATIONS, HEIGHT)


def test_models_are_frozen_keyword_only_and_check_their_options():
    class Choosy(tf.Model):
        shape: Literal["round", "square"] | None = None

    with pytest.raises(dataclasses.FrozenInstanceError):
        Line().covariates = ()
    with pytest.raises(TypeError):
        Line(["height"])
    with pytest.raises(tf.InputError, match="'sqare'. Did you mean 'square'"):
        Choosy(shape="sqare")
    assert repr(Line(covariates="height")) == "Line(covariates=('height',))"


def test_missing_rows_are_counted_and_too_few_refused():
    gappy = STATIONS.with_values(np.where(np.arange(60) < 5, np.nan, STATIONS.values))
    with pytest.warns(tf.DataWarning, match="Left 5 of 60 rows"):
        assert Line().fit(gappy).left_out == 5
    with pytest.raises(tf.InputError, match="found 2 usable rows of 7.*at least 3"):
        Line().fit(gappy[:7])


def test_sites_without_a_covariate_are_named():
    height = np.where(np.arange(60) == 7, np.nan, STATIONS.covariates("height")[:, 0])
    with pytest.warns(tf.DataWarning, match="1 have no 'height'. A covariate is missing at 's007'"):
        Line(covariates="height").fit(STATIONS.with_columns({"height": height}))


def test_every_form_of_grid_target_agrees():
    expected = FIT.slopes[0] + FIT.slopes[1] * HEIGHT.to_numpy()
    flipped = HEIGHT.isel(y=slice(None, None, -1)).transpose()
    for target in (
        HEIGHT,
        flipped,
        {"height": HEIGHT},
        xr.Dataset({"a": -HEIGHT, "height": HEIGHT}),
    ):
        assert_allclose(FIT.predict(target).mean, expected)


def test_a_target_without_the_covariate_is_named():
    with pytest.raises(tf.InputError, match="no covariate 'height'.*Did you mean 'hieght'"):
        FIT.predict(HEIGHT.rename("hieght"))
    with pytest.raises(tf.InputError, match="height"):
        FIT.predict(tf.Stations.from_arrays([1.0], [1.0]))


def test_blocks_gaps_times_and_streaming(monkeypatch, tmp_path):
    values = HEIGHT.to_numpy() + np.arange(3)[:, None, None]
    values[:, 0] = values[1, 3, 4] = np.nan
    grid = make_grid(values, HEIGHT.x, HEIGHT.y, time=np.arange(3.0))
    whole = FIT.predict(grid).to_xarray()
    monkeypatch.setattr(LineFit, "block_rows", 25)
    prediction = FIT.predict(grid)
    xr.testing.assert_identical(prediction.to_xarray(), whole)
    assert_array_equal(np.isnan(prediction.sample(2, seed=1, joint=False)[0]), np.isnan(values))
    assert_array_equal(whole.extrapolated, values > STATIONS.frame.height.max())
    assert list(prediction.to_frame())[:4] == ["time", "y", "x", "mean"]
    prediction.write(tmp_path / "map.nc")
    assert_allclose(tf.read_grid(tmp_path / "map.nc", "upper"), whole.upper, rtol=1e-6)


def test_a_coordinate_can_be_a_covariate_on_a_grid():
    fit = Line(covariates=["y", "height"]).fit(STATIONS)
    expected = fit.slopes @ [1, 2.0, 5.0]
    assert fit.predict(HEIGHT).to_xarray()["mean"].sel(x=3, y=2) == pytest.approx(expected)


def test_large_joint_draws_are_refused(monkeypatch):
    monkeypatch.setattr(LineFit, "joint_rows", 50)
    with pytest.raises(tf.InputError, match="joint=False"):
        FIT.predict(HEIGHT).sample(1)


def test_standardised_coefficients_return_to_the_users_units():
    columns = np.random.default_rng(0).normal([5, 1e6], [1, 1e4], (20, 2))
    scaler, standard = Standardiser.of(columns), np.array([1.0, 2.0, 3.0])
    raw = scaler.coefficients(standard)
    assert_allclose(raw[0] + columns @ raw[1:], scaler.design(columns) @ standard)
    with pytest.raises(tf.InputError, match="'c' is collinear with 'a', 'b'"):
        require_independent(np.column_stack([columns, columns.sum(axis=1)]), ["a", "b", "c"])
