from types import SimpleNamespace

import numpy as np
import pytest

from tailfield.data import Stations
from tailfield.extremes import simulate_maxima


@pytest.fixture(scope="session")
def region():
    """A 7 by 4 lattice under three storm tracks, with maxima that grow eastwards and with time."""
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(7.0), np.arange(4.0), indexing="ij"))
    height = np.random.default_rng(0).normal(500, 100, len(x))
    sites = Stations.from_arrays(x, y, covariates={"height": height})
    weights = np.exp(-((x[:, None] - [0, 4, 6]) ** 2 + (y[:, None] - [1, 3, 0]) ** 2) / 4)
    weights /= weights.sum(axis=1, keepdims=True)
    years = np.arange(1981, 2021)
    location = 30 + 2 * x + 0.2 * (years[:, None] - 2020)
    settings = {"dependence": 0.4, "scale": 3.0, "shape": 0.1}
    maxima = simulate_maxima(sites, weights, years=years, location=location, seed=1, **settings)
    return SimpleNamespace(sites=sites, weights=weights, maxima=maxima)
