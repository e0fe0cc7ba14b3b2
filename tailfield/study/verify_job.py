"""Verify forecasts from files, and write the report, the tables and the warped fields."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tailfield.data import (
    InputError,
    format_time,
    grid_variables,
    read_grid,
    require_writable,
    write_grid,
    write_table,
)
from tailfield.data.errors import listing
from tailfield.study.outputs import file_names, staged
from tailfield.study.report.page import Section, versions_panel, write_page
from tailfield.verification import Ranking, rank_forecasts


def run_verification(
    forecasts: Sequence[Path],
    observed: Path,
    out: Path,
    *,
    forecast_variables: Sequence[str] = (),
    observed_variable: str | None = None,
    time: str | None = None,
    crs: Any = None,
    **settings: Any,
) -> Ranking:
    """Rank each of `forecast_variables` in each file. `out` changes only if all goes well.

    A variable "u,v" is a vector field. `settings` go to `rank_forecasts`.
    """
    variables: list[str | None] = [*dict.fromkeys(forecast_variables)] or [None]
    paths = [*dict.fromkeys(map(Path, forecasts))]
    stems = [path.stem for path in paths]
    fields = {}
    for path, label in zip(paths, stems if len({*stems}) == len(paths) else paths, strict=True):
        for variable in variables:
            name = f"{label} {variable}" if len(paths) > 1 and len(variables) > 1 else str(label)
            name = variable if variable and len(paths) == 1 else name
            fields[name] = _read(path, variable, "--forecast-variable", time, crs)
    truth = _read(Path(observed), observed_variable, "--observed-variable", time, crs)
    out = require_writable(out)
    ranking = rank_forecasts(fields, truth, **settings)

    inputs = {"forecasts": listing(fields), "from": listing(paths), "observed": observed}
    described = inputs | {"variable": observed_variable, "time": time, "crs": crs} | settings
    with staged(out) as stage:
        write_table(ranking.scores, stage / "scores.csv")
        write_table(ranking.cases, stage / "cases.csv")
        for name, stem in file_names(ranking.examples).items():
            write_grid(ranking.examples[name].to_xarray(), stage / f"warped_{stem}.nc")
        write_page(stage / "report.html", "Forecast verification", _sections(ranking, described))
    return ranking


def _read(path: Path, variable: str | None, option: str, time: str | None, crs: Any) -> Any:
    known = grid_variables(path)
    if variable is None and len(known) > 1:
        raise InputError(f"{path} holds {listing(known)}. Choose with {option}.")
    names: Sequence[str | None] = [variable]
    if variable is not None and variable not in known:
        names = [name.strip() for name in variable.split(",")]
    grids = [read_grid(path, name, crs=crs) for name in names]
    if time is not None and grids[0].ndim == 3:
        stamps = [format_time(stamp) for stamp in grids[0]["time"].values]
        wanted = time.replace("T", " ")
        found = [i for i, stamp in enumerate(stamps) if stamp.replace("T", " ") == wanted]
        found = found or [i for i, stamp in enumerate(stamps) if stamp[:10] == wanted]
        if len(found) != 1:
            raise InputError(
                f"--time {time} is not one time of {path}, which has {listing(stamps)}."
            )
        grids = [grid.isel(time=found) for grid in grids]
    return grids[0] if len(grids) == 1 else tuple(grids)


def _sections(ranking: Ranking, settings: dict[str, Any]) -> list[Section]:
    if len(ranking.cases) == 1:
        ((name, result),) = ranking.examples.items()
        sections = [
            Section(title="Verdict", text=result.verdict(), warnings=result.cautions()),
            Section(title=name, panels=result.panels()),
        ]
    else:
        cautioned = int((ranking.cases["cautions"] != "").sum())
        caution = f"{cautioned} of the {len(ranking.cases)} cases carry a caution: see cases.csv."
        many_times = len(ranking.cases) > len(ranking.scores)
        when = f" at {format_time(ranking.example_time)}" if many_times else ""
        sections = [
            Section(title="Verdict", text=ranking.verdict(), warnings=[caution] * (cautioned > 0)),
            Section(title="Scores", panels=ranking.panels()),
        ]
        sections += [
            Section(
                title=name + when, text=own.verdict(), warnings=own.cautions(), panels=own.panels()
            )
            for name, own in ranking.examples.items()
        ]
    code = "\n".join(f"{key}: {value}" for key, value in settings.items() if value is not None)
    return [*sections, Section(title="How this was made", panels=[versions_panel()], code=code)]
