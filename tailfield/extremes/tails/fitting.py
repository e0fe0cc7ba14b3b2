"""Fits of the GEV to block maxima and of the GPD to exceedances, and their return levels.

Both follow Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapters 3
and 4. Values are standardised before the search, so the result does not depend on their units.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import norm

from tailfield.core.checks import check_between
from tailfield.core.records import Record
from tailfield.core.thresholds import Quantile, resolve_threshold
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.data.errors import warn

from .likelihood import SHAPE_BOUNDS, Likelihood
from .reduced import from_reduced
from .series import as_series, peaks_over_threshold, present_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_VALUES = 5
FEWEST_DISTINCT = 3


class TailFit(Record, ABC):
    """What the GEV and GPD fits share. ``values`` holds the fitted maxima or peaks."""

    values: Array
    scale: float
    shape: float

    _maxima: ClassVar[bool]

    @property
    @abstractmethod
    def _origin(self) -> float:
        """The location or the threshold."""

    @abstractmethod
    def _reduced(self, period: Array) -> Array:
        """The reduced value of the level that is passed once in ``period``."""

    @abstractmethod
    def empirical_periods(self) -> Array:
        """The return period of each of the sorted ``values``, from its rank over n + 1."""

    @property
    def _likelihood(self) -> Likelihood:
        """The likelihood in units where the estimate is (0, 1, shape)."""
        return Likelihood((self.values - self._origin) / self.scale, self._maxima)

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, in the data's units."""
        deviance = self._likelihood.deviance(0.0, 1.0, self.shape)
        return float(-deviance / 2 - len(self.values) * np.log(self.scale))

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse observed information; NaN when the shape is at a bound."""
        names = ["location", "scale", "shape"][0 if self._maxima else 1 :]
        units = np.array([self.scale, self.scale, 1.0])[-len(names) :]
        if _at_bound(self.shape):
            return pd.DataFrame(np.nan, names, names)
        standard = self._likelihood.covariance(np.array([0.0, 1.0, self.shape]))
        return pd.DataFrame(standard * np.outer(units, units), names, names)

    def summary(self) -> pd.DataFrame:
        """Estimates with standard errors and 95% Wald intervals."""
        covariance = self.covariance
        estimate = pd.Series({name: getattr(self, name) for name in covariance.index})
        sd = np.sqrt(np.diag(covariance))
        half = norm.ppf(0.975) * sd
        return pd.DataFrame(
            {"estimate": estimate, "sd": sd, "lower": estimate - half, "upper": estimate + half}
        )

    def return_level(self, period: ArrayLike) -> Array:
        """The level passed once in ``period`` on average: a number for a number, else an array."""
        reduced = self._reduced(np.asarray(period, dtype=float))
        return self._origin + self.scale * from_reduced(reduced, self.shape)

    def return_levels(
        self, periods: ArrayLike = (10, 50, 100), *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return levels with profile-likelihood intervals of confidence ``level``.

        The result is indexed by period, with the columns ``estimate``, ``lower`` and ``upper``.
        An end is infinite when the data do not bound it.
        """
        check_between("level", level, 0, 1)
        periods = np.ravel(periods).astype(float)
        if not np.isfinite(periods).all():
            raise InputError(f"An interval needs a finite return period, not {periods.max():g}.")
        likelihood, estimate = self._likelihood, np.array([0.0, 1.0, self.shape])
        ends = [likelihood.profile_interval(estimate, w, level) for w in self._reduced(periods)]
        lower, upper = self._origin + self.scale * np.reshape(ends, (-1, 2)).T
        return pd.DataFrame(
            {"estimate": self.return_level(periods), "lower": lower, "upper": upper},
            index=pd.Index(periods, name="period"),
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot return levels and their 95% band over the data."""
        from .plots import plot_return_levels

        return plot_return_levels(self, ax=ax)

    def plot_qq(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the data against the fitted quantiles, with a pointwise 95% band."""
        from .plots import plot_qq

        return plot_qq(self, ax=ax)


class GevFit(TailFit):
    """A GEV fitted to block maxima. Return periods are counted in blocks."""

    location: float

    _maxima: ClassVar[bool] = True

    @property
    def _origin(self) -> float:
        return self.location

    def _reduced(self, period: Array) -> Array:
        if not np.all(period > 1):
            raise InputError(f"A return period must exceed 1 block, not {period.min():g}.")
        with np.errstate(divide="ignore"):
            return -np.log(-np.log1p(-1 / period))

    def empirical_periods(self) -> Array:
        return (len(self.values) + 1) / np.arange(len(self.values), 0, -1)

    def __repr__(self) -> str:
        return (
            f"GevFit(location={self.location:.5g}, scale={self.scale:.5g}, "
            f"shape={self.shape:.3f}; {len(self.values)} maxima)"
        )


class GpdFit(TailFit):
    """A GPD fitted to peaks over a threshold.

    ``rate`` is the number of peaks in one ``unit``, "years" or "readings", in which return periods
    are counted. Intervals take it as known. ``extremal_index`` is peaks over exceedances.
    """

    threshold: float
    rate: float
    unit: str
    extremal_index: float

    _maxima: ClassVar[bool] = False

    @property
    def _origin(self) -> float:
        return self.threshold

    def _reduced(self, period: Array) -> Array:
        if not np.all(period * self.rate > 1):
            raise InputError(
                f"The threshold is passed once in {1 / self.rate:.3g} {self.unit}, so a return "
                f"period must be longer than that, not {period.min():g}."
            )
        return np.log(period * self.rate)

    def empirical_periods(self) -> Array:
        return (len(self.values) + 1) / np.arange(len(self.values), 0, -1) / self.rate

    def __repr__(self) -> str:
        return (
            f"GpdFit(threshold={self.threshold:.5g}, scale={self.scale:.5g}, shape="
            f"{self.shape:.3f}; {len(self.values)} peaks, one in {1 / self.rate:.3g} {self.unit})"
        )


def fit_gev(values: ArrayLike | Stations) -> GevFit:
    """Fit a GEV to block maxima by maximum likelihood, from L-moment estimates.

    Parameters
    ----------
    values : array, Series or one site's Stations
        At least five maxima, for instance from `block_maxima`. Missing ones are left out, with a
        warning that counts them.

    Examples
    --------
    >>> from tailfield.extremes.tails import gev_sample
    >>> fit = fit_gev(gev_sample(2000, location=30, scale=5, shape=0.1, seed=1))
    >>> print(f"{fit.location:.0f} {fit.scale:.0f} {fit.shape:.1f}")
    30 5 0.1
    """
    maxima = present_values(as_series(values))
    _require_enough(maxima, "maxima", "Use a longer record or shorter blocks.")
    centre = np.median(maxima)
    spread = np.median(np.abs(np.unique(maxima) - centre))
    location, scale, shape = Likelihood((maxima - centre) / spread, maxima=True).maximise()
    if scale < 1e-6:
        raise InputError(
            f"{np.sum(maxima == maxima.min())} of the {len(maxima)} maxima equal the smallest, "
            f"{maxima.min():g}, so the likelihood has no maximum. Use longer blocks, or fit_gpd "
            "with a threshold at or above that value."
        )
    _warn_of_bound(shape)
    return GevFit(
        values=maxima,
        location=float(centre + spread * location),
        scale=float(spread * scale),
        shape=float(shape),
    )


def fit_gpd(
    values: ArrayLike | Stations,
    threshold: float | Quantile = Quantile(0.9),  # noqa: B008 (immutable)
    *,
    run: int = 0,
    per_year: float | None = None,
) -> GpdFit:
    """Fit a GPD to the values above a threshold by maximum likelihood, from L-moment estimates.

    Parameters
    ----------
    values : array, Series or one site's Stations
        The whole record, not only its exceedances.
    threshold : float or Quantile
        `plot_mean_residual_life` and `plot_threshold_stability` help to choose it.
    run : int
        If positive, fit only the peak of each cluster; see `peaks_over_threshold`.
    per_year : float, optional
        Readings in a year, such as 365.25. Return periods are then in years, and otherwise in
        readings.
    """
    if per_year is not None:
        check_between("per_year", per_year, 0)
    series = as_series(values)
    present = present_values(series)
    _require_enough(present, "values", "Use a longer record.")
    level = resolve_threshold(threshold, present)
    check_between("threshold", level)
    exceedances = present[present > level]
    above = f"above the threshold {level:g}"
    lower_it = f"The largest value is {present.max():g}; lower the threshold."
    _require_enough(exceedances, f"values {above}", lower_it)
    peaks = peaks_over_threshold(series, level, run=run).to_numpy()
    _require_enough(peaks, f"cluster peaks {above}", "Lower the threshold or shorten the run.")
    spread = np.median(peaks - level)
    _, scale, shape = Likelihood((peaks - level) / spread, maxima=False).maximise()
    _warn_of_bound(shape)
    return GpdFit(
        values=peaks,
        threshold=level,
        scale=float(spread * scale),
        shape=float(shape),
        rate=len(peaks) / len(present) * (per_year or 1),
        unit="years" if per_year else "readings",
        extremal_index=len(peaks) / len(exceedances),
    )


def _require_enough(values: Array, what: str, mend: str) -> None:
    if len(values) < FEWEST_VALUES:
        raise InputError(f"Found {len(values)} {what} and need at least {FEWEST_VALUES}. {mend}")
    if (distinct := len(np.unique(values))) < FEWEST_DISTINCT:
        raise InputError(
            f"The {len(values)} {what} are constant or nearly so: found {distinct} distinct and "
            f"need at least {FEWEST_DISTINCT}."
        )


def _at_bound(shape: float) -> bool:
    return not SHAPE_BOUNDS[0] + 1e-3 < shape < SHAPE_BOUNDS[1] - 1e-3


def _warn_of_bound(shape: float) -> None:
    if _at_bound(shape):
        cause = "largest" if shape < 0 else "smallest"
        warn(
            f"The shape estimate stopped at its bound, {shape:.0f}, so it has no standard error "
            f"and return levels are unreliable. Look for too few values, or ties among the {cause}."
        )
