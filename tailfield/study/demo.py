"""`tailfield demo`: the interpolators on real data, and the proxy comparison on simulated data."""

from __future__ import annotations

import dataclasses
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from tailfield.core.panels import Panel
from tailfield.core.plotting import map_grid
from tailfield.core.sampler import Laplace
from tailfield.core.settings import options
from tailfield.data import require_writable
from tailfield.fusion import simulate_proxies
from tailfield.study.comparison import Comparison, compare
from tailfield.study.files.drafts import write_example
from tailfield.study.files.runner import run_study
from tailfield.study.files.study import read_study
from tailfield.study.proxies import proxy_models
from tailfield.study.report.comparison_page import relative_panel
from tailfield.study.report.page import Section


def run_demo(out: Path) -> tuple[Comparison, Comparison]:
    """Write the report, tables and maps. Return the Colorado and the simulated comparison."""
    require_writable(out)
    with tempfile.TemporaryDirectory() as folder:
        study = read_study(write_example(Path(folder) / "study.toml")[0])
    study = dataclasses.replace(study, title="Maximum temperature in Colorado, June 1990")
    world = simulate_proxies(seed=1)
    models = proxy_models({f"simulated {name}": grid for name, grid in world.proxies.items()})
    with options(workers=1):  # fits this small would not repay the memory of more processes
        simulated = compare(models, world.stations, seed=1, sampler=Laplace())
        colorado = run_study(study, out, also=[_proxy_section(simulated, world.truth, models)])
    return colorado, simulated


def _proxy_section(result: Comparison, truth: xr.DataArray, models: dict[str, Any]) -> Section:
    fused = {name: model.proxy for name, model in models.items() if name.endswith("fused")}
    maps = [
        Panel(title=f"The {title}", draw=partial(map_grid, grid, label="simulated value"))
        for title, grid in [
            ("simulated truth", truth),
            *((f"proxy “{g.name}”", g) for g in fused.values()),
        ]
    ]
    story = (
        "This section is not about Colorado. Its stations and its two proxies are simulated: one "
        "proxy is the true field with a smooth error, and the other is error alone."
    )
    return Section(
        title="Which proxy helps? A second comparison, on simulated data",
        text=[story, *result.verdict.splitlines()],
        panels=[
            Panel(title="Held-out scores", table=result.scores, wide=True),
            relative_panel(result.relative_to("no proxy"), "crps", "no proxy"),
            *maps,
        ],
    )
