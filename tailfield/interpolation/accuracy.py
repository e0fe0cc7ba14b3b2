"""The jackknife table of Lee and Hogsett (2001), from a fit's closed-form leave-one-out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tailfield.core.checks import check_between, suggest
from tailfield.core.model import Fit
from tailfield.core.panels import Panel
from tailfield.data import InputError, Stations

TITLE = "Jackknife"


def jackknife(fit: Fit, *, by: Any = None, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the errors of predicting each station from the others, by region and overall.

    Spans and variograms are held at their values from all stations, as in the paper.

    Parameters
    ----------
    by
        A column of the stations, or a label for each row fitted. A fit by regions uses its own.
    level
        Of the intervals whose coverage is counted.

    Returns
    -------
    DataFrame
        The number of rows; the least, greatest and mean value, observed and predicted; the mean
        error (observed less predicted), `mae` and `rmse`; the mean predictive `sd`; `coverage`;
        and the `correlation` of observed with predicted, which is NaN where either is constant.
    """
    check_between("level", level, 0, 1)
    left_out = fit.leave_one_out() if isinstance(fit, Fit) else None
    if left_out is None:
        raise InputError(
            f"A {type(fit).__name__} has no closed-form leave-one-out. Use tf.compare with "
            "folds=tf.folds.leave_one_out()."
        )
    observed = fit.stations.values
    lower, upper = left_out.quantile((1 - level) / 2), left_out.quantile((1 + level) / 2)
    rows = pd.DataFrame({"observed": observed, "predicted": left_out.mean, "sd": left_out.sd})
    rows["covered"] = (lower <= observed) & (observed <= upper)
    labels = _labels(fit, by)
    groups = [] if labels is None else list(rows.groupby(labels, dropna=False))
    names = pd.Index([name for name, _ in groups] + ["overall"], dtype=object, name="region")
    return pd.DataFrame([*(_line(part) for _, part in groups), _line(rows)], index=names)


def jackknife_panel(fit: Fit) -> Panel:
    """The jackknife table, for a report."""
    return Panel(
        title=TITLE,
        caption="Each station predicted from the others, with span and variogram held fixed.",
        table=jackknife(fit).T.rename_axis(index="statistic", columns=None),
    )


def regions_of(fit: Fit, points: Stations) -> Any:
    """Each point's region, if the fit has a method ``region_of`` that gives one, or None."""
    labels = fit.region_of(points) if hasattr(fit, "region_of") else None
    return None if labels is None else np.asarray(labels)


def _labels(fit: Fit, by: Any) -> Any:
    if by is None:
        return regions_of(fit, fit.stations)
    frame = fit.stations.frame
    if isinstance(by, str):
        if by not in frame:
            raise InputError(f"The stations have no column {by!r}. {suggest(by, frame.columns)}")
        return frame[by].to_numpy()
    if np.shape(by) != (len(frame),):
        raise InputError(f"by has shape {np.shape(by)}, but {len(frame):,} rows were fitted.")
    return np.asarray(by)


def _line(rows: pd.DataFrame) -> dict[str, float]:
    observed, predicted = rows["observed"], rows["predicted"]
    error, varied = observed - predicted, np.ptp(observed) > 0 and np.ptp(predicted) > 0
    levels = {
        f"{statistic}_{name}": rows[name].agg(statistic)
        for statistic in ("min", "max", "mean")
        for name in ("observed", "predicted")
    }
    return {
        "rows": len(rows),
        **levels,
        "mean_error": error.mean(),
        "mae": error.abs().mean(),
        "rmse": np.sqrt((error**2).mean()),
        "sd": rows["sd"].mean(),
        "coverage": rows["covered"].mean(),
        "correlation": observed.corr(predicted) if varied else np.nan,
    }
