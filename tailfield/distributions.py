"""What a model of your own may return from `Fit.distribution`: one distribution for each row."""

from tailfield.core.distributions import Bernoulli, Distribution, Normal, NormalMixture, Samples

__all__ = ["Bernoulli", "Distribution", "Normal", "NormalMixture", "Samples"]
