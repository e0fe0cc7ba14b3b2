"""Simulated stations and proxies whose signal and discrepancy are known.

The six scenarios follow the slides, which name their ingredients but give no sizes. Here the truth
and each part of the discrepancy are Matern fields of smoothness 1.5, so none is drawn from the
fitted model. Distances are in local units, on a domain 100 wide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft

from tailfield.core.checks import check_count
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations, make_grid, sample_grid

_WIDTH, _LARGE, _MIDDLE, _SMALL = 100.0, 20.0, 10.0, 2.0  # the domain, and Matern ranges
_LEVEL, _SPREAD = 15.0, 3.0  # of the truth
_STATION_NOISE, _PROXY_NOISE = 0.2, 0.2  # like the discrepancies, in units of that spread


class _Recipe(NamedTuple):
    signal: float
    large: float
    small: float
    sites: int = 150


_SCENARIOS = {
    1: _Recipe(0.0, 0.8, 0.5),
    2: _Recipe(1.0, 0.2, 0.4, sites=40),
    3: _Recipe(1.0, 0.8, 0.5),
    4: _Recipe(1.0, 0.0, 0.5),
    5: _Recipe(1.0, 0.8, 0.0),
    6: _Recipe(1.0, 0.0, 0.0),
}


class Scenario(NamedTuple):
    """Stations and a proxy, with the field beneath both and the proxy's discrepancy from it."""

    stations: Stations
    proxy: xr.DataArray
    truth: xr.DataArray
    discrepancy: xr.DataArray


class SimulatedProxies(NamedTuple):
    """Stations, the proxies "useful" and "useless", and the true field."""

    stations: Stations
    proxies: dict[str, xr.DataArray]
    truth: xr.DataArray


def simulate_scenario(
    scenario: int,
    *,
    shape: tuple[int, int] = (40, 50),
    sites: int | None = None,
    seed: int | None = None,
) -> Scenario:
    """Simulate one of the slides' scenarios. One seed gives all six the same truth.

    1. Large- and small-scale discrepancy, and no signal.
    2. Signal, with small-scale and a little large-scale discrepancy, and only 40 stations.
    3. Signal, with large- and small-scale discrepancy.
    4. Signal, with small-scale discrepancy.
    5. Signal, with large-scale discrepancy.
    6. Signal, with white noise alone.

    Parameters
    ----------
    shape
        The grid's rows and columns.
    sites
        How many stations; by default 150, or 40 in scenario 2.

    Examples
    --------
    >>> case = simulate_scenario(2, seed=1)
    >>> len(case.stations), case.proxy.shape
    (40, (40, 50))
    """
    if scenario not in _SCENARIOS:
        raise InputError(f"scenario is {scenario!r}; it must be a whole number from 1 to 6.")
    recipe, rng = _SCENARIOS[scenario], np.random.default_rng(seed)
    truth = _truth(shape, rng)
    proxy, discrepancy = _proxy(truth, recipe, "proxy", rng)
    count = recipe.sites if sites is None else sites
    return Scenario(_stations(truth, count, rng), proxy, truth, discrepancy)


def simulate_proxies(
    *, shape: tuple[int, int] = (24, 30), sites: int = 60, seed: int | None = None
) -> SimulatedProxies:
    """Simulate stations with two proxies that look alike, of which only one carries signal.

    "useful" is the truth with a mostly large-scale discrepancy; "useless" is discrepancy alone.
    """
    rng = np.random.default_rng(seed)
    truth = _truth(shape, rng)
    recipes = {"useful": _Recipe(1.0, 0.5, 0.1), "useless": _SCENARIOS[1]}
    proxies = {name: _proxy(truth, recipe, name, rng)[0] for name, recipe in recipes.items()}
    return SimulatedProxies(_stations(truth, sites, rng), proxies, truth)


def _truth(shape: tuple[int, int], rng: Generator) -> xr.DataArray:
    for size in shape:
        check_count("each side of shape", size, 3)
    field = 0.92 * _matern(shape, _MIDDLE, rng) + 0.39 * _matern(shape, _SMALL, rng)
    y, x = ((np.arange(size) + 0.5) * _WIDTH / shape[1] for size in shape)
    return make_grid(_LEVEL + _SPREAD * field, x, y, name="truth")


def _proxy(
    truth: xr.DataArray, recipe: _Recipe, name: str, rng: Generator
) -> tuple[xr.DataArray, xr.DataArray]:
    large, small = (_matern(truth.shape, reach, rng) for reach in (_LARGE, _SMALL))
    departure = _SPREAD * (recipe.large * large + recipe.small * small)
    discrepancy = truth.copy(data=(1 - recipe.signal) * _LEVEL + departure)
    noise = _SPREAD * _PROXY_NOISE * rng.standard_normal(truth.shape)
    proxy = recipe.signal * truth + discrepancy + noise
    return proxy.rename(name), discrepancy.rename("discrepancy")


def _stations(truth: xr.DataArray, count: int, rng: Generator) -> Stations:
    check_count("sites", count)
    height = _WIDTH * truth.shape[0] / truth.shape[1]
    x, y = rng.uniform(0, _WIDTH, count), rng.uniform(0, height, count)
    places = Stations.from_arrays(x, y, site=[f"s{number:04d}" for number in range(count)])
    noise = _SPREAD * _STATION_NOISE * rng.standard_normal(count)
    return places.with_values(sample_grid(truth, places) + noise)


def _matern(shape: tuple[int, ...], reach: float, rng: Generator) -> Array:
    """Part of a field on a larger torus, scaled to a mean of zero and a variance of one."""
    up, across = (fft.fftfreq(3 * size, _WIDTH / shape[1]) for size in shape)
    gain = (1 + (2 * np.pi * reach) ** 2 * (up[:, None] ** 2 + across**2)) ** -1.25
    field = fft.ifft2(gain * fft.fft2(rng.standard_normal(gain.shape))).real[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()
