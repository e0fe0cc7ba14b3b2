"""What the proxy says about the unknowns, once its discrepancy is integrated out.

With noise weights ``W``, ``P = K'WK + Q / ratio^2`` and any columns ``F``,

    sigma_a^2 F' Sigma_A^-1 F = F'WF - (K'WF)' P^-1 (K'WF),

which needs only the sparse factor of ``P`` and depends on the parameters only through ``ratio``,
the discrepancy's standard deviation over the noise's. The discrepancy's free part has a flat prior,
so the likelihood is the density of the proxy's orthonormal contrasts.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from tailfield.core.cholesky import SparseCholesky
from tailfield.core.typing import Array, Generator
from tailfield.fusion.proxy import Pattern, ProxyEquation

_DENSE_BELOW = 300  # unknowns; LAPACK is then several times quicker over many columns
_NODES, _PANEL = 13, 1.0  # Chebyshev points on each unit of log ratio: good to about 1e-11
_TABLE_BYTES = 100 * 2**20


class Smoother:
    """The discrepancy ``D_t`` under one pattern of cells, with the noise's variance as the unit."""

    def __init__(self, equation: ProxyEquation, pattern: Pattern) -> None:
        self.columns = equation.discrepancy_columns[pattern.cells]
        self.weighted = sparse.csr_array(self.columns.T * pattern.weights)
        self.seen, self.penalty = self.weighted @ self.columns, equation.surface.penalty

    @cached_property
    def _factor(self) -> tuple[SparseCholesky, Array, Array]:
        factor = SparseCholesky(_holding(self.seen, self.penalty))
        return factor, factor.align(self.seen), factor.align(self.penalty)

    def factor(self, log_ratio: float) -> SparseCholesky:
        """The factor of ``P``."""
        factor, seen, penalty = self._factor
        return factor.refactor(seen + math.exp(-2 * log_ratio) * penalty)

    def explained(self, log_ratio: float, right: Array) -> tuple[Array, float]:
        """``right' P^-1 right`` and ``log|P|``."""
        if len(right) < _DENSE_BELOW:
            matrix = self.seen.toarray() + math.exp(-2 * log_ratio) * self.penalty.toarray()
            root = linalg.cholesky(matrix, lower=True, check_finite=False)
            white = linalg.blas.dtrsm(1.0, root, right, lower=True)
            return white.T @ white, 2 * float(np.log(root.diagonal()).sum())
        factor = self.factor(log_ratio)
        white = factor.whiten(right)
        return white.T @ white, factor.log_determinant()

    def draw(self, log_ratio: float, noise_sd: float, residuals: Array, rng: Generator) -> Array:
        """Draw the coefficients of ``D_t`` given each column of residuals."""
        factor = self.factor(log_ratio)
        white = factor.whiten(self.weighted @ residuals)
        return factor.colour(white + noise_sd * rng.standard_normal(white.shape))


class Evidence:
    """The lower triangle of ``[Z, A]' Sigma_A^-1 [Z, A]`` at unit noise and unit ``beta_1``.

    Attributes
    ----------
    size
        The number of unknowns. The proxy's values are column `size`.
    rows, columns
        The entries that `at` gives.
    count
        The number of contrasts.
    freedom
        The power of ``1 / sigma_a`` in the density.
    """

    size: int
    rows: Array
    columns: Array

    def __init__(self, equation: ProxyEquation) -> None:
        surface = equation.surface
        self.count, self.penalised, self.constant = 0, 0, 0.0
        for pattern, free in zip(equation.patterns, equation.free_terms(), strict=True):
            layers = len(pattern.layers)
            self.count += layers * (len(free) - free.shape[1])
            self.penalised += layers * surface.rank
            self.constant -= layers * (
                surface.log_determinant
                + np.log(pattern.weights).sum()
                + np.linalg.slogdet(free.T @ free)[1]
            )
        self.freedom = self.count

    def at(self, log_ratio: float) -> tuple[Array, float]:
        """The entries, and the log determinant of the contrasts' covariance."""
        raise NotImplementedError

    def tabulate(self, low: float, high: float) -> None:
        """Prepare for many calls with a log ratio in this range."""

    def _prior_terms(self, log_ratio: float) -> float:
        return self.constant + 2 * self.penalised * log_ratio


class ReducedEvidence(Evidence):
    """For a latent field with few coefficients: each ``D_t`` is integrated out beforehand.

    The result is analytic in the log ratio, so a Chebyshev table gives it to rounding error, and a
    sampler then needs no further sparse factor however many cells there are.
    """

    def __init__(self, equation: ProxyEquation) -> None:
        super().__init__(equation)
        self.size, self._blocks = equation.size, []
        links, offset = [], 0
        for pattern in equation.patterns:
            smoother, columns = Smoother(equation, pattern), _gather(equation, pattern)
            right = np.asfortranarray(smoother.weighted @ columns)
            columns *= np.sqrt(pattern.weights)[:, None]
            self._blocks.append((smoother, right, columns.T @ columns, len(pattern.layers)))
            links += [(offset + source, *rest) for source, *rest in _links(equation, pattern)]
            offset += columns.shape[1] ** 2
        source, keys, times = map(np.concatenate, zip(*links, strict=True))
        keys, target = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, self.size + 1)
        self._scatter = sparse.csr_array((times, (target, source)), (len(keys), offset))
        self._panels: dict[int, Array] = {}
        self._recent: dict[float, Array] = {}

    def at(self, log_ratio: float) -> tuple[Array, float]:
        if log_ratio not in self._recent:
            panel, within = divmod(log_ratio / _PANEL, 1.0)
            if (table := self._panels.get(int(panel))) is None:
                found = self._compute(log_ratio)
            else:
                found = np.cos(np.arange(_NODES) * math.acos(2 * within - 1)) @ table
            self._recent = dict([*self._recent.items()][-2:]) | {log_ratio: found}
        found = self._recent[log_ratio]
        return found[:-1], found[-1] + self._prior_terms(log_ratio)

    def tabulate(self, low: float, high: float) -> None:
        angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
        to_series = np.linalg.inv(np.cos(np.outer(angles, np.arange(_NODES))))
        wanted = range(math.floor(low / _PANEL), math.floor(high / _PANEL) + 1)
        for panel in sorted(wanted, key=lambda panel: abs(panel + 0.5 - (low + high) / 2 / _PANEL)):
            room = 8 * _NODES * len(self.rows) * (len(self._panels) + 1) <= _TABLE_BYTES
            if room and panel not in self._panels:
                nodes = _PANEL * (panel + (1 + np.cos(angles)) / 2)
                self._panels[panel] = to_series @ np.array([self._compute(at) for at in nodes])
        self._recent = {}

    def profile(self, log_ratio: float) -> tuple[float, float]:
        """The deviance and noise variance if the proxy were all discrepancy and noise."""
        squares, determinant = 1e-6 * self.count, self._prior_terms(log_ratio)
        for smoother, right, whole, layers in self._blocks:
            explained, log_determinant = smoother.explained(log_ratio, right[:, -layers:])
            squares += np.trace(whole[-layers:, -layers:] - explained)
            determinant += layers * log_determinant
        return determinant + self.count * math.log(squares), squares / self.count

    def _compute(self, log_ratio: float) -> Array:
        grams, determinant = [], 0.0
        for smoother, right, whole, layers in self._blocks:
            explained, log_determinant = smoother.explained(log_ratio, right)
            grams.append((whole - explained).ravel())
            determinant += layers * log_determinant
        return np.append(self._scatter @ np.concatenate(grams), determinant)


class JointEvidence(Evidence):
    """For a latent MRF: the discrepancy joins the unknowns, and one sparse factor takes both."""

    def __init__(self, equation: ProxyEquation) -> None:
        super().__init__(equation)
        (pattern,) = equation.patterns
        cells, first, surface = pattern.cells, equation.size, equation.surface
        self.size, self.freedom = first + surface.size, len(cells) + surface.rank
        parts = (
            equation.latent_columns[cells],
            equation.signal[0, cells],
            equation.bias[0, cells],
            equation.discrepancy_columns[cells],
            equation.values[0, cells, None],
        )
        own = np.arange(first, self.size + 1)
        places = np.r_[equation.moments[0], equation.signal_places, equation.bias_places, own]
        found = sparse.hstack([sparse.coo_array(part) for part in parts], format="coo")
        shape = (len(cells), self.size + 1)
        design = sparse.csr_array((found.data, (found.row, places[found.col])), shape)
        padding = sparse.csr_array((first, first)), surface.penalty, sparse.csr_array((1, 1))
        # As real and imaginary parts, the two matrices come out on one pattern.
        both = (design.T * pattern.weights) @ design + 1j * sparse.block_diag(padding)
        both = sparse.tril(both, format="coo")
        self.rows, self.columns = both.row.astype(np.int64), both.col.astype(np.int64)
        self._seen, self._penalty = both.data.real.copy(), both.data.imag.copy()

    def at(self, log_ratio: float) -> tuple[Array, float]:
        entries = self._seen + math.exp(-2 * log_ratio) * self._penalty
        return entries, self._prior_terms(log_ratio)


def evidence_of(equation: ProxyEquation) -> Evidence:
    """The evidence in the form that suits the latent field."""
    joint = sparse.issparse(equation.latent_columns)
    return JointEvidence(equation) if joint else ReducedEvidence(equation)


def _holding(seen: sparse.sparray, penalty: sparse.sparray) -> sparse.sparray:
    """A positive definite matrix whose pattern holds both."""
    pattern = abs(seen) + abs(penalty)
    return pattern + sparse.diags_array(1 + pattern.sum(axis=1))


def _gather(equation: ProxyEquation, pattern: Pattern) -> Array:
    """The common discrepancy, the latent basis, each layer's covariates, and then its values."""
    cells, at = pattern.cells, np.ix_(pattern.layers, pattern.cells)
    common = equation.discrepancy_columns[cells][:, : len(equation.common_places)].toarray()
    covariates = np.concatenate([equation.signal[at], equation.bias[at]], axis=2)
    return np.hstack([common, equation.latent_columns[cells], *covariates, equation.values[at].T])


def _links(equation: ProxyEquation, pattern: Pattern) -> list[tuple[Array, Array, Array]]:
    """Where the products of `_gather`'s columns go: their places, their entries, and how often."""
    common, layers = equation.common_places, len(pattern.layers)
    shared = len(common) + equation.moments.shape[1]
    slopes = np.r_[equation.signal_places, equation.bias_places]
    width = shared + layers * (len(slopes) + 1)

    def link(own: Array, places: Array, pairs: Array, times: int) -> tuple[Array, Array, Array]:
        ends = places[pairs]
        keys = ends.max(axis=0) * (equation.size + 1) + ends.min(axis=0)
        return own[pairs[0]] * width + own[pairs[1]], keys, np.full(len(keys), float(times))

    pairs = np.array(np.tril_indices(shared + len(slopes) + 1))
    among_common = pairs[0] < len(common)
    links = [link(np.arange(len(common)), common, pairs[:, among_common], layers)]
    for number, layer in enumerate(pattern.layers):
        covariates = shared + number * len(slopes) + np.arange(len(slopes))
        own = np.r_[np.arange(shared), covariates, width - layers + number]
        places = np.r_[common, equation.moments[layer], slopes, equation.size]
        links.append(link(own, places, pairs[:, ~among_common], 1))
    return links
