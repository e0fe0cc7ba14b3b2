"""Summaries of the shapes that an uncertain warp gives to posteriors and predictions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import ndimage

from tailfield.core import transforms
from tailfield.core.distributions import Distribution, NormalMixture, Transformed
from tailfield.core.typing import Array
from tailfield.downscaling.layers import fill_gaps

_BINS, _SMOOTHING = 64, 2.0
_VALLEY = 0.2
_LEAST_PROBABILITY, _LEAST_DRAWS = 0.02, 5


def skewness_and_kurtosis(distribution: Distribution) -> dict[str, Array]:
    """The mean, sd, skewness and kurtosis of a mixture of normals, perhaps transformed.

    Each component is integrated by Gauss-Hermite quadrature, which is exact with no transform.
    """
    transform, mixture = None, distribution
    if isinstance(distribution, Transformed):
        transform, mixture = distribution.transform, distribution.base
    assert isinstance(mixture, NormalMixture)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3 if transform is None else 40)
    mean, sd = distribution.mean, distribution.sd
    third, fourth = np.zeros((2, len(mean)))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        z = (transforms.backward(transform, mixture.means + node * mixture.sds) - mean) / sd
        square = z * z
        third += weight * (square * z).mean(axis=0)
        fourth += weight * (square * square).mean(axis=0)
    return {"mean": mean, "sd": sd, "skewness": third, "kurtosis": fourth}


def find_modes(dx: Array, dy: Array) -> pd.DataFrame:
    """Split draws of a displacement among the modes of their smoothed histogram.

    A peak is a mode of its own if every path to a higher one falls below a fifth of its height.
    One with under 2% of the draws joins its nearest neighbour.
    """
    counts, *edges = np.histogram2d(dx, dy, _BINS)
    bins = tuple(
        np.digitize(draws, edge[1:-1]) for draws, edge in zip((dx, dy), edges, strict=True)
    )
    smoothing = _SMOOTHING * max(1.0, (2000 / len(dx)) ** 0.25)
    density = ndimage.gaussian_filter(counts, smoothing, mode="constant")
    peaks = np.argwhere((density == ndimage.maximum_filter(density, 3)) & (density > 0))
    cores = np.zeros(density.shape, dtype=int)
    for peak in sorted(map(tuple, peaks), key=lambda peak: -density[peak]):
        islands = ndimage.label(density >= _VALLEY * density[peak])[0]
        island = islands == islands[peak]
        if not cores[island].any():
            cores[island] = cores.max() + 1
    labels = _nearest_core(cores)[bins]
    sizes = np.bincount(labels, minlength=cores.max() + 1)
    least = min(max(_LEAST_DRAWS, _LEAST_PROBABILITY * len(dx)), sizes.max())
    labels = _nearest_core(np.where(sizes[cores] >= least, cores, 0))[bins]
    groups = pd.DataFrame({"dx": dx, "dy": dy}).groupby(labels)
    modes = groups.mean().assign(probability=groups.size() / len(dx))
    return modes.sort_values("probability", ascending=False, ignore_index=True)


def _nearest_core(cores: Array) -> Array:
    return fill_gaps(np.where(cores > 0, cores, np.nan)).astype(int)
