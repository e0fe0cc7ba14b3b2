"""Cohen's kappa between two sites, observed and under each model.

For two sites with the same chance ``p`` of a presence, ``kappa = (P(both) - p^2) / (p (1 - p))``.
As ``p`` shrinks it tends to ``2 - theta`` under the GEV link, where ``theta`` is the extremal
coefficient, and to zero under a Gaussian field. That difference is the case for the GEV link.
"""

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import ndtr

from tailfield.core.scores import cohen_kappa
from tailfield.core.typing import Array

_MOST_SITES = 2_500
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def pairs_by_distance(points: Array, bins: int) -> list[Array]:
    """Pairs of rows, as arrays of shape (pairs, 2), in bands that widen up to the median distance.

    A large survey is thinned at random first, which keeps close pairs as well as far ones.
    """
    rows = np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_SITES])
    lengths, pairs = pdist(points[rows]), rows[np.column_stack(np.triu_indices(len(rows), 1))]
    apart = lengths[lengths > 0] if lengths.any() else np.ones(1)
    nearest = np.quantile(apart, min(0.5, 30 / len(apart)))
    band = np.searchsorted(np.geomspace(nearest, np.median(apart), bins) * 1.0001, lengths)
    return [pairs[band == each] for each in np.unique(band[band < bins])]


def observed_kappa(present: Array, pairs: Array) -> float:
    """Kappa over unordered pairs of rows."""
    return cohen_kappa(present[pairs].ravel(), present[pairs[:, ::-1]].ravel())


def gev_kappa(rate: Array | float, extremal_coefficient: Array) -> Array:
    """Kappa when each site is empty with chance ``exp(-rate)``.

    Examples
    --------
    >>> gev_kappa(1e-9, np.array([1.0, 1.4, 2.0])).round(6)
    array([1. , 0.6, 0. ])
    """
    shared = (2 - extremal_coefficient) * rate
    return np.exp(shared - rate) * np.expm1(-shared) / np.expm1(-rate)


def gaussian_kappa(scores: Array, shares: Array, weights: Array, correlation: Array) -> Array:
    """Kappa when a presence is a Gaussian field above a level, less noise of a random scale.

    For each scale of the noise, which has probability `weights`, `scores` holds the normal score
    of the chance of a presence and `shares` the field's standard deviation over the total. The
    covariance of two indicators is the bivariate normal density integrated over its correlation.
    """
    chance = weights @ ndtr(scores)
    top = np.arcsin(np.multiply.outer(correlation, np.outer(shares, shares)))
    angle = np.multiply.outer((_NODES + 1) / 2, top)
    a, b = scores[:, None], scores[None, :]
    density = np.exp((2 * a * b * np.sin(angle) - a * a - b * b) / (2 * np.cos(angle) ** 2))
    covariance = np.tensordot(_WEIGHTS, density, 1) * top / (4 * np.pi)
    return covariance @ weights @ weights / max(chance * (1 - chance), 1e-300)
