"""Write a commented study file, on the bundled example or on the user's own files."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tailfield.core.scores import r2
from tailfield.data import (
    InputError,
    Stations,
    atomic_path,
    examples,
    guess_columns,
    read_grid,
    read_stations,
    sample_grid,
)
from tailfield.data.errors import listing

_SAME_QUANTITY = 0.9  # a grid that reproduces a column with this R2 holds the same quantity

_HEAD = """\
# A tailfield study. See what is understood with `tailfield check`, and run it with
# `tailfield run`. Paths are relative to this file, and a model's keys are its arguments.
seed = 1

# Others: spatial_blocks (k), by_time (k), leave_one_out, from_column (name), rolling (train, test).
folds = { kind = "by_site", k = 5 }

# thresholds = [75]     # Brier scores for exceeding these levels
# quantiles = [0.95]    # quantile scores
# sampler = "Laplace"   # quick fits for Bayesian models; or { chains = 4, draws = 1000 }
"""

_MODELS = """
[models.loess]
kind = "Loess"
covariates = {covariates}
# span = 0.5            # by default, chosen from the data

[models.kriging]
kind = "Kriging"
covariates = {covariates}

[models."loess and kriging"]
kind = "LoessKriging"
covariates = {covariates}
"""


def write_example(path: Path) -> list[Path]:
    """Write a study of the bundled Colorado data, with copies of its two files beside it."""
    copies = [path.parent / name for name in ("colorado.csv", "colorado_terrain.tif")]
    _refuse_to_replace(path)
    for copy in copies:
        if copy.exists() and copy.read_bytes() != examples.path(copy.name).read_bytes():
            _refuse_to_replace(copy)
    for copy in copies:
        with atomic_path(copy) as partial:
            shutil.copyfile(examples.path(copy.name), partial)
    stated = {"x": "lon", "y": "lat", "crs": "EPSG:4326", "site": "station_id", "value": "tmax_c"}
    return [write_draft(path, copies[0], [str(copies[1])], stated), *copies]


def write_draft(path: Path, table: Path, grids: Sequence[str], stated: dict[str, Any]) -> Path:
    """Draft a study from a table, grids given as ``FILE`` or ``FILE:VARIABLE``, and any columns."""
    _refuse_to_replace(path)
    settings = {"sites": stated["sites"]} if stated.get("sites") else {}
    settings = guess_columns(table, **settings) | {k: v for k, v in stated.items() if v}
    if not settings.get("value"):
        raise InputError(f"{table}: no column is clearly the measured value. Name it with --value.")
    stations = read_stations(table, **settings)
    settings = {"source": table} | {key: value for key, value in settings.items() if value}
    text = "\n# The columns were guessed where they were not given: check them.\n[stations]\n"
    text += _lines(settings, path.parent)
    covariates: list[str] = []
    proxies: list[str] = []
    for spec in grids:
        file, variable = _split(spec)
        grid = read_grid(file, variable)
        column = _matching_column(stations, sample_grid(grid, stations)) if grid.ndim == 2 else None
        name = column or _unused(variable or file.stem, [*covariates, *proxies, *stations.frame])
        (covariates if column else proxies).append(name)
        text += f"\n[grids.{_key(name)}]\n"
        text += _lines({"source": file} | ({"variable": variable} if variable else {}), path.parent)
    head = _HEAD
    if proxies:
        head += "\n# Compares no proxy with each way of using each of these.\n"
        head += f"proxies = {_toml(proxies)}\ncovariates = {_toml(covariates)}\n"
    else:
        text += _MODELS.format(covariates=_toml(covariates))
    if grids:
        head += f"\nmap = {_toml((proxies or covariates)[:1])}   # the grids to predict on\n"
    with atomic_path(path) as partial:
        partial.write_text(head + text, encoding="utf-8")
    return path


def _refuse_to_replace(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists, and is left as it is. Choose another name or folder.")


def _split(spec: str) -> tuple[Path, str | None]:
    file, colon, variable = spec.rpartition(":")
    whole = not colon or Path(spec).exists() or not Path(file).exists()
    return (Path(spec), None) if whole else (Path(file), variable)


def _matching_column(stations: Stations, sampled: Any) -> str | None:
    """The column that holds what a grid holds, such as elevation for a terrain model."""
    others = stations.frame.drop(columns=[name for name in stations.columns if name])
    for name in others.select_dtypes("number"):
        column = stations.covariates(name)[:, 0]
        both = np.isfinite(column + sampled)
        if both.sum() > 2 and r2(column[both], sampled[both]) > _SAME_QUANTITY:
            return str(name)
    return None


def _unused(name: str, taken: Sequence[str]) -> str:
    if name in taken and f"{name}_grid" in taken:
        raise InputError(f"Two grids are both called {listing([name])}. Give each of them once.")
    return f"{name}_grid" if name in taken else name


def _lines(settings: dict[str, Any], folder: Path) -> str:
    def written(value: Any) -> Any:
        return Path(os.path.relpath(value, folder)).as_posix() if isinstance(value, Path) else value

    return "".join(f"{key} = {_toml(written(value))}\n" for key, value in settings.items())


def _toml(value: Any) -> str:
    """Text, numbers and lists of them are written in TOML as in JSON."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
