"""Spectral layers: a forecast split by spatial frequency (Majumder et al. 2021, section 3.3).

Layer ``l`` of ``L`` is the forecast filtered by the Bernstein weight

    V_l(omega) = C(L - 1, l - 1) u^(l - 1) (1 - u)^(L - l),    u = |omega| / max |omega|.

The weights sum to one at every frequency, so the layers sum to the forecast. The filter is
applied to the cosine transform, which reflects the field at its edges: nothing leaks between
opposite sides, and a wave and its mirror image share a layer.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage, special

from tailfield.core.checks import check_count
from tailfield.data import read_grid, require_memory


def frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Return the magnitude of each cosine wave's frequency, in radians a cell."""
    rows, columns = (np.pi * np.arange(length) / length for length in shape)
    return np.hypot(rows[:, None], columns)


def bernstein_polynomials(u: np.ndarray, count: int) -> np.ndarray:
    """Return the ``count`` Bernstein polynomials at ``u``, along a new first axis."""
    order = np.arange(count).reshape(-1, *[1] * u.ndim)
    rest = count - 1 - order
    ways = special.gammaln(count) - special.gammaln(order + 1) - special.gammaln(rest + 1)
    return np.exp(ways + special.xlogy(order, u) + special.xlog1py(rest, -u))


def bernstein_weights(shape: tuple[int, int], count: int) -> np.ndarray:
    """Return each layer's weight on each cosine wave, as ``(count, rows, columns)``."""
    magnitude = frequencies(shape)
    return bernstein_polynomials(magnitude / (magnitude.max() or 1.0), count)


def fill_gaps(field: np.ndarray) -> np.ndarray:
    """Give each masked cell its nearest value, so that a coast is not mistaken for a front."""
    masked = ~np.isfinite(field)
    if not masked.any():
        return field
    nearest = ndimage.distance_transform_edt(masked, return_distances=False, return_indices=True)
    return field[tuple(nearest)]


def apply_filters(field: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Filter one field by each of ``weights``, in the precision of ``weights``."""
    spectrum = fft.dctn(fill_gaps(field), norm="ortho").astype(weights.dtype)
    return fft.idctn(weights * spectrum, axes=(1, 2), norm="ortho", overwrite_x=True)


def spectral_layers(grid: Any, count: int = 15) -> xr.DataArray:
    """Split a grid into layers, from the broadest features to the finest, that sum to it.

    Parameters
    ----------
    grid
        Anything that `tailfield.read_grid` reads. Masked cells stay masked in every layer.
    count
        The number of layers.

    Returns
    -------
    xarray.DataArray
        With dimensions ``(layer, [time,] y, x)``. Layers are numbered from 1.

    References
    ----------
    Reich, Chang and Foley (2014), Biometrics 70, 932-942, as used by Majumder, Guan, Reich,
    O'Neill and Rappold (2021), JABES 26, 23-44.

    Examples
    --------
    >>> from tailfield.downscaling import simulate_plumes
    >>> smoke = simulate_plumes(hours=2, shape=(20, 30), seed=1)
    >>> layers = spectral_layers(smoke, 5)
    >>> layers.shape
    (5, 2, 20, 30)
    >>> bool(np.allclose(layers.sum("layer"), smoke))
    True
    """
    check_count("count", count)
    grid = read_grid(grid)
    require_memory(
        8 * count * grid.size, f"{count} spectral layers", "Select fewer times or fewer layers."
    )
    shape = grid.sizes["y"], grid.sizes["x"]
    weights = bernstein_weights(shape, count)
    fields = grid.to_numpy().astype(np.float64).reshape(-1, *shape)
    layers = np.full((count, *fields.shape), np.nan)
    for time, field in enumerate(fields):
        present = np.isfinite(field)
        if present.any():
            layers[:, time] = np.where(present, apply_filters(field, weights), np.nan)
    stacked = grid.expand_dims(layer=np.arange(1, count + 1))
    return stacked.copy(data=layers.reshape(stacked.shape))
