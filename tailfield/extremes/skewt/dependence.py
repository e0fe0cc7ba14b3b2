"""The update of the range, smoothness and nugget, with the overall scale integrated out.

The three lie along a narrow, curved ridge, and each trial costs a factorisation. Three things make
one or two trials enough. The common scale of all cells, which the range would have to drag along,
is integrated out. The nugget is replaced by the ratio of signal to nugget in the variogram at the
spacing of the sites, which the data fix well, and that straightens the ridge. And the proposal is
centred on a Fisher-scoring step from a fixed anchor whose factors are kept, so it follows the
conditional mode as the latent values change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, logit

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
    """The conditional of the Matern parameters, in coordinates ("points") free of constraints."""

    def __init__(self, sites: Array, neighbours: int | None, priors: Priors) -> None:
        self.correlation, self.priors = Correlation(sites, neighbours), priors
        distinct = np.unique(sites, axis=0)
        rank = min(4, len(distinct))
        self._spacing = np.median(KDTree(distinct).query(distinct, [rank])[0], keepdims=True)[0]
        self._sites = len(sites)
        self._factor: Callable[..., Factor] = lru_cache(8)(self._fresh_factor)

    def _log_variogram(self, range_: float, smoothness: float) -> float:
        return math.log(1 + 1e-9 - covariances.matern(self._spacing, range_, smoothness)[0])

    def point(self, matern: Array) -> Array:
        """From the range, smoothness and nugget to a point."""
        odds = logit((1 - matern[2]) / (1 - self.priors.least_nugget))
        signal = odds + self._log_variogram(matern[0], matern[1])
        return np.array([logit(matern[0] / self.priors.most_range), math.log(matern[1]), signal])

    def matern(self, point: Array) -> Array:
        """The inverse of `point`."""
        range_, smoothness = self.priors.most_range * expit(point[0]), math.exp(point[1])
        share = expit(point[2] - self._log_variogram(range_, smoothness))
        return np.array([range_, smoothness, 1 - (1 - self.priors.least_nugget) * share])

    def factor(self, point: Array) -> Factor:
        """The factor of the correlation at a point. The last few are remembered."""
        return self._factor(*point.tolist())

    def _fresh_factor(self, *point: float) -> Factor:
        return self.correlation.factor(self.matern(np.array(point)))

    def log_prior(self, point: Array) -> float:
        """The log prior density of a point, up to a constant."""
        priors = self.priors
        if point[1] > math.log(priors.most_smoothness) or np.abs(point).max() > 30:
            return -math.inf
        odds = point[2] - self._log_variogram(
            priors.most_range * expit(point[0]), math.exp(point[1])
        )
        uniform = sum(-abs(x) - 2 * math.log1p(math.exp(-abs(x))) for x in (point[0], odds))
        return (
            uniform - ((point[1] - priors.log_smoothness_mean) / priors.log_smoothness_sd) ** 2 / 2
        )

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
        point = np.clip(point, -20, [20, math.log(self.priors.most_smoothness) - 0.01, 20])
        noise = rng.standard_normal((FISHER_FIELDS, self._sites))
        fields = self.factor(point).colour(noise)
        base = np.square(noise).sum(axis=1)
        scores = [
            (np.square(self.factor(point + step).whiten(fields)).sum(axis=1) - base) / DIFFERENCE
            for step in DIFFERENCE * np.eye(3)
        ]
        information = days * np.cov([*scores, base]) / 4 + np.diag([0.3, 1.0, 0.3, 0.0])
        return Anchor(point, np.linalg.cholesky(np.linalg.inv(information)[:3, :3]))

    def aim(self, anchor: Anchor, evidence: Evidence) -> Array:
        """The Fisher-scoring estimate of the conditional mode."""
        here = self.weigh(anchor.point, evidence)[0]
        beside = [self.weigh(anchor.point + step, evidence)[0] for step in DIFFERENCE * np.eye(3)]
        return anchor.point + anchor.root @ (anchor.root.T @ (np.array(beside) - here) / DIFFERENCE)

    def update(
        self, point: Array, anchor: Anchor, evidence: Evidence, rng: Generator
    ) -> tuple[Array, float]:
        """Draw a new point, and the number by which to multiply the fields."""
        density, rate = self.weigh(point, evidence)
        centre = self.aim(anchor, evidence)
        for aimed in (False, True):
            if aimed:
                trial, correction = _across(point, centre, anchor.root, rng)
            else:  # a plain random walk still mixes where the anchor is a poor guide
                trial = point + 2 * rng.random() * anchor.root @ rng.standard_normal(3)
                correction = 0.0
            found = self.weigh(trial, evidence)
            if found[0] - density + correction > -rng.standard_exponential():
                point, (density, rate) = trial, found
        return point, math.sqrt(rng.standard_gamma(evidence.shape) / rate)


def _across(point: Array, centre: Array, root: Array, rng: Generator) -> tuple[Array, float]:
    """An over-relaxed step that is reversible for a Student t, and its Hastings correction."""
    old, power = np.linalg.solve(root, point - centre), (PROPOSAL_DEGREES + 3) / 2
    variance = (PROPOSAL_DEGREES + old @ old) / 2 / rng.standard_gamma(power)
    new = -RELAXATION * old + math.sqrt((1 - RELAXATION**2) * variance) * rng.standard_normal(3)
    ratio = (PROPOSAL_DEGREES + new @ new) / (PROPOSAL_DEGREES + old @ old)
    return centre + root @ new, power * math.log(ratio)
