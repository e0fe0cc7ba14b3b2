"""One model's prediction as the next one's covariate, as temperature is for ozone.

The second model is fitted to the first one's predictive means at its stations. At a target the
covariate is uncertain, so the second model's prediction is averaged over the first one's latent
distribution, by three-point Gauss-Hermite quadrature. Lee and Hogsett (2001) use the mean alone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from tailfield.core.archive import load
from tailfield.core.checks import suggest
from tailfield.core.distributions import Bernoulli, Distribution, Normal, Pool, Transformed
from tailfield.core.model import Cost, Fit, Model
from tailfield.core.panels import Panel
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.interpolation import accuracy
from tailfield.interpolation.bounds import bounded, check_bounds, limits, require_floor
from tailfield.interpolation.patchwork import Patchwork, by_region

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NODES = ndtr(np.sqrt(3) * np.array([-1.0, 0.0, 1.0]))  # as probabilities
_WEIGHTS = np.array([1, 4, 1]) / 6


class Chain(Model):
    """A model some of whose covariates are predicted by other fits, uncertainty included.

    Parameters
    ----------
    model
        The last stage. Its covariates include the names in `inputs`.
    inputs
        For each predicted covariate, a fit or the path of a saved one. Stations and targets need
        that fit's covariates instead, and a column that they have under this name is not used.
    bounds
        "paper" keeps predictions between 0 and 110% of the largest value fitted, region by region
        if the model has regions. "auto" does so unless a value is negative. Otherwise "none", or a
        pair of numbers.
    propagate
        False takes the predicted covariates as exact, as the paper does.

    Examples
    --------
    >>> import tailfield as tf
    >>> from tailfield.interpolation import Kriging
    >>> heat, terrain = tf.examples.colorado("tmax_c")
    >>> first = Kriging(covariates=["elevation_m"]).fit(heat)
    >>> Chain(model=Kriging(covariates=["heat"]), inputs={"heat": first}).target_columns
    ('elevation_m',)
    """

    model: Model
    inputs: Mapping[str, Any]
    bounds: Literal["auto", "paper", "none"] | Sequence[float] = "auto"
    propagate: bool = True

    least_rows: ClassVar[int] = 1  # the last stage knows the count needed

    def __repr__(self) -> str:
        return f"Chain(model={self.model!r}, inputs={list(self.inputs)})"

    def check(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"Chain: model is {self.model!r:.200}; pass one such as Kriging(...).")
        if not isinstance(self.inputs, Mapping) or not self.inputs:
            raise InputError(
                "Chain: inputs must map a covariate's name to the fit that predicts it."
            )
        fits = {
            name: load(fit) if isinstance(fit, str | Path) else fit
            for name, fit in self.inputs.items()
        }
        for name, fit in fits.items():
            if not isinstance(fit, Fit):
                raise InputError(
                    f"Chain: the input {name!r} is a {type(fit).__name__}, not a fit. Fit the "
                    "first stage to its own stations, and pass what `fit` returns."
                )
            if name not in self.model.target_columns:
                raise InputError(
                    f"Chain: the input {name!r} is not among the model's covariates. "
                    + suggest(name, self.model.target_columns)
                )
        object.__setattr__(self, "inputs", fits)
        check_bounds("Chain", self.bounds, ("auto", "paper", "none"))

    @property
    def fit_columns(self) -> tuple[str, ...]:
        return self._given(self.model.fit_columns)

    @property
    def target_columns(self) -> tuple[str, ...]:
        return self._given(self.model.target_columns)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost | None:
        return self.model.cost(stations, sampler)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> ChainFit:
        for name in self.inputs.keys() & set(stations.columns):
            raise InputError(f"Chain: the stations' own {name!r} cannot be an input. Rename it.")
        require_floor(self.bounds, stations)
        last = self.model.fit(self.with_inputs(stations), seed=seed, sampler=sampler)
        return ChainFit(model=self, stations=last.stations, last=last)

    def with_inputs(self, points: Stations) -> Stations:
        """The points, with each input's predictive mean as a column."""
        means = {name: fit.predict(points, latent=True).mean for name, fit in self.inputs.items()}
        return points.with_columns(means)

    def _given(self, columns: Sequence[str]) -> tuple[str, ...]:
        earlier = [name for fit in self.inputs.values() for name in fit.model.target_columns]
        return tuple(dict.fromkeys([name for name in columns if name not in self.inputs] + earlier))


class ChainFit(Fit):
    """A fitted `Chain`. `last` is the last stage, fitted to the inputs' predictive means."""

    model: Chain
    last: Fit

    block_rows: ClassVar[int] = 32_768

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in (self.last, *self.model.inputs.values()))

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        if not self.model.propagate:
            plain = self.last.distribution(self.model.with_inputs(points), latent=latent)
            return bounded(plain, *self._limits(points))
        nodes = {}
        for name, fit in self.model.inputs.items():
            first = fit.distribution(points, latent=True)
            nodes[name] = [first.quantile(p) for p in _NODES]
        parts, weights = [], []
        for picks in product(range(len(_NODES)), repeat=len(nodes)):
            columns = {name: nodes[name][pick] for name, pick in zip(nodes, picks, strict=True)}
            parts.append(self.last.distribution(points.with_columns(columns), latent=latent))
            weights.append(_WEIGHTS[list(picks)].prod())
        return bounded(_mixture(parts, np.array(weights)), *self._limits(points))

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        if not self.model.propagate:
            draws = self.last.draw(self.model.with_inputs(points), n, rng, latent=latent)
            return draws.clip(*self._limits(points))
        fields = {k: fit.draw(points, n, rng, latent=True) for k, fit in self.model.inputs.items()}
        draws = np.empty((n, len(points)))
        for index in range(n):
            given = points.with_columns({name: field[index] for name, field in fields.items()})
            draws[index] = self.last.draw(given, 1, rng, latent=latent)[0]
        return draws.clip(*self._limits(points))

    def leave_one_out(self) -> Distribution | None:
        """The last stage's, within the bounds. Its errors already hold those of the inputs."""
        left_out = self.last.leave_one_out()
        if left_out is None:
            return None
        return bounded(left_out, *self._limits(self.stations, np.arange(len(self.stations))))

    def jackknife(self, by: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The paper's table of leave-one-out errors; see `tailfield.interpolation.jackknife`."""
        return accuracy.jackknife(self, by=by, level=level)

    def region_of(self, points: Stations) -> Array | None:
        """Each point's region in the last stage, or None if that has no regions."""
        return accuracy.regions_of(self.last, points)

    def _limits(
        self, points: Stations, without: Array | None = None
    ) -> tuple[float, float | Array]:
        """The least and the greatest prediction at the points, each `without` one row fitted."""
        regions = self._labels(points)
        return limits(self.model.bounds, self.stations.values, self._homes, regions, without)

    def extrapolated(self, points: Stations) -> Array:
        flags = [fit.extrapolated(points) for fit in self.model.inputs.values()]
        return np.any([*flags, self.last.extrapolated(self.model.with_inputs(points))], axis=0)

    def summary(self) -> pd.DataFrame:
        """The last stage's summary."""
        return self.last.summary()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The last stage's figure."""
        return self.last.plot(ax=ax)

    def panels(self) -> list[Panel]:
        stages = [
            Panel(
                title=f"The input {name!r}",
                caption=f"Predicted by {fit.model!r} from {len(fit.stations):,} rows.",
                table=fit.summary(),
            )
            for name, fit in self.model.inputs.items()
        ]
        own = [
            accuracy.jackknife_panel(self) if panel.title == accuracy.TITLE else panel
            for panel in self.last.panels()
        ]
        return own + stages

    @cached_property
    def _homes(self) -> Array:
        return self._labels(self.stations)

    def _labels(self, points: Stations) -> Array:
        regions = self.region_of(points)
        return np.zeros(len(points)) if regions is None else regions


def _mixture(parts: Sequence[Any], weights: Array) -> Distribution:
    """Average over the nodes. Gaussians stay Gaussian, as is exact for a linear effect."""
    if isinstance(parts[0], Patchwork):
        return by_region(parts, lambda own, rows: _mixture(own, weights))
    if all(isinstance(part, Transformed) for part in parts):
        base = _mixture([part.base for part in parts], weights)
        return Transformed(base=base, transform=parts[0].transform)
    pool = Pool(parts=tuple(parts), weights=weights)
    if all(isinstance(part, Normal) for part in parts):
        return Normal(mean=pool.mean, sd=pool.sd)
    return Bernoulli(mean=pool.mean) if isinstance(parts[0], Bernoulli) else pool
