"""Several forecasts over many times, as a ranked table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailfield.core.checks import suggest
from tailfield.core.execution import parallel_map
from tailfield.core.panels import Panel
from tailfield.data import InputError, describe_grid, format_time, grid_times
from tailfield.data.errors import listing, plural, warn
from tailfield.data.times import look_up_times
from tailfield.verification.fields import FEWEST_CELLS, on_one_grid, read_components
from tailfield.verification.method import verify
from tailfield.verification.result import Verification

Criterion = Literal["mse_after", "mse_before", "distance"]
_Case = tuple[tuple[xr.DataArray, ...], tuple[xr.DataArray, ...]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ranking:
    """Forecasts in order of merit.

    Attributes
    ----------
    scores
        A row for each forecast, best first, with means over the times. ``behind`` is the mean gap
        to the best in the criterion `by`. With two or more times it has a paired interval, from
        ``behind_lower`` to ``behind_upper``, which takes the times as independent.
    cases
        `Verification.summary` for each forecast and time, with its intervals and cautions.
    examples
        For each forecast, the whole result at `example_time`, when the observed field varied most.
    """

    scores: pd.DataFrame
    cases: pd.DataFrame
    by: Criterion
    examples: dict[str, Verification]
    example_time: Any

    def verdict(self) -> list[str]:
        """Which forecast leads, and whether the lead is clear."""
        scores, times = self.scores, len(self.cases) // len(self.scores)
        best = scores.iloc[0]
        found = [
            f"{best.name} has {'the least' if len(scores) > 1 else 'a mean'} {self.by} over "
            f"{plural(times, 'time')}: {best[self.by]:.4g}.",
            f"Warping removes {best['reduction']:.0%} of its mean squared error.",
        ]
        if "behind_lower" in scores and len(scores) > 1:
            close = scores.index[1:][scores["behind_lower"].iloc[1:] <= 0]
            unclear = f"Its lead over {listing(close)} is within the variation between times."
            found.append(unclear if len(close) else "Its lead over every other forecast is clear.")
        return found

    def panels(self) -> list[Panel]:
        """The tables of a report."""
        unit = next(iter(self.examples.values())).unit
        caption = (
            "Means over the times. mse_after is the error left once misplacement is forgiven, "
            f"mse_dry that of zero everywhere, and distance ({unit}) how far the forecast had to "
            f"be moved. behind is the gap to the best in {self.by}."
        )
        shown = [*self.scores.columns.intersection(self.cases.columns), "significant"]
        return [
            Panel(title="Ranking", caption=caption, table=self.scores),
            Panel(title="Every case", table=self.cases[shown]),
        ]

    def __repr__(self) -> str:
        shown = [
            "rank",
            "mse_before",
            "mse_after",
            "mse_dry",
            "reduction",
            "distance",
            "mass_ratio",
        ]
        return "\n".join(
            [*self.verdict(), self.scores[shown].to_string(float_format="{:.4g}".format)]
        )


def rank_forecasts(
    forecasts: Any,
    observed: Any,
    *,
    by: Criterion = "mse_after",
    regrid: bool = False,
    **settings: Any,
) -> Ranking:
    """Verify several forecasts at every time that they and the observed field share.

    Parameters
    ----------
    forecasts
        A mapping from names to fields, a Dataset of them, or one field. Fields are as for `verify`,
        and may have times.
    by
        The column to rank by. Near ties go to the forecast that had to be moved less.
    regrid, **settings
        As for `verify`.
    """
    if by not in get_args(Criterion):
        raise InputError(f"by is {by!r}. {suggest(by, get_args(Criterion))}")
    truth = read_components(observed, "observed field")
    if isinstance(forecasts, xr.Dataset) and len(truth) == 1:
        forecasts = {name: grid for name, grid in forecasts.items() if grid.ndim > 1}
    elif isinstance(forecasts, xr.Dataset) or not isinstance(forecasts, Mapping):
        forecasts = {"forecast": forecasts}
    if not forecasts:
        raise InputError("There are no forecasts to rank. Pass a mapping from names to grids.")
    fields = {
        str(name): on_one_grid(
            read_components(field, f"forecast {name!r}"), truth, may_regrid=regrid
        )
        for name, field in forecasts.items()
    }
    cases = _shared_cases(fields, truth)
    spread = {time: sum(float(part.var()) for part in case[1]) for (_, time), case in cases.items()}
    example_time = max(spread, key=spread.__getitem__)
    tasks = [(*case, time == example_time) for (_, time), case in cases.items()]
    rows, results = zip(*parallel_map(_verify_case, tasks, settings, label="Cases"), strict=True)
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(list(cases), names=["forecast", "time"]))
    examples = {name: kept for (name, _), kept in zip(cases, results, strict=True) if kept}
    scores = _scores(table, by, next(iter(examples.values())).level)
    examples = {name: examples[name] for name in scores.index}
    return Ranking(scores=scores, cases=table, by=by, examples=examples, example_time=example_time)


def _shared_cases(
    fields: dict[str, list[xr.DataArray]], truth: list[xr.DataArray]
) -> dict[tuple[str, Any], _Case]:
    """Pair the layers by time, and give every forecast the same observed cells to answer for."""
    times, layers = grid_times(truth[0]), {}
    for name, parts in fields.items():
        own = grid_times(parts[0])
        if times is not None and own is not None:
            layers[name] = look_up_times(own, times)
        elif all(grid.sizes.get("time", 1) == 1 for grid in (parts[0], truth[0])):
            layers[name] = np.zeros(1, dtype=np.intp)
        else:
            raise InputError(
                f"Only one of the forecast {name!r} ({describe_grid(parts[0])}) and the observed "
                f"field ({describe_grid(truth[0])}) has times. Choose one time, or give both times."
            )

    def layer(parts: list[xr.DataArray], index: int) -> list[xr.DataArray]:
        return [part.isel(time=index, drop=True) if part.ndim == 3 else part for part in parts]

    cases: dict[tuple[str, Any], _Case] = {}
    skipped = []
    for index, time in enumerate([0] if times is None else times):
        own_layers = {name: layer(fields[name], found[index]) for name, found in layers.items()}
        grids = [part for parts in (*own_layers.values(), layer(truth, index)) for part in parts]
        shared = np.all([np.isfinite(grid.values) for grid in grids], axis=0)
        if min(found[index] for found in layers.values()) < 0 or shared.sum() < FEWEST_CELLS:
            skipped.append(format_time(time))
            continue
        seen = tuple(part if shared.all() else part.where(shared) for part in layer(truth, index))
        cases |= {(name, time): (tuple(parts), seen) for name, parts in own_layers.items()}
    if not cases:
        described = "; ".join(f"{k!r} has {describe_grid(parts[0])}" for k, parts in fields.items())
        raise InputError(
            f"At no time do all the fields have data in {FEWEST_CELLS} of the same cells. The "
            f"observed has {describe_grid(truth[0])}; {described}. Check their times and extents."
        )
    if skipped:
        warn(f"Left out {plural(len(skipped), 'time')} that some field lacks: {listing(skipped)}.")
    return {key: cases[key] for name in fields for key in cases if key[0] == name}


def _verify_case(settings: dict[str, Any], task: Any) -> tuple[dict[str, Any], Verification | None]:
    *fields, keep = task
    result = verify(*(parts if len(parts) == 2 else parts[0] for parts in fields), **settings)
    ends = result.intervals[["lower", "upper"]].stack()
    row = result.summary().to_dict() | {"_".join(key): value for key, value in ends.items()}
    if result.observed.ndim == 3:
        row |= {
            f"{name}_{column}": value for (name, column), value in result.errors.stack().items()
        }
    row |= {"significant": result.significant, "converged": result.converged}
    return row | {"cautions": " ".join(result.cautions())}, result if keep else None


def _scores(cases: pd.DataFrame, by: Criterion, level: float) -> pd.DataFrame:
    groups = cases.groupby("forecast", sort=False)
    means = ["mse_before", "mse_after", "mse_dry", "distance", "shift_east", "shift_north"]
    scores = groups[[*means, "bending_energy", "mass_ratio"]].mean()
    scores.insert(3, "reduction", (1 - scores["mse_after"] / scores["mse_before"]).fillna(0))
    scores["min_jacobian"] = groups["min_jacobian"].min()
    # Errors that differ by under a thousandth of the unwarped error are a tie.
    tie = 1e-3 * scores["mse_before"].min() if by == "mse_after" else 0
    order = scores.sort_values(by, kind="stable")
    tiers = (order[by].diff() > tie).cumsum()
    scores = order.iloc[np.lexsort([order["distance"], tiers])].copy()
    scores.insert(0, "rank", np.arange(1, len(scores) + 1))
    values = cases[by].unstack("forecast")
    gaps = values.sub(values[scores.index[0]], axis=0)
    scores["behind"] = gaps.mean()
    if len(gaps) > 1:
        reach = gaps.sem() * special.stdtrit(len(gaps) - 1, (1 + level) / 2)
        scores["behind_lower"], scores["behind_upper"] = gaps.mean() - reach, gaps.mean() + reach
    return scores
