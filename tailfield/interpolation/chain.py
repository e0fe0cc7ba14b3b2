"""One model's prediction as the next one's covariate, as temperature is for ozone.

The second model is fitted to the first one's predictive means at its stations. At a target the
covariate is uncertain, so the second model's prediction is averaged over the first one's latent
distribution, by three-point Gauss-Hermite quadrature. Lee and Hogsett (2001) use the mean alone.
"""

from __future__ import annotations

import numbers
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
from tailfield.core.distributions import Bernoulli, Clipped, Distribution, Normal, Pool, Transformed
from tailfield.core.model import Cost, Fit, Model
from tailfield.core.panels import Panel
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.interpolation import accuracy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM = 1.1  # the paper's upper bound, as a multiple of the largest value in a region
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
        if isinstance(self.bounds, str):
            usable = self.bounds in ("auto", "paper", "none")
        else:
            pair: Any = self.bounds if np.shape(self.bounds) == (2,) else ("", "")
            usable = all(isinstance(each, numbers.Real) for each in pair) and pair[0] < pair[1]
        if not usable:
            raise InputError(
                f'Chain: bounds is {self.bounds!r}; pass "auto", "paper", "none" or (lower, upper).'
            )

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
        if isinstance(self.bounds, str) and self.bounds == "paper" and stations.values.min() < 0:
            raise InputError(
                f'bounds="paper" has a floor of 0, but {(stations.values < 0).sum()} of '
                f'{stations.value_name!r} are negative. Pass bounds="none", or a pair.'
            )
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
            return self._bounded(plain, points)
        nodes = {}
        for name, fit in self.model.inputs.items():
            first = fit.distribution(points, latent=True)
            nodes[name] = [first.quantile(p) for p in _NODES]
        parts, weights = [], []
        for picks in product(range(len(_NODES)), repeat=len(nodes)):
            columns = {name: nodes[name][pick] for name, pick in zip(nodes, picks, strict=True)}
            parts.append(self.last.distribution(points.with_columns(columns), latent=latent))
            weights.append(_WEIGHTS[list(picks)].prod())
        return self._bounded(_mixture(parts, np.array(weights)), points)

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        if not self.model.propagate:
            draws = self.last.draw(self.model.with_inputs(points), n, rng, latent=latent)
            return draws.clip(*self.limits(points))
        fields = {k: fit.draw(points, n, rng, latent=True) for k, fit in self.model.inputs.items()}
        draws = np.empty((n, len(points)))
        for index in range(n):
            given = points.with_columns({name: field[index] for name, field in fields.items()})
            draws[index] = self.last.draw(given, 1, rng, latent=latent)[0]
        return draws.clip(*self.limits(points))

    def leave_one_out(self) -> Distribution | None:
        """The last stage's, within the bounds. Its errors already hold those of the inputs."""
        left_out = self.last.leave_one_out()
        return left_out and self._bounded(left_out, self.stations)

    def jackknife(self, by: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The paper's table of leave-one-out errors; see `tailfield.interpolation.jackknife`."""
        return accuracy.jackknife(self, by=by, level=level)

    def region_of(self, points: Stations) -> Array | None:
        """Each point's region in the last stage, or None if that has no regions."""
        return accuracy.regions_of(self.last, points)

    def limits(self, points: Stations) -> tuple[float, float | Array]:
        """The least and the greatest value that can be predicted at the points."""
        bounds, values = self.model.bounds, self.stations.values
        if not isinstance(bounds, str):
            return float(bounds[0]), float(bounds[1])
        if bounds == "none" or values.min() < 0:
            return -np.inf, np.inf
        regions = self.region_of(points)
        if regions is None:
            return 0.0, _HEADROOM * values.max()
        return 0.0, _HEADROOM * self._maxima.reindex(regions).fillna(values.max()).to_numpy()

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
    def _maxima(self) -> pd.Series:
        return pd.Series(self.stations.values).groupby(self.region_of(self.stations)).max()

    def _bounded(self, distribution: Distribution, points: Stations) -> Distribution:
        lower, upper = self.limits(points)
        if isinstance(distribution, Bernoulli) or (np.isinf(lower) and np.isinf(upper).all()):
            return distribution
        if isinstance(distribution, Pool):  # each part's moments are quicker than the pool's
            parts = tuple(Clipped(base=p, lower=lower, upper=upper) for p in distribution.parts)
            return Pool(parts=parts, weights=distribution.weights)
        return Clipped(base=distribution, lower=lower, upper=upper)


def _mixture(parts: Sequence[Any], weights: Array) -> Distribution:
    """Average over the nodes. Gaussians stay Gaussian, as is exact for a linear effect."""
    if all(isinstance(part, Transformed) for part in parts):
        base = _mixture([part.base for part in parts], weights)
        return Transformed(base=base, transform=parts[0].transform)
    pool = Pool(parts=tuple(parts), weights=weights)
    if all(isinstance(part, Normal) for part in parts):
        return Normal(mean=pool.mean, sd=pool.sd)
    return Bernoulli(mean=pool.mean) if isinstance(parts[0], Bernoulli) else pool
