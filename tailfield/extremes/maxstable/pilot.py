"""One short run that finds the posterior, and fixes the coordinates and metric for all chains."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tailfield.core.typing import Array, Generator
from tailfield.extremes.maxstable.coordinates import Coordinates, Draw
from tailfield.extremes.maxstable.fields import FieldPrior, Spectrum
from tailfield.extremes.maxstable.likelihood import Likelihood, Parameters
from tailfield.extremes.maxstable.metric import Metric
from tailfield.extremes.maxstable.sampler import Sweep, refresh_scores

WINDOWS = (10, 10, 10, 15, 25, 50)  # sweeps between one metric and the next
_FURTHER_WINDOW = 120  # for a posterior that is far from Gaussian, as under heavy censoring
_EASY_SIZE = 0.15  # a step size below this is the sign of one
_TYPICAL_DRAWS = 40


class Pilot(NamedTuple):
    """The transition, draws that are typical of the posterior, and a step size."""

    sweep: Sweep
    draws: list[Draw]
    size: float


def sweep_around(
    likelihood: Likelihood, prior: FieldPrior, draws: list[Draw], haste: float = 1.0
) -> Sweep:
    """The transition that suits a posterior of which `draws` are typical."""
    information = likelihood.information([draw.parameters for draw in draws])
    spectrum = Spectrum.at(prior, np.exp(np.mean([np.log(draw.range) for draw in draws])))
    count = len(draws[0].sds)
    by_site = np.linalg.inv(information.margins[:count, :count].T + 1e-6 * np.eye(count))
    precision = 1 / np.median(np.einsum("skk->ks", by_site), axis=1, keepdims=True)
    coordinates = Coordinates(likelihood, prior, spectrum, precision)
    return Sweep(coordinates, Metric(coordinates, information, draws, haste))


def run_pilot(likelihood: Likelihood, prior: FieldPrior, rng: Generator) -> Pilot:
    """Alternate between sampling and rebuilding the transition around the latest draws."""
    draws = [_first_guess(likelihood, prior, rng)]
    pilot = Pilot(sweep_around(likelihood, prior, draws), draws, 0.05)
    for length in WINDOWS:
        pilot = _run_window(pilot, length, rng)
    if pilot.size > _EASY_SIZE:
        return pilot
    # Its curvature varies from place to place, and a step that suits most of it sticks in the rest.
    sweep, draws, size = _run_window(pilot, _FURTHER_WINDOW, rng)
    return Pilot(Sweep(sweep.coordinates, sweep.metric, aim=0.92), draws, 0.6 * size)


def _run_window(pilot: Pilot, length: int, rng: Generator) -> Pilot:
    sweep, coordinates, draws = pilot.sweep, pilot.sweep.coordinates, []
    state = sweep.state(coordinates.position(pilot.draws[-1]), pilot.size, rng)
    for _ in range(length):
        state = sweep(state, rng, 0.0, most_steps=length + 10)
        draws.append(coordinates.draw(state.position.copy(), state.fields))
    draws, size = draws[length // 3 :], state.size
    draws = draws[:: -math.ceil(len(draws) / _TYPICAL_DRAWS)][::-1]
    # When something else keeps the steps short, the process can afford to move further in each.
    haste = float(np.clip(_EASY_SIZE * 1.5 / size, 1, 2))
    return Pilot(sweep_around(coordinates.likelihood, coordinates.prior, draws, haste), draws, size)


def gumbel_margins(levels: Array, exact: Array) -> tuple[Array, Array]:
    """A rough location and scale at each site, from a table with NaN where missing.

    For a Gumbel, the mean excess over a high level and the mean absolute deviation are near sigma.
    """
    counts = exact.sum(axis=0)
    censored = np.isfinite(levels).sum(axis=0) > counts
    floors = np.where(censored, np.nanmin(levels, axis=0), np.nanmean(levels, axis=0))
    excess = np.nansum(np.abs(levels - floors) * exact, axis=0)
    scales = (excess + excess.sum() / counts.sum()) / (counts + 1)
    exposure = np.nansum(np.exp(-(levels - floors) / scales), axis=0)
    return floors + scales * np.log((counts + 0.5) / exposure), scales


def _first_guess(likelihood: Likelihood, prior: FieldPrior, rng: Generator) -> Draw:
    """Gumbel margins, which no value can fall outside, and effects to suit them."""
    levels = np.where(likelihood.present, likelihood.levels, np.nan)
    locations, scales = gumbel_margins(levels, likelihood.exact)
    terms, range = likelihood.terms.shape[1], prior.median_range
    root = np.linalg.cholesky(prior.correlation(range))
    fields = 0.1 * rng.normal(size=(2 * terms, len(root))) @ root.T
    fields[:terms] *= scales.min()
    smoother = np.exp(-((prior.distances / (0.5 * prior.spacing)) ** 2))
    fields[::terms] += np.array([locations, np.log(scales)]) @ (smoother / smoother.sum(axis=0))
    centred = (fields - fields.mean(axis=1, keepdims=True)).T
    sds = np.sqrt((np.linalg.solve(root, centred) ** 2).mean(axis=0))

    scores = np.zeros((len(levels), len(likelihood.powered)))
    parameters = Parameters(fields, scores, np.zeros(2 * len(likelihood.changing) + 1))
    with np.errstate(all="ignore"):  # whatever overflows is rejected
        for _ in np.arange(30):
            parameters = parameters._replace(scores=refresh_scores(likelihood, parameters, rng))
    return Draw(parameters, sds, range)
