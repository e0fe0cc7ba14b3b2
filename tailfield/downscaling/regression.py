"""The downscaler's linear part, which is integrated out for any given warp.

With readings and forecast in standard units, a reading at site ``s`` and time ``t`` is

    y = surface(s) b + fixed c + layers(w(s), t) beta + noise,    noise ~ N(0, variance).

All coefficients are independent normal with variances in proportion to the noise's (see `priors`),
and that variance is inverse gamma. Both therefore integrate out in closed form.

=================  ===================================================
paper              here
=================  ===================================================
b_jk, sigma_0      the coefficients of ``surface``; ``intercept``
b_0                the first coefficient of ``fixed``
beta_l, tau        the coefficients of ``layers``; ``spectrum``
=================  ===================================================
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tailfield.core.records import Record
from tailfield.core.typing import Array, Generator
from tailfield.downscaling.lookup import Landscape, look_up
from tailfield.downscaling.priors import Car


class Products(NamedTuple):
    """What the likelihood needs to know of one warp. Only `gram`'s lower triangle is filled."""

    forecast: Array
    gram: Array
    cross: Array


class Collapsed(NamedTuple):
    """The linear terms' posterior: a Cholesky factor of its precision, and its whitened mean."""

    factor: Array
    whitened: Array
    rate: float
    log_density: float

    @property
    def mean(self) -> Array:
        """The posterior mean of the coefficients."""
        return solve_lower(self.factor, self.whitened, transposed=True)


def cholesky(matrix: Array, diagonal: Array) -> Array | None:
    """The lower factor of ``matrix + diag(diagonal)``; None if rounding leaves it indefinite."""
    total = matrix.copy(order="F")
    total.flat[:: len(total) + 1] += diagonal
    factor, failed = lapack.dpotrf(total, lower=1, overwrite_a=1)
    return None if failed else factor


def solve_lower(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve with a lower triangle, without the checks that outweigh so small a solve."""
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transposed))[0]


class Regression(Record):
    """Readings, the layered forecast, and the priors of the linear terms.

    Attributes
    ----------
    values, site, time, fixed
        For each reading: its value, its column of `position`, its time in `layers`, and its
        unwarped regressors, of which the first is one.
    position
        The ``(2, sites)`` columns and rows of the sites.
    layers
        As in `lookup`, and rotated by ``spectrum.vectors`` if there is more than one.
    surface
        The intercept's B-splines at the sites, rotated by ``intercept.vectors``; or no columns.
    vague
        The prior variance, over the noise's, of coefficients with no CAR prior.
    noise_prior
        The shape and rate of the noise variance's prior.
    """

    values: Array
    site: Array
    time: Array
    fixed: Array
    position: Array
    layers: Array
    nearest: bool
    surface: Array
    intercept: Car | None
    spectrum: Car | None
    vague: float = 1e6
    noise_prior: tuple[float, float] = (0.01, 0.01)

    @cached_property
    def terms(self) -> dict[str, tuple[Car, slice]]:
        """Each CAR term, in the order of the hypers, with its place among the coefficients."""
        terms = {
            "intercept": (self.intercept, slice(self.surface.shape[1])),
            "layer": (self.spectrum, slice(self.unwarped, None)),
        }
        return {name: (car, place) for name, (car, place) in terms.items() if car is not None}

    @property
    def unwarped(self) -> int:
        """The number of coefficients before those of the layers."""
        return self.surface.shape[1] + self.fixed.shape[1]

    @property
    def start(self) -> Array:
        """Hypers to search from."""
        return np.array([car.start for car, _ in self.terms.values()]).ravel()

    @property
    def noise_shape(self) -> float:
        """The shape of the noise variance's posterior."""
        return self.noise_prior[0] + len(self.values) / 2

    @cached_property
    def by_site(self) -> sparse.csr_array:
        """The matrix that sums readings by site."""
        rows = np.arange(len(self.site))
        shape = self.position.shape[1], len(rows)
        return sparse.csr_array((np.ones(len(rows)), (self.site, rows)), shape=shape)

    @cached_property
    def _unwarped_products(self) -> tuple[Array, Array]:
        split, size = self.surface.shape[1], self.unwarped + self.layers.shape[3]
        gram = np.zeros((size, size))
        gram[:split, :split] = self.surface.T * self.by_site.sum(axis=1) @ self.surface
        gram[split : self.unwarped, : self.unwarped] = np.vstack(self._against(self.fixed)).T
        return gram, np.concatenate(self._against(self.values))

    def _against(self, columns: Array) -> tuple[Array, Array]:
        return self.surface.T @ (self.by_site @ columns), self.fixed.T @ columns

    def tabulate(self, values: Array) -> tuple[Array, Array]:
        """The number of readings and the sum of their `values`, each as ``(sites, times)``."""
        shape = self.position.shape[1], self.layers.shape[2]
        place, size = self.site * shape[1] + self.time, shape[0] * shape[1]
        counts, sums = (np.bincount(place, each, size).reshape(shape) for each in (None, values))
        return counts, sums

    def forecast(self, position: Array) -> Array:
        """The layers for each reading, when the sites read the forecast at `position`."""
        return look_up(self.layers, position, self.site, self.time, self.nearest)

    def products(self, position: Array) -> Products:
        """Cross-products of the regressors, when the sites read the forecast at `position`."""
        forecast = self.forecast(position)
        gram, cross = self._unwarped_products
        gram = gram.copy()
        gram[self.unwarped :] = np.vstack([*self._against(forecast), forecast.T @ forecast]).T
        return Products(forecast, gram, np.concatenate([cross, self.values @ forecast]))

    def precision(self, hyper: Array) -> Array:
        """The prior precision of each coefficient, times the noise variance."""
        precision = np.full(self.unwarped + self.layers.shape[3], 1 / self.vague)
        for pair, (car, place) in zip(hyper.reshape(-1, 2), self.terms.values(), strict=True):
            precision[place] = car.precision(pair)
        return precision

    def collapse(self, products: Products, hyper: Array) -> Collapsed:
        """Integrate out coefficients and noise. The density is of the readings and the hypers."""
        precision = self.precision(hyper)
        factor = cholesky(products.gram, precision)
        if factor is None:
            return Collapsed(np.eye(len(precision)), 0 * precision, math.inf, -math.inf)
        whitened = solve_lower(factor, products.cross)
        rate = self.noise_prior[1] + (self.values @ self.values - whitened @ whitened) / 2
        density = np.log(precision / factor.diagonal() ** 2).sum() / 2
        for pair, (car, _) in zip(hyper.reshape(-1, 2), self.terms.values(), strict=True):
            density += car.log_prior(pair)
        return Collapsed(factor, whitened, rate, density - self.noise_shape * math.log(rate))

    def at(self, position: Array, hyper: Array) -> tuple[Products, Collapsed]:
        """Both `products` and `collapse`."""
        products = self.products(position)
        return products, self.collapse(products, hyper)

    def draw(self, collapsed: Collapsed, rng: Generator) -> tuple[Array, float]:
        """Draw the coefficients and the noise variance."""
        variance = collapsed.rate / rng.gamma(self.noise_shape)
        noise = math.sqrt(variance) * rng.standard_normal(len(collapsed.whitened))
        return solve_lower(collapsed.factor, collapsed.whitened + noise, transposed=True), variance

    def offset(self, coefficients: Array) -> Array:
        """The part of each reading's mean that does not come from the forecast."""
        split = self.surface.shape[1]
        surface = self.surface @ coefficients[:split]
        return surface[self.site] + self.fixed @ coefficients[split : self.unwarped]

    def mean(self, forecast: Array, coefficients: Array) -> Array:
        """Each reading's mean."""
        return self.offset(coefficients) + forecast @ coefficients[self.unwarped :]

    def landscape(self, coefficients: Array, variance: float) -> Landscape:
        """Minus the log-likelihood, up to a constant, as a function of the sites' positions."""
        counts, sums = self.tabulate(self.values - self.offset(coefficients))
        slopes, target = coefficients[self.unwarped :], sums / np.maximum(counts, 1)
        return Landscape.of(self.layers, slopes, self.nearest, target, counts / (2 * variance))

    def gradient(self, position: Array, coefficients: Array, width: float = 1.0) -> Array:
        """How each reading's mean changes for a cell's move east and north, as ``(2, readings)``.

        The slope is taken across `width` cells. A whole cell smooths over the kinks of bilinear
        lookup and the steps of nearest-cell lookup.
        """
        slopes = coefficients[self.unwarped :] / width
        return np.array(
            [
                (self.forecast(position + move) - self.forecast(position - move)) @ slopes
                for move in width / 2 * np.eye(2)[:, :, None]
            ]
        )
