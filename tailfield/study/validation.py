"""Cross-validation: fit each model on each fold, and keep what scoring needs of its predictions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailfield.core.archive import fingerprint
from tailfield.core.distributions import Bernoulli, Distribution
from tailfield.core.execution import spawn_seeds
from tailfield.core.model import Fit, Model
from tailfield.core.records import Record
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.study.attempts import Attempt, attempt_all
from tailfield.study.folds import Fold, Folds, LeaveOneOut


class Plan(Record):
    """Everything that decides a comparison. Every row of `stations` has a value."""

    models: dict[str, Model]
    stations: Stations
    folds: Folds
    seed: int
    samplers: dict[str, Sampler | Laplace | None]
    thresholds: dict[str, float]
    quantiles: dict[str, float]

    @cached_property
    def splits(self) -> list[Fold]:
        """The folds, which are the same for every model."""
        return self.folds.split(self.stations, self.seed)

    @property
    def tries_closed_form(self) -> bool:
        """Whether the folds leave out one row at a time, which some fits can do without a refit."""
        allowed = isinstance(self.folds, LeaveOneOut) and not self.folds.refit
        return allowed and len(self.splits) == len(self.stations)

    @cached_property
    def _digests(self) -> dict[str, str]:
        common = fingerprint(self.stations, self.seed)
        return {n: fingerprint(common, model, self.samplers[n]) for n, model in self.models.items()}

    def fit(self, name: str, rows: Array | slice = slice(None), seed: int | None = None) -> Fit:
        """Fit one model to some rows, by default all."""
        seed = self.seed if seed is None else seed
        fit: Fit = self.models[name].fit(
            self.stations[rows], seed=seed, sampler=self.samplers[name]
        )
        return fit

    def identity(self, task: tuple[Any, ...]) -> tuple[Any, ...]:
        """What decides the result of a task whose first item is a model's name."""
        return self._digests[task[0]], self.thresholds, self.quantiles, task[1:]

    def describe(self, distribution: Distribution, observed: Array) -> dict[str, Array]:
        """What is kept of each held-out row."""
        ones = np.ones(len(observed))
        return {
            "mean": distribution.mean,
            "sd": distribution.sd,
            "lower": distribution.quantile(0.025),
            "upper": distribution.quantile(0.975),
            "crps": distribution.crps(observed),
            "below": distribution.cdf(np.nextafter(observed, -np.inf)),
            "at_or_below": distribution.cdf(observed),
            **{
                f"exceedance_{k}": distribution.exceedance(v * ones)
                for k, v in self.thresholds.items()
            },
            **{f"quantile_{k}": distribution.quantile(p) for k, p in self.quantiles.items()},
        }


class HeldOut(Record):
    """One model's held-out predictions, indexed by row; or, if `error` is set, why it has none."""

    table: pd.DataFrame
    binary: bool = False
    converged: bool = True
    closed_form: bool = False
    error: str | None = None
    notes: tuple[str, ...] = ()
    seconds: float = 0.0


def cross_validate(plan: Plan, names: Sequence[str]) -> dict[str, HeldOut]:
    """Predict every held-out row with each named model."""
    splits, outcomes = plan.splits, {}
    if plan.tries_closed_form:
        whole = attempt_all(
            _closed_form, [(n,) for n in names], plan, label="Leave one out", identity=plan.identity
        )
        outcomes = {
            name: _gather([found], ["all rows"])
            for name, found in zip(names, whole, strict=True)
            if found.error or found.result
        }
    refitted = [name for name in names if name not in outcomes]
    seeds = spawn_seeds(plan.seed, len(splits))
    tasks = [(n, tuple(fold), s) for n in refitted for fold, s in zip(splits, seeds, strict=True)]
    found = attempt_all(_one_fold, tasks, plan, label="Folds", identity=plan.identity)
    for place, name in enumerate(refitted):
        own = found[place * len(splits) : (place + 1) * len(splits)]
        outcomes[name] = _gather(own, [f"fold {fold.label}" for fold in splits])
    return {name: outcomes[name] for name in names}


def _one_fold(plan: Plan, task: tuple[str, tuple[Any, ...], int]) -> HeldOut:
    name, fold, seed = task[0], Fold(*task[1]), task[2]
    fit = plan.fit(name, fold.training_rows(len(plan.stations)), seed)
    held = plan.stations[fold.test]
    if not np.isfinite(held.covariates(fit.model.target_columns)).all(axis=1).any():
        return HeldOut(table=pd.DataFrame(), converged=fit.converged)
    prediction = fit.predict(held.with_values(np.full(len(held), np.nan)))
    table = pd.DataFrame(prediction.evaluate(plan.describe, held.values), index=fold.test)
    return HeldOut(table=table, binary=prediction.binary, converged=fit.converged)


def _closed_form(plan: Plan, task: tuple[str]) -> HeldOut | None:
    fit = plan.fit(task[0])
    distribution = fit.leave_one_out()
    if distribution is None:
        return None
    rows = pd.Index(plan.stations.site).get_indexer(fit.stations.site)
    return HeldOut(
        table=pd.DataFrame(plan.describe(distribution, plan.stations.values[rows]), index=rows),
        binary=isinstance(distribution, Bernoulli),
        converged=fit.converged,
        closed_form=True,
    )


def _gather(attempts: Sequence[Attempt], labels: Sequence[str]) -> HeldOut:
    seconds = sum(each.seconds for each in attempts)
    notes = tuple(dict.fromkeys(note for each in attempts for note in each.notes))
    errors = [
        f"{each.error} (in {at})" for each, at in zip(attempts, labels, strict=True) if each.error
    ]
    parts = [each.result for each in attempts if each.result]
    table = pd.DataFrame() if errors else pd.concat([part.table for part in parts]).sort_index()
    if not errors and not np.isfinite(table.get("mean", np.nan)).any():
        errors = ["It predicted none of the held-out rows."]
    return HeldOut(
        table=table,
        binary=any(part.binary for part in parts),
        converged=not errors and all(part.converged for part in parts),
        closed_form=any(part.closed_form for part in parts),
        error=errors[0] if errors else None,
        notes=notes,
        seconds=seconds,
    )


def fit_all(plan: Plan, names: Sequence[str]) -> dict[str, Attempt]:
    """Fit each named model to all rows."""
    tasks = [(name,) for name in names]
    fits = attempt_all(_whole, tasks, plan, label="Final fits", identity=plan.identity)
    return dict(zip(names, fits, strict=True))


def _whole(plan: Plan, task: tuple[str]) -> Fit:
    return plan.fit(task[0])


def shared_rows(outcomes: dict[str, HeldOut]) -> Array:
    """The rows that every model which did not fail has predicted."""
    tables = [outcome.table for outcome in outcomes.values() if not outcome.error]
    if not tables:
        reasons = "".join(f"\n  {name}: {outcome.error}" for name, outcome in outcomes.items())
        raise InputError(f"Every model failed.{reasons}")
    counts = np.bincount(np.concatenate([t.index[t["mean"].notna()].astype(int) for t in tables]))
    if counts.max() < len(tables):
        raise InputError("No row was predicted by every model; check their covariates for gaps.")
    return np.flatnonzero(counts == len(tables))


def named_models(models: Any) -> dict[str, Model]:
    """Accept a mapping of names to models, or a sequence of models, named by their reprs."""
    if isinstance(models, Model):
        models = [models]
    if isinstance(models, list | tuple):
        reprs = [repr(model) for model in models]
        names = [f"{r} {i + 1}" if reprs.count(r) > 1 else r for i, r in enumerate(reprs)]
        models = dict(zip(names, models, strict=True))
    if not hasattr(models, "items") or not len(models):
        raise InputError("Pass at least one model, as {'name': model}.")
    for name, model in models.items():
        if not isinstance(model, Model):
            raise InputError(
                f"{name!r} is {model!r}, not a model. Pass an instance of a tf.Model, such as "
                "Kriging(), before it is fitted."
            )
    return {str(name): model for name, model in models.items()}
