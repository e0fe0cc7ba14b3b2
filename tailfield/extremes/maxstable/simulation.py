"""Simulated maxima, and simulated extents of an extreme year."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from tailfield.core.checks import check_between, check_count
from tailfield.core.model import require_stations
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.extremes.stable import draw_log_frechet, draw_log_stable, log_intensity
from tailfield.extremes.tails.gev import gev_from_gumbel

_YEARS_AT_ONCE = 500


def simulate_maxima(
    sites: Stations,
    weights: ArrayLike,
    *,
    years: int | ArrayLike = 40,
    dependence: float = 0.4,
    location: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    shape: float = 0.1,
    seed: int | None = None,
) -> Stations:
    """Simulate a low-rank max-stable field: a row for each site in each year, year by year.

    Parameters
    ----------
    weights
        Basis functions at `sites`, as (sites, rank). Each row is scaled to add to one.
    years
        The times, or how many there are, counted from 1.
    location, scale
        Of the GEV margins: a number, one for each site, or a table of years by sites.

    Examples
    --------
    >>> sites = Stations.from_arrays([0, 1, 2], [0, 0, 1])
    >>> len(simulate_maxima(sites, [[1, 0], [1, 1], [0, 1]], years=20, seed=1))
    60
    """
    require_stations(sites)
    check_between("dependence", dependence, 0, 1)
    if isinstance(years, int):
        check_count("years", years)
        years = np.arange(1, years + 1)
    times, shares = np.ravel(years), np.asarray(weights, dtype=float)
    if shares.ndim != 2 or len(shares) != len(sites):
        raise InputError(f"weights have shape {shares.shape}; expected ({len(sites)}, rank).")
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.any(axis=1).all()):
        raise InputError("weights must be finite, none negative, and not all zero at any site.")
    with np.errstate(divide="ignore"):
        log_weights = np.log(shares / shares.sum(axis=1, keepdims=True))
    gumbel = draw_log_frechet(log_weights, dependence, len(times), np.random.default_rng(seed))
    rows = sites[np.tile(np.arange(len(sites)), len(times))]
    return Stations.from_arrays(
        rows.x,
        rows.y,
        values=gev_from_gumbel(gumbel, location, scale, shape).ravel(),
        crs=sites.crs,
        site=None if sites.columns.site is None else rows.site,
        time=np.repeat(times, len(sites)),
        covariates=rows.frame.drop(columns=[name for name in sites.columns if name is not None]),
        value_name="maximum",
    )


def exceeding_shares(
    blocks: Iterable[tuple[Array, Array]],
    rank: int,
    alpha: float,
    level: float,
    n: int,
    rng: Generator,
) -> Array:
    """The area above a standard Gumbel `level` in `n` years. A block is log weights and areas."""
    log_a, shares = draw_log_stable(alpha, (n, rank), rng), np.zeros(n)
    for log_weights, areas in blocks:
        if not (inside := areas > 0).any():
            continue
        for start in range(0, n, _YEARS_AT_ONCE):
            years = slice(start, start + _YEARS_AT_ONCE)
            intensity = log_intensity(log_weights[inside], log_a[years], alpha)
            noise = -np.log(rng.standard_exponential(intensity.shape))
            shares[years] += (intensity + noise > level / alpha) @ areas[inside]
    return shares.round(12)  # so that exactly a fifth counts as at least 0.2
