"""The latent field as ``columns(s) @ g``: a trend, then a penalised spline or a thin-plate MRF.

The first columns are 1, x and y, or 1 alone for a stationary field. The coefficients of the others
have precision ``penalty / field_sd^2``.
"""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tailfield.core.cholesky import SparseCholesky
from tailfield.core.covariances import exponential
from tailfield.core.records import Record
from tailfield.core.splines import ThinPlateSpline, spread_knots, tensor_basis
from tailfield.core.typing import Array
from tailfield.data import Plane, Stations, cell_position, grid_crs
from tailfield.fusion.surfaces import surface_on

_LEAST_KNOTS = 8


class Basis(Record):
    """What the kinds of latent field share. x and y are taken from `centre`, over `scale`."""

    plane: Plane
    centre: Array
    scale: float

    trend_terms: ClassVar[int] = 3

    @property
    def penalty(self) -> sparse.csc_array:
        """The precision of the coefficients after the trend's, at a standard deviation of one."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.trend_terms + self.penalty.shape[0]

    @property
    def log_determinant(self) -> float:
        """That of `penalty`."""
        return SparseCholesky(self.penalty).log_determinant()

    def columns(self, points: Stations) -> Array | sparse.csr_array:
        """A row for each point."""
        raise NotImplementedError

    def remainder(self, points: Stations) -> Array:
        """The variance that the columns cannot show, at a standard deviation of one."""
        return np.zeros(len(points))

    def remainder_covariance(self, points: Stations) -> Array:
        """The covariance matrix whose diagonal is `remainder`."""
        return np.zeros((len(points), len(points)))

    def _plane(self, xy: Array) -> Array:
        return np.column_stack([np.ones(len(xy)), (xy - self.centre) / self.scale])


class SplineBasis(Basis):
    """A low-rank thin-plate spline."""

    spline: ThinPlateSpline

    @classmethod
    def among(cls, stations: Stations, count: int, others: Stations | None = None) -> SplineBasis:
        """Put up to `count` knots at the stations, and any left over in the gaps among `others`."""
        plane = Plane.around(stations)
        sites = np.unique(plane.locate(stations), axis=0)
        knots, reach = spread_knots(sites, count), np.ptp(sites, axis=0).max()
        if others is not None:
            knots = _fill(knots, plane.locate(others), count)
        widths = np.linalg.svd(knots - knots.mean(axis=0), compute_uv=False)
        if len(knots) < min(count, _LEAST_KNOTS) or widths[1] < 0.01 * widths[0]:
            square = np.mgrid[-0.6:0.6:7j, -0.6:0.6:7j].reshape(2, -1).T
            knots = _fill(knots, knots.mean(axis=0) + reach * square, len(knots) + _LEAST_KNOTS)
        spline = ThinPlateSpline.on(knots)
        return cls(plane=plane, centre=spline.centre, scale=spline.scale, spline=spline)

    @cached_property
    def penalty(self) -> sparse.csc_array:
        return sparse.eye_array(self.spline.weights.shape[1], format="csc")

    def columns(self, points: Stations) -> Array:
        xy = self.plane.locate(points)
        return np.column_stack([self._plane(xy), self.spline.basis(xy)])

    def remainder(self, points: Stations) -> Array:
        return self.spline.remainder(self.plane.locate(points))

    def remainder_covariance(self, points: Stations) -> Array:
        return self.spline.remainder_covariance(self.plane.locate(points))


class ExponentialBasis(Basis):
    """A stationary field with correlation ``exp(-d / range)``, kriged from its values at knots.

    This is the penalised spline of low-rank kriging. It is rougher than a thin plate, and returns
    to its level away from the knots where a thin plate carries on along a plane.
    """

    knots: Array
    range: float

    trend_terms: ClassVar[int] = 1

    @classmethod
    def like(cls, other: SplineBasis, range: float) -> ExponentialBasis:
        """The field on the knots of a thin-plate spline."""
        frame = {"plane": other.plane, "centre": other.centre, "scale": other.scale}
        return cls(knots=other.spline.knots, range=range, **frame)  # type: ignore[arg-type]

    @cached_property
    def penalty(self) -> sparse.csc_array:
        return sparse.eye_array(len(self.knots), format="csc")

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(exponential(cdist(self.knots, self.knots), self.range))

    def columns(self, points: Stations) -> Array:
        near = exponential(cdist(self.plane.locate(points), self.knots), self.range)
        white = linalg.solve_triangular(self._root, near.T, lower=True).T
        return np.column_stack([np.ones(len(points)), white])

    def remainder(self, points: Stations) -> Array:
        return np.maximum(1 - (self.columns(points)[:, 1:] ** 2).sum(axis=1), 0.0)

    def remainder_covariance(self, points: Stations) -> Array:
        xy, white = self.plane.locate(points), self.columns(points)[:, 1:]
        return exponential(cdist(xy, xy), self.range) - white @ white.T


class LatticeBasis(Basis):
    """A thin-plate MRF on the cells of `grid`, read between their centres bilinearly.

    With `modes`, the coefficients are those of the penalty's eigenvectors, scaled to be
    independent. That is the same field, in the form that an autoregression in time needs.
    """

    grid: xr.DataArray
    modes: Array | None = None

    @classmethod
    def on(cls, grid: xr.DataArray, *, independent: bool) -> LatticeBasis:
        """The field on a grid with no times."""
        plane, modes = Plane.around(grid), None
        xy = plane.locate(cell_centres(grid))
        if independent:
            energy, vectors = np.linalg.eigh(surface_on(grid, "thin_plate").penalty.toarray())
            modes = vectors[:, cls.trend_terms :] / np.sqrt(energy[cls.trend_terms :])
            modes *= np.sign(np.cos(np.arange(len(modes))) @ modes)
        scale = float(np.sqrt(xy.var(axis=0).sum()))
        return cls(plane=plane, centre=xy.mean(axis=0), scale=scale, grid=grid, modes=modes)

    @cached_property
    def penalty(self) -> sparse.csc_array:
        if self.modes is None:
            return surface_on(self.grid, "thin_plate").pinned
        return sparse.eye_array(self.modes.shape[1], format="csc")

    def columns(self, points: Stations) -> Array | sparse.csr_array:
        height, width = self.grid.shape
        position = np.column_stack(cell_position(self.grid, points)).round(9)
        bounds = (0.0, width - 1.0), (0.0, height - 1.0)
        shares = tensor_basis(position, (width, height), bounds, degree=1)
        shares.eliminate_zeros()
        plane = self._plane(self.plane.locate(points))
        if self.modes is None:
            return sparse.hstack([sparse.csr_array(plane), shares], format="csr")
        return np.column_stack([plane, shares @ self.modes])


def cell_centres(grid: xr.DataArray) -> Stations:
    """The centres of a grid's cells, row by row."""
    x, y = np.meshgrid(grid["x"].to_numpy(), grid["y"].to_numpy())
    return Stations.from_arrays(x.ravel(), y.ravel(), crs=grid_crs(grid))


def _fill(knots: Array, candidates: Array, count: int) -> Array:
    """Add the candidates farthest from any knot, until there are `count` knots."""
    unit = np.ptp(candidates, axis=0).max()
    gaps = KDTree(knots).query(candidates)[0] / unit
    while len(knots) < count and gaps.max() > 1e-3:
        chosen = candidates[np.argmax(gaps.round(9))]
        knots = np.vstack([knots, chosen])
        gaps = np.minimum(gaps, np.linalg.norm(candidates - chosen, axis=1) / unit)
    return knots
