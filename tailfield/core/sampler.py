"""The one sampler driver: chains, warm-up, convergence, progress and checkpoints.

A model supplies a `Kernel`. The driver advances all chains in rounds of a few seconds, wherever
`execution` finds room. Each chain owns its generator and convergence is looked at only after
numbers of draws that the draws themselves decide, so a seed gives one result for any number of
workers, any length of round, and any interruption.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from tailfield.core.checkpoints import Checkpoint
from tailfield.core.checks import check_count
from tailfield.core.execution import Workers, spawn_seeds
from tailfield.core.posterior import ESS_NEEDED, ConvergenceWarning, Posterior
from tailfield.core.progress import progress
from tailfield.core.records import ForgetsCaches, Record, storable
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError

__all__ = ["ConvergenceWarning", "Kernel", "Laplace", "Sampler", "run_chains"]

State = TypeVar("State")

ROUND_SECONDS = 2.0  # of each chain's own CPU time, so that overheads cannot shorten a round
FIRST_LOOK = 250  # draws a chain before convergence is first looked at


class Sampler(Record):
    """Markov chain Monte Carlo settings. What is left as None is chosen by the model.

    Parameters
    ----------
    chains
        The number of chains.
    draws
        Draws a chain after warm-up. With None, chains run until converged or out of `budget`.
    warmup
        Iterations a chain that tune the sampler and are then discarded.
    budget
        The most draws a chain when `draws` is None.
    """

    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        check_count("chains", self.chains)
        for name, least in (("draws", 4), ("warmup", 0), ("budget", 4)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)


class Laplace(Record):
    """A quick fit: `draws` draws from a Gaussian approximation around the posterior mode."""

    draws: int = 200

    def __post_init__(self) -> None:
        check_count("draws", self.draws)


class Kernel(ForgetsCaches, ABC, Generic[State]):
    """One model's Markov transition.

    Whatever changes, tuning included, lives in the state: a `storable` dataclass or a dict of
    storable values. The kernel itself is copied to workers, less its `cached_property` values.
    """

    warmup: int = 500  # default iterations of tuning
    budget: int = 10_000  # default limit on draws a chain
    keep: int = 200  # about how many draws of `latent` to keep, over all chains

    @abstractmethod
    def start(self, rng: Generator) -> State:
        """A starting state, dispersed so that R-hat can see a failure to mix."""

    @abstractmethod
    def step(self, state: State, rng: Generator, tuning: float | None) -> State:
        """One sweep, which may change `state` in place.

        `tuning` is the fraction of warm-up done, and None once the kernel must stay fixed.
        """

    @abstractmethod
    def scalars(self, state: State) -> Mapping[str, float]:
        """Every scalar parameter in the user's units, and "log_likelihood"."""

    @abstractmethod
    def watched(self, state: State) -> Array:
        """The predictive mean at a few fixed places, through which latent fields are judged."""

    @abstractmethod
    def latent(self, state: State) -> Mapping[str, Array | float]:
        """What prediction needs. It is asked for only at thinned draws, and copied."""


@storable
@dataclass
class _Chain:
    """What a worker needs to carry a chain on."""

    generator: dict[str, Any]
    state: Any = None


@storable
@dataclass
class _Run:
    """Everything so far. Iterations count from `-warmup`, so draws count from zero."""

    chains: list[_Chain]
    warmup: int
    iteration: int
    goal: int
    stride: int
    names: list[str] = field(default_factory=list)
    series: list[Array] = field(default_factory=list)  # a (chains, draws, monitors) a round
    latent: dict[int, list[dict[str, Array]]] = field(default_factory=dict)  # by draw, by chain
    cpu_seconds: float = 0.0

    def posterior(self) -> Posterior:
        series = np.concatenate(self.series, axis=1)
        draws = sorted(self.latent)
        kept = [self.latent[draw][chain] for chain in range(len(self.chains)) for draw in draws]
        scalars = {name: series[:, :, place] for place, name in enumerate(self.names)}
        return Posterior(
            scalars=scalars,
            watched=series[:, :, len(self.names) :],
            latent={name: values[:, draws].ravel() for name, values in scalars.items()}
            | {name: np.array([draw[name] for draw in kept]) for name in kept[0]},
            warmup=self.warmup,
            cpu_seconds=self.cpu_seconds,
        )


def run_chains(kernel: Kernel[Any], sampler: Sampler | Laplace | None, seed: int) -> Posterior:
    """Run a kernel's chains, until converged unless `sampler` fixes the number of draws."""
    if isinstance(sampler, Laplace):
        raise InputError(
            "This model has no Laplace approximation. Leave the sampler out, or pass "
            "tf.Sampler(draws=...) for a short run."
        )
    sampler = sampler or Sampler()
    limit = sampler.draws or sampler.budget or kernel.budget
    checkpoint = Checkpoint("chains", type(kernel).__name__, sampler, seed)
    run = checkpoint.read() or _begin(kernel, sampler, seed, limit)
    length = 1  # the first round compiles, and the next ones learn the pace
    with Workers(kernel) as workers, progress("Sampling", run.warmup + run.goal) as update:
        while run.iteration < run.goal:
            before = run.cpu_seconds
            _advance_all(run, workers, min(run.iteration + length, run.goal))
            pace = ROUND_SECONDS * sampler.chains / max(run.cpu_seconds - before, 1e-3)
            length = max(1, min(int(length * min(pace, 20)), limit + run.warmup))
            if run.iteration == run.goal < limit:
                _extend(run, kernel.keep, limit)
            checkpoint.write(run)
            update(run.warmup + run.iteration, run.warmup + run.goal)
    checkpoint.discard()
    return run.posterior()


def _begin(kernel: Kernel[Any], sampler: Sampler, seed: int, limit: int) -> _Run:
    warmup = kernel.warmup if sampler.warmup is None else sampler.warmup
    goal = sampler.draws or min(limit, max(FIRST_LOOK, 2 * ESS_NEEDED // sampler.chains))
    generators = [np.random.default_rng(each) for each in spawn_seeds(seed, sampler.chains)]
    return _Run(
        chains=[_Chain(dict(rng.bit_generator.state)) for rng in generators],
        warmup=warmup,
        iteration=-warmup,
        goal=goal,
        stride=max(1, goal * sampler.chains // kernel.keep),
    )


def _extend(run: _Run, keep: int, limit: int) -> None:
    """If the chains have not converged, aim for the length at which they should have."""
    posterior = run.posterior()
    if posterior.converged:
        return
    growth = np.clip(1.2 * ESS_NEEDED / max(posterior.least_ess, 1.0), 1.25, 2.0)
    run.goal = min(limit, int(run.goal * growth))
    while run.goal * len(run.chains) > 1.5 * keep * run.stride:
        run.stride *= 2
    run.latent = {draw: kept for draw, kept in run.latent.items() if draw % run.stride == 0}


def _advance_all(run: _Run, workers: Workers, stop: int) -> None:
    tasks = [(chain, run.iteration, stop, run.warmup, run.stride) for chain in run.chains]
    # The first round holds compilation and start-up, which say nothing about the pace.
    ahead = 0 if run.iteration == -run.warmup else (run.goal - stop) / (stop - run.iteration)
    results = dict(workers.run(_advance, tasks, later=ahead * len(tasks)))
    chains, names, series, latent, seconds = zip(
        *(results[i] for i in sorted(results)), strict=True
    )
    run.chains, run.iteration = list(chains), stop
    run.cpu_seconds += sum(seconds)
    if stop > 0:
        run.names = names[0]
        run.series.append(np.array(series))
        run.latent |= {draw: [kept[draw] for kept in latent] for draw in latent[0]}


def _advance(kernel: Kernel[Any], task: tuple[_Chain, int, int, int, int]) -> tuple[Any, ...]:
    chain, start, stop, warmup, stride = task
    began = time.process_time()
    rng = np.random.default_rng()
    rng.bit_generator.state = chain.generator
    state = kernel.start(rng) if chain.state is None else chain.state
    scalars: Mapping[str, float] = {}
    series, latent = [], {}
    for iteration in range(start, stop):
        state = kernel.step(state, rng, 1 + iteration / warmup if iteration < 0 else None)
        if iteration >= 0:
            scalars = kernel.scalars(state)
            series.append(np.concatenate([list(scalars.values()), kernel.watched(state)]))
            if iteration % stride == 0:
                latent[iteration] = {k: np.array(v) for k, v in kernel.latent(state).items()}
    chain = replace(chain, generator=dict(rng.bit_generator.state), state=state)
    return chain, list(scalars), np.array(series), latent, time.process_time() - began
