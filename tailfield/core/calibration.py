"""Two checks that a sampler targets its model's posterior. Both need a proper, fixed prior.

Geweke (2004), JASA 99, 799-804; Talts et al. (2018), arXiv:1804.06788, with the log-likelihood's
rank as advised by Modrak et al. (2023), Bayesian Analysis.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tailfield.core.execution import parallel_map, spawn_seeds
from tailfield.core.posterior import Posterior
from tailfield.core.typing import Generator


def geweke(
    draw_joint: Callable[[Generator], Any],
    transition: Callable[[Any, Generator], Any],
    statistics: Callable[[Any], Mapping[str, float]],
    *,
    chains: int = 100,
    length: int = 20,
    seed: int = 0,
) -> pd.Series:
    """Return z-scores, which stay within about 4 of zero for a correct sampler.

    Each of many short chains starts from an exact draw of parameters and data, so a correct one is
    stationary from its first step, however slowly it mixes. Chains are independent, which gives
    exact standard errors with no estimate of autocorrelation. Each statistic is compared with fresh
    joint draws through its rank among them, in location and in spread, so it needs no moments.

    Parameters
    ----------
    draw_joint
        Returns a state with parameters drawn from the prior and data drawn given them.
    transition
        Applies the sampler's step to a state, then draws its data anew given the parameters.
    statistics
        Names some functions of a state. Include ones that join parameters and data.
    """
    rng = np.random.default_rng(seed)
    exact = pd.DataFrame([statistics(draw_joint(rng)) for _ in range(chains * length)])
    rows = []
    for _ in range(chains):
        state = draw_joint(rng)
        for _ in range(length):
            state = transition(state, rng)
            rows.append(dict(statistics(state)))
    walked, scores = pd.DataFrame(rows), {}
    for name in exact:
        ranks = stats.rankdata(np.r_[exact[name], walked[name]]) / (2 * len(exact) + 1) - 0.5
        if np.isnan(ranks).any():
            raise FloatingPointError(f"The statistic {name!r} was NaN.")
        for label, values in ((name, ranks), (f"{name} (spread)", np.abs(ranks))):
            direct, means = values[: len(exact)], values[len(exact) :].reshape(chains, -1).mean(1)
            error = np.sqrt(direct.var(ddof=1) / len(direct) + means.var(ddof=1) / chains)
            scores[label] = (means.mean() - direct.mean()) / max(error, 1e-12)
    return pd.Series(scores, name="z")


def simulation_based_calibration(
    replicate: Callable[[int], tuple[Mapping[str, float], Posterior]],
    *,
    replicates: int = 100,
    seed: int = 0,
) -> pd.Series:
    """Return a p-value for each parameter, for the uniformity of the truth's posterior rank.

    ``replicate(seed)`` draws parameters from the prior, simulates data, and fits them. It returns
    the true scalars, with "log_likelihood" at the truth, and the posterior. Each p-value is the
    lesser of Kolmogorov-Smirnov tests on the ranks and on their distance from the middle, doubled.
    """
    ranks = pd.DataFrame(parallel_map(_ranks, spawn_seeds(seed, replicates), replicate))

    def uniformity(column: pd.Series) -> float:
        views = (column, np.abs(2 * column - 1))
        return min(1.0, 2 * min(stats.kstest(view, "uniform").pvalue for view in views))

    return ranks.apply(uniformity).rename("p")


def _ranks(replicate: Callable[[int], Any], seed: int) -> dict[str, float]:
    truth, posterior = replicate(seed)
    rng, ranks = np.random.default_rng([seed, 1]), {}
    for name, value in truth.items():
        draws = posterior.scalars[name].ravel()
        below, ties = np.sum(draws < value), np.sum(draws == value)
        ranks[name] = (below + rng.random() * (ties + 1)) / (len(draws) + 1)
    return ranks
