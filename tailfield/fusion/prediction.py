"""Prediction from draws of the latent field's coefficients.

Given the parameters everything is Gaussian, and they are well determined beside the field, so a
prediction is the normal distribution with the posterior predictive mean and covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from tailfield.core import transforms
from tailfield.core.design import Standardiser
from tailfield.core.distributions import Distribution, Normal, on_user_scale
from tailfield.core.model import BayesianFit
from tailfield.core.prediction import Prediction
from tailfield.core.targets import TargetLike
from tailfield.core.typing import Array, Generator
from tailfield.data import Stations
from tailfield.data.errors import warn
from tailfield.fusion.clock import bridge, neighbours
from tailfield.fusion.layout import Layout
from tailfield.fusion.likelihood import change_sds
from tailfield.fusion.readings import LatentFieldModel, reading_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Parts(NamedTuple):
    """A prediction in standard units: (row, draw) values, and the variances that they leave out."""

    values: Array
    columns: Any
    own: Array
    by_site: Array


class LatentFieldFit(BayesianFit):
    """What the fits of both models share.

    Attributes
    ----------
    draws
        Posterior draws of the unknowns in `layout`, in standard units.
    parameters
        The parameters behind each draw, in standard units.
    """

    model: LatentFieldModel
    layout: Layout
    draws: Array
    parameters: dict[str, Array]
    response: Standardiser
    regressors: Standardiser
    typical_count: float

    def predict(self, target: TargetLike, *, latent: bool = False) -> Prediction:
        prediction = super().predict(target, latent=latent)
        timeless = (
            target.time is None if isinstance(target, Stations) else len(prediction.shape) < 3
        )
        if timeless and self.layout.clock is not None:
            warn(
                "The model was fitted in space and time, and the target has no times. It is "
                "predicted for a typical time, with intervals that span the changes between times."
            )
        return prediction

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        values, columns, own, by_site = self._parts(points, latent)
        variance = values.var(axis=1, ddof=1) + own + by_site
        for time, rows in self._by_time(points):
            gaps = neighbours(self.layout.steps, time)[2:]
            unseen = bridge(self._typical["autocorrelation"], *gaps)[2]
            variance[rows] += unseen * (columns[rows] ** 2 @ self._change_sds**2)
        mean, sd = self.response.undo(values.mean(axis=1)), self.response.scale * np.sqrt(variance)
        return on_user_scale(Normal(mean=mean, sd=sd), self.model.transform)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        values, columns, own, by_site = self._parts(points, latent)
        mean, count = values.mean(axis=1), values.shape[1]
        draws = mean + rng.standard_normal((n, count)) @ (values.T - mean) / np.sqrt(count - 1)
        remainder, variance = self._draw_remainder(points, n, rng)
        draws += remainder + np.sqrt(np.maximum(own - variance, 0)) * rng.normal(size=draws.shape)
        codes, first = points.site_index
        draws += np.sqrt(by_site) * rng.standard_normal((n, len(first)))[:, codes]
        # What the fitted times leave unknown is an autoregression tied to zero at each of them.
        unseen, last = np.zeros((n, self.layout.basis.size)), -np.inf
        for time, rows in self._by_time(points):
            since, until = neighbours(self.layout.steps, time)[2:]
            follows = time - last < since
            gap = time - last if follows else since
            carried, _, variance = bridge(self._typical["autocorrelation"], gap, until)
            fresh = np.sqrt(variance) * self._change_sds * rng.standard_normal(unseen.shape)
            unseen, last = follows * carried * unseen + fresh, time
            draws[:, rows] += unseen @ columns[rows].T
        return transforms.backward(self.model.transform, self.response.undo(draws))

    def _draw_remainder(self, points: Stations, n: int, rng: Generator) -> tuple[Array, Array]:
        """Draws of the field between the knots, which no data inform, and their variance."""
        _, first, place = np.unique(
            points.x + 1j * points.y, return_index=True, return_inverse=True
        )
        covariance = self.layout.basis.remainder_covariance(points[first])
        jitter = 1e-8 * (1 + covariance.diagonal().max())
        root = np.linalg.cholesky(covariance + jitter * np.eye(len(first)))

        def field() -> Array:
            return rng.standard_normal((n, len(first))) @ root.T

        draws, change, last = self._typical["field_sd"] * field()[:, place], 0.0, -np.inf
        for time, rows in self._by_time(points):
            carried = self._typical["autocorrelation"] ** (time - last)
            change, last = carried * change + np.sqrt(1 - carried**2) * field(), time
            draws[:, rows] += self._typical["field_change_sd"] * change[:, place[rows]]
        return draws, self._surface_variance * covariance.diagonal()[place]

    @property
    def range(self) -> float | None:
        """The range of an exponential field, in km or local units; None for any other."""
        return getattr(self.layout.basis, "range", None)

    def plot_field(self, *, ax: Axes | None = None) -> Axes:
        """Map the latent field at the stations, averaged over any times."""
        from tailfield.core.plotting import map_points

        mean = self.predict(self.stations, latent=True).mean
        return map_points(self.stations, mean, ax=ax, label=f"latent {self.stations.value_name}")

    def _proxy_values(self, points: Stations) -> tuple[Array, Array]:
        """Any proxies among the regressors, and the variance with which each is known."""
        return np.empty((len(points), 0)), np.empty((len(points), 0))

    def _parts(self, points: Stations, latent: bool) -> _Parts:
        layout, typical = self.layout, self._typical
        columns = layout.basis.columns(points)
        regressors, unresolved, local = self._regressors(points, latent)
        values = regressors @ self._of(layout.slopes) + columns @ self._of(layout.field)
        for time, rows in self._by_time(points):
            before, after, *gaps = neighbours(layout.steps, time)
            back, ahead, _ = bridge(self.parameters["autocorrelation"], *gaps)
            change = back * self._of(layout.moments[before]) + ahead * self._of(
                layout.moments[after]
            )
            values[rows] += columns[rows] @ (change - (back + ahead) * self._of(layout.field))
        by_site = np.zeros(len(points))
        if latent:
            return _Parts(values, columns, unresolved, by_site)
        if len(layout.sites):
            site = layout.site_of(points)
            values[site >= 0] += self._of(layout.sites[site[site >= 0]])
            by_site[site < 0] = typical["site_sd"] ** 2
        noise = typical["noise_sd"] ** 2 * self.typical_count / self._counts(points)
        # The fitted noise already holds what was unresolved at the stations themselves.
        beyond = np.maximum(unresolved - np.minimum(self._unresolved_at_stations, noise), 0.0)
        return _Parts(values, columns, noise + beyond + local, by_site)

    def _regressors(self, points: Stations, latent: bool) -> tuple[Array, Array, Array]:
        """Standard regressors, and the variances of the unresolved field and of local effects."""
        model, (proxies, doubt) = self.model, self._proxy_values(points)
        local = np.full((len(points), len(model.local_covariates)), np.nan)
        for place, name in enumerate(() if latent else model.local_covariates):
            if name in points.frame:
                local[:, place] = points.covariates(name)[:, 0]
        shared = points.covariates(model.covariates)
        standard = self.regressors.apply(np.column_stack([shared, proxies, local]))
        squares = (self._of(self.layout.slopes) ** 2).mean(axis=1)
        among = slice(shared.shape[1], shared.shape[1] + proxies.shape[1])
        unresolved = self._surface_variance * self.layout.basis.remainder(points)
        unresolved += doubt @ (squares / self.regressors.scale**2)[among]
        return np.nan_to_num(standard), unresolved, np.isnan(standard) @ squares

    def _counts(self, points: Stations) -> Array:
        if self.model.readings is None or self.model.readings not in points.frame:
            return np.full(len(points), self.typical_count)
        return np.nan_to_num(reading_counts(self.model, points), nan=self.typical_count)

    def _by_time(self, points: Stations) -> Iterator[tuple[float, Array]]:
        if self.layout.clock is not None:
            times, codes = np.unique(self.layout.clock.read(points), return_inverse=True)
            rows = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
            yield from zip(times.tolist(), np.split(rows.indices, rows.indptr[1:-1]), strict=True)

    def _of(self, places: Array) -> Array:
        return self.draws[:, places].T.astype(float)

    @cached_property
    def _typical(self) -> dict[str, float]:
        """The root mean square of each parameter."""
        return {name: float(np.sqrt(np.mean(draws**2))) for name, draws in self.parameters.items()}

    @property
    def _surface_variance(self) -> float:
        return self._typical["field_sd"] ** 2 + self._typical.get("field_change_sd", 0.0) ** 2

    @cached_property
    def _change_sds(self) -> Array:
        return change_sds(self._typical, self.layout.basis)

    @cached_property
    def _unresolved_at_stations(self) -> float:
        return float(self._regressors(self.stations, True)[1].mean())
