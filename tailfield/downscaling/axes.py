"""Directions along which the warp's posterior is nearly independent at every scale of its bends.

They diagonalise both a Gaussian approximation's precision at one hyper and the bends' share of it,
so a new scale costs no factorisation. Changing the scale while the warp keeps its normal scores is
centred where the readings are informative and non-centred where they are not (Papaspiliopoulos,
Roberts and Skold 2007, Statistical Science 22).
"""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.linalg import eigh

from tailfield.core.compiled import jit
from tailfield.core.typing import Array
from tailfield.downscaling.lookup import Landscape, misfit
from tailfield.downscaling.warp import Quadratic, Warp


class Axes(NamedTuple):
    """The axes of one approximation.

    Attributes
    ----------
    directions, moves
        A row for each axis: the change in the warp, and in the sites' positions, for a unit step.
    coordinates
        The inverse of `directions`.
    share
        How much of each axis's precision comes from the bends' prior, at `log_scale`.
    pull
        The approximate mean along each axis, over its variance.
    """

    directions: Array
    moves: Array
    coordinates: Array
    share: Array
    pull: Array
    log_scale: float

    @classmethod
    def of(cls, likelihood: Quadratic, geometry: Warp, hyper: Array) -> Axes:
        """Find the axes around one hyper."""
        precision = geometry.precision(hyper)
        posterior = likelihood.posterior(precision)
        geometry.shift(precision)[:] = 0.0
        share, rotation = eigh(posterior.directions * precision @ posterior.directions.T)
        directions = rotation.T @ posterior.directions
        return cls(
            directions=directions,
            moves=geometry.moves(directions),
            coordinates=posterior.factor @ rotation,
            share=share.clip(0.0, 1.0),
            pull=directions @ likelihood.pull,
            log_scale=float(hyper[0]),
        )

    def variances(self, log_scale: float) -> Array:
        """The approximate posterior variance along each axis."""
        return 1 / (1 - self.share + self.share * math.exp(2 * (self.log_scale - log_scale)))


@jit(fastmath=True)
def log_prior(warp: Array, log_scale: float, unit: Array, level: float, reach: float) -> float:
    """`Warp.log_prior`, less what depends on the dependence alone.

    `unit` is the CAR's precision at a scale of one, and `level` its constant eigenvector's height.
    """
    count, variance, roughness = unit.size, math.exp(2 * log_scale), 0.0
    for k in range(1, count):
        roughness += unit[k] * (warp[k] ** 2 + warp[count + k] ** 2)
    spread = reach**2 + level**2 * variance / unit[0]
    shift = math.log(spread) + (warp[0] ** 2 + warp[count] ** 2) / (2 * spread)
    bends = 2 * (count - 1) * log_scale + roughness / (2 * variance)
    return log_scale - variance / (2 * reach**2) - shift - bends


@jit(fastmath=True)
def rescale(
    landscape: Landscape,
    axes: Axes,
    prior: tuple[Array, float, float],
    position: Array,
    warp: Array,
    log_scale: float,
    steps: Array,
    slack: Array,
) -> tuple[float, int]:
    """Take Metropolis steps of the log scale that carry `warp` and `position` along, in place.

    `prior` holds the last arguments of `log_prior`. A step is taken if the energy rises by less
    than its `slack`. Return the log scale reached, and the number of steps taken.
    """
    directions, moves, coordinates, share, pull, anchor = axes
    energy, accepted = misfit(landscape, position) - log_prior(warp, log_scale, *prior), 0
    for turn in range(steps.size):
        proposal, moved, trial = log_scale + steps[turn], warp.copy(), position.copy()
        old, new = math.exp(2 * (anchor - log_scale)), math.exp(2 * (anchor - proposal))
        jacobian = 0.0
        for way in range(warp.size):
            before = 1 / (1 - share[way] + share[way] * old)
            after = 1 / (1 - share[way] + share[way] * new)
            along, stretch = 0.0, math.sqrt(after / before)
            for k in range(warp.size):
                along += warp[k] * coordinates[k, way]
            step = pull[way] * after + stretch * (along - pull[way] * before) - along
            jacobian += math.log(stretch)
            for k in range(warp.size):
                moved[k] += step * directions[way, k]
            for axis in range(2):
                for s in range(position.shape[1]):
                    trial[axis, s] += step * moves[way, axis, s]
        proposed = misfit(landscape, trial) - log_prior(moved, proposal, *prior)
        if proposed - energy - jacobian < slack[turn]:
            log_scale, energy, accepted = proposal, proposed, accepted + 1
            for k in range(warp.size):
                warp[k] = moved[k]
            for axis in range(2):
                for s in range(position.shape[1]):
                    position[axis, s] = trial[axis, s]
    return log_scale, accepted
