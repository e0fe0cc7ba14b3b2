"""The few parameters that are not integrated out, and their priors, in standard units.

The slides state no priors. Response, proxy and covariates are standardised, each standard deviation
is log-normal, and coefficients are normal: all weakly informative, and free of the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tailfield.core.typing import Array

COEFFICIENT_SD = 5.0
LEAST_NOISE = 1e-3  # added to both noises, so that exact data still have a posterior mode

# The mean and standard deviation of a normal prior on the log, the logit, or the value itself.
PRIORS = {
    "noise_sd": (math.log(0.3), 1.0),  # sigma_y
    "field_sd": (math.log(0.3), 1.0),
    "site_sd": (math.log(0.2), 1.0),  # sigma_h
    "level_change_sd": (math.log(0.5), 1.0),
    "tilt_change_sd": (math.log(0.3), 1.0),
    "field_change_sd": (math.log(0.3), 1.0),
    "autocorrelation": (0.0, 1.5),
    "multiplicative_bias": (0.0, 1.0),  # beta_1
    "proxy_noise_sd": (math.log(0.2), 1.5),  # sigma_a
    "discrepancy_sd": (math.log(0.5), 2.0),  # kappa^(-1/2)
    "common_discrepancy_sd": (math.log(0.5), 2.0),
}


@dataclass(frozen=True)
class Parameters:
    """Maps an unconstrained position to the parameters in `names`.

    A proxy fixes the sum of its noise and its cell-to-cell discrepancy far better than either. So
    those two places of a position hold the log of that sum and the log of the ratio, which is all
    that the discrepancy's factor depends on. The change has a Jacobian of one.

    Attributes
    ----------
    roughness
        The cell-to-cell variance of a discrepancy whose standard deviation is one.
    """

    names: tuple[str, ...]
    roughness: float = 1.0

    def values(self, position: Array) -> dict[str, float]:
        """The parameters by name, with "log_ratio" for discrepancy over proxy noise."""
        free = self._free(position)
        values = {name: math.exp(value) for name, value in free.items()}
        for name in {"noise_sd", "proxy_noise_sd"} & free.keys():
            values[name] += LEAST_NOISE
        if "autocorrelation" in free:
            values["autocorrelation"] /= 1 + values["autocorrelation"]
        if "multiplicative_bias" in free:
            values["multiplicative_bias"] = free["multiplicative_bias"]
        if "discrepancy_sd" in free:
            values["log_ratio"] = float(position[self.names.index("discrepancy_sd")])
            values["discrepancy_sd"] = values["proxy_noise_sd"] * math.exp(values["log_ratio"])
        return values

    def log_prior(self, position: Array) -> float:
        """The log density of a position, less a constant."""
        free = self._free(position).items()
        return -0.5 * sum(
            ((value - PRIORS[name][0]) / PRIORS[name][1]) ** 2 for name, value in free
        )

    def position(self, free: Mapping[str, float]) -> Array:
        """The position for values on the scales of `PRIORS`. The rest are at their medians."""
        chosen = {name: free.get(name, PRIORS[name][0]) for name in self.names}
        if "discrepancy_sd" in chosen:
            chosen["discrepancy_sd"] -= chosen["proxy_noise_sd"]
            chosen["proxy_noise_sd"] += self._log_excess(chosen["discrepancy_sd"])
        return np.array(list(chosen.values()))

    def _free(self, position: Array) -> dict[str, float]:
        free = dict(zip(self.names, position.tolist(), strict=True))
        if "discrepancy_sd" in free:
            free["proxy_noise_sd"] -= self._log_excess(free["discrepancy_sd"])
            free["discrepancy_sd"] += free["proxy_noise_sd"]
        return free

    def _log_excess(self, log_ratio: float) -> float:
        return 0.5 * math.log1p(self.roughness * math.exp(2 * log_ratio))
