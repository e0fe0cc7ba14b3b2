"""Fit a warp from the global start, going from coarse to fine in smoothing and control points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.core.typing import Array
from tailfield.verification.lattice import Frame, carry
from tailfield.verification.levels import Alignment, shared_detail, soften
from tailfield.verification.newton import minimise
from tailfield.verification.objective import Errors, Objective, Point
from tailfield.verification.search import find_start
from tailfield.verification.surface import Surface
from tailfield.verification.warps import Family, Global, GlobalKind, ThinPlate, nested_splines

# The smoothing in grid lengths, how often the control points are halved, and the most steps.
STAGES = (
    (1 / 25, 3, 12),
    (1 / 40, 2, 24),
    (1 / 60, 1, 24),
    (1 / 100, 1, 24),
    (1 / 150, 0, 24),
    (1 / 300, 0, 24),
    (0, 0, 120),
)
TOLERANCE = 3e-4


@dataclass(frozen=True)
class Solution:
    """The fitted warp, `start` after a member of the objective's family."""

    start: Array
    objective: Objective
    point: Point
    converged: bool
    softening: int  # the blur, in cells, that the last stage kept

    @property
    def displacement(self) -> Array:
        """The whole displacement of the lattice's nodes."""
        nodes = self.objective.family.lattice.nodes
        return carry(self.start, nodes + self.point.displacement) - nodes

    @property
    def min_jacobian(self) -> float:
        """The least Jacobian determinant anywhere on the grid."""
        return float(self.point.jacobians.min() * np.linalg.det(self.start))

    @property
    def bending_energy(self) -> float:
        """The integral of the warp's squared second derivatives."""
        family = self.objective.family
        coefficients = self.start[:2, :2] @ family.coefficients(
            self.point.parameters[: family.size]
        )
        return max(float(np.vdot(coefficients @ family.bending, coefficients)), 0.0)


def fit_warp(
    frame: Frame,
    forecast: Surface,
    observed: Array,
    *,
    kind: GlobalKind | None,
    knots: int,
    penalty: float,
    errors: Errors,
) -> Solution:
    """Fit a global warp of this `kind`, or else a spline, to fields of about unit variance."""
    start = find_start(frame, forecast, observed, kind or "affine")
    alignment = Alignment(frame, forecast, observed, start)
    families: list[Family] = [Global(frame, kind)] * 4 if kind else [*nested_splines(frame, knots)]
    point, softening, doubt = None, 0, 0.0
    for smoothing, halvings, steps in STAGES:
        if 0 < smoothing < 0.75 * frame.step.min():
            continue
        family, level = families[halvings], alignment.level(smoothing)
        warp = np.zeros(family.size)
        if point is not None and isinstance(family, ThinPlate):
            warp = point.displacement[:, family.knot_nodes].ravel()
        elif point is not None:
            warp = point.parameters[: family.size]
        objective = Objective(level, family, warp, penalty=penalty, errors=errors)
        # A poor match is left sharp: the detail that it gets wrong is not mere noise.
        if smoothing == 0 and doubt < 0.5 and (softening := _softening(objective)):
            level = alignment.softened(softening)
            objective = Objective(level, family, warp, penalty=penalty, errors=errors)
        point, converged = minimise(objective, steps=steps, tolerance=TOLERANCE)
        doubt = objective.doubt
    assert point is not None
    return Solution(start, objective, point, converged, softening)


def _softening(objective: Objective) -> int:
    """The blur, in cells, that hides the forecast's noise from the last stage: usually none.

    Interpolation averages noise away, so a forecast with noise from cell to cell draws a warp
    towards half-cell displacements.
    """
    point, level = objective.at(objective.first), objective.level
    assert point is not None
    fields = np.concatenate([level.observed, point.gain * point.warped])
    fields[:, level.weight == 0] = np.nan
    chosen, unshared = 0, np.inf
    for cells in (0, 1, 2):
        observed, fitted = np.split(np.nan_to_num(soften(fields, cells)), 2)
        shared, own = shared_detail(observed, fitted, level.weight).sum(axis=(1, 2)) + 1e-100
        if 1 - shared / own > unshared / 3:
            break  # the errors are as broad as the features, so blurring does not hide them
        chosen, unshared = cells, 1 - shared / own
        if unshared < 0.05:
            break
    return 2 * chosen  # what just hides the noise still leaves a pull on a weakly fixed rotation
