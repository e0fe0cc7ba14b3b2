"""The generalised extreme value (GEV) distribution.

    G(y) = exp(-[1 + xi (y - mu) / sigma]_+ ^ (-1 / xi))

mu is ``location``, sigma is ``scale`` and xi is ``shape``. A positive shape is a heavy tail, the
opposite of SciPy's ``genextreme``. The support ends at mu - sigma / xi: above when the shape is
negative, below when it is positive. Every function broadcasts over all its arguments.
"""

import numpy as np
from numpy.typing import ArrayLike

from tailfield.core.typing import Array

from .reduced import checked_probability, checked_scale, from_reduced, to_reduced


def gev_to_gumbel(
    value: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Carry GEV values to the standard Gumbel scale, the log of the unit Frechet scale.

    Values below the support give ``-inf`` and values above it ``+inf``.
    """
    return to_reduced(np.subtract(value, location, dtype=float) / checked_scale(scale), shape)[()]


def gev_from_gumbel(
    gumbel: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Carry standard Gumbel values to the GEV scale: the inverse of `gev_to_gumbel`."""
    return np.add(location, checked_scale(scale) * from_reduced(gumbel, shape))


def gev_logcdf(
    value: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Log distribution function of the GEV. ``-expm1`` of it is a precise upper tail."""
    with np.errstate(over="ignore"):
        return -np.exp(-gev_to_gumbel(value, location, scale, shape))


def gev_cdf(
    value: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Distribution function of the GEV.

    Examples
    --------
    >>> gev_cdf([0.0, 5.0], shape=-0.25).round(4)
    array([0.3679, 1.    ])
    """
    return np.exp(gev_logcdf(value, location, scale, shape))


def gev_logpdf(
    value: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Log density of the GEV, ``-inf`` outside the support."""
    gumbel = gev_to_gumbel(value, location, scale, shape)
    with np.errstate(over="ignore", invalid="ignore"):
        density = -np.log(scale) - np.add(1, shape) * gumbel - np.exp(-gumbel)
    return np.where(np.isinf(gumbel), -np.inf, density)[()]


def gev_quantile(
    probability: ArrayLike,
    location: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    shape: ArrayLike = 0.0,
) -> Array:
    """Quantile function of the GEV. Probabilities 0 and 1 give the ends of the support.

    Examples
    --------
    >>> gev_quantile([0.99, 1.0], location=10, scale=2, shape=-0.25).round(2)
    array([15.47, 18.  ])
    """
    with np.errstate(divide="ignore"):
        gumbel = -np.log(-np.log(checked_probability(probability)))
    return gev_from_gumbel(gumbel, location, scale, shape)


def gev_sample(
    size: int | tuple[int, ...],
    location: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    shape: ArrayLike = 0.0,
    *,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Draw independent GEV values."""
    return gev_from_gumbel(np.random.default_rng(seed).gumbel(size=size), location, scale, shape)
