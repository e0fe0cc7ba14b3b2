"""The coefficient fields at new places, given each posterior draw of them at the sites.

Every draw has its own range, and a factorisation for each would cost more than the fit. Kriging
weights change slowly with the range, so they are found at a few ranges and interpolated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from tailfield.core.covariances import exponential
from tailfield.core.gaussian_process import Regression
from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.fields import NUGGET

_LOG_RANGE_STEP = 0.4  # leaves the kriging sd within about 1%


class FieldKriging:
    """Draws of zero-mean fields at `points`: `residuals` is (draws, fields, sites)."""

    def __init__(self, points: Array, residuals: Array, sds: Array, ranges: Array) -> None:
        self.points, self.residuals, self.sds = points, residuals, sds
        logs = np.log(ranges)
        nodes = np.linspace(logs.min(), logs.max(), 1 + math.ceil(np.ptp(logs) / _LOG_RANGE_STEP))
        self._ranges = np.exp(nodes)
        self._shares = np.array([np.interp(logs, nodes, hat) for hat in np.eye(len(nodes))])
        distances, nugget = cdist(points, points), NUGGET * np.eye(len(points))
        no_trend = np.empty((len(points), 0)), np.zeros(len(points))
        self._precisions = [
            Regression(exponential(distances, each) + nugget, *no_trend).precision
            for each in self._ranges
        ]

    def _nodes(self, targets: Array) -> Iterator[tuple[float, Array, Array, Array]]:
        """At each range: itself, each draw's share in it, the correlations and the weights."""
        distances = cdist(targets, self.points)
        for range, shares, precision in zip(
            self._ranges, self._shares, self._precisions, strict=True
        ):
            cross = exponential(distances, range)
            yield range, shares, cross, cross @ precision

    def _add_mean(self, total: Array, residuals: Array, shares: Array, weights: Array) -> None:
        used = shares > 0
        total[used] += np.tensordot(shares[used, None, None] * residuals[used], weights, (2, 1))

    def marginal(self, targets: Array, deviates: Array) -> Array:
        """Draws as (draws, fields, targets), in which all targets share the normal `deviates`."""
        mean = np.zeros((*self.sds.shape, len(targets)))
        variance = np.zeros((len(self.sds), 1, len(targets)))
        for _, shares, cross, weights in self._nodes(targets):
            self._add_mean(mean, self.residuals, shares, weights)
            variance += shares[:, None, None] * (1 - np.vecdot(cross, weights)).clip(min=0)
        return mean + (self.sds * deviates)[..., None] * np.sqrt(variance)

    def joint(self, targets: Array, chosen: Array, rng: Generator) -> Array:
        """One joint draw over the targets for each of the `chosen` posterior draws."""
        sds, residuals = self.sds[chosen], self.residuals[chosen]
        total, among = np.zeros((*sds.shape, len(targets))), cdist(targets, targets)
        for range, all_shares, cross, weights in self._nodes(targets):
            shares = all_shares[chosen]
            if not (used := shares > 0).any():
                continue
            self._add_mean(total, residuals, shares, weights)
            covariance = exponential(among, range) - weights @ cross.T
            covariance.flat[:: len(targets) + 1] += 100 * NUGGET
            white = rng.normal(size=(used.sum(), *total.shape[1:]))
            white *= (np.sqrt(shares[used, None]) * sds[used])[..., None]
            total[used] += np.tensordot(white, np.linalg.cholesky(covariance), (2, 1))
        return total
