"""The warped spectral downscaler of Majumder, Guan, Reich, O'Neill and Rappold (2021).

A reading at place ``s`` and time ``t`` follows a forecast that is smoothed and read elsewhere:

    Y_t(s) = beta_0(s) + sum_l beta_l X_lt(w(s)) + noise.

``X_lt`` are the forecast's spectral `layers`, ``w`` is the `warp`, and the intercept ``beta_0`` and
the ``beta_l`` are the `regression`. This module checks the data and puts those parts together.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal

import numpy as np
import xarray as xr

from tailfield.core import transforms
from tailfield.core.checks import check_between, check_count
from tailfield.core.design import Standardiser, require_independent
from tailfield.core.model import Cost, Model
from tailfield.core.sampler import ConvergenceWarning, Laplace, Sampler, run_chains
from tailfield.core.typing import Array
from tailfield.data import DataWarning, InputError, Stations, cell_size
from tailfield.downscaling.fit import WarpedDownscalerFit
from tailfield.downscaling.forecast import Forecast, to_model_scale
from tailfield.downscaling.layers import bernstein_weights
from tailfield.downscaling.moves import WarpMoves
from tailfield.downscaling.priors import Car, default_knots, spline_basis
from tailfield.downscaling.regression import Regression
from tailfield.downscaling.sampler import DownscalerKernel, Units
from tailfield.downscaling.search import find_basins, linear_mode
from tailfield.downscaling.warp import Warp

_LAYER_SCALE = 10**0.5  # the paper's tau
_CHAINS_APART = 1.5  # an R-hat that says the chains are in different modes


class WarpedDownscaler(Model):
    """Correct a gridded forecast that may have the right features in the wrong place.

    Parameters
    ----------
    proxy
        The forecast: one grid, with times that cover the readings or with none.
    warp, smooth
        Whether to estimate a displacement, and whether to weigh the forecast's scales apart. The
        four choices are the paper's four models; with neither, it is simple linear regression.
    covariates
        Columns that enter the mean linearly, at the station's own place.
    transform
        A scale for both readings and forecast; the paper's is ``"log1p"``. Predictions come back
        on the user's scale. With ``"log1p"`` or ``"sqrt"``, negative values count as zero.
    interpolation
        How the forecast is read between cell centres. The paper uses ``"nearest"``.
    layers
        The number of spectral layers.
    knots
        The number of cubic B-splines along x and y, for the warp and for the intercept. By default
        there is about one for each site, but at most one for every ten readings, and 100.
    reach
        The prior standard deviation of a shift, as a fraction of the grid's width and height.
        Shifts of up to 3.5 times this are searched.
    intercept
        ``"auto"`` lets it vary in space except in the simple linear regression, as in the paper.

    References
    ----------
    Majumder, Guan, Reich, O'Neill and Rappold (2021). Statistical downscaling with spatial
    misalignment. Journal of Agricultural, Biological and Environmental Statistics 26, 23-44.

    Examples
    --------
    >>> import tailfield as tf
    >>> from tailfield.downscaling import simulate_scenario
    >>> smoke, monitors = simulate_scenario("translation", hours=24, shape=(26, 51), seed=1)
    >>> fit = WarpedDownscaler(proxy=smoke).fit(monitors, seed=1, sampler=tf.Laplace())
    >>> fit.displacement(monitors)[["dx", "dy"]].mean().round().tolist()  # truly 32 and 16 km
    [32.0, 16.0]
    """

    proxy: Any
    warp: bool = True
    smooth: bool = True
    covariates: tuple[str, ...] = ()
    transform: Literal["sqrt", "log", "log1p"] | None = None
    interpolation: Literal["bilinear", "nearest"] = "bilinear"
    layers: int = 15
    knots: tuple[int, int] | None = None
    reach: float = 0.15
    intercept: Literal["auto", "varying", "constant"] = "auto"

    def check(self) -> None:
        if not isinstance(self.proxy, xr.DataArray):
            found = "None" if self.proxy is None else f"the grids {list(self.proxy)}"
            raise InputError(f"WarpedDownscaler needs one grid as its proxy; found {found}.")
        if min(self.proxy.shape[-2:]) < 2:
            raise InputError(
                f"The proxy has {self.proxy.sizes['y']} rows and {self.proxy.sizes['x']} columns; "
                "WarpedDownscaler needs at least 2 of each."
            )
        check_count("layers", self.layers)
        check_between("reach", self.reach, 0, 1)
        if self.knots is not None:
            if np.shape(self.knots) != (2,):
                raise InputError(
                    f"knots is {self.knots!r}; give the numbers along x and y, such as (10, 5)."
                )
            for count in self.knots:
                check_count("Each of knots", count, 4)
            object.__setattr__(self, "knots", tuple(map(int, self.knots)))

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        shape = self.proxy.shape[-2:]
        sites, rows = len(stations.site_index.first), len(stations)
        times = min(len(stations.time_index.first), self.proxy.sizes.get("time", 1))
        values = shape[0] * shape[1] * times
        splines = math.prod(self.knots or default_knots(sites, rows, shape))
        memory = 4 * values * (self.layer_count + 16) + 400 * splines**2
        memory += 8 * (sites * (16 * splines + 6 * times) + 8 * rows * self.layer_count)
        preparing = 3e-8 * values * self.layer_count + self.warp * (0.3 + 2e-9 * values * sites)
        step = 8e-4 + self.warp * (2e-3 + 3e-7 * sites * splines + 3e-7 * rows)
        if isinstance(sampler, Laplace):
            return Cost(preparing + sampler.draws * step / 3, memory)
        sampler = sampler or Sampler()
        warmup = DownscalerKernel.warmup if sampler.warmup is None else sampler.warmup
        draws = sampler.draws or min(1000 if self.warp else 300, sampler.budget or 1000)
        return Cost(preparing + sampler.chains * (warmup + draws) * step, memory)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> WarpedDownscalerFit:
        stations = Forecast(self.proxy, self.transform).covered_rows(stations, self.least_rows)
        kernel, knots = self._kernel(stations)
        if isinstance(sampler, Laplace):
            posterior = kernel.laplace(sampler.draws, np.random.default_rng(seed))
        else:
            posterior = run_chains(kernel, sampler, seed)
        fit = WarpedDownscalerFit(
            model=self, stations=stations, posterior=posterior, units=kernel.units, knots=knots
        )
        if self.warp:
            _warn_of_modes(fit)
        return fit

    def _kernel(self, stations: Stations) -> tuple[DownscalerKernel, tuple[int, int]]:
        regression, units, knots = self._regression(stations)
        if not self.warp:
            linear = linear_mode(regression, regression.position)
            return DownscalerKernel(regression, linear, None, units), knots
        geometry = Warp.of(regression, knots, self.reach)
        basins = tuple(find_basins(regression, geometry))
        moves = WarpMoves(regression=regression, geometry=geometry, basins=basins)
        return DownscalerKernel(regression, basins[0].linear_hyper, moves, units), knots

    def _regression(self, stations: Stations) -> tuple[Regression, Units, tuple[int, int]]:
        """Standardise the data, and put the rows in an order of their own."""
        forecast = Forecast(self.proxy, self.transform)
        values, covariates = self._values(stations), stations.covariates(self.covariates)
        position, time = forecast.locate(stations)
        position, site = np.unique(position, axis=1, return_inverse=True)
        times, time = np.unique(time, return_inverse=True)
        order = np.lexsort([*covariates.T, values, time, site.ravel()])
        values, covariates = values[order], covariates[order]
        require_independent(covariates, self.covariates)
        knots = self.knots or default_knots(position.shape[1], len(values), forecast.shape)
        units = Units(
            response=Standardiser.of(values),
            forecast=forecast.standardiser(times),
            covariates=Standardiser.of(covariates),
            names=self.covariates,
            cell=np.array(cell_size(self.proxy)),
        )

        weights, spectrum = bernstein_weights(forecast.shape, self.layer_count), None
        if self.layer_count > 1:
            spectrum = Car.on((self.layer_count, 1), _LAYER_SCALE, "cauchy")
            weights = np.tensordot(spectrum.vectors.T, weights, axes=1)
        surface, intercept = np.empty((position.shape[1], 0)), None
        if self.intercept == "varying" or (self.intercept == "auto" and (self.warp or self.smooth)):
            intercept = Car.on(knots, 1.0, "cauchy")
            surface = spline_basis(position, knots, forecast.shape) @ intercept.vectors
        regression = Regression(
            values=units.response.apply(values),
            site=site.ravel()[order],
            time=time[order],
            fixed=units.covariates.design(covariates),
            position=np.ascontiguousarray(position),
            layers=forecast.filtered(times, weights, units.forecast),
            nearest=self.interpolation == "nearest",
            surface=surface,
            intercept=intercept,
            spectrum=spectrum,
        )
        return regression, units, knots

    @property
    def layer_count(self) -> int:
        """The number of layers in use: one, the forecast itself, without smoothing."""
        return self.layers if self.smooth else 1

    def _values(self, stations: Stations) -> Array:
        values, name = stations.values, stations.value_name
        if self.transform == "log":
            transforms.require_domain(self.transform, values, name)
        elif self.transform is not None and (negative := int((values < 0).sum())):
            message = (
                f"{negative:,} of {len(values):,} readings of {name!r} are negative (the least is "
                f"{values.min():g}), and count as 0 under transform={self.transform!r}."
            )
            warnings.warn(message, DataWarning, stacklevel=6)
        values = to_model_scale(self.transform, values)
        if np.ptp(values) == 0:
            raise InputError(
                f"All {len(values):,} readings of {name!r} are the same, so there is nothing to "
                "match the forecast to. Fit a period in which they vary."
            )
        return values


def _warn_of_modes(fit: WarpedDownscalerFit) -> None:
    if len(modes := fit.modes()) > 1:
        places = "; ".join(
            f"({mode.dx:.3g}, {mode.dy:.3g}) with probability {mode.probability:.2f}"
            for mode in modes.itertuples()
        )
        message = (
            f"The readings fit {len(modes)} separate displacements: {places}. Predictions keep "
            "them all, but an average displacement may lie between them. See fit.modes()."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    rhat = fit.posterior.diagnostics.loc[["mean_dx", "mean_dy", "log_likelihood"], "rhat"].max()
    if rhat > _CHAINS_APART:
        message = (
            f"The chains are on different warps (R-hat {rhat:.2f}). Predictions keep them all, in "
            "equal shares rather than by their probability. If longer chains stay apart, the "
            "readings fit many warps: add times, use fewer knots, or compare with warp=False."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
