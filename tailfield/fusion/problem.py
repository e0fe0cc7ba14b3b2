"""A fusion model's two equations side by side, and the way back to the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailfield.core.design import Standardiser
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError
from tailfield.data.errors import warn
from tailfield.fusion.alignment import AlignedProxy
from tailfield.fusion.evidence import Smoother
from tailfield.fusion.likelihood import Likelihood
from tailfield.fusion.proxy import ProxyEquation
from tailfield.fusion.readings import StationEquation
from tailfield.fusion.sampler import Report
from tailfield.fusion.surfaces import Surface


@dataclass(frozen=True, kw_only=True)
class FusionProblem:
    """Everything that a `DiscrepancyFusion` makes of its data before any parameter is known."""

    stations: StationEquation
    aligned: AlignedProxy
    surface: Surface
    signal_names: tuple[str, ...]
    bias_names: tuple[str, ...]
    bias_units: Standardiser

    @cached_property
    def units(self) -> Standardiser:
        """The proxy's centre and scale."""
        return Standardiser.of(self.aligned.values[self.aligned.counts > 0])

    @cached_property
    def typical_count(self) -> float:
        """The mean number of retrievals behind a value."""
        return float(self.aligned.counts[self.aligned.counts > 0].mean())

    @cached_property
    def proxy(self) -> ProxyEquation:
        """The proxy's equation."""
        aligned, layout, regressors = self.aligned, self.stations.layout, self.stations.regressors

        def stack(names: tuple[str, ...]) -> Array:
            grids = np.array([aligned.covariates[name] for name in names])
            return np.moveaxis(grids.reshape(len(names), *aligned.values.shape), 0, 2)

        shared = [self.stations.names.index(name) for name in self.signal_names]
        signal = (stack(self.signal_names) - regressors.centre[shared]) / regressors.scale[shared]
        moments = layout.field[None]  # a proxy with no times shows the persistent field
        if layout.clock is not None and aligned.times is not None:
            moments = layout.moments[layout.clock.layer_places]
        return ProxyEquation(
            layout=layout,
            grid=aligned.grid,
            field_grid=aligned.field_grid,
            surface=self.surface,
            values=self.units.apply(aligned.values),
            weights=aligned.counts / self.typical_count,
            signal=signal,
            signal_places=layout.slopes[shared],
            bias=self.bias_units.apply(stack(self.bias_names)),
            moments=moments,
        )

    def announce(self, subject: str) -> None:
        """Refuse a proxy with too few cells, and warn of any part of it that goes unused."""
        proxy, terms = self.proxy, len(self.surface.anchors)
        if not proxy.patterns:
            raise InputError(
                f"{subject} has values in at most {(proxy.weights > 0).sum(axis=1).max():,} cells "
                f"at a time. This discrepancy needs {terms + 1} or more, spread in both directions."
            )
        if unused := len(proxy.values) - sum(len(pattern.layers) for pattern in proxy.patterns):
            warn(
                f"{subject} has too few cells at {unused:,} of its {len(proxy.values):,} times, "
                "which are fitted from the stations alone."
            )
        if self.aligned.lacking:
            warn(f"{subject} loses {self.aligned.lacking:,} values whose cells lack a covariate.")
        spread = 0.0
        for pattern, free in zip(proxy.patterns, proxy.free_terms(), strict=True):
            values = proxy.values[np.ix_(pattern.layers, pattern.cells)].T
            spread = max(spread, np.abs(values - free @ np.linalg.lstsq(free, values)[0]).max())
        if spread < 1e-5:
            warn(
                f"{subject} is only a trend surface, which the discrepancy absorbs whole, so it "
                "tells this model nothing. ProxyRegression can use it."
            )

    def report(self, likelihood: Likelihood) -> Report:
        """The way back to the user's units."""
        assert likelihood.evidence is not None
        scale = float(self.units.scale)
        units = {
            "multiplicative_bias": scale / float(self.stations.response.scale),
            "proxy_noise_sd": scale * self.typical_count**0.5,
            "discrepancy_sd": scale,
            "common_discrepancy_sd": scale,
        }
        bias = dict(zip(self.bias_names, (scale / self.bias_units.scale).tolist(), strict=True))
        log_units = likelihood.evidence.count * math.log(scale)
        return self.stations.report(likelihood.parameters.names, units, bias, log_units)

    def split(
        self, unknowns: Array, values: dict[str, float], rng: Generator
    ) -> tuple[Array, Array]:
        """Draw ``beta_1 L`` and the whole discrepancy, as (draw, layer, cell) in the proxy's units.

        The draws of the `unknowns` share the parameters `values`. The discrepancy is NaN at times
        that were not used, and off the fields' grid.
        """
        proxy, bias = self.proxy, values["multiplicative_bias"]
        latent, offset = proxy.means(unknowns)
        residuals, own = proxy.values - bias * latent - offset, np.full(offset.shape, np.nan)
        for pattern, smoother in zip(proxy.patterns, self._smoothers, strict=True):
            seen = residuals[:, pattern.layers][:, :, pattern.cells].reshape(-1, len(pattern.cells))
            drawn = smoother.draw(
                values.get("log_ratio", 0.0), values["proxy_noise_sd"], seen.T, rng
            )
            on_cells = (proxy.discrepancy_columns @ drawn).T
            own[:, pattern.layers] = on_cells.reshape(len(unknowns), len(pattern.layers), -1)
        own[:, :, proxy.overlap.sum(axis=1) == 0] = np.nan
        response = self.stations.response
        level = bias * self.units.scale / response.scale * response.centre
        return self.units.scale * bias * latent + level, self.units.undo(offset + own) - level

    @cached_property
    def _smoothers(self) -> list[Smoother]:
        return [Smoother(self.proxy, pattern) for pattern in self.proxy.patterns]
