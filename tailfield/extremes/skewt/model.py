"""The censored space-time skew-t process, and the Gaussian process that is its special case.

On day ``t``, at a place ``s`` whose nearest knot is ``k`` (Morris et al. 2017)::

    Y_t(s) = x_t(s)' beta + sigma_tk (lambda |z_tk| + v_t(s))

``z`` is standard normal, ``1 / sigma^2`` is Gamma(a / 2, rate b / 2), the knots are uniform on a
box, and ``v_t`` is one unit-variance Matern field across all cells, independent between days.

    ========================  ====================================================
    paper                     here
    ========================  ====================================================
    K, T                      knots, threshold
    lambda, a, sqrt(b / a)    skew, degrees_of_freedom, scale
    rho, nu, 1 - gamma        range, smoothness, nugget_share
    phi_w, phi_z, phi_sigma   knot_, skew_ and scale_autocorrelation
    ========================  ====================================================
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tailfield.core.checks import check_between, check_count
from tailfield.core.design import require_independent
from tailfield.core.model import Cost, Model
from tailfield.core.sampler import Laplace, Sampler, run_chains
from tailfield.core.thresholds import Quantile, resolve_threshold
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, sample_grid
from tailfield.data.errors import plural, warn

from .fit import GaussianProcessFit, SkewTFit
from .network import Network, Units, fitted_times
from .priors import Priors
from .sampler import SkewTKernel

EXACT_SITES = 500  # more than this many get Vecchia's approximation
NEIGHBOURS = 20
LEAST_EXCEEDANCES = 10
LEAST_PLACES = 3
MOST_CENSORED_FOR_SKEW = 0.7


class _Process(Model):
    """What the two models share."""

    covariates: Sequence[str] = ()
    proxy: Any = None
    threshold: float | Quantile | None = None
    neighbours: int | None = None

    least_rows: ClassVar[int] = LEAST_EXCEEDANCES

    def check(self) -> None:
        if not isinstance(self.threshold, Quantile | None):
            check_between("threshold", self.threshold)
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours)

    @property
    def _grids(self) -> dict[str, Any]:
        if self.proxy is None or isinstance(self.proxy, dict):
            return self.proxy or {}
        return {str(self.proxy.name or "proxy"): self.proxy}

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the covariates, then of the proxies."""
        proxies = (f"{name}_proxy" if name in self.covariates else name for name in self._grids)
        return (*self.covariates, *proxies)

    def predictors(self, rows: Stations) -> Array:
        """The value of each of `terms` at some rows; NaN where a proxy has none."""
        sampled = [sample_grid(grid, rows) for grid in self._grids.values()]
        return np.column_stack([rows.covariates(self.covariates), *sampled])

    def _neighbours(self, sites: int) -> int | None:
        """The size of Vecchia's neighbourhoods, or None for the exact correlation."""
        if self.neighbours is None:
            return NEIGHBOURS if sites > EXACT_SITES else None
        return self.neighbours if self.neighbours < sites - 1 else None

    def _structure(self, stations: Stations, censored: float) -> dict[str, Any]:
        """The kernel's settings for these rows, of which a share is censored."""
        raise NotImplementedError

    def _cost(self, stations: Stations, sampler: Sampler | Laplace | None, knots: int) -> Cost:
        sites, days = len(stations.site_index.first), len(stations.time_index.first)
        near = self._neighbours(sites)
        factor = sites * near**3 * 2e-9 if near else sites**3 * 1e-10
        sweep = 2e-3 + factor + days * sites * (8e-6 if knots > 1 else 7e-7)
        chosen = sampler if isinstance(sampler, Sampler) else Sampler()
        draws = chosen.draws or min(chosen.budget or 3000, 2000 if knots > 1 else 400)
        matrices = 60 * sites * near**2 if near else 130 * sites**2
        warmup = 100 if chosen.warmup is None else chosen.warmup
        return Cost(sweep * chosen.chains * (draws + warmup), 3e8 + matrices + 1500 * days * sites)

    def kernel(self, stations: Stations, priors: Priors | None = None) -> SkewTKernel:
        """The Markov transition for rows that all have a value and every term."""
        predictors, values = self.predictors(stations), stations.values
        threshold = resolve_threshold(self.threshold, values)
        _check_values(stations, threshold)
        structure = self._structure(stations, float(np.mean(values <= threshold)))
        require_independent(predictors, self.terms)
        units = Units.of(stations, predictors, self.terms, threshold)
        network = Network.of(stations, predictors, units, threshold)
        neighbours = self._neighbours(len(network.sites))
        return SkewTKernel(
            network, units, neighbours=neighbours, priors=priors or Priors(), **structure
        )

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> SkewTFit:
        stations = self._under_proxies(stations)
        kernel = self.kernel(stations)
        return (SkewTFit if kernel.heavy else GaussianProcessFit)(
            model=self,
            stations=stations,
            posterior=run_chains(kernel, sampler, seed),
            units=kernel.units,
            sites=kernel.network.sites,
            times=fitted_times(stations),
            threshold=resolve_threshold(self.threshold, stations.values),
            neighbours=kernel.neighbours,
        )

    def _under_proxies(self, stations: Stations) -> Stations:
        covered = np.isfinite(self.predictors(stations)).all(axis=1)
        if covered.all():
            return stations
        where = "lie off the proxy's grid, in an empty cell, or at a time that it lacks"
        if covered.sum() < self.least_rows:
            raise InputError(
                f"Found {covered.sum()} rows with a proxy and need {self.least_rows}; the other "
                f"{(~covered).sum():,} {where}. Check the coordinate systems and the dates."
            )
        warn(f"Left {(~covered).sum():,} of {len(stations):,} rows out of the fit: they {where}.")
        return stations[covered]


class SkewT(_Process):
    """A spatial process with heavy, skewed tails, in which neighbours are extreme together.

    Parameters
    ----------
    covariates
        Columns on which the location depends.
    proxy
        A grid, or a mapping of grids, whose value in each row's cell is a further covariate.
    knots
        How many cells each day is cut into. Extremes in different cells are independent in the
        limit, so more knots mean more local events. With one, the whole region shares them.
    threshold
        Readings at or below this value, or `Quantile`, count only as being that low.
    skew
        False gives the symmetric t. The default is True unless over 70% of the readings are
        censored, which leaves too little to tell skew from location.
    temporal
        Let knots, scales and skew terms persist from day to day.
    neighbours
        Condition each site on this many others (Vecchia). The default is exact up to 500 sites,
        and 20 above. A number as large as the count of sites is exact.

    Examples
    --------
    >>> SkewT(knots=8, threshold=Quantile(0.5))
    SkewT(threshold=Quantile(0.5), knots=8)
    """

    knots: int = 1
    skew: bool | None = None
    temporal: bool = False

    def check(self) -> None:
        super().check()
        check_count("knots", self.knots)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        cost = self._cost(stations, sampler, self.knots)
        cells = len(stations.time_index.first) * self.knots * (24 * self.knots + 16_000)
        return cost._replace(memory_bytes=cost.memory_bytes + cells)

    def _structure(self, stations: Stations, censored: float) -> dict[str, Any]:
        days, least = len(stations.time_index.first), 3 if self.temporal else 2
        if days < least:
            raise InputError(
                f"Found {plural(days, 'day')}, and SkewT{'(temporal=True)' * self.temporal} needs "
                f"at least {least}: it learns the tail from how days differ. "
                + ("Pass time= to read_stations" if stations.time is None else "Add days")
                + ", or use GaussianProcess."
            )
        skewed = censored <= MOST_CENSORED_FOR_SKEW if self.skew is None else bool(self.skew)
        temporal = bool(self.temporal)
        return {"knots": int(self.knots), "heavy": True, "skewed": skewed, "temporal": temporal}


class GaussianProcess(_Process):
    """`SkewT` with one scale for all days and no skew: the baseline that it has to beat.

    Its settings are `SkewT`'s ``covariates``, ``proxy``, ``threshold`` and ``neighbours``. A single
    day is enough for it.
    """

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        return self._cost(stations, sampler, 1)

    def _structure(self, stations: Stations, censored: float) -> dict[str, Any]:
        return {"knots": 1, "heavy": False, "skewed": False, "temporal": False}


def _check_values(stations: Stations, threshold: float) -> None:
    values, name = stations.values, stations.value_name
    if np.ptp(values) == 0:
        raise InputError(
            f"{name!r} is constant: found 1 distinct value ({values[0]:g}) in {len(values):,} "
            "rows, and need at least 2. Check that this is the right column."
        )
    above = values[values > threshold]
    if len(above) < LEAST_EXCEEDANCES:
        raise InputError(
            f"Found {plural(len(above), 'value')} of {name!r} above the threshold {threshold:g}, "
            f"and need at least {LEAST_EXCEEDANCES}. The largest is {values.max():g}. Lower the "
            "threshold, or give it as tf.Quantile(0.5)."
        )
    levels, counts = np.unique(above, return_counts=True)
    if len(levels) < 2:
        raise InputError(
            f"Found 1 distinct value of {name!r} above the threshold {threshold:g}, and need at "
            "least 2. Lower the threshold."
        )
    if counts.max() > max(len(above) / 4, 5):
        tied = levels[counts.argmax()]
        warn(
            f"{counts.max():,} of {len(above):,} values of {name!r} are exactly {tied:g}, which a "
            f"continuous model cannot fit. If that is a floor, pass threshold={tied:g}."
        )
    places = len(np.unique(stations.x + 1j * stations.y))
    if places < LEAST_PLACES:
        raise InputError(
            f"Found readings at {plural(places, 'place')}, and a spatial model needs at least "
            f"{LEAST_PLACES}. For one site, use fit_gpd."
        )
