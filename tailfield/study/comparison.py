"""Compare models on the same folds."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from tailfield.core import scores
from tailfield.core.checks import check_between, suggest
from tailfield.core.execution import connected
from tailfield.core.model import Fit, Model, require_stations, resolve_seed
from tailfield.core.posterior import ConvergenceWarning
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.settings import options
from tailfield.core.thresholds import Quantile, resolve_threshold
from tailfield.data import InputError, Stations
from tailfield.data.errors import warn
from tailfield.study import scoring
from tailfield.study.attempts import Attempt, ModelFailedWarning
from tailfield.study.folds import Folds, by_site
from tailfield.study.prevalence import Prevalence
from tailfield.study.validation import (
    HeldOut,
    Plan,
    cross_validate,
    fit_all,
    named_models,
    shared_rows,
)
from tailfield.study.verdict import verdict

_PERIODS = {"day": "D", "month": "M", "year": "Y"}


def compare(
    models: Mapping[str, Model] | Sequence[Model],
    stations: Stations,
    *,
    folds: Folds | None = None,
    seed: int | None = None,
    sampler: Sampler | Laplace | Mapping[str, Sampler | Laplace | None] | None = None,
    thresholds: Sequence[float | Quantile] | None = None,
    quantiles: Sequence[float] | None = None,
    scheduler: Any = None,
) -> Comparison:
    """Cross-validate models on the same folds, and score them on the same rows.

    A model that fails is reported, with a row of NaN, while the others go on. Models of presence
    are joined by the baseline "prevalence".

    Parameters
    ----------
    models
        Models by name.
    folds
        A rule from `tailfield.folds`; by default five folds of whole sites.
    sampler
        One for all models, or a mapping from some of their names.
    thresholds
        Levels whose exceedance gets a Brier score, such as ``brier_75``. ``Quantile(0.99)`` is
        that quantile of all observations, and gives ``brier_q0.99``.
    quantiles
        Probabilities that get a quantile score, such as ``quantile_0.95``.
    scheduler
        A Dask client, or a scheduler's address.
    """
    plan = make_plan(models, stations, folds, seed, sampler, thresholds, quantiles)
    with ExitStack() as stack:
        if scheduler is not None:
            stack.enter_context(options(scheduler=scheduler))
        stack.enter_context(connected())
        return run_plan(plan, np.flatnonzero(np.isfinite(stations.values)))


def make_plan(
    models: Any,
    stations: Stations,
    folds: Folds | None,
    seed: int | None,
    sampler: Any,
    thresholds: Any,
    quantiles: Any,
) -> Plan:
    """Check the arguments of `compare`."""
    require_stations(stations)
    models, known = named_models(models), np.isfinite(stations.values)
    if not known.any():
        raise InputError(f"None of the {len(stations):,} rows has a value to score.")
    if not known.all():
        warn(f"Left out {(~known).sum():,} of {len(known):,} rows with no {stations.value_name!r}.")
    if not isinstance(folds, Folds | None):
        raise InputError(f"folds is {folds!r}; pass a rule such as tf.folds.by_site(5).")
    samplers = dict(sampler) if isinstance(sampler, Mapping) else dict.fromkeys(models, sampler)
    for name in samplers.keys() - models.keys():
        raise InputError(f"sampler names {name!r}, which is no model. {suggest(name, models)}")
    for p in _listed(quantiles):
        check_between("A quantile", p, 0, 1)
    levels = [(t, resolve_threshold(t, stations.values[known])) for t in _listed(thresholds)]
    return Plan(
        models=models,
        stations=stations[known],
        folds=folds or by_site(5),
        seed=resolve_seed(seed),
        samplers={name: samplers.get(name) for name in models},
        thresholds={_label(threshold): level for threshold, level in levels},
        quantiles={_label(p): float(p) for p in _listed(quantiles)},
    )


def _listed(values: Any) -> list[Any]:
    return [] if values is None else list(values) if np.ndim(values) else [values]


def _label(level: float | Quantile) -> str:
    if isinstance(level, Quantile):
        return f"q{_label(level.probability)}"
    return np.format_float_positional(float(level), trim="-")


def run_plan(plan: Plan, source_rows: np.ndarray) -> Comparison:
    """Cross-validate a plan whose rows are `source_rows` of the user's table."""
    outcomes = cross_validate(plan, list(plan.models))
    if any(outcome.binary for outcome in outcomes.values()) and "prevalence" not in plan.models:
        models = plan.models | {"prevalence": Prevalence()}
        plan = dataclasses.replace(
            plan, models=models, samplers=plan.samplers | {"prevalence": None}
        )
        outcomes |= cross_validate(plan, ["prevalence"])
    result = Comparison(plan, outcomes, source_rows)
    for name, outcome in outcomes.items():
        if outcome.error:
            warnings.warn(f"{name!r} failed: {outcome.error}", ModelFailedWarning, stacklevel=3)
        elif not outcome.converged:
            detail = next((note for note in outcome.notes if "onverged" in note), "")
            message = f"{name!r} did not converge in every fold. {detail}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if result.unscored:
        warn(f"{result.unscored:,} held-out rows are not scored: a model lacked their covariates.")
    return result


class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    predictions : DataFrame
        A row for each model and scored row: where it is, what was observed, and what was predicted
        without it. `row` counts the rows of the stations from zero.
    failures : dict
        Why each failed model failed.
    notes : dict
        The warnings that each model raised in its folds.
    unscored : int
        Held-out rows that are not scored, because some model could not predict them.
    """

    def __init__(self, plan: Plan, outcomes: dict[str, HeldOut], source_rows: np.ndarray) -> None:
        self._plan, self._outcomes, self._rows = plan, outcomes, shared_rows(outcomes)
        self.failures = {name: each.error for name, each in outcomes.items() if each.error}
        self.notes = {name: each.notes for name, each in outcomes.items() if each.notes}
        self.unscored = sum(len(fold.test) for fold in plan.splits) - len(self._rows)
        self._binary = any(each.binary for each in outcomes.values())
        self._scored = plan.stations[self._rows]
        self._tables = self._label_tables(source_rows)
        self._losses = {
            name: scoring.losses(table, plan.thresholds, plan.quantiles, self._binary)
            for name, table in self._tables.items()
        }
        self.predictions = pd.concat(self._tables.values(), ignore_index=True)

    def _label_tables(self, source_rows: np.ndarray) -> dict[str, pd.DataFrame]:
        plan, where, tables = self._plan, self._scored, {}
        folds = np.empty(len(plan.stations), dtype=object)
        for fold in plan.splits:
            folds[fold.test] = fold.label
        labels = {"row": source_rows[self._rows], "fold": folds[self._rows], "site": where.site}
        labels |= {"x": where.x, "y": where.y} | (
            {} if where.time is None else {"time": where.time}
        )
        uniform = np.random.default_rng(plan.seed).random(len(where))
        for name, outcome in self._outcomes.items():
            if not outcome.error:
                table = outcome.table.loc[self._rows].reset_index(drop=True)
                table["pit"] = scores.pit(table.pop("below"), table.pop("at_or_below"), uniform)
                known = pd.DataFrame({"model": name, **labels, "observed": where.values})
                tables[name] = known.join(table)
        return tables

    def __repr__(self) -> str:
        return f"{self.scores.to_string(float_format='{:.4g}'.format)}\n\n{self.verdict}"

    def _repr_html_(self) -> str:
        from html import escape

        return f"{self.scores.to_html(float_format='{:.4g}'.format)}<p>{escape(self.verdict)}</p>"

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model. `coverage` and `interval` are of the central 95% interval."""
        lines = {n: scoring.all_scores(t, self._losses[n]) for n, t in self._tables.items()}
        table = pd.DataFrame(lines).T.reindex(list(self._outcomes)).rename_axis("model")
        table["converged"] = [outcome.converged for outcome in self._outcomes.values()]
        if any(closed := [outcome.closed_form for outcome in self._outcomes.values()]):
            table["closed_form"] = closed
        return table

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Each model's score less each other's, and their ratio, with 95% intervals.

        The intervals come from resampling whole sites. `clear` says that one excludes zero.
        """
        return scoring.differences(self._losses, self._scored.site_index.codes, self._plan.seed)

    @property
    def verdict(self) -> str:
        """What the comparison shows, in plain words, a finding to a line."""
        return "\n".join(verdict(self._plan, self._outcomes, self.scores, self.differences))

    def relative_to(self, baseline: str) -> pd.DataFrame:
        """Each score as a ratio to one model's, with its 95% interval. Below one is better."""
        if baseline not in self._tables:
            raise InputError(f"No scored model {baseline!r}. {suggest(baseline, self._tables)}")
        rows = self.differences[self.differences["baseline"] == baseline]
        table = rows.set_index(["model", "score"])[["ratio", "ratio_lower", "ratio_upper", "clear"]]
        return table.rename(columns={"ratio_lower": "lower", "ratio_upper": "upper"})

    def scores_by(self, group: str) -> pd.DataFrame:
        """Scores within each "fold", "site", "day", "month" or "year", or by a column's values."""
        keys, lines = self._groups(group), {}
        for name, table in self._tables.items():
            for key, rows in table.groupby(keys, dropna=False):
                line = scoring.all_scores(rows, self._losses[name].loc[rows.index])
                lines[name, key] = line | {"rows": len(rows)}
        return self._marked(pd.DataFrame.from_dict(lines, "index").rename_axis(["model", group]))

    def scores_of_averages(self, period: Literal["month", "year"]) -> pd.DataFrame:
        """Scores of the predicted mean, after averaging each site's rows over months or years."""
        keys = [self._scored.site, self._groups(period)]
        means = {n: t.groupby(keys)[["observed", "mean"]].mean() for n, t in self._tables.items()}
        lines = {n: scoring.point_scores(t) | {"averages": len(t)} for n, t in means.items()}
        return self._marked(pd.DataFrame.from_dict(lines, "index").rename_axis("model"))

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        names = table.index.get_level_values("model")
        return table.assign(converged=[self._outcomes[name].converged for name in names])

    def _groups(self, group: str) -> np.ndarray:
        time, frame = self._scored.time, self._scored.frame
        if group in ("fold", "site"):
            return np.asarray(next(iter(self._tables.values()))[group])
        if group in _PERIODS and time is not None and time.dtype.kind == "M":
            return time.astype(f"datetime64[{_PERIODS[group]}]").astype(str)
        if group in frame:
            return np.asarray(frame[group])
        hint = "It needs dates." if group in _PERIODS else suggest(group, [*_PERIODS, *frame])
        raise InputError(f"Scores cannot be grouped by {group!r}. {hint}")

    @cached_property
    def _final(self) -> dict[str, Attempt]:
        return fit_all(self._plan, list(self._tables))

    @property
    def fits(self) -> dict[str, Fit]:
        """Each scored model fitted to all rows, which is done on first use."""
        for name, found in self._final.items():
            if found.error:
                message = f"{name!r} failed on all rows: {found.error}"
                warnings.warn(message, ModelFailedWarning, stacklevel=2)
        return {name: found.result for name, found in self._final.items() if not found.error}

    def report(self, path: str | Path, *, target: Any = None, baseline: str | None = None) -> Path:
        """Write one self-contained HTML page. This fits each model to all rows.

        Parameters
        ----------
        target
            Grids to map each model's mean and uncertainty on, as for `Fit.predict`. By default
            the held-out predictions are mapped at the stations.
        baseline
            The model that relative scores refer to; by default the simplest, or else the first.
        """
        from tailfield.data import require_writable
        from tailfield.study.report.comparison_page import comparison_sections
        from tailfield.study.report.page import write_page

        require_writable(Path(path).parent)
        fits = {} if target is None else self.fits
        maps = {name: [fit.predict(target).to_xarray()] for name, fit in fits.items()}
        sections = comparison_sections(self, maps, baseline=baseline)
        return write_page(path, f"Predicting {self._scored.value_name}", sections)
