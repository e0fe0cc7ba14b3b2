import numpy as np
import pytest
from numpy.testing import assert_allclose

from tailfield.core.covariances import correlation, matern

DISTANCES = np.array([0.0, 1e-9, 0.3, 2.0, 900.0])


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_closed_forms_equal_the_bessel_form(smoothness):
    general = matern(DISTANCES, 0.7, smoothness + 1e-10)
    assert_allclose(matern(DISTANCES, 0.7, smoothness), general, atol=1e-8)


def test_spherical_and_exponential():
    assert_allclose(correlation("spherical", np.array([0, 1.0, 2, 3]), 2), [1, 0.3125, 0, 0])
    assert_allclose(correlation("exponential", DISTANCES, 2), matern(DISTANCES, 2, 0.5))
