"""Two ways to survey a census, for studies of how well a model recovers it (Morris and Reich)."""

import numpy as np
from scipy.spatial import KDTree

from tailfield.core.checks import check_count
from tailfield.core.model import require_stations
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations
from tailfield.extremes.binary.occupancy import require_binary


def random_sample(census: Stations, size: int, *, seed: int | None = None) -> Array:
    """Choose `size` rows at random, without replacement.

    Returns
    -------
    numpy.ndarray
        A mask: ``census[mask]`` is the survey and ``census[~mask]`` is left to score it on.
    """
    require_stations(census)
    check_count("size", size)
    if size > len(census):
        raise InputError(f"size is {size:,}, but the census has only {len(census):,} rows.")
    chosen = np.zeros(len(census), dtype=bool)
    by_place = np.lexsort((census.x, census.y))
    chosen[np.random.default_rng(seed).choice(by_place, size, replace=False)] = True
    return chosen


def cluster_sample(census: Stations, size: int, *, seed: int | None = None) -> Array:
    """Choose `size` cells at random, then add the four neighbours of each that is occupied.

    The rows of `census` must be cells of a regular grid, which may have holes. Neighbours are
    added once, not repeatedly. The result is a mask, and holds that of `random_sample` for the
    same seed.

    Examples
    --------
    >>> y, x = np.divmod(np.arange(12), 4)
    >>> census = Stations.from_arrays(x, y, values=np.ones(12))
    >>> cluster_sample(census, 1, seed=1).reshape(3, 4).astype(int)
    array([[0, 1, 0, 0],
           [1, 1, 1, 0],
           [0, 1, 0, 0]])
    """
    chosen = random_sample(census, size, seed=seed)
    require_binary(census)
    cells = np.column_stack([_cell_numbers(census.x, "x"), _cell_numbers(census.y, "y")])
    for around in KDTree(cells).query_ball_point(cells[chosen & (census.values == 1)], r=1.2):
        chosen[around] = True
    return chosen


def _cell_numbers(coordinates: Array, axis: str) -> Array:
    """Number the cells along one axis, tolerating rounded coordinates."""
    distinct, codes = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(distinct)
    real = gaps[gaps > 1e-6 * np.ptp(distinct)]
    steps = gaps / (real.min() if len(real) else 1.0)
    if (np.abs(steps - steps.round()) > 0.05 * np.clip(steps, 1, 4)).any():
        raise InputError(
            f"Cluster sampling needs cells of a regular grid, but the steps in {axis} run "
            f"unevenly from {real.min():g} to {real.max():g}. Use random_sample."
        )
    return np.concatenate([[0], steps.round().cumsum()])[codes]
