"""The warp, and Gaussian approximations to its posterior.

On the unit square, as in equation 3.3 of Majumder et al. (2021) with a shift added,

    w(s) = s + shift + splines(s) a,    shift ~ N(0, reach^2),    a ~ CAR(sigma_a, rho_a),

for each axis alone. A vector ``warp`` holds the coefficients of the CAR's eigenvectors, first for x
and then for y, so its prior is diagonal. The first eigenvector is constant, so the shift only adds
to its variance. The others are the "bends".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.downscaling.priors import Car, spline_basis
from tailfield.downscaling.regression import Collapsed, Products, Regression, cholesky, solve_lower


class Warp(Record):
    """The warp's prior, and its effect on the sites.

    Attributes
    ----------
    vectors
        The CAR's eigenvectors, with the constant one scaled to one.
    splines
        The B-splines at the sites.
    basis
        How each coefficient of one axis moves each site, as a fraction of the grid.
    span
        The grid's width and height in cells, as a column.
    """

    prior: Car
    vectors: Array
    splines: Array
    basis: Array
    span: Array
    origin: Array

    @classmethod
    def of(cls, regression: Regression, knots: tuple[int, int], reach: float) -> Warp:
        """The warp of a regression's sites."""
        shape = regression.layers.shape[:2]
        prior = Car.on(knots, reach, "normal")
        splines = spline_basis(regression.position, knots, shape)
        vectors = np.column_stack([np.ones(len(prior.vectors)), prior.vectors[:, 1:]])
        return cls(
            prior=prior,
            vectors=vectors,
            splines=splines,
            basis=splines @ vectors,
            span=np.array([[shape[1] - 1.0], [shape[0] - 1.0]]),
            origin=regression.position,
        )

    def position(self, warp: Array) -> Array:
        """The ``(2, sites)`` columns and rows at which the sites read the forecast."""
        return self.origin + self.span * (warp.reshape(2, -1) @ self.basis.T)

    def moves(self, directions: Array) -> Array:
        """How far each row of `directions` carries the sites, as ``(directions, 2, sites)``."""
        fractions = directions.reshape(2 * len(directions), -1) @ self.basis.T
        return self.span * fractions.reshape(len(directions), 2, -1)

    def shift(self, warp: Array) -> Array:
        """A view of the two constant coefficients of a warp, or of each row of a matrix."""
        return warp[..., :: len(self.vectors)]

    def shifted(self, cells: Array) -> Array:
        """The warp that moves every site by the same columns and rows."""
        warp = np.zeros((2, self.basis.shape[1]))
        warp[:, 0] = cells / self.span[:, 0]
        return warp.ravel()

    def spline_coefficients(self, warp: Array) -> Array:
        """The displacement in cells, as ``(2, knots)`` coefficients of the B-splines."""
        return self.span * (warp.reshape(2, -1) @ self.vectors.T)

    def precision(self, hyper: Array) -> Array:
        """The prior precision of each element of a warp."""
        each = self.prior.precision(hyper)
        each[0] = 1 / (self.prior.typical**2 + self.prior.vectors[0, 0] ** 2 / each[0])
        return np.concatenate([each, each])

    def log_prior(self, warp: Array, hyper: Array) -> float:
        """The joint log density of a warp and its hyper, up to a constant."""
        precision = self.precision(hyper)
        return (np.log(precision).sum() - precision @ warp**2) / 2 + self.prior.log_prior(hyper)


class Gaussian(NamedTuple):
    """A normal distribution, by its mean and the lower Cholesky factor of its precision."""

    mean: Array
    factor: Array

    @property
    def log_volume(self) -> float:
        """Half the log-determinant of the covariance."""
        return -np.log(self.factor.diagonal()).sum()

    @property
    def directions(self) -> Array:
        """Rows along which the distribution is independent and standard normal."""
        return np.ascontiguousarray(lapack.dtrtri(self.factor, lower=1)[0])

    def whiten(self, warp: Array) -> Array:
        """The coordinates of a warp along `directions`."""
        return (warp - self.mean) @ self.factor

    def colour(self, white: Array) -> Array:
        """Undo `whiten`."""
        return self.mean + solve_lower(self.factor, white, transposed=True)


class Quadratic(Record):
    """A Gauss-Newton approximation to the log-likelihood: ``pull' w - w' information w / 2``."""

    information: Array
    pull: Array

    @classmethod
    def at(
        cls,
        warp: Array,
        geometry: Warp,
        regression: Regression,
        products: Products,
        collapsed: Collapsed,
    ) -> Quadratic:
        """Linearise the forecast about a warp, and integrate the linear terms out of the result."""
        coefficients, by_site, basis = collapsed.mean, regression.by_site, geometry.basis
        slopes = geometry.span * regression.gradient(geometry.position(warp), coefficients)
        residual = regression.values - regression.mean(products.forecast, coefficients)
        regressors = np.hstack([regression.fixed, products.forecast])

        xx, xy, yy = (
            basis.T * (by_site @ (slopes[a] * slopes[b])) @ basis
            for a, b in ((0, 0), (0, 1), (1, 1))
        )
        own = np.block([[xx, xy], [xy, yy]])
        sums = (by_site @ (slope[:, None] * regressors) for slope in slopes)
        # The first regressor is one, so its sums weigh the intercept's surface.
        shared = [np.hstack([regression.surface * each[:, :1], each]).T @ basis for each in sums]
        absorbed = solve_lower(collapsed.factor, np.hstack(shared))
        variance = collapsed.rate / regression.noise_shape
        information = (own - absorbed.T @ absorbed) / variance
        # The subtraction can round a little below zero where the sites say nothing.
        information.flat[:: len(warp) + 1] += 1e-10 * own.diagonal().max() / variance
        score = ((by_site @ (slopes * residual).T).T @ basis).ravel() / variance
        return cls(information=information, pull=score + information @ warp)

    def posterior(self, precision: Array) -> Gaussian:
        """Combine the approximation with a diagonal prior."""
        factor = cholesky(self.information, precision)
        if factor is None:
            raise FloatingPointError("The warp's approximate posterior has no covariance.")
        return Gaussian(lapack.dpotrs(factor, self.pull, lower=1)[0], factor)

    def log_evidence(self, geometry: Warp, hyper: Array) -> float:
        """The log density of a hyper with the warp integrated out, up to a constant."""
        precision = geometry.precision(hyper)
        posterior = self.posterior(precision)
        fit = (np.log(precision).sum() + self.pull @ posterior.mean) / 2
        return fit + posterior.log_volume + geometry.prior.log_prior(hyper)
