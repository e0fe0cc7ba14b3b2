"""Posterior draws of the GEV margins, and of the yearly effects, at any rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.data.times import describe_times
from tailfield.extremes.maxstable.basis import Basis
from tailfield.extremes.maxstable.design import Design
from tailfield.extremes.maxstable.kriging import FieldKriging
from tailfield.extremes.maxstable.network import Network
from tailfield.extremes.stable import draw_log_stable, log_intensity

_SAME_PLACE = 1e-8  # as a share of the network's extent
_LARGEST_LOG_SCALE = 100.0


class Draws:
    """A fit's kept draws. `latent` is the posterior's, in standard units but for the range."""

    def __init__(
        self, latent: dict[str, Array], design: Design, network: Network, basis: Basis
    ) -> None:
        self.latent, self.design, self.network, self.basis = latent, design, network, basis
        self.count = len(latent["shape"])

    @cached_property
    def _residuals(self) -> Array:
        means = self.latent["coefficients"] @ self.design.site_design(self.network.sites).T
        return self.latent["fields"] - means

    @cached_property
    def _kriging(self) -> FieldKriging:
        ranges = self.latent["range"] / self.network.extent
        return FieldKriging(self.network.points, self._residuals, self.latent["sds"], ranges)

    @cached_property
    def _deviates(self) -> Array:
        """Evenly spread normal scores, fixed so that a row's marginals depend on it alone."""
        scores = ndtri((np.arange(self.count) + 0.5) / self.count)
        tiled = np.tile(scores[:, None], self.latent["sds"].shape[1])
        return np.random.default_rng(0).permuted(tiled, axis=0)

    def margins(
        self, points: Stations, chosen: Array | None = None, rng: Generator | None = None
    ) -> Margins:
        """The margins at some rows: right row by row, or jointly for `chosen` draws."""
        places, rows = np.unique(self.network.locate(points), axis=0, return_inverse=True)
        distances, nearest = KDTree(self.network.points).query(places)
        taken = slice(None) if chosen is None else chosen
        residuals, new = self._residuals[:, :, nearest][taken], distances > _SAME_PLACE
        if new.any():
            residuals[:, :, new] = (
                self._kriging.marginal(places[new], self._deviates)
                if chosen is None or rng is None
                else self._kriging.joint(places[new], chosen, rng)
            )
        fields = residuals[:, :, rows.ravel()]
        fields += self.latent["coefficients"][taken] @ self.design.site_design(points).T
        fields = fields.reshape(len(fields), 2, -1, len(points))
        if self.design.changing:
            fields[:, :, 0] += self.latent["slopes"][taken] @ self.design.changing_columns(points)
        return Margins(fields, self.latent["shape"][taken, None], self.design)

    def times(self, points: Stations) -> tuple[Array, Array]:
        """Each row's time, and its place among the fitted times or -1.

        Rows without times are a new block, in the climate of the last one fitted.
        """
        if points.time is None:
            return np.repeat(self.design.times[-1], len(points)), np.full(len(points), -1)
        if missing := int((~np.isfinite(points.time)).sum()):
            raise InputError(f"{missing:,} rows of the target have no time. Give each row one.")
        return points.time, self.design.look_up(points.time)

    def log_theta(
        self,
        points: Stations,
        times: Array,
        places: Array,
        chosen: Array | None = None,
        rng: Generator | None = None,
    ) -> Array:
        """Log theta as (draws, rows). A time that was not fitted gets effects from their prior."""
        alpha, log_weights = self.basis.dependence, self.basis.log_weights(points)
        size = self.count if chosen is None else len(chosen), self.basis.rank
        result = np.empty((size[0], len(points)))
        for time in np.unique(times):
            rows = np.flatnonzero(times == time)
            if places[rows[0]] < 0:
                log_a = draw_log_stable(alpha, size, rng or np.random.default_rng(0))
            else:
                log_a = self.latent["log_effects"][:, places[rows[0]]]
                log_a = log_a if chosen is None else log_a[chosen]
            result[:, rows] = alpha * log_intensity(log_weights[rows], log_a, alpha)
        return result


class Margins:
    """Draws of the margins at some rows. `fields` is (draws, 2, terms in time, rows)."""

    def __init__(self, fields: Array, shape: Array, design: Design) -> None:
        self.fields, self.shape, self.design = fields, shape, design

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """Location, scale and shape in the user's units, at one time or one for each row."""
        location, log_scale = (self.fields * self.design.terms(times).T).sum(axis=2).swapaxes(0, 1)
        if np.abs(log_scale).max() > _LARGEST_LOG_SCALE:
            raise InputError(
                f"The GEV scale overflows for the target's {describe_times(times)}, where the fit "
                f"has {describe_times(self.design.times)}. Check its times and covariates' units."
            )
        response = self.design.response
        return response.undo(location), response.scale * np.exp(log_scale), self.shape

    def slope(self, of_scale: bool) -> Array:
        """The change a unit of time in the location, or in the log scale."""
        unit = 1.0 if of_scale else self.design.response.scale
        return self.fields[:, int(of_scale), 1] * unit / self.design.span
