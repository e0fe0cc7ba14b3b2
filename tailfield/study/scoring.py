"""Score tables, and intervals for their differences from resampling whole sites."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations

import numpy as np
import pandas as pd

from tailfield.core import scores
from tailfield.core.typing import Array

RESAMPLES = 2000


def losses(
    rows: pd.DataFrame,
    thresholds: Mapping[str, float],
    quantiles: Mapping[str, float],
    binary: bool,
) -> pd.DataFrame:
    """Each row's part in every score that is a mean. For "rmse" that is the squared error."""
    seen, error = rows["observed"], rows["mean"] - rows["observed"]
    table = {"rmse": error**2, "mae": error.abs(), "crps": rows["crps"]}
    table["interval"] = scores.interval_score(seen, rows["lower"], rows["upper"])
    if binary:
        table["brier"] = scores.brier(seen, rows["mean"])
    for name, level in thresholds.items():
        table[f"brier_{name}"] = scores.brier(seen > level, rows[f"exceedance_{name}"])
    for name, p in quantiles.items():
        table[f"quantile_{name}"] = scores.quantile_score(seen, rows[f"quantile_{name}"], p)
    return pd.DataFrame(table)


def point_scores(rows: pd.DataFrame) -> dict[str, float]:
    """The scores of the predictive mean alone."""
    seen, mean = rows["observed"].to_numpy(), rows["mean"].to_numpy()
    return {f.__name__: f(seen, mean) for f in (scores.rmse, scores.mae, scores.bias, scores.r2)}


def all_scores(rows: pd.DataFrame, loss: pd.DataFrame) -> dict[str, float]:
    """One model's line of the score table."""
    line = point_scores(rows) | {"crps": loss["crps"].mean(skipna=False)}
    line["coverage"] = scores.coverage(rows["observed"], rows["lower"], rows["upper"])
    line |= loss.drop(columns=["rmse", "mae", "crps"]).mean(skipna=False).to_dict()
    return line | ({"auroc": _auroc(rows)} if "brier" in loss else {})


def _auroc(rows: pd.DataFrame) -> float:
    """Rank pairs within folds where there are any: pooling folds would penalise every model.

    A fold rich in presences is predicted from data poor in them, so across folds even a constant
    forecast ranks worse than chance.
    """
    areas, pairs = [], []
    for _, fold in rows.groupby("fold"):
        seen = fold["observed"].to_numpy()
        if count := np.sum(seen > 0) * np.sum(seen <= 0):
            areas.append(scores.auroc(seen, fold["mean"].to_numpy()))
            pairs.append(count)
    if pairs:
        return float(np.average(areas, weights=pairs))
    return scores.auroc(rows["observed"].to_numpy(), rows["mean"].to_numpy())


def differences(loss: Mapping[str, pd.DataFrame], sites: Array, seed: int) -> pd.DataFrame:
    """Compare every ordered pair of models on every score, resampling the same sites for all."""
    models, names = list(loss), list(next(iter(loss.values())))
    totals = np.stack([table.groupby(sites).sum(skipna=False) for table in loss.values()], axis=1)
    sizes, rng = np.unique(sites, return_counts=True)[1], np.random.default_rng(seed)

    def score(weights: Array) -> Array:
        with np.errstate(invalid="ignore"):  # an infinite loss with no weight is undefined
            means = np.tensordot(weights, totals, 1) / (weights @ sizes)
        means[:, names.index("rmse")] **= 0.5
        return means

    count = len(sizes)
    actual = score(np.ones(count))
    resampled = np.array(
        [
            score(np.bincount(rng.integers(count, size=count), minlength=count))
            for _ in range(RESAMPLES)
        ]
    )
    if count < 2:  # one site says nothing about the variation between sites
        resampled[:] = np.nan
    lines = []
    for one, other in permutations(range(len(models)), 2):
        with np.errstate(divide="ignore", invalid="ignore"):  # a perfect baseline has no ratio
            gap = np.quantile(resampled[:, one] - resampled[:, other], [0.025, 0.975], axis=0)
            ratio = np.quantile(resampled[:, one] / resampled[:, other], [0.025, 0.975], axis=0)
            columns = actual[one] - actual[other], *gap, actual[one] / actual[other], *ratio
        lines += [(models[one], models[other], *line) for line in zip(names, *columns, strict=True)]
    header = ["difference", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]
    table = pd.DataFrame(lines, columns=["model", "baseline", "score", *header])
    return table.assign(clear=(table["lower"] > 0) | (table["upper"] < 0))
