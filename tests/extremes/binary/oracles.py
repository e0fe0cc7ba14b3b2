"""The models written plainly, with none of the samplers' algebra, for the tests to compare with."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy.special import logit, logsumexp

from tailfield.data import Stations
from tailfield.extremes.binary.gaussian_basis import GaussianBasis, locate_rung
from tailfield.extremes.binary.gev_density import log_rate
from tailfield.extremes.binary.layout import Layout, Priors
from tailfield.extremes.stable import exponent_measure, kernel_log_weights

PRIORS = Priors(
    intercept_sd=0.8, slope_sd=0.6, distance_median=0.3, distance_log_sd=0.7, field_sd_scale=1.0
)


def small_survey(sites, knots, covariates=(), present=()):
    """A layout and a survey whose last site is visited twice."""
    rng = np.random.default_rng(7)
    x, y = (rng.random((sites, 2)) * [3, 2])[[*range(sites), -1]].T
    stations = Stations.from_arrays(
        x, y, values=np.zeros(len(x)), covariates={"wet": rng.normal(size=len(x))}
    )
    layout = Layout.of(stations, covariates, knots)
    return layout, replace(layout.survey(stations), present=np.isin(np.arange(len(x)), present))


def inclusion_exclusion(points, present, knots, log_rates, alpha, bandwidth):
    """The exact chance of a pattern of presences under the GEV link."""
    log_weights, total = kernel_log_weights(points, knots, bandwidth), 0.0
    for pattern in itertools.product([False, True], repeat=present.sum()):
        empty = ~present
        empty[present] = pattern
        measure = (
            exponent_measure(log_weights[empty], -log_rates[empty], alpha) if empty.any() else 0
        )
        total += (-1) ** sum(pattern) * math.exp(-measure)
    return total


def draw_gev_position(terms, shape, rng):
    return np.r_[
        rng.normal(0, PRIORS.coefficient_sds(terms)),
        logit(rng.beta(*PRIORS.dependence_beta)),
        rng.normal(math.log(PRIORS.distance_median), PRIORS.distance_log_sd),
        rng.normal(0, PRIORS.shape_sd, int(shape is None)),
    ]


def draw_gev(position, shape, layout, survey, rng, count=100):
    """Data and latent state, from each effect's `count` largest jumps and the mean of the rest.

    What it returns for each site means something only at the presences.
    """
    terms, sites = survey.design.shape[1], np.arange(len(survey.points))
    alpha, bandwidth = 1 / (1 + math.exp(-position[terms])), math.exp(position[terms + 1])
    log_rates = log_rate(survey.design, position[:terms], position[-1] if shape is None else shape)
    log_c = kernel_log_weights(survey.points, layout.knots, bandwidth) + log_rates[:, None]
    levels = rng.exponential(size=(len(layout.knots), count)).cumsum(axis=1)
    log_jumps = -(np.log(levels) + math.lgamma(1 - alpha)) / alpha
    log_dust = math.log(alpha) - math.lgamma(2 - alpha) + (1 - alpha) * log_jumps[:, -1:]
    log_parts = np.hstack([log_jumps, log_dust])

    log_each = (log_c[:, :, None] / alpha + log_parts).reshape(len(sites), -1)
    log_times = -rng.gumbel(size=log_each.shape) - log_each
    source, log_wait = log_times.argmin(axis=1), log_times.min(axis=1)
    knots, part = np.divmod(source, count + 1)
    present, rates = log_wait < 0, np.exp(log_rates)
    intensity = np.exp(np.minimum(np.logaddexp.reduce(log_each, axis=1), 50))
    return {
        "present": present,
        "source": np.where(part == count, -1 - sites, source),  # dust never hits twice
        "knots": knots,
        "log_jumps": log_jumps[knots, np.minimum(part, count - 1)] - 5 * (part == count),
        "ranks": np.expm1(-rates * np.exp(alpha * np.minimum(log_wait, 0))) / np.expm1(-rates),
        "log_effects": logsumexp(log_parts, axis=1),
        "log_likelihood": np.log(-np.expm1(-intensity[present])).sum() - intensity[~present].sum(),
    }


def draw_gaussian_position(kernel, rng):
    position = rng.standard_normal(len(kernel.centre))
    terms = kernel.terms
    position[:terms] *= PRIORS.coefficient_sds(terms)
    position[terms] = math.log(abs(position[terms]) * PRIORS.field_sd_scale * kernel.link.spread)
    position[terms + 1] *= PRIORS.distance_log_sd
    position[terms + 1] += math.log(PRIORS.distance_median)
    return position


def gaussian_predictor(kernel, position):
    """The linear predictor at each row, by dense algebra in double precision."""
    basis, terms = GaussianBasis(kernel.layout.knots), kernel.terms
    sites, site_of_row = np.unique(kernel.survey.points, axis=0, return_inverse=True)
    distances, (rung, part) = basis.distances(sites), locate_rung(position[terms + 1])
    residuals, field = np.zeros(len(sites)), 0.0
    residuals[distances.min(axis=1) > 0] = position[kernel.residuals]
    for each, share in ((rung, 1 - part), (rung + 1, part)):
        loadings, residual = basis.at(distances, each)
        field += share * (loadings @ position[kernel.effects] + residual * residuals)
    sd = math.exp(position[terms])
    trend = math.hypot(1, sd / kernel.link.spread) * kernel.survey.design @ position[:terms]
    return trend + sd * field[site_of_row.ravel()]
