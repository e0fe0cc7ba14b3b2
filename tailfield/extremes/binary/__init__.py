"""Occupancy maps for rare species: the max-stable GEV link, and its probit and logit rivals."""

from tailfield.extremes.binary.gaussian_links import SpatialLogit, SpatialProbit
from tailfield.extremes.binary.gev_link import GevLink
from tailfield.extremes.binary.simulation import simulate_gev, simulate_hotspots, simulate_logistic
from tailfield.extremes.binary.surveys import cluster_sample, random_sample

__all__ = [
    "GevLink",
    "SpatialLogit",
    "SpatialProbit",
    "cluster_sample",
    "random_sample",
    "simulate_gev",
    "simulate_hotspots",
    "simulate_logistic",
]
