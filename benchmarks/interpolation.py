"""Loess and kriging: agreement with R, accuracy on real data, speed against peers, and scale."""

import dataclasses
import json
import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import tailfield as tf
from benchmarks.harness import ROOT, Cost, Record, Skipped, Suite, measure, real_data
from tailfield.data import Plane, Stations, make_grid
from tailfield.interpolation import Kriging, Loess, LoessKriging, Variogram

suite = Suite("interpolation", "Loess and kriging")

STATES = ["AZ", "CA", "CO", "ID", "MT", "ND", "NM", "NV", "OR", "SD", "UT", "WA", "WY"]
ELEVATION = "elevation_m"


def read(source: Path | pd.DataFrame, value: str) -> Stations:
    return tf.read_stations(source, value=value, x="lon", y="lat", crs=4326, site="station_id")


def west() -> Stations:
    table = pd.read_csv(real_data("western_us_temperature") / "normals_1981_2010.csv")
    return read(table[table["state"].isin(STATES)], "tmax_jun")


def terrain() -> xr.DataArray:
    return tf.read_grid(real_data("western_us_dem") / "dem.tif").rename(ELEVATION)


def compile_loess() -> Cost:
    with measure() as cost:
        Loess(span=1).fit(tf.examples.colorado()[0]).summary()
    return cost


def accuracy(record: Record, name: str, scores: pd.Series, most: float | None, other: str) -> None:
    mae, coverage = scores["mae"], scores["coverage"]
    goal = {} if most is None else {"target": f"at most {most}", "met": mae <= most}
    record.row(f"{name}: mean absolute error, °C", mae, other=other, **goal)
    goal = {} if most is None else {"target": "0.93 to 0.97", "met": 0.93 <= coverage <= 0.97}
    record.row(f"{name}: coverage of 95% intervals", coverage, **goal)


@suite.case
def agreement(record: Record) -> None:
    """Agreement with R's loess and gstat.

    90 simulated stations and 12 targets: six loess fits with `surface="direct"` and
    `statistics="exact"`, and four kriging models. `tests/interpolation/r_reference.R` froze them.
    """
    frozen = json.loads((ROOT / "tests/interpolation/r_reference.json").read_text())
    data, target = (
        Stations.from_arrays(
            t["x"], t["y"], values=t.get("value"), covariates={"height": t["height"]}
        )
        for t in (frozen["data"], frozen["target"])
    )
    gaps: dict[str, list] = {"Loess": [], "Kriging": []}
    for case in frozen["loess"]:
        model = Loess(**{key: case[key] for key in ("covariates", "span", "degree")})
        found = model.fit(data[case["rows"]]).predict(target, latent=True)
        gaps["Loess"].append([found.mean - case["mean"], found.sd - case["se"]])
    for case in frozen["kriging"]:
        model = Kriging(**{key: case[key] for key in ("covariates", "trend", "variogram")})
        found = model.fit(data).predict(target)
        gaps["Kriging"].append([found.mean - case["mean"], found.sd - case["sd"]])
    for name, most in (("Loess", 1e-8), ("Kriging", 1e-6)):
        largest = np.abs(gaps[name]).max(axis=(0, 2))
        for what, gap in zip(("mean", "standard error"), largest, strict=True):
            label = f"{name}: largest difference in a {what}"
            record.row(label, gap, target=f"at most {most:g}", met=gap <= most)


@suite.case
def colorado(record: Record) -> None:
    """Colorado, June 1990 maximum temperature.

    262 stations, each left out in turn, with elevation and default settings. The closed form holds
    the span and variogram fixed; the refits learn both anew for every station.
    """
    stations = read(real_data("colorado_climate") / "june_1990.csv", "tmax_c")
    stations = stations[np.isfinite(stations.values)]
    models = {kind.__name__: kind(covariates=ELEVATION) for kind in (LoessKriging, Loess, Kriging)}
    scores = tf.compare(models, stations, folds=tf.folds.leave_one_out()).scores
    accuracy(record, "LoessKriging", scores.loc["LoessKriging"], 0.87, "the paper's data: 0.93")
    accuracy(record, "Loess", scores.loc["Loess"], None, "R, by span: 0.861 to 0.913")
    accuracy(record, "Kriging", scores.loc["Kriging"], None, "gstat: 0.870")
    folds = tf.folds.leave_one_out(refit=True)
    scores = tf.compare({"both": models["LoessKriging"]}, stations, folds=folds).scores
    accuracy(record, "LoessKriging, refitted", scores.loc["both"], 0.87, "")


@suite.case
def western(record: Record) -> None:
    """Thirteen western states, normal June maximum temperature.

    2,569 stations in ten folds by row number, with elevation and default settings. Spans and
    variograms are learned inside each fold.
    """
    stations = west()
    stations = stations.with_columns({"fold": np.arange(len(stations)) % 10})
    models = {kind.__name__: kind(covariates=ELEVATION) for kind in (LoessKriging, Kriging)}
    scores = tf.compare(models, stations, folds=tf.folds.from_column("fold")).scores
    accuracy(record, "LoessKriging", scores.loc["LoessKriging"], 0.77, "R with gstat: 0.775")
    accuracy(record, "Kriging", scores.loc["Kriging"], 0.735, "gstat's best: 0.751")


@suite.case
def speed(record: Record) -> None:
    """Mean and standard error from 2,031 stations, beside R and PyKrige.

    Western stations and 5,000 cells of the terrain. The span is 0.35, the variogram spherical with
    a range of a fifth of the network's width, and every program kriges from all stations. Times are
    CPU seconds on one thread, to fit and predict: the best of three, and R's only run.
    """
    if not (shutil.which("Rscript") and find_spec("pykrige")):
        raise Skipped("needs R with gstat, and PyKrige")
    from pykrige import OrdinaryKriging

    rng, everyone = np.random.default_rng(1), west()
    plane = Plane.around(everyone)
    table = everyone.frame.drop_duplicates(["lon", "lat"]).sample(2031, random_state=1)
    cells = terrain().sel(y=slice(31.5, 49)).to_series().dropna().reset_index()
    cells = cells.iloc[rng.choice(len(cells), 5000, replace=False)]
    stations, targets = (
        Stations.from_arrays(*plane.project(x, y, 4326).T, values=v, covariates=rows[[ELEVATION]])
        for rows, x, y, v in (
            (table, table["lon"], table["lat"], table["tmax_jun"]),
            (cells, cells["x"], cells["y"], None),
        )
    )
    variogram = Variogram(family="spherical", sill=1.2, range=np.ptp(stations.x) / 5, nugget=0.5)
    numbers = variogram.sill, variogram.range, variogram.nugget
    settings = {"variogram": variogram, "neighbours": "all"}

    def ours(model: tf.Model) -> list:
        found = model.fit(stations).predict(targets)
        return [found.mean, found.sd]

    def pykrige() -> list:
        parameters = dict(zip(("psill", "range", "nugget"), numbers, strict=True))
        peer = OrdinaryKriging(stations.x, stations.y, stations.values, "spherical", parameters)
        mean, variance = peer.execute("points", targets.x, targets.y)
        return [mean, np.sqrt(variance)]

    def best(work, *arguments) -> tuple[np.ndarray, Cost]:
        costs = []
        for _ in range(3):
            with tf.options(workers=1), threadpool_limits(1), measure() as cost:
                found = np.array(work(*arguments))
            costs.append(cost)
        return found, min(costs, key=lambda cost: cost.cpu)

    def compare(name: str, model: tf.Model, peer: np.ndarray, seconds: float, least: int) -> None:
        found, cost = best(ours, model)
        ratio, gaps = seconds / cost.cpu, np.abs(found - peer).max(axis=1)
        kind = type(model).__name__
        record.row(f"{kind}: CPU s", cost.cpu, other=f"{name}: {seconds:.3g}")
        record.row(f"{kind}: times as fast", ratio, target=f"at least {least}", met=ratio >= least)
        record.row(f"{kind}: largest difference in a mean, °C", gaps[0])
        record.row(f"{kind}: largest difference in a standard error, °C", gaps[1])
        record.row(f"{kind}: peak MB", cost.peak_mb)

    record.row("Compiling or loading loess, CPU s", compile_loess().cpu)
    with tempfile.TemporaryDirectory() as folder:
        stations.frame.to_csv(Path(folder, "stations.csv"))
        targets.frame.to_csv(Path(folder, "targets.csv"))
        script = ROOT / "benchmarks/peers/loess_gstat.R"
        command = ["Rscript", script, folder, "0.35", *map(str, numbers)]
        seconds = float(subprocess.run(command, check=True, capture_output=True).stdout)
        from_r = pd.read_csv(Path(folder, "found.csv")).to_numpy().T
    both = LoessKriging(covariates=ELEVATION, span=0.35, inflation=1, **settings)
    compare("R's loess with gstat", both, from_r, seconds, 20)
    from_pykrige, cost = best(pykrige)
    compare("PyKrige", Kriging(**settings), from_pykrige, cost.cpu, 5)
    record.note("R's standard errors use its default, approximate residual degrees of freedom.")


def write_map(model: tf.Model, grid: xr.DataArray) -> Cost:
    stations = west()
    compile_loess()
    with tempfile.TemporaryDirectory() as folder, measure() as cost:
        model.fit(stations).predict(grid).write(Path(folder, "map.tif"))
    return cost


@suite.case
def whole_west(record: Record) -> None:
    """The whole 4 km terrain model of the West.

    Default models with elevation are fitted to 2,569 stations, and the mean, standard deviation,
    interval and flag of 621 by 696 cells are streamed to a GeoTIFF.
    """
    for kind in (LoessKriging, Kriging):
        cost, name = write_map(kind(covariates=ELEVATION), terrain()), kind.__name__
        record.row(f"{name}: wall s", cost.wall, target="at most 30", met=cost.wall <= 30)
        record.row(f"{name}: CPU s", cost.cpu)
        record.row(f"{name}: peak MB", cost.peak_mb)


def map_kilometres(record: Record, model: tf.Model) -> None:
    coarse = terrain()
    x, y = (np.linspace(*coarse[axis].values[[0, -1]], 4 * coarse.sizes[axis]) for axis in "xy")
    values = coarse.interp(x=x).interp(y=y).to_numpy().astype("float32")
    grid = make_grid(values, x, y, crs=4326, name=ELEVATION)
    cost = write_map(model, grid)
    record.row("Cells with terrain", f"{int(grid.count()):,} of {grid.size:,}")
    record.row("Wall s", cost.wall, target="at most 480", met=cost.wall <= 480)
    record.row("CPU s", cost.cpu)
    record.row("Peak MB", cost.peak_mb, target="under 1,000", met=cost.peak_mb < 1000)


@suite.case
def kilometre(record: Record) -> None:
    """The West at 1 km, by `Kriging`.

    The terrain is interpolated to 2,484 by 2,784 cells, sixteen times as many, and mapped as above.
    """
    map_kilometres(record, Kriging(covariates=ELEVATION))


@suite.case
def kilometre_loess(record: Record) -> None:
    """The West at 1 km, by `LoessKriging`.

    The same grid, with the default direct loess fit at every cell.
    """
    map_kilometres(record, LoessKriging(covariates=ELEVATION))


@suite.case
def shortcuts(record: Record) -> None:
    """The error of neighbourhoods and of the interpolated loess surface.

    Western stations. Default neighbourhoods are compared with kriging from all stations at every
    fifth cell from 34.5 to 47 N and 123 to 104 W. `surface_tolerance=0.05` is compared with direct
    loess of span 0.35 in a band of 90 rows of the 4 km terrain.
    """
    stations, grid = west(), terrain()
    for kind in (LoessKriging, Kriging):
        fit, some = kind(covariates=ELEVATION).fit(stations), grid[250:550:5, 50:500:5]
        exact = dataclasses.replace(fit.settled, neighbours="all").fit(stations).predict(some)
        gaps = np.nanquantile(
            np.abs(fit.predict(some).mean - exact.mean) / exact.sd, [0.5, 0.99, 1]
        )
        label = f"{kind.__name__}: error in predictive sds (median, 99%, largest)"
        record.row(label, ", ".join(f"{gap:.3f}" for gap in gaps))
    means, seconds = [], []
    for tolerance in (None, 0.05):
        fit = Loess(covariates=ELEVATION, span=0.35, surface_tolerance=tolerance).fit(stations)
        scale = fit.summary().loc["loess residual sd", "estimate"]
        with measure() as cost:
            means.append(fit.predict(grid[330:420]).mean)
        seconds.append(cost.cpu)
    gap = np.nanmax(np.abs(means[1] - means[0])) / scale
    label = "Interpolated surface: largest error in residual sds"
    record.row(label, gap, target="at most 0.05", met=gap <= 0.05)
    record.row("Interpolated surface: CPU s", seconds[1], other=f"direct: {seconds[0]:.3g}")


@suite.case
def many_stations(record: Record) -> None:
    """100,000 stations and 100,000 targets.

    Default models, fitted and asked for means and standard deviations. The field is a lapse rate
    plus 60 waves of many lengths, with noise of standard deviation 0.5.
    """
    rng = np.random.default_rng(1)
    places = rng.uniform(0, [3000, 2000], size=(200_000, 2))
    height = 1500 + 700 * np.sin(places[:, 0] / 90) * np.cos(places[:, 1] / 60)
    height += 150 * rng.normal(size=len(places))
    values = 30 - 0.0065 * height + 0.5 * rng.normal(size=len(places))
    for length in np.geomspace(10, 1000, 60):
        values += 0.3 * np.cos(places @ rng.normal(size=2) / length + rng.uniform(0, 2 * np.pi))
    both = Stations.from_arrays(*places.T, values=values, covariates={ELEVATION: height})
    stations, targets = both[:100_000], both[100_000:]
    compile_loess()
    for kind in (LoessKriging, Kriging):
        with measure() as cost:
            found = kind(covariates=ELEVATION).fit(stations).predict(targets)
            errors, name = np.abs(targets.values - found.mean), kind.__name__
        record.row(f"{name}: wall s", cost.wall, target="at most 120", met=cost.wall <= 120)
        record.row(f"{name}: CPU s", cost.cpu)
        record.row(f"{name}: peak MB", cost.peak_mb, target="under 2,000", met=cost.peak_mb < 2000)
        record.row(f"{name}: mean absolute error", errors.mean(), other="the noise alone: 0.399")
        record.row(f"{name}: coverage of 95% intervals", np.mean(errors < 1.96 * found.sd))


if __name__ == "__main__":
    suite.main()
