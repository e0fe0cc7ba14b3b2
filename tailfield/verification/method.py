"""Verify a forecast by warping it on to the observed field.

The method of Lindstrom, Gilleland and Lindgren (2009), *Forecast verification using image warping*.
The forecast Y^F is read at Psi(s) to match the observed Y^O at s, so the displacement Psi(s) - s is
the forecast's position less the observed one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from tailfield.core import transforms
from tailfield.core.checks import check_between, check_count, suggest
from tailfield.core.resampling import Interpolation
from tailfield.core.typing import Array
from tailfield.data import InputError, require_memory
from tailfield.data.errors import plural, warn
from tailfield.verification.fields import one_case
from tailfield.verification.fitting import fit_warp
from tailfield.verification.ground import Ground
from tailfield.verification.lattice import Frame
from tailfield.verification.objective import Errors
from tailfield.verification.result import Verification
from tailfield.verification.summaries import Region
from tailfield.verification.surface import Outside, Surface
from tailfield.verification.uncertainty import Estimate, Linearised, interval_table
from tailfield.verification.warps import GlobalKind

_MOSTLY_DRY = 0.2  # the share of exact zeros above which a field is taken to be zero off the grid
_RESOLUTION = 0.1  # in cells or degrees: interpolating between cells can be out by this much
_BYTES_PER_VALUE = 500
_IDENTICAL = "The fields are identical, so there is no displacement."


def verify(
    forecast: Any,
    observed: Any,
    *,
    warp: Literal["spline"] | GlobalKind = "spline",
    knots: int = 17,
    penalty: float = 1e-3,
    errors: Errors = "gaussian",
    transform: transforms.Transform | None = None,
    interpolation: Interpolation = "bilinear",
    outside: Outside | None = None,
    regrid: bool = False,
    level: float = 0.95,
) -> Verification:
    """Find how much of a forecast's error is misplacement, and in which direction.

    Parameters
    ----------
    forecast, observed
        Grids for one time: anything `read_grid` takes, or arrays of shape (y, x) whose first row is
        the southernmost. A vector field is a pair ``(u, v)``. Missing cells are NaN.
    warp
        A thin-plate "spline", or one "translation", "rigid", "similarity" or "affine" map.
    knots
        The spline's control points along the grid's longer side, at least three cells apart.
    penalty
        The price of a unit of bending energy, as a share of the observed field's variance.
    errors
        "robust" is Student's t with four degrees of freedom, for fields with outliers.
    transform
        Fit the warp on this scale, such as "sqrt" to let light rain count. Errors are still
        reported in the fields' own units.
    interpolation
        How the forecast is read between cells.
    outside
        The forecast beyond the grid. By default "zero" if a fifth of its cells are zero, as for
        rain, and otherwise "nearest".
    regrid
        Average a forecast on another grid on to the observed one, instead of refusing it.
    level
        The coverage of the intervals.

    Examples
    --------
    >>> y, x = np.mgrid[:40, :60]
    >>> def shower(east): return np.maximum(0, 9 - np.hypot(x - east, y - 20))
    >>> result = verify(shower(42), shower(15))
    >>> round(result.shift.x), round(result.reduction, 2)
    (27, 1.0)
    """
    settings = _Settings(warp, knots, penalty, errors, transform, interpolation, outside, level)
    first, second = one_case(forecast, observed, may_regrid=regrid)
    require_memory(
        _BYTES_PER_VALUE * second.size + 400 * min(knots**2, second[0].size / 9) ** 2,
        f"Warping {second[0].size:,} cells with {knots} knots",
        "Coarsen the grids, cut out a region or use fewer knots",
    )
    for role, field in (("forecast", first), ("observed", second)):
        transforms.require_domain(transform, field.values, role)
    with threadpool_limits(1):  # the matrices are small, and rounding must not depend on the cores
        return _verify(first, second, settings)


@dataclass(frozen=True)
class _Settings:
    warp: Literal["spline"] | GlobalKind
    knots: int
    penalty: float
    errors: Errors
    transform: transforms.Transform | None
    interpolation: Interpolation
    outside: Outside | None
    level: float

    def __post_init__(self) -> None:
        choices = {
            "warp": ("spline", *get_args(GlobalKind)),
            "errors": get_args(Errors),
            "transform": (None, *get_args(transforms.Transform)),
            "interpolation": get_args(Interpolation),
            "outside": (None, *get_args(Outside)),
        }
        for name, known in choices.items():
            if (value := getattr(self, name)) not in known:
                raise InputError(f"{name} is {value!r}. {suggest(value, filter(None, known))}")
        check_count("knots", self.knots, 2)
        check_between("penalty", self.penalty, 0)
        check_between("level", self.level, 0, 1)
        if self.transform == "log" and self.outside == "zero":
            raise InputError('Zero has no logarithm: with transform="log", choose another outside.')


def _verify(forecast: xr.DataArray, observed: xr.DataArray, settings: _Settings) -> Verification:
    ground, raw, truth = Ground(observed), forecast.values, observed.values
    frame = Frame(observed.sizes["y"], observed.sizes["x"], ground.aspect)
    known = ~np.isnan(truth[0])
    wet = known & (truth != 0).any(axis=0)
    region = Region(frame, wet if wet.any() else known)
    notes = _missing_cells(raw, truth)

    if reason := _nothing_to_fit(raw, truth):
        notes.append(reason)
        if reason != _IDENTICAL:
            warn(reason)
        displacement, warped = np.zeros((2, *known.shape)), raw
        measures = {name: Estimate(0.0) for name in region.measures(displacement)}
        remaining, fit = Estimate(0.0), None
    else:
        dry = np.mean(raw[~np.isnan(raw)] == 0) > _MOSTLY_DRY
        outside = settings.outside or ("zero" if dry else "nearest")
        modelled, target = (transforms.forward(settings.transform, f) for f in (raw, truth))
        unit = np.sqrt(np.nanvar(target, axis=(1, 2)).mean())
        fit = fit_warp(
            frame,
            Surface(modelled / unit, outside, settings.interpolation),
            target / unit,
            kind=None if settings.warp == "spline" else settings.warp,
            knots=settings.knots,
            penalty=settings.penalty,
            errors=settings.errors,
        )
        displacement = fit.objective.spreader.spread(fit.displacement)
        surface = Surface(raw, outside, settings.interpolation)
        warped = surface.warped(displacement / frame.step[:, None, None])
        response = Linearised(fit)
        measures = {k: response.estimate(*v) for k, v in region.measures(displacement).items()}
        remaining = response.remaining(raw, warped, truth)
        if fit.objective.doubt > 0.5:
            notes.append(
                "The warped forecast explains under half of the observed variance, so some "
                "features may be paired by chance. Look at the arrows."
            )
        if not fit.converged:
            notes.append("The fit ran out of steps before it settled. Try a larger penalty.")
            warn(notes[-1])

    together = 1 - (1 - settings.level) / len(measures)  # Bonferroni
    cells = displacement / frame.step[:, None, None]
    return Verification._assemble(
        forecast,
        observed,
        warped,
        cells=cells,
        on_ground=ground.displacement(cells),
        unit=ground.unit,
        region=region.weight,
        intervals=interval_table(measures, remaining, settings.level),
        level=settings.level,
        significant=any(
            abs(m.value) > max(m.reach(together), _RESOLUTION) for m in measures.values()
        ),
        nearest_maps=region.nearest_maps(displacement),
        bending_energy=fit.bending_energy if fit else 0.0,
        min_jacobian=fit.min_jacobian if fit else 1.0,
        gain=fit.point.gain if fit else 1.0,
        converged=fit.converged if fit else True,
        notes=notes,
    )


def _missing_cells(forecast: Array, observed: Array) -> list[str]:
    counts = {"forecast": np.isnan(forecast[0]).sum(), "observed": np.isnan(observed[0]).sum()}
    return [
        f"Left out: {plural(int(count), 'missing cell')} of the {role} field."
        for role, count in counts.items()
        if count
    ]


def _nothing_to_fit(forecast: Array, observed: Array) -> str | None:
    """Say why the identity is the answer, if it is."""
    for role, field in (("observed field", observed), ("forecast", forecast)):
        if (np.nanmax(field, axis=(1, 2)) == np.nanmin(field, axis=(1, 2))).all():
            state = "constant" if np.nanmax(np.abs(field)) else "all dry (zero everywhere)"
            return f"The {role} is {state}, so there is nothing to line up and no displacement."
    if np.array_equal(forecast, observed, equal_nan=True):
        return _IDENTICAL
    return None
