"""The proxy's equation, laid out on the cells and times that are fitted.

    A_t = K (beta_1 L_t + D + D_t) + Z_a b_a + e_t,      Var(e) = sigma_a^2 / retrievals

``K`` (`overlap`) averages the cells of the fields' grid over each cell of the proxy. ``D`` is the
discrepancy common to all times, and is absent if there is only one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from tailfield.core.typing import Array
from tailfield.data import area_weights
from tailfield.fusion.bases import cell_centres
from tailfield.fusion.layout import Layout
from tailfield.fusion.surfaces import Surface

_LAYERS_AT_ONCE = 64


class Pattern(NamedTuple):
    """Layers of the proxy that have the same cells and weights, and so share one factor."""

    layers: Array
    cells: Array
    weights: Array


@dataclass(frozen=True, kw_only=True)
class ProxyEquation:
    """Arrays are standardised, with a row for each layer and a column for each cell of `grid`.

    Attributes
    ----------
    values, weights
        The proxy, and the relative precision of its noise, which is zero where it is missing.
    signal, signal_places
        The latent field's gridded covariates, on a last axis, and their unknowns in `layout`.
    bias
        The discrepancy's covariates, on a last axis.
    moments
        For each layer, the unknowns that are the latent field's coefficients at its time.
    """

    layout: Layout
    grid: xr.DataArray
    field_grid: xr.DataArray
    surface: Surface
    values: Array
    weights: Array
    signal: Array
    signal_places: Array
    bias: Array
    moments: Array

    @cached_property
    def overlap(self) -> sparse.csr_array:
        """K, whose rows sum to one, or to zero off the fields' grid."""
        shares = area_weights(self.field_grid, self.grid)
        return sparse.csr_array(sparse.diags_array(1 / shares.sum(axis=1).clip(1e-9)) @ shares)

    @cached_property
    def latent_columns(self) -> Array | sparse.csr_array:
        """The latent field's basis, averaged over each cell of the proxy."""
        return self.overlap @ self.layout.basis.columns(cell_centres(self.field_grid))

    @cached_property
    def discrepancy_columns(self) -> sparse.csr_array:
        """The same for the discrepancy."""
        return sparse.csr_array(self.overlap @ self.surface.basis)

    @cached_property
    def patterns(self) -> list[Pattern]:
        """The layers with enough cells to fix the discrepancy's free part, and some to spare."""
        free, groups = self.discrepancy_columns @ self.surface.null_space, dict[bytes, list[int]]()
        for layer, weights in enumerate(self.weights):
            groups.setdefault(weights.tobytes(), []).append(layer)
        patterns = []
        for layers in groups.values():
            cells = np.flatnonzero(self.weights[layers[0]])
            terms = free.shape[1]
            if len(cells) > terms and np.linalg.matrix_rank(free[cells], rtol=1e-6) == terms:
                for start in range(0, len(layers), _LAYERS_AT_ONCE):
                    chunk = np.array(layers[start : start + _LAYERS_AT_ONCE])
                    patterns.append(Pattern(chunk, cells, self.weights[layers[0], cells]))
        return patterns

    @property
    def bias_places(self) -> Array:
        """The unknowns ``b_a``."""
        return self.layout.size + np.arange(self.bias.shape[2])

    @property
    def common_places(self) -> Array:
        """The unknowns ``D``, of which there are none for one layer or an unpenalised surface."""
        count = self.surface.size if len(self.values) > 1 and self.surface.rank else 0
        return self.layout.size + self.bias.shape[2] + np.arange(count)

    @property
    def size(self) -> int:
        """The number of unknowns in both equations, not counting ``D_t``."""
        return self.layout.size + len(self.bias_places) + len(self.common_places)

    def free_terms(self) -> Iterator[Array]:
        """For each pattern, the columns along which its discrepancy is free."""
        free = self.discrepancy_columns @ self.surface.null_space
        return (free[pattern.cells] for pattern in self.patterns)

    def means(self, unknowns: Array) -> tuple[Array, Array]:
        """``K L_t`` and ``K D + Z_a b_a``, as (draw, layer, cell), from (draw, unknown)."""
        coefficients = unknowns[:, self.moments].reshape(-1, self.moments.shape[1])
        latent = (self.latent_columns @ coefficients.T).T.reshape(-1, *self.values.shape)
        latent = latent + np.einsum("lcp,dp->dlc", self.signal, unknowns[:, self.signal_places])
        offset = np.einsum("lcp,dp->dlc", self.bias, unknowns[:, self.bias_places])
        if len(self.common_places):
            offset += (self.discrepancy_columns @ unknowns[:, self.common_places].T).T[:, None]
        return latent, offset
