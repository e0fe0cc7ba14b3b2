"""Loess: local polynomial regression on the coordinates and any covariates.

The fitted value is linear in the responses, ``l(x)'y``, so the surface's variance is
``s**2 * l(x)'l(x)``, and a new observation's is that plus ``s**2``, the residual variance.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from tailfield.core.checks import check_between, check_count
from tailfield.core.gaussian_process import Sample
from tailfield.core.model import Cost
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, require_memory
from tailfield.interpolation.base import InterpolationFit, Interpolator
from tailfield.interpolation.lattice import interpolate
from tailfield.interpolation.local_regression import LocalRegression, rows_in_span, term_count
from tailfield.interpolation.tiles import estimation_blocks
from tailfield.interpolation.trends import with_values

T = TypeVar("T")

_MOST_PLACES = 1_000  # in the neighbourhood of a span that is chosen from the data
_WIDE_SPANS = (2.5, 1.5)
_SPAN_STEP = 0.75


class LoessSettings(Interpolator):
    """The settings of the models that use loess; `Loess` describes them."""

    span: float | None = None
    degree: int = 2
    surface_tolerance: float | None = None

    rising: ClassVar[float] = 1.02
    """The search for a span ends at two errors in a row above this multiple of the least."""

    def check(self) -> None:
        super().check()
        if self.span is not None:
            check_between("span", self.span, 0)
        if self.surface_tolerance is not None:
            check_between("surface_tolerance", self.surface_tolerance, 0, 1)
        check_count("degree", self.degree)
        if self.degree > 2:
            raise InputError(f"degree is {self.degree}; it must be 1 (planes) or 2 (quadratics).")

    @property
    def coordinate_degree(self) -> int:
        return self.degree

    @property
    def terms(self) -> int:
        """The number of terms in each local polynomial."""
        return term_count(2 + len(self.covariates), self.degree)

    @property
    def least_places(self) -> int:
        return self.terms + 3

    def choose_span(
        self, samples: Sequence[Sample], judge: Callable[[float], tuple[float, T]]
    ) -> tuple[float, T]:
        """The span with the least error by `judge`, and what `judge` found there.

        Every second span is tried, from the widest until the error is clearly rising, and then the
        two beside the best.
        """
        fewest = min(sample.rows for sample in samples)
        if self.span is not None:
            held = rows_in_span(self.span, fewest)
            if held < self.terms + 2:
                raise InputError(
                    f"span={self.span:g} holds {held} of {fewest} stations, and a local fit of "
                    f"{self.terms} terms needs at least {self.terms + 2}. Raise the span to "
                    f"{(self.terms + 2.5) / fewest:.2g}, or use degree=1."
                )
            return self.span, judge(self.span)[1]
        places = [len(sample.values) for sample in samples]
        widest, narrowest = min(1.0, _MOST_PLACES / max(places)), 2.5 * self.terms / min(places)
        spans = [*_WIDE_SPANS] if widest == 1 else []
        span = max(widest, min(narrowest, 1.0))
        while span >= narrowest or not spans:
            spans.append(float(f"{span:.3g}"))
            span *= _SPAN_STEP
        tried: dict[float, tuple[float, T]] = {}
        for span in spans[::2]:
            tried[span] = judge(span)
            errors = [error for error, _ in tried.values()]
            if len(errors) > 2 and min(errors[-2:]) > self.rising * min(errors):
                break
        middle = spans.index(min(tried, key=lambda span: tried[span][0]))
        for span in spans[max(middle - 1, 0) : middle + 2]:
            tried[span] = tried.get(span) or judge(span)
        best = min(tried, key=lambda span: tried[span][0])
        return best, tried[best][1]

    def smooth(self, sample: Sample) -> LoessSurface:
        """The loess surface of a sample. The span must be settled."""
        assert self.span is not None
        return LoessSurface(LocalRegression(sample, self.span, self.degree), self.surface_tolerance)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        places = len(stations) / len(stations.time_index.first)
        held = min(places, _MOST_PLACES) if self.span is None else places * min(self.span, 1)
        fits = len(stations) + 6 * min(len(stations), 4_000) * (self.span is None)
        memory = 5e7 + 8 * len(stations) * (self.terms**2 + 500)
        return Cost(0.05 + fits * (1e-5 + 2e-9 * held * self.terms), memory)


class Loess(LoessSettings):
    """Local regression, as R's ``loess(surface="direct")``. The coordinates are always predictors.

    Parameters
    ----------
    covariates
        Further predictors, such as elevation.
    span
        The share of the stations in each local fit; above 1, all of them with flatter weights. By
        default it is chosen by leave-one-out error.
    degree
        1 for local planes, 2 for local quadratics.
    surface_tolerance
        For large maps: interpolate the surface from a lattice of fits wherever that is within this
        share of the residual standard deviation, such as 0.05. By default every target is fitted.
    transform
        "sqrt", "log" or "log1p", as in `Kriging`.

    Examples
    --------
    >>> import tailfield as tf
    >>> stations, terrain = tf.examples.colorado()
    >>> fit = Loess(covariates=["elevation_m"], span=0.75).fit(stations)
    >>> fit.predict(stations[:2]).mean.round()
    array([34., 31.])
    """

    def settle(self, samples: Sequence[Sample]) -> Self:
        blocks = estimation_blocks(samples) if self.span is None else []

        def judge(span: float) -> tuple[float, None]:
            smoothers = [LocalRegression(sample, span, self.degree) for sample in samples]
            total = 0.0
            for index, rows in blocks:
                part, smoother = samples[index].take(rows), smoothers[index]
                predicted, _ = smoother.leave_one_out(smoother.fit_at(part.inputs), rows)
                total += total_error(part.values - predicted, part)
            return total, None

        return dataclasses.replace(self, span=self.choose_span(samples, judge)[0])

    def surface(self, sample: Sample) -> LoessSurface:
        return self.smooth(sample)

    def fitted(self, **parts: Any) -> LoessFit:
        return LoessFit(**parts)


def total_error(errors: Array, sample: Sample) -> float:
    """What spans are judged by: absolute errors, which one faulty station cannot dominate."""
    return float(sample.counts @ np.maximum(np.abs(errors), np.sqrt(sample.least_variance)))


@dataclass(frozen=True)
class LoessSurface:
    """A loess smoother with its uncertainty."""

    smoother: LocalRegression
    tolerance: float | None = None

    @property
    def noise(self) -> float:
        """The residual variance."""
        return self.smoother.residual_variance

    @cached_property
    def residuals(self) -> Sample:
        """The sample less the surface."""
        return with_values(self.smoother.sample, self.smoother.residuals)

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The surface's mean and variance at each of the inputs."""
        if self.tolerance is None:
            mean, gain = self.smoother.evaluate(inputs)
        else:
            mean, gain = interpolate(self.smoother, inputs, self.tolerance)
        return mean, self.noise * gain

    def joint(self, inputs: Array) -> Array:
        """The covariance of the surface's errors at the inputs."""
        counts = self.smoother.sample.counts
        subject = f"Joint draws at {len(inputs):,} places from {len(counts):,} stations"
        require_memory(16 * len(inputs) * len(counts), subject, "Pass joint=False.")
        weights = self.smoother.operator(self.smoother.fit_at(inputs)) / np.sqrt(counts)
        return self.noise * (weights @ weights.T)

    def leave_one_out(self) -> tuple[Array, Array]:
        """The surface's mean and variance at each place, given the other places."""
        every = np.arange(len(self.smoother.sample.values))
        mean, gain = self.smoother.leave_one_out(self.smoother.at_sample, every)
        return mean, self.noise * gain


class LoessFit(InterpolationFit):
    """A fitted `Loess`."""

    settled: LoessSettings

    @property
    def span(self) -> float:
        """The span, as given or chosen."""
        assert self.settled.span is not None
        return self.settled.span

    def _parameters(self) -> dict[str, float]:
        smoothers = [surface.smoother for surface in self._trends()]
        return {
            "span": self.span,
            "equivalent parameters": float(np.mean([s.equivalent_parameters for s in smoothers])),
            "loess residual sd": np.sqrt(np.mean([s.residual_variance for s in smoothers])),
        }

    def _residual_samples(self) -> list[Sample]:
        return [surface.residuals for surface in self._trends()]

    def _trends(self) -> list[Any]:
        """Each time's `LoessSurface`."""
        return [self._surface(key) for key in self._layers.keys]
