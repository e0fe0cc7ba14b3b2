"""Univariate tails: agreement with R's evd, and the coverage of return-level intervals."""

import json

import numpy as np
import pandas as pd

from benchmarks.harness import ROOT, Record, Suite, measure
from tailfield.extremes import tails

suite = Suite("tails", "Univariate tails")


@suite.case
def evd(record: Record) -> None:
    """Agreement with R's evd.

    Three GEV and three GPD samples with shapes -0.3, 0 and 0.3. The results of `fgev`, `fpot` and
    `profile` are frozen by `tests/extremes/tails/evd_reference.R`.
    """
    cases = json.loads((ROOT / "tests/extremes/tails/evd_reference.json").read_text())
    gaps = []
    for name, case in cases.items():
        if name.startswith("gev"):
            fit, period = tails.fit_gev(case["values"]), 20
        elif name.startswith("gpd"):
            fit, period = tails.fit_gpd(case["values"], threshold=5, per_year=10), 5
        else:
            continue
        summary, interval = fit.summary(), fit.return_levels(period).iloc[0, 1:]
        differences = (
            summary["estimate"] - case["estimate"],
            summary["sd"] - case["sd"],
            interval / case["interval"] - 1,
        )
        gaps.append([difference.abs().max() for difference in differences])
    names = "an estimate", "a standard error", "the end of a profile interval, relative"
    for name, gap in zip(names, np.max(gaps, axis=0), strict=True):
        record.row(f"Largest difference in {name}", gap, target="at most 0.001", met=gap <= 1e-3)


@suite.case
def coverage(record: Record) -> None:
    """Coverage of the 95% profile interval for the 100-block level.

    Each replicate is 50 maxima from a GEV with shape 0.1.
    """
    count, truth = record.replicates(200), tails.gev_quantile(0.99, shape=0.1)
    with measure() as fitting:
        fits = [tails.fit_gev(tails.gev_sample(50, shape=0.1, seed=seed)) for seed in range(count)]
    with measure() as profiling:
        table = pd.concat(fit.return_levels(100) for fit in fits)
    covered = (table["lower"] < truth) & (truth < table["upper"])
    record.row(f"Coverage in {count} replicates", covered.mean())
    record.row("CPU ms for a fit", 1000 * fitting.cpu / count)
    record.row("CPU ms for an interval", 1000 * profiling.cpu / count)


if __name__ == "__main__":
    suite.main()
