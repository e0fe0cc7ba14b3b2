"""Moving smoke plumes, and the four simulated scenarios of Majumder et al. (2021, section 4)."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from tailfield.data import InputError, Stations, make_grid
from tailfield.downscaling.layers import apply_filters, bernstein_weights

ScenarioName = Literal["plain", "smoothed", "translation", "diffeomorphism"]

_CELL_KM = 4.0
_PUFF_LIFE = 24
# By how much the mean squared error of plain regression exceeds the noise in the paper's Table 1.
_REGRESSION_EXCESS = {"smoothed": 0.29, "translation": 0.65, "diffeomorphism": 0.53}


class Scenario(NamedTuple):
    """A simulated forecast and the readings of stations that it describes imperfectly.

    Besides ``value``, the stations' table holds the truth: ``mean``, the reading without its
    noise, and ``dx`` and ``dy``, the displacement in km. As in the paper, a station reads the
    cell nearest to where that carries it.
    """

    forecast: xr.DataArray
    stations: Stations


def simulate_plumes(
    *, hours: int = 24, shape: tuple[int, int] = (95, 200), fires: int = 12, seed: int | None = None
) -> xr.DataArray:
    """Simulate hourly smoke, as log(1 + concentration), on a local grid of 4 km cells.

    Each fire releases a puff every half hour. Puffs drift on a wind that veers, spread and thin
    as they age, and are broken up by eddies a few cells wide.

    Parameters
    ----------
    hours
        The number of fields.
    shape
        Rows and columns. The default is the paper's grid over Washington State.
    fires
        The number of sources.
    seed
        The same seed gives the same smoke.

    Examples
    --------
    >>> simulate_plumes(hours=3, shape=(20, 30), seed=1).shape
    (3, 20, 30)
    """
    if min(hours, fires) < 1 or min(shape) < 2:
        raise InputError(
            f"Cannot simulate {fires} fires for {hours} hours on {shape} cells: "
            "at least one fire, one hour and two rows and columns are needed."
        )
    rng = np.random.default_rng(seed)
    size = np.sqrt(shape[0] * shape[1])
    releases = 2 * (hours + _PUFF_LIFE)
    source = rng.uniform(0.05, 0.95, (fires, 2)) @ [shape[1], 1j * shape[0]]
    veer = rng.normal(0, 0.2, (releases, 1)) + rng.normal(0, 0.08, (releases, fires))
    heading = rng.uniform(0, 2 * np.pi) + veer.cumsum(axis=0)
    travelled = 0.012 * size * np.exp(1j * heading).cumsum(axis=0)
    flare = ndimage.gaussian_filter1d(rng.normal(0, 3, (releases, fires)), 5, axis=0)
    age = np.arange(2 * _PUFF_LIFE)[:, None]
    radius = size * (0.012 + 0.0012 * age)
    rows, columns = np.arange(shape[0]), np.arange(shape[1])

    smoke = np.empty((hours, *shape))
    for hour in range(hours):
        now = 2 * (hour + _PUFF_LIFE)
        released = now - age[:, 0]
        centre = source + travelled[now] - travelled[released]
        peak = 60 * np.exp(flare[released] - age / 24) * (radius[0] / radius) ** 2
        across = np.exp(-0.5 * ((columns - centre.real[..., None]) / radius[..., None]) ** 2)
        up = np.exp(-0.5 * ((rows - centre.imag[..., None]) / radius[..., None]) ** 2)
        eddies = ndimage.gaussian_filter(rng.standard_normal(shape), 0.8)
        puffs = np.tensordot(peak[..., None] * up, across, axes=([0, 1], [0, 1]))
        smoke[hour] = np.log1p(puffs * np.exp(0.8 * eddies / eddies.std()))
    time = pd.date_range("2015-08-18", periods=hours, freq="h").to_numpy()
    return make_grid(smoke, _CELL_KM * columns, _CELL_KM * rows, time=time, name="smoke")


def simulate_scenario(
    scenario: ScenarioName,
    *,
    sites: int = 50,
    hours: int = 120,
    shape: tuple[int, int] = (95, 200),
    seed: int | None = None,
) -> Scenario:
    """Simulate one of the paper's four scenarios on moving plumes, with noise of variance 1.

    Parameters
    ----------
    scenario
        ``"plain"``: readings are ``1.5 + 0.25 * forecast``. ``"smoothed"``: they follow ten
        spectral layers with falling coefficients. ``"translation"``: the smoothed forecast is
        read 16% of the grid to the east and north. ``"diffeomorphism"``: it is read through the
        paper's smooth warp. In the last three the signal is scaled so that plain regression errs
        as much as in the paper's Table 1.
    sites
        The number of stations, each at the centre of a cell drawn at random.
    hours, shape, seed
        As in `simulate_plumes`.

    Examples
    --------
    >>> forecast, stations = simulate_scenario("translation", sites=9, hours=4, shape=(21, 26))
    >>> len(stations), round(float(stations.frame["dx"].mean()))
    (36, 16)
    """
    if scenario not in get_args(ScenarioName):
        raise InputError(
            f"There is no scenario {scenario!r}. Choose from {get_args(ScenarioName)}."
        )
    if not 1 <= sites <= shape[0] * shape[1]:
        raise InputError(f"sites={sites} must be from 1 to the {shape[0] * shape[1]} cells.")
    rng = np.random.default_rng(seed)
    forecast = simulate_plumes(hours=hours, shape=shape, seed=int(rng.integers(2**32)))
    row, column = np.divmod(rng.choice(shape[0] * shape[1], sites, replace=False), shape[1])
    position = np.stack([column, row])
    span = np.array([[shape[1] - 1], [shape[0] - 1]])
    displacement = span * _true_displacement(scenario, *(position / span))
    raw = forecast.to_numpy()[:, row, column]

    if scenario == "plain":
        signal = 0.25 * raw
    else:
        slopes = np.sort(rng.normal(0.25, 0.25, 10))[::-1]
        weights = np.tensordot(slopes, bernstein_weights(shape, 10), axes=1)[None]
        i, j = np.rint(np.clip(position + displacement, 0, span)).astype(int)
        signal = np.stack([apply_filters(field, weights)[0, j, i] for field in forecast.to_numpy()])
        line = np.polynomial.Polynomial.fit(raw.ravel(), signal.ravel(), 1)
        signal *= np.sqrt(_REGRESSION_EXCESS[scenario] / np.mean((signal - line(raw)) ** 2))

    mean = 1.5 + signal.ravel()
    x, y = np.tile(_CELL_KM * position, hours)
    dx, dy = np.tile(_CELL_KM * displacement, hours)
    stations = Stations.from_arrays(
        x,
        y,
        values=mean + rng.standard_normal(mean.size),
        site=np.tile([f"S{number:03d}" for number in range(sites)], hours),
        time=np.repeat(forecast["time"].to_numpy(), sites),
        covariates={"mean": mean, "dx": dx, "dy": dy},
    )
    return Scenario(forecast, stations)


def _true_displacement(scenario: ScenarioName, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the paper's w(s) - s on the unit square, as ``(2, sites)``."""
    if scenario == "diffeomorphism":
        dx = -0.2 * y * np.sin(x) * np.cos(y) * (np.cos(np.pi * x) + 1) * (np.cos(np.pi * y) + 1)
        dy = -x * np.sin(x) * np.sin(y) * np.cos(np.pi * x / 2) * np.cos(3 * np.pi * y / 2)
        return np.stack([dx, dy])
    return np.full((2, x.size), 0.16 if scenario == "translation" else 0.0)
