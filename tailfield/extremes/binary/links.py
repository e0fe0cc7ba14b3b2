"""The probit and logit links, as Gaussian noise of a fixed or a random scale.

Logistic noise is normal with a standard deviation of twice a Kolmogorov variable. So under either
link, Gaussian uncertainty about the predictor integrates out as a short sum of normal
distribution functions, which stays accurate in the tail where rare species are.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtr, ndtri

from tailfield.core.typing import Array


class Link(ABC):
    """A symmetric distribution function that turns a predictor into a probability."""

    spread: float
    """The standard deviation of the normal distribution that is closest to it."""
    scales: Array
    weights: Array

    @abstractmethod
    def probability(self, predictor: Array) -> Array:
        """The distribution function."""

    @abstractmethod
    def inverse(self, probability: float) -> float:
        """The quantile function."""

    @abstractmethod
    def log_probability(self, predictor: Array) -> tuple[Array, Array]:
        """The log of `probability`, and its derivative."""

    def average(self, mean: Array, variance: Array) -> Array:
        """The mean of `probability` over a Gaussian predictor."""
        total = np.zeros(mean.shape)
        for scale, weight in zip(self.scales, self.weights, strict=True):
            total += weight * ndtr(mean / np.sqrt(scale**2 + variance))
        return np.minimum(total, 1.0)


class Probit(Link):
    """The standard normal distribution function."""

    spread, scales, weights = 1.0, np.ones(1), np.ones(1)

    def probability(self, predictor: Array) -> Array:
        return ndtr(predictor)

    def inverse(self, probability: float) -> float:
        return float(ndtri(probability))

    def log_probability(self, predictor: Array) -> tuple[Array, Array]:
        value = log_ndtr(predictor)
        return value, np.exp(-0.5 * predictor**2 - value - 0.5 * np.log(2 * np.pi))


def _logistic_mixture() -> tuple[Array, Array]:
    """Scales and weights from the trapezoidal rule in the log of the Kolmogorov variable."""
    halves, k = 0.41 * np.exp(0.28 * np.arange(7)), np.arange(1, 12)[:, None]
    density = ((-1.0) ** (k + 1) * (k * halves) ** 2 * np.exp(-2 * (k * halves) ** 2)).sum(axis=0)
    return 2 * halves, density / density.sum()


class Logit(Link):
    """The logistic distribution function."""

    spread = 1.7
    scales, weights = _logistic_mixture()

    def probability(self, predictor: Array) -> Array:
        return expit(predictor)

    def inverse(self, probability: float) -> float:
        return float(logit(probability))

    def log_probability(self, predictor: Array) -> tuple[Array, Array]:
        value = log_expit(predictor)
        return value, -np.expm1(value)
