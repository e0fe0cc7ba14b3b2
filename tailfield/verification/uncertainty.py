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
from tailfield.verification.newton import factorise
from tailfield.verification.noise import Noise

_ANCHOR_KEPT = 0.01


class Estimate(NamedTuple):
    """A value, its standard error, and that error's degrees of freedom."""

    value: float
    sd: float = 0.0
    freedom: float = np.inf
    bias: float = 0.0

    def reach(self, level: float) -> float:
        """Half the width of the interval."""
        return float(self.sd * special.stdtrit(min(self.freedom, 1e9), (1 + level) / 2))


class Linearised:
    """How a fitted warp responds to a small change in the errors."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._objective, self._point = objective, point = solution.objective, solution.point
        self._used = objective.level.weight > 0
        self._trust = max(self._shared_detail() * objective.firmness(point), 0.05)
        # The start was itself fitted to the data, so its pull is no information about the truth.
        self._anchor, count = objective.anchor_hessian(point), objective.family.size
        hessian = objective.hessian(point, self._trust)
        hessian[:count, :count] -= (1 - _ANCHOR_KEPT) * self._anchor
        self._factor = factorise(hessian)
        self._unit = 2 * float(point.weight.max())
        self._damping = point.weight * 2 / self._unit  # below one where a robust fit sees outliers
        self._noise = Noise(self._damping * point.residual, point.warped, self._used)
        self._optimism = self._noise.restore(self._absorb)

    def _shared_detail(self) -> float:
        """The share of the warped forecast's gradient that the observed field has too.

        The Gauss-Newton Hessian counts every gradient in the forecast as information, but those of
        its own errors carry none. The expected Hessian has the product of both fields' gradients.
        """
        shared = own = 1e-300
        fitted = self._point.gain * self._point.warped
        for a, b, used in (
            (fitted, self._objective.level.observed, self._used),
            (fitted.swapaxes(1, 2), self._objective.level.observed.swapaxes(1, 2), self._used.T),
        ):
            rise = np.diff(a) * (used[:, 1:] & used[:, :-1])
            shared, own = shared + np.sum(rise * np.diff(b)), own + np.sum(rise * rise)
        return min(float(shared / own), 1.0)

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
        response = cho_solve(self._factor, by_parameter, check_finite=False)
        from_anchor = _ANCHOR_KEPT * response[:count] @ self._anchor @ response[:count]
        if from_anchor >= 0.5 * by_parameter @ response:
            return Estimate(value, np.inf)  # as for a shift along stripes: the fields do not fix it
        variance, freedom = self._noise.variance_of(self._unit * objective.linear(point, response))
        return Estimate(value, np.sqrt(variance), freedom)

    def remaining(self, forecast: Array, warped: Array, observed: Array) -> Estimate:
        """The log of the share of the mean squared error that remains, in the user's units."""
        before, after = observed - forecast, observed - warped
        known_before, known_after = ~np.isnan(before), ~np.isnan(after)
        before, after = np.nan_to_num(before), np.nan_to_num(after)
        total, left = np.vdot(before, before), np.vdot(after, after)
        if left <= 1e-18 * total or total == 0:
            return Estimate(-np.inf if total else 0.0)
        value = np.log(left / known_after.sum() * known_before.sum() / total)
        # Only the scatter about a straight line in the warped forecast is random.
        used, filled = known_after[0], np.nan_to_num(warped)
        a, b = (used * (f - f[:, used].mean(axis=1)[:, None, None]) for f in (after, filled))
        random = a - b * np.vdot(a, b) / max(np.vdot(b, b), 1e-300)
        noise = Noise(random, filled, used)
        noise.inflation = self._noise.inflation
        absorbed = (self._optimism - 1) * np.vdot(random, random)
        left += absorbed
        linear = 2 * ((after - random) / left - known_before * (before - random) / total)
        variance, freedom = noise.variance_of(linear)
        variance += noise.variance_of_squares() * (1 / left - 1 / total) ** 2
        return Estimate(float(value), np.sqrt(variance), freedom, np.log(1 - absorbed / left))


def interval_table(
    measures: dict[str, Estimate], remaining: Estimate, level: float
) -> pd.DataFrame:
    """Lay out estimates, with the log share that remains turned into a reduction."""
    rows = {
        name: (own.value, own.sd, own.value - own.reach(level), own.value + own.reach(level))
        for name, own in measures.items()
    }
    # A fitted warp removes a little more than the true one, so the interval lies lower.
    centre, reach = remaining.value - remaining.bias, remaining.reach(level)
    ends = remaining.value, centre + reach, min(centre - reach, remaining.value)
    estimate, lower, upper = 1 - np.exp(ends)
    rows["reduction"] = (estimate, (1 - estimate) * remaining.sd, lower, upper)
    columns = ["estimate", "sd", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
