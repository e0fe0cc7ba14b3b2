"""The probit and logit links, as Gaussian noise of a fixed or a random scale.

Logistic noise is normal with a standard deviation of twice a Kolmogorov variable. So under either
link, Gaussian uncertainty about the predictor integrates out as a short sum of normal
distribution functions, which stays accurate in the tail where rare species are.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from tailfield.core.compiled import jit
from tailfield.core.typing import Array


@jit
def log_probability(predictor: float, logistic: bool) -> tuple[float, float]:
    """The log of the logistic or the normal distribution function, and its derivative."""
    if logistic:
        odds = math.exp(-abs(predictor))
        return min(predictor, 0.0) - math.log1p(odds), (odds if predictor > 0 else 1) / (1 + odds)
    if predictor > 8.3:
        return 0.0, 0.0
    log_density = -0.5 * (predictor**2 + math.log(2 * math.pi))
    if predictor < -30:  # Laplace's continued fraction, where erfc would underflow
        ratio = -(predictor + 1 / (predictor + 2 / (predictor + 3 / predictor)))
        return log_density - math.log(ratio), ratio
    chance = 0.5 * math.erfc(-predictor / math.sqrt(2))
    return math.log(chance), math.exp(log_density) / chance


class Link(ABC):
    """A symmetric distribution function that turns a predictor into a probability."""

    spread: float
    """The standard deviation of the normal distribution that is closest to it."""
    logistic: bool
    scales: Array
    weights: Array

    @abstractmethod
    def probability(self, predictor: Array) -> Array:
        """The distribution function."""

    @abstractmethod
    def inverse(self, probability: float) -> float:
        """The quantile function."""

    def average(self, mean: Array, variance: Array) -> Array:
        """The mean of `probability` over a Gaussian predictor."""
        total = np.zeros(mean.shape)
        for scale, weight in zip(self.scales, self.weights, strict=True):
            total += weight * ndtr(mean / np.sqrt(scale**2 + variance))
        return np.minimum(total, 1.0)


class Probit(Link):
    """The standard normal distribution function."""

    spread, logistic = 1.0, False
    scales, weights = np.ones(1), np.ones(1)

    def probability(self, predictor: Array) -> Array:
        return ndtr(predictor)

    def inverse(self, probability: float) -> float:
        return float(ndtri(probability))


def _logistic_mixture() -> tuple[Array, Array]:
    """Scales and weights from the trapezoidal rule in the log of the Kolmogorov variable."""
    halves, k = 0.41 * np.exp(0.28 * np.arange(7)), np.arange(1, 12)[:, None]
    density = ((-1.0) ** (k + 1) * (k * halves) ** 2 * np.exp(-2 * (k * halves) ** 2)).sum(axis=0)
    return 2 * halves, density / density.sum()


class Logit(Link):
    """The logistic distribution function."""

    spread, logistic = 1.7, True
    scales, weights = _logistic_mixture()

    def probability(self, predictor: Array) -> Array:
        return expit(predictor)

    def inverse(self, probability: float) -> float:
        return float(logit(probability))
