"""A fitted skew-t or Gaussian process: predictions, summaries over days, and model checks."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tailfield.core.checks import check_between, check_count
from tailfield.core.distributions import Distribution, NormalMixture
from tailfield.core.model import BayesianFit
from tailfield.core.panels import Panel
from tailfield.core.prediction import Prediction, Predictor
from tailfield.core.targets import TargetLike, as_target
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.data.errors import plural, warn

from . import diagnostics, plots
from .copula import DEGREES, SCALE, SLANT
from .distributions import ByRows, RankedDay, SkewTMixture, tabulate
from .draws import Draws, Simulator
from .network import Units
from .periods import Period, on_every_day

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POOLED_COMPONENTS = 1000  # draws times days, for a target with no times
PERIOD_DRAWS = 100


class SkewTFit(BayesianFit):
    """The fit of a `SkewT`.

    What `predict` gives depends on the target's times. A fitted day is interpolated from that
    day's readings. Any other day is a new one. A target with no times stands for a fitted day
    picked at random, so its `exceedance` is the expected share of days above a level.

    Attributes
    ----------
    threshold
        In the data's units; minus infinity if nothing was censored.
    neighbours
        The size of Vecchia's neighbourhoods, or None if the correlation is exact.
    """

    model: Any
    units: Units
    sites: Array
    times: Array
    threshold: float
    neighbours: int | None

    block_rows: ClassVar[int] = 8_192

    @cached_property
    def _draws(self) -> Draws:
        """The kept draws, on the standard scale."""
        return Draws(self.posterior.latent, self.sites, self.times, self.units.box, self.neighbours)

    def _design(self, rows: Stations) -> Array:
        design = self.units.predictors.apply(self.model.predictors(rows))
        if lacking := np.isnan(design[:, len(self.model.covariates) :]).any(axis=1).sum():
            warn(f"{lacking:,} places and times of the target have no proxy, and no prediction.")
        return design

    def _times(self, points: Stations) -> Array | None:
        """The time of each row, or None if it stands for any fitted day."""
        if self.stations.time is None:
            return np.zeros(len(points))
        if points.time is not None and points.time.dtype.kind != self.times.dtype.kind:
            kind = "dates" if self.times.dtype.kind == "M" else "plain numbers"
            raise InputError(f"The times fitted are {kind}. Give the target's in the same way.")
        return points.time

    def _components(
        self, places: Array, times: Array, chosen: Array, latent: bool, cells: Any = ...
    ) -> tuple[Array, Array]:
        """The mean less ``x' beta``, and the sd, of each draw at `cells` of (times, places)."""
        draws, days = self._draws, self._draws.days(times)
        kriger, means, sds = draws.kriger(places), [], []
        rng = np.random.default_rng(zlib.crc32(times[days < 0].tobytes()))
        for draw in chosen:
            sharpness, shift = draws.cells(draw, draws.marks(draw, times, days, rng), places)
            mean, sd = draws.conditional(draw, kriger, days, latent=latent)
            means.append(((mean + shift) / sharpness)[cells])
            sds.append((sd / sharpness)[cells])
        return np.array(means), np.array(sds)

    def _in_units(self, means: Array, sds: Array) -> dict[str, Array]:
        return {"means": self.units.response.undo(means), "sds": sds * self.units.response.scale}

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        places, times = self.units.locate(points), self._times(points)
        if times is None:
            return self._any_day(points, places, latent)
        design, new = self._design(points), self._draws.days(times) < 0
        if self._draws.temporal:  # each new day has marks of its own, whatever else is asked for
            groups = [~new, *(times == time for time in np.unique(times[new]))]
        else:
            groups = [~new, new]
        rows = tuple(np.flatnonzero(group) for group in groups if group.any())
        parts = tuple(
            self._new_day(design[own], latent)
            if new[own[0]] and not (self._draws.temporal or self._draws.gaussian)
            else self._mixture(places[own], times[own], design[own], latent)
            for own in rows
        )
        return parts[0] if len(parts) == 1 else ByRows(parts=parts, rows=rows)

    def _mixture(self, places: Array, times: Array, design: Array, latent: bool) -> Distribution:
        places, place = np.unique(places, axis=0, return_inverse=True)
        times, time = np.unique(times, return_inverse=True)
        every = np.arange(len(self._draws))
        means, sds = self._components(places, times, every, latent, (time, place.ravel()))
        return NormalMixture(**self._in_units(means + self._draws.location(every, design), sds))

    def _any_day(self, points: Stations, places: Array, latent: bool) -> Distribution:
        chosen = self._draws.spread(max(POOLED_COMPONENTS // len(self.times), 2))
        design = self._design(on_every_day(points, self.model.covariates, self.times))
        means, sds = self._components(places, self.times, chosen, latent)
        means += self._draws.location(chosen, design).reshape(means.shape)
        shape = -1, len(points)
        return NormalMixture(**self._in_units(means.reshape(shape), sds.reshape(shape)))

    @cached_property
    def _tables(self) -> dict[bool, tuple[Array, Array]]:
        return {}

    def _new_day(self, design: Array, latent: bool) -> Distribution:
        margin, response = self.posterior.latent["margin"], self.units.response
        sd = np.sqrt(1 - latent * self.posterior.latent["matern"][:, 2])
        if latent not in self._tables:
            self._tables[latent] = tabulate(margin[:, DEGREES], margin[:, SLANT] / sd)
        return SkewTMixture(
            locations=response.undo(self._draws.location(np.arange(len(margin)), design)),
            scales=response.scale * margin[:, SCALE] * sd,
            logits=self._tables[latent][0],
            moments=self._tables[latent][1],
        )

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        draws, asked = self._draws, self._times(points)
        places, place = np.unique(self.units.locate(points), axis=0, return_inverse=True)
        if asked is None:
            design = self._design(on_every_day(points, self.model.covariates, self.times))
            designs = design.reshape(len(self.times), len(points), design.shape[1])
            picks = rng.integers(len(self.times), size=n)
            times, time = self.times[picks, None], np.zeros(len(points), int)
        else:
            distinct, time = np.unique(asked, return_inverse=True)
            designs, picks = self._design(points)[None], np.zeros(n, int)
            times = np.tile(distinct, (n, 1))
        days, cells = draws.days(times.ravel()).reshape(times.shape), (time, place.ravel())
        simulator, chosen = Simulator(draws, places), rng.integers(len(draws), size=n)
        values = np.empty((n, len(points)))
        for draw in np.unique(chosen):
            own = np.flatnonzero(chosen == draw)
            fields = simulator.fields(draw, days[own].ravel(), rng)
            nugget = 0.0 if latent else np.sqrt(draws.latent["matern"][draw, 2])
            for i, field in zip(own, np.split(fields, len(own)), strict=True):
                marks = draws.marks(draw, times[i], days[i], rng)
                sharpness, shift = draws.cells(draw, marks, places)
                noisy = (field + shift)[cells] + nugget * rng.standard_normal(len(points))
                values[i] = draws.location(draw, designs[picks[i]]) + noisy / sharpness[cells]
        return self.units.response.undo(values)

    def highest_day(self, target: TargetLike, rank: int = 4) -> Prediction:
        """Predict the `rank`-th highest reading of each place.

        ``highest_day(grid).exceedance(75)`` is the chance that the fourth-highest day passes 75.
        The days are the target's, or the fitted ones if it has none. The result has no times: it
        has a row for each site, in order of appearance, or is one layer of the grid. It is NaN
        where covariates are known on fewer than `rank` days.
        """
        check_count("rank", rank)
        period = self._period(target)
        if len(period.times) < rank:
            raise InputError(
                f"Found {plural(len(period.times), 'day')}, and rank={rank} needs at least {rank}."
            )
        return self._over_days(period, partial(np.full_like, fill_value=rank), f"day ranked {rank}")

    def quantile_over_time(self, target: TargetLike, p: float = 0.99) -> Prediction:
        """Predict the least reading of each place that a share `p` of its days do not pass.

        This is `highest_day` at the matching rank: the fourth for 0.99 of 365 days.
        """
        check_between("p", p, 0, 1)
        return self._over_days(self._period(target), partial(_rank_of, p), f"{p:g} quantile")

    def _period(self, target: TargetLike) -> Period:
        names = self.model.covariates
        return Period(as_target(target, names, self.stations), names, self.stations)

    def _over_days(self, period: Period, ranks: Callable[[Array], Array], label: str) -> Prediction:
        predictor = Predictor(
            distribution=partial(self._ranked, period, ranks),
            draw=None,
            extrapolated=None,
            block_rows=max(32_768 // len(period.times), 1),
            joint_rows=self.joint_rows,
            name=f"{self.stations.value_name}, {label}",
        )
        return Prediction(predictor, period.places)

    def _ranked(self, period: Period, ranks: Callable[[Array], Array], points: Stations) -> Any:
        rows, present = period.rows(points)
        self._times(rows)
        design = np.full((*present.shape, len(self.units.names)), np.nan)
        design[present] = self._design(rows)
        chosen = self._draws.spread(PERIOD_DRAWS)
        means, sds = self._components(self.units.locate(points), period.times, chosen, False)
        means += np.where(present, self._draws.location(chosen, design), np.nan)
        counts = np.isfinite(means[0]).sum(axis=0)
        return RankedDay(**self._in_units(means, sds), ranks=ranks(counts))

    def chi(self, distances: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The limit of the chance that a place is extreme, given that one so far away is.

        The columns are ``distance`` (km, or local units), ``chi``, ``lower`` and ``upper``.
        """
        return diagnostics.limiting_chi(self, distances, level)

    def plot_chi(self, quantile: float | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot empirical chi by distance over that of data simulated from the fit, and its limit.

        The default `quantile` is 0.9, or less if there are under 20 days.
        """
        return plots.plot_chi(self, quantile, ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Plot the quantiles of the readings against those of data simulated from the fit."""
        return plots.plot_qq(self, ax)

    def plot_quantile(
        self,
        target: TargetLike,
        p: float = 0.99,
        *,
        baseline: SkewTFit | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Map the mean of `quantile_over_time`, less that of the fit `baseline` if one is given."""
        if not isinstance(baseline, SkewTFit | None):
            raise InputError(f"baseline is {baseline!r}; pass a fit of SkewT or GaussianProcess.")
        return plots.map_quantile(self, self._period(target).places, target, p, baseline, ax)

    def plot(self, ax: Axes | None = None) -> Axes:
        """`plot_qq`."""
        return self.plot_qq(ax=ax)

    def panels(self) -> list[Panel]:
        """The two model checks; chi only if there are days enough to estimate it."""
        band = "Points outside the band are what this model would rarely produce."
        qq = Panel(title="Quantiles", caption=band, draw=self.plot_qq)
        chi = Panel(
            title="How often two sites are extreme together", caption=band, draw=self.plot_chi
        )
        return [qq, chi] if diagnostics.has_chi(self) else [qq]


class GaussianProcessFit(SkewTFit):
    """The fit of a `GaussianProcess`, which answers the same questions as a `SkewTFit`."""


def _rank_of(p: float, counts: Array) -> Array:
    return counts + 1 - np.clip(np.ceil(p * counts - 1e-9).astype(int), np.sign(counts), counts)
