"""Empirical measures of how often two sites are extreme together.

chi(q) = P(F_j > q | F_i > q), where F is a site's own distribution function, runs from 1 - q under
independence to 1. The extremal coefficient theta runs from 1 (identical sites) to 2 (independent).
It comes from the F-madogram m = E|F_i - F_j| / 2 as theta = (1 + 2m) / (1 - 2m) (Cooley, Naveau
and Poncet, 2006). For a max-stable pair chi tends to 2 - theta as q tends to 1.

Both work on ranks, so sites need not share units or a marginal distribution.
"""

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import pdist, squareform
from scipy.stats import rankdata

from tailfield.core.checks import check_between
from tailfield.core.plotting import axes
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations, require_memory
from tailfield.data.errors import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_TIMES = 3


def pairwise_chi(values: ArrayLike | Stations, quantile: float = 0.95) -> Array:
    """Estimate chi for every pair of sites.

    Parameters
    ----------
    values : array of shape (times, sites), or Stations
        NaN is missing. Stations are arranged by `times_by_sites`.
    quantile : float
        A value is extreme when its rank at its site, over n + 1, is above this.

    Returns
    -------
    array of shape (sites, sites)
        Joint exceedances over the mean of the two sites' exceedances, at the times both have.
        NaN where neither site is extreme at those times.
    """
    joint, single = _exceedance_counts(_checked_table(values), quantile)
    return _ratio(joint, single)


def pairwise_extremal_coefficient(
    values: ArrayLike | Stations, *, ranks: Literal["shared", "own"] = "shared"
) -> Array:
    """Estimate the extremal coefficient of every pair of sites by the F-madogram.

    Parameters
    ----------
    values : array of shape (times, sites), or Stations
        Block maxima; NaN is missing. Stations are arranged by `times_by_sites`.
    ranks : {"shared", "own"}
        Rank each pair afresh on the times both sites have, or each site once on all its own
        times. They differ only when values are missing, where "own" adds noise that reads as
        weaker dependence.

    Returns
    -------
    array of shape (sites, sites)
        Clipped to [1, 2]. NaN for a pair with fewer than three times in common.

    Examples
    --------
    >>> pairwise_extremal_coefficient([[1, 10, 3], [2, 20, 2], [3, 30, 1], [4, np.nan, np.nan]])
    array([[1., 1., 2.],
           [1., 1., 2.],
           [2., 2., 1.]])
    """
    if ranks not in ("shared", "own"):
        raise InputError(f"ranks must be 'shared' or 'own', not {ranks!r}.")
    return _coefficient(_ratio(*_rank_gaps(_checked_table(values), ranks)))


def chi_by_distance(
    stations: Stations, quantile: float = 0.95, *, bins: int | ArrayLike = 12
) -> pd.DataFrame:
    """Estimate chi in bands of distance, pooling the counts of all the pairs in a band.

    ``bins`` is the number of equal bands up to half the largest distance, or their edges in km.
    The result has the columns ``distance`` (the mean in the band), ``chi`` and ``pairs``.
    """
    table = _by_distance(stations, *_exceedance_counts(_checked_table(stations), quantile), bins)
    table.attrs["independence"] = 1 - quantile
    return table.rename(columns={"ratio": "chi"})


def extremal_coefficient_by_distance(
    stations: Stations, *, bins: int | ArrayLike = 12
) -> pd.DataFrame:
    """Estimate the extremal coefficient in bands of distance, from the pooled F-madogram.

    ``bins`` is as in `chi_by_distance`. The result has the columns ``distance``,
    ``extremal_coefficient`` and ``pairs``.
    """
    table = _by_distance(stations, *_rank_gaps(_checked_table(stations), "shared"), bins)
    table["ratio"] = _coefficient(table["ratio"].to_numpy())
    table.attrs["independence"] = 2.0
    return table.rename(columns={"ratio": "extremal_coefficient"})


def plot_dependence(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Plot the result of `chi_by_distance` or `extremal_coefficient_by_distance`."""
    ax = axes(ax)
    name, label, low = (
        ("chi", r"$\chi$", 0)
        if "chi" in table
        else ("extremal_coefficient", "extremal coefficient", 1)
    )
    ax.plot(table["distance"], table[name], "o-", label="empirical")
    if "independence" in table.attrs:
        ax.axhline(table.attrs["independence"], color="0.5", linestyle=":", label="independence")
    ax.set(xlabel=f"distance ({table.attrs.get('unit', 'km')})", ylabel=label)
    ax.set(xlim=(0, None), ylim=(low - 0.03, low + 1.03))
    ax.legend()
    return ax


def times_by_sites(stations: Stations) -> Array:
    """Arrange readings as an array of sorted times by sorted sites, NaN where there is none."""
    if stations.time is None:
        raise InputError(
            f"Tail dependence needs at least {FEWEST_TIMES} times, and these stations have no "
            "time column. Pass time= to read_stations."
        )
    times, sites = stations.time_index, stations.site_index
    shape = len(times.first), len(sites.first)
    require_memory(8 * shape[0] * shape[1], "A table of times by sites", "Use fewer sites.")
    rows = np.flatnonzero(np.isfinite(stations.values))
    cells = np.ravel_multi_index((times.codes[rows], sites.codes[rows]), shape)
    repeated = rows[pd.Index(cells).duplicated()]
    if repeated.size:
        raise InputError(
            f"{repeated.size} readings repeat a site and time, first at site "
            f"'{stations.site[repeated[0]]}'. Keep one reading for each, or name the sites apart."
        )
    table = np.full(shape, np.nan)
    table.flat[cells] = stations.values[rows]
    return table


def _checked_table(values: ArrayLike | Stations) -> Array:
    table = times_by_sites(values) if isinstance(values, Stations) else np.asarray(values, float)
    if table.ndim != 2:
        raise InputError(f"Expected an array of times by sites, but its shape is {table.shape}.")
    times, sites = table.shape
    if times < FEWEST_TIMES or sites < 2:
        raise InputError(
            f"Tail dependence needs at least {FEWEST_TIMES} times and 2 sites, "
            f"but found {times} and {sites}."
        )
    require_memory(48 * sites**2, f"Dependence between {sites:,} sites", "Use fewer sites.")
    table = np.where(np.isfinite(table), table, np.nan)
    # A site that never varies has no extremes; its tied ranks would pass for dependence.
    varies = np.fmax.reduce(table) > np.fmin.reduce(table)
    if varies.sum() < 2:
        raise InputError(f"Tail dependence needs 2 sites that vary, but found {varies.sum()}.")
    if not varies.all():
        warn(
            f"{sites - varies.sum()} of {sites} sites never vary, so their pairs are left missing."
        )
    return np.where(varies, table, np.nan)


def _uniform(table: Array) -> Array:
    return rankdata(table, axis=0, nan_policy="omit") / (np.isfinite(table).sum(axis=0) + 1)


def _ratio(total: Array, count: Array) -> Array:
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)


def _coefficient(mean_gap: Array) -> Array:
    return np.clip((1 + mean_gap) / (1 - mean_gap), 1.0, 2.0)


def _exceedance_counts(table: Array, quantile: float) -> tuple[Array, Array]:
    """Count, for each pair, joint exceedances and the mean number at one of the two sites."""
    check_between("quantile", quantile, 0, 1)
    extreme = (_uniform(table) > quantile).astype(float)
    if not extreme.any():
        raise InputError(
            f"No value is above its site's {quantile:g} quantile: that takes "
            f"{int(1 / (1 - quantile) + 1e-9)} times or more with no tie at the top, and there "
            f"are {len(table)}. Lower the quantile."
        )
    single = extreme.T @ np.isfinite(table)
    return extreme.T @ extreme, (single + single.T) / 2


def _rank_gaps(table: Array, ranks: str) -> tuple[Array, Array]:
    """Sum |F_i - F_j| over the times each pair shares, and count those times."""
    present = np.isfinite(table)
    count = present.T.astype(float) @ present
    if present.all():
        total = squareform(pdist(_uniform(table).T, "cityblock"))
    elif ranks == "own":
        uniform = _uniform(table).T
        total = np.array([np.nansum(np.abs(uniform - site), axis=1) for site in uniform])
    else:
        total = _shared_rank_gaps(table.T, present.T) / (count + 1)
    enough = count >= FEWEST_TIMES
    return total * enough, count * enough


def _shared_rank_gaps(series: Array, present: NDArray[np.bool_]) -> Array:
    """Sum the gaps between ranks taken within each pair's shared times.

    Each site is sorted once. Its rank among any subset of times is then a running count of that
    subset along the sorted order, read at both ends of a run of ties.
    """
    filled = np.where(present, series, np.inf)
    order = np.argsort(filled, axis=1)
    below = rankdata(filled, "min", axis=1).astype(int) - 1
    through = rankdata(filled, "max", axis=1).astype(int)

    def twice_rank(kept: NDArray[np.bool_], sites: slice) -> Array:
        running = np.zeros((len(kept), kept.shape[1] + 1))
        np.cumsum(np.take_along_axis(kept, order[sites], 1), axis=1, out=running[:, 1:])
        lowest, highest = (np.take_along_axis(running, end[sites], 1) for end in (below, through))
        return lowest + highest

    total = np.zeros((len(series), len(series)))
    for site in range(1, len(series)):
        shared = present[:site] & present[site]
        gap = twice_rank(shared, slice(site)) - twice_rank(shared, slice(site, site + 1))
        total[site, :site] = np.sum(np.abs(gap), axis=1, where=shared) / 2
    return total + total.T


def _by_distance(
    stations: Stations, total: Array, count: Array, bins: int | ArrayLike
) -> pd.DataFrame:
    plane = Plane.around(stations)
    distance = pdist(plane.locate(stations)[stations.site_index.first])
    total, count = squareform(total, checks=False), squareform(count, checks=False)
    edges = np.asarray(bins, dtype=float)
    if edges.ndim == 0 and edges >= 1:
        reach = max(distance.max() / 2, distance.min()) or 1.0
        edges = np.linspace(0, reach, int(edges) + 1)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise InputError(f"bins must be a positive count or increasing distances, not {bins!r}.")
    used = count > 0
    pairs, lengths, totals, counts = (
        np.histogram(distance[used], edges, weights=weights[used])[0]
        for weights in (np.ones_like(distance), distance, total, count)
    )
    if not pairs.any():
        raise InputError(
            f"No pair of sites with times in common lies {edges[0]:g} to {edges[-1]:g} "
            f"{plane.unit} apart; distances run from {distance.min():g} to {distance.max():g}."
        )
    table = pd.DataFrame(
        {
            "distance": _ratio(lengths, pairs),
            "ratio": _ratio(totals, counts),
            "pairs": pairs.astype(int),
        }
    )[pairs > 0].reset_index(drop=True)
    table.attrs["unit"] = plane.unit
    return table
