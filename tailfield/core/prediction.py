"""The predictive distribution over a whole target, worked out a block at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core.checks import check_between, check_count
from tailfield.core.distributions import Bernoulli, Distribution
from tailfield.core.execution import Workers
from tailfield.core.progress import progress
from tailfield.core.settings import current
from tailfield.core.targets import Block, GridTarget, Target
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations, require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Given a block's distribution and its share of some arrays, return arrays with a value a row.
Question: TypeAlias = Callable[..., dict[str, Array]]

CACHE_BYTES = 128 * 2**20  # blocks beyond this are worked out again when asked for


@dataclasses.dataclass(frozen=True, kw_only=True)
class Predictor:
    """A fit's answers for any block of rows."""

    distribution: Callable[[Stations], Distribution]
    draw: Callable[[Stations, int, Generator], Array] | None
    extrapolated: Callable[[Stations], Array] | None
    block_rows: int
    joint_rows: int
    name: str


class Prediction:
    """The distribution of a new observation, or of the latent field, at each place of a target.

    Arrays have the target's row order or shape. They are NaN where a covariate is missing.
    """

    def __init__(self, predictor: Predictor, target: Target) -> None:
        self._predictor, self._target = predictor, target
        self._blocks = target.blocks(predictor.block_rows)
        self._cache: dict[int, tuple[Distribution, Array]] = {}
        self._cached_bytes = 0
        # A fault in the target should show at `predict`, not at some later question.
        first = next(filter(None, map(self._block, range(len(self._blocks)))), None)
        if first is None:
            raise InputError("No row or cell of the target has all its covariates.")
        self.binary = isinstance(first[0], Bernoulli)
        """Whether the response is presence or absence."""

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.shape))
        kind = "cells" if isinstance(self._target, GridTarget) else "rows"
        return f"<Prediction of {self._predictor.name} at {size} {kind}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}, "_cached_bytes": 0}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the target, and so of every answer."""
        return tuple(self._target.shape)

    @cached_property
    def _moments(self) -> dict[str, Array]:
        return self.evaluate(_moments)

    @property
    def mean(self) -> Array:
        """The predictive mean."""
        return self._moments["mean"]

    @property
    def sd(self) -> Array:
        """The predictive standard deviation."""
        return self._moments["sd"]

    @cached_property
    def extrapolated(self) -> Array:
        """True where a covariate lies outside its range at the stations fitted."""
        flags = np.zeros(self.shape, dtype=bool)
        for block in self._blocks:
            flags[block] = self._flags(block)
        return flags

    def quantile(self, p: float | Array) -> Array:
        """The quantile at probability `p`. Several probabilities give a first axis."""
        if np.ndim(p):
            return np.array([self.quantile(each) for each in np.asarray(p)])
        check_between("p", float(p), 0, 1)
        return self.evaluate(lambda each: {"quantile": each.quantile(float(p))})["quantile"]

    def exceedance(self, level: float | Array) -> Array:
        """The probability of a value above `level`, a number or one for each place."""
        return self.evaluate(lambda each, at: {"chance": each.exceedance(at)}, level)["chance"]

    def crps(self, observed: float | Array) -> Array:
        """The continuous ranked probability score at each place; NaN where nothing was observed."""
        observed = observed.values if isinstance(observed, Stations) else observed
        return self.evaluate(lambda each, seen: {"crps": each.crps(seen)}, observed)["crps"]

    def sample(self, n: int, *, seed: int | None = None, joint: bool = True) -> Array:
        """Draw `n` fields, on the first axis. With ``joint=False`` only the marginals are right."""
        check_count("n", n)
        size = int(np.prod(self.shape))
        if joint and size > self._predictor.joint_rows:
            raise InputError(
                f"Joint draws at {size:,} places are too large; the limit for this model is "
                f"{self._predictor.joint_rows:,}. Use a smaller target, or pass joint=False."
            )
        require_memory(8 * n * size, f"{n:,} draws at {size:,} places", "Ask for fewer draws.")
        rng, draws = np.random.default_rng(seed), np.full((n, *self.shape), np.nan)
        if joint:
            if self._predictor.draw is None:
                raise InputError("This prediction has no joint draws. Pass joint=False.")
            points, complete = self._target.points((slice(None),) * len(self.shape))
            draws[:, complete] = self._predictor.draw(points, n, rng)
            return draws
        for index, block in enumerate(self._blocks):
            if found := self._block(index):
                draws[(slice(None), *block)][:, found[1]] = found[0].sample(n, rng)
        return draws

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each place: mean, sd, and the central interval from `lower` to `upper`."""
        return self._target.to_frame(self._columns(level))

    def to_xarray(self, *, level: float = 0.95) -> xr.Dataset:
        """The same as `to_frame`, on the target's grid and coordinate system."""
        return self._target.to_xarray(self._columns(level))

    def write(self, *paths: str | Path, level: float = 0.95) -> None:
        """Stream `to_xarray` to NetCDF (.nc) or GeoTIFF (.tif) files, a block at a time."""
        from tailfield.core.map_files import write_blocks

        if not isinstance(self._target, GridTarget):
            raise InputError("Only a prediction on a grid is a map. Use to_frame().to_csv(path).")
        check_between("level", level, 0, 1)
        flagged = self._predictor.extrapolated is not None
        names = ["mean", "sd", "lower", "upper"] + ["extrapolated"] * flagged
        blocks = (
            (block, columns | ({"extrapolated": self._flags(block)} if flagged else {}))
            for block, columns in self._answers(partial(_summary, level), (), every=True)
        )
        write_blocks(paths, self._target.template, names, blocks)

    def plot(self, what: str = "mean", *, ax: Axes | None = None) -> Axes:
        """Map "mean", "sd", "lower" or "upper", averaged over any times."""
        from tailfield.core import plotting

        values = self._moments.get(what)
        values = self._columns(0.95)[what] if values is None else values
        label, cmap = f"{self._predictor.name}: {what}", "magma" if what == "sd" else None
        if isinstance(self._target, GridTarget):
            grid = self._target.to_xarray({what: values})[what]
            return plotting.map_grid(grid, ax=ax, label=label, cmap=cmap)
        return plotting.map_points(self._target.stations, values, ax=ax, label=label, cmap=cmap)

    def evaluate(self, question: Question, *arrays: Any) -> dict[str, Array]:
        """Answer several things in one pass over the blocks.

        ``question(distribution, *arrays)`` gets each block's share of `arrays`, and returns a dict
        of arrays with a value for each row of the block.
        """
        answers: dict[str, Array] = {}
        for block, columns in self._answers(question, tuple(map(self._fitted_to_shape, arrays))):
            for name, values in columns.items():
                if name not in answers:
                    answers[name] = np.full(self.shape, np.nan)
                answers[name][block] = values
        return answers

    def _fitted_to_shape(self, values: Any) -> Array:
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), self.shape)
        except ValueError as error:
            raise InputError(
                f"Expected numbers of the target's shape {self.shape}, found {np.shape(values)}."
            ) from error

    def _columns(self, level: float) -> dict[str, Array]:
        check_between("level", level, 0, 1)
        columns = self.evaluate(partial(_summary, level))
        flagged = self._predictor.extrapolated is not None
        return columns | ({"extrapolated": self.extrapolated} if flagged else {})

    def _flags(self, block: Block) -> Array:
        points, complete = self._target.points(block)
        flags = np.zeros(complete.shape, dtype=bool)
        if self._predictor.extrapolated is not None and len(points):
            flags[complete] = self._predictor.extrapolated(points)
        return flags

    def _block(self, index: int) -> tuple[Distribution, Array] | None:
        if index in self._cache:
            return self._cache[index]
        points, complete = self._target.points(self._blocks[index])
        if not len(points):
            return None
        found = self._predictor.distribution(points), complete
        self._cached_bytes += _size(found[0])
        if self._cached_bytes <= CACHE_BYTES:
            self._cache[index] = found
        return found

    def _answers(
        self, question: Question, arrays: tuple[Array, ...], *, every: bool = False
    ) -> Iterator[tuple[Block, dict[str, Array]]]:
        """Yield each block's answers; blocks with no usable row are left out unless `every`."""
        tasks = [
            (index, question, [values[block] for values in arrays])
            for index, block in enumerate(self._blocks)
        ]
        remote = current().scheduler is not None and len(tasks) > 1
        with Workers(self) as workers, progress("Predicting", len(tasks)) as update:
            results = (
                workers.run(_answer, tasks)
                if remote
                else enumerate(_answer(self, task) for task in tasks)
            )
            for done, (index, columns) in enumerate(results, 1):
                update(done)
                if columns or every:
                    yield self._blocks[index], columns


def _answer(prediction: Prediction, task: tuple[int, Question, list[Array]]) -> dict[str, Array]:
    index, question, arrays = task
    found = prediction._block(index)
    if found is None:
        return {}
    distribution, complete = found
    columns = {}
    for name, values in question(distribution, *(array[complete] for array in arrays)).items():
        columns[name] = np.full(complete.shape, np.nan)
        columns[name][complete] = values
    return columns


def _moments(distribution: Distribution) -> dict[str, Array]:
    return {"mean": distribution.mean, "sd": distribution.sd}


def _summary(level: float, distribution: Distribution) -> dict[str, Array]:
    return _moments(distribution) | {
        "lower": distribution.quantile((1 - level) / 2),
        "upper": distribution.quantile((1 + level) / 2),
    }


def _size(value: Any) -> int:
    if isinstance(value, Distribution):
        return _size(tuple(vars(value).values()))
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
