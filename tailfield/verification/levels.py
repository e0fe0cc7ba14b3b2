"""The two fields, lined up by an affine map and smoothed for one stage of the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from tailfield.core.resampling import Interpolation
from tailfield.core.typing import Array
from tailfield.verification.lattice import Frame, carry, points, to_index
from tailfield.verification.surface import Surface


@dataclass(frozen=True)
class Level:
    """What one stage compares. Fields have shape (component, y, x)."""

    x: Array
    y: Array
    observed: Array
    weight: Array  # (y, x)
    forecast: Array
    to_index: Array  # from the frame to the columns and rows of `forecast`
    interpolation: Interpolation
    unwarped: Array  # the forecast under the global start alone

    def mean(self, fields: Array) -> Array:
        """The weighted mean of each component."""
        return np.tensordot(fields, self.weight, 2) / max(self.weight.sum(), 1e-12)

    def centred(self, fields: Array) -> Array:
        """Each component less its mean."""
        return fields - self.mean(fields)[:, None, None]

    def mass_of(self, fields: Array) -> float:
        """The weighted sum of absolute values."""
        return float(np.tensordot(np.abs(fields), self.weight, 2).sum())

    @cached_property
    def mass(self) -> float:
        """The forecast's mass under the global start."""
        return self.mass_of(self.unwarped)


class Alignment:
    """The observed field beside the forecast as seen through the affine map `start`.

    Cells that `start` carries off the grid or into a gap have nothing to be compared with. They get
    no weight at any stage, so a warp gains nothing by dragging other features over them.
    """

    def __init__(self, frame: Frame, forecast: Surface, observed: Array, start: Array) -> None:
        self.frame, self.surface, self.start = frame, forecast, start
        self.x, self.y = frame.axes()
        self._to_cells = to_index(self.x, self.y) @ start
        column, row = carry(self._to_cells, points(self.x, self.y))
        self.forecast = forecast.at(column, row)
        self.observed, self.known = np.nan_to_num(observed), ~np.isnan(observed[0])
        self.weight = (self.known & forecast.covers(column, row)).astype(float)

    def level(self, smoothing: float) -> Level:
        """Blur both fields by a Gaussian with this standard deviation, in grid lengths."""
        if smoothing == 0:
            surface = self.surface
            return Level(
                self.x, self.y, self.observed, self.weight, surface.padded,
                surface.to_padded @ self._to_cells, surface.interpolation, self.forecast,
            )  # fmt: skip
        # Blurring the same cells of both makes fields that agree there agree at every level.
        coarse, fine = self.frame.spaced(smoothing), self.frame.spaced(smoothing / 1.5)
        everywhere = self.weight + 1e-6
        stack = np.concatenate([self.observed, self.forecast]) * everywhere
        share = blur(everywhere, (self.x, self.y), coarse, smoothing)
        observed, unwarped = np.split(blur(stack, (self.x, self.y), coarse, smoothing) / share, 2)
        forecast = blur(stack[len(observed) :], (self.x, self.y), fine, smoothing)
        forecast /= blur(everywhere, (self.x, self.y), fine, smoothing)
        return Level(*coarse, observed, share, forecast, to_index(*fine), "bicubic", unwarped)

    def softened(self, cells: int) -> Level:
        """Every cell, lightly blurred, but for those by an edge, where a blur hides less noise."""
        surface = Surface(soften(self.surface.fields, cells), self.surface.outside, "bicubic")
        observed = soften(np.where(self.known, self.observed, np.nan), cells)
        level = Alignment(self.frame, surface, observed, self.start).level(0)
        inner = level.weight * ndimage.minimum_filter(
            ndimage.binary_closing(level.weight > 0), 2 * cells + 1, mode="constant"
        )
        return replace(level, weight=inner) if inner.sum() > level.weight.sum() / 2 else level


def blur(
    fields: Array, axes: tuple[Array, Array], onto: tuple[Array, Array], smoothing: float
) -> Array:
    """Gaussian-weighted means of fields with shape (..., y, x), at the points of other axes."""
    kernels = []
    for source, target in zip(axes, onto, strict=True):
        distance = np.abs(target[:, None] - source) / max(smoothing, (source[1] - source[0]) / 2)
        kernel = np.exp(-0.5 * np.minimum(distance, 5) ** 2) * (distance < 5)
        kernels.append(kernel / kernel.sum(axis=1, keepdims=True))
    return kernels[1] @ fields @ kernels[0].T


def explained_share(observed: Array, forecast: Array, weight: Array) -> float:
    """The squared weighted correlation of two fields, or zero if it is not positive."""
    total = max(weight.sum(), 1e-12)
    a, b = (f - np.tensordot(f, weight, 2)[:, None, None] / total for f in (observed, forecast))
    weighted = a * weight
    shared, spreads = np.vdot(weighted, b), np.vdot(weighted, a) * np.vdot(b * weight, b)
    return float(min(shared**2 / spreads, 1)) if shared > 0 and spreads > 1e-24 else 0.0


def shared_detail(observed: Array, fitted: Array, weight: Array) -> Array:
    """At each cell, the product of the two fields' gradients, and the fitted one's square.

    Gradients of the forecast's own errors add to the second and not to the first, so their ratio
    over a region is the share of the forecast's detail that says anything about position.
    """
    products = np.zeros((2, *weight.shape))
    for ahead, behind in (np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1]):
        rise = (fitted[ahead] - fitted[behind]) * (weight[ahead] * weight[behind])
        for total, field in zip(products, (observed, fitted), strict=True):
            total[ahead] += np.sum(rise * (field[ahead] - field[behind]), axis=0)
    return products


def soften(fields: Array, cells: float) -> Array:
    """Blur fields of shape (component, y, x) by a few cells, keeping their gaps."""
    known = ~np.isnan(fields[0])
    blurred = ndimage.gaussian_filter(np.nan_to_num(fields), cells, axes=(1, 2))
    if known.all():
        return blurred
    return blurred / np.where(known, ndimage.gaussian_filter(known * 1.0, cells), np.nan)
