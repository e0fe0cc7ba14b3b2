"""Univariate tails and empirical tail dependence."""

from .dependence import (
    chi_by_distance,
    extremal_coefficient_by_distance,
    pairwise_chi,
    pairwise_extremal_coefficient,
    plot_dependence,
)
from .fitting import GevFit, GpdFit, fit_gev, fit_gpd
from .gev import gev_cdf, gev_logcdf, gev_logpdf, gev_quantile, gev_sample
from .gpd import gpd_cdf, gpd_logpdf, gpd_logsf, gpd_quantile, gpd_sample
from .plots import (
    mean_residual_life,
    plot_mean_residual_life,
    plot_threshold_stability,
    threshold_stability,
)
from .series import block_maxima, peaks_over_threshold

__all__ = [
    "GevFit",
    "GpdFit",
    "block_maxima",
    "chi_by_distance",
    "extremal_coefficient_by_distance",
    "fit_gev",
    "fit_gpd",
    "gev_cdf",
    "gev_logcdf",
    "gev_logpdf",
    "gev_quantile",
    "gev_sample",
    "gpd_cdf",
    "gpd_logpdf",
    "gpd_logsf",
    "gpd_quantile",
    "gpd_sample",
    "mean_residual_life",
    "pairwise_chi",
    "pairwise_extremal_coefficient",
    "peaks_over_threshold",
    "plot_dependence",
    "plot_mean_residual_life",
    "plot_threshold_stability",
    "threshold_stability",
]
