"""Rare binary data: the desert shrubs and simulations of Morris and Reich, and NumPyro."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import tailfield as tf
from benchmarks.harness import Record, Skipped, Suite, measure, real_data
from tailfield import extremes
from tailfield.core.posterior import Posterior
from tailfield.core.scores import auroc, brier

suite = Suite("binary", "Rare binary data")

LINKS = {
    "GEV": extremes.GevLink(),
    "probit": extremes.SpatialProbit(),
    "logit": extremes.SpatialLogit(),
}
SIMULATORS = {
    "GEV": extremes.simulate_gev_presence,
    "logistic": extremes.simulate_logistic_presence,
    "hotspot": extremes.simulate_hotspot_presence,
}
# Morris and Reich's Brier x 100 and AUROC for the GEV, probit and logit links, over 50 samples.
PUBLISHED = {
    ("tamarix", 100, "cluster"): ((5.120, 5.039, 5.382), (0.732, 0.731, 0.699)),
    ("tamarix", 100, "random"): ((4.997, 4.938, 5.500), (0.798, 0.802, 0.636)),
    ("tamarix", 250, "cluster"): ((4.779, 4.657, 4.950), (0.771, 0.784, 0.798)),
    ("tamarix", 250, "random"): ((4.823, 4.735, 5.120), (0.827, 0.851, 0.717)),
    ("hedysarum", 100, "cluster"): ((1.765, 1.831, 1.679), (0.642, 0.617, 0.573)),
    ("hedysarum", 100, "random"): ((1.914, 1.996, 1.685), (0.686, 0.683, 0.587)),
    ("hedysarum", 250, "cluster"): ((1.667, 1.657, 1.679), (0.659, 0.648, 0.566)),
    ("hedysarum", 250, "random"): ((1.691, 1.666, 1.684), (0.691, 0.709, 0.574)),
    ("GEV", 100, "cluster"): ((3.10, 2.45, 2.79), (0.926, 0.942, 0.900)),
    ("GEV", 100, "random"): ((2.92, 2.54, 2.92), (0.938, 0.951, 0.879)),
    ("GEV", 250, "cluster"): ((2.18, 1.87, 2.05), (0.951, 0.948, 0.922)),
    ("GEV", 250, "random"): ((2.29, 2.06, 2.26), (0.949, 0.949, 0.908)),
    ("logistic", 100, "cluster"): ((5.29, 4.94, 5.10), (0.659, 0.676, 0.643)),
    ("logistic", 100, "random"): ((5.32, 5.09, 5.34), (0.690, 0.693, 0.613)),
    ("logistic", 250, "cluster"): ((4.81, 4.55, 4.66), (0.731, 0.749, 0.714)),
    ("logistic", 250, "random"): ((4.86, 4.63, 5.01), (0.742, 0.760, 0.698)),
    ("hotspot", 100, "cluster"): ((2.29, 2.01, 1.81), (0.841, 0.833, 0.824)),
    ("hotspot", 100, "random"): ((2.09, 1.87, 2.13), (0.885, 0.906, 0.844)),
    ("hotspot", 250, "cluster"): ((1.65, 1.25, 1.40), (0.934, 0.949, 0.939)),
    ("hotspot", 250, "random"): ((1.53, 1.31, 1.63), (0.947, 0.960, 0.918)),
}
BRIER, AUROC, SPEED = "Brier x 100", "AUROC", "CPU s per effective draw"
BANDS = ["under 1.5%", "1.5 to 3%", "3 to 6%", "over 6%"]
SCORED_CELLS = 2_000  # of each outcome


def compile_samplers() -> float:
    """Run each sampler for a moment, and return the CPU seconds that took."""
    x, y = np.random.default_rng(1).random((2, 12))
    with measure() as cost, warnings.catch_warnings():
        warnings.simplefilter("ignore", tf.ConvergenceWarning)
        for model in LINKS.values():
            survey = tf.Stations.from_arrays(x, y, values=np.arange(12) < 4)
            model.fit(survey, seed=1, sampler=tf.Sampler(chains=1, warmup=0, draws=4))
    return cost.cpu


def score(target: tf.Stations, chances: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    return {
        BRIER: 100 * np.average(brier(target.values, chances), weights=weights),
        AUROC: auroc(target.values, chances, weights),
    }


def unsampled(census: tf.Stations, mask: np.ndarray, seed: int) -> tuple[tf.Stations, np.ndarray]:
    """Unsampled cells of each outcome, at random, and how many cells each stands for."""
    rng, weights = np.random.default_rng(seed), np.zeros(len(census))
    for outcome in (0, 1):
        cells = np.flatnonzero(~mask & (census.values == outcome))
        chosen = rng.permutation(cells)[:SCORED_CELLS]
        weights[chosen] = len(cells) / len(chosen)
    return census[weights > 0], weights[weights > 0]


def fit_and_score(survey: tf.Stations, targets: dict, seed: int, reach: float) -> list[dict]:
    """A row for each link, the prevalence and a kernel smoother with that reach, on each target."""
    rows, share = [], survey.values.mean()
    for name, model in LINKS.items():
        with measure() as cost:
            fit = model.fit(survey, seed=seed)
        facts = {
            "model": name,
            SPEED: cost.cpu / fit.posterior.least_ess,
            "converged": fit.converged,
        }
        for on, (target, weights) in targets.items():
            rows.append(facts | {"on": on} | score(target, fit.predict(target).mean, weights))
    for on, (target, weights) in targets.items():
        near = np.exp(-cdist(np.c_[target.x, target.y], np.c_[survey.x, survey.y]) / reach)
        baselines = {
            "kernel smoother": (near @ survey.values + share) / (near.sum(axis=1) + 1),
            "prevalence": np.full(len(target), share),
        }
        rows += [{"model": k, "on": on} | score(target, p, weights) for k, p in baselines.items()]
    print(f"sample {seed}: {len(survey)} sites, {survey.values.sum():.0f} presences", flush=True)
    return [row | {"replicate": seed} for row in rows]


def shrub_study(species: str, size: int, design: str, replicates: int) -> pd.DataFrame:
    folder = real_data("desert_plants")
    fine, coarse = (
        tf.read_stations(folder / name, value=species, x="x_m", y="y_m", crs="local")
        for name in ("grid_5m.csv", "grid_10m.csv")
    )
    # The paper scales each grid's centres to the unit square, which stretches the coarse one.
    stretched = ((axis - 5) * 995 / 990 + 2.5 for axis in (coarse.x, coarse.y))
    coarse = tf.Stations.from_arrays(*stretched, values=coarse.values)
    samples = pd.read_csv(folder / "samples.csv").set_index(["species", "n_initial", "design"])
    samples, rows = samples.sort_index().loc[species, size, design].sort_values("replicate"), []
    for seed, cells in enumerate(samples["cells"][:replicates], 1):
        mask = np.isin(np.arange(1, len(fine) + 1), np.array(cells.split(), dtype=int))
        targets = {"10 m": (coarse, np.ones(len(coarse))), "5 m": unsampled(fine, mask, seed)}
        rows += fit_and_score(fine[mask], targets, seed, reach=40)
    return pd.DataFrame(rows)


def simulation_study(truth: str, size: int, design: str, replicates: int) -> pd.DataFrame:
    rows, seed = [], 0
    for _ in range(replicates):
        while True:  # as in the paper, a census needs 50 presences and a sample 3
            seed += 1
            census = SIMULATORS[truth](seed=seed)
            mask = extremes.cluster_sample(census, size, seed=seed + 10_000)
            if design == "random":
                mask = extremes.random_sample(census, mask.sum(), seed=seed + 20_000)
            if census.values.sum() >= 50 and 3 <= census.values[mask].sum() <= mask.sum() - 3:
                break
        found = fit_and_score(census[mask], {"": unsampled(census, mask, seed)}, seed, reach=0.04)
        rows += [row | {"rareness": census.values.mean()} for row in found]
    return pd.DataFrame(rows)


def averages(results: pd.DataFrame, setting: tuple | None = None) -> pd.DataFrame:
    """Mean scores with their standard errors, beside the paper's for a `setting`."""
    groups, table = results.groupby("model", sort=False), {}
    for place, name in enumerate((BRIER, AUROC)):
        table |= {name: groups[name].mean(), f"{name}, s.e.": groups[name].sem().round(3)}
        if setting:
            table[f"{name}, paper"] = pd.Series(PUBLISHED[setting][place], index=list(LINKS))
    return pd.DataFrame(table, index=pd.Index(results["model"].unique(), name="model"))


def show(record: Record, table: pd.DataFrame, caption: str) -> None:
    record.table(table.astype(object).where(table.notna(), None), caption)


def count_converged(record: Record, results: pd.DataFrame) -> None:
    flags = results["converged"].dropna()
    record.row(
        "Fits that converged", f"{flags.sum()} of {len(flags)}", met=flags.all(), target="all"
    )


def shrub_tables(record: Record, species: str, replicates: int) -> tuple[pd.DataFrame, ...]:
    record.row("Loading or compiling the samplers, CPU s", compile_samplers())
    results = shrub_study(species, 250, "cluster", replicates)
    coarse, fine = (results[results["on"] == on] for on in ("10 m", "5 m"))
    paper, honest = averages(coarse, (species, 250, "cluster")), averages(fine)
    show(record, paper, f"The paper's protocol, {replicates} samples")
    show(record, honest, f"Unsampled 5 m cells, {replicates} samples")
    count_converged(record, fine)
    return fine, paper, honest


@suite.case
def tamarix(record: Record) -> None:
    """Tamarix, cluster samples of 250.

    Default fits, warm-up included, to the first few of the paper's 50 samples of 5 m cells. The
    paper scores on the whole 10 m grid, where presence is twice as common. The honest scores are on
    unsampled 5 m cells: every presence, and 2,000 random absences weighted to stand for all. The
    smoother has weights exp(-distance / 40 m) and one pseudo-observation at the prevalence.
    """
    fine, paper, honest = shrub_tables(record, "tamarix", record.replicates(8))
    for name in LINKS:
        speeds = fine.loc[fine["model"] == name, SPEED]
        other = "authors' code: 7.6" if name == "GEV" else None
        record.row(f"{name}: {SPEED}, median sample", speeds.median(), other=other)
        met = speeds.max() <= 0.15
        record.row(f"{name}: {SPEED}, slowest sample", speeds.max(), target="at most 0.15", met=met)
    best = paper.loc[list(LINKS), BRIER].idxmin()
    for name, what, goal in (("GEV", BRIER, 4.78), ("GEV", AUROC, 0.77), (best, BRIER, 4.66)):
        found, error = paper.loc[name, [what, f"{what}, s.e."]]
        shortfall, bound = (found - goal, "most") if what == BRIER else (goal - found, "least")
        record.row(
            f"Paper's protocol, {name}{' (the best link)' * (goal == 4.66)}: {what}",
            f"{found:.3f} (s.e. {error:.3f})",
            target=f"at {bound} {goal}, allowing one s.e.",
            met=shortfall <= error,
        )
    best = honest.loc[list(LINKS), BRIER].idxmin()
    for what, sign in ((BRIER, 1), (AUROC, -1)):
        ours, smoother = honest.loc[[best, "kernel smoother"], what]
        record.row(
            f"Unsampled cells, {best} (the best link): {what}",
            ours,
            other=f"kernel smoother: {smoother:.4g}",
            target="better than the smoother",
            met=sign * ours < sign * smoother,
        )
    record.note("The best link is the one with the lowest Brier score on the cells scored.")


@suite.case
def hedysarum(record: Record) -> None:
    """Hedysarum, cluster samples of 250.

    As for Tamarix. This shrub is in 0.54% of the 5 m cells and 1.69% of the 10 m cells.
    """
    shrub_tables(record, "hedysarum", record.replicates(4))


@suite.case
def simulations(record: Record) -> None:
    """Simulated censuses, cluster samples of 100.

    The paper's three designs on 100 by 100 cells, scored on unsampled cells: up to 2,000 of each
    outcome, weighted to stand for all. The logistic field has sd 1, since the paper's stated 10
    does not give its prevalences. Censuses differ widely, so a few of them compare the links with
    each other, but not with the paper's means over 50.
    """
    count, studies = record.replicates(4), {}
    for truth in SIMULATORS:
        studies[truth] = simulation_study(truth, 100, "cluster", count)
        table = averages(studies[truth], (truth, 100, "cluster"))
        show(record, table, f"{truth} censuses, {count} replicates")
    results = pd.concat(studies, names=["census"]).reset_index("census")
    count_converged(record, results)
    links = results[results["model"].isin(list(LINKS))]
    bands = pd.cut(links["rareness"], [0, 0.015, 0.03, 0.06, 1], labels=BANDS).rename("occupied")
    groups = links.groupby(["census", bands, "model"], observed=True)[AUROC]
    table = groups.mean().unstack()[list(LINKS)].assign(censuses=groups.size().unstack()["GEV"])
    record.table(table, "AUROC against rareness")


@suite.case
def other_designs(record: Record) -> None:
    """The rest of the paper's tables.

    Samples of 100 and 250, cluster and random, wherever the cases above leave them out. Shrubs are
    scored by the paper's protocol.
    """
    count, tables, studies = record.replicates(2), {}, []
    for setting in PUBLISHED:
        simulated = setting[0] in SIMULATORS
        if setting[1:] != (100 if simulated else 250, "cluster"):
            results = (simulation_study if simulated else shrub_study)(*setting, count)
            studies.append(results[results["on"] != "5 m"])
            tables[setting] = averages(studies[-1], setting).drop("kernel smoother")
    show(record, pd.concat(tables, names=["data", "size", "design"]), f"{count} replicates")
    count_converged(record, pd.concat(studies))


class TamedGevLink(extremes.GevLink):
    """With a prior that keeps the dependence away from zero, where NUTS sticks."""

    priors = replace(extremes.GevLink.priors, dependence_beta=(15.0, 15.0))


def beside_numpyro(record: Record, link: str, sites: int, draws: int) -> None:
    try:
        from benchmarks.peers import binary as peer
    except ModuleNotFoundError as error:
        raise Skipped(f"{error.name} is not installed") from error
    census = extremes.simulate_gev_presence(prevalence=0.15, dependence=0.5, seed=1)
    survey = census[extremes.random_sample(census, sites, seed=1)]
    compilation = compile_samplers()
    with measure() as cost:
        fit = (TamedGevLink() if link == "GEV" else LINKS[link]).fit(survey, seed=1)
    points = fit.layout.locate(survey)
    data = cdist(points, points), survey.values > 0
    model = (
        (peer.gev_link, *data) if link == "GEV" else (peer.gaussian_link, *data, link == "logit")
    )
    found, seconds, compiling = peer.sample(*model, warmup=max(200, draws // 10), draws=draws)

    names = [name for name in fit.posterior.scalars if name in found]
    found[names[-1]] = found[names[-1]] * fit.layout.extent  # the bandwidth or the range
    scalars = {name: found[name][None] for name in names}
    theirs = Posterior(scalars=scalars, watched=np.empty((1, draws, 0)), latent={}).summary()
    ours = fit.summary().loc[names]
    speed, other = cost.cpu / fit.posterior.least_ess, seconds / theirs["ess_bulk"].min()
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (ours, theirs)))
    gap = ((ours["mean"] - theirs["mean"]).abs() / error).max()
    record.row(f"{link}: {SPEED}", speed, other=f"NumPyro: {other:.3g}")
    record.row(f"{link}: speed-up", other / speed, target="at least 10", met=other >= 10 * speed)
    record.row(f"{link}: largest gap in means, in s.e.", gap, target="at most 3", met=gap <= 3)
    record.row(
        f"{link}: loading or compiling, CPU s", compilation, other=f"NumPyro: {compiling:.1f}"
    )
    columns = ["mean", "sd", "rhat", "ess_bulk"]
    table = ours[columns].join(theirs[columns].add_suffix(", NumPyro"))
    record.table(table, f"{link}: {sites} sites, {survey.values.sum():.0f} presences")
    if theirs["rhat"].max() > 1.05:
        record.note(f"NUTS had not converged on the {link} link, so its figures are rough.")


@suite.case
def numpyro_gev(record: Record) -> None:
    """The GEV link beside NumPyro.

    The same model and priors under NUTS, on 60 random cells of a simulated census. Both times
    include warm-up and leave out compilation. Both give the dependence a Beta(15, 15) prior, since
    under the default Beta(2, 5) NUTS sticks where it is small.
    """
    beside_numpyro(record, "GEV", 60, 4000)


@suite.case
def numpyro_gev_larger(record: Record) -> None:
    """The GEV link beside NumPyro, on a survey of the paper's size.

    As above, on 150 cells. The cost of a NUTS gradient grows with the square of the sites.
    """
    beside_numpyro(record, "GEV", 150, 600)


@suite.case
def numpyro_gaussian(record: Record) -> None:
    """The probit and logit links beside NumPyro.

    The default priors, on 150 cells. NumPyro has the exact exponential covariance, so agreement
    also checks our ladder of ranges.
    """
    for link in ("probit", "logit"):
        beside_numpyro(record, link, 150, 600)


if __name__ == "__main__":
    suite.main()
