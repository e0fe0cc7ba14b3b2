"""The global start: an affine map that lines up the fields, even if they do not overlap.

Candidates come from the cross-correlation over all shifts and turns, and from matching the fields'
centres and spreads. Each is polished on blurred fields. The winner has the least

    log(unexplained share of variance) + a price for moving, turning and stretching,

so a distant or distorted match has to be much better than a modest one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import get_args

import numpy as np
from scipy import fft

from tailfield.core.typing import Array
from tailfield.verification.lattice import Frame, carry, points
from tailfield.verification.levels import Alignment, blur, explained_share
from tailfield.verification.newton import minimise
from tailfield.verification.objective import Objective
from tailfield.verification.surface import Surface
from tailfield.verification.warps import Global, GlobalKind

_THUMBNAIL = 1 / 128  # the spacing of the grid searched, in grid lengths
_SMOOTHING = 1 / 60
_ANGLES = np.radians([0, *range(10, 91, 10), *range(-10, -91, -10)])
_MOVING, _TURNING, _STRETCHING = 40.0, 4.0, 6.0
_NOT_RIGID = 0.15  # keeps a turned ellipse from being read as a sheared one
_GOOD_ENOUGH = 0.01  # an unexplained share below which candidates differ mainly by their price


def find_start(frame: Frame, forecast: Surface, observed: Array, kind: GlobalKind) -> Array:
    """Return the best affine map of this kind, from observed places to the forecast's."""
    search = _Search(frame, forecast, observed)
    kinds = get_args(GlobalKind)
    stages = [kind] if kinds.index(kind) <= 1 else ["rigid", kind]
    candidates = [np.eye(3)]
    for start in search.correlated(_ANGLES[:1] if kind == "translation" else _ANGLES):
        for stage in stages:
            start = search.polish(start, stage)
            candidates.append(start)
    candidates += [search.polish(start, kind) for start in search.matched(kind)]
    return min(candidates, key=search.score)


class _Search:
    """Small copies of both fields."""

    def __init__(self, frame: Frame, forecast: Surface, observed: Array) -> None:
        self.axes = x, y = frame.spaced(_THUMBNAIL)
        self.frame = Frame(len(y), len(x), (y[1] - y[0]) / (x[1] - x[0]))

        def shrink(fields: Array) -> Array:
            if fields.shape[1:] == (len(y), len(x)):
                return fields
            share = blur(~np.isnan(fields) * 1.0, frame.axes(), self.axes, _THUMBNAIL / 2)
            total = blur(np.nan_to_num(fields), frame.axes(), self.axes, _THUMBNAIL / 2)
            return total / np.where(share > 0.1, share, np.nan)

        self.observed = shrink(observed)
        self.forecast = Surface(shrink(forecast.fields), "nearest", "bilinear")
        self.whole = self._align(np.eye(3))
        known = self.whole.known
        self.energy = known * _deviations(self.observed, known).sum(axis=0)

    def _align(self, start: Array) -> Alignment:
        return Alignment(self.frame, self.forecast, self.observed, start)

    def polish(self, start: Array, kind: GlobalKind) -> Array:
        """Improve a candidate by Newton steps, on more and then on less blurred fields."""
        family = Global(self.frame, kind)
        for smoothing in (2 * _SMOOTHING, _SMOOTHING):
            level = self._align(start).level(smoothing)
            objective = Objective(
                level, family, np.zeros(family.size), penalty=0, errors="gaussian"
            )
            point, _ = minimise(objective, steps=8, tolerance=3e-3)
            start = start @ family.matrix(point.parameters[: family.size])
        return start

    def score(self, start: Array) -> float:
        """How poor a candidate is."""
        alignment = self._align(start)
        level = alignment.level(_SMOOTHING / 2)
        seen = np.vdot(self.energy, alignment.weight) / max(self.energy.sum(), 1e-300)
        explained = explained_share(level.observed, level.unwarped, level.weight) * np.sqrt(seen)
        xy = points(*self.axes)
        moved = np.tensordot(carry(start, xy) - xy, self.energy, 2) / max(self.energy.sum(), 1e-300)
        stretches = np.log(np.linalg.svd(start[:2, :2], compute_uv=False))
        price = _price(moved @ moved, angle_of(start), float(stretches @ stretches))
        price += _NOT_RIGID * (np.abs(stretches).max() > 1e-9)
        return float(np.log(1 - explained + _GOOD_ENOUGH) + price)

    def correlated(self, angles: Array) -> Iterator[Array]:
        """No move at all, the best shift, and the best shift and turn together."""
        x, y = self.frame.spaced(_SMOOTHING)
        shape = [fft.next_fast_len(2 * len(axis), real=True) for axis in (y, x)]
        lags = points(
            *(
                fft.fftfreq(n, 1 / n) * (a[1] - a[0])
                for n, a in zip(shape[::-1], (x, y), strict=True)
            )
        )

        def spectra(fields: Array, weight: Array) -> Array:
            """Of the weight, the weighted sum of squares, and each weighted component."""
            centred = fields - np.tensordot(fields, weight, 2)[:, None, None] / (
                weight.sum() + 1e-12
            )
            share = blur(weight, self.axes, (x, y), _SMOOTHING)
            smooth = blur(centred * weight, self.axes, (x, y), _SMOOTHING) / (share + 1e-9)
            return fft.rfft2(
                share * np.stack([share * 0 + 1, np.sum(smooth**2, 0), *smooth]), shape
            )

        def overlap(of_observed: Array, of_forecast: Array) -> Array:
            return fft.irfft2(of_observed.conj() * of_forecast, shape)

        a, found = spectra(self.whole.observed, self.whole.known * 1.0), []
        everywhere = np.zeros_like(self.observed)
        for angle in angles:
            turn = Global(self.frame, "rigid").matrix(np.array([0, 0, angle]))
            turned = Alignment(self.frame, self.forecast, everywhere, turn)
            b = spectra(turned.forecast, turned.weight)
            count = np.maximum(overlap(a[0], b[0]), 1e-6)
            sum_a, sum_b = overlap(a[2:], b[0]), overlap(a[0], b[2:])
            shared = np.sum(overlap(a[2:], b[2:]) - sum_a * sum_b / count, axis=0)
            spread_a = np.maximum(overlap(a[1], b[0]) - np.sum(sum_a**2, axis=0) / count, 0)
            spread_b = np.maximum(overlap(a[0], b[1]) - np.sum(sum_b**2, axis=0) / count, 0)
            # The squared correlation, times the root of the share of each field that overlaps.
            most = spread_a.max() * spread_b.max() + 1e-300
            scale = np.sqrt((spread_a * spread_b + 1e-6 * most) * most)
            explained = np.minimum(np.maximum(shared, 0) ** 2 / scale, 1)
            score = np.log(1 - explained + _GOOD_ENOUGH) + _price(np.sum(lags**2, axis=0), angle)
            shift = np.eye(3)
            shift[:2, 2] = lags.reshape(2, -1)[:, score.argmin()]
            found.append((score.min(), turn @ shift))
        yield np.eye(3)
        if np.abs(found[0][1][:2, 2]).max() > 1.5 * _SMOOTHING:
            yield found[0][1]
        if (best := min(found, key=lambda pair: pair[0])) is not found[0]:
            yield best[1]

    def matched(self, kind: GlobalKind) -> Iterator[Array]:
        """The map, without a turn, that matches the centre and spread of the fields' features."""
        xy, moments = points(*self.axes).reshape(2, -1), []
        for weights in (self.energy, _deviations(self.forecast.fields, self.forecast.known).sum(0)):
            weights = np.sqrt(np.nan_to_num(weights)).ravel()
            if not weights.any():
                return
            spread = np.cov(xy, aweights=weights, bias=True) + np.diag(self.frame.step**2) / 12
            moments.append((xy @ weights / weights.sum(), spread))
        (centre, spread), (target, target_spread) = moments
        start = np.eye(3)
        if kind == "affine":
            root, inverse = _power(spread, 0.5), _power(spread, -0.5)
            start[:2, :2] = inverse @ _power(root @ target_spread @ root, 0.5) @ inverse
        elif kind == "similarity":
            start[:2, :2] *= np.sqrt(np.trace(target_spread) / np.trace(spread))
        start[:2, 2] = target - start[:2, :2] @ centre
        yield start


def angle_of(affine: Array) -> float:
    """The anticlockwise turn, in radians, in the polar decomposition of a map."""
    return float(np.arctan2(affine[1, 0] - affine[0, 1], affine[0, 0] + affine[1, 1]))


def _price(squared_distance: Array, angle: float, squared_stretch: float = 0.0) -> Array:
    return np.log1p(
        _MOVING * squared_distance + _TURNING * angle**2 + _STRETCHING * squared_stretch
    )


def _deviations(fields: Array, known: Array) -> Array:
    """Squared departures from each component's median, and zero where it is missing."""
    background = np.median(fields[:, known], axis=1) if known.any() else np.zeros(len(fields))
    return np.nan_to_num(fields - background[:, None, None]) ** 2


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T
