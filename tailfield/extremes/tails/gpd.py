"""The generalised Pareto distribution (GPD) of values above a threshold.

    H(y) = 1 - [1 + xi (y - u) / sigma]_+ ^ (-1 / xi),    y >= u

u is ``threshold``, sigma is ``scale`` and xi is ``shape``. A positive shape is a heavy tail, and a
negative one ends at u - sigma / xi. Every function broadcasts over all its arguments.
"""

import numpy as np
from numpy.typing import ArrayLike

from tailfield.core.typing import Array

from .reduced import checked_probability, checked_scale, from_reduced, to_reduced


def gpd_logsf(
    value: ArrayLike, threshold: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Log of the chance that a GPD value exceeds ``value``."""
    excess = np.maximum(np.subtract(value, threshold, dtype=float), 0.0)
    return -to_reduced(excess / checked_scale(scale), shape)


def gpd_cdf(
    value: ArrayLike, threshold: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Distribution function of the GPD.

    Examples
    --------
    >>> gpd_cdf([-1.0, 1.0], shape=1.0)
    array([0. , 0.5])
    """
    return -np.expm1(gpd_logsf(value, threshold, scale, shape))


def gpd_logpdf(
    value: ArrayLike, threshold: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: ArrayLike = 0.0
) -> Array:
    """Log density of the GPD, ``-inf`` outside the support."""
    survival = gpd_logsf(value, threshold, scale, shape)
    with np.errstate(invalid="ignore"):
        density = np.add(1, shape) * survival - np.log(scale)
    return np.where(np.less(value, threshold) | np.isinf(survival), -np.inf, density)[()]


def gpd_quantile(
    probability: ArrayLike,
    threshold: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    shape: ArrayLike = 0.0,
) -> Array:
    """Quantile function of the GPD. Probabilities 0 and 1 give the ends of the support."""
    with np.errstate(divide="ignore"):
        exponential = -np.log1p(-checked_probability(probability))
    return np.add(threshold, checked_scale(scale) * from_reduced(exponential, shape))


def gpd_sample(
    size: int | tuple[int, ...],
    threshold: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    shape: ArrayLike = 0.0,
    *,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Draw independent GPD values."""
    return gpd_quantile(np.random.default_rng(seed).random(size), threshold, scale, shape)
