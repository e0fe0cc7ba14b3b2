"""The posterior mode of a few unconstrained parameters, and a Gaussian around it."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import optimize

from tailfield.core.records import Record
from tailfield.core.typing import Array, Generator


class Mode(Record):
    """A posterior's mode, its log density there, and the inverse of its curvature."""

    position: Array
    value: float
    covariance: Array

    def draw(self, n: int, rng: Generator) -> Array:
        """Draws from the Gaussian approximation, in opposite pairs so that they centre well."""
        half = rng.standard_normal(((n + 1) // 2, len(self.position)))
        paired = np.stack([half, -half], axis=1).reshape(-1, len(self.position))[:n]
        return self.position + paired @ np.linalg.cholesky(self.covariance).T


def find_mode(
    log_density: Callable[[Array], Any],
    start: Array,
    *,
    gradient: bool = False,
    reach: float = 15.0,
    widest: float = 3.0,
    step: float = 1e-6,
    tolerance: float = 1e-3,
) -> Mode:
    """Maximise a log density whose parameters have scales near one.

    Parameters
    ----------
    gradient
        Whether `log_density` returns its gradient too.
    reach
        How far from `start` each parameter is sought.
    widest
        The standard deviation given to a direction in which the density is flatter than that.
    step, tolerance
        The step of a numerical gradient, and the gradient at which the search stops. Raise both
        for a log density with rounding noise.
    """

    def cost(position: Array) -> Any:
        answer = log_density(position)
        value = answer[0] if gradient else answer
        if not np.isfinite(value):  # a high wall, which the line search backs away from
            return (1e12, np.zeros(len(position))) if gradient else 1e12
        return (-value, -answer[1]) if gradient else -value

    found = optimize.minimize(
        cost,
        start,
        jac=gradient or None,
        method="L-BFGS-B",
        bounds=[(value - reach, value + reach) for value in start],
        options={"eps": step, "ftol": 1e-10, "gtol": tolerance},
    )
    if found.fun >= 1e12:
        raise FloatingPointError("The log density is not finite at the starting point.")
    curvature = (_from_gradients if gradient else _from_values)(cost, found.x, 0.01)
    values, vectors = np.linalg.eigh(curvature)
    covariance = (vectors / np.maximum(values, widest**-2)) @ vectors.T
    return Mode(position=found.x, value=-float(found.fun), covariance=covariance)


def _from_gradients(cost: Callable[[Array], Any], at: Array, step: float) -> Array:
    rows = np.array([cost(at + move)[1] - cost(at - move)[1] for move in step * np.eye(len(at))])
    return (rows + rows.T) / (4 * step)


def _from_values(cost: Callable[[Array], Any], at: Array, step: float) -> Array:
    moves, centre = step * np.eye(len(at)), cost(at)

    def along(move: Array) -> float:
        return (cost(at + move) - 2 * centre + cost(at - move)) / step**2

    curvature = np.diag([along(move) for move in moves])
    for i, j in combinations(range(len(at)), 2):
        mixed = (along(moves[i] + moves[j]) - curvature[i, i] - curvature[j, j]) / 2
        curvature[i, j] = curvature[j, i] = mixed
    return curvature
