"""Loess for the trend, and ordinary kriging of its residuals where they are spatially dependent.

This is the interpolator of Lee and Hogsett (2001). Their variance is the loess surface's plus the
kriging variance. It ignores the covariance of the two errors, and so by default it is
multiplied by `inflation`: the mean squared leave-one-out error, in units of that variance.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats

from tailfield.core.checks import check_between
from tailfield.core.gaussian_process import Covariance, Sample
from tailfield.core.model import Cost
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array
from tailfield.data import Stations
from tailfield.interpolation.kriging import KrigingSettings
from tailfield.interpolation.kriging_surface import KrigingSurface
from tailfield.interpolation.local_regression import LocalFits, LocalRegression
from tailfield.interpolation.loess import LoessFit, LoessSettings, LoessSurface, total_error
from tailfield.interpolation.tiles import estimation_blocks
from tailfield.interpolation.trends import Drift, with_values
from tailfield.interpolation.variograms import Variogram, as_variogram, fit_by_reml

_SIGNIFICANCE = 0.05  # of the likelihood-ratio test of the residuals' independence


class LoessKriging(LoessSettings, KrigingSettings):
    """Loess, plus kriging of its residuals if a likelihood-ratio test finds them dependent.

    A small span eats the residuals' structure, so the default span is the one whose loess and
    kriging together have the least leave-one-out error.

    Parameters
    ----------
    covariates, span, degree, surface_tolerance, transform
        As in `Loess`.
    variogram, family, smoothness, estimator, covariate_distance, neighbours
        As in `Kriging`, for the residuals. A variogram that is given is used without the test.
    inflation
        The factor on the paper's variance. By default it is learned from the leave-one-out errors;
        1 gives the paper's formula.

    Examples
    --------
    >>> import tailfield as tf
    >>> stations, terrain = tf.examples.colorado()
    >>> fit = LoessKriging(covariates=["elevation_m"]).fit(stations)
    >>> fit.predict(terrain).mean.shape
    (123, 207)
    """

    inflation: float | None = None

    rising: ClassVar[float] = 1.0  # kriging finds the fine structure that narrower spans would

    def check(self) -> None:
        super().check()
        if self.inflation is not None:
            check_between("inflation", self.inflation, 0)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        loess = LoessSettings.cost(self, stations, sampler)
        kriging = KrigingSettings.cost(self, stations, sampler)
        seconds = loess.cpu_seconds + kriging.cpu_seconds * (3 if self.span is None else 1)
        return Cost(seconds, loess.memory_bytes + kriging.memory_bytes)

    def settle(self, samples: Sequence[Sample]) -> Self:
        if all(setting is not None for setting in (self.span, self.variogram, self.inflation)):
            self.choose_span(samples, lambda span: (0.0, None))
            return self
        span, (variogram, inflation) = self.choose_span(samples, _Judge(self, samples))
        inflation = self.inflation or inflation
        return dataclasses.replace(self, span=span, variogram=variogram, inflation=inflation)

    def surface(self, sample: Sample) -> SummedSurface:
        assert isinstance(self.variogram, Variogram)
        assert self.inflation is not None
        loess, kriging = self.smooth(sample), None
        if self.variogram.sill:
            kriging = self.krige(loess.residuals, self.variogram, _constant(sample))
        return SummedSurface(loess, kriging, self.inflation)

    def fitted(self, **parts: Any) -> LoessKrigingFit:
        return LoessKrigingFit(**parts)


@dataclass(frozen=True)
class SummedSurface:
    """A loess surface and the kriging, if any, of its residuals."""

    loess: LoessSurface
    kriging: KrigingSurface | None
    inflation: float

    @property
    def noise(self) -> float:
        """The variance of one observation about the surface."""
        return self.inflation * (self.kriging or self.loess).noise

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The surface's mean and variance at each of the inputs."""
        mean, variance = np.sum([part.predict(inputs) for part in self._parts], axis=0)
        return mean, self.inflation * variance

    def joint(self, inputs: Array) -> Array:
        """The covariance of the surface's errors at the inputs."""
        return self.inflation * np.asarray(sum(part.joint(inputs) for part in self._parts))

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and variance at each place, which is left out of loess and kriging both."""
        smoother, (mean, variance) = self.loess.smoother, self.loess.leave_one_out()
        if self.kriging is not None:
            every = np.arange(len(mean))
            change = partial(_residual_change, smoother, smoother.at_sample, every)
            kriged, kriging_variance = self.kriging.leave_one_out(change)
            mean, variance = smoother.at_sample.value + kriged, variance + kriging_variance
        return mean, self.inflation * variance

    @property
    def _parts(self) -> list[LoessSurface | KrigingSurface]:
        return [self.loess] if self.kriging is None else [self.loess, self.kriging]


class LoessKrigingFit(LoessFit):
    """A fitted `LoessKriging`."""

    settled: LoessKriging

    @property
    def variogram(self) -> Variogram:
        """The residuals' variogram, whose sill is 0 if they were not kriged."""
        return as_variogram(self.settled.variogram, self.model.covariates)

    @property
    def kriged(self) -> bool:
        """Whether the residuals were kriged."""
        return self.variogram.sill > 0

    def _parameters(self) -> dict[str, float]:
        assert self.settled.inflation is not None
        rows = super()._parameters() | {"residuals kriged": float(self.kriged)}
        rows |= self.variogram.parameters(self.plane.unit) if self.kriged else {}
        return rows | {"variance inflation": self.settled.inflation}

    def _trends(self) -> list[Any]:
        return [surface.loess for surface in super()._trends()]


class _Judge:
    """Fits the residuals' variogram for a span, and finds the leave-one-out errors of the sum."""

    def __init__(self, model: LoessKriging, samples: Sequence[Sample]) -> None:
        self.model, self.samples, self.blocks = model, samples, estimation_blocks(samples)
        self.last: Covariance | None = None

    def __call__(self, span: float) -> tuple[float, tuple[Variogram, float]]:
        """The total error; the variogram and the inflation."""
        every = [LocalRegression(sample, span, self.model.degree) for sample in self.samples]
        pieces = []
        for index, rows in self.blocks:
            part = self.samples[index].take(rows)
            fits = every[index].fit_at(part.inputs)
            pieces.append((every[index], fits, rows, with_values(part, part.values - fits.value)))
        variogram = self._variogram([residuals for *_, residuals in pieces])
        total = standardised = 0.0
        for smoother, fits, rows, residuals in pieces:
            errors, variances = self._errors(variogram, smoother, fits, rows, residuals)
            total += total_error(errors, smoother.sample.take(rows))
            squares = residuals.counts * errors**2 + residuals.scatter
            standardised += np.sum(np.maximum(squares, smoother.sample.least_variance) / variances)
        return total, (variogram, float(standardised / sum(each.rows for *_, each in pieces)))

    def _variogram(self, residuals: list[Sample]) -> Variogram:
        model = self.model
        if isinstance(model.variogram, Variogram):
            return model.variogram
        squares = sum(each.counts @ each.values**2 + each.scatter.sum() for each in residuals)
        spread = float(squares / sum(each.rows for each in residuals))
        least = max(sample.least_variance for sample in self.samples)
        independent = Variogram(sill=0.0, range=1.0, nugget=max(spread, least))
        if spread <= least:  # an exact fit leaves only rounding
            return independent
        self.last, evidence = fit_by_reml(
            residuals,
            [np.ones((len(each.values), 1)) for each in residuals],
            model.family,
            model.smoothness,
            covariate_distance=model.covariate_distance and model.estimator == "reml",
            start=self.last,
        )
        if evidence < stats.chi2.isf(_SIGNIFICANCE, 2):
            return independent
        if model.estimator == "cressie":
            return model.fit_by_cressie(residuals)
        return Variogram.of(self.last, model.covariates)

    def _errors(
        self,
        variogram: Variogram,
        smoother: LocalRegression,
        fits: LocalFits,
        rows: Array,
        residuals: Sample,
    ) -> tuple[Array, Array]:
        """The error at each place of a block, and the paper's variance for one row there."""
        predicted, gain = smoother.leave_one_out(fits, rows)
        noise = smoother.variance_about(fits, rows)
        variance = noise * (gain + 1)
        if variogram.sill:
            covariance = variogram.covariance(self.model.covariates)
            kriging = KrigingSurface(residuals, covariance, _constant(residuals))
            kriged, spread = kriging.leave_one_out(partial(_residual_change, smoother, fits, rows))
            predicted = fits.value + kriged
            variance = noise * gain + spread + kriging.noise
        return smoother.sample.values[rows] - predicted, variance


def _constant(sample: Sample) -> Drift:
    return Drift.of(sample, 0, covariates=False)


def _residual_change(
    smoother: LocalRegression, fits: LocalFits, places: Array, members: Array, rows: Array
) -> Array:
    """How the residuals at `members` rise when each of `rows` is deleted; both index `places`."""
    return smoother.deletion(fits.take(members), places[rows])
