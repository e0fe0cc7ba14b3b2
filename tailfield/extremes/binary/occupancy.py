"""What the three occupancy models share: their checks, their predictions and their figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from tailfield.core.checks import check_count
from tailfield.core.distributions import Bernoulli, Distribution, Samples
from tailfield.core.model import BayesianFit, Cost, Model, require_stations
from tailfield.core.panels import Panel
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.score_plots import plot_reliability, plot_roc
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.data.errors import warn
from tailfield.extremes.binary import plots
from tailfield.extremes.binary.agreement import observed_kappa, pairs_by_distance
from tailfield.extremes.binary.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_DEFAULT_KNOTS = 100
_FEW = 3


class OccupancyModel(Model):
    """A model of presence (1) and absence (0)."""

    covariates: tuple[str, ...] = ()
    knots: int | None = None

    default_pairs: ClassVar[int]
    """By default, rows times knots is kept to about this."""
    bytes_a_pair: ClassVar[int]
    memory_advice: ClassVar[str] = "Ask for fewer knots."

    def check(self) -> None:
        if self.knots is not None:
            check_count("knots", self.knots)

    def _sweep_seconds(self, rows: int, knots: int, presences: int) -> float:
        """About how long one iteration of one chain takes."""
        raise NotImplementedError

    def _knot_count(self, stations: Stations) -> int:
        default = max(_FEWEST_DEFAULT_KNOTS, self.default_pairs // len(stations))
        return min(_site_count(stations), self.knots or default)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        rows, knots = len(stations), self._knot_count(stations)
        asked = sampler if isinstance(sampler, Sampler) else Sampler()
        sweeps = asked.chains * ((asked.draws or 600) + (asked.warmup or 150))
        seconds = sweeps * self._sweep_seconds(rows, knots, int((stations.values == 1).sum()))
        return Cost(seconds, self.bytes_a_pair * rows * knots)

    def _lay_out(self, stations: Stations) -> Layout:
        """Check the response, and place the knots."""
        _require_both_outcomes(stations)
        sites = _site_count(stations)
        if self.knots is not None and self.knots > sites:
            warn(f"knots is {self.knots:,} but there are {sites:,} sites. Each site is a knot.")
        return Layout.of(stations, self.covariates, self._knot_count(stations))


def _site_count(stations: Stations) -> int:
    return len(np.unique(stations.x + 1j * stations.y))


def require_binary(stations: Stations) -> None:
    """Refuse any value but 0, 1 and missing."""
    values = stations.values
    other = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    if len(other):
        raise InputError(
            f"{stations.value_name!r} must be 0 (absent) or 1 (present), but {len(other):,} of "
            f"{len(values):,} rows hold other values, such as {other[0]:g}. For counts, pass "
            "stations.with_values(numpy.minimum(stations.values, 1))."
        )


def _require_both_outcomes(stations: Stations) -> None:
    require_binary(stations)
    name, rows, presences = stations.value_name, len(stations), int(stations.values.sum())
    for outcome, count in (("presence", presences), ("absence", rows - presences)):
        if not count:
            raise InputError(
                f"{name!r} has no {outcome}: found 0 in {rows:,} rows, and at least 1 is needed. "
                "Survey more sites, or use folds that each leave one to fit."
            )
        if count < _FEW:
            warn(f"{name!r} has {count} {outcome}(s), so the map rests mostly on the priors.")


class Probabilities(Samples):
    """Draws of the probability of presence, with a mean from which most noise is integrated out."""

    expected: Array

    @property
    def mean(self) -> Array:  # type: ignore[override]
        return self.expected


class OccupancyFit(BayesianFit):
    """A fitted occupancy model.

    The mean of a prediction is the probability of presence. With ``latent=True`` the prediction is
    the posterior of that probability, so its quantiles are credible limits for the map.
    """

    layout: Layout

    block_rows: ClassVar[int] = 2_048

    def _probability(self, points: Stations) -> Array:
        """The posterior predictive probability of presence at each row."""
        raise NotImplementedError

    def _probability_draws(self, points: Stations, chosen: Array, rng: Generator | None) -> Array:
        """The probability given each `chosen` posterior draw, of shape (draws, rows).

        With a generator the rows are drawn jointly; without one, only their margins are right.
        """
        raise NotImplementedError

    def _pair_kappa(self, first: Array, second: Array) -> Array:
        """The model's kappa for pairs of standard coordinates, of shape (draws, pairs)."""
        raise NotImplementedError

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        if not latent:
            return Bernoulli(mean=self._probability(points))
        draws = self._probability_draws(points, np.arange(self.posterior.kept), None)
        return Probabilities(draws=draws, expected=self._probability(points))

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        chances = self._probability_draws(points, rng.integers(self.posterior.kept, size=n), rng)
        return chances if latent else (rng.random(chances.shape) < chances).astype(float)

    def kappa(self, bins: int = 10) -> pd.DataFrame:
        """Cohen's kappa between pairs of surveyed sites, by the distance between them.

        Kappa is agreement beyond chance: 0 for independent sites and 1 for identical ones.

        Returns
        -------
        pandas.DataFrame
            A row for each band of `distance` (in km, or local units), with its number of `pairs`
            and their `observed` kappa; then the model's `kappa` for a new realisation at average
            covariates, with a 95% interval from `lower` to `upper`. Covariates and cluster
            sampling both move the observed value, so compare the two with care.
        """
        check_count("bins", bins)
        survey = self.layout.survey(self.stations)
        rows = []
        for band in pairs_by_distance(survey.points, bins):
            few = band[:: 1 + len(band) // 16]
            model = self._pair_kappa(survey.points[few[:, 0]], survey.points[few[:, 1]]).mean(
                axis=1
            )
            lengths = np.linalg.norm(np.subtract(*survey.points[band.T]), axis=1)
            rows.append(
                (
                    lengths.mean() * self.layout.extent,
                    len(band),
                    observed_kappa(survey.present, band),
                    model.mean(),
                    *np.quantile(model, [0.025, 0.975]),
                )
            )
        columns = ["distance", "pairs", "observed", "kappa", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Map the probability of presence: around the sites, or at them if there are covariates."""
        target = self.stations if self.layout.covariates else plots.grid_around(self.stations)
        return plots.map_probability(self.predict(target), self.stations, ax=ax)

    def plot_kappa(self, ax: Axes | None = None) -> Axes:
        """Plot `kappa` against distance."""
        return plots.plot_kappa(self.kappa(), self.layout.plane.unit, ax=ax)

    def plot_roc(self, held_out: Stations, *, ax: Axes | None = None) -> Axes:
        """Plot how well the map ranks presences above absences, at rows that were not fitted."""
        return plot_roc(*self._outcomes(held_out), label=type(self.model).__name__, ax=ax)

    def plot_reliability(self, held_out: Stations, *, ax: Axes | None = None) -> Axes:
        """Plot the share of presences against their probability, at rows that were not fitted."""
        return plot_reliability(*self._outcomes(held_out), label=type(self.model).__name__, ax=ax)

    def _outcomes(self, held_out: Stations) -> tuple[Array, Array]:
        require_stations(held_out)
        require_binary(held_out)
        chances = self.predict(held_out).mean
        known = np.isfinite(held_out.values + chances)
        if not known.any():
            raise InputError(
                f"None of the {len(known):,} rows has a value to check the map against."
            )
        if not known.all():
            warn(f"Left out {(~known).sum():,} of {len(known):,} rows with no value or covariate.")
        return held_out.values[known], chances[known]

    def panels(self) -> list[Panel]:
        return [
            Panel(
                title="Probability of presence",
                caption="Red dots are the presences fitted, and white dots the absences.",
                draw=self.plot,
            ),
            Panel(
                title="Agreement between sites",
                caption="Cohen's kappa falls to zero where one site says nothing about another.",
                draw=self.plot_kappa,
            ),
        ]
