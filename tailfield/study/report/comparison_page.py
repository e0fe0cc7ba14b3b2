"""What a comparison's report says, section by section."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from tailfield.core import plotting, score_plots
from tailfield.core.panels import Panel
from tailfield.data import Stations, describe_stations, grid_crs
from tailfield.study.attempts import attempt
from tailfield.study.folds import Rolling
from tailfield.study.report import figures
from tailfield.study.report.page import Section, versions_panel
from tailfield.study.verdict import default_baseline, verdict

if TYPE_CHECKING:
    from tailfield.study.comparison import Comparison

_MOST_NOTES = 6
_Scales = dict[str, dict[str, float]]


def comparison_sections(
    result: Comparison,
    maps: Mapping[str, Sequence[xr.Dataset]],
    *,
    baseline: str | None = None,
    notes: Sequence[str] = (),
    settings: str = "",
) -> list[Section]:
    """The verdict, scores, maps and checks, a section for each model, and how to reproduce it."""
    plan = result._plan
    scored = result.scores.drop(index=list(result.failures))
    ranked = list(scored.sort_values("crps").index)
    scales = _colour_scales([layers for own in maps.values() for layers in own])
    lines = verdict(plan, result._outcomes, result.scores, result.differences)
    return [
        Section(title="Verdict", text=lines),
        _scores(result, baseline or default_baseline(plan, scored.index)),
        _calibration(result),
        *(_model(result, name, maps.get(name, ()), scales) for name in ranked),
        _reproduction(result, notes, settings),
    ]


def _scores(result: Comparison, baseline: str) -> Section:
    plan, stations = result._plan, result._scored
    caption = (
        "Lower is better, except for r2 and auroc. crps judges the whole predictive distribution; "
        "coverage, of 95% intervals, should be near 0.95; bias is predicted less observed."
    )
    panels = [Panel(title="Held-out scores", table=result.scores, caption=caption, wide=True)]
    if len(relative := result.relative_to(baseline)):
        shown = ["brier" if result._binary else "crps", "rmse"]
        shown += [f"brier_{name}" for name in plan.thresholds]
        shown += [f"quantile_{name}" for name in plan.quantiles]
        panels += [relative_panel(relative, score, baseline) for score in shown]
    text = [f"Scored by {plan.folds}, on {describe_stations(stations)}."]
    text += [
        f"brier_{k} is for values above {v:.4g}." for k, v in plan.thresholds.items() if "q" in k
    ]
    unscored = f"{result.unscored:,} held-out rows are not scored: a model lacked their covariates."
    warnings = [unscored] if result.unscored else []
    return Section(title="Scores", text=text, warnings=warnings, panels=panels + _by_time(result))


def relative_panel(relative: pd.DataFrame, score: str, baseline: str) -> Panel:
    """One score of `Comparison.relative_to`, drawn with its intervals."""
    ratios = relative.xs(score, level="score")
    return Panel(
        title=f"{score} relative to “{baseline}”",
        draw=partial(figures.plot_ratios, ratios, f"ratio of {score} (below 1 is better)"),
        table=ratios if score.startswith("brier") else None,
        caption="With 95% intervals from resampling whole sites. Grey ones include no difference.",
    )


def _by_time(result: Comparison) -> list[Panel]:
    time, panels = result._scored.time, []
    dated = time is not None and time.dtype.kind == "M"
    if isinstance(result._plan.folds, Rolling):
        group = result._plan.folds.period(result._scored)
        table = result.scores_by(group)
        draw = partial(figures.plot_by_period, table["crps"])
        panels.append(Panel(title=f"Scores by {group}", draw=draw, table=table, wide=True))
    elif dated and time is not None:
        for period, unit in (("month", "M"), ("year", "Y")):
            table = result.scores_of_averages(period)  # type: ignore[arg-type]
            if table["averages"].iloc[0] < len(time):
                panels.append(Panel(title=f"Scores of site averages by {period}", table=table))
            if len(np.unique(time.astype(f"datetime64[{unit}]"))) == 1:
                break
    return panels


def _calibration(result: Comparison) -> Section:
    def overlay(title: str, plot: object, columns: list[str], caption: str) -> Panel:
        draw = partial(figures.plot_each_model, result.predictions, plot, columns)  # type: ignore[arg-type]
        return Panel(title=title, draw=draw, caption=caption)

    honest = "Honest probabilities follow the dashed line."
    if result._binary:
        events = ["observed", "mean"]
        panels = [
            overlay("Reliability", score_plots.plot_reliability, events, honest),
            overlay("ROC, folds pooled", score_plots.plot_roc, events, "Higher is better."),
        ]
    else:
        shape = (
            " A curve steeper in the middle has intervals too wide, and a flatter one too narrow."
        )
        panels = [
            overlay("Held-out quantiles", score_plots.plot_calibration, ["pit"], honest + shape)
        ]
    return Section(title="Calibration", panels=panels)


def _colour_scales(maps: Sequence[xr.Dataset]) -> _Scales:
    """One scale for all models, which a few wild cells do not stretch."""
    scales = {}
    for layer in ("mean", "sd") if maps else ():
        values = np.concatenate([each[layer].to_numpy().ravel() for each in maps])
        if len(values := values[np.isfinite(values)]):
            low, high = np.quantile(values, [0.002, 0.998])
            scales[layer] = {"vmin": low, "vmax": high}
    return scales


def _model(result: Comparison, name: str, maps: Sequence[xr.Dataset], scales: _Scales) -> Section:
    final, rows, stations = result._final[name], result._tables[name], result._scored
    panels = [panel for layers in maps for panel in _grid_maps(layers, stations, scales)]
    panels = (panels or _station_maps(rows, stations)) + _residuals(rows, stations, result._binary)
    notes = list(dict.fromkeys([*final.notes, *result.notes.get(name, ())]))
    if len(notes) > _MOST_NOTES:
        notes = [*notes[:_MOST_NOTES], f"There are {len(notes) - _MOST_NOTES} more such warnings."]
    if final.error:
        notes.insert(0, f"The fit to all rows failed: {final.error}")
    else:
        title = "Fitted to all rows" + ("" if final.result.converged else " (NOT CONVERGED)")
        own = attempt(
            lambda: [
                Panel(title=title, table=final.result.summary().dropna(axis=1, how="all")),
                *final.result.panels(),
            ]
        )
        panels += own.result or []
        notes += [f"This fit's own panels could not be made: {own.error}"] if own.error else []
    described = [repr(result._plan.models[name])]
    return Section(title=name, text=described, warnings=notes, panels=panels)


def _grid_maps(layers: xr.Dataset, stations: Stations, scales: _Scales) -> list[Panel]:
    def draw(layer: str, ax: Axes) -> Axes:
        cmap, label = ("magma", "sd of ") if layer == "sd" else (None, "")
        style: dict[str, Any] = {"cmap": cmap, **scales.get(layer, {})}
        plotting.map_grid(layers[layer], ax=ax, label=label + stations.value_name, **style)
        return plotting.mark_stations(stations, grid_crs(layers[layer]), ax=ax)

    averaged = (
        " Averaged over times." if layers["mean"].ndim == 3 or "averaged" in layers.attrs else ""
    )
    spread = f"The standard deviation of a new observation.{averaged}"
    mapped = layers.where(layers["mean"].notnull())
    if "extrapolated" in layers and (share := float(mapped["extrapolated"].mean())) > 0:
        spread += f" In {share:.1%} of cells a covariate lies outside the stations' range."
    return [
        Panel(
            title="Mean",
            draw=partial(draw, "mean"),
            caption=f"Dots are stations. All models share the colour scales.{averaged}",
        ),
        Panel(title="Uncertainty", draw=partial(draw, "sd"), caption=spread),
    ]


def _station_maps(rows: pd.DataFrame, stations: Stations) -> list[Panel]:
    dots, name = partial(plotting.map_points, stations), stations.value_name
    mean, sd = rows["mean"].to_numpy(), rows["sd"].to_numpy()
    return [
        Panel(title="Held-out mean", draw=partial(dots, mean, label=name)),
        Panel(
            title="Held-out uncertainty",
            draw=partial(dots, sd, label=f"sd of {name}", cmap="magma"),
        ),
    ]


def _residuals(rows: pd.DataFrame, stations: Stations, binary: bool) -> list[Panel]:
    error = (rows["observed"] - rows["mean"]).to_numpy()
    where = partial(
        plotting.map_points, stations, error, label="observed less predicted", diverging=True
    )
    caption = "Averaged by site. A patch of one colour is structure that the model misses."
    panels = [Panel(title="Held-out residuals by place", draw=where, caption=caption)]
    if not binary:
        draw = partial(figures.plot_residuals, rows, stations.value_name)
        panels.append(Panel(title="Held-out residuals by size", draw=draw))
    return panels


def _reproduction(result: Comparison, notes: Sequence[str], settings: str) -> Section:
    plan = result._plan
    models = pd.DataFrame(
        {
            "description": {name: repr(model) for name, model in plan.models.items()},
            "sampler": {name: repr(s) if s else "default" for name, s in plan.samplers.items()},
            "seconds in folds": {name: each.seconds for name, each in result._outcomes.items()},
        }
    ).rename_axis("model")
    return Section(
        title="To reproduce this",
        text=[f"Seed {plan.seed}, with {plan.folds}.", *notes],
        panels=[Panel(title="Models", table=models, wide=True), versions_panel()],
        code=settings,
    )
