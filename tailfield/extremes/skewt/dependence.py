"""The update of the range, smoothness and nugget, with the overall scale integrated out.

The three lie along a narrow, curved ridge, and each trial costs a factorisation. Three things make
one or two trials enough. The common scale of all cells, which the range would have to drag along,
is integrated out. The coordinates are the logs of the range, of the smoothness, and of one plus the
ratio of nugget to signal in the variogram at the spacing of the sites. That straightens the ridge,
and leaves the bounds at a finite distance, where logits would open long tails that hold a chain.
And the proposal is centred on a Fisher-scoring step from a fixed anchor whose factors are kept, so
it follows the conditional mode as the latent values change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from tailfield.core import covariances
from tailfield.core.records import storable
from tailfield.core.typing import Array, Generator

from .correlation import Correlation, Factor
from .priors import Priors

DIFFERENCE = 1e-3  # the step of finite differences at the anchor
PROPOSAL_DEGREES = 8.0
RELAXATION = 0.5
FISHER_FIELDS = 400


@storable
@dataclass
class Anchor:
    """A point near the posterior mode, and a root of the inverse information there."""

    point: Array
    root: Array


@dataclass(frozen=True)
class Evidence:
    """Fields (days, sites), and the gamma conditional of their squared common multiplier.

    `rate` leaves out the half sum of squares of the whitened fields.
    """

    fields: Array
    shape: float
    rate: float


class Dependence:
    """The conditional of the Matern parameters, in coordinates called points."""

    def __init__(self, sites: Array, neighbours: int | None, priors: Priors) -> None:
        self.correlation, self.priors = Correlation(sites, neighbours), priors
        distinct = np.unique(sites, axis=0)
        rank = min(4, len(distinct))
        self._spacing = np.median(KDTree(distinct).query(distinct, [rank])[0], keepdims=True)[0]
        self._sites = len(sites)
        self._low = np.array([-25.0, -25.0, 0.0])
        self._high = np.log([priors.most_range, priors.most_smoothness, 1e18])
        self._factor: Callable[..., Factor] = lru_cache(8)(self._fresh_factor)

    def _variogram(self, range_: float, smoothness: float) -> float:
        return float(1 + 1e-9 - covariances.matern(self._spacing, range_, smoothness)[0])

    def point(self, matern: Array) -> Array:
        """From the range, smoothness and nugget to a point."""
        odds = (matern[2] - self.priors.least_nugget) / (1 - matern[2])
        return np.log([matern[0], matern[1], 1 + odds / self._variogram(matern[0], matern[1])])

    def _odds(self, point: Array) -> float:
        """Of the nugget, within its bounds."""
        return math.expm1(point[2]) * self._variogram(math.exp(point[0]), math.exp(point[1]))

    def matern(self, point: Array) -> Array:
        """The inverse of `point`."""
        nugget = 1 - (1 - self.priors.least_nugget) / (1 + self._odds(point))
        return np.array([math.exp(point[0]), math.exp(point[1]), nugget])

    def allows(self, point: Array) -> bool:
        """Whether a point lies within the bounds of the prior."""
        return bool(((self._low < point) & (point < self._high)).all())

    def clip(self, point: Array) -> Array:
        """The nearest point that leaves room for finite differences."""
        return np.clip(point, self._low + 2 * DIFFERENCE, self._high - 2 * DIFFERENCE)

    def factor(self, point: Array) -> Factor:
        """The factor of the correlation at a point. The last few are remembered."""
        return self._factor(*point.tolist())

    def _fresh_factor(self, *point: float) -> Factor:
        return self.correlation.factor(self.matern(np.array(point)))

    def log_prior(self, point: Array) -> float:
        """The log prior density of a point, up to a constant."""
        if not self.allows(point):
            return -math.inf
        odds, priors = self._odds(point), self.priors
        nugget = math.log(odds / -math.expm1(-point[2])) - 2 * math.log1p(odds)
        smoothness = (point[1] - priors.log_smoothness_mean) / priors.log_smoothness_sd
        return point[0] - smoothness**2 / 2 + nugget

    def weigh(self, point: Array, evidence: Evidence) -> tuple[float, float]:
        """The log conditional density at a point, and the rate of the scale's conditional there."""
        prior = self.log_prior(point)
        if prior == -math.inf:
            return prior, math.nan
        factor = self.factor(point)
        white = factor.whiten(evidence.fields).ravel("K")
        rate = evidence.rate + white @ white / 2
        fit = len(evidence.fields) * factor.log_determinant / 2 + evidence.shape * math.log(rate)
        return prior - fit, rate

    def anchor(self, point: Array, days: int, rng: Generator) -> Anchor:
        """Anchor at a point. The information is the covariance of scores of simulated days."""
        point = self.clip(point)
        noise = rng.standard_normal((FISHER_FIELDS, self._sites))
        fields = self.factor(point).colour(noise)
        base = np.square(noise).sum(axis=1)
        scores = [
            (np.square(self.factor(point + step).whiten(fields)).sum(axis=1) - base) / DIFFERENCE
            for step in DIFFERENCE * np.eye(3)
        ]
        information = days * np.cov([*scores, base]) / 4 + np.diag([1.0, 1.0, 1.0, 0.0])
        return Anchor(point, np.linalg.cholesky(np.linalg.inv(information)[:3, :3]))

    def aim(self, anchor: Anchor, evidence: Evidence) -> Array:
        """The Fisher-scoring estimate of the conditional mode."""
        here = self.weigh(anchor.point, evidence)[0]
        beside = [self.weigh(anchor.point + step, evidence)[0] for step in DIFFERENCE * np.eye(3)]
        covariance = anchor.root @ anchor.root.T
        centre = anchor.point + covariance @ (np.array(beside) - here) / DIFFERENCE
        for axis, row in enumerate(covariance):  # slide along the ridge to the bounds
            centre -= row / row[axis] * (centre - self.clip(centre))[axis]
        return centre

    def update(
        self, point: Array, anchor: Anchor, evidence: Evidence, rng: Generator
    ) -> tuple[Array, float]:
        """Draw a new point, and the number by which to multiply the fields."""
        density, rate = self.weigh(point, evidence)
        centre = self.aim(anchor, evidence)
        for aimed in (False, True):
            if aimed:
                trial, correction = self._across(point, centre, anchor.root, rng)
            else:  # a plain random walk still mixes where the anchor is a poor guide
                trial = point + 2 * rng.random() * anchor.root @ rng.standard_normal(3)
                correction = 0.0
            found = self.weigh(trial, evidence)
            if found[0] - density + correction > -rng.standard_exponential():
                point, (density, rate) = trial, found
        return point, math.sqrt(rng.standard_gamma(evidence.shape) / rate)

    def _across(
        self, point: Array, centre: Array, root: Array, rng: Generator
    ) -> tuple[Array, float]:
        """An over-relaxed step that is reversible for a Student t, and its Hastings correction.

        Stepping on until back within the bounds is reversible for the t cut to those bounds.
        """
        new = old = np.linalg.solve(root, point - centre)
        power = (PROPOSAL_DEGREES + 3) / 2
        for _ in range(20):
            variance = (PROPOSAL_DEGREES + new @ new) / 2 / rng.standard_gamma(power)
            sd = math.sqrt((1 - RELAXATION**2) * variance)
            new = sd * rng.standard_normal(3) - RELAXATION * new
            if self.allows(centre + root @ new):
                break
        ratio = (PROPOSAL_DEGREES + new @ new) / (PROPOSAL_DEGREES + old @ old)
        return centre + root @ new, power * math.log(ratio)
