"""The downscaler's Markov chain, and its Laplace approximation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, softmax

from tailfield.core.design import Standardiser
from tailfield.core.laplace import Mode
from tailfield.core.posterior import Posterior
from tailfield.core.records import Record, storable
from tailfield.core.sampler import Kernel
from tailfield.core.steps import Independence, RandomWalk
from tailfield.core.typing import Array, Generator
from tailfield.downscaling.moves import WarpMoves, WarpState
from tailfield.downscaling.priors import draw_hypers
from tailfield.downscaling.regression import Collapsed, Products, Regression

_LEAPS = 2
_WATCHED = 5


class Units(Record):
    """How standard units map to the user's, on the scale of the model."""

    response: Standardiser
    forecast: Standardiser
    covariates: Standardiser
    names: tuple[str, ...]
    cell: Array


@storable
@dataclass
class State:
    """One chain. `hyper` is that of the linear terms, and `mean` that of each reading."""

    hyper: Array
    coefficients: Array
    variance: float
    mean: Array
    warp: WarpState | None
    leap: Independence | None = None
    walk: RandomWalk | None = None


@dataclass
class DownscalerKernel(Kernel[State]):
    """Sweep the warp; move all hypers with the linear terms integrated out; draw those terms.

    `linear` is the mode of the linear terms' hypers, and `moves` is None if there is no warp.
    """

    regression: Regression
    linear: Mode
    moves: WarpMoves | None
    units: Units

    warmup = 100
    budget = 4_000

    def start(self, rng: Generator) -> State:
        state = self._approximate_draw(rng)
        if len(state.hyper):
            state.leap = Independence.around(
                self.linear.position, 1.5 * self.linear.covariance, 4.0
            )
            state.walk = RandomWalk.around(self.linear.position, self.linear.covariance)
        return state

    def laplace(self, draws: int, rng: Generator) -> Posterior:
        """Independent draws: hypers and warp from each mode's Gaussian, and the rest exactly."""
        scalars, latent = [], []
        for _ in range(draws):
            state = self._approximate_draw(rng)
            scalars.append(self.scalars(state))
            latent.append(self.latent(state))
        return Posterior.from_laplace(scalars, latent)

    def _approximate_draw(self, rng: Generator) -> State:
        linear, warp = self.linear, None
        if self.moves is not None:
            basins = self.moves.basins
            chances = softmax([basin.log_evidence for basin in basins])
            basin = basins[rng.choice(len(basins), p=chances)]
            linear, warp = basin.linear_hyper, self.moves.start(basin, rng)
        hyper = draw_hypers(linear, rng)
        products, collapsed = self._collapse(warp, hyper)
        coefficients, variance = self.regression.draw(collapsed, rng)
        mean = self.regression.mean(products.forecast, coefficients)
        return State(hyper, coefficients, variance, mean, warp)

    @cached_property
    def _unwarped(self) -> Products:
        return self.regression.products(self.regression.position)

    def _collapse(self, warp: WarpState | None, hyper: Array) -> tuple[Products, Collapsed]:
        if self.moves is None or warp is None:
            return self._unwarped, self.regression.collapse(self._unwarped, hyper)
        return self.regression.at(self.moves.geometry.position(warp.warp), hyper)

    def step(self, state: State, rng: Generator, tuning: float | None) -> State:
        moves, warp = self.moves, state.warp
        if moves is None or warp is None:
            current = self._collapse(None, state.hyper)
        else:
            moves.explore(warp, state.coefficients, state.variance, rng, tuning)
            current = moves.travel(warp, state.hyper, rng, tuning)
        collapsed = self._update_hyper(state, *current, rng, tuning)
        state.coefficients, state.variance = self.regression.draw(collapsed, rng)
        state.mean = self.regression.mean(current[0].forecast, state.coefficients)
        return state

    def _update_hyper(
        self,
        state: State,
        products: Products,
        collapsed: Collapsed,
        rng: Generator,
        tuning: float | None,
    ) -> Collapsed:
        if state.leap is None or state.walk is None:
            return collapsed
        seen = {state.hyper.tobytes(): collapsed}

        def log_density(hyper: Array) -> float:
            seen[hyper.tobytes()] = self.regression.collapse(products, hyper)
            return seen[hyper.tobytes()].log_density

        value = collapsed.log_density
        steps: list[Independence | RandomWalk] = [*[state.leap] * _LEAPS, state.walk]
        for move in steps:
            state.hyper, value = move.step(state.hyper, value, log_density, rng, tuning)
        return seen[state.hyper.tobytes()]

    def latent(self, state: State) -> Mapping[str, Array]:
        """The coefficients of the plain B-splines and layers, in standard units."""
        regression = self.regression
        split = regression.surface.shape[1]
        surface, fixed, slopes = np.split(state.coefficients, [split, regression.unwarped])
        latent = {"fixed": fixed, "slopes": slopes}
        if regression.spectrum is not None:
            latent["slopes"] = regression.spectrum.vectors @ slopes
        if regression.intercept is not None:
            latent["surface"] = regression.intercept.vectors @ surface
        if self.moves is not None and state.warp is not None:
            latent["warp"] = self.moves.geometry.spline_coefficients(state.warp.warp)
        return latent

    def scalars(self, state: State) -> Mapping[str, float]:
        units, latent = self.units, self.latent(state)
        scale = float(units.response.scale)
        noise = scale * math.sqrt(state.variance)
        slopes = scale * latent["slopes"] / units.forecast.scale
        fixed = scale * units.covariates.coefficients(latent["fixed"])
        # The forecast's mean lies wholly in the first layer.
        intercept = fixed[0] + units.response.centre - slopes[0] * units.forecast.centre
        scalars = {"intercept": float(intercept)}
        scalars |= {
            f"coefficient[{name}]": c for name, c in zip(units.names, fixed[1:], strict=True)
        }
        if len(slopes) == 1:
            scalars["slope"] = slopes[0]
        else:
            scalars |= {f"layer[{number}]": slope for number, slope in enumerate(slopes, 1)}
        scalars["noise_sd"] = noise
        unit = {"intercept": noise, "layer": noise / float(units.forecast.scale)}
        for name, hyper in zip(self.regression.terms, state.hyper.reshape(-1, 2), strict=True):
            scalars[f"{name}_scale"] = unit[name] * math.exp(hyper[0])
            scalars[f"{name}_dependence"] = expit(hyper[1])
        if self.moves is not None and state.warp is not None:
            average = latent["warp"] @ self.moves.geometry.splines.mean(axis=0)
            scalars["mean_dx"], scalars["mean_dy"] = units.cell * average
            scalars["warp_scale"] = math.exp(state.warp.hyper[0])
            scalars["warp_dependence"] = expit(state.warp.hyper[1])
        residual = self.regression.values - state.mean
        constant = len(residual) * math.log(2 * math.pi * noise**2)
        scalars["log_likelihood"] = -(constant + residual @ residual / state.variance) / 2
        return scalars

    def watched(self, state: State) -> Array:
        places = (2 * np.arange(_WATCHED) + 1) * len(state.mean) // (2 * _WATCHED)
        return self.units.response.undo(state.mean[places])
