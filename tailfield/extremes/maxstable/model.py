"""The low-rank max-stable model of Reich and Shaby (2012), with the bases of Morris (2016).

::

    Y_t(s) = mu_t(s) + sigma_t(s) (Z_t(s)^xi - 1) / xi
    Z_t(s) = epsilon_t(s) (sum_l A_tl B_l(s)^(1/alpha))^alpha

The effects A are independent positive stable, and epsilon^(-1/alpha) is unit exponential, which
makes Z max-stable with unit Frechet margins. mu and log sigma are each a Gaussian process plus
time times another. B and alpha are estimated first, from ranks, and then held fixed.

=========  ==================================================
B, L       `basis`, `rank`
alpha      `dependence`
mu         ``location``, ``location_trend``
log sigma  ``log_scale``, ``log_scale_trend``
xi         ``shape``; positive is a heavy tail
T(s)       `threshold`, and ``fit.thresholds`` for each site
=========  ==================================================
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tailfield.core import scores
from tailfield.core.checkpoints import working_on
from tailfield.core.checks import check_between, check_count, suggest
from tailfield.core.execution import parallel_map
from tailfield.core.model import Cost, Model
from tailfield.core.sampler import Laplace, Sampler, run_chains
from tailfield.core.thresholds import Quantile
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.extremes.maxstable import basis as bases
from tailfield.extremes.maxstable.basis import Basis
from tailfield.extremes.maxstable.design import Design, check_exceedances, local_thresholds
from tailfield.extremes.maxstable.fields import FieldPrior, Priors
from tailfield.extremes.maxstable.fit import MaxStableFit
from tailfield.extremes.maxstable.kernel import MaxStableKernel
from tailfield.extremes.maxstable.likelihood import Likelihood
from tailfield.extremes.maxstable.metric import SMOOTH_VECTORS
from tailfield.extremes.maxstable.network import Network
from tailfield.extremes.maxstable.pilot import WINDOWS, run_pilot
from tailfield.extremes.tails.dependence import FEWEST_TIMES, times_by_sites

_BUILDERS = {"empirical": bases.empirical_basis, "kernel": bases.kernel_basis}
_RANK_FOLDS = 3
_RANK_SAMPLER = Sampler(chains=1, draws=100, warmup=20)
_RANK_QUANTILE = 0.95


class MaxStable(Model):
    """Maxima at sites and times, with GEV margins that vary in space and max-stable dependence.

    Parameters
    ----------
    basis
        "empirical" learns the patterns from the data, and "kernel" uses Gaussian kernels. A `Basis`
        is used as it is, so in cross-validation it should come from other data.
    rank
        The number of basis functions. A list of candidates is cross-validated. By default, as many
        as add up to `contribution` in a larger basis.
    threshold
        Values at or below it are censored. A number is in the data's units. ``tf.Quantile(0.9)``
        is local: that quantile of a site's values, pooled with those of its nearest `neighbours`.
    covariates
        Columns on which the location and the log scale depend.
    time_trend
        Whether the location and the log scale have trends in time.
    bandwidth, dependence, contribution
        As in `empirical_basis`.
    shape_limit
        The prior of the shape is cut at plus and minus this. Above 0.5, `sd` can be infinite.
    """

    basis: Literal["empirical", "kernel"] | Basis = "empirical"
    rank: int | Sequence[int] | None = None
    threshold: float | Quantile | None = None
    covariates: Sequence[str] = ()
    time_trend: bool = True
    neighbours: int = 5
    bandwidth: float | None = None
    dependence: float | None = None
    contribution: float = 0.8
    shape_limit: float = 0.5

    least_rows: ClassVar[int] = 10

    def check(self) -> None:
        if isinstance(self.basis, Basis):
            for name in ("rank", "bandwidth", "dependence"):
                if getattr(self, name) is not None:
                    raise InputError(f"A Basis has its own {name}. Leave {name}= out.")
        elif not (isinstance(self.basis, str) and self.basis in _BUILDERS):
            raise InputError(
                f"MaxStable: basis is {self.basis!r}. {suggest(self.basis, _BUILDERS)}"
            )
        if np.iterable(self.rank) and not isinstance(self.rank, str):
            object.__setattr__(self, "rank", tuple(self.rank))
            if not self.rank:
                raise InputError("rank is an empty list. Give candidates, such as [5, 10, 20].")
        for rank in self._candidates:
            check_count("rank", rank)
        if not isinstance(self.threshold, Quantile | None):
            check_between("threshold", self.threshold)
        check_count("neighbours", self.neighbours, 0)
        check_between("shape_limit", self.shape_limit, 0, 1)
        bases.check_settings(self.bandwidth, self.dependence, self.contribution)

    @property
    def _candidates(self) -> tuple[Any, ...]:
        if isinstance(self.rank, tuple):
            return self.rank
        return () if self.rank is None else (self.rank,)

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        sites, times = len(stations.site_index.first), len(stations.time_index.first)
        own = self.basis.rank if isinstance(self.basis, Basis) else bases.LARGEST_DEFAULT_RANK
        rank = min(max(self._candidates, default=own), sites)
        chains = sampler if isinstance(sampler, Sampler) else Sampler()
        warmup = MaxStableKernel.warmup if chains.warmup is None else chains.warmup
        steps, draws = (12, 500) if self.threshold is None else (30, 3_000)
        sweeps = sum(WINDOWS) + chains.chains * (warmup + (chains.draws or draws))
        if len(self._candidates) > 1:
            sweeps += _RANK_FOLDS * len(self._candidates) * 2 * sum(WINDOWS)
        joined = 4 * min(sites, SMOOTH_VECTORS) * times * rank
        gradient = 3e-4 + 4e-8 * sites * times + 1e-9 * (sites**2 + joined)
        seconds = sweeps * (steps * gradient + 3e-11 * sites**3) + 4e-7 * sites**2 * rank
        numbers = 14 * sites**2 + (8 * rank + 320) * sites * times + 4 * joined + 5_000 * sites
        return Cost(seconds, 8 * numbers)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> MaxStableFit:
        if isinstance(sampler, Laplace):
            raise InputError(
                "MaxStable has no Laplace approximation. Leave the sampler out, or pass "
                "tf.Sampler(draws=...) for a short run."
            )
        if (times := len(stations.time_index.first)) < FEWEST_TIMES:
            found = "no time column" if stations.time is None else f"{times}"
            raise InputError(
                f"MaxStable needs at least {FEWEST_TIMES} times, and found {found}. Give maxima "
                "for several years, and name their column with time= in read_stations."
            )
        network, values = Network.of(stations), times_by_sites(stations)
        thresholds = local_thresholds(values, network.points, self.threshold, self.neighbours)
        check_exceedances(values, thresholds, network.sites)
        design = Design.of(stations, network, values, thresholds, self.fit_columns, self.time_trend)

        rank, rank_scores = next(iter(self._candidates), None), None
        if len(self._candidates) > 1:
            bases.check_rank(max(self._candidates), network)
            rank_scores = self._score_ranks(stations, seed)
            rank = int(rank_scores.iloc[:, 0].idxmin())
        basis = self._basis(stations, rank, float(np.sum(values <= thresholds) / len(stations)))

        changing = np.zeros((len(design.changing), *values.shape))
        cells = stations.time_index.codes, stations.site_index.codes
        changing[:, *cells] = design.changing_columns(stations)
        likelihood = Likelihood(
            design.standard(values),
            design.standard(thresholds),
            design.terms(design.times),
            changing,
            basis.log_weights(network.sites),
            basis.dependence,
        )
        priors = Priors(shape_limit=self.shape_limit)
        prior = FieldPrior(network.points, design.site_design(network.sites), priors)
        pilot = run_pilot(likelihood, prior, np.random.default_rng([seed, 1]))
        return MaxStableFit(
            model=self,
            stations=stations,
            posterior=run_chains(MaxStableKernel(pilot, design, network.extent), sampler, seed),
            basis=basis,
            network=network,
            design=design,
            thresholds=thresholds,
            rank_scores=rank_scores,
        )

    def _basis(self, stations: Stations, rank: int | None, censored: float) -> Basis:
        """With censoring, dependence too is learned from the upper tail alone."""
        if isinstance(self.basis, Basis):
            return self.basis
        quantile = self.threshold.probability if isinstance(self.threshold, Quantile) else censored
        return _BUILDERS[self.basis](
            stations,
            rank=rank,
            quantile=quantile or None,
            bandwidth=self.bandwidth,
            dependence=self.dependence,
            contribution=self.contribution,
        )

    def _score_ranks(self, stations: Stations, seed: int) -> pd.DataFrame:
        """Deal each site's years into folds, and score a short chain for each rank and fold."""
        sites, times = stations.site_index.codes, stations.time_index.codes
        lots = np.random.default_rng([seed, 2]).random((sites.max() + 1, times.max() + 1))
        folds = np.empty(len(stations), dtype=int)
        folds[np.lexsort((lots[sites, times], sites))] = np.arange(len(stations)) % _RANK_FOLDS
        tasks = [(rank, fold) for rank in self._candidates for fold in range(_RANK_FOLDS)]
        found = parallel_map(_held_out_score, tasks, (self, stations, folds, seed), label="Ranks")
        means = np.reshape(found, (-1, _RANK_FOLDS)).mean(axis=1)
        index = pd.Index(self._candidates, name="rank")
        return pd.DataFrame({f"quantile_{_RANK_QUANTILE}": means}, index=index)


def _held_out_score(shared: tuple[MaxStable, Stations, Array, int], task: tuple[int, int]) -> float:
    (model, stations, folds, seed), (rank, fold) = shared, task
    candidate, held_out = dataclasses.replace(model, rank=rank), stations[folds == fold]
    with working_on(candidate, stations[folds != fold], seed):
        fit = candidate.estimate(stations[folds != fold], seed=seed, sampler=_RANK_SAMPLER)
    quantile = fit.predict(held_out).quantile(_RANK_QUANTILE)
    return float(scores.quantile_score(held_out.values, quantile, _RANK_QUANTILE).mean())
