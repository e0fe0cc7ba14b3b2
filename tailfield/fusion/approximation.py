"""The parameters' posterior as a smooth image of a standard normal: mode, curvature and skew.

Log standard deviations have lopsided posteriors, so each axis of the Gaussian at the mode is
stretched by a different amount on its two sides, after Geweke (1989), Econometrica 57, 1317-1339.
The result serves as the quick fit, and as the space in which the sampler moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from tailfield.core.laplace import find_mode
from tailfield.core.typing import Array
from tailfield.fusion.evidence import ReducedEvidence
from tailfield.fusion.likelihood import Likelihood

LogDensity = Callable[[Array], float]

_FARTHEST = 25.0  # in any coordinate; the priors put no mass that far out


@dataclass(frozen=True)
class Approximation:
    """``position = mode + axes @ (z + skew * (sqrt(1 + z^2) - 1))``, for standard normal z."""

    mode: Array
    axes: Array
    skew: Array

    def position(self, z: Array) -> Array:
        """Where `z` stands among the parameters."""
        return self.mode + self.axes @ (z + self.skew * (np.sqrt(1 + z * z) - 1))

    def log_jacobian(self, z: Array) -> float:
        """Of `position`, less a constant."""
        return float(np.log1p(self.skew * z / np.sqrt(1 + z * z)).sum())


def log_posterior(likelihood: Likelihood, position: Array) -> float:
    """The log density of a position, less a constant."""
    if np.abs(position).max() > _FARTHEST:
        return -math.inf
    parameters = likelihood.parameters
    try:
        return likelihood(parameters.values(position)) + parameters.log_prior(position)
    except np.linalg.LinAlgError:  # variances too far apart for floating point
        return -math.inf


def approximate(likelihood: Likelihood, *, for_sampling: bool) -> Approximation:
    """Find the mode and the shape around it."""

    density, mode = partial(log_posterior, likelihood), _start(likelihood)
    units = _units(density, mode)
    for _ in range(4):
        origin, used, level = mode, units, density(mode)
        found = find_mode(
            lambda z, origin=origin, used=used, level=level: density(origin + used * z) - level,  # type: ignore[misc]
            np.zeros(len(mode)),
            reach=1e4,
            widest=10.0,
            step=1e-3,
            tolerance=0.02,
        )
        mode = origin + used * found.position
        units = _units(density, mode)
        if (units < 3 * used).all():  # or else the search may have stopped early on a plain
            break
    axes = used[:, None] * _symmetric_root(found.covariance)
    names = likelihood.parameters.names
    if for_sampling and likelihood.evidence is not None and "discrepancy_sd" in names:
        ratio = names.index("discrepancy_sd")
        reach = min(5 * float(np.linalg.norm(axes[ratio])), 3.0)
        likelihood.evidence.tabulate(mode[ratio] - reach, mode[ratio] + reach)
    top = density(mode)
    ahead, behind = (
        np.array([_stretch(density, mode, top, side * axis) for axis in axes.T]) for side in (1, -1)
    )
    stretch = (ahead + behind) / 2
    skew = np.clip((ahead - behind) / (math.sqrt(5) - 1) / stretch, -0.7, 0.7)
    return Approximation(mode, axes * stretch, skew)


def climb(likelihood: Likelihood, start: Array | None) -> tuple[Array, float]:
    """Roughly the mode of a model of stations alone, and the log density there."""
    start = _start(likelihood) if start is None else start
    level = log_posterior(likelihood, start)
    units = _units(partial(log_posterior, likelihood), start)
    found = optimize.minimize(
        lambda z: min(level - log_posterior(likelihood, start + units * z), 1e12),
        np.zeros(len(start)),
        method="L-BFGS-B",
        options={"eps": 1e-3, "gtol": 0.15},
    )
    return start + units * found.x, level - float(found.fun)


def _start(likelihood: Likelihood) -> Array:
    """The priors' medians, with the proxy first fitted as if it were all discrepancy and noise."""
    parameters, evidence = likelihood.parameters, likelihood.evidence
    if not (isinstance(evidence, ReducedEvidence) and "discrepancy_sd" in parameters.names):
        return parameters.position({})
    even = -0.5 * math.log(parameters.roughness)

    def deviance(log_ratio: float) -> float:
        return evidence.profile(log_ratio)[0] + (log_ratio - even) ** 2 / 6

    bounds, options = (even - 8, even + 5), {"xatol": 0.05}
    ratio = optimize.minimize_scalar(deviance, bounds=bounds, options=options).x
    evidence.tabulate(ratio - 0.2, ratio + 0.2)
    noise = 0.5 * math.log(evidence.profile(ratio)[1])
    field = noise + ratio
    return parameters.position(
        {"proxy_noise_sd": noise, "discrepancy_sd": field, "common_discrepancy_sd": field}
    )


def _units(density: LogDensity, at: Array) -> Array:
    """Each coordinate's conditional standard deviation, going by the curvature."""
    step, centre = 0.01, density(at)
    bends = [
        2 * centre - density(at + move) - density(at - move) for move in step * np.eye(len(at))
    ]
    return np.maximum(np.abs(bends) / step**2, 1.0) ** -0.5


def _symmetric_root(covariance: Array) -> Array:
    """The square root whose axes stay nearest to the coordinates, where the skew is."""
    sds = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    return sds[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def _stretch(density: LogDensity, mode: Array, top: float, axis: Array) -> float:
    """The multiple of an axis at twice which the log density has fallen by two, as a normal's."""
    stretch = 1.0
    for _ in range(4):
        fall = top - density(mode + 2 * stretch * axis)
        change = float(np.clip(2 / max(fall, 1e-3), 0.25, 2.5)) ** 0.45
        stretch *= change
        if abs(change - 1) < 0.1:
            break
    return min(stretch, 3.0)
