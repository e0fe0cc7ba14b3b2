"""Posterior draws, by Markov chains or from the approximation at the mode.

Only the parameters are sampled. Each proposal comes with a fresh exact draw of the fields and
coefficients, so nothing has to mix between the two levels.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tailfield.core.posterior import Posterior
from tailfield.core.records import storable
from tailfield.core.sampler import Kernel, Laplace, Sampler, run_chains
from tailfield.core.steps import Independence, RandomWalk
from tailfield.core.typing import Array, Generator
from tailfield.fusion.approximation import Approximation, approximate, log_posterior
from tailfield.fusion.likelihood import Likelihood

FIELD_DRAWS = 400  # kept for prediction; a quick fit keeps twice its `draws`, up to this
_LAPLACE_POSITIONS = 24
_WALK_SHARE = 0.15


@dataclass(frozen=True)
class Report:
    """How standard units become the user's.

    Attributes
    ----------
    units
        A factor for each parameter.
    names, combinations, offsets
        The coefficients to report, as ``combinations @ unknowns + offsets``.
    log_units
        What standardising added to the log likelihood.
    watched
        Takes the unknowns to the mean at a few rows.
    """

    units: Mapping[str, float]
    names: tuple[str, ...]
    combinations: sparse.csr_array
    offsets: Array
    log_units: float
    watched: sparse.csr_array

    def coefficients(self, unknowns: Array) -> Array:
        """The coefficients in one draw of the unknowns."""
        return self.combinations @ unknowns[: self.combinations.shape[1]] + self.offsets

    def scalars(self, values: Mapping[str, float], coefficients: Array) -> dict[str, float]:
        """Coefficients and parameters, by name."""
        parameters = {name: values[name] * unit for name, unit in self.units.items()}
        return dict(zip(self.names, coefficients.tolist(), strict=True)) | parameters


@storable
@dataclass
class State:
    """A chain's place in the approximation's normal scores, and what it reports there."""

    z: Array
    value: float
    leap: Independence
    walk: RandomWalk
    coefficients: Array
    watched: Array


class FusionKernel(Kernel[State]):
    """Independence proposals, and now and then a random walk to free a chain from a tail."""

    warmup = 50
    budget = 4_000
    keep = 100

    def __init__(
        self, likelihood: Likelihood, approximation: Approximation, report: Report
    ) -> None:
        self.likelihood, self.approximation, self.report = likelihood, approximation, report
        self.moves = 2 + len(approximation.mode) // 8

    def log_density(self, z: Array) -> float:
        """The posterior of the normal scores."""
        position = self.approximation.position(z)
        return log_posterior(self.likelihood, position) + self.approximation.log_jacobian(z)

    def start(self, rng: Generator) -> State:
        z = 1.5 * rng.standard_normal(len(self.approximation.mode))
        while not np.isfinite(self.log_density(z)):
            z /= 2
        return self.state_at(z, rng)

    def state_at(self, z: Array, rng: Generator) -> State:
        """An untuned state."""
        origin, unit = np.zeros(len(z)), np.eye(len(z))
        steps = Independence.around(origin, unit, freedom=8.0), RandomWalk.around(origin, unit)
        return State(z, self.log_density(z), *steps, *self._observe(rng))

    def step(self, state: State, rng: Generator, tuning: float | None) -> State:
        for _ in range(self.moves):
            move = state.walk if rng.random() < _WALK_SHARE else state.leap
            z, state.value = move.step(state.z, state.value, self.log_density, rng, tuning)
            if z is not state.z:
                state.z, (state.coefficients, state.watched) = z, self._observe(rng)
        return state

    def _observe(self, rng: Generator) -> tuple[Array, Array]:
        """Draw the unknowns at the position last evaluated."""
        unknowns, watched = self.likelihood.draw(1, rng)[0], self.report.watched
        return self.report.coefficients(unknowns), watched @ unknowns[: watched.shape[1]]

    def scalars(self, state: State) -> dict[str, float]:
        parameters, position = self.likelihood.parameters, self.approximation.position(state.z)
        rest = parameters.log_prior(position) + self.approximation.log_jacobian(state.z)
        scalars = self.report.scalars(parameters.values(position), state.coefficients)
        return scalars | {"log_likelihood": state.value - rest - self.report.log_units}

    def watched(self, state: State) -> Array:
        return state.watched

    def latent(self, state: State) -> dict[str, Array]:
        return {"position": self.approximation.position(state.z)}


def infer(
    likelihood: Likelihood, report: Report, sampler: Sampler | Laplace | None, seed: int, kept: int
) -> tuple[Posterior, Array, dict[str, Array]]:
    """Return the posterior, draws of the first `kept` unknowns, and the parameters of each draw."""
    approximation = approximate(likelihood, for_sampling=not isinstance(sampler, Laplace))
    rng = np.random.default_rng([seed, 1])
    if not isinstance(sampler, Laplace):
        posterior = run_chains(FusionKernel(likelihood, approximation, report), sampler, seed)
        positions = posterior.latent["position"]
        draws, values, _ = _draw_unknowns(likelihood, positions, FIELD_DRAWS, kept, rng)
        return dataclasses.replace(posterior, latent={"position": positions}), draws, values  # type: ignore[type-var]
    half = rng.standard_normal(((sampler.draws + 1) // 2, len(approximation.mode)))
    scores = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[: sampler.draws]
    positions = np.array([approximation.position(z) for z in scores])
    count, some = min(max(2 * sampler.draws, 20), FIELD_DRAWS), positions[:_LAPLACE_POSITIONS]
    draws, values, fits = _draw_unknowns(likelihood, some, count, kept, rng)
    scalars, each = [], len(draws) // len(some)
    for number, position in enumerate(positions):
        turn, place = divmod(number, len(some))
        coefficients = report.coefficients(draws[place * each + turn % each])
        found = report.scalars(likelihood.parameters.values(position), coefficients)
        scalars.append(found | {"log_likelihood": fits[place] - report.log_units})
    posterior = Posterior.from_laplace(scalars, [{"position": position} for position in some])
    return posterior, draws, values


def _draw_unknowns(
    likelihood: Likelihood, positions: Array, count: int, kept: int, rng: Generator
) -> tuple[Array, dict[str, Array], list[float]]:
    """About `count` draws over the positions in turn, moved on to the mean of the exact means."""
    each = -(-count // len(positions))
    draws = np.empty((len(positions), each, kept), dtype=np.float32)
    values = [likelihood.parameters.values(position) for position in positions]
    fits, error = [], np.zeros(kept)
    for block, parameters in zip(draws, values, strict=True):
        fits.append(likelihood(parameters))
        block[:] = likelihood.draw(each, rng)[:, :kept]
        error += block.mean(axis=0, dtype=float) - likelihood.mean()[:kept]
    draws -= error / len(positions)
    by_name = {name: np.repeat([found[name] for found in values], each) for name in values[0]}
    return draws.reshape(-1, kept), by_name, fits
