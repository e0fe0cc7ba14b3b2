"""The contracts that every model and every fit keeps."""

from __future__ import annotations

import dataclasses
import sys
import types
import typing
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from tailfield.core.archive import write_archive
from tailfield.core.checkpoints import working_on
from tailfield.core.checks import check_count, suggest
from tailfield.core.distributions import Distribution
from tailfield.core.panels import Panel
from tailfield.core.posterior import ConvergenceWarning, Posterior
from tailfield.core.prediction import Prediction, Predictor
from tailfield.core.records import Record
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.targets import TargetLike, as_target
from tailfield.core.typing import Array, Generator
from tailfield.data import DataWarning, InputError, Stations, read_grid, require_memory
from tailfield.data.errors import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Cost(NamedTuple):
    """A rough forecast of what one fit takes, right to within a factor of a few."""

    cpu_seconds: float
    memory_bytes: float


class Model(Record):
    """A frozen, keyword-only description of a model, with no results in it.

    A subclass lists its settings as annotated attributes and writes `estimate`. A setting named
    ``covariates`` becomes a tuple of names, one named ``proxy`` is read with `read_grid`, and
    ``Literal`` and ``bool`` settings are checked against their annotations.
    """

    least_rows: ClassVar[int] = 3
    """Fewer usable rows than this are refused."""
    memory_advice: ClassVar[str] = "Use fewer rows or a coarser proxy."
    """What to do about a fit that is too large."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.name.endswith("covariates"):
                object.__setattr__(self, field.name, _as_names(field.name, value))
            elif field.name == "proxy" and value is not None:
                object.__setattr__(self, field.name, _as_grids(value))
            else:
                _check_choice(type(self), field, value)
        self.check()

    def check(self) -> None:
        """Raise `InputError` for a setting that cannot work."""

    @property
    def fit_columns(self) -> tuple[str, ...]:
        """The columns that a row needs in order to be fitted."""
        return tuple(getattr(self, "covariates", ()))

    @property
    def target_columns(self) -> tuple[str, ...]:
        """The covariates that a target needs."""
        return tuple(getattr(self, "covariates", ()))

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost | None:
        """Forecast a fit's cost from the sizes alone. A fit too large for memory is refused."""
        return None

    def estimate(self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None) -> Fit:
        """Fit to rows that all have a value and their covariates. Call `fit`, not this."""
        raise NotImplementedError

    def fit(
        self,
        stations: Stations,
        *,
        seed: int | None = None,
        sampler: Sampler | Laplace | None = None,
    ) -> Any:
        """Fit the model, and return its `Fit`.

        Parameters
        ----------
        stations
            Rows with a missing value or covariate are left out, with a warning that counts them.
        seed
            The same seed gives the same fit, for any number of workers.
        sampler
            For Bayesian models; others ignore it. The default runs four chains until converged.
        """
        if not isinstance(sampler, Sampler | Laplace | None):
            raise InputError(f"sampler is {sampler!r}; pass tf.Sampler(...) or tf.Laplace().")
        seed = resolve_seed(seed)
        usable = self._usable_rows(stations)
        rows = stations if usable.all() else stations[usable]
        if cost := self.cost(rows, sampler):
            subject = f"Fitting {type(self).__name__} to {len(rows):,} rows"
            require_memory(cost.memory_bytes, subject, self.memory_advice)
        with working_on(self, rows, seed), threadpool_limits(1):
            fit = self.estimate(rows, seed=seed, sampler=sampler)
        object.__setattr__(fit, "left_out", len(stations) - len(fit.stations))
        object.__setattr__(fit, "seed", seed)
        if isinstance(fit, BayesianFit) and not fit.converged:
            message = f"{type(self).__name__}: {fit.posterior.shortfall()}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return fit

    def _usable_rows(self, stations: Stations) -> Array:
        require_stations(stations)
        names = (stations.value_name, *self.fit_columns)
        known = np.isfinite(np.column_stack([stations.values, stations.covariates(names[1:])]))
        usable = known.all(axis=1)
        lacking = zip(names, (~known).sum(axis=0), strict=True)
        gaps = ", ".join(f"{count:,} have no {name!r}" for name, count in lacking if count)
        if usable.sum() < self.least_rows:
            raise InputError(
                f"Too few stations: found {usable.sum()} usable rows of {len(stations)}"
                f"{f' ({gaps})' if gaps else ''}, and {type(self).__name__} needs at least "
                f"{self.least_rows}."
            )
        if gaps:
            message = f"Left {(~usable).sum():,} of {len(stations):,} rows out of the fit: {gaps}."
            if (lacking_covariate := known[:, 0] & ~usable).any():
                sites = np.unique(stations[lacking_covariate].site)
                message += f" A covariate is missing at {listing(sites, 6)}."
            warnings.warn(message, DataWarning, stacklevel=3)
        return usable


class Fit(Record):
    """A fitted model. A subclass adds what it learned as attributes and writes `distribution`.

    Attributes
    ----------
    model
        The description that was fitted.
    stations
        The rows that it was fitted to.
    left_out
        How many rows could not be used.
    seed
        The seed that reproduces it.
    """

    model: Model
    stations: Stations
    left_out: int = 0
    seed: int | None = None

    block_rows: ClassVar[int] = 65_536
    """About how many rows `distribution` is asked for at once."""
    joint_rows: ClassVar[int] = 5_000
    """The most rows that `draw` is asked for."""

    def __repr__(self) -> str:
        rows = f"{len(self.stations):,} rows of {self.stations.value_name!r}"
        left = f", {self.left_out:,} left out" if self.left_out else ""
        return (
            f"<{self.model!r} fitted to {rows}{left}{'' if self.converged else ', NOT CONVERGED'}>"
        )

    def _repr_html_(self) -> str:
        from html import escape

        table = self.summary().to_html(float_format="{:.4g}".format)
        return f"<p>{escape(repr(self)[1:-1])}</p>{table}"

    @property
    def converged(self) -> bool:
        """False if any chain behind this fit fell short."""
        return True

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        """The marginals at some rows, which must not depend on what other rows come with them."""
        raise NotImplementedError

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        """Joint draws of shape (n, rows). By default the rows are independent."""
        return self.distribution(points, latent=latent).sample(n, rng)

    def leave_one_out(self) -> Distribution | None:
        """Each fitted row predicted from the others, where that has a closed form."""
        return None

    def extrapolated(self, points: Stations) -> Array:
        """Whether a covariate of each row lies outside its range at the rows fitted."""
        names = self.model.target_columns
        seen, asked = self.stations.covariates(names), points.covariates(names)
        return ((asked < seen.min(axis=0)) | (asked > seen.max(axis=0))).any(axis=1)

    def predict(self, target: TargetLike, *, latent: bool = False) -> Prediction:
        """Predict a new observation, noise included, or with `latent` the field beneath it.

        The target is `Stations`, a grid, or a Dataset or mapping of grids. Covariates are matched
        by name, and a lone unnamed grid serves a lone covariate.
        """
        return self.prediction(
            target, partial(self.distribution, latent=latent), partial(self.draw, latent=latent)
        )

    def prediction(
        self,
        target: TargetLike,
        distribution: Callable[[Stations], Distribution],
        draw: Callable[[Stations, int, Generator], Array] | None = None,
        *,
        name: str | None = None,
    ) -> Prediction:
        """Build a `Prediction` of any quantity, such as a return level, from its marginals."""
        names = self.model.target_columns
        places = as_target(target, names, self.stations)
        if isinstance(target, Stations):
            gaps = int((~np.isfinite(target.covariates(names))).any(axis=1).sum())
            if 0 < gaps < len(target):
                message = f"{gaps:,} rows of the target lack one of {names}, and are predicted NaN."
                warnings.warn(message, DataWarning, stacklevel=3)
        predictor = Predictor(
            distribution=distribution,
            draw=draw,
            extrapolated=self.extrapolated if names else None,
            block_rows=self.block_rows,
            joint_rows=self.joint_rows,
            name=name or self.stations.value_name,
        )
        return Prediction(predictor, places)

    def summary(self) -> pd.DataFrame:
        """A table of what was estimated. By default, the fit's numeric attributes."""
        own = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.name != "seed"
        }
        numbers = {name: value for name, value in own.items() if isinstance(value, int | float)}
        return pd.Series(numbers, dtype=float).rename_axis("parameter").to_frame("estimate")

    def plot(self, ax: Axes | None = None) -> Axes:
        """The fit's most telling figure. By default, a map of the values fitted."""
        from tailfield.core.plotting import map_points

        return map_points(self.stations, self.stations.values, ax=ax)

    def panels(self) -> list[Panel]:
        """The figures and tables that this fit adds to a report."""
        return [Panel(title="The fit", draw=self.plot)]

    def save(self, path: str | Path) -> None:
        """Write the fit to one file, which `tailfield.load` reads back."""
        write_archive(self, path)


class BayesianFit(Fit):
    """A fit that holds posterior draws."""

    posterior: Posterior

    block_rows: ClassVar[int] = 8_192

    @property
    def converged(self) -> bool:
        """Whether R-hat is below 1.01 and bulk ESS above 400 for all that is monitored."""
        return self.posterior.converged

    @cached_property
    def trace(self) -> xr.DataTree:
        """The draws of the scalar parameters, in ArviZ's schema."""
        return self.posterior.trace({self.stations.value_name: self.stations.values})

    def summary(self) -> pd.DataFrame:
        """A row for each scalar parameter: mean, sd, 95% interval, R-hat and effective sizes."""
        return self.posterior.summary()

    def plot_trace(self, parameter: str = "log_likelihood", *, ax: Axes | None = None) -> Axes:
        """Plot every chain of one scalar parameter."""
        from tailfield.core.plotting import plot_chains

        if parameter not in self.posterior.scalars:
            raise InputError(
                f"No parameter {parameter!r}. {suggest(parameter, self.posterior.scalars)}"
            )
        return plot_chains(self.posterior.scalars[parameter], parameter, ax=ax)


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that can be reported."""
    if seed is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    check_count("seed", seed, 0)
    return int(seed)


def require_stations(stations: Any) -> None:
    """Refuse anything but `Stations`."""
    if not isinstance(stations, Stations):
        raise InputError(
            f"Expected Stations, found a {type(stations).__name__}. Read it with tf.read_stations."
        )


def _as_names(setting: str, value: Any) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) else () if value is None else value
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{setting} must be column names; found a {type(value).__name__}.")
    return tuple(names)


def _as_grids(proxy: Any) -> xr.DataArray | dict[str, xr.DataArray]:
    if isinstance(proxy, xr.Dataset):
        fields = [str(name) for name, grid in proxy.data_vars.items() if grid.ndim >= 2]
        grids = {name: read_grid(proxy, name) for name in fields}
        return grids[fields[0]] if len(grids) == 1 else grids
    if isinstance(proxy, Mapping):
        return {name: read_grid(grid) for name, grid in proxy.items()}
    return read_grid(proxy)


def setting_types(cls: type, field: dataclasses.Field[Any]) -> tuple[Any, ...]:
    """The alternatives in a setting's annotation, or `Any` if only type checkers can read it."""
    owner = next(c for c in cls.__mro__ if field.name in vars(c).get("__annotations__", {}))
    single = types.SimpleNamespace(__annotations__={field.name: field.type})
    try:
        hint = typing.get_type_hints(single, vars(sys.modules[owner.__module__]))[field.name]
    except (NameError, KeyError):
        return (Any,)
    union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return typing.get_args(hint) if union else (hint,)


def _check_choice(cls: type, field: dataclasses.Field[Any], value: Any) -> None:
    choices: list[Any] = []
    for option in setting_types(cls, field):
        if typing.get_origin(option) is Literal:
            choices += typing.get_args(option)
        elif option in (bool, type(None)):
            choices += [True, False] if option is bool else [None]
        else:
            return
    if not any(np.ndim(value) == 0 and value == choice for choice in choices):
        raise InputError(f"{cls.__name__}: {field.name} is {value!r}. {suggest(value, choices)}")
