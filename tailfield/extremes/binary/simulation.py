"""Simulated censuses of a rare species, by default those of Morris and Reich's study.

Each is a grid of square cells whose longer side has length one, in local coordinates. It comes as
`Stations`, with the response ``present`` and the true ``probability`` of each cell.
"""

from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from tailfield.core.checks import check_between, check_count
from tailfield.core.covariances import exponential
from tailfield.core.typing import Array, Generator
from tailfield.data import InputError, Stations
from tailfield.extremes.stable import draw_log_stable, kernel_log_weights, log_intensity

Cells: TypeAlias = tuple[int, int]


def simulate_gev_presence(
    cells: Cells = (100, 100),
    *,
    prevalence: float = 0.05,
    dependence: float = 0.35,
    bandwidth: float = 0.1,
    knots: int = 2_500,
    seed: int | None = None,
) -> Stations:
    """A census from the GEV link.

    Parameters
    ----------
    cells
        The number of rows and of columns.
    prevalence
        The chance that a cell is occupied. The share in any one census varies widely around it.
    dependence
        The stable index alpha: near 0 gives solid patches, and near 1 independent cells.
    bandwidth
        The standard deviation of the Gaussian kernels.
    knots
        About how many knots, on a regular grid.
    """
    check_between("prevalence", prevalence, 0, 1)
    check_between("dependence", dependence, 0, 1)
    check_between("bandwidth", bandwidth, 0)
    check_count("knots", knots)
    rng, (x, y) = np.random.default_rng(seed), _axes(cells)
    density = np.sqrt(knots / (len(x) * len(y)))
    along = [
        np.linspace(0, axis[0] + axis[-1], max(1, round(density * len(axis)))) for axis in (y, x)
    ]
    log_a = draw_log_stable(dependence, (len(along[0]), len(along[1])), rng)
    # On a grid of knots the normalised weights factorise, so the axes are summed out in turn.
    for axis, centres in zip((x, y), reversed(along), strict=True):
        log_weights = kernel_log_weights(axis[:, None], centres[:, None], bandwidth)
        log_a = log_intensity(log_weights, log_a, dependence).T
    log_rate = log_a + np.log(-np.log1p(-prevalence)) / dependence
    return _census(x, y, -np.expm1(-np.exp(np.minimum(log_rate, 10))), rng)


def simulate_logistic_presence(
    cells: Cells = (100, 100),
    *,
    median: float = 0.05,
    sd: float = 1.0,
    range: float = 0.1,
    seed: int | None = None,
) -> Stations:
    """A census whose log odds are a Gaussian field with exponential correlation.

    Parameters
    ----------
    cells
        The number of rows and of columns.
    median
        The probability where the field is zero. The prevalence is higher, more so as `sd` grows.
    sd
        The standard deviation of the log odds.
    range
        The correlation is ``exp(-distance / range)``.
    """
    check_between("median", median, 0, 1)
    check_between("sd", sd, 0)
    check_between("range", range, 0)
    rng, (x, y) = np.random.default_rng(seed), _axes(cells)
    field = _exponential_field(cells, range * max(cells), rng)
    return _census(x, y, expit(logit(median) + sd * field), rng)


def simulate_hotspot_presence(
    cells: Cells = (100, 100),
    *,
    hotspots: float = 3.0,
    radius: tuple[float, float] = (0.03, 0.08),
    inside: float = 0.85,
    outside: float = 0.0005,
    seed: int | None = None,
) -> Stations:
    """A census that is dense in a few discs and almost empty elsewhere, which no model here is.

    Parameters
    ----------
    cells
        The number of rows and of columns.
    hotspots
        The mean number of discs: one, plus a Poisson number.
    radius
        The limits of each disc's uniform radius.
    inside, outside
        The probability of presence in a disc and elsewhere.
    """
    check_between("hotspots", hotspots, 1 - 1e-12)
    check_between("inside", inside, 0, 1)
    check_between("outside", outside, 0, 1)
    if np.shape(radius) != (2,) or not 0 < radius[0] <= radius[1]:
        raise InputError(f"radius is {radius!r}; pass the least and the most, as (0.03, 0.08).")
    rng, (x, y) = np.random.default_rng(seed), _axes(cells)
    count = 1 + rng.poisson(max(hotspots - 1, 0))
    centres = rng.random((count, 2)) * np.array(cells[::-1]) / max(cells)
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])
    covered = (cdist(points, centres) < rng.uniform(*radius, size=count)).any(axis=1)
    return _census(x, y, np.where(covered, inside, outside), rng)


def _axes(cells: Cells) -> tuple[Array, Array]:
    if np.shape(cells) != (2,):
        raise InputError(f"cells is {cells!r}; pass the numbers of rows and columns, as (80, 100).")
    for count in cells:
        check_count("each of cells", count)
    y, x = ((np.arange(count) + 0.5) / max(cells) for count in cells)
    return x, y


def _exponential_field(cells: Cells, range_in_cells: float, rng: Generator) -> Array:
    """An exact draw by circulant embedding, on a torus grown until the embedding is valid."""
    for size in max(cells) * np.array([2, 4, 8, 16]):
        lags = np.minimum(np.arange(size), size - np.arange(size))
        spectrum = np.fft.rfft2(exponential(np.hypot.outer(lags, lags), range_in_cells)).real
        if spectrum.min() > 0:
            noise = np.fft.rfft2(rng.standard_normal((size, size)))
            return np.fft.irfft2(np.sqrt(spectrum) * noise)[: cells[0], : cells[1]]
    raise InputError(
        f"range is {range_in_cells / max(cells):g} times the side of the grid, too long to "
        "simulate exactly. Use 0.5 or less."
    )


def _census(x: Array, y: Array, probability: Array, rng: Generator) -> Stations:
    across, up = np.meshgrid(x, y)
    return Stations.from_arrays(
        across.ravel(),
        up.ravel(),
        values=rng.random(probability.size) < probability.ravel(),
        covariates={"probability": probability.ravel()},
        value_name="present",
    )
