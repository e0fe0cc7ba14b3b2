"""Build models, folds and samplers from tables. Only the kinds listed here can be named."""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from tailfield.core.model import Fit, Model, setting_types
from tailfield.core.records import Record
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.thresholds import Quantile
from tailfield.data import InputError, Stations
from tailfield.data.errors import suggestion
from tailfield.study import folds
from tailfield.study.files.tables import (
    Table,
    arguments,
    beside,
    check_keys,
    expect,
    listed,
    located,
    pick,
)

MODEL_MODULES = {
    kind: f"tailfield.{module}"
    for module, kinds in {
        "interpolation": "Loess Kriging LoessKriging Regional Chain",
        "fusion": "ProxyRegression DiscrepancyFusion",
        "downscaling": "WarpedDownscaler",
        "extremes": "SkewT GaussianProcess MaxStable GevLink SpatialProbit SpatialLogit",
        "study.stack": "Stack",
    }.items()
    for kind in kinds.split()
}


def _by_kind(what: str, table: Any, choices: dict[str, Any]) -> tuple[Any, Table]:
    """Split ``{kind = "name", ...}``, or a bare "name", into the choice and its other keys."""
    table = {"kind": table} if isinstance(table, str) else dict(expect(what, table, dict))
    if "kind" not in table:
        check_keys({key: 0 for key in table if suggestion(key, ["kind"])}, ["kind"], ["kind"])
    return pick(f"kind of {what}", table.pop("kind"), choices), table


def build_folds(table: Any) -> folds.Folds:
    """``{kind = "by_site", k = 5}`` is ``folds.by_site(k=5)``."""
    rule, rest = _by_kind("folds", table, {name: getattr(folds, name) for name in folds.__all__})
    built: folds.Folds = rule(**arguments(rule, rest))
    return built


def build_sampler(table: Any) -> Sampler | Laplace:
    """``"Laplace"``, or the arguments of `Sampler`."""
    table = {"kind": "Sampler", **table} if isinstance(table, dict) else table
    kinds = {"Sampler": Sampler, "Laplace": Laplace, "laplace": Laplace}
    cls, rest = _by_kind("sampler", table, kinds)
    built: Sampler | Laplace = cls(**arguments(cls, rest))
    return built


def build_threshold(value: Any) -> Any:
    """``{quantile = 0.5}`` is ``Quantile(0.5)``; a number stays as it is."""
    if isinstance(value, dict):
        return Quantile(check_keys(value, ["quantile"], ["quantile"])["quantile"])
    return value


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelBuilder:
    """Turns a model's table into the model, looking up the names in it.

    A first stage that has not been fitted is None in `stages`. A `Chain` on it is then checked,
    and stood in for by its second stage. A count of regions is learned from `series`, if given.
    """

    folder: Path
    grids: dict[str, xr.DataArray]
    tables: dict[str, Any]
    stages: dict[str, Fit | None]
    series: Stations | None = None
    within: tuple[str, ...] = ()

    def __call__(self, table: Any) -> Model:
        if isinstance(table, str) and table in self.tables:
            if table in self.within:
                raise InputError(f"the model {table!r} contains itself.")
            named = expect("this", self.tables[table], dict)
            inner = dataclasses.replace(self, within=(*self.within, table))
            return inner({key: value for key, value in named.items() if key != "sampler"})
        module, rest = _by_kind("model", table, MODEL_MODULES)
        cls = getattr(
            importlib.import_module(module), table if isinstance(table, str) else table["kind"]
        )
        settings = self._settings(cls, rest)
        if None in settings.get("inputs", {}).values():
            fitted = {column: fit for column, fit in settings["inputs"].items() if fit is not None}
            if not fitted:
                return self(rest["model"])
            settings["inputs"] = fitted
        model: Model = _construct(cls, settings)
        return model

    def _first_stage(self, name: Any) -> Fit | Path | None:
        if isinstance(name, str) and name not in self.stages and name.endswith(".tf"):
            return beside(self.folder, "inputs", name)
        fit: Fit | None = pick("stage", name, self.stages)
        return fit

    def _settings(self, cls: Any, table: Table) -> Table:
        fields = {field.name: field for field in dataclasses.fields(cls)}
        settings = arguments(cls, table)
        if "grids" in fields:  # a model that looks grids up by name is offered the study's
            settings["grids"] = listed(settings.get("grids", list(self.grids)))
        for key, value in settings.items():
            with located(key):
                settings[key] = self._value(key, value, setting_types(cls, fields[key]))
        return settings

    def _value(self, key: str, value: Any, options: tuple[Any, ...]) -> Any:
        if value == "none" and type(None) in options and "'none'" not in str(options):
            return None
        if key in ("proxy", "grids") or (xr.DataArray in options and isinstance(value, str)):
            if isinstance(value, list):
                return {name: pick("grid", name, self.grids) for name in map(str, value)}
            return pick("grid", value, self.grids)
        match key, value:
            case "model", _:
                return self(value)
            case "models", dict():
                return {name: self(each) for name, each in value.items()}
            case "models", list() if all(isinstance(each, str) for each in value):
                return {name: self(name) for name in value}
            case "models", list():
                return [self(each) for each in value]
            case "inputs", _:
                names = expect("this", value, dict)
                return {column: self._first_stage(name) for column, name in names.items()}
            case "folds", _:
                return build_folds(value)
            case "threshold", _:
                return build_threshold(value)
            case "regions", str():
                return beside(self.folder, key, value)
            case "regions", int() if self.series is not None:
                from tailfield.interpolation import regionalize

                return regionalize(self.series, count=value)
        records = [each for each in options if isinstance(each, type) and issubclass(each, Record)]
        if isinstance(value, dict) and records:
            return _construct(records[0], self._settings(records[0], value))
        return tuple(value) if isinstance(value, list) else value


def _construct(cls: Callable[..., Any], settings: Table) -> Any:
    try:
        return cls(**settings)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        shown = ", ".join(f"{k} = {v!r}" for k, v in settings.items() if isinstance(v, str | tuple))
        raise InputError(f"a setting is of the wrong kind ({shown}): {error}.") from error
