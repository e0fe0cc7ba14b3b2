"""The mass matrix: the posterior's Gauss-Newton curvature, where it matters.

Raising a region's location and lowering its effects in every year leaves the fit almost unchanged,
and likewise for the scale, the trends and the shape. These ridges are what stalls one-at-a-time
updates. They involve only smooth parts of the fields, so one block joins those parts and the common
terms to all the scores. Years are independent given the margins, so that block is an arrow, and its
Schur complement makes the cost linear in the number of years. Each rougher vector has a small
block that joins the fields, and so do the roughnesses and the range.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.coordinates import Coordinates, Draw
from tailfield.extremes.maxstable.likelihood import Information

SMOOTH_VECTORS = 160


class Metric:
    """A mass matrix, built from draws that are typical of the posterior.

    It is ``J' D J`` for a block-diagonal D, where J adds ``coupling @ smooth`` to the scores.
    """

    def __init__(
        self, coordinates: Coordinates, information: Information, draws: list[Draw]
    ) -> None:
        log_sds = np.mean([np.log(draw.sds) for draw in draws], axis=0)
        log_range = float(np.mean([np.log(draw.range) for draw in draws]))
        scales, vectors = coordinates.scales(log_sds, log_range), coordinates.spectrum.vectors
        count, smooth = coordinates.count, min(SMOOTH_VECTORS, len(vectors))
        self._smooth = np.r_[: count * smooth, coordinates.common]
        self._scores = coordinates.scores
        self._size = coordinates.log_range + 1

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
        process = _process_block(coordinates, np.einsum("jkk->kj", by_vector), draws)
        self._small = [
            (places, np.linalg.cholesky(blocks), np.linalg.inv(blocks))
            for places, blocks in (
                (coordinates.scores, yearly),
                (slice(count * smooth, coordinates.scores.start), rough[smooth:]),
                (slice(coordinates.roughness.start, None), process[None]),
            )
        ]

    def momentum(self, rng: Generator) -> tuple[Array, float]:
        """A draw whose covariance is the mass matrix, and its kinetic energy."""
        white, momentum = rng.normal(size=self._size), np.empty(self._size)
        for places, roots, _ in self._small:
            momentum[places] = _times(roots, white[places])
        shared = momentum[self._scores] @ self._coupling
        momentum[self._smooth] = self._root @ white[self._smooth] + shared
        return momentum, float(white @ white) / 2

    def energy(self, momentum: Array) -> float:
        """The kinetic energy."""
        own = momentum[self._smooth] - momentum[self._scores] @ self._coupling
        white = linalg.solve_triangular(self._root, own, lower=True, check_finite=False)
        small = sum(momentum[at] @ _times(inverse, momentum[at]) for at, _, inverse in self._small)
        return float(white @ white + small) / 2

    def velocity(self, momentum: Array) -> Array:
        """The inverse of the mass matrix times `momentum`, in single precision."""
        velocity = np.empty(self._size)
        for places, _, inverses in self._small:
            velocity[places] = _times(inverses, momentum[places])
        shared = momentum[self._scores].astype(np.float32) @ self._quick_coupling
        smooth = linalg.blas.ssymv(1.0, self._inverse, momentum[self._smooth] - shared, lower=True)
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


def _process_block(coordinates: Coordinates, precision: Array, draws: list[Draw]) -> Array:
    """The mean curvature in the roughnesses and log range, with z held still."""
    count, sd_scales = coordinates.count, coordinates.sd_scales
    total = np.zeros((count + 1, count + 1))
    for draw in draws:
        log_range = np.log(draw.range)
        scales = coordinates.scales(np.log(draw.sds), log_range)
        coefficients = draw.parameters.fields @ coordinates.spectrum.vectors.T
        in_log_variance = (1 - scales.from_prior) ** 2 / 2
        in_log_variance += precision * (coefficients * scales.from_prior) ** 2 / 4
        weights = in_log_variance * scales.from_process**2
        offset, offset_slope = coordinates.roughness_offset(log_range)
        for field, sd in enumerate(draw.sds):
            per_log = np.exp(-offset) / sd  # the derivative of log roughness
            slopes = np.array([np.full_like(scales.by_range, 2 * per_log), scales.by_range])
            prior = np.array([per_log, -offset_slope]) / np.hypot(1, sd_scales[field] / sd)
            curvature = (slopes * weights[field]) @ slopes.T + np.outer(prior, prior)
            total[np.ix_([field, -1], [field, -1])] += curvature
    total[-1, -1] += len(draws)  # the uniform prior has unit spread in log range
    return total / len(draws)
