"""What was understood of a study, and what it is likely to cost, before any fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from tailfield.core.model import Model
from tailfield.core.settings import current
from tailfield.data import (
    InputError,
    Stations,
    crs_name,
    describe_grid,
    describe_stations,
    format_bytes,
    require_memory,
    sample_grid,
)
from tailfield.data.errors import listing, plural
from tailfield.study.files.study import Study
from tailfield.study.files.tables import located


def describe_study(study: Study) -> str:
    """Lay out the stations, grids, folds, models and maps as text for a terminal."""
    sections = {
        "Stations": _stations(study.stations),
        "Notes": study.notes,
        "Grids": [line for grid in study.grids.values() for line in _overlap(grid, study.stations)],
        "Stages": [f"{n}: {m!r}, on {describe_stations(s)}" for n, (m, s) in study.stages.items()],
        "Models": list(_models(study)),
        "Maps": [f"{name}: {describe_grid(grid)}" for name, grid in study.maps.cells.items()],
    }
    blocks = (
        "\n  ".join([title, *lines]) for title, found in sections.items() if (lines := list(found))
    )
    return "\n\n".join(blocks)


def _stations(stations: Stations) -> Iterator[str]:
    yield describe_stations(stations)
    parts = stations.columns._asdict().items()
    yield "columns: " + ", ".join(f"{part} = {name!r}" for part, name in parts if name)
    yield f"coordinate system: {crs_name(stations.crs)}"
    seen = stations.values[np.isfinite(stations.values)]
    yield f"values: {len(seen):,}, from {seen.min():.6g} to {seen.max():.6g}"


def _overlap(grid: xr.DataArray, stations: Stations) -> Iterator[str]:
    yield f"{grid.name}: {describe_grid(grid)}"
    known = stations[np.isfinite(stations.values)]
    try:
        found = np.isfinite(sample_grid(grid, known))
    except InputError as error:
        yield f"  cannot be matched with the stations: {error}"
        return
    line = f"  has a value at {found.sum():,} of {plural(len(known), 'row')}"
    missed = np.setdiff1d(known.site, known.site[found])
    yield line + (f", and none at {listing(missed, 6)}" if len(missed) else "")


def _models(study: Study) -> Iterator[str]:
    plan = study.plan
    splits = plan.splits
    rows = plan.stations[splits[0].training_rows(len(plan.stations))]
    yield f"{plan.folds}: {plural(len(splits), 'fold')}, seed {plan.seed}"
    total, unknown = 0.0, False
    for name, model in plan.models.items():
        sampler = plan.samplers[name]
        yield f"{name}: {model!r}" + (f", by {sampler!r}" if sampler else "")
        yield from _left_out(model, plan.stations)
        with located(f"[models.{name}]"):
            part, whole = model.cost(rows, sampler), model.cost(plan.stations, sampler)
            if part is None or whole is None:
                unknown = True
                yield "  gives no forecast of its cost"
                continue
            require_memory(whole.memory_bytes, "Its fit", model.memory_advice)
        fits = 1 if plan.tries_closed_form and _has_closed_form(model) else len(splits)
        seconds = whole.cpu_seconds + fits * part.cpu_seconds
        total += seconds
        yield f"  about {_duration(seconds)} of one core, and {format_bytes(whole.memory_bytes)}"
    workers = current().workers
    yield (
        f"in all: {'at least' if unknown else 'about'} {_duration(total / workers)} on "
        f"{plural(workers, 'core')}, before maps and compilation; a rough figure"
    )


def _has_closed_form(model: Model) -> bool:
    """Only the interpolators have a closed-form leave-one-out."""
    return type(model).__module__.startswith("tailfield.interpolation")


def _left_out(model: Model, stations: Stations) -> Iterator[str]:
    for name in model.fit_columns:
        if name in stations.frame and (count := int(np.isnan(stations.covariates(name)).sum())):
            yield f"  leaves out {plural(count, 'row')} with no {name!r}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
