"""A model of the errors that a warp leaves: correlated in space, and larger where the field is.

The errors are ``scale(s) * z(s)``. The variance ``scale**2`` is a constant plus a multiple of the
warped forecast's local power. The field z is stationary, with a spectrum in the cosine basis that
is constant on bands of wavelength and direction, so no form of covariance is assumed.

A warp absorbs the very errors that mislead it, and its residuals understate them. Errors simulated
from the model are therefore put through the linearised fit, and each band is rescaled until their
residuals have the spectrum that was seen.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, optimize

from tailfield.core.typing import Array

_FEWEST_IN_BAND = 12
_BAND_RATIO = 1.25  # of the wavelengths at a band's two ends
_SECTORS = 3
_ROUNDS = 4
_RESTORED = 0.5, 100  # the least and most by which a band is rescaled


class Noise:
    """Errors with shape (component, y, x), independent between components, in the cells `used`."""

    def __init__(self, residual: Array, fitted: Array, used: Array) -> None:
        self._shape, self._used = residual.shape, used
        self._padded = [fft.next_fast_len(n, real=True) for n in used.shape]
        self._band = _bands(self._padded)
        self._counts = np.bincount(self._band.ravel())
        self._information = used.sum() / self._band.size  # in a cosine coefficient
        self.scale = np.stack([_scale(*pair, used) for pair in zip(residual, fitted, strict=True)])
        self._inverse = used / np.maximum(self.scale, 1e-100)
        seen = self._power(residual * self._inverse)
        self._seen = seen / np.maximum(seen @ self._counts / self._band.size, 1e-100)[:, None]
        self._spectrum = self._seen

    def restore(self, absorb: Callable[[Array], Array]) -> float:
        """Allow for `absorb`, which takes errors to the residuals that a fit leaves of them.

        Returns the errors' sum of squares over the residuals'.
        """
        draws = int(np.clip(1e5 // self._used.size, 2, 6))
        # Random signs have exactly the power asked for in every band, so a few draws are enough.
        shocks = np.random.default_rng(0).choice([-1, 1], (draws, self._shape[0], *self._padded))
        for _ in range(_ROUNDS):
            errors = [self._errors(shock) for shock in shocks]
            left = [absorb(error) * self._used for error in errors]
            simulated = np.mean([self._power(e * self._inverse) for e in left], axis=0)
            matched = self._spectrum * self._seen * self._information / (simulated + 1e-100)
            self._spectrum = matched.clip(*(bound * self._seen for bound in _RESTORED))
        total, kept = (sum(np.vdot(e, e) for e in x) + 1e-100 for x in (errors, left))
        return max(float(total / kept), 1.0)

    def restore_like(self, other: Noise) -> None:
        """Rescale each band as `restore` did for another model on the same grid."""
        self._spectrum = self._seen * other._spectrum / (other._seen + 1e-100)

    def _errors(self, shock: Array) -> Array:
        z = fft.idctn(shock * np.sqrt(self._spectrum)[:, self._band], axes=(1, 2), norm="ortho")
        return self.scale * z[:, : self._shape[1], : self._shape[2]]

    def _power(self, fields: Array) -> Array:
        """The mean squared cosine coefficient of each component in each band."""
        squares = fft.dctn(fields, s=self._padded, axes=(1, 2), norm="ortho") ** 2
        return (
            np.stack([np.bincount(self._band.ravel(), s.ravel()) for s in squares]) / self._counts
        )

    def variance_of(self, weights: Array) -> tuple[float, float]:
        """The variance of ``sum(weights * errors)``, and Satterthwaite's degrees of freedom."""
        shares = self._power(weights * self.scale) * self._counts * self._spectrum
        variance = float(shares.sum())
        if variance < 1e-150:
            return 0.0, np.inf
        return variance, max(
            self._information / np.sum((shares / variance) ** 2 / self._counts), 2.0
        )

    def variance_of_squares(self) -> float:
        """The variance of ``sum(errors**2)`` if z is Gaussian."""
        size = 4 * self._band.size
        covariance = fft.dctn(self._spectrum[:, self._band], axes=(1, 2)) / size
        of_squares = fft.idctn(2 * covariance**2, axes=(1, 2)) * size  # the spectrum of z**2
        weights = fft.dctn(self.scale**2, s=self._padded, axes=(1, 2), norm="ortho")
        return max(float(np.vdot(weights**2, of_squares)), 0.0)


def _scale(residual: Array, fitted: Array, used: Array) -> Array:
    power = ndimage.uniform_filter((fitted - np.median(fitted[used])) ** 2, 5).clip(0)
    power /= power[used].mean() or 1.0
    design, squares = np.stack([np.ones(used.sum()), power[used]]), residual[used] ** 2
    # Least squares with no negative coefficient, through the 2 by 2 normal equations.
    root = np.linalg.cholesky(design @ design.T + 1e-9 * len(squares) * np.eye(2))
    base, slope = optimize.nnls(root.T, np.linalg.solve(root, design @ squares))[0]
    if slope < base:  # a weak trend is what a warp leaves of errors that have none
        return used * np.sqrt(squares.mean())
    return used * np.sqrt(max(base, 0.05 * slope) + slope * power)


def _bands(padded: list[int]) -> Array:
    """Label the cosine coefficients: by wavelength, and by direction where there are enough."""
    up, across = (np.arange(n) / n for n in padded)
    radius = np.hypot(up[:, None], across)
    ordered, edges, count = np.sort(radius, axis=None), [], _FEWEST_IN_BAND
    while count < radius.size - _FEWEST_IN_BAND:
        edges.append(ordered[count])
        count = max(count + _FEWEST_IN_BAND, int(count * _BAND_RATIO**2))
    ring = np.searchsorted(edges, radius, side="right")
    sector = np.minimum(np.arctan2(up[:, None], across) * 2 / np.pi * _SECTORS, _SECTORS - 1)
    split = np.bincount(ring.ravel())[ring] >= _SECTORS * _FEWEST_IN_BAND
    label = ring * _SECTORS + split * sector.astype(int)
    return (np.cumsum(np.bincount(label.ravel()) > 0) - 1)[label]
