import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from tailfield.core.resampling import resample
from tailfield.verification.surface import Surface

RNG = np.random.default_rng(1)
FIELDS = RNG.normal(size=(2, 9, 13))
COLUMN, ROW = RNG.uniform(-2, 14, 200), RNG.uniform(-2, 10, 200)


def test_bilinear_equals_scipy_on_and_off_the_grid():
    expected = [ndimage.map_coordinates(f, [ROW, COLUMN], order=1, mode="nearest") for f in FIELDS]
    assert_allclose(resample(FIELDS, COLUMN, ROW)[0], expected, atol=1e-12)


def test_bicubic_is_exact_for_a_quadratic():
    def quadratic(x, y):
        return x * x - 3 * x * y + 2 * y * y + y

    y, x = np.indices((9, 13))
    column, row = COLUMN.clip(1, 11), ROW.clip(1, 7)
    found = resample(quadratic(x, y)[None], column, row, "bicubic")[0][0]
    assert_allclose(found, quadratic(column, row), atol=1e-10)


@pytest.mark.parametrize("method", ["bilinear", "bicubic"])
def test_slopes_equal_finite_differences(method):
    values, slopes = resample(FIELDS, COLUMN, ROW, method)
    for slope, (dx, dy) in zip(slopes, 1e-7 * np.eye(2), strict=True):
        moved = resample(FIELDS, COLUMN + dx, ROW + dy, method)[0]
        assert_allclose(slope, (moved - values) / 1e-7, atol=1e-5)


def test_each_rule_for_the_outside():
    y, x = np.indices((40, 60))
    whole = 3 + np.sin(x / 7) * np.cos(y / 9)
    row, errors = np.arange(40.0), {}
    for outside in ("zero", "nearest", "kriged"):
        surface = Surface(whole[None, :, :50], outside, "bilinear")
        assert_allclose(surface.at(x[:, :50], y[:, :50])[0], whole[:, :50], atol=1e-12)
        errors[outside] = surface.at(np.full(40, 52.0), row)[0] - whole[:, 52]
    assert_allclose(errors["zero"], -whole[:, 52])
    assert_allclose(errors["nearest"], whole[:, 49] - whole[:, 52])
    assert errors["kriged"].std() < 0.7 * errors["nearest"].std()
