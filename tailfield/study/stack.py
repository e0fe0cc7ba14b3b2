"""Stacking: the mixture of several models' predictions that scores best in cross-validation.

The CRPS of a mixture with weights w is ``w'a - w'Bw / 2``, where ``a_i = E|X_i - y|`` and
``B_ij = E|X_i - X_j|``. Averaged over held-out rows, it is minimised on the simplex (Yao et al.
2018, Bayesian Analysis 13, 917-1007, with the CRPS in place of the log score).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize

from tailfield.core.distributions import Bernoulli, Distribution, Pool
from tailfield.core.model import Cost, Fit, Model
from tailfield.core.plotting import axes, plain
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.data.errors import warn
from tailfield.study.folds import Folds, by_site
from tailfield.study.validation import HeldOut, Plan, cross_validate, named_models, shared_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = {str(place): (place + 0.5) / 20 for place in range(20)}  # quantiles that stand for a row
_LEAST_WEIGHT = 1e-3


class Stack(Model):
    """The mixture of other models' predictions, weighted by inner cross-validation.

    Parameters
    ----------
    models
        Models by name, or a sequence of them.
    folds
        The inner folds; by default five of whole sites.
    """

    models: Mapping[str, Model] | Sequence[Model] = dataclasses.field(kw_only=False)
    folds: Folds | None = None

    def check(self) -> None:
        object.__setattr__(self, "models", named_models(self.models))
        if not isinstance(self.folds, Folds | None):
            raise InputError(f"folds is {self.folds!r}; pass a rule such as tf.folds.by_site(5).")

    @property
    def _members(self) -> dict[str, Model]:
        return named_models(self.models)

    @property
    def fit_columns(self) -> tuple[str, ...]:
        return tuple({name: 0 for each in self._members.values() for name in each.fit_columns})

    @property
    def target_columns(self) -> tuple[str, ...]:
        return tuple({name: 0 for each in self._members.values() for name in each.target_columns})

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost | None:
        costs = [model.cost(stations, sampler) for model in self._members.values()]
        known = [cost for cost in costs if cost]
        if len(known) < len(costs):
            return None
        fits = len((self.folds or by_site(5)).split(stations)) + 1
        return Cost(fits * sum(c.cpu_seconds for c in known), max(c.memory_bytes for c in known))

    def estimate(self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None) -> Fit:
        plan = Plan(
            models=self._members,
            stations=stations,
            folds=self.folds or by_site(5),
            seed=seed,
            samplers=dict.fromkeys(self._members, sampler),
            thresholds={},
            quantiles=_LEVELS,
        )
        outcomes = cross_validate(plan, list(plan.models))
        rows = shared_rows(outcomes)
        for name, outcome in outcomes.items():
            if outcome.error:
                warn(f"The stack gives {name!r} no weight, because it failed: {outcome.error}")
        usable = {name: outcome for name, outcome in outcomes.items() if not outcome.error}
        best = _best_weights(*_expected_gaps(list(usable.values()), rows, stations.values[rows]))
        weights = dict.fromkeys(outcomes, 0.0) | dict(zip(usable, best.tolist(), strict=True))
        return StackFit(
            model=self,
            stations=stations,
            weights=weights,
            crps={
                name: float(each.table["crps"].loc[rows].mean()) for name, each in usable.items()
            },
            fits={name: plan.fit(name) for name, weight in weights.items() if weight > 0},
            folds_converged=all(outcome.converged for outcome in usable.values()),
        )


def _expected_gaps(outcomes: list[HeldOut], rows: Array, observed: Array) -> tuple[Array, Array]:
    """The vector a and the matrix B, averaged over rows."""
    if all(outcome.binary for outcome in outcomes):
        p = np.array([outcome.table["mean"].loc[rows] for outcome in outcomes])
        unequal = p @ (1 - p).T / len(rows)
        return np.abs(p - observed).mean(axis=1), unequal + unequal.T
    names = [f"quantile_{name}" for name in _LEVELS]
    atoms = [outcome.table.loc[rows, names].to_numpy().T for outcome in outcomes]
    between = [[np.mean([np.abs(a - level).mean() for level in b]) for b in atoms] for a in atoms]
    return np.array([np.abs(a - observed).mean() for a in atoms]), np.array(between)


def _best_weights(to_observed: Array, between: Array) -> Array:
    count, unit = len(to_observed), to_observed.min() or 1.0
    a, b = to_observed / unit, between / unit
    found = optimize.minimize(
        lambda w: (w @ a - w @ b @ w / 2, a - b @ w),
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    weights = np.where(found.x < _LEAST_WEIGHT, 0.0, found.x)
    return weights / weights.sum()


class StackFit(Fit):
    """A fitted `Stack`: each model's weight and inner CRPS, and the fits that have weight."""

    weights: dict[str, float]
    crps: dict[str, float]
    fits: dict[str, Fit]
    folds_converged: bool

    block_rows = 8_192

    @property
    def converged(self) -> bool:
        return self.folds_converged and all(fit.converged for fit in self.fits.values())

    @property
    def _shares(self) -> Array:
        return np.array([self.weights[name] for name in self.fits])

    def distribution(self, points: Stations, *, latent: bool) -> Distribution:
        parts = tuple(fit.distribution(points, latent=latent) for fit in self.fits.values())
        pool = Pool(parts=parts, weights=self._shares)
        if all(isinstance(part, Bernoulli) for part in parts):
            return Bernoulli(mean=pool.mean)
        return parts[0] if len(parts) == 1 else pool

    def draw(self, points: Stations, n: int, rng: Generator, *, latent: bool) -> Array:
        counts = rng.multinomial(n, self._shares)
        fits = zip(self.fits.values(), counts.tolist(), strict=True)
        draws = [fit.draw(points, count, rng, latent=latent) for fit, count in fits if count]
        return rng.permutation(np.concatenate(draws))

    def summary(self) -> pd.DataFrame:
        """Each model's weight, and its own CRPS on the inner folds."""
        return pd.DataFrame({"weight": self.weights, "crps": self.crps}).rename_axis("model")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the weights."""
        ax = axes(ax)
        ax.barh([plain(name) for name in self.weights], list(self.weights.values()))
        ax.set(xlabel="weight in the stack", xlim=(0, 1))
        ax.invert_yaxis()
        return ax
