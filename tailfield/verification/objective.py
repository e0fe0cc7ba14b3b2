"""The penalised likelihood of a warp, with its gradient and Hessian.

The observed field is ``offset + gain * forecast(start(s + e(s))) + error``, where `start` is the
affine map found by the global search and e is a member of a family of warps. The objective is

    misfit + penalty * bending energy + folding + doubt * (gain, mass and anchor terms).

The misfit is the errors' negative log-likelihood over that of a flat forecast, so it has no units;
nor, in two dimensions, has the bending energy. `doubt` is the share of the observed variance that
is unexplained when a stage begins. The priors it multiplies hold a poor match back from erasing the
forecast, and let go of a good one. The parameters are the warp's, the log of the gain, and an
offset for each component. The Hessian is Gauss and Newton's, so it is never indefinite.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from tailfield.core.resampling import resample
from tailfield.core.typing import Array
from tailfield.verification.lattice import Spreader, carry
from tailfield.verification.levels import Level, explained_share
from tailfield.verification.warps import Family

Errors: TypeAlias = Literal["gaussian", "robust"]

FOLDING = 0.1  # on the mean of J + 1/J - 2, for the Jacobian determinant J
GAIN = 2.0  # on the squared log of the gain
MASS = 2.0  # on the squared share of the forecast's mass that is lost or gained
ANCHOR = 30.0  # on the mean squared displacement from the start, in grid lengths
STUDENT_DEGREES = 4


@dataclass(frozen=True)
class Point:
    """The objective at one set of parameters, and what its derivatives are made from."""

    parameters: Array
    value: float
    displacement: Array  # (2, nodes)
    jacobians: Array
    warped: Array  # (component, y, x)
    slopes: Array  # of `warped`, by the forecast's column and row
    gain: float
    residual: Array
    weight: Array  # the misfit's derivative by a residual is 2 * weight * residual
    mass_change: float


class Objective:
    """The objective for one family of warps at one level of smoothing.

    `first`, the warp that the stage begins from, fixes the doubt and the scale of robust errors.
    """

    def __init__(
        self, level: Level, family: Family, first: Array, *, penalty: float, errors: Errors
    ) -> None:
        self.level, self.family = level, family
        self.spreader = Spreader(family.lattice, level.x, level.y)
        warped, _ = self._look_up(family.displacement(first))
        observed, flat = level.observed, level.centred(level.observed)
        explained = explained_share(observed, warped, level.weight)
        self.doubt = 1 - explained + 1e-6
        spreads = [np.vdot(f * level.weight, f) + 1e-12 for f in (flat, level.centred(warped))]
        gain = (spreads[0] / spreads[1]) ** (explained / 2)
        offsets = level.mean(observed - gain * warped)
        self.first = np.concatenate([first, [np.log(gain)], offsets])

        self._reach = np.inf
        if errors == "robust":
            active = ((observed != 0) | (warped != 0)) & (level.weight > 0)
            sizes = np.abs(observed - gain * warped - offsets[:, None, None])[active]
            # Twice the normal scale, since a warp's residuals understate ordinary errors.
            scale = max(2 * 1.48 * np.median(sizes) if sizes.size else 0, 0.1 * flat.std(), 1e-6)
            self._reach = STUDENT_DEGREES * scale**2
        self._weight = level.weight / max(self._loss(flat, level.weight)[0], 1e-12)
        self._prior = penalty * family.bending + ANCHOR * self.doubt * family.mean_square
        self._mass = level.mass or 1.0

    def _look_up(self, displacement: Array) -> tuple[Array, Array]:
        moved = carry(self.level.to_index, self.family.lattice.nodes + displacement)
        column, row = self.spreader.spread(moved)
        return resample(self.level.forecast, column, row, self.level.interpolation)

    def _loss(self, residual: Array, weight: Array) -> tuple[float, Array]:
        if self._reach == np.inf:
            return float(np.vdot(weight * residual, residual)), weight
        excess = residual**2 / self._reach
        return float(self._reach * np.sum(weight * np.log1p(excess))), weight / (1 + excess)

    def firmness(self, point: Point) -> float:
        """The mean curvature of the loss over that in `hessian`: below one for robust errors."""
        excess = point.residual**2 / self._reach
        return float(np.sum(point.weight * (1 - excess) / (1 + excess))) / float(
            np.broadcast_to(point.weight, excess.shape).sum()
        )

    def at(self, parameters: Array) -> Point | None:
        """Evaluate the objective. A warp that folds has no value."""
        warp, log_gain, offsets = self._split(parameters)
        displacement = self.family.displacement(warp)
        jacobians = self.family.lattice.jacobians(displacement)
        if not jacobians.min() > 0 or abs(log_gain) > 50:
            return None
        warped, slopes = self._look_up(displacement)
        gain = float(np.exp(log_gain))
        residual = warped * -gain
        residual += self.level.observed
        residual -= offsets[:, None, None]
        misfit, weight = self._loss(residual, self._weight)
        mass_change = (self.level.mass_of(warped) - self.level.mass) / self._mass
        coefficients = self.family.coefficients(warp)
        value = (
            misfit
            + np.vdot(coefficients @ self._prior, coefficients)
            + FOLDING * np.mean(jacobians + 1 / jacobians - 2)
            + self.doubt * (GAIN * log_gain**2 + MASS * mass_change**2)
        )
        return Point(
            parameters, float(value), displacement, jacobians, warped, slopes, gain, residual,
            weight, mass_change,
        )  # fmt: skip

    def gradient(self, point: Point) -> Array:
        """The exact gradient."""
        warp, log_gain, _ = self._split(point.parameters)
        by_fit = point.residual * point.weight
        by_fit *= -2
        by_amplitude = self._by_amplitude(point, by_fit)
        by_amplitude[0] += 2 * self.doubt * GAIN * log_gain
        by_warped = self._mass_slope(point, 2 * self.doubt * MASS * point.mass_change / point.gain)
        by_warped += by_fit
        by_jacobian = FOLDING * (1 - point.jacobians**-2) / point.jacobians.size
        by_node = point.gain * self._by_node(point, by_warped)
        by_node += self.family.lattice.jacobian_gradient(point.displacement, by_jacobian)
        by_prior = 2 * self.family.coefficients(warp) @ self._prior
        by_warp = self.by_warp(point, by_node) + self.family.pull_back(warp, by_prior.ravel())
        return np.concatenate([by_warp, by_amplitude])

    def hessian(self, point: Point, trust: Array | float = 1.0) -> Array:
        """The Gauss-Newton Hessian, with the data's part multiplied by `trust`."""
        family, warp = self.family, self._split(point.parameters)[0]
        weight = np.broadcast_to(2 * trust * point.weight, point.warped.shape)
        slopes = np.tensordot(point.gain * self.level.to_index[:2, :2].T, point.slopes, 1)
        stiffness = 2 * FOLDING * point.jacobians**-3 / point.jacobians.size
        folds = family.lattice.jacobian_slopes(point.displacement, np.sqrt(stiffness))

        def block(a: int, b: int) -> Array:
            on_nodes = self.spreader.gram(
                np.einsum("cyx,cyx,cyx->yx", weight, slopes[a], slopes[b])
            )
            on_nodes = on_nodes + folds[a].T @ folds[b]
            return family.basis.T @ (on_nodes @ family.basis) + 2 * (a == b) * self._prior

        mixed = block(0, 1)
        blocks = np.block([[block(0, 0), mixed], [mixed.T, block(1, 1)]])
        mass = self.by_warp(point, self._by_node(point, self._mass_slope(point, 1.0)))
        count = family.size
        hessian = np.empty((len(point.parameters),) * 2)
        hessian[:count, :count] = family.pull_back(warp, family.pull_back(warp, blocks).T)
        hessian[:count, :count] += np.outer(2 * self.doubt * MASS * mass, mass)
        indicators = np.eye(len(weight))[:, :, None, None]
        for index, column in enumerate([point.gain * point.warped, *indicators], count):
            hessian[index] = hessian[:, index] = self.transposed(point, weight * column)
        hessian[count, count] += 2 * self.doubt * GAIN
        return hessian

    def anchor_hessian(self, point: Point) -> Array:
        """The part of the warp's Hessian that comes from tying its affine part to the start."""
        family, warp = self.family, self._split(point.parameters)[0]
        nodes = family.lattice.nodes
        affine = np.linalg.qr(np.column_stack([*nodes, np.ones(nodes.shape[1])]))[0]
        root = family.pull_back(warp, np.kron(np.eye(2), affine.T @ family.basis))
        return 2 * ANCHOR * self.doubt / len(affine) * root.T @ root

    def linear(self, point: Point, change: Array) -> Array:
        """The change in the fitted field under a small change in the parameters."""
        warp, log_gain, offsets = self._split(change)
        moved = self.family.push_forward(self._split(point.parameters)[0], warp)
        column, row = self.spreader.spread(self.level.to_index[:2, :2] @ self.family.combine(moved))
        warped = point.slopes[0] * column + point.slopes[1] * row
        return point.gain * (warped + log_gain * point.warped) + offsets[:, None, None]

    def transposed(self, point: Point, cells: Array) -> Array:
        """The transpose of `linear`."""
        by_warp = self.by_warp(point, point.gain * self._by_node(point, cells))
        return np.concatenate([by_warp, self._by_amplitude(point, cells)])

    def by_warp(self, point: Point, by_node: Array) -> Array:
        """Turn derivatives by the nodes' displacements into ones by the warp's parameters."""
        by_coefficient = np.concatenate([along @ self.family.basis for along in by_node])
        return self.family.pull_back(self._split(point.parameters)[0], by_coefficient)

    def _by_node(self, point: Point, by_warped: Array) -> Array:
        by_index = np.einsum("acyx,cyx->ayx", point.slopes, by_warped)
        return self.level.to_index[:2, :2].T @ self.spreader.gather(by_index)

    def _by_amplitude(self, point: Point, by_fit: Array) -> Array:
        return np.array([point.gain * np.vdot(point.warped, by_fit), *by_fit.sum(axis=(1, 2))])

    def _mass_slope(self, point: Point, factor: float) -> Array:
        slope = np.copysign(self.level.weight, point.warped)
        slope *= factor / self._mass
        return slope

    def _split(self, parameters: Array) -> tuple[Array, float, Array]:
        count = self.family.size
        return parameters[:count], float(parameters[count]), parameters[count + 1 :]
