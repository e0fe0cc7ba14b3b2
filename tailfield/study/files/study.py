"""A study, and the reading of one from its file."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tailfield.core.checks import check_count
from tailfield.core.model import Fit, Model
from tailfield.core.sampler import Laplace
from tailfield.data import DataWarning, InputError, Stations, limits, read_text
from tailfield.data.errors import listing
from tailfield.data.times import time_array
from tailfield.fusion.coverage import check_proxy
from tailfield.study.comparison import make_plan
from tailfield.study.files import sources
from tailfield.study.files.kinds import ModelBuilder, build_folds, build_sampler, build_threshold
from tailfield.study.files.maps import Maps
from tailfield.study.files.tables import Table, check_keys, expect, listed, located, parse, pick
from tailfield.study.proxies import proxy_models
from tailfield.study.validation import Plan

KEYS = [
    "title",
    "seed",
    "stations",
    "folds",
    "sampler",
    "thresholds",
    "quantiles",
    "baseline",
    "proxies",
    "covariates",
    "map",
    "map_times",
    "grids",
    "stages",
    "models",
    "limits",
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """A comparison that is ready to run, with what to map and what to say in its report.

    Attributes
    ----------
    stations
        Every row, those with no value included.
    stages
        The model and stations of each first stage of a `Chain`.
    with_stages
        Given the fit of each first stage, returns the plan's models in their final form.
    """

    title: str
    stations: Stations
    plan: Plan
    maps: Maps
    grids: dict[str, xr.DataArray] = dataclasses.field(default_factory=dict)
    baseline: str | None = None
    notes: tuple[str, ...] = ()
    text: str = ""
    stages: dict[str, tuple[Model, Stations]] = dataclasses.field(default_factory=dict)
    with_stages: Callable[[dict[str, Fit]], dict[str, Model]] | None = None


def read_study(path: str | Path) -> Study:
    """Read a study and all its data, and refuse whatever can be seen to be wrong before a fit."""
    with _gathered_warnings() as notes:
        text = read_text(path)
        with located(path):
            study = _build(check_keys(parse(text), KEYS, ["stations"]), Path(path).parent)
    notes = list(dict.fromkeys([*study.stations.notes, *notes, *study.notes]))
    return dataclasses.replace(study, text=text, notes=tuple(notes))


@contextmanager
def _gathered_warnings() -> Iterator[list[str]]:
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield notes
    notes += [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def _each(table: Table, key: str, build: Callable[[str, Any], Any]) -> dict[str, Any]:
    built = {}
    for name, own in expect(key, table.get(key, {}), dict).items():
        with located(f"[{key}.{name}]"):
            built[name] = build(name, own)
    return built


def _one(table: Table, key: str, build: Callable[[Any], Any]) -> Any:
    with located(key):
        return build(table[key]) if key in table else None


def _build(table: Table, folder: Path) -> Study:
    _one(table, "limits", _set_limits)
    folds, sampler = _one(table, "folds", build_folds), _one(table, "sampler", build_sampler)
    grids = _each(table, "grids", lambda name, own: sources.load_grid(name, own, folder))
    stations, series = _one(table, "stations", lambda own: sources.load_stations(own, folder))
    builder = ModelBuilder(
        series=series,
        folder=folder,
        grids=grids,
        tables=table.get("models", {}),
        stages=dict.fromkeys(expect("stages", table.get("stages", {}), dict)),
    )
    named = _each(table, "models", lambda name, _: builder(name))
    automatic = _one(table, "proxies", lambda names: _automatic(names, table, grids)) or {}
    _check_names(table, named, automatic)
    samplers = dict.fromkeys(automatic, sampler or Laplace())
    samplers |= _each(
        table, "models", lambda _, own: _one(own, "sampler", build_sampler) or sampler
    )
    stages = _each(table, "stages", lambda _, own: _stage(own, builder))

    models = automatic | named
    needs = {
        name: _needs(model, _inputs(name, builder.tables), stages) for name, model in models.items()
    }
    with located("stations"):
        columns = {column: 0 for fitted, _ in needs.values() for column in fitted}
        stations = sources.add_covariates(stations, columns, grids)
    with located("proxies"):
        for name in listed(table.get("proxies", [])):
            check_proxy(grids[name], stations)
    thresholds = [build_threshold(each) for each in listed(table.get("thresholds", []))]
    seed, quantiles = table.get("seed", 1), table.get("quantiles")
    known = np.isfinite(stations.values)  # the stations' notes already count the others
    plan = make_plan(
        models,
        stations[known] if known.any() else stations,
        folds,
        seed,
        samplers,
        thresholds,
        quantiles,
    )
    with located("folds"):
        plan.folds.split(plan.stations, plan.seed)
    with located("map"):
        maps = Maps.checked(
            {name: pick("grid", name, grids) for name in map(str, listed(table.get("map", [])))},
            grids,
            stations,
            times=_one(table, "map_times", _times),
            needs={name: wanted for name, (_, wanted) in needs.items()},
            proxies=_proxy_names(models),
        )
    if "baseline" in table:
        _one(table, "baseline", lambda name: pick("model", name, models | {"prevalence": 0}))

    def with_stages(fits: dict[str, Fit]) -> dict[str, Model]:
        return automatic | {
            name: dataclasses.replace(builder, stages=dict(fits))(name) for name in named
        }

    return Study(
        title=expect("title", table.get("title", f"Predicting {stations.value_name}"), str),
        stations=stations,
        plan=plan,
        maps=maps,
        grids=grids,
        baseline=table.get("baseline"),
        notes=maps.notes,
        stages=stages,
        with_stages=with_stages,
    )


def _set_limits(table: Any) -> None:
    for key, value in check_keys(table, [each.name for each in dataclasses.fields(limits)]).items():
        value = int(value) if isinstance(value, float) and np.isfinite(value) else value
        check_count(key, value)
        setattr(limits, key, value)


def _automatic(names: Any, table: Table, grids: dict[str, xr.DataArray]) -> dict[str, Model]:
    proxies = {name: pick("grid", name, grids) for name in map(str, listed(names))}
    covariates = listed(table.get("covariates", []))
    return proxy_models(proxies, covariates=covariates, grids=grids) if proxies else {}


def _check_names(table: Table, named: Table, automatic: Table) -> None:
    if not named and not automatic:
        raise InputError("there is nothing to compare. Add a table [models.NAME], or list proxies.")
    if taken := named.keys() & automatic.keys():
        raise InputError(f"proxies already adds {listing(sorted(taken))}. Rename your own.")
    if "covariates" in table and not automatic:
        raise InputError("covariates serves only proxies. Move it into each [models.NAME].")


def _stage(table: Any, builder: ModelBuilder) -> tuple[Model, Stations]:
    settings = dict(expect("this", table, dict))
    if "stations" not in settings:
        raise InputError("the key 'stations' is missing: a stage has stations of its own.")
    with located("stations"):
        stations = sources.load_stations(settings.pop("stations"), builder.folder).stations
    model = dataclasses.replace(builder, stages={}, series=None)(settings)
    return model, sources.add_covariates(stations, model.fit_columns, builder.grids)


def _needs(
    model: Model, inputs: dict[str, str], stages: dict[str, tuple[Model, Stations]]
) -> tuple[list[str], list[str]]:
    """The columns needed to fit and to predict, once first stages stand in for what they supply."""
    supplied = {column: stages[name][0] for column, name in inputs.items() if name in stages}
    feeding = [column for stage in supplied.values() for column in stage.target_columns]

    def resolve(columns: tuple[str, ...]) -> list[str]:
        return list(dict.fromkeys([*(name for name in columns if name not in supplied), *feeding]))

    return resolve(model.fit_columns), resolve(model.target_columns)


def _inputs(model: Any, tables: Table) -> dict[str, str]:
    """The inputs of every chain within a model, given by its name or its table."""
    table = tables.get(model, {}) if isinstance(model, str) else model
    members = table.get("models", [table["model"]] if "model" in table else [])
    members = members.values() if isinstance(members, dict) else members
    nested = {column: name for each in members for column, name in _inputs(each, tables).items()}
    return nested | dict(table.get("inputs", {}))


def _times(values: Any) -> Any:
    plain = all(isinstance(each, int | float) for each in listed(values))
    return np.unique(time_array([each if plain else str(each) for each in listed(values)]))


def _proxy_names(models: dict[str, Model]) -> set[str]:
    proxies = [getattr(model, "proxy", None) for model in models.values()]
    single = {str(proxy.name) for proxy in proxies if isinstance(proxy, xr.DataArray)}
    return single.union(*(proxy for proxy in proxies if isinstance(proxy, dict)))
