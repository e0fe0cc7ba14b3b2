"""The five designs of the simulation study of Morris et al. (2017), on the square [0, 10]^2."""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from tailfield.core.checks import check_count, suggest
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations, require_memory
from tailfield.extremes.stable import draw_log_frechet, kernel_log_weights

Design: TypeAlias = Literal["gaussian", "skew_t_1", "skew_t_5", "reich_shaby", "brown_resnick"]

SIDE = 10.0


def _fields(places: Array, days: int, rng: Generator) -> Array:
    correlation = 0.9 * np.exp(-cdist(places, places)) + 0.1 * np.eye(len(places))
    return rng.standard_normal((days, len(places))) @ np.linalg.cholesky(correlation).T


def _gaussian(places: Array, days: int, rng: Generator) -> Array:
    return 10 + 2 * _fields(places, days, rng)


def _skew_t(knots: int, places: Array, days: int, rng: Generator) -> Array:
    centres = rng.uniform(0, SIDE, (days, knots, 2))
    cell = np.arange(days)[:, None], np.array([cdist(places, c).argmin(axis=1) for c in centres])
    sigma = np.sqrt(16 / rng.chisquare(6, (days, knots)))
    z = np.abs(rng.standard_normal((days, knots)))
    return 10 + sigma[cell] * (3 * z[cell] + _fields(places, days, rng))


def _reich_shaby(places: Array, days: int, rng: Generator) -> Array:
    knots = np.stack(np.meshgrid(*[np.linspace(1, 9, 12)] * 2), axis=-1).reshape(-1, 2)
    gumbel = draw_log_frechet(kernel_log_weights(places, knots, 1.0), 0.5, days, rng)
    return 1 + np.expm1(0.2 * gumbel) / 0.2


def _brown_resnick(places: Array, days: int, rng: Generator) -> Array:
    """Exact, by the extremal functions of each site in turn (Dombry, Engelke and Oesting 2016)."""
    variogram, from_origin = np.sqrt(cdist(places, places)), np.sqrt(np.hypot(*places.T))
    root = np.linalg.cholesky(from_origin + from_origin[:, None] - variogram)
    top = np.full((days, len(places)), -np.inf)  # the log of the maximum so far
    for site in range(len(places)):
        arrival = rng.standard_exponential(days)
        while len(open_ := np.flatnonzero(-np.log(arrival) > top[:, site])):
            field = rng.standard_normal((len(open_), len(places))) @ root.T
            storm = field - field[:, [site]] - variogram[site] - np.log(arrival[open_, None])
            new = (storm[:, :site] < top[open_, :site]).all(axis=1)
            top[open_[new]] = np.maximum(top[open_[new]], storm[new])
            arrival[open_] += rng.standard_exponential(len(open_))
    return np.exp(top)


DESIGNS: dict[str, Callable[[Array, int, Generator], Array]] = {
    "gaussian": _gaussian,
    "skew_t_1": partial(_skew_t, 1),
    "skew_t_5": partial(_skew_t, 5),
    "reich_shaby": _reich_shaby,
    "brown_resnick": _brown_resnick,
}


def simulate_extremes(
    design: Design = "skew_t_5", *, sites: int = 144, days: int = 50, seed: int | None = None
) -> Stations:
    """Simulate independent days at sites placed uniformly, with the rows of each day together.

    Parameters
    ----------
    design
        "gaussian": mean 10, variance 4, exponential correlation of range 1, nugget share 0.1.
        "skew_t_1", "skew_t_5": that location and correlation, with 1 or 5 knots, skew 3, 6 degrees
        of freedom and scale sqrt(16 / 6).
        "reich_shaby": GEV(1, 1, 0.2) margins, dependence 0.5, and 144 kernels of bandwidth 1.
        "brown_resnick": unit Frechet margins, and the semivariogram sqrt(distance).

    Examples
    --------
    >>> len(simulate_extremes("brown_resnick", sites=12, days=5, seed=1))
    60
    """
    if design not in list(DESIGNS):
        raise InputError(f"design is {design!r}. {suggest(design, DESIGNS)}")
    check_count("sites", sites)
    check_count("days", days)
    require_memory(32 * sites * (sites + 8 * days), f"Simulating {sites:,} sites", "Use fewer.")
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, SIDE, (sites, 2))
    names = np.strings.zfill(np.arange(1, sites + 1).astype(str), len(str(sites)))
    x, y = np.tile(places, (days, 1)).T
    return Stations.from_arrays(
        x,
        y,
        values=DESIGNS[design](places, days, rng).ravel(),
        site=np.tile(names, days),
        time=np.repeat(np.arange(1, days + 1), sites),
    )
