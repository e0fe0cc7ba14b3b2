"""The sweep as the sampler driver sees it: starts, and draws in the user's units."""

from __future__ import annotations

import numpy as np

from tailfield.core.sampler import Kernel
from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.coordinates import Draw
from tailfield.extremes.maxstable.design import Design
from tailfield.extremes.maxstable.pilot import Pilot
from tailfield.extremes.maxstable.predictive import conditional_gev, gev_mean
from tailfield.extremes.maxstable.sampler import State

_WATCHED = 4
_TUNED = 60  # how many sweeps of tuning the pilot's step size is worth


class MaxStableKernel(Kernel[State]):
    """Chains that share the transition found by one pilot run."""

    warmup = 50
    keep = 300

    def __init__(self, pilot: Pilot, design: Design, extent: float) -> None:
        self.pilot, self.design, self.extent = pilot, design, extent
        self.coordinates = pilot.sweep.coordinates
        present = np.argwhere(self.coordinates.likelihood.present.T)
        chosen = present[np.linspace(0, len(present) - 1, 2 * _WATCHED + 1).astype(int)[1::2]]
        self._sites, self._times = chosen.T

    def start(self, rng: Generator) -> State:
        """A pilot draw, thrown a posterior standard deviation further where the support allows."""
        sweep, draws, size = self.pilot
        start = self.coordinates.position(draws[rng.integers(len(draws))])
        height = self._height(start)
        with np.errstate(all="ignore"):
            for reach in (1.0, 0.5, 0.25, 0.125):
                position = start.copy()
                thrown = sweep.drift(position, sweep.metric.momentum(rng)[0], reach)
                if thrown and self._height(position) > height - len(position):
                    return sweep.state(position, size, rng, _TUNED)
        return sweep.state(start, size, rng, _TUNED)

    def _height(self, position: Array) -> float:
        return self.coordinates.likelihood.value(self.coordinates.draw(position).parameters)

    def step(self, state: State, rng: Generator, tuning: float | None) -> State:
        return self.pilot.sweep(state, rng, tuning)

    def _draw(self, state: State) -> Draw:
        return self.coordinates.draw(state.position, state.fields)

    def scalars(self, state: State) -> dict[str, float]:
        design, draw = self.design, self._draw(state)
        centre, scale = design.response.centre, design.response.scale
        units = np.outer(np.r_[scale, 1.0], np.r_[1.0, 1 / design.span][: 1 + design.trend]).ravel()
        origins = {"location": centre, "log_scale": np.log(scale)}
        scalars = {"shape": draw.parameters.common[-1], "range": draw.range * self.extent}
        for name, unit, sd, (mean, *slopes) in zip(
            design.field_names, units, draw.sds, state.coefficients, strict=True
        ):
            scalars[f"{name}_mean"] = mean * unit + origins.get(name, 0.0)
            scalars[f"{name}_sd"] = sd * unit
            by_covariate = zip(design.fixed, slopes / design.fixed_scaling.scale, strict=True)
            scalars |= {f"{name}[{column}]": slope * unit for column, slope in by_covariate}
        shared = draw.parameters.common[:-1].reshape(2, -1) / design.changing_scaling.scale
        for name, row in zip(origins, shared * [[scale], [1.0]], strict=True):
            by_covariate = zip(design.changing, row, strict=True)
            scalars |= {f"{name}[{column}]": slope for column, slope in by_covariate}
        jacobian = self.coordinates.likelihood.exact.sum() * np.log(scale)
        return scalars | {"log_likelihood": state.log_likelihood - jacobian}

    def watched(self, state: State) -> Array:
        likelihood, places = self.coordinates.likelihood, (self._times, self._sites)
        parameters = self.coordinates.parameters(state.position, state.fields)
        location, log_scale = (table[places] for table in likelihood.margins(parameters))
        effects = np.exp(likelihood.effects(parameters.scores[self._times])[0])
        log_theta = likelihood.alpha * np.log(np.vecdot(effects, likelihood.powered.T[self._sites]))
        margin = location, np.exp(log_scale), parameters.common[-1]
        given = conditional_gev(*margin, log_theta, likelihood.alpha)
        return self.design.response.undo(gev_mean(*given))

    def latent(self, state: State) -> dict[str, Array]:
        draw = self._draw(state)
        return {
            "fields": state.fields.astype(np.float32),
            "log_effects": self.coordinates.likelihood.effects(draw.parameters.scores)[0],
            "coefficients": state.coefficients,
            "slopes": draw.parameters.common[:-1].reshape(2, -1),
            "sds": draw.sds,
        }
