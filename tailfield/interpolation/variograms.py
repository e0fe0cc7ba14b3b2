"""Variogram models, and their estimation by restricted maximum likelihood (REML).

The semivariance of two observations a distance h apart is ``nugget + sill * (1 - rho(h / range))``,
where rho is one of `tailfield.core.covariances`. Covariates may lengthen the distance::

    (h / range)**2  becomes  (h / range)**2 + sum((difference / covariate_range)**2)

so that a valley is no neighbour of the peak above it.
"""

from __future__ import annotations

import dataclasses
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tailfield.core.checks import check_between, suggest
from tailfield.core.covariances import Family, correlation
from tailfield.core.gaussian_process import Covariance, Sample
from tailfield.core.records import Record
from tailfield.core.reml import CovarianceEstimate, RestrictedLikelihood, estimate_covariance
from tailfield.core.typing import Array
from tailfield.data import InputError

_JITTER = 1e-10  # the least nugget, as a share of the sill, so that twin stations can be solved


class Variogram(Record):
    """A variogram model, with the parameters as gstat's ``vgm`` defines them.

    Parameters
    ----------
    family
        "exponential", "spherical" or "matern".
    sill
        The partial sill: the variance of the spatial process, without the nugget.
    range
        In kilometres, or in the coordinates' own units if they are local.
    nugget
        The variance of the noise in one observation.
    smoothness
        Of the Matern family.
    covariate_ranges
        A range, in its own units, for each covariate that enters the distance.

    Examples
    --------
    >>> Variogram(family="spherical", sill=2, range=100, nugget=0.5)([50, 200])
    array([1.875, 2.5  ])
    """

    family: Family = "exponential"
    sill: float
    range: float
    nugget: float = 0.0
    smoothness: float = 1.5
    covariate_ranges: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        families = typing.get_args(Family)
        if self.family not in families:
            raise InputError(f"family is {self.family!r}. {suggest(self.family, families)}")
        for name in ("sill", "nugget"):
            if getattr(self, name) != 0:
                check_between(name, getattr(self, name), 0)
        if self.sill == self.nugget == 0:
            raise InputError("The variogram's sill and nugget are both 0; one must be above 0.")
        check_between("range", self.range, 0)
        check_between("smoothness", self.smoothness, 0, 20)
        if not isinstance(self.covariate_ranges, Mapping):
            raise InputError("covariate_ranges must map each covariate's name to its range.")
        for name, value in self.covariate_ranges.items():
            check_between(f"The range of {name!r}", value, 0)
        require_valid(self.family, len(self.covariate_ranges))

    def __call__(self, distance: Any) -> Array:
        """The semivariance of two observations with equal covariates, `distance` apart."""
        distance = np.asarray(distance, dtype=float)
        similar = correlation(self.family, distance, self.range, self.smoothness)
        return self.nugget + self.sill * (1 - similar)

    def covariance(self, covariates: Sequence[str]) -> Covariance:
        """The covariance on inputs that are the two coordinates and then `covariates`."""
        others = (self.covariate_ranges.get(name, np.inf) for name in covariates)
        nugget = max(self.nugget, _JITTER * self.sill)
        ranges = (self.range, self.range, *others)
        return Covariance(self.family, self.sill, ranges, nugget, self.smoothness)

    @classmethod
    def of(cls, covariance: Covariance, covariates: Sequence[str]) -> Variogram:
        """The inverse of `covariance`."""
        others = zip(covariates, covariance.ranges[2:], strict=True)
        return cls(
            family=covariance.family,
            sill=covariance.sill,
            range=covariance.ranges[0],
            nugget=covariance.nugget,
            smoothness=covariance.smoothness,
            covariate_ranges={name: value for name, value in others if np.isfinite(value)},
        )

    def parameters(self, unit: str) -> dict[str, float]:
        """The rows that this adds to a fit's summary."""
        if not self.sill:
            return {"nugget": self.nugget, "sill": 0.0}
        rows = {"nugget": self.nugget, "sill": self.sill, f"range ({unit})": self.range}
        return rows | {f"range in {name}": value for name, value in self.covariate_ranges.items()}


def as_variogram(given: Any, covariates: Sequence[str]) -> Variogram:
    """Check a model's `variogram` setting, which a study file gives as a table."""
    if isinstance(given, Mapping):
        known = [field.name for field in dataclasses.fields(Variogram)]  # type: ignore[arg-type]
        for key in given.keys() - known:
            raise InputError(f"A variogram has no {key!r}. {suggest(key, known)}")
        for key in {"sill", "range"} - given.keys():
            raise InputError(f"The variogram needs a {key!r}.")
        given = Variogram(**given)
    if not isinstance(given, Variogram):
        raise InputError(
            f"variogram is {given!r}; pass Variogram(sill=, range=, nugget=), or leave it out to "
            "have it fitted. To choose the shape alone, pass family=."
        )
    for name in given.covariate_ranges.keys() - covariates:
        raise InputError(
            f"The variogram has a range for {name!r}, which is not among the model's covariates. "
            + suggest(name, covariates)
        )
    return given


def require_valid(family: Family, covariates: int) -> None:
    """Refuse a spherical model in more dimensions than it is a covariance in."""
    if family == "spherical" and covariates > 1:
        raise InputError(
            f"The spherical family allows one covariate in the distance, and found {covariates}. "
            'Use family="exponential", or covariate_distance=False.'
        )


def fit_by_reml(
    blocks: Sequence[Sample],
    designs: Sequence[Array],
    family: Family,
    smoothness: float,
    *,
    covariate_distance: bool,
    start: Covariance | None = None,
) -> CovarianceEstimate:
    """Fit one covariance to blocks that are taken as independent, each with its own trend."""
    spreads = np.sqrt(np.mean([block.inputs.var(axis=0) for block in blocks], axis=0))
    varying = np.any([np.ptp(block.inputs[:, 2:], axis=0) > 0 for block in blocks], axis=0)
    used = varying & covariate_distance
    groups = [0, 0, *np.where(used, np.cumsum(used), -1)]
    likelihood = RestrictedLikelihood(blocks, designs, groups, family, smoothness)
    guesses = np.array([np.hypot(*spreads[:2]) / 2 or 1.0, *(2 * spreads[2:][used])])
    reach = {"exponential": 1.0, "spherical": 2.5, "matern": 1 / np.sqrt(2 * smoothness)}[family]
    return estimate_covariance(likelihood, (reach * guesses).tolist(), start)
