"""The marginal likelihood of stations and proxy, with every field and coefficient integrated out.

Given the parameters, the unknowns ``x`` of `Layout` are Gaussian with a sparse precision, the sum
of their prior's, the stations' ``H'WH / sigma_y^2`` and the proxy's `Evidence`. Its pattern never
changes, so each likelihood is a weighted sum of stored entries and one numerical factorisation.
The slides call this precision ``V_b^-1``. They sample the site effects; here those go too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailfield.core.cholesky import SparseCholesky
from tailfield.core.precisions import ar1_bands
from tailfield.core.typing import Array, Generator
from tailfield.fusion.bases import Basis
from tailfield.fusion.evidence import Evidence, evidence_of
from tailfield.fusion.layout import Layout
from tailfield.fusion.parameters import COEFFICIENT_SD, Parameters
from tailfield.fusion.proxy import ProxyEquation


class _Term(NamedTuple):
    """Entries that are divided by the square of one parameter, or by none."""

    rows: Array
    columns: Array
    entries: Array
    sd: str | None
    rank: int
    log_determinant: float


class Likelihood:
    """The density of the standardised data, and the law of the unknowns given them.

    Parameters
    ----------
    design, values, weights
        The stations' equation: ``values ~ N(design @ x, noise_sd^2 / weights)``.
    """

    def __init__(
        self,
        layout: Layout,
        design: sparse.csr_array,
        values: Array,
        weights: Array,
        equation: ProxyEquation | None = None,
    ) -> None:
        self.evidence: Evidence | None = None if equation is None else evidence_of(equation)
        self.size = layout.size if self.evidence is None else self.evidence.size
        self.count = len(values) + (0 if self.evidence is None else self.evidence.count)
        self.parameters = _parameters(layout, equation)
        self._gaps, self._basis = np.diff(layout.steps), layout.basis
        self._terms = [self._readings(design, values, weights), *_priors(layout, equation)]
        entries = [(term.rows, term.columns) for term in self._terms]
        if layout.clock is not None:
            now, field = layout.moments, np.broadcast_to(layout.field, layout.moments.shape)
            entries += [(now, now), (now[1:], now[:-1]), (field, now), (field[0], field[0])]
        if self.evidence is not None:
            rows, columns = self.evidence.rows, self.evidence.columns
            entries.append((rows, columns))
            self._powers = (rows < layout.size).astype(np.intp) + (columns < layout.size)
        self._analyse(entries)

    def _readings(self, design: sparse.csr_array, values: Array, weights: Array) -> _Term:
        """The products of the design and of the values, which stand in column `size`."""
        unused = sparse.csr_array((len(values), self.size - design.shape[1]))
        whole = sparse.hstack([design, unused, sparse.csr_array(values[:, None])], format="csr")
        gram = (whole.T * weights) @ whole
        return _term(gram, 0, "noise_sd", float(np.log(weights).sum()), len(values))

    def _analyse(self, entries: list[tuple[Array, Array]]) -> None:
        """Find each entry's place in one vector: the precision, the score, the sum of squares."""
        size = self.size
        rows, columns = (
            np.concatenate([np.ravel(pair[side]) for pair in entries]).astype(np.int64)
            for side in (0, 1)
        )
        within = rows < size
        keys, found = np.unique(columns[within] * size + rows[within], return_inverse=True)
        places = len(keys) + columns
        places[within] = found
        self._places = np.split(places, np.cumsum([np.size(pair[0]) for pair in entries])[:-1])
        columns, rows = np.divmod(keys, size)
        identity = sparse.csc_array(((rows == columns) * 1.0, (rows, columns)), (size, size))
        self._factor, self._stored = (
            SparseCholesky(identity, reorder=not len(self._gaps)),
            len(keys),
        )

    def __call__(self, values: dict[str, float]) -> float:
        """The log likelihood at these parameters, on which `mean` and `draw` then condition."""
        total, deviance = np.zeros(self._stored + self.size + 1), 0.0
        for term, places in zip(self._terms, self._places, strict=False):
            variance = 1.0 if term.sd is None else values[term.sd] ** 2
            total[places] += term.entries / variance
            deviance += term.rank * math.log(variance) - term.log_determinant
        if "autocorrelation" in values:
            deviance += self._add_changes(total, values)
        if self.evidence is not None:
            entries, log_determinant = self.evidence.at(values.get("log_ratio", 0.0))
            variance = values["proxy_noise_sd"] ** 2
            factors = values["multiplicative_bias"] ** np.arange(3) / variance
            total[self._places[-1]] += entries * factors[self._powers]
            deviance += log_determinant + self.evidence.freedom * math.log(variance)
        self._factor.refactor(total[: self._stored])
        self._white = self._factor.whiten(total[self._stored : -1])
        deviance += self._factor.log_determinant() + total[-1] - self._white @ self._white
        return -0.5 * (deviance + self.count * math.log(2 * math.pi))

    def _add_changes(self, total: Array, values: dict[str, float]) -> float:
        """Add the autoregression of each time's coefficients about the persistent ones."""
        own, next_time, persistent, among_persistent = self._places[len(self._terms) :][:4]
        precisions = change_sds(values, self._basis) ** -2.0
        diagonal, beside, log_determinant = ar1_bands(self._gaps, values["autocorrelation"])
        sums = diagonal + np.append(beside, 0.0) + np.append(0.0, beside)
        total[own] += np.outer(diagonal, precisions).ravel()
        total[next_time] += np.outer(beside, precisions).ravel()
        total[persistent] -= np.outer(sums, precisions).ravel()
        total[among_persistent] += sums.sum() * precisions
        return -len(precisions) * log_determinant - len(diagonal) * np.log(precisions).sum()

    def mean(self) -> Array:
        """The conditional mean of the unknowns."""
        return self._factor.colour(self._white)

    def draw(self, n: int, rng: Generator) -> Array:
        """Conditional draws of the unknowns, on the first axis."""
        return self._factor.colour((self._white + rng.standard_normal((n, self.size))).T).T


def change_sds(values: dict[str, float], basis: Basis) -> Array:
    """The standard deviation in time of each of the latent field's coefficients."""
    sds = np.full(basis.size, values["field_change_sd"])
    sds[0] = values["level_change_sd"]
    if basis.trend_terms > 1:
        sds[1 : basis.trend_terms] = values["tilt_change_sd"]
    return sds


def _parameters(layout: Layout, equation: ProxyEquation | None) -> Parameters:
    names = ["noise_sd", "field_sd"] + ["site_sd"] * bool(len(layout.sites))
    if layout.clock is not None:
        names += ["level_change_sd"] + ["tilt_change_sd"] * (layout.basis.trend_terms > 1)
        names += ["field_change_sd", "autocorrelation"]
    if equation is None:
        return Parameters(tuple(names))
    names += ["multiplicative_bias", "proxy_noise_sd"]
    if not equation.surface.rank:
        return Parameters(tuple(names))
    names += ["discrepancy_sd"] + ["common_discrepancy_sd"] * bool(len(equation.common_places))
    # About the inverse of the penalty's geometric mean eigenvalue.
    return Parameters(tuple(names), roughness=2 / equation.surface.penalty.diagonal().max())


def _priors(layout: Layout, equation: ProxyEquation | None) -> list[_Term]:
    basis = layout.basis
    vague = np.r_[layout.field[: basis.trend_terms], layout.slopes]
    if equation is not None:
        vague = np.r_[vague, equation.bias_places]
    precision = np.full(len(vague), COEFFICIENT_SD**-2)
    terms = [
        _Term(vague, vague, precision, None, len(vague), float(np.log(precision).sum())),
        _term(
            basis.penalty, layout.field[0] + basis.trend_terms, "field_sd", basis.log_determinant
        ),
    ]
    if sites := len(layout.sites):
        terms.append(_term(sparse.eye_array(sites), layout.sites[0], "site_sd", 0.0))
    if equation is not None and len(equation.common_places):
        # Each time's own free part absorbs the common one's, so pinning that changes nothing.
        surface, first = equation.surface, equation.common_places[0]
        terms.append(_term(surface.pinned, first, "common_discrepancy_sd", surface.log_determinant))
    return terms


def _term(
    matrix: sparse.sparray, first: int, sd: str, log_determinant: float, count: int | None = None
) -> _Term:
    lower = sparse.tril(matrix, format="coo")
    count = matrix.shape[0] if count is None else count
    return _Term(lower.row + first, lower.col + first, lower.data, sd, count, log_determinant)
