"""The mass matrix: the posterior's Gauss-Newton curvature, where it matters.

Raising a region's location and lowering its effects in every year leaves the fit almost unchanged,
and likewise for the scale, the trends and the shape. These ridges are what stalls one-at-a-time
updates. They involve only smooth parts of the fields, so one block joins those parts and the common
terms to all the scores. Years are independent given the margins, so that block is an arrow, and its
Schur complement makes the cost linear in the number of years. Each rougher vector has a small
block that joins the fields.

The roughnesses and the range (the process) carry everything else along with them, by as much as its
conditional mean moves. So they travel at their marginal spread, not their conditional one.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.coordinates import Coordinates, Draw
from tailfield.extremes.maxstable.likelihood import Information

SMOOTH_VECTORS = 160
_NUDGE = 0.05  # the step of a finite difference, in standard deviations
_FEWEST_DRAWS = 8  # to learn how the rest follows the process


class Metric:
    """A mass matrix, built from draws that are typical of the posterior.

    It is ``J' D J`` for a block-diagonal D, where J adds ``coupling @ smooth`` to the scores,
    after taking ``process @ carried`` from all that is not the process. The process moves
    `haste` times as fast as the rest.
    """

    def __init__(
        self, coordinates: Coordinates, information: Information, draws: list[Draw], haste: float
    ) -> None:
        log_sds = np.mean([np.log(draw.sds) for draw in draws], axis=0)
        log_range = float(np.mean([np.log(draw.range) for draw in draws]))
        scales, vectors = coordinates.scales(log_sds, log_range), coordinates.spectrum.vectors
        count, smooth = coordinates.count, min(SMOOTH_VECTORS, len(vectors))
        self._smooth = np.r_[: count * smooth, coordinates.common]
        self._scores = coordinates.scores
        self._size = coordinates.roughness.start

        dense, cross = _smooth_blocks(information, vectors[:smooth], scales.spread[:, :smooth])
        dense.flat[:: len(dense) + 1] += np.r_[
            scales.from_prior[:, :smooth].T.ravel(), coordinates.common_precision
        ]
        yearly = information.scores + np.eye(information.scores.shape[1])
        coupling = np.linalg.solve(yearly, cross).reshape(-1, len(dense))
        self._root = np.linalg.cholesky(dense - cross.reshape(coupling.shape).T @ coupling)
        inverse = linalg.lapack.dpotri(self._root, lower=True)[0]
        self._inverse = np.asfortranarray(inverse, dtype=np.float32)
        self._coupling, self._quick_coupling = coupling, coupling.astype(np.float32)

        by_vector = (information.margins[:count, :count] @ vectors.T**2).transpose(2, 0, 1)
        rough = by_vector * scales.spread.T[:, :, None] * scales.spread.T[:, None]
        rough += scales.from_prior.T[:, :, None] * np.eye(count)
        self._small = [
            (places, np.linalg.cholesky(blocks), np.linalg.inv(blocks))
            for places, blocks in (
                (coordinates.scores, yearly),
                (slice(count * smooth, coordinates.scores.start), rough[smooth:]),
            )
        ]

        self._carried, process = self._process_block(coordinates, draws)
        self._process_root = np.linalg.cholesky(process) / haste
        self._process_inverse = np.linalg.inv(process) * haste**2

    def _process_block(self, coordinates: Coordinates, draws: list[Draw]) -> tuple[Array, Array]:
        """How the rest follows the process, and the process's precision when it does."""
        fisher = np.mean([_process_information(coordinates, draw) for draw in draws], axis=0)
        nudges, found = _NUDGE / np.sqrt(np.diag(fisher)), []
        for position in map(coordinates.position, draws):
            moves = np.pad(np.diag(nudges), ((1, 0), (self._size, 0)))
            forces = [f for f in map(coordinates.force, position + moves) if f is not None]
            if len(forces) == len(moves):
                found.append((forces[0], np.subtract(forces[1:], forces[0]) / nudges[:, None]))
        if len(found) < _FEWEST_DRAWS:
            return np.zeros((len(fisher), self._size)), 4 * fisher
        centre, slopes = (np.array(part) for part in zip(*found, strict=True))
        carried = np.array([self._solve(row) for row in slopes.mean(axis=0)[:, : self._size]])
        along = centre[:, self._size :] + centre[:, : self._size] @ carried.T
        return carried, (np.cov(along.T) + fisher) / 2

    def momentum(self, rng: Generator) -> tuple[Array, float]:
        """A draw whose covariance is the mass matrix, and its kinetic energy."""
        white, rest = rng.normal(size=self._size + len(self._carried)), np.empty(self._size)
        for places, roots, _ in self._small:
            rest[places] = _times(roots, white[places])
        rest[self._smooth] = self._root @ white[self._smooth] + rest[self._scores] @ self._coupling
        process = self._process_root @ white[self._size :] - self._carried @ rest
        return np.concatenate([rest, process]), float(white @ white) / 2

    def energy(self, momentum: Array) -> float:
        """The kinetic energy."""
        own = momentum[self._smooth] - momentum[self._scores] @ self._coupling
        white = linalg.solve_triangular(self._root, own, lower=True, check_finite=False)
        small = sum(momentum[at] @ _times(inverse, momentum[at]) for at, _, inverse in self._small)
        process = momentum[self._size :] + self._carried @ momentum[: self._size]
        return float(white @ white + small + process @ self._process_inverse @ process) / 2

    def velocity(self, momentum: Array) -> Array:
        """The inverse of the mass matrix times `momentum`, to single precision."""
        rest = momentum[: self._size]
        process = self._process_inverse @ (momentum[self._size :] + self._carried @ rest)
        return np.concatenate([self._solve(rest) + process @ self._carried, process])

    def _solve(self, rest: Array) -> Array:
        """The velocity of all but the process, with that held still."""
        velocity = np.empty(self._size)
        for places, _, inverses in self._small:
            velocity[places] = _times(inverses, rest[places])
        shared = rest[self._scores].astype(np.float32) @ self._quick_coupling
        smooth = linalg.blas.ssymv(1.0, self._inverse, rest[self._smooth] - shared, lower=True)
        velocity[self._smooth] = smooth
        velocity[self._scores] -= self._quick_coupling @ smooth
        return velocity


def _times(blocks: Array, vector: Array) -> Array:
    return np.einsum("bij,bj->bi", blocks, vector.reshape(blocks.shape[:2])).ravel()


def _smooth_blocks(information: Information, vectors: Array, spread: Array) -> tuple[Array, Array]:
    """The information about the smooth part of z and the common terms: alone, and with scores."""
    count, smooth = spread.shape
    margins, flat_spread = information.margins, spread.T.ravel()

    def project(by_site: Array) -> Array:
        """From (..., margins, sites) to (..., smooth coordinates)."""
        fields = np.tensordot(by_site[..., :count, :], vectors, (-1, -1)).swapaxes(-1, -2)
        fields = fields.reshape(*fields.shape[:-2], -1) * flat_spread
        return np.concatenate([fields, by_site[..., count:, :].sum(axis=-1)], axis=-1)

    fields = np.empty((smooth, count, smooth, count))
    for first, second in zip(*np.tril_indices(count), strict=True):
        block = (vectors * margins[first, second]) @ vectors.T
        fields[:, first, :, second] = fields[:, second, :, first] = block
    square = fields.reshape(count * smooth, -1) * np.outer(flat_spread, flat_spread)
    common = project(margins[count:])
    return np.block([[square, common[:, : len(square)].T], [common]]), project(information.cross)


def _process_information(coordinates: Coordinates, draw: Draw) -> Array:
    """Fisher's information about the roughnesses and log range, with z integrated out."""
    log_range, total = np.log(draw.range), np.zeros((coordinates.count + 1,) * 2)
    scales = coordinates.scales(np.log(draw.sds), log_range)
    weights = ((1 - scales.from_prior) * scales.from_process) ** 2 / 2
    offset, offset_slope = coordinates.roughness_offset(log_range)
    for field, (sd, sd_scale) in enumerate(zip(draw.sds, coordinates.sd_scales, strict=True)):
        per_log = np.exp(-offset) / sd  # the derivative of log roughness
        slopes = np.array([np.full_like(scales.by_range, 2 * per_log), scales.by_range])
        prior = np.array([per_log, -offset_slope]) / np.hypot(1, sd_scale / sd)
        pair = np.ix_([field, -1], [field, -1])
        total[pair] += (slopes * weights[field]) @ slopes.T + np.outer(prior, prior)
    total[-1, -1] += coordinates.prior.priors.range_spread**-2
    return total
