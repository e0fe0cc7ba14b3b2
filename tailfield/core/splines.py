"""Spline bases: B-splines, their tensor products, and the penalised thin-plate spline."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from tailfield.core.records import Record

Floats = NDArray[np.float64]
Interval = tuple[float, float]


def bspline_basis(
    x: ArrayLike, count: int, bounds: Interval, *, degree: int = 3, derivative: int = 0
) -> sparse.csr_array:
    """``count`` B-splines on evenly spaced knots, clamped at ``bounds``, as columns.

    They sum to one. Beyond the bounds each keeps its value at the edge, so its derivatives vanish.

    Examples
    --------
    >>> bspline_basis([0.0, 0.25, 2.0], 3, (0.0, 1.0), degree=1).toarray()
    array([[1. , 0. , 0. ],
           [0.5, 0.5, 0. ],
           [0. , 0. , 1. ]])
    """
    if count <= degree:
        raise ValueError(f"B-splines of degree {degree} number at least {degree + 1}, not {count}.")
    x = np.asarray(x, dtype=float)
    knots = np.pad(np.linspace(*bounds, count - degree + 1), degree, mode="edge")
    inside = np.clip(x, *bounds)
    if derivative == 0 and len(x):
        return BSpline.design_matrix(inside, knots, degree)
    slopes = BSpline(knots, np.eye(count), degree)(inside, nu=derivative)
    return sparse.csr_array(slopes * (inside == x)[:, None])


def tensor_basis(
    points: ArrayLike,
    counts: tuple[int, int],
    bounds: tuple[Interval, Interval],
    *,
    degree: int = 3,
) -> sparse.csr_array:
    """Products of B-splines in x and in y, at ``(n, 2)`` points.

    ``counts`` and ``bounds`` are in ``(x, y)`` order, like the points. Columns run through x
    fastest, so the coefficients reshape to a ``(y, x)`` lattice, as `precisions.car` numbers it.
    """
    along_x, along_y = (
        bspline_basis(coordinate, count, interval, degree=degree)
        for coordinate, count, interval in zip(np.transpose(points), counts, bounds, strict=True)
    )
    rows, width = along_x.shape[0], degree + 1
    values = along_y.data.reshape(rows, width, 1) * along_x.data.reshape(rows, 1, width)
    columns = counts[0] * along_y.indices.reshape(rows, width, 1)
    columns = columns + along_x.indices.reshape(rows, 1, width)
    starts = width**2 * np.arange(rows + 1)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (rows, counts[0] * counts[1])
    )


def spread_knots(points: ArrayLike, count: int) -> Floats:
    """Up to ``count`` distinct points, each as far as possible from those chosen before it.

    The choice does not depend on the order or the units of the points.
    """
    distinct = np.unique(np.asarray(points, dtype=float), axis=0)
    scaled = (distinct - distinct.mean(axis=0)) / (np.ptp(distinct, axis=0).max() or 1.0)
    chosen = [int(np.argmax((scaled**2).sum(axis=1).round(9)))]
    gaps = np.full(len(scaled), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1).round(9))
        if gaps.max() < 1e-7:
            break
        chosen.append(int(np.argmax(gaps)))
    return distinct[chosen]


class ThinPlateSpline(Record):
    """A low-rank thin-plate spline whose penalty is the sum of its squared coefficients.

    Independent normal coefficients on `basis`, plus a free plane, are therefore the thin-plate
    smoothing prior (Wahba 1990). Over the knots the columns are orthogonal to planes and to each
    other, smoothest first, and standard normal coefficients give a mean variance of one.

    Examples
    --------
    >>> knots = np.random.default_rng(1).random((12, 2))
    >>> columns = ThinPlateSpline.on(knots).basis(knots)
    >>> columns.shape, float((columns**2).sum(axis=1).mean().round(9))
    ((12, 9), 1.0)
    """

    knots: Floats
    centre: Floats
    scale: float
    weights: Floats
    """Maps the radial functions, and then 1, x and y, to the columns."""

    @classmethod
    def on(cls, knots: ArrayLike) -> ThinPlateSpline:
        """The spline on distinct ``(k, 2)`` knots. It has ``k - 3`` columns, or more on a line."""
        knots = np.asarray(knots, dtype=float)
        centre = knots.mean(axis=0)
        scale = float(np.sqrt(knots.var(axis=0).sum())) or 1.0
        scaled = (knots - centre) / scale
        radial, plane = np.split(_features(scaled, scaled), [len(knots)], axis=1)
        contrasts = linalg.null_space(plane.T, rcond=1e-8)
        variances, axes = np.linalg.eigh(contrasts.T @ radial @ contrasts)
        kept = np.flatnonzero(variances > 1e-12 * variances.max(initial=0.0))[::-1]
        modes = contrasts @ axes[:, kept]
        modes *= np.sign(np.cos(np.arange(len(knots))) @ modes)
        weights = modes / np.sqrt(variances[kept] * variances[kept].sum() / len(knots))
        trend = linalg.pinv(plane, rtol=1e-8) @ radial @ weights
        return cls(knots=knots, centre=centre, scale=scale, weights=np.vstack([weights, -trend]))

    def basis(self, points: ArrayLike) -> Floats:
        """The penalised columns at ``(n, 2)`` points."""
        return _features(self.standardise(points), self.standardise(self.knots)) @ self.weights

    def remainder(self, points: ArrayLike) -> Floats:
        """The variance at ``(n, 2)`` points of the thin-plate field given its values at the knots.

        It is what `basis` leaves out, on the same scale: zero at a knot, and growing away from it.
        """
        asked, inverse, unit = self._kriging(points)
        return np.maximum(-np.einsum("ij,ij->i", asked @ inverse, asked), 0.0) / unit

    def remainder_covariance(self, points: ArrayLike) -> Floats:
        """The covariance matrix whose diagonal is `remainder`."""
        (asked, inverse, unit), scaled = self._kriging(points), self.standardise(points)
        return (_features(scaled, scaled)[:, :-3] - asked @ inverse @ asked.T) / unit

    def _kriging(self, points: ArrayLike) -> tuple[Floats, Floats, float]:
        """The points' features, the inverse of the knots' kriging system, and the variance unit."""
        knots = self.standardise(self.knots)
        bordered, features = np.zeros((len(knots) + 3, len(knots) + 3)), _features(knots, knots)
        bordered[:-3], bordered[-3:, :-3] = features, features[:, -3:].T
        inverse = linalg.pinvh(bordered, rtol=1e-13)
        contrasts = linalg.null_space(features[:, -3:].T, rcond=1e-8)
        unit = np.trace(contrasts.T @ features[:, :-3] @ contrasts) / len(knots)
        return _features(self.standardise(points), knots), inverse, unit

    def standardise(self, points: ArrayLike) -> Floats:
        """Coordinates about the knots' centre, over their root mean square distance from it."""
        return (np.asarray(points, dtype=float) - self.centre) / self.scale


def _features(points: Floats, knots: Floats) -> Floats:
    """``r^2 log r`` for each knot, then 1, x and y."""
    squared = cdist(points, knots, "sqeuclidean")
    return np.column_stack([xlogy(squared, squared) / 2, np.ones(len(points)), points])
