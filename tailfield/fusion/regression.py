"""Proxies as regressors: the stations' equation alone, with each proxy among ``Z_L``."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from tailfield.core.checks import suggest
from tailfield.core.model import Cost
from tailfield.core.panels import Panel
from tailfield.core.prediction import Prediction
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.targets import TargetLike
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, describe_grid, describe_stations
from tailfield.data.errors import warn
from tailfield.fusion.clock import Clock
from tailfield.fusion.coverage import check_proxy, label, on_grid
from tailfield.fusion.gaps import FilledProxy
from tailfield.fusion.prediction import LatentFieldFit
from tailfield.fusion.readings import (
    LatentFieldModel,
    StationEquation,
    forecast_cost,
    in_order,
    latent_size,
    spline_for,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ProxyRegression(LatentFieldModel):
    """Regression on gridded proxies, with a smooth residual field in space or space and time.

    Parameters
    ----------
    proxy
        None, a grid, or a mapping of grids by name. Each is read in the cell that holds a station.
        Gaps are filled from the cells around them, and predictions there are wider.
    covariates
        Columns that the latent field depends on. A target needs them too.
    local_covariates
        Columns that affect a station and not the field around it, such as the distance to a road.
        A target without them is predicted as a typical site.
    field
        The penalised spline: "thin_plate", the default in space, or the rougher and stationary
        "exponential", the default in space and time.
    range
        Of an exponential field, in km or local units. By default the stations choose it.
    knots
        The most knots of the spline: by default 100, or 40 in space and time.
    site_effects
        Whether each site has a lasting offset. By default it has if a site is repeated or
        `readings` vary, for then the offset can be told from noise.
    readings
        A column that counts the readings averaged in each value, which divide its noise variance.
    transform
        Model the "sqrt", "log" or "log1p" of the values. Predictions are on the original scale.

    Examples
    --------
    >>> from tailfield import Laplace
    >>> from tailfield.fusion import simulate_proxies
    >>> world = simulate_proxies(seed=1)
    >>> model = ProxyRegression(proxy=world.proxies)
    >>> table = model.fit(world.stations, seed=1, sampler=Laplace()).summary()
    >>> bool(table.loc["slope[useful]", "lower"] > 0)
    True
    """

    proxy: Any = None
    field: Literal["thin_plate", "exponential"] | None = None

    @property
    def proxies(self) -> dict[str, xr.DataArray]:
        """The proxies by name."""
        if isinstance(self.proxy, xr.DataArray):
            return {str(self.proxy.name or "proxy"): self.proxy}
        return self.proxy or {}

    def check(self) -> None:
        super().check()
        if twice := sorted(set(self.proxies) & {*self.covariates, *self.local_covariates}):
            raise InputError(f"{twice[0]!r} names both a proxy and a covariate. Give it only once.")

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        times, sites = len(stations.time_index.first), len(stations.site_index.first)
        width = min(self._knot_count(times > 1), sites)
        return forecast_cost(*latent_size(self, stations, times, width, 0), sampler)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> ProxyRegressionFit:
        equation = self._equation(stations)
        likelihood = equation.likelihood()
        report = equation.report(likelihood.parameters.names)
        parts = equation.solve(likelihood, report, sampler, seed, equation.layout.size)
        return ProxyRegressionFit(model=self, stations=stations, **parts)

    def _equation(self, stations: Stations) -> StationEquation:
        """The stations' equation, with each proxy checked and read at the stations."""
        stations, values = in_order(stations), {}
        for name, grid in self.proxies.items():
            check_proxy(grid, stations, name)
            values[name] = FilledProxy(grid).at(stations)[0]
            if np.ptp(values[name]) == 0:
                raise InputError(
                    f"{label(grid, name)} is {values[name][0]:g} at every station, so its slope "
                    f"cannot be estimated. Leave it out.\n  proxy: {describe_grid(grid)}\n"
                    f"  stations: {describe_stations(stations)}"
                )
        times = np.empty(0) if stations.time is None else np.unique(stations.time)
        clock = Clock(seen=times) if len(times) > 1 else None
        basis = spline_for(self, self.field, stations, clock, values)
        return StationEquation.of(self, stations, basis, clock, values)


class ProxyRegressionFit(LatentFieldFit):
    """A fitted `ProxyRegression`. Each proxy's slope is the row ``slope[name]`` of `summary`."""

    model: ProxyRegression

    @cached_property
    def _filled(self) -> list[FilledProxy]:
        return [FilledProxy(grid) for grid in self.model.proxies.values()]

    def _proxy_values(self, points: Stations) -> tuple[Array, Array]:
        found = np.array([proxy.at(self._timed(points)) for proxy in self._filled])
        values, variances = found.reshape(len(found), 2, len(points)).transpose(1, 2, 0)
        return values, variances

    def _timed(self, points: Stations) -> Stations:
        """Points with no time, asked of a fit to one time, are at that time."""
        if points.time is not None or self.stations.time is None or self.layout.clock is not None:
            return points
        return Stations.from_arrays(points.x, points.y, crs=points.crs, time=self.stations.time[0])

    def predict(self, target: TargetLike, *, latent: bool = False) -> Prediction:
        if isinstance(target, Stations) and len(target):
            for (name, grid), filled in zip(self.model.proxies.items(), self._filled, strict=True):
                missed = ~on_grid(grid, target) | (filled.layer_of(self._timed(target)) < 0)
                if missed.any():
                    warn(
                        f"{label(grid, name)} does not reach {missed.sum():,} rows of the target, "
                        "in space or in time. They get its mean, and wider intervals."
                    )
        return super().predict(target, latent=latent)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The stations against the first proxy; with none, a map of the latent field."""
        name = next(iter(self.model.proxies), None)
        return self.plot_field(ax=ax) if name is None else self.plot_proxy(name, ax=ax)

    def plot_proxy(self, name: str, *, ax: Axes | None = None) -> Axes:
        """The stations against one proxy, with the fitted slope and its 95% interval."""
        from tailfield.fusion.plots import plot_slope

        names = list(self.model.proxies)
        if name not in names:
            raise InputError(f"No proxy {name!r}. {suggest(name, names)}")
        values, variances = (a[:, names.index(name)] for a in self._proxy_values(self.stations))
        slopes = self.posterior.scalars[f"slope[{name}]"]
        return plot_slope(
            self.stations, self.model.transform, name, values, variances > 0, slopes, ax
        )

    def panels(self) -> list[Panel]:
        caption = "The slope is what the proxy adds to the residual field and any covariates."
        return [
            Panel(
                title=f"Stations against {name}",
                caption=caption,
                draw=partial(self.plot_proxy, name),
            )
            for name in self.model.proxies
        ] or [Panel(title="The latent field at the stations", draw=self.plot_field)]
