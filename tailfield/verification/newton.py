"""Minimise an objective by Newton steps, correcting the Hessian between factorisations."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from tailfield.core.typing import Array
from tailfield.verification.objective import Objective, Point

_STEPS_PER_HESSIAN = 12
_PATIENCE = 3


def factorise(hessian: Array) -> Any:
    """Cholesky's factor, with a trace added to the diagonal for directions that nothing fixes."""
    hessian[np.diag_indices_from(hessian)] += 1e-10 * hessian.diagonal() + 1e-12
    return cho_factor(hessian, overwrite_a=True, check_finite=False)


def minimise(objective: Objective, *, steps: int, tolerance: float) -> tuple[Point, bool]:
    """Return the best point found, and whether the search settled within `steps`.

    It has settled when three steps in a row gain, on average, less than a share `tolerance` of the
    objective. A Hessian costs as much as a dozen gradients, so it is kept for that many steps and
    corrected by the L-BFGS recursion.
    """
    point = objective.at(objective.first)
    assert point is not None, "every stage begins from a warp without folds"
    gradient, values, length = objective.gradient(point), [point.value], 1.0
    history: list[tuple[Array, Array]] = []
    for step in range(steps):
        if step % _STEPS_PER_HESSIAN == 0:
            factor, history = factorise(objective.hessian(point)), []
        direction = -_solve(factor, history, gradient)
        descent = float(gradient @ direction)
        if -descent < 1e-12:
            return point, True
        length = min(1.0, 4 * length)
        for _ in range(12):
            trial = objective.at(point.parameters + length * direction)
            if trial is not None and trial.value <= point.value + 1e-4 * length * descent:
                break
            length /= 3
        else:
            return point, True  # at a kink of the bilinear interpolant, no step descends
        point, previous, gradient = trial, gradient, objective.gradient(trial)
        if (gradient - previous) @ direction > -1e-6 * descent:
            history.append((length * direction, gradient - previous))
        values.append(point.value)
        if len(values) > _PATIENCE:
            gained = (values[-1 - _PATIENCE] - point.value) / _PATIENCE
            if gained < tolerance * (point.value + 0.002):
                return point, True
    return point, False


def _solve(factor: Any, history: list[tuple[Array, Array]], gradient: Array) -> Array:
    """The two-loop recursion (Nocedal and Wright 2006, algorithm 7.4)."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    solution = cho_solve(factor, gradient, check_finite=False)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        solution += (share - change @ solution / (step @ change)) * step
    return solution
