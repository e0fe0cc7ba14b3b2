"""The drift of universal kriging: a polynomial in the coordinates, and a line in each covariate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.core.design import Standardiser
from tailfield.core.gaussian_process import Sample, solve_trend
from tailfield.core.typing import Array


@dataclass(frozen=True)
class Drift:
    """Builds design matrices, with the inputs standardised as in one sample."""

    standardiser: Standardiser
    degree: int
    covariates: bool

    @classmethod
    def of(cls, sample: Sample, degree: int, *, covariates: bool = True) -> Drift:
        """The drift for a sample. Both coordinates share a scale, so a line stays a line."""
        own = Standardiser.of(sample.inputs)
        across = float(np.hypot(*sample.inputs[:, :2].std(axis=0))) or 1.0
        scale = np.r_[across, across, own.scale[2:]]
        return cls(Standardiser(centre=own.centre, scale=scale), degree, covariates)

    def __call__(self, inputs: Array) -> Array:
        """A column for each term: the polynomial's, then the covariates'."""
        x, y, *others = self.standardiser.apply(inputs).T
        powers = [(n - k, k) for n in range(self.degree + 1) for k in range(n + 1)]
        return np.column_stack([x**i * y**j for i, j in powers] + others * self.covariates)


def detrended(sample: Sample, degree: int) -> Sample:
    """The sample less its drift, as fitted by least squares."""
    design = Drift.of(sample, degree)(sample.inputs)
    weighted = design.T * sample.counts
    trend = solve_trend(weighted @ design, weighted @ sample.values)
    return with_values(sample, sample.values - design @ trend.coefficients)


def with_values(sample: Sample, values: Array) -> Sample:
    """The same places and replicates, with other means."""
    return Sample(sample.inputs, values, sample.counts, sample.scatter)
