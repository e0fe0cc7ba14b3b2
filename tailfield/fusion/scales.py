"""The scale diagnostic R(d): how much of a proxy's variation over a distance is discrepancy.

Jun and Stein (2004), Atmospheric Environment 38, 4427-4436, as Paciorek gives it, take

    R(d) = Variog(Y - A) / (Variog(Y) + Variog(A))

at the stations. The model's version puts the discrepancy and the latent field in their place.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from scipy.spatial.distance import pdist

from tailfield.core.checks import check_between, check_count
from tailfield.core.model import require_stations
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations, read_grid, sample_grid
from tailfield.fusion.coverage import check_proxy
from tailfield.fusion.surfaces import ground_cell_size

_GRID_BINS, _LEAST_PAIRS, _MOST_SITES, _RESAMPLES = 14, 10, 2_000, 200


class GridVariogram:
    """Exact variograms over all pairs of `used` cells within each layer, by Fourier transforms.

    Bins widen geometrically, from one cell to half the grid's diagonal.
    """

    def __init__(self, grid: xr.DataArray, used: Array) -> None:
        self._used = used.reshape(-1, *grid.shape)
        self._padded = tuple(fft.next_fast_len(2 * size - 1, real=True) for size in grid.shape)
        self._mask = fft.rfft2(self._used.astype(float), self._padded)
        sizes = np.array(ground_cell_size(grid)[::-1])
        up, across = (fft.fftfreq(n, 1 / n) * h for n, h in zip(self._padded, sizes, strict=True))
        lags = np.hypot(up[:, None], across).ravel()
        farthest = np.linalg.norm(sizes * grid.shape) / 2
        edges = np.geomspace(0.99 * sizes.min(), farthest, _GRID_BINS + 1)
        self._bins = np.searchsorted(edges, lags)
        pairs = self._by_lag(np.abs(self._mask) ** 2).round()
        counts = np.bincount(self._bins, pairs)
        self._kept = np.flatnonzero(counts[1 : _GRID_BINS + 1] > 0) + 1
        self._pairs = counts[self._kept]
        self.distances = np.bincount(self._bins, pairs * lags)[self._kept] / self._pairs

    def __call__(self, values: Array) -> Array:
        """The semivariance at each of `distances`, of an array of (layer, cell)."""
        values = values.reshape(self._used.shape)
        values = np.where(self._used, values - values[self._used].mean(), 0.0)
        plain, squared = fft.rfft2([values, values**2], self._padded)
        sums = self._by_lag((squared * self._mask.conj()).real - np.abs(plain) ** 2)
        return np.maximum(np.bincount(self._bins, sums)[self._kept], 0.0) / self._pairs

    def _by_lag(self, spectra: Array) -> Array:
        return fft.irfft2(spectra.sum(axis=0), self._padded).ravel()


def ratio_table(distances: Array, draws: Array, level: float, unit: str) -> pd.DataFrame:
    """The median and central interval of draws of R(d)."""
    check_between("level", level, 0, 1)
    ratio, lower, upper = np.nanquantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    table = pd.DataFrame({"distance": distances, "ratio": ratio, "lower": lower, "upper": upper})
    table.attrs["unit"] = unit
    return table


def empirical_discrepancy_ratio(
    stations: Stations,
    proxy: Any,
    *,
    bins: int = 8,
    rescale: bool = True,
    level: float = 0.95,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Jun and Stein's R(d), which needs no model, from pairs of readings at the same time.

    The stations' noise counts against the proxy, so it overstates the model's R(d) at short range.

    Parameters
    ----------
    bins
        The most bins of distance. They hold equal numbers of pairs of sites.
    rescale
        Give the proxy the stations' spread first, so that it may be in any units. Without it, as
        in the original, a multiplicative bias counts as discrepancy.
    seed
        For the band, which comes from reweighting sites at random (a Bayesian bootstrap).

    Returns
    -------
    DataFrame
        ``distance`` (km, or local units), ``ratio``, ``lower`` and ``upper``.
    """
    require_stations(stations)
    check_count("bins", bins)
    grid, rng = read_grid(proxy), np.random.default_rng(seed)
    check_proxy(grid, stations)
    matched = sample_grid(grid, stations)
    both = np.isfinite(matched) & np.isfinite(stations.values)
    if (sites := len(stations.site_index.first)) > _MOST_SITES:
        both &= rng.permutation(sites)[stations.site_index.codes] < _MOST_SITES
    stations, plane = stations[both], Plane.around(stations)
    seen, shown = _anomalies(stations, stations.values), _anomalies(stations, matched[both])
    known = np.isfinite(seen).astype(float)
    left, right = np.triu_indices(known.shape[1], 1)
    together = (known.T @ known)[left, right]
    distances = pdist(plane.locate(stations)[stations.site_index.first])
    useful = (together > 0) & (distances > 0)
    if useful.sum() < _LEAST_PAIRS or not (np.nansum(seen**2) and np.nansum(shown**2)):
        raise InputError(
            f"Jun and Stein's ratio needs {_LEAST_PAIRS} pairs of sites that differ in reading and "
            f"proxy at one time; found {useful.sum()} with both. Use more stations."
        )
    if rescale:
        shown = shown * np.sqrt(np.nansum(seen**2) / np.nansum(shown**2))
    left, right, together, distances = (a[useful] for a in (left, right, together, distances))

    def squared_gaps(values: Array) -> Array:
        values = np.nan_to_num(values)
        squares = values.T**2 @ known
        return (squares + squares.T - 2 * values.T @ values)[left, right]

    error, whole = squared_gaps(seen - shown), squared_gaps(seen) + squared_gaps(shown)
    shares = np.linspace(0, 1, min(bins, len(distances) // _LEAST_PAIRS) + 1)[1:-1]
    group = np.unique(np.digitize(distances, np.quantile(distances, shares)), return_inverse=True)[
        1
    ]

    def ratio(weights: Array) -> Array:
        pairs = weights[left] * weights[right]
        return np.bincount(group, pairs * error) / np.bincount(group, pairs * whole)

    draws = np.array([ratio(w) for w in rng.exponential(size=(_RESAMPLES, known.shape[1]))])
    middles = np.bincount(group, together * distances) / np.bincount(group, together)
    table = ratio_table(middles, draws, level, plane.unit)
    return table.assign(ratio=ratio(np.ones(known.shape[1])))


def _anomalies(stations: Stations, values: Array) -> Array:
    """Values by time and site, less each time's mean; NaN where there is none."""
    times, sites = stations.time_index, stations.site_index
    totals, counts = np.zeros((2, len(times.first), len(sites.first)))
    means = np.bincount(times.codes, values) / np.bincount(times.codes)
    np.add.at(totals, (times.codes, sites.codes), values - means[times.codes])
    np.add.at(counts, (times.codes, sites.codes), 1.0)
    return totals / np.where(counts > 0, counts, np.nan)
