"""Max-stable fields: the published bases and scores, and the speed of the sampler."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import tailfield as tf
from benchmarks.harness import Record, Suite, measure, real_data
from tailfield.core import scores
from tailfield.core.posterior import ConvergenceWarning, Posterior
from tailfield.data import Stations
from tailfield.extremes.maxstable import MaxStable, empirical_basis, simulate_maxima
from tailfield.extremes.stable import kernel_log_weights
from tailfield.extremes.tails.gev import gev_quantile

suite = Suite("maxstable", "Max-stable fields")

FOLD_SAMPLER = tf.Sampler(chains=1, draws=150, warmup=20)


def narccap(last_year: int = 2070) -> Stations:
    """Annual maxima at 697 cells, with degrees taken as a plane, as published."""
    folder = real_data("narccap_maxima")
    maxima = tf.read_stations(
        folder / "annual_maxima.csv",
        sites=folder / "cells.csv",
        value="annual_max",
        x="lon",
        y="lat",
        crs="local",
        site="cell",
        time="year",
    )
    return maxima[maxima.time <= last_year]


def georgia() -> Stations:
    """Acres burned each year in 159 counties."""
    folder = real_data("georgia_fires")
    return tf.read_stations(
        folder / "annual.csv",
        sites=folder / "counties.csv",
        value="acres",
        x="lon",
        y="lat",
        crs="EPSG:4326",
        site="fips",
        time="year",
    )


def held_out_scores(model: MaxStable, stations: Stations) -> pd.DataFrame:
    """A row of scores for each `cv_fold`. Thresholds and bases are learned inside the fold."""
    folds, rows = stations.covariates("cv_fold")[:, 0], []
    for fold in np.unique(folds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = model.fit(stations[folds != fold], seed=1, sampler=FOLD_SAMPLER)
        held_out = stations[folds == fold]
        seen, prediction = held_out.values, fit.predict(held_out)
        quantiles = {p: prediction.quantile(p) for p in (0.95, 0.99)}
        row = {p: scores.quantile_score(seen, level, p).mean() for p, level in quantiles.items()}
        rows.append(row | {"above": np.mean(seen > quantiles[0.95])})
    return pd.DataFrame(rows)


def report_scores(
    record: Record, folds: pd.DataFrame, published: tuple[str, str], most: float | None = None
) -> None:
    """The mean over folds, beside the paper's scores at 0.95 and 0.99 and any target."""
    mean = folds.mean()
    target = {} if most is None else {"target": f"at most {most:g}", "met": mean[0.95] <= most}
    record.row("Quantile score at 0.95", mean[0.95], other=f"published: {published[0]}", **target)
    record.row("Quantile score at 0.99", mean[0.99], other=f"published: {published[1]}")
    record.row("Share of values above the 0.95 quantile", mean["above"])


def report_convergence(record: Record, posterior: Posterior) -> None:
    """The worst R-hat and effective size."""
    rhat, least = posterior.diagnostics.rhat.max(), posterior.least_ess
    record.row("Largest R-hat", rhat, target="below 1.01", met=rhat < 1.01)
    record.row("Least bulk ESS", least, target="above 400", met=least > 400)
    record.row("Draws in each of 4 chains", posterior.watched.shape[1])


@suite.case
def bases(record: Record) -> None:
    """Empirical bases for the NARCCAP maxima.

    All 64 years at 697 cells, with degrees taken as a plane. The gap is the root mean square over
    pairs of the model's extremal coefficient less the smoothed one.
    """
    maxima = narccap()
    for rank, published in ((10, 0.0176), (25, 0.0081)):
        with measure() as cost:
            basis = empirical_basis(maxima, rank=rank)
        other = "author's code: 80 for one start" if rank == 10 else None
        record.row(
            f"Rank {rank}: CPU s", cost.cpu, other=other, target="at most 15", met=cost.cpu <= 15
        )
        record.row(
            f"Rank {rank}: gap",
            basis.gap,
            target=f"at most {published}",
            met=basis.gap <= published,
        )

    grid = xr.open_dataset(real_data("narccap_maxima") / "full_grid.nc")["annual_max"]
    rows = {"lon": maxima.x, "lat": maxima.y, "year": maxima.time}
    cells = grid.sel({name: xr.DataArray(at) for name, at in rows.items()}, method="nearest")
    unrounded = Stations.from_arrays(cells["lon"], cells["lat"], values=cells, time=maxima.time)
    for source, alpha in (
        ("full_grid.nc", empirical_basis(unrounded, rank=1).dependence),
        ("annual_maxima.csv", basis.dependence),
    ):
        met = abs(alpha - 0.2692767) < 5e-8
        record.row(f"Alpha, from {source}", f"{alpha:.7f}", target="0.2692767", met=met)
    record.note(
        "The table rounds values to four decimals, which ties 12 pairs of years where the grid "
        "ties 4, and so moves alpha in its sixth decimal."
    )


@suite.case
def narccap_speed(record: Record) -> None:
    """A converged fit of rank 10 to 697 cells by 32 years.

    NARCCAP, 1969-2000, with the default sampler. Times include the basis, the pilot and warm-up.
    """
    maxima = narccap(2000)
    with measure() as cost:
        fit = MaxStable(rank=10).fit(maxima, seed=1)
    report_convergence(record, fit.posterior)
    each = cost.cpu / fit.posterior.least_ess
    name = "CPU s an effective draw of the slowest parameter"
    record.row(name, each, other="author's code: 20", target="at most 1", met=each <= 1)
    record.row(
        "Wall time, s", cost.wall, other="author: 9,800", target="under 300", met=cost.wall < 300
    )
    record.row("Peak memory, MB", cost.peak_mb, target="under 1,024", met=cost.peak_mb < 1024)
    record.table(fit.summary()[["mean", "sd", "rhat", "ess_bulk"]], "The posterior")
    record.table(fit.check_margins(), "Share of values above their return level")


@suite.case
def narccap_scores(record: Record) -> None:
    """Held-out scores on the NARCCAP maxima.

    Empirical basis of rank 10, 1969-2000, on the five published folds. The basis is learned from
    those years alone, where the paper pooled both periods. Each fold has one chain of 150 draws,
    which is too short to count as converged.
    """
    folds = held_out_scores(MaxStable(rank=10), narccap(2000))
    report_scores(record, folds, ("0.690", "0.190"), most=0.7)


def fire_model(basis: str) -> MaxStable:
    """Rank 5, the paper's best, censored at the local 90th percentile."""
    return MaxStable(basis=basis, rank=5, threshold=tf.Quantile(0.9))


@suite.case
def fires_fit(record: Record) -> None:
    """A converged fit to Georgia's fires.

    159 counties by 49 years, zeros included, censored at the local 90th percentile, with a kernel
    basis of rank 5 and the default sampler.
    """
    fires = georgia()
    with measure() as cost:
        fit = fire_model("kernel").fit(fires, seed=1)
    report_convergence(record, fit.posterior)
    record.row("CPU s", cost.cpu)
    record.row("Alpha", fit.basis.dependence, other="published, on nine folds: 0.861")
    record.table(fit.summary()[["mean", "sd", "rhat", "ess_bulk"]], "The posterior")
    record.table(fit.check_margins(), "Share of values above their return level")


@suite.case
def fires_kernel(record: Record) -> None:
    """Held-out scores on Georgia's fires, with the kernel basis.

    Rank 5, censored at the local 90th percentile, on the ten published folds. Each fold has one
    chain of 150 draws, which is too short to count as converged.
    """
    folds = held_out_scores(fire_model("kernel"), georgia())
    report_scores(record, folds, ("103.8", "64.0"), most=105)


@suite.case
def fires_empirical(record: Record) -> None:
    """Held-out scores on Georgia's fires, with the empirical basis.

    Otherwise as for the kernel basis.
    """
    report_scores(record, held_out_scores(fire_model("empirical"), georgia()), ("107.9", "67.3"))


class Simulated(NamedTuple):
    """Maxima, with the true basis and 50-year level at their sorted sites."""

    maxima: Stations
    weights: np.ndarray
    level: np.ndarray


def simulated(years: int, seed: int) -> Simulated:
    """40 sites under four Gaussian kernels, with alpha 0.4 and shape 0.1."""
    points = np.unique(np.random.default_rng(seed).random((40, 2)) * [10, 6], axis=0)
    knots = np.array([[2, 1.5], [2, 4.5], [8, 1.5], [8, 4.5]])
    weights = np.exp(kernel_log_weights(points, knots, 2.2))
    location = 20 + 3 * np.sin(points[:, 0] / 2) + 0.5 * points[:, 1]
    sites = Stations.from_arrays(*points.T)
    maxima = simulate_maxima(sites, weights, years=years, location=location, scale=2, seed=seed)
    return Simulated(maxima, weights, gev_quantile(0.98, location, 2, 0.1))


@suite.case
def return_levels(record: Record) -> None:
    """What an estimated basis does to return levels.

    40 simulated sites by 50 years, at rank 4, with alpha 0.4, GEV scale 2 and shape 0.1. Each fit
    has no trend, and one chain of 150 draws. Errors are in the 50-year level, over sites.
    """
    rows = []
    for seed in range(record.replicates(4)):
        maxima, weights, truth = simulated(years=50, seed=seed)
        learned = empirical_basis(maxima, rank=4)
        known = dataclasses.replace(learned, weights=weights, dependence=0.4)
        for name, basis in (("true", known), ("estimated", learned)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                model = MaxStable(basis=basis, time_trend=False)
                fit = model.fit(maxima, seed=1, sampler=FOLD_SAMPLER)
            level = fit.return_level(50, fit.sites).to_frame()
            rows.append(
                {
                    "basis": name,
                    "alpha": basis.dependence,
                    "shape": fit.summary()["mean"]["shape"],
                    "mean error": np.mean(level["mean"] - truth),
                    "posterior sd": level["sd"].mean(),
                    "coverage of 95% intervals": scores.coverage(truth, level.lower, level.upper),
                }
            )
    means = pd.DataFrame(rows).groupby("basis", sort=False).mean()
    record.table(means, f"Means over {len(rows) // 2} replicates")


@suite.case
def numpyro(record: Record) -> None:
    """Against NumPyro's NUTS.

    The same model, priors and basis on 40 simulated sites by 20 years, at rank 4. NumPyro has
    whitened fields and Kanter's variables for the effects, and starts inside the support. Both
    run two chains of 250 draws. Warm-up counts; JAX's compilation does not.
    """
    from benchmarks.peers.maxstable_numpyro import sample

    maxima = simulated(years=20, seed=1).maxima
    with warnings.catch_warnings(), measure() as cost:
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = MaxStable(rank=4).fit(maxima, seed=1, sampler=tf.Sampler(chains=2, draws=250))
    theirs, seconds, compiling = sample(fit, chains=2, warmup=250, draws=250)

    ours, peer = fit.summary().loc[list(theirs.scalars)], theirs.summary()
    each, peer_each = cost.cpu / fit.posterior.least_ess, seconds / theirs.least_ess
    record.row("CPU s an effective draw", each, other=f"NumPyro: {peer_each:.3g}")
    record.row("Times as fast", peer_each / each, target="at least 10", met=peer_each >= 10 * each)
    record.row("Compilation, CPU s", 0, other=f"NumPyro: {compiling:.0f}")
    record.row("Least bulk ESS", fit.posterior.least_ess, other=f"NumPyro: {theirs.least_ess:.0f}")
    errors = np.sqrt(ours.sd**2 / ours.ess_bulk + peer.sd**2 / peer.ess_bulk)
    gap = ((ours["mean"] - peer["mean"]).abs() / errors).max()
    name = "Largest gap between posterior means, in Monte Carlo errors"
    record.row(name, gap, target="at most 4", met=gap <= 4)


if __name__ == "__main__":
    suite.main()
