"""Empirical variograms, in all directions or by direction, and Cressie's weighted fit.

The semivariance of a bin is half the mean squared difference of its N pairs. Cressie's (1985) fit
minimises ``sum(N * (empirical / model - 1)**2)``, which weights short distances most.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.spatial.distance import pdist

from tailfield.core import plotting
from tailfield.core.checks import check_between, check_count
from tailfield.core.covariances import Family, correlation
from tailfield.core.gaussian_process import Covariance, Sample
from tailfield.core.model import require_stations
from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations
from tailfield.data.errors import warn
from tailfield.interpolation.tiles import thinned
from tailfield.interpolation.trends import detrended
from tailfield.interpolation.variograms import Variogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLACES = 4_000


class EmpiricalVariogram(Record):
    """Semivariances in bins of distance.

    Attributes
    ----------
    table
        A row for each bin that has a pair: `distance` (their mean), `semivariance`, `pairs`, and
        `direction` if there are directions. A fit adds `expected`, its model's value for the same
        pairs, if covariates are in its distance.
    """

    table: pd.DataFrame
    unit: str = "units"
    name: str = "value"

    def __repr__(self) -> str:
        return f"Empirical variogram of {self.name}, distances in {self.unit}\n{self.table}"

    def fit(self, family: Family = "spherical", *, smoothness: float = 1.5) -> Variogram:
        """Fit one model to all the bins by Cressie's weighted least squares."""
        distance, observed, pairs = self.table[["distance", "semivariance", "pairs"]].to_numpy().T
        if len(distance) < 3 or not observed.any():
            raise InputError(
                f"Found {np.count_nonzero(observed)} bins with a semivariance above 0; Cressie's "
                'fit needs 3. Widen the cutoff, or use estimator="reml".'
            )

        def model(share: float, reach: float, total: float = 1.0) -> Variogram:
            return Variogram(
                family=family,
                sill=float(total * (1 - share)),
                range=float(distance.max() * np.exp(reach)),
                nugget=float(total * share),
                smoothness=smoothness,
            )

        def profiled(point: Array) -> tuple[float, float]:
            """The criterion at the best total sill, and that sill."""
            ratio = observed / np.maximum(model(*point)(distance), 1e-12)
            total = pairs @ ratio**2 / (pairs @ ratio)
            return pairs @ (ratio / total - 1) ** 2 / pairs.sum(), total

        grid = [(share, reach) for share in (0.05, 0.3, 0.7) for reach in np.linspace(-3, 1, 9)]
        best = optimize.minimize(
            lambda point: profiled(point)[0],
            min(map(np.array, grid), key=profiled),
            method="Nelder-Mead",
            bounds=[(0, 1), (-6, 3)],
            options={"xatol": 1e-7, "fatol": 1e-14},
        ).x
        return model(best[0], best[1], profiled(best)[1])

    def plot(self, model: Variogram | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the bins, with areas by their pairs, and a model's curve if one is given."""
        ax, table = plotting.axes(ax), self.table
        groups = table.groupby("direction") if "direction" in table else [(None, table)]
        for direction, bins in groups:
            label = "pairs, binned" if direction is None else f"{direction:g}° from north"
            size = 12 + 50 * bins["pairs"] / table["pairs"].max()
            ax.scatter(bins["distance"], bins["semivariance"], s=size, label=label)
            if direction is not None:
                ax.plot(bins["distance"], bins["semivariance"], linewidth=0.8)
        if model is not None and len(table):
            along = np.linspace(0, table["distance"].max(), 200)
            label = model.family if model.sill else "nugget alone"
            label += ", at equal covariates" * bool(model.covariate_ranges)
            ax.plot(along, model(along), color="black", label=label)
            if "expected" in table and "direction" not in table:
                label = f"{model.family}, at these pairs' covariates"
                ax.plot(table["distance"], table["expected"], "k--", label=label)
        ax.set(xlabel=f"distance ({self.unit})", xlim=(0, None), ylim=(0, None))
        ax.set_ylabel(plotting.plain(f"semivariance of {self.name}"))
        if len(table):
            ax.legend(fontsize="small", loc="lower right")
        return ax


def empirical_variogram(
    stations: Stations,
    *,
    covariates: str | Sequence[str] = (),
    trend: int = 0,
    bins: int = 15,
    cutoff: float | None = None,
    directions: Sequence[float] | None = None,
    tolerance: float | None = None,
) -> EmpiricalVariogram:
    """Bin the semivariances of pairs of stations at the same time.

    Parameters
    ----------
    covariates, trend
        A drift to remove first by least squares, as in `Kriging`.
    bins, cutoff
        Equal bins up to the cutoff, by default a third of the diagonal of the stations' extent.
    directions
        Degrees clockwise from north, such as ``[0, 45, 90, 135]``.
    tolerance
        How many degrees a pair may lie from a direction. By default the directions share 180.

    Examples
    --------
    >>> line = Stations.from_arrays([0, 1, 2, 3], [0, 0, 0, 0], values=[0, 1, 0, 1])
    >>> empirical_variogram(line, bins=2, cutoff=2.5).table
       distance  semivariance  pairs
    0       1.0           0.5      3
    1       2.0           0.0      2
    """
    require_stations(stations)
    check_count("trend", trend, 0)
    columns = np.column_stack([stations.values, stations.covariates(covariates)])
    usable = np.isfinite(columns).all(axis=1)
    if usable.sum() < 2:
        raise InputError(f"Too few stations: found {usable.sum()} usable rows; a pair needs 2.")
    if not usable.all():
        warn(f"Left {(~usable).sum():,} of {len(usable):,} rows with a missing value out.")
    stations = stations[usable]
    plane = Plane.around(stations)
    inputs = np.column_stack([plane.locate(stations), columns[usable, 1:]])
    samples = [
        detrended(Sample.gather(inputs[rows], stations.values[rows])[0], trend)
        for rows in groups_of(stations.time_index.codes)
    ]
    table = binned(samples, bins=bins, cutoff=cutoff, directions=directions, tolerance=tolerance)
    if table.empty:
        raise InputError("No two stations at one time lie within the cutoff. Pass a larger one.")
    return EmpiricalVariogram(table=table, unit=plane.unit, name=stations.value_name)


def groups_of(codes: Array) -> list[Array]:
    """The rows that have each code, in the order of the codes."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def binned(
    samples: Sequence[Sample],
    *,
    bins: int = 15,
    cutoff: float | None = None,
    directions: Sequence[float] | None = None,
    tolerance: float | None = None,
    covariance: Covariance | None = None,
) -> pd.DataFrame:
    """The table of an `EmpiricalVariogram`, from the pairs within each sample."""
    check_count("bins", bins)
    if cutoff is None:
        extent = np.ptp(np.vstack([sample.inputs[:, :2] for sample in samples]), axis=0)
        cutoff = float(np.hypot(*extent)) / 3 or 1.0
    check_between("cutoff", cutoff, 0)
    angles = [0.0] if directions is None else np.atleast_1d(directions).tolist()
    check_count("The number of directions", len(angles))
    for angle in angles:
        check_between("A direction", angle)
    if tolerance is None:
        tolerance = 90 / len(angles) if len(angles) > 1 else 22.5
    check_between("tolerance", tolerance, 0)

    names = ["distance", "semivariance"] + ["expected"] * (covariance is not None)
    sums = np.zeros((len(angles), 1 + len(names), bins))
    for sample in samples:
        pairs, bearing, distance, *others = _pairs(sample, cutoff, covariance)
        place = np.clip(np.ceil(distance / cutoff * bins).astype(int) - 1, 0, bins - 1)
        for totals, angle in zip(sums, angles, strict=True):
            aligned = directions is None or np.abs((bearing - angle + 90) % 180 - 90) <= tolerance
            for total, quantity in zip(totals, (np.ones(1), distance, *others), strict=True):
                total += np.bincount(place, aligned * pairs * quantity, bins)
    direction, filled = np.nonzero(sums[:, 0])
    pairs, *columns = sums[direction, :, filled].T
    table = pd.DataFrame(dict(zip(names, columns / pairs, strict=True)))
    table.insert(2, "pairs", pairs.astype(int))
    return table if directions is None else table.assign(direction=np.array(angles)[direction])


def _pairs(sample: Sample, cutoff: float, covariance: Covariance | None) -> list[Array]:
    """For pairs of places: pairs of rows, bearing, distance, semivariance, and any model's."""
    if len(sample.values) > _MOST_PLACES:
        sample = sample.take(thinned(sample, _MOST_PLACES))
    size, distance = len(sample.values), pdist(sample.inputs[:, :2])
    near = np.flatnonzero((distance <= cutoff) & (distance > 0))
    starts = np.arange(size) * (2 * size - np.arange(size) - 1) // 2
    first = np.searchsorted(starts, near, side="right") - 1
    second = near - starts[first] + first + 1
    bearing = np.degrees(np.arctan2(*(sample.inputs[second, :2] - sample.inputs[first, :2]).T))
    within = sample.scatter / sample.counts
    squares = (sample.values[first] - sample.values[second]) ** 2 + within[first] + within[second]
    found = [sample.counts[first] * sample.counts[second], bearing, distance[near], squares / 2]
    if covariance is not None:
        apart = pdist(covariance.scaled(sample.inputs))[near]
        similar = correlation(covariance.family, apart, 1.0, covariance.smoothness)
        found.append(covariance.nugget + covariance.sill * (1 - similar))
    return found
