"""What loess, kriging and their combination share: inputs, times, scales, draws, leave-one-out.

A model is *settled* once everything that it learns from the responses is filled in. A settled model
turns any sample into a `Surface`, so a fit stores little more than its stations and that model.
Each time has its own surface, and all times share one span and one variogram.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd
from scipy import linalg

from tailfield.core import transforms
from tailfield.core.design import require_independent
from tailfield.core.distributions import Distribution, Normal, on_user_scale
from tailfield.core.gaussian_process import Sample
from tailfield.core.model import Fit, Model
from tailfield.core.panels import Panel
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.transforms import Transform
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Plane, Stations
from tailfield.data.errors import warn
from tailfield.data.times import look_up_times
from tailfield.interpolation import accuracy
from tailfield.interpolation.empirical import EmpiricalVariogram, binned, groups_of
from tailfield.interpolation.trends import Drift

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POOLED = -1  # stands for the surface of all rows together, whatever their times
_KEPT_SURFACES = 100


class Surface(Protocol):
    """A smooth field estimated from one sample. Inputs are two coordinates, then covariates."""

    @property
    def noise(self) -> float:
        """The variance of one observation about the surface."""

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The surface's mean and variance at each of the inputs."""

    def joint(self, inputs: Array) -> Array:
        """The covariance of the surface's errors at the inputs."""

    def leave_one_out(self) -> tuple[Array, Array]:
        """The surface's mean and variance at each place of the sample, given the other places."""


class Interpolator(Model):
    """A model that is linear in the responses once it is settled."""

    covariates: tuple[str, ...] = ()
    transform: Transform | None = None

    least_rows: ClassVar[int] = 1  # `estimate` knows the count needed

    @property
    def coordinate_degree(self) -> int:
        """The degree of the model's polynomial in the coordinates."""
        raise NotImplementedError

    @property
    def least_places(self) -> int:
        """How many distinct places one surface needs."""
        raise NotImplementedError

    def settle(self, samples: Sequence[Sample]) -> Self:
        """This model with all that was left to the data filled in."""
        raise NotImplementedError

    def surface(self, sample: Sample) -> Surface:
        """The surface of a sample. The model must be settled."""
        raise NotImplementedError

    def fitted(self, **parts: Any) -> InterpolationFit:
        """This model's kind of fit."""
        raise NotImplementedError

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> InterpolationFit:
        transforms.require_domain(self.transform, stations.values, stations.value_name)
        plane = Plane.around(stations)
        layers = Layers(self, stations, plane)
        self._check_places(layers.sample(POOLED)[0], stations)
        if layers.thin:
            warn(
                f"{layers.thin:,} of {len(stations.time_index.first):,} times have fewer than the "
                f"{self.least_places} stations that a surface needs. They are predicted from all "
                "times together."
            )
        settled = self.settle([layers.sample(key)[0] for key in layers.keys])
        return self.fitted(model=self, stations=stations, plane=plane, settled=settled)

    def _check_places(self, sample: Sample, stations: Stations) -> None:
        name, places = type(self).__name__, len(sample.values)
        if places < self.least_places:
            raise InputError(
                f"Too few stations: found {places} at distinct places, and this {name} needs at "
                f"least {self.least_places}. Use fewer covariates or a lower degree."
            )
        if self.covariates:
            require_independent(sample.inputs[:, 2:], self.covariates)
        if not np.ptp(stations.values):
            warn(
                f"Every {stations.value_name!r} is {stations.values[0]:g}, so the map is flat and "
                "its intervals have no width."
            )
        elif (zeros := np.mean(stations.values == 0)) > 0.5:
            warn(
                f"{zeros:.0%} of {stations.value_name!r} are 0, which {name}'s Gaussian intervals "
                "describe poorly."
            )
        if self.coordinate_degree:
            linear = Drift.of(sample, 1)(sample.inputs)
            if np.linalg.matrix_rank(linear[:, :3], rtol=1e-5) < 3:
                warn(
                    f"The stations lie along one line, so {name} cannot learn the slope across "
                    "it. Trust the predictions only near that line."
                )
            elif np.linalg.matrix_rank(linear, rtol=1e-5) < linear.shape[1]:
                warn(
                    f"The covariates {list(self.covariates)} are collinear with the coordinates, "
                    f"so {name} cannot tell their effects apart."
                )


class Layers:
    """A model's view of its stations: a sample for each time that has enough places."""

    def __init__(self, model: Interpolator, stations: Stations, plane: Plane) -> None:
        self.inputs = np.column_stack(
            [plane.locate(stations), stations.covariates(model.covariates)]
        )
        self.values = transforms.forward(model.transform, stations.values)
        self.rows = {POOLED: np.arange(len(stations))}
        self.thin = 0
        times = groups_of(stations.time_index.codes)
        if len(times) > 1 and stations.columns.time not in model.covariates:
            for key, rows in enumerate(times):
                if len(np.unique(self.inputs[rows], axis=0)) >= model.least_places:
                    self.rows[key] = rows
                else:
                    self.thin += 1
        self.keys = [key for key in self.rows if key != POOLED] or [POOLED]

    def sample(self, key: int) -> tuple[Sample, Array]:
        """The sample of a time, or of all rows, and the place in it of each of those rows."""
        return Sample.gather(self.inputs[self.rows[key]], self.values[self.rows[key]])


class InterpolationFit(Fit):
    """A fitted interpolator.

    Attributes
    ----------
    settled
        The model with its span and variogram as they were chosen. Fit it to other stations to
        hold them fixed.
    """

    model: Interpolator
    plane: Plane
    settled: Interpolator

    block_rows: ClassVar[int] = 131_072  # large, since a block's targets share neighbourhoods

    def _inputs(self, points: Stations) -> Array:
        """The points' coordinates in the fit's plane, then their covariates."""
        place = self.plane.locate(points)
        if lost := int(np.isnan(place).any(axis=1).sum()):
            raise InputError(
                f"{lost:,} places of the target have no position in the stations' CRS."
            )
        return np.column_stack([place, points.covariates(self.model.covariates)])

    @cached_property
    def _layers(self) -> Layers:
        """The stations, by time."""
        return Layers(self.model, self.stations, self.plane)

    def _surface(self, key: int = POOLED) -> Surface:
        """The surface of one time, or of all rows."""
        if (surface := self._surfaces.get(key)) is None:
            sample = self._layers.sample(key)[0]
            own = key in self._layers.keys
            surface = (self.settled if own else self.model.settle([sample])).surface(sample)
            if len(self._surfaces) < _KEPT_SURFACES or not own:
                self._surfaces[key] = surface
        return surface

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        inputs, moments = self._inputs(points), np.empty((2, len(points)))
        for key, rows in self._by_time(points):
            surface = self._surface(key)
            mean, variance = surface.predict(inputs[rows])
            moments[:, rows] = mean, variance + (0 if latent else surface.noise)
        return self._marginals(*moments)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        inputs, draws = self._inputs(points), np.empty((n, len(points)))
        for key, rows in self._by_time(points):
            surface = self._surface(key)
            mean, variance = surface.predict(inputs[rows])
            factor = _correlation_factor(surface.joint(inputs[rows])) * np.sqrt(variance)[:, None]
            draws[:, rows] = mean + rng.standard_normal((n, factor.shape[1])) @ factor.T
            if not latent:
                draws[:, rows] += math.sqrt(surface.noise) * rng.standard_normal((n, len(rows)))
        return transforms.backward(self.model.transform, draws)

    def leave_one_out(self) -> Distribution:
        """Each row predicted from the others, in closed form: span and variogram are held fixed."""
        return self._left_out

    def jackknife(self, by: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The paper's table of leave-one-out errors; see `tailfield.interpolation.jackknife`."""
        return accuracy.jackknife(self, by=by, level=level)

    def _parameters(self) -> dict[str, float]:
        """What was estimated, by name, on the model's scale."""
        raise NotImplementedError

    def _residual_samples(self) -> list[Sample]:
        """What the smooth trend leaves of each time's sample."""
        raise NotImplementedError

    def summary(self) -> pd.DataFrame:
        """What was estimated. Variances are on the scale of `transform`, if there is one."""
        rows = pd.Series(self._parameters(), dtype=float)
        return rows.rename_axis("parameter").to_frame("estimate")

    def empirical_variogram(self, **binning: Any) -> EmpiricalVariogram:
        """The variogram of the trend's residuals, binned as by `empirical_variogram`."""
        scale = f"{self.model.transform} " if self.model.transform else ""
        variogram = getattr(self.settled, "variogram", None)
        if variogram is not None and variogram.covariate_ranges:
            binning["covariance"] = variogram.covariance(self.model.covariates)
        return EmpiricalVariogram(
            table=binned(self._residual_samples(), **binning),
            unit=self.plane.unit,
            name=f"{scale}{self.stations.value_name} residuals",
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the variogram of the trend's residuals, with the fitted model if there is one."""
        return self.empirical_variogram().plot(getattr(self.settled, "variogram", None), ax=ax)

    def panels(self) -> list[Panel]:
        def directional(ax: Axes) -> Axes:
            return self.empirical_variogram(bins=10, directions=[0, 45, 90, 135]).plot(ax=ax)

        return [
            Panel(
                title="Variogram of the residuals",
                caption="A rise with distance is spatial dependence that the trend has left.",
                draw=self.plot,
            ),
            Panel(
                title="The same, by direction",
                caption="Curves that part are anisotropy, which the model does not describe.",
                draw=directional,
            ),
            accuracy.jackknife_panel(self),
        ]

    @cached_property
    def _surfaces(self) -> dict[int, Surface]:
        return {}

    @cached_property
    def _left_out(self) -> Distribution:
        layers, moments = self._layers, np.empty((2, len(self.stations)))
        for key in dict.fromkeys([POOLED] * bool(layers.thin) + layers.keys):
            surface, (sample, place), rows = (
                self._surface(key),
                layers.sample(key),
                layers.rows[key],
            )
            mean, variance = (moment[place] for moment in surface.leave_one_out())
            # A row's replicates stay in: they update what the other places say of its own.
            others = sample.counts[place] - 1
            surprise = (others + 1) * sample.values[place] - layers.values[rows] - others * mean
            gain = variance / (others * variance + surface.noise)
            moments[0, rows] = mean + np.where(others > 0, gain * surprise, 0)
            moments[1, rows] = surface.noise * (1 + gain)
        return self._marginals(*moments)

    def _marginals(self, mean: Array, variance: Array) -> Distribution:
        return on_user_scale(Normal(mean=mean, sd=np.sqrt(variance)), self.model.transform)

    def _by_time(self, points: Stations) -> Iterator[tuple[int, Array]]:
        """Each surface's key, with the rows that it predicts."""
        keys, fitted = np.full(len(points), POOLED), self.stations
        if self._layers.keys != [POOLED] and fitted.time is not None:
            if points.time is not None:
                keys = look_up_times(fitted.time[fitted.time_index.first], points.time)
            if (keys < 0).any():
                warn(
                    "The target has no times, or times without stations. Those rows are predicted "
                    "from all times together, as a new observation at an unknown time."
                )
            keys = np.where(np.isin(keys, self._layers.keys), keys, POOLED)
        return ((int(keys[rows[0]]), rows) for rows in groups_of(keys))


def _correlation_factor(covariance: Array) -> Array:
    """F such that FF' is the correlation, by pivoted Cholesky, which copes with any rank."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    correlation = (covariance * inverse * inverse[:, None]).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    factor, order, rank, _ = linalg.lapack.dpstrf(correlation, lower=True, tol=1e-9)
    return np.tril(factor)[np.argsort(order), :rank]
