"""Run a study, and write its tables, fits, maps and report."""

from __future__ import annotations

import dataclasses
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from tailfield.core.execution import connected
from tailfield.core.model import Fit
from tailfield.core.settings import options
from tailfield.data import require_writable, write_table
from tailfield.study.attempts import ModelFailedWarning, attempt
from tailfield.study.comparison import Comparison, run_plan
from tailfield.study.files.maps import thumbnail
from tailfield.study.files.study import Study
from tailfield.study.files.tables import located
from tailfield.study.folds import Rolling
from tailfield.study.outputs import clear_leftovers, file_names, staged
from tailfield.study.report.comparison_page import comparison_sections
from tailfield.study.report.page import Section, write_page

CHECKPOINTS = ".checkpoints"


def run_study(study: Study, out: str | Path, *, also: Sequence[Section] = ()) -> Comparison:
    """Compare, map and report into the folder `out`, resuming from any checkpoints there.

    The sections `also` follow the models in the report.
    """
    out = require_writable(out)
    clear_leftovers(out)
    with options(checkpoints=out / CHECKPOINTS), connected():
        plan, notes = study.plan, list(study.notes)
        if study.stages and study.with_stages:
            plan = dataclasses.replace(plan, models=study.with_stages(_fit_stages(study, notes)))
        result = run_plan(plan, np.flatnonzero(np.isfinite(study.stations.values)))
        with staged(out) as folder:
            _write_tables(result, study, folder)
            maps, faults = _write_fits_and_maps(result.fits, study, folder)
            baseline = study.baseline if study.baseline not in result.failures else None
            first, *rest, last = comparison_sections(
                result, maps, baseline=baseline, notes=notes, settings=study.text
            )
            first = dataclasses.replace(first, warnings=faults)
            write_page(folder / "report.html", study.title, [first, *rest, *also, last])
    if not result.failures:  # otherwise the next run need fit only the models that were mended
        shutil.rmtree(out / CHECKPOINTS, ignore_errors=True)
    return result


def _fit_stages(study: Study, notes: list[str]) -> dict[str, Fit]:
    fits = {}
    for name, (model, stations) in study.stages.items():
        with located(f"[stages.{name}]"):
            fits[name] = model.fit(stations, seed=study.plan.seed)
        notes += [f"Stage {name!r}: {note}" for note in (repr(fits[name])[1:-1], *stations.notes)]
    return fits


def _write_tables(result: Comparison, study: Study, folder: Path) -> None:
    tables = {
        "scores": result.scores,
        "predictions": result.predictions,
        "differences": result.differences,
    }
    if isinstance(folds := study.plan.folds, Rolling):
        period = folds.period(study.stations)
        tables[f"scores_by_{period}"] = result.scores_by(period)
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")


def _write_fits_and_maps(
    fits: dict[str, Fit], study: Study, folder: Path
) -> tuple[dict[str, list[xr.Dataset]], list[str]]:
    maps: dict[str, list[xr.Dataset]] = {name: [] for name in fits}
    faults, stems, suffixes = [], file_names(fits), file_names(study.maps.cells)
    for name, fit in fits.items():
        fit.save(folder / "fits" / f"{stems[name]}.tf")
        for grid, suffix in suffixes.items() if name in study.maps.covariates else ():
            stem = f"map_{stems[name]}" + (f".{suffix}" if len(suffixes) > 1 else "")
            paths = folder / f"{stem}.nc", folder / f"{stem}.tif"
            if fault := _write_map(fit, study, name, grid, paths):
                faults.append(f"“{name}” has no map on “{grid}”: {fault}")
                warnings.warn(faults[-1], ModelFailedWarning, stacklevel=3)
            else:
                maps[name].append(thumbnail(paths[0]))
    return maps, faults


def _write_map(fit: Fit, study: Study, name: str, grid: str, paths: Sequence[Path]) -> str | None:
    """Return why a model cannot predict on a grid. A failure to write stops the study."""
    found = attempt(lambda: fit.predict(study.maps.target(name, grid)))
    if not found.error:
        found.result.write(*paths)
    return found.error
