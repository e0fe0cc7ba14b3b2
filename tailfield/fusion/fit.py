"""A fitted `DiscrepancyFusion`: maps of the discrepancy, and the scales at which it rules."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from tailfield.core.checks import check_between
from tailfield.core.distributions import Distribution
from tailfield.core.panels import Panel
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations, describe_grid, grid_crs
from tailfield.fusion.bases import LatticeBasis
from tailfield.fusion.coverage import on_grid
from tailfield.fusion.prediction import LatentFieldFit
from tailfield.fusion.problem import FusionProblem
from tailfield.fusion.scales import GridVariogram, empirical_discrepancy_ratio, ratio_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tailfield.fusion.model import DiscrepancyFusion

_DRAWS, _POSITIONS = 200, 50  # of the discrepancy, and of the parameters behind them


class DiscrepancyFusionFit(LatentFieldFit):
    """A fitted `DiscrepancyFusion`.

    ``predict(grid, latent=True)`` maps the latent field and `discrepancy` the proxy's departure
    from it. In `summary`, ``multiplicative_bias`` is in the proxy's units over the stations'.
    """

    model: DiscrepancyFusion

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        return super().distribution(self._on_field(points), latent=latent)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        return super().draw(self._on_field(points), n, rng, latent=latent)

    def discrepancy(self, *, level: float = 0.95) -> xr.Dataset:
        """The proxy less `multiplicative_bias` times the latent field, without its white noise.

        Returns mean, sd, lower and upper in the proxy's units, on the cells that were fitted.
        """
        check_between("level", level, 0, 1)
        mean, sd = self._summaries[:2]
        reach = ndtri((1 + level) / 2) * sd
        maps = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
        return xr.Dataset({k: self._problem.aligned.as_grid(v, k) for k, v in maps.items()})

    def discrepancy_ratio(self, *, level: float = 0.95) -> pd.DataFrame:
        """R(d): near 1 at distances where the proxy is all discrepancy, near 0 where all signal.

        It is ``Variog(D) / (Variog(beta_1 L) + Variog(D + beta_1 L))`` for each draw, over pairs of
        cells that the proxy has at one time. The columns are ``distance`` (km, or local units), the
        posterior median ``ratio``, ``lower`` and ``upper``.
        """
        return ratio_table(*self._summaries[2:], level, self.layout.basis.plane.unit)

    def plot(self, ax: Axes | None = None) -> Axes:
        """R(d) with its band, beside Jun and Stein's model-free version where there is one."""
        from tailfield.fusion.plots import plot_discrepancy_ratio

        ax = plot_discrepancy_ratio(self.discrepancy_ratio(), label="fusion model", ax=ax)
        try:
            table = empirical_discrepancy_ratio(self.stations, self.model.proxy, seed=0)
        except InputError as reason:
            ax.set_title(str(reason).partition(".")[0].replace("$", r"\$"), fontsize="small")
            return ax
        return plot_discrepancy_ratio(table, label="stations alone (Jun and Stein)", ax=ax)

    def plot_field(self, *, ax: Axes | None = None) -> Axes:
        """Map the latent field's posterior median on the cells fitted, averaged over any times."""
        from tailfield.core import transforms

        problem = self._problem
        if problem.signal_names != self.model.covariates:
            return super().plot_field(ax=ax)
        latent = problem.proxy.means(self.draws.mean(axis=0, dtype=float)[None])[0][0]
        latent[:, problem.proxy.overlap.sum(axis=1) == 0] = np.nan
        values = transforms.backward(self.model.transform, self.response.undo(latent))
        return self._map(values, f"latent {self.stations.value_name}", False, ax)

    def plot_discrepancy(self, *, ax: Axes | None = None) -> Axes:
        """Map the discrepancy about each time's level, averaged over the times with data."""
        seen = np.ma.masked_invalid(self._summaries[0])
        seen[self._problem.proxy.weights == 0] = np.ma.masked
        values = (seen - seen.mean(axis=1, keepdims=True)).filled(np.nan)
        return self._map(values, f"discrepancy of {self.model.proxy.name or 'the proxy'}", True, ax)

    def panels(self) -> list[Panel]:
        return [
            Panel(
                title="Scales at which the proxy can be trusted",
                caption="Near 1, its variation over that distance is discrepancy; near 0, signal.",
                draw=self.plot,
            ),
            Panel(title="The latent field", draw=self.plot_field),
            Panel(
                title="The discrepancy",
                caption="Where the proxy runs high or low, beyond its level and scale.",
                draw=self.plot_discrepancy,
            ),
        ]

    def _map(self, values: Array, label: str, diverging: bool, ax: Axes | None) -> Axes:
        from tailfield.core.plotting import map_grid, mark_stations

        grid = self._problem.aligned.as_grid(values, label)
        ax = map_grid(grid, ax=ax, diverging=diverging)
        return mark_stations(self.stations, grid_crs(grid), ax=ax)

    def _on_field(self, points: Stations) -> Stations:
        basis = self.layout.basis
        if isinstance(basis, LatticeBasis) and not (inside := on_grid(basis.grid, points)).all():
            row = int(np.argmin(inside))
            raise InputError(
                f"The target reaches ({points.x[row]:g}, {points.y[row]:g}), off the latent "
                f"field's grid: {describe_grid(basis.grid)}. Pass a wider field_grid, or use a "
                "spline for the field."
            )
        return points

    @cached_property
    def _problem(self) -> FusionProblem:
        return self.model._problem(self.stations, self.layout.basis)

    def _splits(self) -> Iterator[tuple[Array, Array]]:
        """Draws of signal and discrepancy, in batches that share their parameters."""
        rng = np.random.default_rng([self.seed or 0, 2])
        batches = np.split(np.arange(len(self.draws)), len(self.posterior.latent["position"]))
        batches = batches[:: -(-len(batches) // _POSITIONS)]
        for rows in batches:
            values = {name: float(draws[rows[0]]) for name, draws in self.parameters.items()}
            unknowns = self.draws[rows[: -(-_DRAWS // len(batches))]].astype(float)
            yield self._problem.split(unknowns, values, rng)

    @cached_property
    def _summaries(self) -> tuple[Array, Array, Array, Array]:
        """The discrepancy's mean and sd, and the distances and draws of R(d), in one pass."""
        proxy = self._problem.proxy
        used = np.zeros(proxy.values.shape, dtype=bool)
        for pattern in proxy.patterns:
            used[np.ix_(pattern.layers, pattern.cells)] = True
        variogram, ratios = GridVariogram(proxy.grid, used), []
        first, sums = None, np.zeros((2, *used.shape))
        for signals, discrepancies in self._splits():
            for signal, discrepancy in zip(signals, discrepancies, strict=True):
                explained = variogram(signal) + variogram(signal + discrepancy)
                ratios.append(variogram(discrepancy) / explained)
                first = discrepancy if first is None else first
                sums += discrepancy - first, (discrepancy - first) ** 2
        shift, squares = sums / len(ratios)
        sd = np.sqrt(np.maximum(squares - shift**2, 0.0))
        return first + shift, sd, variogram.distances, np.array(ratios)
