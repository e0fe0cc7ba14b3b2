"""The likelihood of the maxima given the margins and the yearly effects.

With ``eta = log(1 + xi (y - mu) / sigma) / xi`` and ``S = sum_l A_l B_l^(1/alpha)``, sites are
independent with ``-log P(Y < y) = r = S exp(-eta / alpha)``. A censored value adds ``-r`` at its
threshold, any other adds ``log(r / (alpha sigma)) - xi eta - r``, and a missing one adds nothing.

Tables have shape (times, sites). `fields` has a row of coefficients for each term in time of mu,
then one for each term of log sigma. `scores` are the normal scores of A, as (times, rank).
`common` is what all sites share: the slopes of mu on covariates that change with time, those of
log sigma, and last the shape xi.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailfield.core.typing import Array
from tailfield.extremes.maxstable.effects import Effects

_STIFFEST = 3.0  # times the mean curvature that a draw may have before the metric allows for it
_SMALL_SHAPE = 0.02  # below this, log(1 + x) loses digits and the slower log1p is needed


class Parameters(NamedTuple):
    """What the likelihood depends on; also the layout of its gradient."""

    fields: Array
    scores: Array
    common: Array


class _Pieces(NamedTuple):
    shape: float
    log_scale: Array
    precision: Array  # 1 / sigma
    standard: Array  # (y - mu) / sigma
    base: Array  # 1 + xi (y - mu) / sigma
    eta: Array
    effects: Array  # A over the largest of its year
    slopes: Array  # of log A in its score
    mixture: Array  # S on the scale of `effects`
    log_rate: Array


@dataclass
class Information:
    """Fisher information, in blocks. The "margins" are the fields and then the common terms."""

    margins: Array  # (margins, margins, sites)
    cross: Array  # (times, rank, margins, sites)
    scores: Array  # (times, rank, rank)


class Likelihood:
    """The data, in standard units, with the basis and alpha.

    Parameters
    ----------
    values, thresholds
        A table with NaN where missing, and a level for each site at or below which it is censored.
    terms
        The design in time, as (times, terms).
    changing
        A table for each covariate that changes with time.
    """

    def __init__(
        self,
        values: Array,
        thresholds: Array,
        terms: Array,
        changing: Array,
        log_weights: Array,
        alpha: float,
    ) -> None:
        self.present = np.isfinite(values).astype(float)
        self.exact = (values > thresholds).astype(float)
        self.levels = np.nan_to_num(np.maximum(values, thresholds))
        self.terms, self.changing, self.alpha = terms, changing, float(alpha)
        self.powered = np.exp(log_weights.T / alpha)
        self.effects = Effects(self.alpha)
        self._least_shape = 1e-8  # stands in for zero, which the formulas divide by

    def in_single_precision(self) -> Likelihood:
        """A copy that is faster, and good enough to steer by."""
        single = copy.copy(self)
        for name in ("present", "exact", "levels", "terms", "changing"):
            setattr(single, name, getattr(self, name).astype(np.float32))
        single._least_shape = 1e-4
        return single

    def margins(self, at: Parameters) -> tuple[Array, Array]:
        """Tables of mu and log sigma."""
        kind = self.levels.dtype
        tables = self.terms @ at.fields.astype(kind, copy=False).reshape(2, self.terms.shape[1], -1)
        if len(self.changing):
            tables += np.tensordot(at.common[:-1].astype(kind).reshape(2, -1), self.changing, 1)
        return tables[0], tables[1]

    def _pieces(self, at: Parameters) -> _Pieces | None:
        """The pieces of the likelihood, or None if a value is outside the support."""
        shape = math.copysign(max(abs(at.common[-1]), self._least_shape), at.common[-1])
        location, log_scale = self.margins(at)
        precision = np.exp(-log_scale)
        standard = (self.levels - location) * precision * self.present
        base = shape * standard + 1
        if not base.min() > 0:
            # Only a threshold above the upper end point is possible, and then r is zero.
            if shape > 0 or self.exact[~(base > 0)].any():
                return None
            base = base.clip(min=1e-30)
            eta = np.log(base) / shape
        else:
            small = abs(shape) < _SMALL_SHAPE
            eta = (np.log1p(shape * standard) if small else np.log(base)) / shape
        log_a, slopes = self.effects(at.scores)
        largest = log_a.max(axis=1, keepdims=True)
        effects = np.exp(log_a - largest)
        mixture = effects @ self.powered  # spans more than single precision can hold
        log_rate = (np.log(mixture) + largest).astype(eta.dtype, copy=False) - eta / self.alpha
        return _Pieces(
            shape, log_scale, precision, standard, base, eta, effects, slopes, mixture, log_rate
        )

    def value(self, at: Parameters) -> float:
        """The log-likelihood."""
        if (pieces := self._pieces(at)) is None:
            return -math.inf
        log_slope = pieces.log_scale + pieces.shape * pieces.eta + math.log(self.alpha)
        rate = np.exp(np.where(self.present, pieces.log_rate, -np.inf))
        return float(np.vdot(self.exact, pieces.log_rate - log_slope) - rate.sum())

    def gradient(self, at: Parameters) -> Parameters | None:
        """The gradient of `value`, or None outside the support."""
        if (pieces := self._pieces(at)) is None:
            return None
        surprise = self.exact - np.exp(pieces.log_rate * self.present) * self.present
        against_eta = surprise / self.alpha + pieces.shape * self.exact
        against_standard = against_eta / pieces.base
        stretch = against_standard * pieces.standard
        tables = against_standard * pieces.precision, stretch - self.exact

        by_fields = np.vstack([self.terms.T @ table for table in tables])
        by_scores = pieces.slopes * pieces.effects * ((surprise / pieces.mixture) @ self.powered.T)
        by_slopes = [np.vdot(column, table) for table in tables for column in self.changing]
        by_shape = (against_eta * pieces.eta - stretch).sum() / pieces.shape
        by_shape -= np.vdot(self.exact, pieces.eta)
        return Parameters(by_fields, by_scores, np.array([*by_slopes, by_shape]))

    def frechet_factors(self, at: Parameters) -> Array:
        """The table of ``r / S``, with which the effects can be updated alone."""
        pieces = self._pieces(at)
        assert pieces is not None
        return np.exp(-pieces.eta / self.alpha) * self.present

    def information(self, draws: list[Parameters]) -> Information:
        """The mean over `draws` of the information, as outer products of scores.

        The gradient of a value's log reversed hazard has the information as its expected outer
        product. A censored value adds the curvature of ``r``, halved since the two overlap.
        Where one draw is far stiffer than the mean, which would stall a chain, more is added.
        """
        by_margins, by_mixture, by_effects = (
            np.stack(part, axis=1) for part in zip(*map(self._scores, draws), strict=True)
        )
        times, _, count, sites = by_margins.shape
        rank = len(self.powered)
        flat = by_margins.reshape(-1, count, sites).T
        margins = (flat @ flat.transpose(0, 2, 1)).T
        stiffness = np.einsum("tdks,tdks->dks", by_margins, by_margins)
        margins *= _caution(stiffness[:, : len(draws[0].fields)]).max(axis=0)
        cross, scores = np.empty((times, rank, count, sites)), np.empty((times, rank, rank))
        for time in range(times):
            shares = by_effects[time][:, :, None] * self.powered * by_mixture[time][:, None]
            cross[time] = (shares.T @ by_margins[time].transpose(2, 0, 1)).transpose(1, 2, 0)
            scores[time] = np.tensordot(shares, shares, ((0, 2), (0, 2)))
            scores[time].flat[:: rank + 1] *= _caution(np.vecdot(shares, shares))
        return Information(*(block / len(draws) for block in (margins, cross, scores)))

    def _scores(self, at: Parameters) -> tuple[Array, Array, Array]:
        """Weighted derivatives: (times, margins, sites), in S as a table, and of A in its score."""
        pieces = self._pieces(at)
        assert pieces is not None
        censored = (self.present - self.exact) * np.exp(pieces.log_rate.clip(max=3.0))
        weights = np.sqrt(self.exact + censored / 2) * (pieces.base > 1e-20)
        against_eta = 1 / self.alpha + pieces.shape * self.exact
        stretch = pieces.standard / pieces.base
        tables = against_eta * pieces.precision / pieces.base, against_eta * stretch - self.exact
        columns = [table * term[:, None] for table in tables for term in self.terms.T]
        columns += [table * column for table in tables for column in self.changing]
        columns += [against_eta * (pieces.eta - stretch) / pieces.shape - self.exact * pieces.eta]
        by_margins = np.stack(columns, axis=1) * weights[:, None]
        return by_margins, weights / pieces.mixture, pieces.effects * pieces.slopes


def _caution(curvatures: Array) -> Array:
    """By how much to raise the mean of curvatures, which have draws on their first axis."""
    return np.maximum(curvatures.max(axis=0) / (_STIFFEST * curvatures.mean(axis=0) + 1e-12), 1)
