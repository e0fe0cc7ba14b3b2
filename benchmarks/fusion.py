"""Discrepancy fusion: speed at the slides' sizes, the six scenarios, and real PM2.5."""

import itertools
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import tailfield as tf
from benchmarks.harness import ROOT, Record, Skipped, Suite, measure, real_data
from tailfield.core.posterior import Posterior
from tailfield.fusion import DiscrepancyFusion, ProxyRegression, simulate_scenario
from tailfield.fusion.evidence import Smoother

suite = Suite("fusion", "Discrepancy fusion")


@suite.case
def dense(record: Record) -> None:
    """The sparse marginal likelihood against a dense one.

    Every discrepancy with every latent field, in space and in space and time, with and without
    gaps, counts and all three kinds of covariate. The dense model is in `tests/fusion/cases.py`.
    """
    from tests.fusion import cases
    from tests.fusion import test_likelihood as checks

    gaps, rng = [], np.random.default_rng(1)
    for discrepancy, field, days, full in itertools.product(
        checks.DISCREPANCIES, checks.FIELDS, [False, True], [False, True]
    ):
        model = checks.variant(discrepancy, field, days, full)
        likelihood, written_out = checks.both_ways(model, cases.stations(days=days))
        values = likelihood.parameters.values(cases.prior_draw(likelihood.parameters, rng, 0.4))
        gaps.append(abs(likelihood(values) - written_out.log_likelihood(values)))
    what = f"Largest difference in log likelihood over {len(gaps)} variants"
    record.row(what, max(gaps), target="at most 1e-8", met=max(gaps) <= 1e-8)


def _converge(record: Record, shape: tuple[int, int], **settings: str) -> None:
    case = simulate_scenario(3, shape=shape, seed=1)
    with measure() as cost:
        fit = DiscrepancyFusion(proxy=case.proxy, **settings).fit(case.stations, seed=1)
    record.row("Converged", fit.converged, target="True", met=fit.converged)
    record.row("Wall time, s", cost.wall, target="at most 120", met=cost.wall <= 120)
    record.row("CPU time, s", cost.cpu)
    record.row("Peak memory, MB", cost.peak_mb, target="at most 1024", met=cost.peak_mb <= 1024)
    record.row("Least effective sample size", fit.posterior.least_ess)


@suite.case
def slides_size(record: Record) -> None:
    """The slides' size: 17,500 cells and 150 stations.

    Scenario 3 on 125 by 140 cells, with the default model and sampler. Nothing is compiled.
    """
    _converge(record, (125, 140))


@suite.case
def two_mrfs(record: Record) -> None:
    """Two thin-plate MRFs on 5,621 cells.

    Scenario 3 on 73 by 77 cells with 150 stations, `field="mrf"` and the default sampler.
    """
    _converge(record, (73, 77), field="mrf")


def _cpu(work, repeats: int) -> tuple[float, float]:
    started = time.process_time()
    values = [work(turn) for turn in range(repeats)]
    return (time.process_time() - started) / repeats, values[-1]


def _spam(precision: sparse.csc_array, right: np.ndarray, repeats: int) -> tuple[float, float]:
    arrays = {"entries": precision.data, "indices": precision.indices, "pointers": precision.indptr}
    with tempfile.TemporaryDirectory() as folder:
        for name, array in (arrays | {"right": right.T}).items():
            array.astype(float).tofile(Path(folder) / name)
        script = ROOT / "benchmarks/peers/fusion_spam.R"
        command = ["Rscript", script, folder, *map(str, (*right.shape, repeats))]
        seconds, value = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return float(seconds), float(value)


def _costs(shape: tuple[int, int], repeats: int) -> dict[str, float]:
    case = simulate_scenario(3, shape=shape, seed=1)
    problem = DiscrepancyFusion(proxy=case.proxy, cells=case.proxy.size)._problem(case.stations)
    proxy, likelihood = problem.proxy, problem.stations.likelihood(problem.proxy)
    values = likelihood.parameters.values(likelihood.parameters.position({}))
    likelihood(values)
    whole = _cpu(lambda turn: likelihood(values | {"log_ratio": 2 + turn / 10}), repeats)[0]
    smoother = Smoother(proxy, proxy.patterns[0])
    right = np.asfortranarray(np.column_stack([proxy.latent_columns, proxy.values[0]]))
    precision = sparse.csc_array(smoother.seen + np.exp(-4.0) * smoother.penalty)
    precision.sort_indices()
    smoother.factor(2.0)

    def ours(turn: int) -> float:
        explained, log_determinant = smoother.explained(2.0, right)
        return log_determinant + np.trace(explained)

    def superlu(turn: int) -> float:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factor = splu(precision, permc_spec="MMD_AT_PLUS_A", **options)
        return np.log(factor.U.diagonal()).sum() + np.trace(right.T @ factor.solve(right))

    found = {"sparse step": _cpu(ours, repeats), "the same in SciPy's LU": _cpu(superlu, repeats)}
    if shutil.which("Rscript"):
        found["the same in R spam"] = _spam(precision, right, repeats)
    answers = [value for _, value in found.values()]
    np.testing.assert_allclose(answers, answers[0], rtol=1e-8)
    seconds = {"one likelihood": whole} | {name: pair[0] for name, pair in found.items()}
    return {"cells": case.proxy.size} | {name: 1000 * each for name, each in seconds.items()}


@suite.case
def scaling(record: Record) -> None:
    """One likelihood at ten times the cells, beside R spam and SciPy's sparse LU.

    The sparse step refactors the discrepancy's precision, takes its determinant and solves for 101
    columns; the three answers agree to 1e-8. A sampler takes this step only to fill its table.
    """
    table = pd.DataFrame([_costs((125, 140), 3), _costs((395, 443), 1)])
    growth = table["one likelihood"][1] / table["one likelihood"][0]
    record.row("Cost at ten times the cells", growth, target="at most 30 times", met=growth <= 30)
    record.table(table, "CPU ms")


def _southeast() -> tuple[tf.Stations, dict]:
    folder = real_data("southeast_pm25")
    names = {"value": "pm25", "x": "lon", "y": "lat", "site": "site_id", "time": "date"}
    stations = tf.read_stations(folder / "monitors_june_2004.csv", crs="EPSG:4326", **names)
    variables = {"CMAQ": "cmaq_pm25", "AOD": "modis_aod"}
    grids = {k: tf.read_grid(folder / "grids_june_2004.nc", v) for k, v in variables.items()}
    return stations.with_columns({"fold": stations.site_index.codes % 5}), grids


def _compare(models: dict, stations: tf.Stations) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=tf.DataWarning):
        folds = tf.folds.from_column("fold")
        result = tf.compare(models, stations, folds=folds, seed=1, sampler=tf.Laplace())
    return result.scores[["rmse", "crps", "coverage"]]


@suite.case
def southeast(record: Record) -> None:
    """PM2.5 in the south-eastern United States, June 2004.

    331 readings at 34 sites, in five folds by the rank of the site's name, with default models and
    mode fits. The reference is a Gaussian process on CMAQ whose parameters were tuned on all the
    data. The exponential field became the default in space and time after a thin plate had scored
    worse on these folds; it also has the higher marginal likelihood. "The best" is the model with
    the least RMSE on these same folds.
    """
    stations, grids = _southeast()
    models = {"no proxy": ProxyRegression()}
    for name, grid in grids.items():
        models[f"{name} as regressor"] = ProxyRegression(proxy=grid)
        models[f"{name} fused"] = DiscrepancyFusion(proxy=grid)
    with measure() as cost:
        scores = _compare(models, stations)
    best = scores["rmse"].idxmin()
    for score, reference, limit in (("rmse", 4.03, 4.10), ("crps", 2.10, 2.14)):
        ours, other = scores.loc[best, score], f"Gaussian process {reference:.2f}"
        what = f"{score.upper()} of the best, {best}"
        record.row(what, ours, other=other, target=f"at most {limit:.2f}", met=ours <= limit)
    low, high = scores["coverage"].agg(["min", "max"])
    met = low >= 0.9 and high <= 0.98
    record.row(
        "Coverage of every model", f"{low:.3f} to {high:.3f}", target="0.90 to 0.98", met=met
    )
    record.row("Wall time, s", cost.wall, target="at most 600", met=cost.wall <= 600)
    record.row("CPU time, s", cost.cpu)
    record.table(scores, "Default models")
    others = {
        "both as regressors": ProxyRegression(proxy=grids),
        "both, on the square root": ProxyRegression(proxy=grids, transform="sqrt"),
    }
    record.table(_compare(others, stations), "Two more, outside the timing")


@suite.case
def southeast_chains(record: Record) -> None:
    """Default chains on all the south-eastern data."""
    stations, grids = _southeast()
    models = {"both as regressors": ProxyRegression(proxy=grids)}
    models |= {f"{name} fused": DiscrepancyFusion(proxy=grid) for name, grid in grids.items()}
    rows = {}
    for name, model in models.items():
        with measure() as cost:
            fit = model.fit(stations, seed=1)
        rows[name] = {
            "converged": fit.converged,
            "draws a chain": fit.posterior.watched.shape[1],
            "least ESS": fit.posterior.least_ess,
            "CPU s": cost.cpu,
        }
    record.table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("model"))


def _scenario(number: int, seed: int) -> dict[str, float]:
    case = simulate_scenario(number, seed=seed)
    models = {
        "no proxy": ProxyRegression(),
        "fused": DiscrepancyFusion(proxy=case.proxy),
        "discrepancy ignored": DiscrepancyFusion(proxy=case.proxy, discrepancy="white_noise"),
        "regressor": ProxyRegression(proxy=case.proxy),
    }
    found, truth = {"scenario": number}, case.truth.to_numpy()
    for name, model in models.items():
        fit = model.fit(case.stations, seed=seed, sampler=tf.Laplace(draws=48))
        prediction = fit.predict(case.truth, latent=True)
        found[name] = 1 - np.mean((prediction.mean - truth) ** 2) / truth.var()
        if name == "fused":
            ratio = fit.discrepancy_ratio()["ratio"].median()
            covered = np.mean(np.abs(prediction.mean - truth) < 1.96 * prediction.sd)
    return found | {"fused: median R(d)": ratio, "fused: coverage": covered}


@suite.case
def scenarios(record: Record) -> None:
    """The slides' six scenarios.

    R2 of the latent field against the truth on 2,000 cells, by mode fits, averaged over replicates.
    The slides give no sizes for their fields, so only the ordering of methods can be compared.
    """
    count = record.replicates(5)
    runs = pd.DataFrame([_scenario(n, seed) for n in range(1, 7) for seed in range(count)])
    first = runs[runs["scenario"] == 1]
    loss = 100 * (np.sqrt((1 - first["fused"]) / (1 - first["no proxy"])) - 1)
    distance = (first["fused: median R(d)"] - 1).abs().max()
    what = f"Scenario 1, the worst of {count} replicates: "
    record.row(what + "RMSE over no proxy's, %", loss.max(), target="under 5", met=loss.max() < 5)
    record.row(what + "median R(d) from 1", distance, target="at most 0.15", met=distance <= 0.15)
    mixed = "0.8 with no proxy, 0.7 fused, much worse if ignored, 0.82 to 0.90 as a regressor"
    slides = [
        "the proxy is discounted",
        "fusion beats no proxy, and the regressor beats fusion",
        *[mixed] * 3,
        "0.8 with no proxy, 0.7 fused, 0.95 if ignored, 0.90 as a regressor",
    ]
    record.table(runs.groupby("scenario").mean().round(3).assign(slides=slides), "R2")


@suite.case
def numpyro(record: Record) -> None:
    """Effective draws a CPU second, beside NumPyro's NUTS.

    Scenario 3 on 10 by 12 cells with 40 stations and 20 knots. The peer has the same priors and
    samples the fields, non-centred, in four chains of 1,000 draws. Its compilation is not counted.
    """
    try:
        from benchmarks.peers.fusion_numpyro import sample
    except ImportError as error:
        raise Skipped("NumPyro is not installed") from error
    case = simulate_scenario(3, shape=(10, 12), sites=40, seed=1)
    model = DiscrepancyFusion(proxy=case.proxy, knots=20)
    problem = model._problem(case.stations)
    model.fit(case.stations, seed=0)  # so that imports are not timed
    with measure() as cost:
        ours = model.fit(case.stations, seed=1, sampler=tf.Sampler(draws=1000)).summary()
    draws, seconds, compiling = sample(problem, 1000)
    units = problem.report(problem.stations.likelihood(problem.proxy)).units
    scalars = {name: draws[name] * unit for name, unit in units.items()}
    theirs = Posterior(scalars=scalars, watched=np.empty((4, 1000, 0)), latent={}).summary()
    errors = np.sqrt(sum(t["sd"] ** 2 / t["ess_bulk"] for t in (ours, theirs)))
    gap = ((ours["mean"] - theirs["mean"]) / errors).abs().max()
    speed, peer = ours["ess_bulk"].min() / cost.cpu, theirs["ess_bulk"].min() / seconds
    record.row("Least ESS a CPU second", speed, other=f"NumPyro {peer:.3g}")
    record.row("Compilation, CPU s", 0, other=f"NumPyro {compiling:.3g}")
    what = "Largest difference of posterior means, in Monte Carlo errors"
    record.row(what, gap, target="under 4", met=gap < 4)


if __name__ == "__main__":
    suite.main()
