"""The stations' equation, which both models share.

    Y_i = L_t(s_i) + Z_y b_y + delta_site + e_i,      Var(e_i) = sigma_y^2 / readings_i
    L_t(s) = Z_L b_L + g(s) + g_t(s)

``g`` is a trend plus a penalised surface. In space and time, ``g_t`` is another whose coefficients
are autoregressive, and all times share its variances.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from tailfield.core import transforms
from tailfield.core.checks import check_between, check_count
from tailfield.core.design import Standardiser, require_independent
from tailfield.core.model import Cost, Model
from tailfield.core.sampler import Laplace, Sampler
from tailfield.core.transforms import Transform
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, describe_stations
from tailfield.fusion.approximation import climb
from tailfield.fusion.bases import Basis, ExponentialBasis, SplineBasis
from tailfield.fusion.clock import Clock
from tailfield.fusion.layout import Layout
from tailfield.fusion.likelihood import Likelihood
from tailfield.fusion.proxy import ProxyEquation
from tailfield.fusion.sampler import FIELD_DRAWS, Report, infer

_KNOTS_IN_SPACE, _KNOTS_IN_TIME = 100, 40
_WATCHED = 4
_RUNGS = range(-5, 5)  # an exponential range is the knots' radius times two to one of these powers


class LatentFieldModel(Model):
    """The settings of the stations' equation. `ProxyRegression` describes them."""

    covariates: tuple[str, ...] = ()
    local_covariates: tuple[str, ...] = ()
    knots: int | None = None
    range: float | None = None
    site_effects: bool | None = None
    readings: str | None = None
    transform: Transform | None = None

    least_rows: ClassVar[int] = 5

    def check(self) -> None:
        if self.knots is not None:
            check_count("knots", self.knots, 4)
        if self.range is not None:
            check_between("range", self.range, 0)
            if (field := getattr(self, "field", None)) not in (None, "exponential"):
                raise InputError(f"field is {field!r}, and only an exponential field has a range.")
        if not isinstance(self.readings, str | None):
            raise InputError(f"readings must name a column; found {type(self.readings).__name__}.")

    @property
    def fit_columns(self) -> tuple[str, ...]:
        counts = () if self.readings is None else (self.readings,)
        return (*self.covariates, *self.local_covariates, *counts)

    def _knot_count(self, in_time: bool) -> int:
        """The most knots that the spline may have."""
        return self.knots or (_KNOTS_IN_TIME if in_time else _KNOTS_IN_SPACE)


def spline_for(
    model: LatentFieldModel,
    kind: str | None,
    stations: Stations,
    clock: Clock | None,
    proxies: Mapping[str, Array] | None = None,
    others: Stations | None = None,
) -> Basis:
    """The spline of the given kind: by default a thin plate in space, and exponential in time."""
    plate = SplineBasis.among(stations, model._knot_count(clock is not None), others)
    stationary = clock is not None or model.range is not None
    if kind == "thin_plate" or (kind is None and not stationary):
        return plate

    def likelihood(reach: float) -> Likelihood:
        basis = ExponentialBasis.like(plate, reach)
        return StationEquation.of(model, stations, basis, clock, proxies).likelihood()

    return ExponentialBasis.like(plate, model.range or _best_range(likelihood, plate.scale))


def _best_range(likelihood: Callable[[float], Likelihood], radius: float) -> float:
    """Double or halve the range for as long as the stations' posterior mode rises."""
    best, (position, top) = 0, climb(likelihood(radius), None)
    for direction in (-1, 1):
        while (rung := best + direction) in _RUNGS:
            there, value = climb(likelihood(radius * 2.0**rung), position)
            value -= rung**2 / 8  # a log-normal prior, within a factor of 15 of the radius
            if value <= top:
                break
            best, position, top = rung, there, value
        if best:
            break
    return radius * 2.0**best


def forecast_cost(entries: float, flops: float, sampler: Sampler | Laplace | None) -> Cost:
    """The cost of a fit whose precision's factor has so many entries and takes so many flops."""
    likelihoods = 600 if isinstance(sampler, Laplace) else 5000
    seconds = likelihoods * (2e-4 + 3e-8 * entries + flops / 2e10)
    return Cost(seconds, 150 * entries)


def latent_size(
    model: LatentFieldModel, stations: Stations, times: int, width: int, border: int
) -> tuple[float, float]:
    """The entries and flops of the factor: a band of `width` a time, and a dense border."""
    sites = len(stations.site_index.first)
    effects = sites if model.site_effects or model.readings or sites < len(stations) else 0
    border += width + effects * (times > 1)
    band = (times > 1) * times * width
    entries = band * (2 * width + border + FIELD_DRAWS / 40) + border**2 / 2 + effects * width
    return entries + len(stations) * width / 100, band * (width + border) ** 2 + border**3 / 3


def in_order(stations: Stations) -> Stations:
    """Check that a surface can be fitted, and sort the rows so that their order cannot matter."""
    places = len(np.unique(stations.x + 1j * stations.y))
    if places < 3:
        raise InputError(
            f"A surface needs stations at 3 or more places; found {places}: "
            f"{describe_stations(stations)}."
        )
    if np.ptp(stations.values) == 0:
        raise InputError(
            f"{stations.value_name!r} is {stations.values[0]:g} in all {len(stations):,} rows, so "
            "there is nothing to model. Check the value column."
        )
    keys = stations.values, stations.site_index.codes, stations.time_index.codes
    return stations[np.lexsort(keys)]


def reading_counts(model: LatentFieldModel, stations: Stations) -> Array:
    """How many readings each row averages."""
    if model.readings is None:
        return np.ones(len(stations))
    counts = stations.covariates(model.readings)[:, 0]
    if (counts <= 0).any():
        raise InputError(
            f"{model.readings!r} counts the readings behind each value, but is zero or less in "
            f"{(counts <= 0).sum():,} rows. Leave those rows out, or correct the counts."
        )
    return counts


@dataclass(frozen=True, kw_only=True)
class StationEquation:
    """The stations, standardised and laid out. Weights have a harmonic mean of one."""

    layout: Layout
    names: tuple[str, ...]
    response: Standardiser
    regressors: Standardiser
    design: sparse.csr_array
    values: Array
    weights: Array
    typical_count: float

    @classmethod
    def of(
        cls,
        model: LatentFieldModel,
        stations: Stations,
        basis: Basis,
        clock: Clock | None,
        proxies: Mapping[str, Array] | None = None,
    ) -> StationEquation:
        """Lay out sorted stations. Regressors are covariates, `proxies`, then local covariates."""
        proxies = proxies or {}
        names = (*model.covariates, *proxies, *model.local_covariates)
        shared, local = map(stations.covariates, (model.covariates, model.local_covariates))
        raw = np.column_stack([shared, *proxies.values(), local])
        require_independent(raw, names)
        transforms.require_domain(model.transform, stations.values, stations.value_name)
        values = transforms.forward(model.transform, stations.values)
        counts = reading_counts(model, stations)
        sites, first = np.unique(stations.site, return_index=True)
        told_from_noise = len(sites) < len(stations) or np.ptp(counts) > 0
        kept = told_from_noise if model.site_effects is None else model.site_effects
        layout = Layout(
            basis=basis,
            clock=clock,
            regressors=len(names),
            site_names=sites if kept else sites[:0],
            site_places=basis.plane.locate(stations)[first if kept else first[:0]],
        )
        response, regressors = Standardiser.of(values), Standardiser.of(raw)
        typical = float(1 / np.mean(1 / counts))
        return cls(
            layout=layout,
            names=names,
            response=response,
            regressors=regressors,
            design=layout.design(stations, regressors.apply(raw)),
            values=response.apply(values),
            weights=counts / typical,
            typical_count=typical,
        )

    def likelihood(self, proxy: ProxyEquation | None = None) -> Likelihood:
        """Of these stations, and of the proxy if there is one."""
        return Likelihood(self.layout, self.design, self.values, self.weights, proxy)

    def report(
        self,
        parameters: Sequence[str],
        units: Mapping[str, float] | None = None,
        bias: Mapping[str, float] | None = None,
        log_units: float = 0.0,
    ) -> Report:
        """The way back to the user's units, with those of any proxy's parameters and covariates."""
        layout, scale, bias = self.layout, float(self.response.scale), bias or {}
        own = {"noise_sd": scale * self.typical_count**0.5, "autocorrelation": 1.0} | {
            **(units or {})
        }
        slopes, terms = scale / self.regressors.scale, layout.basis.trend_terms
        factors = np.r_[
            scale, [scale / layout.basis.scale] * (terms - 1), slopes, list(bias.values())
        ]
        places = np.r_[layout.field[:terms], layout.slopes, layout.size + np.arange(len(bias))]
        combinations = np.zeros((len(places), layout.size + len(bias)))
        combinations[np.arange(len(places)), places] = factors
        combinations[0, layout.slopes] = -slopes * self.regressors.centre
        return Report(
            units={name: own.get(name, scale) for name in parameters},
            names=(
                *("intercept", "trend_x", "trend_y")[:terms],
                *(f"slope[{name}]" for name in self.names),
                *(f"discrepancy_slope[{name}]" for name in bias),
            ),
            combinations=sparse.csr_array(combinations),
            offsets=np.eye(1, len(places))[0] * self.response.centre,
            log_units=log_units + len(self.values) * np.log(scale),
            watched=self.design[np.linspace(0, len(self.values) - 1, _WATCHED).astype(int)],
        )

    def solve(
        self,
        likelihood: Likelihood,
        report: Report,
        sampler: Sampler | Laplace | None,
        seed: int,
        kept: int,
    ) -> dict[str, Any]:
        """Fit, and return what a `LatentFieldFit` is made of."""
        posterior, draws, parameters = infer(likelihood, report, sampler, seed, kept)
        return {
            "posterior": posterior,
            "draws": draws,
            "parameters": parameters,
            "layout": self.layout,
            "response": self.response,
            "regressors": self.regressors,
            "typical_count": self.typical_count,
        }
