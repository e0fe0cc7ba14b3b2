"""A fitted max-stable model, and the questions it answers."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tailfield.core.checks import check_between, check_count, suggest
from tailfield.core.distributions import Distribution, Samples
from tailfield.core.model import BayesianFit
from tailfield.core.panels import Panel
from tailfield.core.prediction import Prediction
from tailfield.core.targets import TargetLike, as_target
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations, format_time
from tailfield.extremes.maxstable.basis import Basis
from tailfield.extremes.maxstable.design import Design
from tailfield.extremes.maxstable.margins import Draws, Margins
from tailfield.extremes.maxstable.network import Network
from tailfield.extremes.maxstable.predictive import GevMixture, conditional_gev
from tailfield.extremes.maxstable.simulation import exceeding_shares
from tailfield.extremes.tails.gev import gev_from_gumbel

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.axes import Axes

_PLOTTED_PERIOD = 50


class MaxStableFit(BayesianFit):
    """What `MaxStable.fit` returns. A "year" here is one block, whatever its length.

    `predict` at a fitted time is conditional on what the other sites saw then. At any other time
    it is the GEV margin. A target without times is a new year in the last fitted year's climate.
    With ``latent=True`` it leaves out the site's own noise, the factor epsilon.

    Attributes
    ----------
    basis
        The basis functions and alpha, which the sampler held fixed.
    thresholds
        The level at or below which each of `sites` was censored; minus infinity for none.
    rank_scores
        The held-out quantile score of each candidate, if the rank was cross-validated.
    """

    basis: Basis
    network: Network
    design: Design
    thresholds: Array
    rank_scores: pd.DataFrame | None = None

    block_rows: ClassVar[int] = 2_048

    @property
    def sites(self) -> Stations:
        """One row for each site that was fitted."""
        return self.network.sites

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self.posterior.latent, self.design, self.network, self.basis)

    def _margin(self, times: Array, points: Stations) -> GevMixture:
        location, scale, shape = self._draws.margins(points).at(times)
        return GevMixture(locations=location, scales=scale, shapes=shape)

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        times, places = self._draws.times(points)
        fitted = places >= 0
        if not (latent or fitted.any()):
            return self._margin(times, points)
        location, scale, shape = self._draws.margins(points).at(times)
        log_theta = self._draws.log_theta(points, times, places)
        if latent:
            return Samples(draws=gev_from_gumbel(log_theta, location, scale, shape))
        alpha = self.basis.dependence
        alphas = alpha if fitted.all() else np.where(fitted, alpha, 1.0)
        location, scale, shape = conditional_gev(location, scale, shape, log_theta * fitted, alphas)
        return GevMixture(locations=location, scales=scale, shapes=shape)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        return self._draw_at(points, n, rng, *self._draws.times(points), latent=latent)

    def _draw_at(
        self, points: Stations, n: int, rng: Generator, times: Array, places: Array, *, latent: bool
    ) -> Array:
        chosen = rng.integers(self._draws.count, size=n)
        gumbel = self._draws.log_theta(points, times, places, chosen, rng)
        if not latent:
            gumbel += self.basis.dependence * rng.gumbel(size=gumbel.shape)
        return gev_from_gumbel(gumbel, *self._draws.margins(points, chosen, rng).at(times))

    def _of_margins(
        self, target: TargetLike, name: str, quantity: Callable[[Margins], Array]
    ) -> Prediction:
        """The posterior of a function of the margins."""

        def draw(points: Stations, n: int, rng: Generator) -> Array:
            chosen = rng.integers(self._draws.count, size=n)
            return quantity(self._draws.margins(points, chosen, rng))

        def distribution(points: Stations) -> Distribution:
            return Samples(draws=quantity(self._draws.margins(points)))

        return self.prediction(target, distribution, draw, name=name)

    def return_level(self, period: float, target: TargetLike, time: Any = None) -> Prediction:
        """The level passed with chance ``1 / period`` in a year like `time`, by default the last.

        The distribution is the posterior of that level, so its quantiles give an interval.
        """
        at = self.design.one_time(time)
        level = partial(_return_level, _gumbel_level(period), at)
        return self._of_margins(target, f"{period:g}-block level, {format_time(at[0])}", level)

    def trend(
        self, target: TargetLike, of: Literal["location", "log_scale"] = "location"
    ) -> Prediction:
        """The change in a GEV parameter for a unit of time, which for dates is a year.

        ``.exceedance(0)`` is the probability that it is rising.
        """
        if of not in (known := ("location", "log_scale")):
            raise InputError(f"of is {of!r}. {suggest(of, known)}")
        self._require_trend()
        slope = partial(Margins.slope, of_scale=of == "log_scale")
        return self._of_margins(target, f"trend in {of.replace('_', ' ')}", slope)

    def change(
        self,
        period: float,
        target: TargetLike,
        *,
        since: Any = None,
        time: Any = None,
        baseline: MaxStableFit | None = None,
    ) -> Prediction:
        """The return level at `time` less that at `since`: by default, last year less first.

        With `baseline`, a fit to another period, the earlier level is that fit's, by default in
        its last year, and the two posteriors are taken as independent.
        """
        name = f"change in the {period:g}-block level"
        if baseline is None:
            self._require_trend()
            gumbel = _gumbel_level(period)
            start, end = self.design.one_time(since, 0), self.design.one_time(time)
            return self._of_margins(target, name, partial(_level_change, gumbel, start, end))
        if not isinstance(baseline, MaxStableFit):
            raise InputError(f"baseline is a {type(baseline).__name__}; pass a MaxStable fit.")
        earlier, gumbel = baseline._draws, _gumbel_level(period)
        start, end = baseline.design.one_time(since), self.design.one_time(time)
        # Shuffled, since both fits use the same fixed deviates at new places.
        partners = np.random.default_rng(1).permutation(max(earlier.count, self._draws.count))
        partners = partners[: self._draws.count] % earlier.count

        def distribution(points: Stations) -> Distribution:
            before = _return_level(gumbel, start, earlier.margins(points))[partners]
            return Samples(draws=_return_level(gumbel, end, self._draws.margins(points)) - before)

        def draw(points: Stations, n: int, rng: Generator) -> Array:
            before, after = (
                _return_level(gumbel, at, fit.margins(points, rng.integers(fit.count, size=n), rng))
                for fit, at in ((earlier, start), (self._draws, end))
            )
            return after - before

        return self.prediction(target, distribution, draw, name=name)

    def _require_trend(self) -> None:
        if not self.design.trend:
            raise InputError("This fit has no trend in time. Fit MaxStable(time_trend=True).")

    def simulate(
        self, n: int, target: TargetLike, *, time: Any = None, seed: int | None = None
    ) -> Array:
        """Simulate `n` new years like `time`, by default the last, as ``(n, *shape)``."""
        at = self.design.one_time(time)

        def draw(points: Stations, n: int, rng: Generator) -> Array:
            times, unfitted = np.repeat(at, len(points)), np.full(len(points), -1)
            return self._draw_at(points, n, rng, times, unfitted, latent=False)

        return self.prediction(target, partial(self._margin, at), draw).sample(n, seed=seed)

    def exceeding_share(
        self,
        period: float,
        target: TargetLike,
        *,
        n: int = 20_000,
        weights: Array | None = None,
        seed: int | None = None,
    ) -> Array:
        """The share of a region that is above its own return level, in each of `n` new years.

        The chance that a fifth of it passes its 50-year level at once is
        ``(fit.exceeding_share(50, region) >= 0.2).mean()``. It depends on the basis alone. Each
        row or cell counts equally, unless `weights` of the target's shape give areas or a mask.
        """
        check_count("n", n)
        gumbel, places = _gumbel_level(period), as_target(target, (), self.stations)
        areas = np.ones(places.shape) if weights is None else np.asarray(weights, dtype=float)
        if areas.shape != tuple(places.shape):
            raise InputError(f"weights have shape {areas.shape}; the target has {places.shape}.")
        if not (np.isfinite(areas).all() and areas.min() >= 0 and areas.any()):
            raise InputError("weights must be finite, none negative and some positive.")
        blocks = (
            (self.basis.log_weights(places.points(block)[0]), areas[block].ravel() / areas.sum())
            for block in places.blocks(self.block_rows)
        )
        rng = np.random.default_rng(seed)
        return exceeding_shares(blocks, self.basis.rank, self.basis.dependence, gumbel, n, rng)

    def check_margins(self) -> pd.DataFrame:
        """How often the values fitted passed their return levels, beside how often they should.

        An imperfect basis can bias the margins. `lower` and `upper` bound the share in 95% of
        records of this length, so an `observed` share outside them is a sign of that.
        """
        chances, rng = np.empty(len(self.stations)), np.random.default_rng(0)
        for start in range(0, len(chances), self.block_rows):
            rows = self.stations[block := slice(start, start + self.block_rows)]
            margin = self._margin(self._draws.times(rows)[0], rows)
            chances[block] = margin.exceedance(rows.values)
        sites, table = self.stations.site_index.codes, {}
        uncensored = np.mean(self.stations.values > self.thresholds[sites])
        for period in np.ceil(np.array([1, 2, 5, 10]) * max(1 / uncensored, 5)).astype(int):
            shares = self.exceeding_share(
                period, self.sites, n=4_000, weights=np.bincount(sites), seed=0
            )
            records = rng.choice(shares, (1_000, len(self.design.times))).mean(axis=1)
            observed = np.mean(chances < 1 / period)
            table[period] = observed, 1 / period, *np.quantile(records, [0.025, 0.975])
        columns = ["observed", "expected", "lower", "upper"]
        return pd.DataFrame.from_dict(table, "index", columns=columns).rename_axis("period")

    def plot(
        self, ax: Axes | None = None, *, period: float = _PLOTTED_PERIOD, polygons: Any = None
    ) -> Axes:
        """Map the return level of the last year at the sites, or on `polygons`."""
        from tailfield.extremes.maxstable.plots import map_sites

        level = self.return_level(period, self.sites).quantile(0.5)
        label = f"{self.stations.value_name}: {period:g}-block level"
        return map_sites(self.sites, level, polygons=polygons, ax=ax, label=label)

    def plot_trend(self, ax: Axes | None = None, *, polygons: Any = None) -> Axes:
        """Map the trend in the GEV location at the sites, or on `polygons`."""
        from tailfield.extremes.maxstable.plots import map_sites

        unit = "year" if self.design.times.dtype.kind == "M" else self.stations.columns.time
        label = f"{self.stations.value_name} per {unit}"
        trend = self.trend(self.sites).mean
        return map_sites(self.sites, trend, polygons=polygons, ax=ax, label=label, diverging=True)

    def panels(self) -> list[Panel]:
        level = f"The level passed once in {_PLOTTED_PERIOD} blocks, as of the last one fitted."
        patterns = (
            "Sites of one colour tend to be extreme together. Dependence is "
            f"{self.basis.dependence:.2f}, on a scale from 0 (no local noise) to 1 (independence)."
        )
        panels = [
            Panel(title="Return level", caption=level, draw=self.plot),
            Panel(title="Patterns of extremes", caption=patterns, draw=self.basis.plot),
            Panel(title="Contribution of each pattern", draw=self.basis.plot_contributions),
        ]
        if self.design.trend:
            caption = "The posterior mean of the trend in the GEV location."
            panels.append(Panel(title="Trend", caption=caption, draw=self.plot_trend))
        caption = "The share of values above each return level should lie from lower to upper."
        panels.append(Panel(title="Check of margins", caption=caption, table=self.check_margins()))
        if self.rank_scores is not None:
            caption = "Held-out quantile score at 0.95; lower is better."
            panels.append(Panel(title="Choice of rank", caption=caption, table=self.rank_scores))
        return panels


def _gumbel_level(period: float) -> float:
    check_between("period", period, 1)
    return -math.log(-math.log1p(-1 / period))


def _return_level(gumbel: float, time: Array, margins: Margins) -> Array:
    return gev_from_gumbel(gumbel, *margins.at(time))


def _level_change(gumbel: float, start: Array, end: Array, margins: Margins) -> Array:
    return _return_level(gumbel, end, margins) - _return_level(gumbel, start, margins)
