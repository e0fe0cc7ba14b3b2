"""Ordinary and universal kriging.

The model is ``y = drift + z + e``: a polynomial in the coordinates and a line in each covariate, a
stationary Gaussian process z, and independent noise e whose variance is the nugget.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from tailfield.core.checks import check_between, check_count
from tailfield.core.covariances import Family
from tailfield.core.gaussian_process import Sample
from tailfield.core.model import Cost
from tailfield.core.sampler import Laplace, Sampler
from tailfield.data import InputError, Stations, require_memory
from tailfield.interpolation.base import POOLED, InterpolationFit, Interpolator
from tailfield.interpolation.empirical import EmpiricalVariogram, binned
from tailfield.interpolation.kriging_surface import KrigingSurface
from tailfield.interpolation.tiles import estimation_blocks, thinned
from tailfield.interpolation.trends import Drift, detrended, with_values
from tailfield.interpolation.variograms import Variogram, as_variogram, fit_by_reml, require_valid

_EXACT_PLACES = 1_000
_COARSE_PLACES = 400


class KrigingSettings(Interpolator):
    """The settings of the models that krige; `Kriging` describes them."""

    variogram: Variogram | Mapping[str, Any] | None = None
    family: Family = "exponential"
    smoothness: float = 1.5
    estimator: Literal["reml", "cressie"] = "reml"
    covariate_distance: bool = True
    neighbours: int | Literal["all"] | None = None

    def check(self) -> None:
        super().check()
        check_between("smoothness", self.smoothness, 0, 20)
        if self.neighbours not in (None, "all"):
            check_count('neighbours, unless "all",', self.neighbours, 4)
        if self.variogram is not None:
            object.__setattr__(self, "variogram", as_variogram(self.variogram, self.covariates))
        elif self.covariate_distance and self.estimator == "reml":
            require_valid(self.family, len(self.covariates))

    def krige(self, sample: Sample, variogram: Variogram, drift: Drift) -> KrigingSurface:
        """Kriging of a sample, in neighbourhoods if it is large."""
        places, neighbours = len(sample.values), self.neighbours
        if neighbours is None:
            neighbours = places if places <= _EXACT_PLACES else 200 if places <= 10_000 else 120
        neighbours = places if neighbours == "all" else min(neighbours, places)
        subject = f"Kriging from {neighbours:,} stations at once"
        require_memory(32 * neighbours**2, subject, "Pass fewer neighbours, or leave them out.")
        covariance = variogram.covariance(self.covariates)
        return KrigingSurface(
            sample, covariance, drift, neighbours if neighbours < places else None
        )

    def fit_by_cressie(self, residuals: Sequence[Sample]) -> Variogram:
        """Cressie's fit to the empirical variogram of some residuals."""
        empirical = EmpiricalVariogram(table=binned(residuals))
        return empirical.fit(self.family, smoothness=self.smoothness)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        places = len(stations) / len(stations.time_index.first)
        at_once = places if self.neighbours == "all" else min(places, _EXACT_PLACES)
        estimation = 1e-3 * min(len(stations), 4_000) * (self.variogram is None)
        solving = 3e-5 * len(stations) + 3e-11 * at_once**3
        return Cost(0.05 + estimation + solving, 5e7 + 32 * at_once**2 + 2e3 * len(stations))


class Kriging(KrigingSettings):
    """Kriging: ordinary by default, universal with `covariates` or a `trend`.

    Parameters
    ----------
    covariates
        Columns that enter the drift as straight lines.
    trend
        The degree of the drift's polynomial in the coordinates, from 0 to 3.
    transform
        "sqrt", "log" or "log1p": the scale on which the model holds. Predictions come back on the
        data's scale.
    variogram
        A `Variogram` to use as it is. By default one is fitted, with the next four settings.
    family, smoothness
        "exponential", "spherical" or "matern", and the Matern's smoothness.
    estimator
        "reml", or "cressie" for the paper's weighted fit to the empirical variogram.
    covariate_distance
        Whether REML also puts each covariate into the distance, with a range of its own.
    neighbours
        How many stations a prediction is made from, or "all". The default is all of up to 1,000,
        200 of up to 10,000, and 120 of more.

    Examples
    --------
    >>> import tailfield as tf
    >>> stations, terrain = tf.examples.colorado()
    >>> fit = Kriging(covariates=["elevation_m"]).fit(stations)
    >>> round(float(fit.jackknife().loc["overall", "mae"]), 1)
    0.9
    """

    trend: int = 0

    def check(self) -> None:
        super().check()
        check_count("trend", self.trend, 0)
        if self.trend > 3:
            raise InputError(f"trend is {self.trend}; the highest degree is 3. Try LoessKriging.")

    @property
    def coordinate_degree(self) -> int:
        return self.trend

    @property
    def least_places(self) -> int:
        terms = math.comb(self.trend + 2, 2) + len(self.covariates)
        return terms + (3 if self.variogram is None else 1)

    def settle(self, samples: Sequence[Sample]) -> Self:
        if self.variogram is not None:
            return self
        if self.estimator == "cressie":
            variogram = self.fit_by_cressie([detrended(each, self.trend) for each in samples])
            return dataclasses.replace(self, variogram=variogram)
        blocks = [samples[index].take(rows) for index, rows in estimation_blocks(samples)]
        largest = max(samples, key=lambda sample: len(sample.values))
        if len(largest.values) > 2 * _COARSE_PLACES:  # compact blocks see no long distances
            blocks.append(largest.take(thinned(largest, _COARSE_PLACES)))
        designs = [Drift.of(block, self.trend)(block.inputs) for block in blocks]
        found = fit_by_reml(
            blocks,
            designs,
            self.family,
            self.smoothness,
            covariate_distance=self.covariate_distance,
        )
        return dataclasses.replace(self, variogram=Variogram.of(found.covariance, self.covariates))

    def surface(self, sample: Sample) -> KrigingSurface:
        assert isinstance(self.variogram, Variogram)
        return self.krige(sample, self.variogram, Drift.of(sample, self.trend))

    def fitted(self, **parts: Any) -> KrigingFit:
        return KrigingFit(**parts)


class KrigingFit(InterpolationFit):
    """A fitted `Kriging`."""

    settled: Kriging

    @property
    def variogram(self) -> Variogram:
        """The variogram, as given or fitted."""
        return as_variogram(self.settled.variogram, self.model.covariates)

    def _parameters(self) -> dict[str, float]:
        rows, names = self.variogram.parameters(self.plane.unit), self.model.covariates
        if names and self._layers.keys == [POOLED]:  # otherwise each time has its own slopes
            surface = self._surface()
            assert isinstance(surface, KrigingSurface)
            slopes, covariance = surface.trend
            scale, last = surface.drift.standardiser.scale[2:], slice(-len(names), None)
            sds = np.sqrt(covariance.diagonal()[last])
            for name, slope, sd in zip(names, slopes[last] / scale, sds / scale, strict=True):
                rows |= {f"slope of {name}": slope, f"sd of the slope of {name}": sd}
        return rows

    def _residual_samples(self) -> list[Sample]:
        surfaces: list[Any] = [self._surface(key) for key in self._layers.keys]
        if self.settled.estimator == "cressie":  # the residuals that it was fitted to
            return [detrended(each.sample, self.settled.trend) for each in surfaces]
        return [
            with_values(each.sample, each.sample.values - each.design @ each.trend.coefficients)
            for each in surfaces
        ]
