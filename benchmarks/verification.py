"""Verification by image warping: the ICP cases, wind, coverage, and speed beside pysteps."""

import numpy as np
import pandas as pd
import xarray as xr

import tailfield as tf
from benchmarks.harness import Record, Suite, measure, real_data
from benchmarks.peers import verification_vet
from tailfield.verification import rank_forecasts, simulate_pair, verify

suite = Suite("verification", "Verification by image warping")

SHOWN = ["reduction", "shift_x", "shift_y", "mass_ratio", "min_jacobian"]


def known_shifts(path, stem: str, count: int) -> pd.DataFrame:
    """Verify each numbered copy against number 0, beside its true shift."""
    observed, rows = tf.read_grid(path, f"{stem}000"), {}
    for name in (f"{stem}{number:03}" for number in range(1, count + 1)):
        forecast = tf.read_grid(path, name)
        truth = [forecast.attrs[f"true_shift_{axis}_cells"] for axis in "xy"]
        result = verify(forecast, observed)
        miss = np.hypot(*np.subtract(result.shift, truth))
        rows[name] = {**result.summary()[SHOWN], "cells from the true shift": miss}
    return pd.DataFrame(rows).T.rename_axis("case").round(3) + 0.0


def first_of_june() -> list[xr.DataArray]:
    path = real_data("icp_precipitation") / "case_20050601.nc"
    return [tf.read_grid(path, name) for name in ("wrf4ncar0531", "obs0601")]


def warm_up(record: Record) -> None:
    with measure() as cost:
        verify(*simulate_pair((12, 16), shift=(1, 0), seed=1))
    record.row("CPU s for a first tiny call, which compiles or loads compiled code", cost.cpu)


@suite.case
def geometric(record: Record) -> None:
    """The five ICP geometric cases.

    Default settings on the full 601 by 501 grids.
    """
    table = known_shifts(real_data("icp_geometric") / "geometric.nc", "geom", 5)
    least, misses = table["reduction"].min(), table.iloc[:, -1]
    record.row("Least reduction in MSE", least, target="at least 0.95", met=least >= 0.95)
    for what, miss, most in (
        ("pure shifts", misses[:2].max(), 1),
        ("stretches", misses[2:].max(), 5),
    ):
        record.row(
            f"Worst shift of the {what}, cells", miss, target=f"at most {most}", met=miss <= most
        )
    record.table(table)


@suite.case
def perturbed(record: Record) -> None:
    """The seven ICP perturbed rain fields.

    Default settings on the full grids.
    """
    table = known_shifts(real_data("icp_precipitation") / "perturbed.nc", "pert", 7)
    miss = table.iloc[:, -1].max()
    record.row("Worst shift, cells", miss, target="at most 1", met=miss <= 1)
    record.table(table)


@suite.case
def june(record: Record) -> None:
    """Rain on 1 June 2005.

    The NCAR WRF forecast against the Stage II analysis, 601 by 501 cells, with default settings.
    The defaults were chosen with this case in view.
    """
    fields = first_of_june()
    warm_up(record)
    with measure() as cost:
        result = verify(*fields)
    gain, mass, least = result.reduction, result.mass_ratio, result.min_jacobian
    paper = "paper: nearly 0.5"
    record.row("Reduction in MSE", gain, other=paper, target="at least 0.5", met=gain >= 0.5)
    record.row("Reduction by forecasting no rain", 1 - result.mse_dry / result.mse_before)
    record.row("Share of the rain kept", mass, target="0.7 to 1.3", met=0.7 <= mass <= 1.3)
    record.row("Smallest Jacobian determinant", least, target="above 0", met=least > 0)
    record.row("CPU s, intervals included", cost.cpu)
    record.row("Wall s", cost.wall, target="at most 5", met=cost.wall <= 5)
    record.row("Peak MB", cost.peak_mb, target="at most 1,000", met=cost.peak_mb <= 1000)
    record.table(result.intervals, "95% intervals")


@suite.case
def nine_cases(record: Record) -> None:
    """Three WRF models over the nine ICP cases.

    Ranked by the MSE that is left after warping. Distances are in km.
    """
    path = real_data("icp_precipitation") / "nine_cases.nc"
    models = {name: tf.read_grid(path, name) for name in ("wrf2caps", "wrf4ncar", "wrf4ncep")}
    ranking = rank_forecasts(models, tf.read_grid(path, "observed"))
    cases = ranking.cases
    record.row("Fits that settled, of 27", int(cases["converged"].sum()))
    record.row("Least share of the rain kept", cases["mass_ratio"].min())
    record.row("Greatest share of the rain kept", cases["mass_ratio"].max())
    record.table(ranking.scores.drop(columns=["shift_east", "shift_north", "bending_energy"]))
    record.note(" ".join(ranking.verdict()))


@suite.case
def wind(record: Record) -> None:
    """GFS 10 m wind on 22 August 2026.

    A 12-hour forecast and persistence against the analysis, on the globe and around the cyclone at
    145 E, 19 N, which persistence puts about two cells to the south-east.
    """
    globe = xr.load_dataset(real_data("gfs_wind") / "wind_10m.nc").isel(time=-1)
    regions = {"globe": globe, "cyclone": globe.sel(lon=slice(133, 157), lat=slice(10, 30))}
    rows = {}
    for region, fields in regions.items():
        for name in ("forecast", "persistence"):
            result = verify(*((fields[f"u_{k}"], fields[f"v_{k}"]) for k in (name, "analysis")))
            centre = result.displacement.sel(x=145, y=19)
            rows[region, name] = {
                **result.summary()[["reduction", "shift_x", "shift_y", "distance"]],
                **{f"{axis} at the cyclone": float(centre[axis]) for axis in ("dx", "dy")},
            }
    table = pd.DataFrame(rows).T.rename_axis(["region", "forecast"]).round(3) + 0.0
    most = np.hypot(*table.xs("forecast", level=1)[["shift_x", "shift_y"]].values.T).max()
    record.row(
        "Largest shift of the model forecast, cells", most, target="under 0.25", met=most < 0.25
    )
    dx, dy = table.loc["cyclone", "persistence"].iloc[-2:]
    moved = f"{dx:.1f} east, {-dy:.1f} south"
    met = min(dx, -dy) > 0 and 1 < np.hypot(dx, dy) < 3
    record.row("Persistence at the cyclone, cells", moved, target="about 2 south-east", met=met)
    record.table(table, "Shifts are in cells and distances in km.")


@suite.case
def simulated(record: Record) -> None:
    """A true rotation, and an error in amplitude alone.

    Smooth random fields. The rotated one has 601 by 501 cells, and correlated errors with a fifth
    of the field's standard deviation. The other, 256 by 256 as in the paper's aerosol case, is half
    as strong again and raised by a constant.
    """
    turned = verify(
        *simulate_pair((501, 601), rotation=20, noise=0.2, noise_range=6, seed=1)
    ).rotation
    record.row(
        "Rotation found for 20 degrees", turned, target="within 1", met=abs(turned - 20) <= 1
    )
    haze = np.exp(simulate_pair((256, 256), seed=2)[1] / 2)
    result = verify(1.5 * haze + 0.2, haze)
    record.row("Amplitude only: mean displacement, cells", result.distance)
    found = "yes" if result.significant else "no"
    record.row("Amplitude only: significant", found, target="no", met=not result.significant)


@suite.case
def coverage(record: Record) -> None:
    """Coverage of the 95% intervals under correlated errors.

    The default spline on 60 by 48 cells, with a true shift of (3, -2) cells and a rotation of 4
    degrees. The errors' standard deviation is 0.25 of the field's, and they are white noise blurred
    over 1.5 or 4 cells. The true net reduction is that of the true warp in expectation.
    """
    count, shape, noise = record.replicates(60), (48, 60), 0.25
    designs = [(1.5, "observed"), (4, "observed"), (1.5, "forecast"), (4, "forecast")]
    motion, rows = {"shift": (3, -2), "rotation": 4}, {}
    for number, (width, noisy) in enumerate(designs):
        covered = []
        for seed in range(1000 * (number + 1), 1000 * (number + 1) + count):
            fields = simulate_pair(
                shape, **motion, noise=noise, noise_range=width, noisy=noisy, seed=seed
            )
            table = verify(*fields).intervals
            truth = [3, -2, 4, _true_reduction(*simulate_pair(shape, **motion, seed=seed), noise)]
            covered.append((table["lower"] < truth) & (truth < table["upper"]))
        rows[width, noisy] = pd.concat(covered, axis=1).mean(axis=1)
    table = pd.DataFrame(rows).T.rename_axis(["blur, cells", "errors in"])
    for name, share in table.mean().items():
        what = f"Coverage of {name}, {len(designs) * count} replicates"
        record.row(what, share, target="0.90 to 0.98", met=0.9 <= share <= 0.98)
    record.table(table, f"By design, {count} replicates each")


def _true_reduction(forecast: xr.DataArray, observed: xr.DataArray, noise: float) -> float:
    """From the fields without errors. What the true warp leaves in them is at the edges."""
    from scipy.ndimage import map_coordinates

    row, column = np.indices(observed.shape)
    middle = complex(column.mean(), row.mean())
    moved = (column + 1j * row - middle) * np.exp(1j * np.radians(4)) + middle + 3 - 2j
    warped = map_coordinates(forecast, [moved.imag, moved.real], order=1, mode="nearest")
    after, before = (float(((f - observed) ** 2).mean()) + noise**2 for f in (warped, forecast))
    return 1 - after / before


@suite.case
def pysteps(record: Record) -> None:
    """Speed beside pysteps' variational echo tracking.

    Both with default settings on one core, on 1 June 2005 and on the perturbed case 3.
    """
    vet, path = verification_vet.load(), real_data("icp_precipitation") / "perturbed.nc"
    perturbed = [tf.read_grid(path, name) for name in ("pert003", "pert000")]
    warm_up(record)
    for name, (forecast, observed) in {"1 June": first_of_june(), "pert003": perturbed}.items():
        with measure() as ours:
            result = verify(forecast, observed)
        with measure() as theirs:
            warped = vet(forecast.values, observed.values)
        reduction = 1 - np.mean((warped - observed.values) ** 2) / result.mse_before
        ratio = theirs.cpu / ours.cpu
        record.row(f"{name}: reduction in MSE", result.reduction, other=f"pysteps: {reduction:.3f}")
        record.row(f"{name}: CPU s", ours.cpu, other=f"pysteps: {theirs.cpu:.1f}")
        record.row(f"{name}: peak MB", ours.peak_mb, other=f"pysteps: {theirs.peak_mb:.0f}")
        record.row(f"{name}: times faster", ratio, target="at least 5", met=ratio >= 5)


@suite.case
def scaling(record: Record) -> None:
    """Ten times the cells.

    1 June 2005, and the same fields interpolated to 1,901 by 1,584 cells.
    """
    from scipy.ndimage import zoom

    small = [field.values.astype(float) for field in first_of_june()]
    large, costs = [zoom(field, np.sqrt(10), order=1) for field in small], []
    warm_up(record)
    for fields in (small, large):
        with measure() as cost:
            reduction = verify(*fields).reduction
        costs.append(cost.cpu)
        record.row(f"{fields[0].size:,} cells: CPU s", cost.cpu)
        record.row(f"{fields[0].size:,} cells: peak MB", cost.peak_mb)
        record.row(f"{fields[0].size:,} cells: reduction in MSE", reduction)
    ratio = costs[1] / costs[0]
    record.row("Ratio of CPU times", ratio, target="at most 15", met=ratio <= 15)


if __name__ == "__main__":
    suite.main()
