"""The Gaussian process prior of the GEV coefficient fields.

Each field is ``X b + sd * g(s)``, where g has the correlation ``exp(-d / range)`` and all fields
share the range. The coefficients b are integrated out, and drawn only to be reported.

`FieldPrior` is exact and costs a Cholesky factorisation. `Spectrum` is its diagonal in the
eigenvectors at one range, which costs almost nothing and has a gradient: it steers the sampler.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import pdist, squareform

from tailfield.core.covariances import exponential
from tailfield.core.records import Record
from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.coefficients import nearest_spacing

NUGGET = 1e-8  # lets sites coincide


class Priors(Record):
    """Prior settings, for data and covariates in standard units.

    Attributes
    ----------
    coefficient_sd
        Of the normal prior on each field's mean and regression coefficients.
    location_sd, field_sd, freedom
        A field's standard deviation is half Student t with `freedom` degrees of freedom. Its scale
        is `location_sd` for the location, and `field_sd` for the log scale and the trends.
    range_spread
        The sd of the log range, which is normal around half the largest distance between sites.
    shape_sd, shape_limit
        The shape is normal around zero, cut at plus and minus the limit.
    """

    coefficient_sd: float = 10.0
    location_sd: float = 5.0
    field_sd: float = 1.0
    freedom: float = 4.0
    range_spread: float = 1.0
    shape_sd: float = 0.5
    shape_limit: float = 0.5


class FieldPrior:
    """The exact prior at some sites. That of the range is cut at `range_limits`."""

    def __init__(self, points: Array, design: Array, priors: Priors) -> None:
        self.distances = squareform(pdist(points))
        self.design, self.priors = design, priors
        self.spacing = nearest_spacing(points)
        self.median_range = float(self.distances.max()) / 2
        self.range_limits = (self.spacing / 4, 40 * self.median_range)

    def correlation(self, range: float) -> Array:
        """The correlation between the sites."""
        matrix = exponential(self.distances, range)
        matrix.flat[:: len(matrix) + 1] += NUGGET
        return matrix

    def evaluate(
        self, fields: Array, sds: Array, range: float, rng: Generator
    ) -> tuple[float, Array]:
        """The log density of `fields` up to a constant, and a draw of b given them."""
        factor = linalg.cholesky(
            self.correlation(range).T, lower=True, overwrite_a=True, check_finite=False
        )
        columns = np.column_stack([self.design, fields.T])
        white = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
        design, white_fields = np.split(white, [self.design.shape[1]], axis=1)

        value = -len(sds) * np.log(np.diag(factor)).sum() - len(factor) * np.log(sds).sum()
        ridge = np.eye(design.shape[1]) / self.priors.coefficient_sd**2
        coefficients = []
        for field, sd in zip(white_fields.T, sds, strict=True):
            root = np.linalg.cholesky(design.T @ design / sd**2 + ridge)
            explained = np.linalg.solve(root, design.T @ field / sd**2)
            value += (explained @ explained - field @ field / sd**2) / 2
            value -= np.log(np.diag(root)).sum()
            coefficients.append(np.linalg.solve(root.T, explained + rng.normal(size=len(root))))
        return float(value), np.array(coefficients)


@dataclass
class Spectrum:
    """An orthonormal basis for fields, smoothest first, with the prior variance along each vector.

    Attributes
    ----------
    vectors
        One a row. The first few span the design.
    from_design
        The variance that b gives to each.
    log_ranges, log_variances
        An even grid, and at each of its ranges the log variance that g gives to each vector.
    """

    vectors: Array
    from_design: Array
    log_ranges: Array
    log_variances: Array

    @classmethod
    def at(cls, prior: FieldPrior, range: float) -> Spectrum:
        """The basis in which the prior is diagonal at `range`."""
        count = prior.design.shape[1]
        whole, singular, _ = linalg.svd(prior.design)
        rest = whole[:, count:]
        rotation = np.linalg.eigh(rest.T @ prior.correlation(range) @ rest)[1][:, ::-1]
        vectors = np.vstack([whole[:, :count].T, (rest @ rotation).T])
        from_design = np.zeros(len(vectors))
        from_design[:count] = (singular * prior.priors.coefficient_sd) ** 2

        low, high = np.log(prior.range_limits)
        coarse, fine = (
            np.linspace(low, high, 3 + int(high - low)),
            np.linspace(low, high, 200),
        )
        variances = [
            np.vecdot(vectors @ prior.correlation(each), vectors) for each in np.exp(coarse)
        ]
        return cls(vectors, from_design, fine, CubicSpline(coarse, np.log(variances))(fine))

    def log_variance(self, log_range: float) -> tuple[Array, Array]:
        """The log variance that g gives to each vector, and its derivative in `log_range`."""
        step = self.log_ranges[1] - self.log_ranges[0]
        place = min(int((log_range - self.log_ranges[0]) / step), len(self.log_ranges) - 2)
        slope = (self.log_variances[place + 1] - self.log_variances[place]) / step
        return self.log_variances[place] + slope * (log_range - self.log_ranges[place]), slope
