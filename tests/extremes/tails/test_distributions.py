import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tailfield.data import InputError
from tailfield.extremes import tails

VALUES = np.array([-np.inf, -30, -1, 2.5, 3, 4, 9, 80, np.inf])
PROBABILITIES = np.array([0, 1e-12, 0.3, 0.999, 1])


@pytest.mark.parametrize("shape", [-0.7, -0.1, 0, 0.2, 1.5])
def test_both_families_equal_scipy(shape):
    gev, gpd = stats.genextreme(-shape, 2, 3), stats.genpareto(shape, 2, 3)
    finite = VALUES[1:-1]
    assert_allclose(tails.gev_cdf(VALUES, 2, 3, shape), gev.cdf(VALUES))
    assert_allclose(tails.gev_logpdf(finite, 2, 3, shape), gev.logpdf(finite))
    assert_allclose(tails.gev_quantile(PROBABILITIES, 2, 3, shape), gev.ppf(PROBABILITIES))
    assert_allclose(tails.gpd_cdf(VALUES, 2, 3, shape), gpd.cdf(VALUES))
    assert_allclose(tails.gpd_logpdf(finite, 2, 3, shape), gpd.logpdf(finite))
    assert_allclose(tails.gpd_quantile(PROBABILITIES, 2, 3, shape), gpd.ppf(PROBABILITIES))
    assert stats.kstest(tails.gev_sample(500, 2, 3, shape, seed=1), gev.cdf).pvalue > 0.01
    assert stats.kstest(tails.gpd_sample(500, 2, 3, shape, seed=1), gpd.cdf).pvalue > 0.01


@pytest.mark.parametrize("shape", [1e-300, -1e-17, 1e-12, -1e-8])
def test_precision_is_kept_through_shape_zero(shape):
    z = np.array([0.1, 2.0, 7.0])
    assert_allclose(-tails.gpd_logsf(z, shape=shape), z - shape * z**2 / 2, rtol=1e-14)
    gumbel = -np.log(-np.log(0.99))
    expected = gumbel + shape * gumbel**2 / 2
    assert_allclose(tails.gev_quantile(0.99, shape=shape), expected, rtol=1e-14)


def test_arguments_broadcast_and_missing_stays_missing():
    result = tails.gev_logpdf([[1.0], [np.nan]], scale=[1, 2, 3], shape=[-0.1, 0, 0.1])
    assert np.isfinite(result[0]).all() and np.isnan(result[1]).all()


def test_impossible_arguments_are_refused():
    with pytest.raises(InputError, match=r"scale must be positive.*-2"):
        tails.gev_cdf(1, scale=[1, -2])
    with pytest.raises(InputError, match="95 was given"):
        tails.gpd_quantile(95)
