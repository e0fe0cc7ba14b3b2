"""The skew-t process: speed, scaling and Brier scores on US ozone, and the simulation study."""

import time
import warnings

import numpy as np
import pandas as pd

import tailfield as tf
from benchmarks.harness import Record, Skipped, Suite, measure, real_data
from tailfield.core.posterior import ConvergenceWarning, Posterior
from tailfield.data import Stations
from tailfield.extremes import GaussianProcess, MaxStable, SkewT, simulate_extremes

suite = Suite("skewt", "Threshold exceedances")
warnings.simplefilter("ignore", ConvergenceWarning)  # each table says whether its fits converged

CMAQ = "+proj=lcc +lat_1=33 +lat_2=45 +lat_0=40 +lon_0=-97 +R=6370000 +units=km"
FULL = SkewT(covariates=["cmaq_z"], knots=15, threshold=tf.Quantile(0.5))
LEVELS = (0.9, 0.95, 0.98, 0.99, 0.995)


def ozone(fold: int | None = None) -> Stations:
    """The 800 monitors of July 2005, or those that are fitted when `fold` is held out."""
    folder = real_data("us_ozone_2005")
    data = tf.read_stations(
        folder / "observations.csv",
        sites=folder / "stations.csv",
        value="ozone_ppb",
        x="x_km",
        y="y_km",
        crs=CMAQ,
        site="station",
        time="date",
    )
    return data[np.isfinite(data.values) & (data.covariates("cv_fold")[:, 0] != fold)]


def compile_time(model: SkewT, data: Stations) -> float:
    """Take one step, so that compiling, or reading compiled code, is left out of later timings."""
    kernel, rng = model.kernel(data), np.random.default_rng(0)
    with measure() as cost:
        kernel.step(kernel.start(rng), rng, None)
    return cost.cpu


@suite.case
def speed(record: Record) -> None:
    """Effective draws on US ozone.

    400 sites by 31 days, 15 knots, censored at the median. The default sampler: four chains until
    converged. Warm-up is counted.
    """
    data = ozone(fold=1)
    record.row("CPU s to compile or load compiled code", compile_time(FULL, data))
    with measure() as cost:
        fit = FULL.fit(data, seed=1)
    summary = fit.summary()
    pace = cost.cpu / summary["ess_bulk"].min()
    record.row(
        f"CPU s an effective draw of the slowest parameter ({summary['ess_bulk'].idxmin()})",
        pace,
        other="9.5 (the author's R code)",
        target="at most 0.19",
        met=pace <= 0.19,
    )
    record.row("CPU s", cost.cpu)
    record.row("Wall s", cost.wall, target="about 60 on two cores")
    record.row("Draws a chain", fit.posterior.watched.shape[1])
    record.row("Converged", fit.converged)
    record.table(summary)
    if pace > 0.19:
        record.note(
            "The likely cause is the partition, which stays autocorrelated for long even with the "
            "scalar parameters held fixed. The author's figure is from one chain of 400 draws, "
            "which cannot show differences between chains."
        )


def max_stable(**settings: object) -> MaxStable:
    """The rival: Reich and Shaby's model, on 25 Gaussian kernels."""
    return MaxStable(basis="kernel", rank=25, time_trend=False, **settings)


@suite.case
def brier(record: Record) -> None:
    """Brier scores on US ozone.

    The paper's two folds of 400 sites. Intervals come from resampling sites. Each fit has two
    chains of 80 draws (the max-stable, one of 100), too few to count as converged. The targets
    apply to whichever skew-t model scores better at the 0.99 quantile on these same folds.
    """
    skew_t = {"8 knots": SkewT(covariates=["cmaq_z"], knots=8), "15 knots, censored": FULL}
    rival = {"max-stable": max_stable(covariates=["cmaq_z"], threshold=tf.Quantile(0.5))}
    models = {"Gaussian": GaussianProcess(covariates=["cmaq_z"])} | skew_t | rival
    samplers = dict.fromkeys(models, tf.Sampler(chains=2, warmup=40, draws=80))
    result = tf.compare(
        models,
        ozone(),
        folds=tf.folds.from_column("cv_fold"),
        thresholds=[tf.Quantile(level) for level in LEVELS],
        sampler=samplers | dict.fromkeys(rival, tf.Sampler(chains=1, warmup=20, draws=100)),
        seed=1,
    )
    for name, reason in result.failures.items():
        record.note(f"{name} failed: {reason}")
    columns, relative = [f"brier_q{level}" for level in LEVELS], result.relative_to("Gaussian")
    text = relative.apply(lambda r: f"{r.ratio:.3f} ({r.lower:.3f} to {r.upper:.3f})", axis=1)
    table = text.unstack()[columns]
    table.loc["Gaussian, absolute"] = result.scores.loc["Gaussian", columns].map("{:.5f}".format)
    table.columns = [f"q({level})" for level in LEVELS]
    record.table(table, "Brier score over the Gaussian model's, with its 95% interval")
    ratios = relative["ratio"].unstack().loc[list(skew_t)]
    better = ratios["brier_q0.99"].idxmin()
    for level, most, paper in ((0.9, 1.01, 0.992), (0.95, 1.01, 0.988), (0.99, 0.97, 0.946)):
        ratio = ratios.loc[better, f"brier_q{level}"]
        record.row(
            f"Relative Brier score at q({level}), {better}",
            ratio,
            other=f"{paper} (the paper's best)",
            target=f"at most {most}",
            met=ratio <= most,
        )
    record.table(
        result.scores[["rmse", "crps", "coverage", "converged"]], "Over all readings, in ppb"
    )


@suite.case
def scaling(record: Record) -> None:
    """The cost of an iteration at 400 and 4,000 sites.

    31 days of the five-knot design, fitted with 15 knots and censored at the median, by the default
    route for each size. Twenty iterations are timed after ten of warm-up.
    """
    model, seconds = SkewT(knots=15, threshold=tf.Quantile(0.5)), {}
    for sites in (400, 4000):
        data = simulate_extremes("skew_t_5", sites=sites, days=31, seed=1)
        with measure() as cost:
            kernel, rng = model.kernel(data), np.random.default_rng(1)
            state = kernel.start(rng)
            for iteration in range(10):
                kernel.step(state, rng, iteration / 10)
            began = time.process_time()
            for _ in range(20):
                kernel.scalars(kernel.step(state, rng, None))
                kernel.watched(state)
            seconds[sites] = (time.process_time() - began) / 20
        route = "Vecchia" if kernel.neighbours else "exact"
        record.row(f"CPU s an iteration, {sites:,} sites ({route})", seconds[sites])
    ratio = seconds[4000] / seconds[400]
    record.row("Ratio", ratio, target="at most 15", met=ratio <= 15)
    record.row("Peak MB, 4,000 sites", cost.peak_mb, target="under 2,000", met=cost.peak_mb < 2000)


@suite.case
def numpyro(record: Record) -> None:
    """The one-knot censored model beside NumPyro.

    The 40 monitors of the first fold's training set that are nearest to Atlanta, 31 days, censored
    at the median, with the same priors. JAX has no Bessel function with a gradient in its order, so
    the peer integrates for it on a grid of distances. Warm-up is counted and compilation is not.
    """
    try:
        from benchmarks.peers.skewt_numpyro import sample
    except ImportError as error:
        raise Skipped("NumPyro is not installed") from error

    data = ozone(fold=1)
    away = np.hypot(data.x - 1160, data.y + 600)
    data = data[away <= np.sort(away[data.site_index.first])[39]]
    model = SkewT(covariates=["cmaq_z"], threshold=tf.Quantile(0.5), skew=True)
    compile_time(model, data)
    with measure() as cost:
        ours = model.fit(data, seed=1).summary()
    draws, seconds, compiling = sample(model.kernel(data), chains=2, warmup=150, draws=200, seed=1)
    peer = Posterior(scalars=draws, watched=np.empty((2, 200, 0)), latent={}).summary()
    pace, other = cost.cpu / ours["ess_bulk"].min(), seconds / peer["ess_bulk"].min()
    record.row("CPU s an effective draw, slowest parameter", pace, other=f"{other:.3g} (NumPyro)")
    record.row("Times as fast", other / pace, target="at least 10", met=other >= 10 * pace)
    record.row("Peak MB", cost.peak_mb)
    ours = ours.loc[peer.index]
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (ours, peer)))
    gaps = (ours["mean"] - peer["mean"]) / error
    worst = gaps.abs().max()
    record.row("Largest gap in means, in standard errors", worst, target="under 4", met=worst < 4)
    columns = ["mean", "sd", "ess_bulk"]
    record.table(ours[columns].join(peer[columns].add_prefix("NumPyro ")).assign(gap=gaps))
    record.note(f"NumPyro took a further {compiling:.0f} CPU s to compile.")


PAPER = {  # q(0.95) and q(0.99), from the author's archive of 50 data sets
    "gaussian": "1.001 1.000 1.014 1.004 1.002 1.001 1.013 1.003 1.134 1.185",
    "skew_t_1": "0.981 0.960 0.988 0.969 0.989 0.986 1.055 1.148 1.296 1.269",
    "skew_t_5": "0.994 0.972 0.968 0.966 0.912 0.856 0.928 0.900 1.279 1.487",
    "reich_shaby": "1.004 0.977 1.014 0.966 1.042 1.000 1.011 0.976 0.957 0.913",
    "brown_resnick": "0.424 0.811 0.362 0.760 0.380 0.742 0.347 0.706 0.357 0.684",
}
HIGH, PLANE = tf.Quantile(0.8), ["x", "y"]
STUDY = {
    "skew-t, 1 knot": SkewT(covariates=PLANE),
    "t, 1 knot, censored": SkewT(covariates=PLANE, threshold=HIGH, skew=False),
    "skew-t, 5 knots": SkewT(covariates=PLANE, knots=5),
    "t, 5 knots, censored": SkewT(covariates=PLANE, knots=5, threshold=HIGH, skew=False),
    "max-stable, censored": max_stable(threshold=HIGH),
}


@suite.case
def simulation(record: Record) -> None:
    """The paper's simulation study.

    100 sites fitted and 44 scored, on 50 days; "censored" is at the 0.8 quantile. Each fit is one
    chain of 100 draws, and is not checked for convergence. The paper has 50 data sets for each
    design (`--replicates 50`); with few, the ratios at high levels are noisy. The max-stable model
    has 25 kernels, where the Reich-Shaby design has 144.
    """
    replicates, sampler, rows = record.replicates(1), tf.Sampler(chains=1, warmup=30, draws=100), []
    for design, figures in PAPER.items():
        scores = dict.fromkeys(["Gaussian", *STUDY], np.zeros(4))
        for seed in range(replicates):
            data = simulate_extremes(design, seed=seed)
            train, test = data[data.site <= "100"], data[data.site > "100"]
            levels = np.quantile(data.values, LEVELS[:4])
            for name, model in ({"Gaussian": GaussianProcess(covariates=PLANE)} | STUDY).items():
                found = model.fit(train, seed=seed, sampler=sampler).predict(test)
                errors = [found.exceedance(level) - (test.values > level) for level in levels]
                scores[name] = scores[name] + np.square(errors).mean(axis=1) / replicates
        paper = np.reshape(figures.split(), (-1, 2))
        for name, published in zip(STUDY, paper, strict=True):
            ratios = (f"{ratio:.3f}" for ratio in scores[name] / scores["Gaussian"])
            rows.append((design, name, *ratios, *published))
    columns = [f"q({level})" for level in LEVELS[:4]] + ["paper q(0.95)", "paper q(0.99)"]
    record.table(
        pd.DataFrame(rows, columns=["data", "fit", *columns]),
        f"Brier score over the Gaussian model's; data sets for each design: {replicates}",
    )


if __name__ == "__main__":
    suite.main()
