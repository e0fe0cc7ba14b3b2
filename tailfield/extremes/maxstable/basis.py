"""Basis functions for max-stable dependence: the principal components of extremes.

Functions ``B_l(s) >= 0`` that add to one at each place, and a number alpha, give two places the
extremal coefficient ``sum_l (B_l(s)^(1/alpha) + B_l(s')^(1/alpha))^alpha``. Morris (2016) chooses
them so that it matches smoothed empirical coefficients.

=========  ====================================================
B          `Basis.weights`
L          `rank`
alpha      `dependence`, from 0 (no nugget) to 1 (independence)
v          `Basis.contributions`, the mean of each function
=========  ====================================================
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tailfield.core.checks import check_between, check_count
from tailfield.core.model import require_stations
from tailfield.core.records import Record
from tailfield.core.splines import spread_knots
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.extremes.maxstable import coefficients, least_squares
from tailfield.extremes.maxstable.network import Network
from tailfield.extremes.stable import extremal_coefficients, kernel_log_weights
from tailfield.extremes.tails.dependence import times_by_sites

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LARGEST_DEFAULT_RANK = 25
_SITES_A_FUNCTION = 4


class Basis(Record):
    """Basis functions, largest contribution first. See `empirical_basis` and `kernel_basis`.

    Attributes
    ----------
    weights
        The functions at `sites`, as (sites, rank). Each row adds to one.
    dependence
        Alpha. Two sites at one place have the extremal coefficient ``2 ** dependence``.
    gap
        The root mean square over pairs of the model's coefficient less the smoothed one.
    knots, kernel_width
        Those of Gaussian kernels, in the network's standard coordinates; None if empirical.
    """

    network: Network
    weights: Array
    dependence: float
    gap: float
    knots: Array | None = None
    kernel_width: float | None = None

    def __repr__(self) -> str:
        return (
            f"<{'Empirical' if self.knots is None else 'Kernel'} basis of rank {self.rank} at "
            f"{len(self.weights):,} sites: dependence {self.dependence:.3f}, gap {self.gap:.4f}>"
        )

    @property
    def sites(self) -> Stations:
        """One row for each site, in the order of `weights`."""
        return self.network.sites

    @property
    def rank(self) -> int:
        """The number of functions."""
        return self.weights.shape[1]

    @property
    def contributions(self) -> Array:
        """The mean of each function over the sites. They add to one."""
        return self.weights.mean(axis=0)

    def summary(self) -> pd.DataFrame:
        """A row for each function: its contribution, their running sum, and where it peaks."""
        peaks = self.sites[self.weights.argmax(axis=0)]
        columns = {"contribution": self.contributions, "cumulative": self.contributions.cumsum()}
        index = pd.RangeIndex(1, self.rank + 1, name="function")
        return pd.DataFrame(columns | {"peak_x": peaks.x, "peak_y": peaks.y}, index=index)

    def at(self, places: Stations) -> Array:
        """The functions at any places, as (rows, rank). Empirical ones are interpolated."""
        require_stations(places)
        return np.exp(self.log_weights(places))

    def log_weights(self, places: Stations) -> Array:
        """The logarithm of `at`, which stays finite far from a kernel."""
        points = self.network.locate(places)
        if self.knots is None or self.kernel_width is None:
            known = self.network.points
            return np.log(least_squares.interpolate_weights(known, self.weights, points))
        return kernel_log_weights(points, self.knots, self.kernel_width)

    def extremal_coefficients(self, places: Stations | None = None) -> Array:
        """The model's coefficient for each pair of places, by default of `sites`."""
        log_weights = self.log_weights(self.sites if places is None else places)
        return extremal_coefficients(log_weights, self.dependence)

    def plot(
        self, function: int | None = None, *, polygons: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Map one function, counted from 1, or by default which function leads at each site.

        `polygons` draws the sites as areas: see `map_sites`.
        """
        from tailfield.extremes.maxstable import plots

        if function is None:
            return plots.map_leading_function(self, polygons=polygons, ax=ax)
        check_count("function", function)
        if function > self.rank:
            raise InputError(f"There is no function {function}: the basis has {self.rank}.")
        weights = self.weights[:, function - 1]
        ax = plots.map_sites(self.sites, weights, polygons=polygons, ax=ax, label="weight", vmin=0)
        ax.set_title(f"Function {function}: {weights.mean():.0%}")
        return ax

    def plot_contributions(self, *, ax: Axes | None = None) -> Axes:
        """Plot each function's contribution, and their running sum."""
        from tailfield.extremes.maxstable import plots

        return plots.plot_contributions(self.contributions, ax=ax)


class _Target(NamedTuple):
    network: Network
    smoothed: Array
    alpha: float


def empirical_basis(
    stations: Stations,
    *,
    rank: int | None = None,
    quantile: float | None = None,
    bandwidth: float | None = None,
    dependence: float | None = None,
    contribution: float = 0.8,
) -> Basis:
    """Find the patterns in which extremes occur together. Only ranks within a site are used.

    Parameters
    ----------
    stations
        Values at sites and times. Any may be missing.
    rank
        The number of functions. By default, as many as add up to `contribution` in a larger basis.
    quantile
        With None, pairs are estimated by the F-madogram, which suits block maxima. With a
        probability, by chi at that level and above, so that lower values do not matter.
    bandwidth
        Of the smoother of pairs, in km, or in the data's units if they are local. By default twice
        the median distance from a site to the nearest other.
    dependence
        Alpha. By default it comes from the smoothed coefficient of a site with itself.
    """
    target = _target(stations, rank, quantile, bandwidth, dependence, contribution)
    return _of_rank(partial(_empirical, target), target, rank, contribution)


def kernel_basis(
    stations: Stations,
    *,
    rank: int | None = None,
    quantile: float | None = None,
    bandwidth: float | None = None,
    dependence: float | None = None,
    contribution: float = 0.8,
) -> Basis:
    """Gaussian kernels at space-filling knots (Reich and Shaby 2012), of a least-squares width.

    The arguments are those of `empirical_basis`.
    """
    target = _target(stations, rank, quantile, bandwidth, dependence, contribution)
    return _of_rank(partial(_kernels, target), target, rank, contribution)


def check_settings(bandwidth: float | None, dependence: float | None, contribution: float) -> None:
    """Refuse settings of a basis that cannot work."""
    check_between("contribution", contribution, 0, 1)
    if bandwidth is not None:
        check_between("bandwidth", bandwidth, 0)
    if dependence is not None:
        check_between("dependence", dependence, 0, 1)
        low, high = coefficients.DEPENDENCE_LIMITS
        if not low <= dependence <= high:
            raise InputError(f"dependence is {dependence}; it must be from {low} to {high}.")


def check_rank(rank: int, network: Network) -> None:
    """Refuse more functions than there are places."""
    check_count("rank", rank)
    if rank > (places := len(np.unique(network.points, axis=0))):
        raise InputError(
            f"rank is {rank}, above the number of distinct sites, {places}. Lower it, or leave it "
            "out to have it chosen."
        )


def _target(
    stations: Stations,
    rank: int | None,
    quantile: float | None,
    bandwidth: float | None,
    dependence: float | None,
    contribution: float,
) -> _Target:
    """Check the settings, and estimate the coefficients that the basis should match."""
    require_stations(stations)
    check_settings(bandwidth, dependence, contribution)
    if quantile is not None:
        check_between("quantile", quantile, 0, 1)
    network = Network.of(stations)
    if rank is not None:
        check_rank(rank, network)
    raw = coefficients.raw_coefficients(times_by_sites(stations), quantile)
    coefficients.report_missing_pairs(raw)
    spacing = coefficients.nearest_spacing(network.points)
    width = 2 * spacing if bandwidth is None else bandwidth / network.extent
    smoothed = coefficients.smooth_coefficients(raw, network.points, width)
    return _Target(network, smoothed, dependence or coefficients.estimate_dependence(smoothed))


def _of_rank(
    build: Callable[[int], Basis], target: _Target, rank: int | None, contribution: float
) -> Basis:
    if rank is None:
        places = len(np.unique(target.network.points, axis=0))
        larger = build(int(np.clip(places // _SITES_A_FUNCTION, 2, LARGEST_DEFAULT_RANK)))
        rank = 1 + int(np.searchsorted(larger.contributions.cumsum()[:-1], contribution))
        if rank == larger.rank:
            return larger
    return build(rank)


def _empirical(target: _Target, rank: int) -> Basis:
    network, smoothed, alpha = target
    weights = least_squares.fit_weights(network.points, smoothed, alpha, rank)
    gap = least_squares.squared_gap(weights, alpha, smoothed)[0] ** 0.5
    return Basis(network=network, weights=weights, dependence=alpha, gap=gap)


def _kernels(target: _Target, rank: int) -> Basis:
    network, smoothed, alpha = target
    knots = _space_filling(network.points, rank)
    width, squared_gap = least_squares.fit_kernel_width(network.points, knots, smoothed, alpha)
    weights = np.exp(kernel_log_weights(network.points, knots, width))
    order = np.argsort(-weights.mean(axis=0))
    return Basis(
        network=network,
        weights=weights[:, order],
        dependence=alpha,
        gap=squared_gap**0.5,
        knots=knots[order],
        kernel_width=width,
    )


def _space_filling(points: Array, count: int) -> Array:
    """Knots spread over the sites, then drawn in from the edge by Lloyd's iterations."""
    knots = spread_knots(points, count)
    for _ in range(20):
        nearest = KDTree(knots).query(points)[1]
        for knot in np.unique(nearest):
            knots[knot] = points[nearest == knot].mean(axis=0)
    return knots
