"""The warped downscaler: the paper's Table 1, its size, NumPyro, and two real forecasts."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import tailfield as tf
from benchmarks.harness import Record, Suite, measure, real_data
from tailfield.core.posterior import Posterior
from tailfield.core.precisions import grid_adjacency
from tailfield.core.settings import current
from tailfield.data import cell_size, grid_crs
from tailfield.downscaling import WarpedDownscaler, simulate_scenario, spectral_layers

suite = Suite("downscaling", "Warped spectral downscaler")
warnings.simplefilter("ignore", tf.ConvergenceWarning)  # each case reports convergence itself
warnings.filterwarnings("ignore", "The readings fit")

SITES = 25, 50, 100
PAPER = {  # Table 1, the full model
    "plain": (1.03, 1.01, 1.00),
    "smoothed": (1.03, 1.01, 1.00),
    "translation": (1.19, 1.07, 1.09),
    "diffeomorphism": (1.17, 1.10, 1.12),
}


def four_models(proxy, **settings) -> dict[str, WarpedDownscaler]:
    names = "regression", "smooth", "warp", "both"
    return {
        name: WarpedDownscaler(proxy=proxy, warp=warp, smooth=smooth, **settings)
        for name, (warp, smooth) in zip(names, product((False, True), repeat=2), strict=True)
    }


def compile_kernels() -> float:
    forecast, stations = simulate_scenario("plain", sites=9, hours=4, shape=(9, 12), seed=1)
    with measure() as cost, tf.options(workers=1):
        WarpedDownscaler(proxy=forecast).fit(
            stations, sampler=tf.Sampler(warmup=2, draws=4), seed=1
        )
    return cost.cpu


def forecast_scores(kind: str, sites: int, seed: int) -> dict[str, float]:
    forecast, stations = simulate_scenario(kind, sites=sites, hours=120, seed=seed)
    early = stations.time_index.codes < 48
    later, scores = stations[~early], {}
    for name, model in four_models(forecast).items():
        sampler = (
            tf.Sampler(chains=2, warmup=30, draws=60) if name == "both" else tf.Laplace(draws=60)
        )
        fit = model.fit(stations[early], seed=seed, sampler=sampler)
        prediction = fit.predict(later)
        scores[name] = 1 + np.mean((prediction.mean - later.frame["mean"]) ** 2)
    scores["coverage"] = np.mean(np.abs(prediction.exceedance(later.values) - 0.5) < 0.475)
    return scores | {"flagged": fit.displacement()["significant"].mean()}


@suite.case
def table_1(record: Record) -> None:
    """The paper's Table 1.

    Simulated plumes on 200 x 95 cells; 48 hours to fit and the next 72 to forecast. The MSE is the
    noise's 1.0 plus the squared gap to the true mean. The full model has default settings and two
    short chains of 60 draws, enough for a mean; the other three use `tf.Laplace`. The paper has 30
    replicates, on a smoke forecast that is not available.
    """
    count, rows = record.replicates(5), {}
    for (number, kind), (place, sites) in product(enumerate(PAPER), enumerate(SITES)):
        seeds = range(10_000 * number + 100 * sites, 10_000 * number + 100 * sites + count)
        each = pd.DataFrame([forecast_scores(kind, sites, seed) for seed in seeds])
        rows[kind, sites] = dict(each.mean()) | {"worst of both": each["both"].max()}
        mse, limit = each["both"].mean(), 1.03 if number < 2 else 1.10 if sites == 25 else 1.05
        what, paper = f"MSE, {kind}, {sites} stations", f"paper {PAPER[kind][place]:.2f}"
        record.row(what, mse, other=paper, target=f"at most {limit:.2f}", met=mse <= limit)
    table = pd.DataFrame(rows).T.rename_axis(["scenario", "stations"])
    flagged = table.loc[["plain", "smoothed"], "flagged"].max()
    what = "Share of sites flagged with no warp, worst row"
    record.row(what, flagged, target="at most 0.1", met=flagged <= 0.1)
    low, high = table["coverage"].agg(["min", "max"])
    met = low >= 0.93 and high <= 0.97
    record.row("Coverage", f"{low:.3f} to {high:.3f}", target="0.93 to 0.97", met=met)
    caption = f"Mean of {count} replicates. Coverage and flagged sites are the full model's."
    record.table(table.round(3), caption)


@suite.case
def paper_size(record: Record) -> None:
    """The paper's size.

    200 x 95 cells, 55 stations, 18 hours, 15 layers and 11 x 5 knots, with the default sampler,
    from the raw forecast to convergence: in one process, then with workers if there are any. Their
    memory is summed, which counts shared libraries (about 170 MB) again for each. One chain of the
    authors' R code takes about 10 minutes.
    """
    record.row("CPU s to compile or load the loops", compile_kernels())
    for workers in sorted({1, min(current().workers, 2)}):
        for kind in ("translation", "diffeomorphism"):
            forecast, stations = simulate_scenario(kind, sites=55, hours=18, seed=1)
            with measure() as cost, tf.options(workers=workers):
                fit = WarpedDownscaler(proxy=forecast).fit(stations, seed=1)
            what = f"{kind}, {'one process' if workers == 1 else 'two workers'}"
            clock, seconds = ("CPU", cost.cpu) if workers == 1 else ("Wall", cost.wall)
            met = fit.converged and seconds <= 20
            # The target is for two cores: one core can meet it, but cannot miss it.
            met = met if met or workers == 2 else None
            record.row(f"{clock} s, {what}", seconds, target="20 on two cores", met=met)
            peak = cost.peak_mb
            record.row(f"Peak MB, {what}", peak, target="at most 1000", met=peak <= 1000)
            if workers == 1:
                rhat, ess = fit.posterior.diagnostics["rhat"].max(), fit.posterior.least_ess
                record.row(f"Largest R-hat and least ESS, {kind}", f"{rhat:.4f}, {ess:.0f}")


def peer_problem(model: WarpedDownscaler, stations: tf.Stations) -> tuple:
    """The peer's data, our posterior mode in its parameters, and the units."""
    from benchmarks.peers.downscaling_numpyro import car_factor

    kernel, knots = model._kernel(stations)
    regression, geometry, mode = kernel.regression, kernel.moves.geometry, kernel.moves.basins[0]
    layers = spectral_layers(kernel.units.forecast.apply(model.proxy), model.layers)
    lattice = grid_adjacency(knots[::-1]).toarray()
    data = (
        regression.tabulate(regression.values)[1],
        layers.transpose("y", "x", "time", "layer").to_numpy(),
        regression.position.T,
        geometry.splines,
        lattice,
    )
    _, collapsed = regression.at(geometry.position(mode.warp), mode.linear_hyper.position)
    variance = collapsed.rate / regression.noise_shape
    surface, level, slopes = np.split(collapsed.mean, [len(lattice), len(lattice) + 1])
    start = {"variance": variance, "level": level[0], "shift": geometry.shift(mode.warp)}
    terms = {
        "intercept": (lattice, regression.intercept.vectors @ surface[:, None] / variance**0.5),
        "layer": (
            grid_adjacency((1, model.layers)).toarray(),
            regression.spectrum.vectors @ slopes[:, None] / variance**0.5,
        ),
        "warp": (lattice, geometry.vectors[:, 1:] @ mode.warp.reshape(2, -1).T[1:]),
    }
    hypers = np.r_[mode.linear_hyper.position, mode.warp_hyper.position].reshape(3, 2)
    for (name, (adjacency, coefficients)), hyper in zip(terms.items(), hypers, strict=True):
        scale, dependence = np.exp(hyper[0]), expit(hyper[1])
        white = car_factor(adjacency, dependence) @ coefficients / scale
        start |= {f"{name}_scale": scale, f"{name}_dependence": dependence, f"{name}_white": white}
    return data, start, kernel.units


@suite.case
def numpyro(record: Record) -> None:
    """Against NumPyro.

    A translation on 100 x 48 cells, with 20 stations, 12 hours and 8 layers. NUTS starts at the
    mode that our search finds, and runs two chains of 150 + 200 iterations. Speed is the bulk ESS
    of the slowest scalar a CPU second, with warm-up and our search, and without compilation.
    """
    from benchmarks.peers.downscaling_numpyro import sample

    forecast, stations = simulate_scenario(
        "translation", sites=20, hours=12, shape=(48, 100), seed=1
    )
    model, compiling = WarpedDownscaler(proxy=forecast, layers=8), compile_kernels()
    with measure() as cost, tf.options(workers=1):
        ours = model.fit(stations, seed=1).posterior
    data, start, units = peer_problem(model, stations)
    with measure() as peer_cost:
        found, seconds, peer_compiling = sample(data, start, chains=2, warmup=150, draws=200)

    scale, noise = units.response.scale, units.response.scale * np.sqrt(found["variance"])
    scalars = {name: found[name] for name in found if name.endswith(("dependence", "warp_scale"))}
    scalars |= {
        "noise_sd": noise,
        "intercept_scale": noise * found["intercept_scale"],
        "layer_scale": noise * found["layer_scale"] / units.forecast.scale,
        "mean_dx": units.cell[0] * found["displacement"][..., 0],
        "mean_dy": units.cell[1] * found["displacement"][..., 1],
        "log_likelihood": found["log_likelihood"] - len(stations) * np.log(scale),
    }
    for layer in range(model.layers):
        scalars[f"layer[{layer + 1}]"] = found["slopes"][..., layer] * scale / units.forecast.scale
    peer = Posterior(scalars=scalars, watched=np.empty((*noise.shape, 0)), latent={})

    a, b = ours.summary().loc[list(scalars)], peer.summary()
    errors = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    gap = ((a["mean"] - b["mean"]).abs() / errors).max()
    speed, peer_speed = ours.least_ess / cost.cpu, peer.least_ess / seconds
    record.row("Effective draws a CPU second", speed, other=f"NumPyro {peer_speed:.3g}")
    record.row("Ratio", speed / peer_speed, target="at least 10", met=speed >= 10 * peer_speed)
    what = f"Largest gap among {len(a)} posterior means, in Monte Carlo errors"
    record.row(what, gap, target="below 4", met=gap < 4)
    record.row("Least ESS", ours.least_ess, other=f"NumPyro {peer.least_ess:.0f}")
    record.row("CPU s to sample", cost.cpu, other=f"NumPyro {seconds:.0f}")
    record.row("CPU s to compile or load", compiling, other=f"NumPyro {peer_compiling:.0f}")
    record.row("Peak MB", cost.peak_mb, other=f"NumPyro {peer_cost.peak_mb:.0f}")


@suite.case
def cmaq(record: Record) -> None:
    """CMAQ and PM2.5 monitors, south-eastern United States, June 2004.

    331 daily readings at 34 sites, on the log1p scale, scored in micrograms a cubic metre on five
    folds of whole sites. Folds use two chains of 250 draws, too few to count as converged. The
    displacement is from all readings, with the default sampler.
    """
    folder = real_data("southeast_pm25")
    where = {"x": "lon", "y": "lat", "crs": "EPSG:4326", "site": "site_id", "time": "date"}
    monitors = tf.read_stations(folder / "monitors_june_2004.csv", value="pm25", **where)
    models = four_models(
        tf.read_grid(folder / "grids_june_2004.nc", "cmaq_pm25"), transform="log1p"
    )
    sampler = tf.Sampler(chains=2, warmup=50, draws=250)
    result = tf.compare(models, monitors, folds=tf.folds.by_site(5), seed=1, sampler=sampler)
    record.table(result.scores[["rmse", "mae", "crps", "coverage"]].round(3), "Held-out scores")
    ratios = result.relative_to("smooth").xs("crps", level="score").round(3)
    record.table(ratios, "CRPS over that of smoothing alone, with 95% intervals")
    with measure() as cost:
        fit = models["both"].fit(monitors, seed=1)
    record.row("Full model converged", fit.converged)
    record.row("CPU s", cost.cpu)
    for axis in ("dx", "dy"):
        mean, lower, upper = fit.summary().loc[f"mean_{axis}", ["mean", "lower", "upper"]] / 1000
        record.row(f"Mean {axis}, km", f"{mean:.0f} ({lower:.0f} to {upper:.0f})")
    record.row("Share of sites flagged", fit.displacement()["significant"].mean())


def gauges(radar, count: int) -> tf.Stations:
    cells = np.random.default_rng(1).choice(radar.size, count, replace=False)
    row, column = np.divmod(cells, radar.sizes["x"])
    x, y, rain = radar["x"].values[column], radar["y"].values[row], radar.values[row, column]
    return tf.Stations.from_arrays(x, y, values=rain, crs=grid_crs(radar))


@suite.case
def wrf(record: Record) -> None:
    """A WRF forecast of one hour's rain, 1 June 2005.

    200 gauges are cells of the radar analysis drawn at random; 3,000 other cells are predicted.
    Fits are on the log1p scale, with four chains of 150 + 250 iterations, and scores are in mm/h.
    In the control, the gauges sample one field and the forecast is a copy moved by a known shift.
    """
    folder = real_data("icp_precipitation")
    radar, forecast = (
        tf.read_grid(folder / "case_20050601.nc", v) for v in ("obs0601", "wrf4ncar0531")
    )
    cells = gauges(radar, 3200)
    seen, unseen, rows = cells[:200], cells[200:], {}
    for name, model in four_models(forecast, transform="log1p").items():
        fit = model.fit(seen, seed=1, sampler=tf.Sampler(warmup=150, draws=250))
        prediction = fit.predict(unseen)
        rows[name] = {
            "rmse": np.sqrt(np.mean((prediction.mean - unseen.values) ** 2)),
            "crps": prediction.crps(unseen.values).mean(),
            "coverage": np.mean(np.abs(prediction.exceedance(unseen.values) - 0.5) < 0.475),
            "largest R-hat": fit.posterior.diagnostics["rhat"].max(),
            "modes": len(fit.modes()),
        }
    record.table(pd.DataFrame(rows).T.rename_axis("model").round(3), "Held-out scores")
    record.row("Gauges with rain", int((seen.values > 0).sum()))
    record.row(
        "RMSE of the gauges' mean", np.sqrt(np.mean((unseen.values - seen.values.mean()) ** 2))
    )

    truth, moved = (tf.read_grid(folder / "perturbed.nc", v) for v in ("pert000", "pert004"))
    model = WarpedDownscaler(proxy=moved, transform="log1p")
    mode = model.fit(gauges(truth, 200), seed=1, sampler=tf.Laplace()).modes().iloc[0]
    dx, dy = mode[["dx", "dy"]].to_numpy() / cell_size(moved)
    record.row("Shift found in the control, cells", f"{dx:.1f}, {dy:.1f}", other="truth 24, -40")


if __name__ == "__main__":
    suite.main()
