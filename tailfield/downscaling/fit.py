"""A fitted downscaler: its predictions, its displacements, and their modes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core import transforms
from tailfield.core.distributions import Distribution, NormalMixture, on_user_scale
from tailfield.core.model import BayesianFit
from tailfield.core.panels import Panel
from tailfield.core.prediction import Prediction
from tailfield.core.targets import TargetLike, as_target
from tailfield.core.typing import Array, Generator
from tailfield.data import DataWarning, InputError, Stations, describe_grid, match_times
from tailfield.downscaling import plots
from tailfield.downscaling.forecast import Forecast
from tailfield.downscaling.layers import bernstein_weights
from tailfield.downscaling.lookup import look_up
from tailfield.downscaling.priors import spline_basis
from tailfield.downscaling.sampler import Units
from tailfield.downscaling.summaries import find_modes, skewness_and_kurtosis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tailfield.downscaling.model import WarpedDownscaler

_CACHE_BYTES = 2**28
_CHUNK = 4096


class WarpedDownscalerFit(BayesianFit):
    """What `WarpedDownscaler.fit` returns.

    It predicts at any time that the forecast covers. A place or time with no forecast is NaN.

    Attributes
    ----------
    knots
        The number of B-splines along x and y.
    """

    model: WarpedDownscaler
    units: Units
    knots: tuple[int, int]

    joint_rows: ClassVar[int] = 100_000

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast(self.model.proxy, self.model.transform)

    @cached_property
    def _layers(self) -> Callable[[int], Array]:
        """The layers of one field. Blocks of a map come back to the same few."""
        forecast, units = self._forecast, self.units.forecast
        weights = bernstein_weights(forecast.shape, self.model.layer_count)

        @lru_cache(max(1, _CACHE_BYTES // (4 * weights.size)))
        def layers(time: int) -> Array:
            return forecast.filtered(np.array([time]), weights, units)

        return layers

    def _displacements(self, position: Array) -> Array:
        """Draws of the displacement in cells, as ``(draws, 2, places)``."""
        if not self.model.warp:
            return np.zeros((self.posterior.kept, *position.shape))
        splines = spline_basis(position, self.knots, self._forecast.shape)
        return self.posterior.latent["warp"] @ splines.T

    def _signals(self, position: Array, time: Array) -> Array:
        """Draws of the forecast's part of the mean, in standard units, as ``(draws, rows)``."""
        slopes, nearest = self.posterior.latent["slopes"], self.model.interpolation == "nearest"
        signals = np.empty((len(slopes), len(time)))
        for field in np.unique(time):
            layers, rows = self._layers(int(field)), np.flatnonzero(time == field)
            if not self.model.warp:  # every draw reads the forecast in the same place
                found = look_up(layers, position, rows, np.zeros_like(rows), nearest)
                signals[:, rows] = slopes @ found.T
                continue
            size = max(1, 16 * _CHUNK // len(slopes))
            for part in np.split(rows, np.arange(size, len(rows), size)):
                read = position[:, part] + self._displacements(position[:, part])
                read = np.ascontiguousarray(read.transpose(1, 0, 2).reshape(2, -1))
                each = np.arange(read.shape[1])
                found = look_up(layers, read, each, np.zeros_like(each), nearest)
                found = found.reshape(len(slopes), len(part), -1)
                signals[:, part] = (found @ slopes[:, :, None])[:, :, 0]
        return signals

    def _mixture(self, points: Stations, latent: bool) -> NormalMixture:
        """The predictive distribution on the model's scale, with a component for each draw."""
        draws, covered = self.posterior.latent, self._forecast.covers(points)
        position, time = self._forecast.locate(points[covered])
        design = self.units.covariates.design(points.covariates(self.model.covariates)[covered])
        known = draws["fixed"] @ design.T + self._signals(position, time)
        if "surface" in draws:
            known += draws["surface"] @ spline_basis(position, self.knots, self._forecast.shape).T
        means = np.full((len(known), len(points)), np.nan)
        means[:, covered] = self.units.response.undo(known)
        return NormalMixture(means=means, sds=draws["noise_sd"][:, None] * (not latent))

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        return on_user_scale(self._mixture(points, latent), self.model.transform)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        blocks = [
            self._mixture(points[start : start + _CHUNK], latent)
            for start in range(0, len(points), _CHUNK)
        ]
        chosen = rng.integers(self.posterior.kept, size=n)
        means = np.hstack([block.means[chosen] for block in blocks])
        noise = blocks[0].sds[chosen] * rng.standard_normal(means.shape)
        return transforms.backward(self.model.transform, means + noise)

    def predict(self, target: TargetLike, *, latent: bool = False) -> Prediction:
        """Predict a new reading, noise included, or with `latent` its mean.

        The target is `Stations` or a grid, at any times that the forecast covers. Rows with no
        forecast are NaN, and are counted in a warning.
        """
        if isinstance(target, Stations) and len(target):
            covered = self._forecast.covers(target)
            if not covered.all():
                message = (
                    f"{(~covered).sum():,} of {len(target):,} rows of the target have no forecast, "
                    f"and are predicted NaN: {self._forecast.explain_gaps(target)}."
                )
                warnings.warn(message, DataWarning, stacklevel=2)
        return super().predict(target, latent=latent)

    def moments(self, target: TargetLike, *, latent: bool = False) -> pd.DataFrame:
        """The predictive mean, sd, skewness and kurtosis (3 for a normal), on the user's scale.

        Near the edge of a plume an uncertain warp makes the prediction skewed and heavy-tailed.
        """
        columns = self.predict(target, latent=latent).evaluate(skewness_and_kurtosis)
        return as_target(target, self.model.covariates, self.stations).to_frame(columns)

    def displacement(self, target: TargetLike | None = None) -> pd.DataFrame:
        """Where the forecast puts what happens at each place: warped position less true position.

        Parameters
        ----------
        target
            `Stations`, for a row each; a grid, for a row for each cell; or None, for the sites
            that were fitted.

        Returns
        -------
        pandas.DataFrame
            ``dx`` and ``dy`` are posterior means in the units of the forecast's grid, with 95%
            intervals from ``dx_lower`` to ``dx_upper`` and likewise for ``dy``. A displacement is
            ``significant`` if either interval excludes zero. Places off the grid are NaN.
        """
        if target is None:
            target = self.stations[self.stations.site_index.first]
        places = as_target(target, (), self.stations)
        if hasattr(places, "template") and places.template.ndim == 3:
            places = as_target(places.template.isel(time=0, drop=True), (), self.stations)
        parts = [self._summarise(places.points(block)[0]) for block in places.blocks(_CHUNK)]
        columns = {
            name: np.concatenate([part[name] for part in parts]).reshape(places.shape)
            for name in parts[0]
        }
        if off := int(np.isnan(columns["dx"]).sum()):
            message = f"{off:,} places are off the forecast's grid, and their displacement is NaN."
            warnings.warn(message, DataWarning, stacklevel=2)
        table = places.to_frame(columns)
        apart = (table[["dx_lower", "dy_lower"]] > 0).any(axis=1)
        return table.assign(significant=apart | (table[["dx_upper", "dy_upper"]] < 0).any(axis=1))

    def _summarise(self, points: Stations) -> dict[str, Array]:
        position = self._forecast.position(points)
        inside = self._forecast.on_grid(position)
        draws = self.units.cell[:, None] * self._displacements(np.where(inside, position, 0.0))
        draws[:, :, ~inside] = np.nan
        (dx, dy), (lower, upper) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
        columns = {"dx": dx, "dy": dy, "dx_lower": lower[0], "dx_upper": upper[0]}
        return columns | {"dy_lower": lower[1], "dy_upper": upper[1]}

    def modes(self) -> pd.DataFrame:
        """The separate modes of the displacement averaged over the sites, most probable first.

        Each row has ``dx``, ``dy`` and ``probability``. One row means that the readings point to
        one alignment. The probabilities are sound only if the chains have converged.
        """
        if not self.model.warp:
            return pd.DataFrame({"dx": [0.0], "dy": [0.0], "probability": [1.0]})
        scalars = self.posterior.scalars
        return find_modes(scalars["mean_dx"].ravel(), scalars["mean_dy"].ravel())

    def stages(self, time: Any = None) -> xr.Dataset:
        """The forecast at one time: ``raw``, ``smoothed``, and smoothed and ``warped``.

        The last two are posterior means of the calibrated forecast, with the intercept at its
        average over the sites. All three are on the scale of the model. By default the time is
        the last one fitted.
        """
        forecast, number = self._forecast, self._field_number(time)
        raw = forecast.field(number)
        if np.isnan(raw).all():
            raise InputError(f"The forecast has no data at time {time}.")
        draws = self.posterior.latent
        level = draws["fixed"][:, 0].mean()
        if "surface" in draws:
            sites = spline_basis(forecast.position(self.stations), self.knots, forecast.shape)
            level += sites.mean(axis=0) @ draws["surface"].mean(axis=0)
        cells = np.indices(raw.shape, dtype=float)[::-1].reshape(2, -1)
        warped = [
            self._signals(part, np.full(part.shape[1], number)).mean(axis=0)
            for part in np.array_split(cells, 1 + raw.size // _CHUNK, axis=1)
        ]
        signals = {
            "smoothed": self._layers(number)[:, :, 0] @ draws["slopes"].mean(axis=0),
            "warped": np.concatenate(warped).reshape(raw.shape),
        }
        like = forecast.grid[number] if forecast.grid.ndim == 3 else forecast.grid
        fields = {"raw": raw} | {
            name: np.where(np.isnan(raw), np.nan, self.units.response.undo(level + signal))
            for name, signal in signals.items()
        }
        return xr.Dataset({name: like.copy(data=field) for name, field in fields.items()})

    def _field_number(self, time: Any) -> int:
        if time is None or self._forecast.grid.ndim == 2:
            return int(self._forecast.locate(self.stations)[1].max())
        when = pd.to_datetime([time]).to_numpy() if isinstance(time, str) else np.array([time])
        point = Stations.from_arrays([0.0], [0.0], time=when)
        number = int(match_times(self._forecast.grid, point)[0])
        if number < 0:
            raise InputError(
                f"The forecast has no time {time!r}. It has {describe_grid(self._forecast.grid)}."
            )
        return number

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each site's displacement over the mean forecast, with significant ones in red."""
        times = np.unique(self._forecast.locate(self.stations)[1])
        grid = self.model.proxy.isel(time=times) if self.model.proxy.ndim == 3 else self.model.proxy
        sites = self.stations[self.stations.site_index.first]
        return plots.plot_displacement(grid, sites, self.displacement(sites), ax=ax)

    def plot_stages(self, time: Any = None, *, ax: Any = None) -> Any:
        """Map the three `stages` of the forecast. `ax` is three axes, which are returned."""
        return plots.plot_stages(self.stages(time), self._label, ax=ax)

    def plot_spectrum(self, *, ax: Axes | None = None) -> Axes:
        """Plot the slope that features of each wavelength get, with its 95% interval."""
        slopes = self.posterior.latent["slopes"] * self.units.response.scale
        return plots.plot_spectrum(slopes / self.units.forecast.scale, self._forecast.shape, ax=ax)

    def plot_density(
        self, target: Stations, *, label: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the predictive density at one row, and its reading if it has one.

        Pass the same `ax` and a `label` to each of several fits to compare them.
        """
        if not isinstance(target, Stations) or len(target) != 1:
            raise InputError("plot_density needs Stations with one row, such as stations[[0]].")
        self._forecast.require_rows(target, 1)
        mixture = self._mixture(target, latent=False)
        name = self.stations.value_name
        return plots.plot_density(mixture, self.model.transform, target, name, label=label, ax=ax)

    @property
    def _label(self) -> str:
        name, transform = self.stations.value_name, self.model.transform
        return name if transform is None else f"{transform}({name})"

    def panels(self) -> list[Panel]:
        panels = []
        if self.model.warp:
            caption = "Each arrow runs from a site to where the forecast puts its conditions."
            panels += [
                Panel(title="Displacement", caption=caption, draw=self.plot),
                Panel(
                    title="Modes of the displacement",
                    caption="More than one row means that the readings fit several alignments.",
                    table=self.modes(),
                ),
            ]
            if self.posterior.method == "mcmc":
                draw = partial(self.plot_trace, "mean_dx")
                panels.append(Panel(title="Trace of the mean displacement along x", draw=draw))
        caption = "The readings' response to features of each size in the forecast."
        return [*panels, Panel(title="Slope by scale", caption=caption, draw=self.plot_spectrum)]
