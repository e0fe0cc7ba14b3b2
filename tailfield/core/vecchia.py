"""Vecchia's nearest-neighbour approximation: a sparse precision for any isotropic covariance.

Put the sites in some order and condition each on its ``m`` nearest predecessors alone::

    v_i | v_N(i) ~ Normal(w_i' v_N(i), d_i)

with the kriging weights ``w_i`` and variance ``d_i`` (Vecchia 1988). The product is a proper
Gaussian density with precision ``W'W``, where row ``i`` of ``W`` is ``(e_i - w_i) / sqrt(d_i)``.
It costs ``n m^3`` and is exact when ``m = n - 1``. The order is a fixed shuffle of the sorted
coordinates: random orders beat sweeps along an axis (Guinness 2018), and this one does not depend
on the order of the rows.

The geometry is worked out once. A covariance then enters only through its values at
``distances``, the distinct pairs that are ever needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from tailfield.core.compiled import jit
from tailfield.core.typing import Array


class Neighbourhoods:
    """Some targets, each with the few sites that it is conditioned on.

    Parameters
    ----------
    sites, targets
        Coordinates in a plane, shapes (sites, 2) and (targets, 2).
    members
        Shape (targets, m): indices into ``sites``, padded on the right with -1.

    Attributes
    ----------
    distances
        The distances at which `condition` needs the covariance.
    """

    def __init__(self, sites: Array, targets: Array, members: Array) -> None:
        self.members = members
        self.sites = len(sites)
        used = np.maximum(members, 0)
        first, second = (used[:, side] for side in np.tril_indices(members.shape[1], -1))
        keys = np.maximum(first, second) * len(sites) + np.minimum(first, second)
        keys, pairs = np.unique(keys, return_inverse=True)
        self._pairs = pairs.reshape(first.shape).astype(np.int32)
        between = np.hypot(*(sites[keys // len(sites)] - sites[keys % len(sites)]).T)
        across = np.linalg.norm(sites[used] - targets[:, None], axis=2)
        self.distances: Array = np.concatenate([between, across.ravel()])

    @classmethod
    def nearest(cls, sites: Array, targets: Array, neighbours: int) -> "Neighbourhoods":
        """Condition each target on the sites nearest to it, as in local kriging."""
        ranks = np.arange(1, min(neighbours, len(sites)) + 1)
        return cls(sites, targets, KDTree(sites).query(targets, ranks)[1].astype(np.int64))

    def condition(self, covariances: Array, variance: float) -> tuple[sparse.csr_array, Array]:
        """Kriging weights, sparse (targets, sites), and the conditional variance of each target.

        ``covariances`` are those of two different readings at ``distances``. ``variance`` is that
        of one reading, so it includes any nugget.
        """
        across = covariances[len(covariances) - self.members.size :].reshape(self.members.shape)
        kept = self.members >= 0
        counts = kept.sum(axis=1)
        weights, variances = _solve(covariances, self._pairs, across, counts, float(variance))
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("The covariance of a neighbourhood is singular.")
        layout = (weights[kept], self.members[kept], np.r_[0, counts.cumsum()])
        return sparse.csr_array(layout, shape=(len(counts), self.sites)), variances


@dataclass(frozen=True)
class VecchiaFactor:
    """A Gaussian field with sparse precision ``root.T @ root``. Fields have sites last."""

    root: sparse.csr_array
    order: Array
    log_determinant: float
    """Of the covariance."""

    @cached_property
    def precision(self) -> sparse.csr_array:
        """The inverse of the approximate covariance."""
        return sparse.csr_array(self.root.T @ self.root)

    def whiten(self, fields: Array) -> Array:
        """Turn fields into independent standard normal values."""
        return (self.root @ fields.T).T

    def colour(self, noise: Array) -> Array:
        """Turn independent standard normal values into fields: the inverse of `whiten`."""
        lower = self.root[self.order][:, self.order]
        fields = np.empty_like(noise)
        fields[..., self.order] = spsolve_triangular(lower, noise[..., self.order].T).T
        return fields


class Vecchia:
    """The ordering and neighbours of a set of sites, ready to factor any covariance.

    Parameters
    ----------
    sites
        Coordinates in a plane, shape (sites, 2). Repeats are allowed if there is a nugget.
    neighbours
        How many earlier sites each is conditioned on.
    leading
        Order this many of the first rows before all the rest, so that the rest can be simulated
        given them.

    Examples
    --------
    >>> vecchia = Vecchia(np.random.default_rng(0).uniform(size=(500, 2)), neighbours=10)
    >>> factor = vecchia.factor(0.9 * np.exp(-vecchia.distances / 0.2), 1.0)
    >>> factor.precision.nnz < 50 * 500
    True
    """

    def __init__(self, sites: Array, neighbours: int = 20, *, leading: int = 0) -> None:
        self.order = np.r_[_shuffle(sites[:leading]), leading + _shuffle(sites[leading:])]
        earlier = _predecessors(sites[self.order], max(min(neighbours, len(sites) - 1), 1))
        members = np.empty_like(earlier)
        members[self.order] = np.where(earlier >= 0, self.order[earlier], -1)
        self.neighbourhoods = Neighbourhoods(sites, sites, members)
        self.distances = self.neighbourhoods.distances

    def factor(self, covariances: Array, variance: float) -> VecchiaFactor:
        """Factor the covariance with these values at ``distances`` and this diagonal."""
        weights, variances = self.neighbourhoods.condition(covariances, variance)
        innovation = sparse.eye_array(len(variances), format="csr") - weights
        innovation.data /= np.repeat(np.sqrt(variances), np.diff(innovation.indptr))
        return VecchiaFactor(innovation, self.order, float(np.log(variances).sum()))


def _shuffle(sites: Array) -> Array:
    return np.lexsort(sites.T)[np.random.default_rng(0).permutation(len(sites))]


def _predecessors(sites: Array, neighbours: int) -> Array:
    """The nearest earlier sites of each site, nearest first, padded with -1."""
    members = np.full((len(sites), neighbours), -1, dtype=np.int64)
    stop = len(sites)
    while stop > 1:  # at least half of each tree comes before every site that it is asked about
        tree, pending, reach = KDTree(sites[:stop]), np.arange(stop // 2, stop), 2 * neighbours
        while len(pending):
            found = tree.query(sites[pending], np.arange(1, min(reach, stop) + 1))[1]
            earlier = found < pending[:, None]
            best = np.argsort(~earlier, axis=1, kind="stable")[:, :neighbours]
            chosen = np.take_along_axis(np.where(earlier, found, -1), best, axis=1)
            members[pending, : chosen.shape[1]] = chosen
            pending = pending[earlier.sum(axis=1) < np.minimum(pending, neighbours)]
            reach *= 2
        stop //= 2
    return members


@jit(fastmath={"reassoc", "contract"})
def _solve(
    between: Array, pairs: Array, across: Array, counts: Array, variance: float
) -> tuple[Array, Array]:
    """One small Cholesky solve for each target. A singular one leaves a NaN variance."""
    targets, width = across.shape
    weights, variances = np.zeros((targets, width)), np.empty(targets)
    lower, inverse = np.empty((width + 1, width + 1)), np.empty(width + 1)
    for target in range(targets):
        size, pair, left = counts[target], 0, variance
        for i in range(size + 1):  # the target itself is the last row
            left = variance
            for j in range(i):
                entry = between[pairs[target, pair + j]] if i < size else across[target, j]
                for k in range(j):
                    entry -= lower[i, k] * lower[j, k]
                lower[i, j] = entry * inverse[j]
                left -= lower[i, j] ** 2
            inverse[i] = 1 / np.sqrt(left)
            pair += i
        variances[target] = left
        for i in range(size - 1, -1, -1):
            weights[target, i] = lower[size, i] * inverse[i]
            for j in range(i):
                lower[size, j] -= weights[target, i] * lower[i, j]
    return weights, variances
