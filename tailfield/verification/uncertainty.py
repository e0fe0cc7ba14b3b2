"""Intervals for the shift, the rotation and the reduction in error, under correlated errors.

Near the optimum an estimate is a weighted sum of the errors, with weights from the inverse Hessian.
Its variance under `noise.Noise` is the sandwich estimator, and its interval is Student's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import cho_solve

from tailfield.core.typing import Array
from tailfield.verification.fitting import Solution
from tailfield.verification.levels import blur, shared_detail, soften
from tailfield.verification.newton import factorise
from tailfield.verification.noise import Noise

_ANCHOR_KEPT = 0.01
_ABSORBED_ERROR = 0.25  # relative: what the warp absorbed is inferred, never seen


class Estimate(NamedTuple):
    """A value, its standard error, and that error's degrees of freedom."""

    value: float
    sd: float = 0.0
    freedom: float = np.inf

    def reach(self, level: float) -> float:
        """Half the width of the interval."""
        return float(self.sd * special.stdtrit(min(self.freedom, 1e9), (1 + level) / 2))


class Linearised:
    """How a fitted warp responds to a small change in the errors."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._objective, self._point = objective, point = solution.objective, solution.point
        self._used = objective.level.weight > 0
        self._trust = self._shared_detail() * max(objective.firmness(point), 0.05)
        # The start was itself fitted to the data, so its pull is no information about the truth.
        self._anchor, count = objective.anchor_hessian(point), objective.family.size
        hessian = objective.hessian(point, self._trust)
        hessian[:count, :count] -= (1 - _ANCHOR_KEPT) * self._anchor
        self._factor = factorise(hessian)
        self._unit = 2 * float(point.weight.max())
        self._damping = point.weight * 2 / self._unit  # below one where a robust fit sees outliers
        # Where the forecast is dry, errors neither move the warp nor resemble those that do.
        wet = self._used & ((point.warped != 0) | point.slopes.any(axis=0)).any(axis=0)
        self._wet = wet if wet.any() else self._used
        residual = self._damping * point.residual * self._wet
        self._noise = Noise(residual, point.warped, self._wet)
        self._optimism = self._noise.restore(self._absorb)
        self._widening = 1 + 3 * self._curvature() * (self._optimism - 1) * np.vdot(
            residual, residual
        )

    def _curvature(self) -> float:
        """The fitted field's squared second derivatives over its squared first ones, squared.

        Times the sum of squares that the warp absorbs, this is the relative variance v of the
        Hessian's local terms, and dividing by a random Hessian adds a share 3 v to a variance.
        """
        fitted = self._point.gain * self._point.warped
        first = sum(np.sum(np.diff(fitted, 1, axis) ** 2) for axis in (1, 2))
        second = sum(np.sum(np.diff(fitted, 2, axis) ** 2) for axis in (1, 2))
        return float(second / max(first**2, 1e-100))

    def _shared_detail(self) -> Array:
        """Around each cell, the share of the warped forecast's gradient that the observed has too.

        The Gauss-Newton Hessian counts every gradient in the forecast as information, but those of
        its own errors carry none. The expected Hessian has the product of both fields' gradients.
        """
        level = self._objective.level
        products = shared_detail(
            level.observed, self._point.gain * self._point.warped, level.weight
        )
        cells = level.x, level.y
        x, y = (np.linspace(axis[0], axis[-1], 24) for axis in cells)
        shared, own = blur(blur(products, cells, (x, y), 1 / 16), (x, y), cells, 1 / 24) + 1e-100
        return np.clip(shared / own, 0.02, 1.25)

    def _absorb(self, errors: Array) -> Array:
        score = self._objective.transposed(self._point, self._unit * self._used * errors)
        change = cho_solve(self._factor, score, check_finite=False)
        return errors - self._trust * self._damping * self._objective.linear(self._point, change)

    def estimate(self, value: float, gradient: Array) -> Estimate:
        """A function of the cells' displacements, given its gradient by them."""
        objective, point, count = self._objective, self._point, self._objective.family.size
        by_node = self._solution.start[:2, :2].T @ objective.spreader.gather(gradient)
        by_parameter = np.zeros_like(point.parameters)
        by_parameter[:count] = objective.by_warp(point, by_node)
        if np.abs(by_parameter).max() <= 1e-9 * np.abs(gradient).sum():
            return Estimate(value)  # the kind of warp fixes it
        response = cho_solve(self._factor, by_parameter, check_finite=False)
        from_anchor = _ANCHOR_KEPT * response[:count] @ self._anchor @ response[:count]
        if from_anchor >= 0.5 * by_parameter @ response:
            return Estimate(value, np.inf)  # as for a shift along stripes: the fields do not fix it
        variance, freedom = self._noise.variance_of(self._unit * objective.linear(point, response))
        variance *= self._widening
        mismatch, own_freedom = self._mismatch(by_node)
        total = variance + mismatch + 1e-100
        shares = (variance / total) ** 2 / freedom + (mismatch / total) ** 2 / own_freedom
        return Estimate(value, np.sqrt(total), 1 / max(shares, 1e-9))

    def _mismatch(self, by_node: Array) -> tuple[float, float]:
        """The variance from pairing the wrong features, which no Hessian sees, and its freedom.

        The local part of the warp, times the share of the variance that is left unexplained, is
        taken as a correlated error in the displacement. It vanishes as the match improves.
        """
        lattice, used = self._objective.family.lattice, np.abs(by_node).sum(axis=0) > 0
        design = np.column_stack([*lattice.nodes, np.ones(len(used))])
        affine = np.linalg.lstsq(design[used], self._point.displacement[:, used].T)[0]
        local = self._objective.doubt * (self._point.displacement - (design @ affine).T)
        shape = 2, len(lattice.y), len(lattice.x)
        noise = Noise(local.reshape(shape), np.zeros(shape), used.reshape(shape[1:]))
        return noise.variance_of(by_node.reshape(shape))

    def remaining(self, forecast: Array, warped: Array, observed: Array) -> Estimate:
        """The log of the share of the mean squared error that the true warp would leave.

        The fitted warp leaves less, as it also fits the errors. What it absorbed is put back.
        """
        before, after = observed - forecast, observed - warped
        known_before, known_after = ~np.isnan(before), ~np.isnan(after)
        before, after = np.nan_to_num(before), np.nan_to_num(after)
        total, left = np.vdot(before, before), np.vdot(after, after)
        if left <= 1e-18 * total or total == 0:
            return Estimate(-np.inf if total else 0.0)
        # Errors from beyond the grid are not random, nor is a straight line in the warped forecast.
        used, filled = known_after[0] & self._used, np.nan_to_num(warped)
        a, b = (used * (f - f[:, used].mean(axis=1)[:, None, None]) for f in (after, filled))
        random = a - b * np.vdot(a, b) / max(np.vdot(b, b), 1e-300)
        noise = Noise(random, filled, used)
        noise.restore_like(self._noise)
        seen = soften(random, self._solution.softening)
        absorbed = (self._optimism - 1) * np.vdot(seen * self._wet, seen)
        left += absorbed
        linear = 2 * ((after - random) / left - known_before * (before - random) / total)
        variance, freedom = noise.variance_of(linear)
        variance += noise.variance_of_squares() * (1 / left - 1 / total) ** 2
        variance += (_ABSORBED_ERROR * absorbed / left) ** 2
        value = np.log(left / known_after.sum() * known_before.sum() / total)
        return Estimate(float(value), np.sqrt(variance), freedom)


def interval_table(
    measures: dict[str, Estimate], remaining: Estimate, level: float
) -> pd.DataFrame:
    """Lay out estimates, with the log share that remains turned into a reduction."""
    rows = {
        name: (own.value, own.sd, own.value - own.reach(level), own.value + own.reach(level))
        for name, own in measures.items()
    }
    estimate, lower, upper = 1 - np.exp(
        remaining.value + remaining.reach(level) * np.array([0, 1, -1])
    )
    rows["net_reduction"] = (estimate, (1 - estimate) * remaining.sd, lower, upper)
    columns = ["estimate", "sd", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
