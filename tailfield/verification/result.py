"""What verifying one forecast found."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core.panels import Panel
from tailfield.core.typing import Array
from tailfield.verification import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COMPASS = (
    "east",
    "north-east",
    "north",
    "north-west",
    "west",
    "south-west",
    "south",
    "south-east",
)
_FAIR_MASS = 0.7, 1.3


class Shift(NamedTuple):
    """The forecast's position less the observed one."""

    x: float
    y: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verification:
    """A forecast, the warp that best lines it up with the observed field, and what remains.

    Means of the displacement are over the cells where the observed field is not zero.

    Attributes
    ----------
    forecast, observed, warped
        Grids; for a vector field, with a first dimension ``component``.
    displacement
        For each observed cell, where the forecast put it less where it was: ``dx`` and ``dy`` in
        cells, and ``east``, ``north`` and ``distance`` on the ground.
    ground_shift, distance, unit
        The mean of (``east``, ``north``), the mean ``distance``, and their unit: "km", or "units"
        of the coordinates for a grid with no place on Earth.
    intervals, level
        ``shift_x`` and ``shift_y`` in cells, ``rotation`` in degrees and ``net_reduction``, with
        intervals of this coverage that allow for correlated errors. The net reduction is
        `reduction` less the part that a warp gains by fitting random errors.
    significant
        Whether the shift or the rotation differs from zero, testing the three together.
    nearest_maps
        The translation, rigid, similarity and affine maps nearest to the warp, and the share of
        the squared displacement that each explains. A stretch above one is a forecast too large.
    bending_energy
        The integral of the warp's squared second derivatives, which has no units.
    min_jacobian
        The least factor by which the warp changes an area. A fold would make it negative.
    gain
        The factor on the forecast's amplitude that the fit allowed for. `warped` leaves it out.
    converged, notes
        Whether the fit settled, and sentences on anything a reader should know.
    """

    forecast: xr.DataArray
    observed: xr.DataArray
    warped: xr.DataArray
    displacement: xr.Dataset
    ground_shift: Shift
    distance: float
    unit: str
    intervals: pd.DataFrame
    level: float
    significant: bool
    nearest_maps: pd.DataFrame
    bending_energy: float
    min_jacobian: float
    gain: float
    converged: bool
    notes: list[str]

    @classmethod
    def _assemble(
        cls,
        forecast: xr.DataArray,
        observed: xr.DataArray,
        warped: Array,
        *,
        cells: Array,
        on_ground: Array,
        unit: str,
        region: Array,
        **rest: Any,
    ) -> Verification:
        """Label arrays of shape (component or axis, y, x). `region` is the weight of each cell."""
        fields = {"forecast": forecast, "observed": observed, "warped": forecast.copy(data=warped)}
        if len(warped) == 1:
            fields = {name: field.squeeze("component", drop=True) for name, field in fields.items()}
        like, on_ground = (
            observed.isel(component=0, drop=True),
            np.vstack([on_ground, np.hypot(*on_ground)[None]]),
        )
        parts = zip(("dx", "dy", "east", "north", "distance"), (*cells, *on_ground), strict=True)
        displacement = {
            name: like.copy(data=part).assign_attrs(units="cells" if len(name) == 2 else unit)
            for name, part in parts
        }
        east, north, distance = map(float, on_ground[:, region > 0].mean(axis=1))
        rest |= {name: field.rename(name) for name, field in fields.items()}
        return cls(
            displacement=xr.Dataset(displacement),
            ground_shift=Shift(east, north),
            distance=distance,
            unit=unit,
            **rest,
        )

    @cached_property
    def mse_before(self) -> float:
        """The forecast's mean squared error; for vectors, summed over the components."""
        return _mean_square(self.forecast.values - self.observed.values)

    @cached_property
    def mse_after(self) -> float:
        """The warped forecast's mean squared error."""
        return _mean_square(self.warped.values - self.observed.values)

    @cached_property
    def mse_dry(self) -> float:
        """The mean squared error of forecasting zero everywhere: what erasing would achieve."""
        return _mean_square(0 * self.forecast.values - self.observed.values)

    @property
    def reduction(self) -> float:
        """The share of the mean squared error that the warp removes."""
        return 1 - self.mse_after / self.mse_before if self.mse_before else 0.0

    @property
    def shift(self) -> Shift:
        """The mean displacement in cells, along ascending x and y."""
        return Shift(*map(float, self.intervals.loc[["shift_x", "shift_y"], "estimate"]))

    @property
    def rotation(self) -> float:
        """How far the forecast is turned anticlockwise from the observed field, in degrees."""
        return float(self.intervals.loc["rotation", "estimate"])

    @cached_property
    def mass_ratio(self) -> float:
        """The warped forecast's mean magnitude over the original's."""
        warped, original = (
            np.nanmean(plots.size_of(f.values)) for f in (self.warped, self.forecast)
        )
        return float(warped / original) if original else 1.0

    @property
    def errors(self) -> pd.DataFrame:
        """The bias and RMSE before and after warping.

        A vector field has a row for each component, for speed, and for direction. Direction is in
        degrees anticlockwise, weighted by the observed speed, and leaves out calm cells.
        """
        truth, columns = self.observed.values, {}
        for when, field in (("before", self.forecast.values), ("after", self.warped.values)):
            rows = {"value": (field - truth, np.ones(truth.shape[-2:]))}
            if truth.ndim == 3:
                (du, dv), even = rows.pop("value")
                wind, true_wind = (f[0] + 1j * f[1] for f in (field, truth))
                rows = {
                    "u": (du, even),
                    "v": (dv, even),
                    "speed": (abs(wind) - abs(true_wind), even),
                }
                turn = np.angle(wind * true_wind.conj(), deg=True)
                rows["direction"] = turn, abs(true_wind) * (wind != 0)
            columns[f"bias_{when}"] = {k: _mean(e, w) for k, (e, w) in rows.items()}
            columns[f"rmse_{when}"] = {k: _mean(e**2, w) ** 0.5 for k, (e, w) in rows.items()}
        order = ["bias_before", "bias_after", "rmse_before", "rmse_after"]
        return pd.DataFrame(columns)[order].rename_axis("quantity")

    def summary(self) -> pd.Series:
        """The result's main numbers."""
        numbers = {k: getattr(self, k) for k in ("mse_before", "mse_after", "mse_dry", "reduction")}
        numbers |= {"shift_x": self.shift.x, "shift_y": self.shift.y}
        numbers |= {"shift_east": self.ground_shift.x, "shift_north": self.ground_shift.y}
        rest = "distance", "rotation", "bending_energy", "mass_ratio", "min_jacobian", "gain"
        return pd.Series(numbers | {name: getattr(self, name) for name in rest}, name="value")

    def cautions(self) -> list[str]:
        """The notes, and any signs that the error fell because the forecast was erased."""
        found = list(self.notes)
        if self.mse_after > self.mse_dry > 0:
            found.append("Even after warping, the forecast is worse than zero everywhere.")
        if self.reduction < -0.005:
            found.append("Lining up the patterns raises the error, which is one of amplitude.")
        if not _FAIR_MASS[0] <= self.mass_ratio <= _FAIR_MASS[1]:
            found.append(
                f"The warp leaves {self.mass_ratio:.0%} of the forecast's mass, so part of the "
                "error it removes is one of size, or lies off the grid."
            )
        return found

    def verdict(self) -> list[str]:
        """The result in three sentences."""
        east, north = self.ground_shift
        heading = _COMPASS[round(np.nan_to_num(np.arctan2(north, east)) * 4 / np.pi) % 8]
        net, _, lower, upper = self.intervals.loc["net_reduction"]
        x, y, turn = (round(value, 1) + 0.0 for value in (*self.shift, self.rotation))
        length = np.hypot(east, north)
        place = f"{length:{',.0f' if length >= 10 else '.2g'}} {self.unit} too far {heading}"
        place += f" ({x:+}, {y:+} cells)"
        return [
            f"Warping removes {self.reduction:.0%} of the mean squared error. Net of what it "
            f"removes by chance, misplacement is {round(100 * net)}% ({self.level:.0%} interval "
            f"{round(100 * lower)}% to {round(100 * upper)}%).",
            f"On average the forecast lies {place if x or y else 'in the right place'} and is "
            f"turned {abs(turn)}° {'clockwise' if turn < 0 else 'anticlockwise'}. Overall this is "
            f"{'significant' if self.significant else 'not significant'}.",
            f"The MSE goes from {self.mse_before:.4g} to {self.mse_after:.4g}; zero everywhere "
            f"scores {self.mse_dry:.4g}. Mass kept {self.mass_ratio:.0%}, bending energy "
            f"{self.bending_energy:.3g}, smallest Jacobian {self.min_jacobian:.2g}.",
        ]

    def __repr__(self) -> str:
        return "\n".join([*self.verdict(), *self.cautions()])

    def to_xarray(self) -> xr.Dataset:
        """The fields and the displacement as one data set of plain grids."""
        grids = {}
        for field in (self.forecast, self.observed, self.warped):
            if field.ndim == 2:
                grids[field.name] = field
            else:
                grids |= {f"{field.name}_{c}": field.sel(component=c, drop=True) for c in "uv"}
        return self.displacement.assign(grids)

    def plot(self, what: plots.View = "displacement", *, ax: Axes | None = None) -> Axes:
        """Map the "forecast", "observed" or "warped" field, the "displacement", or the error that
        is there "before" or "after" warping."""
        return plots.plot_view(self, what, ax=ax)

    def panels(self) -> list[Panel]:
        """The figures and tables of a report."""
        maps = [
            Panel(title=title, caption=caption, draw=partial(self.plot, view))
            for view, (title, caption) in plots.VIEWS.items()
        ]
        return [
            *maps,
            Panel(
                title="Intervals",
                caption=f"{self.level:.0%} intervals that allow for correlated errors. Shifts are "
                "in cells and the rotation in degrees anticlockwise. The net reduction leaves out "
                "what a warp gains by fitting random errors.",
                table=self.intervals,
            ),
            Panel(title="Errors", caption="Forecast less observed.", table=self.errors),
            Panel(
                title="Simpler warps",
                caption="The map of each kind that is nearest to the warp, and the share of the "
                "squared displacement that it explains.",
                table=self.nearest_maps.round(3) + 0.0,
            ),
        ]


def _mean_square(errors: Array) -> float:
    return float(np.nanmean(plots.size_of(errors) ** 2))


def _mean(values: Array, weights: Array) -> float:
    used = ~np.isnan(values) & (weights > 0)
    return float(np.average(values[used], weights=weights[used])) if used.any() else np.nan
