"""What the fitted model implies about tails, to hold against the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from tailfield.core import covariances
from tailfield.core.checks import check_between
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations

from .copula import DEGREES, SLANT
from .correlation import Correlation
from .network import Network, steps

if TYPE_CHECKING:
    from .fit import SkewTFit

REPLICATES = 60
MOST_SITES = 400
LEAST_DAYS = 5  # at a site, for its ranks to say what is extreme


def one_cell_chi(correlation: Array, degrees: float, skew: float) -> Array:
    """The limit of chi for two places that share a scale and a skew term.

    With ``W = skew |z| + v`` it is ``E min(W1, W2)_+^a / E W_+^a``. In polar coordinates for
    ``(|z|, v1)`` the radius integrates to a t distribution function, which leaves the angle.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    angle = (nodes + 1) / 2 * (np.pi / 2 + np.arctan(skew))
    weights = weights * (skew * np.sin(angle) + np.cos(angle)) ** degrees
    apart = np.sqrt((degrees + 2) * (1 - correlation) / (1 + correlation))
    return 2 * special.stdtr(degrees + 2, -np.outer(apart, np.cos(angle))) @ weights / weights.sum()


def same_cell(distances: Array, box: Array, knots: int, pairs: int = 4000) -> Array:
    """The chance that two places in the box share their nearest knot, by seeded simulation."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, box, (pairs, knots, 2))
    corner, turn = rng.random((pairs, 2)), rng.random(pairs)
    chances = np.empty(len(distances))
    for i, distance in enumerate(distances):
        fits = np.minimum(box / max(distance, 1e-300), 1.0)
        least, most = np.arccos(fits[0]), np.arcsin(fits[1])  # the directions that fit in the box
        angle = least + turn * (most - least)
        step = distance * np.column_stack([np.cos(angle), np.sin(angle)])
        start = corner * (box - step)
        first, second = (
            np.square(centres - end[:, None]).sum(axis=2).argmin(axis=1)
            for end in (start, start + step)
        )
        chances[i] = np.mean(first == second)
    return chances


def limiting_chi(fit: SkewTFit, distances: Any, level: float) -> pd.DataFrame:
    """The posterior of chi at infinite levels: zero for the Gaussian process."""
    check_between("level", level, 0, 1)
    length, latent = fit.units.length, fit._draws.latent
    given = np.linspace(0, length / 2, 41) if distances is None else np.ravel(distances)
    if given.dtype.kind not in "iuf" or not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(f"distances must be numbers, 0 or more; found {distances!r}.")
    apart, curves = given / length, np.zeros((1, len(given)))
    if not fit._draws.gaussian:
        curves = same_cell(apart, fit.units.box, latent["marks"].shape[-1]) * [
            one_cell_chi((1 - m[2]) * covariances.matern(apart, m[0], m[1]), *own[[DEGREES, SLANT]])
            for m, own in zip(latent["matern"], latent["margin"], strict=True)
        ]
    lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return pd.DataFrame({"distance": given, "chi": curves.mean(0), "lower": lower, "upper": upper})


def _network(fit: SkewTFit) -> tuple[Network, Array]:
    """The data fitted, uncensored, and a mask (days, sites) of those that exist."""
    network = Network.of(fit.stations, fit.model.predictors(fit.stations), fit.units, -np.inf)
    return network, network.kinds == 0


def _rankable(values: Array, present: Array) -> Array:
    high, low = (np.where(present, sign * values, -np.inf).max(axis=0) for sign in (1, -1))
    return (present.sum(axis=0) >= LEAST_DAYS) & (high > -low)


def has_chi(fit: SkewTFit) -> bool:
    """Whether enough sites have enough days for an empirical chi."""
    network, present = _network(fit)
    return bool(_rankable(network.values, present).sum() >= 3)


def replicates(fit: SkewTFit, *, ranked: bool = False) -> tuple[Stations, Array]:
    """The readings at up to 400 sites, and values (replicates, rows) of new days like them.

    Places are in km. With `ranked`, only sites whose days can be ranked are taken.
    """
    (network, present), draws, units = _network(fit), fit._draws, fit.units
    usable = np.flatnonzero(_rankable(network.values, present) if ranked else present.any(axis=0))
    chosen = usable[np.linspace(0, len(usable) - 1, min(len(usable), MOST_SITES)).astype(int)]
    places, present = network.sites[chosen], present[:, chosen]
    design = np.moveaxis(network.design[1:, :, chosen], 0, 2)[present]
    correlation, rng, values = Correlation(places, None), np.random.default_rng(0), []
    gaps = np.diff(steps(fit.times, fit.times))
    for draw in np.resize(draws.spread(REPLICATES), REPLICATES):
        factor = correlation.factor(draws.latent["matern"][draw])
        sharpness, shift = draws.cells(draw, draws.prior_marks(draw, gaps, rng), places)
        residuals = (factor.colour(rng.standard_normal(present.shape)) + shift) / sharpness
        values.append(draws.location(draw, design) + residuals[present])
    day, site = np.nonzero(present)
    x, y = units.length * places[site].T
    observed = units.response.undo(network.values[:, chosen][present])
    stations = Stations.from_arrays(x, y, values=observed, site=site, time=day)
    return stations, units.response.undo(np.array(values))
