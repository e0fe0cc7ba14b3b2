"""Universal kriging of one sample, from all its places or from local neighbourhoods.

With neighbourhoods the drift is still estimated once, from the whole network, so that it does not
jump from one neighbourhood to the next. If covariates are in the distance, a peak learns from other
peaks farther off, so each neighbourhood gains a quarter more places with unusual covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from tailfield.core.execution import thread_map
from tailfield.core.gaussian_process import Covariance, Regression, Sample, Trend, solve_trend
from tailfield.core.typing import Array
from tailfield.interpolation.tiles import Patch, patches, split
from tailfield.interpolation.trends import Drift

_TILE = 256  # targets that are solved together
_WIDER = 4  # times as many neighbours are searched for unusual covariates
_TREND_BLOCK = 500
_JOINT_PLACES = 2_000


@dataclass(frozen=True)
class KrigingSurface:
    """A sample with its covariance and drift. `neighbours` of None uses every place."""

    sample: Sample
    covariance: Covariance
    drift: Drift
    neighbours: int | None = None

    @property
    def noise(self) -> float:
        """The variance of one observation about the surface."""
        return self.covariance.nugget

    @cached_property
    def design(self) -> Array:
        """The drift's terms at the sample's places."""
        return self.drift(self.sample.inputs)

    @cached_property
    def whole(self) -> Regression:
        """The process conditioned on every place."""
        return self._condition(np.arange(len(self.design)), None)

    @cached_property
    def trend(self) -> Trend:
        """The drift's coefficients, by generalised least squares."""
        if self.neighbours is None:
            return self.whole.trend

        def totals(rows: Array) -> Array:
            block = self._condition(rows, None)
            return np.vstack([block.information, block.score])

        total = sum(thread_map(totals, split(self.sample.inputs[:, :2], _TREND_BLOCK)))
        return solve_trend(np.asarray(total)[:-1], np.asarray(total)[-1])

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The surface's mean and variance at each of the inputs."""
        moments, design, sill = np.empty((2, len(inputs))), self.drift(inputs), self.covariance.sill
        trend = self.trend

        def from_neighbours(patch: Patch) -> None:
            regression, near = self._condition(patch.members, trend), self._places(patch.members)
            for start in range(0, len(patch.rows), 2 * _TILE):
                rows = patch.rows[start : start + 2 * _TILE]
                cross = self.covariance.between(inputs[rows], near)
                moments[:, rows] = regression.predict(cross, sill, design[rows])

        def from_all(rows: Array) -> None:
            support = self._support(inputs[rows])
            cross = self.covariance.between(inputs[rows], self._places(support))
            moments[:, rows] = self.whole.predict(cross, sill, design[rows], support)

        if self.neighbours is not None:
            thread_map(from_neighbours, self._patches(inputs, self.neighbours))
        else:
            if self.covariance.family == "spherical":
                self.whole.precision  # noqa: B018, worked out once before the threads share it
            thread_map(from_all, split(inputs[:, :2], _TILE))
        return moments[0], moments[1]

    def joint(self, inputs: Array) -> Array:
        """The covariance of the surface's errors; if local, given the places nearest the inputs."""
        members, regression = None, None
        if self.neighbours is not None:
            by_rank = self._tree.query(inputs[:, :2], self.neighbours)[1].T.ravel()
            first = np.sort(np.unique(by_rank, return_index=True)[1])
            members = by_rank[first[: max(_JOINT_PLACES, len(inputs))]]
            regression = self._condition(members, self.trend)
        cross = self.covariance.between(inputs, self._places(members))
        own = self.covariance.between(inputs, inputs)
        return (regression or self.whole).joint(cross, own, self.drift(inputs))

    def leave_one_out(
        self, change: Callable[[Array, Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """The surface's mean and variance at each place, given the other places.

        ``change(members, rows)`` is how much the value at each of `members` rises when each of
        `rows` is left out, if the values are themselves the residuals of a fit.
        """
        moments, trend = np.empty((2, len(self.design))), self.trend

        def fill(patch: Patch) -> None:
            local = self.neighbours is not None
            regression = self._condition(patch.members, trend) if local else self.whole
            own = np.searchsorted(patch.members, patch.rows)
            mean, variance = (moment[own] for moment in regression.leave_one_out())
            if change is not None:
                contrast = regression.contrast_precision()[:, own]
                mean -= variance * (contrast * change(patch.members, patch.rows)).sum(axis=0)
            noise = self.noise / self.sample.counts[patch.rows]
            moments[:, patch.rows] = mean, np.maximum(variance - noise, 0)

        if self.neighbours is None:
            fill(Patch(np.arange(len(self.design)), np.arange(len(self.design))))
        else:
            found = self._patches(self.sample.inputs, self.neighbours)
            thread_map(fill, [Patch(rows, np.union1d(near, rows)) for rows, near in found])
        return moments[0], moments[1]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sample.inputs[:, :2])

    def _patches(self, inputs: Array, neighbours: int) -> list[Patch]:
        found = patches(self._tree, inputs[:, :2], neighbours)
        covariates = self.covariance.scaled(self.sample.inputs)[:, 2:]
        if not covariates.size:
            return found

        def widened(patch: Patch) -> Patch:
            centre = self.sample.inputs[patch.members, :2].mean(axis=0)
            wider = self._tree.query(centre, min(_WIDER * neighbours, len(covariates)))[1]
            wider = np.setdiff1d(wider, patch.members, assume_unique=True)
            unusual = np.abs(covariates[wider] - covariates[patch.members].mean(axis=0)).sum(axis=1)
            added = wider[np.argsort(-unusual, kind="stable")[: neighbours // 4]]
            return Patch(patch.rows, np.union1d(patch.members, added))

        return list(map(widened, found))

    def _places(self, members: Array | None) -> Array:
        return self.sample.inputs if members is None else self.sample.inputs[members]

    def _condition(self, members: Array, trend: Trend | None) -> Regression:
        part = self.sample.take(members)
        return Regression(self.covariance.of(part), self.design[members], part.values, trend)

    def _support(self, inputs: Array) -> Array | None:
        """The places within a spherical model's range of a tile's box, if they are few."""
        if self.covariance.family != "spherical":
            return None
        box, places = self.covariance.scaled(inputs), self.covariance.scaled(self.sample.inputs)
        outside = places - places.clip(box.min(axis=0), box.max(axis=0))
        support = np.flatnonzero(np.einsum("ij,ij->i", outside, outside) < 1)
        return support if len(support) < 0.7 * len(places) else None
