"""Sparse Cholesky factorisation by CHOLMOD: analyse once, refactor many times.

A symmetric positive definite ``A`` is factored as ``P A P' = L L'``, where the permutation ``P``
keeps ``L`` sparse. Read as a precision, ``A`` defines the Gaussian ``N(0, A^-1)``, whose draws and
marginal variances come from the same factor (Rue and Held 2005, chapter 2).

CHOLMOD is reached through ``cvxopt`` or ``scikit-sparse``, as the ``cholesky`` setting says.
"""

from __future__ import annotations

import os
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.linalg import lapack

from tailfield.core import settings
from tailfield.data import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """The matrix is not positive definite, to working precision."""


class SparseCholesky:
    """The Cholesky factor of a sparse symmetric positive definite matrix.

    The object can be pickled and copied: the factor is then rebuilt when it is next needed.

    Parameters
    ----------
    matrix
        Only its lower triangle is read. Stored zeros count as part of the pattern.
    reorder
        False keeps the given order, which for a band with a dense border beats CHOLMOD's guess.

    Attributes
    ----------
    lower
        The lower triangle of the matrix last factored, in sorted CSC form.

    Examples
    --------
    >>> matrix = sparse.csc_array([[4.0, 2.0], [2.0, 2.0]])
    >>> factor = SparseCholesky(matrix)
    >>> factor.solve([6.0, 4.0]).round(12)
    array([1., 1.])
    >>> factor.refactor(2 * matrix).marginal_variances().round(12)
    array([0.25, 0.5 ])
    """

    def __init__(self, matrix: sparse.sparray, *, reorder: bool = True) -> None:
        self.lower, self._reorder = _lower_triangle(matrix), reorder
        self.size: int = self.lower.shape[0]
        self._library = settings.current().cholesky
        self._binding: _Binding | None = None
        self._is_factored = False
        self._factored()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lower": self.lower.copy(), "_binding": None, "_is_factored": False}

    def refactor(self, matrix: sparse.sparray | Floats) -> SparseCholesky:
        """Factor another matrix in place, reusing the analysis.

        Give a sparse matrix whose entries lie within the first one's pattern or, faster, a vector
        to stand in for ``lower.data``.
        """
        values = self.align(matrix) if sparse.issparse(matrix) else matrix
        self.lower.data[:] = values
        self._is_factored = False
        self._factored()
        return self

    def align(self, matrix: sparse.sparray) -> Floats:
        """The lower triangle of ``matrix`` as a vector laid out like ``lower.data``.

        Weighted sums of such vectors feed `refactor` with no sparse arithmetic.
        """
        other = _lower_triangle(matrix)
        other.eliminate_zeros()
        known, wanted = _entry_keys(self.lower), _entry_keys(other)
        places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        if other.shape != self.lower.shape or (known[places] != wanted).any():
            raise ValueError("The matrix has entries outside the pattern that was analysed.")
        values = np.zeros(len(known))
        values[places] = other.data
        return values

    def solve(self, right: ArrayLike) -> Floats:
        """``A^-1 right``, for a vector or for the columns of a matrix."""
        return self._apply("solve", right)

    def whiten(self, right: ArrayLike) -> Floats:
        """``w = L^-1 P right``, so that ``w'w = right' A^-1 right``, at half a solve's cost."""
        return self._apply("whiten", right)

    def colour(self, white: ArrayLike) -> Floats:
        """``P' L'^-1 white``, which turns standard normal columns into draws of ``N(0, A^-1)``."""
        return self._apply("colour", white)

    def draw(self, rng: np.random.Generator, n: int | None = None) -> Floats:
        """One draw of ``N(0, A^-1)``, or ``n`` of them along the first axis."""
        return self.colour(rng.standard_normal(self.size if n is None else (n, self.size)).T).T

    def log_determinant(self) -> float:
        """``log |A|``."""
        return self._factored().log_determinant()

    def marginal_variances(self) -> Floats:
        """The diagonal of ``A^-1``, by selected inversion."""
        triangle, order = self._factored().triangle()
        variances = np.empty(self.size)
        variances[order] = _invert_on_pattern(triangle).diagonal()
        return variances

    def selected_inverse(self) -> sparse.csc_array:
        """The entries of ``A^-1`` on a symmetric pattern that includes that of ``A``."""
        triangle, order = self._factored().triangle()
        half = _invert_on_pattern(triangle)
        whole = (half + sparse.tril(half, -1).T).tocoo()
        return sparse.csc_array((whole.data, (order[whole.row], order[whole.col])), whole.shape)

    def _factored(self) -> _Binding:
        if self._binding is None:
            self._binding = _BINDINGS[self._library](self.lower, self._reorder)
        if not self._is_factored:
            if not np.isfinite(self.lower.data).all():
                raise NotPositiveDefiniteError("The matrix has entries that are not finite.")
            if not self._binding.factor(self.lower):
                raise NotPositiveDefiniteError("The matrix is not positive definite.")
            self._is_factored = True
        return self._binding

    def _apply(self, operation: str, right: ArrayLike) -> Floats:
        right = np.asarray(right, dtype=float)
        if right.ndim not in (1, 2) or len(right) != self.size:
            raise ValueError(f"Expected {self.size} rows, not an array of shape {right.shape}.")
        if right.size == 0:
            return right.copy()
        columns = np.asfortranarray(right.reshape(self.size, -1))
        return getattr(self._factored(), operation)(columns).reshape(right.shape)


class _Binding(Protocol):
    """What a route to CHOLMOD provides. `triangle` gives ``L`` and the order of its rows."""

    def __init__(self, lower: sparse.csc_array, reorder: bool) -> None: ...
    def factor(self, lower: sparse.csc_array) -> bool: ...
    def solve(self, right: Floats) -> Floats: ...
    def whiten(self, right: Floats) -> Floats: ...
    def colour(self, white: Floats) -> Floats: ...
    def log_determinant(self) -> float: ...
    def triangle(self) -> tuple[sparse.csc_array, Integers]: ...


class _Cvxopt:
    """CHOLMOD as shipped inside cvxopt's wheel."""

    _FULL, _LOWER, _UPPER, _PERMUTE, _UNPERMUTE = 0, 4, 5, 7, 8

    def __init__(self, lower: sparse.csc_array, reorder: bool) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        self._cholmod, self._dense = cholmod, matrix
        entries = lower.tocoo()
        rows, columns = (matrix(index.astype(np.int64)) for index in entries.coords)
        self._matrix = spmatrix(matrix(entries.data), rows, columns, lower.shape)
        self._given = {} if reorder else {"p": matrix(np.arange(lower.shape[0], dtype=np.int64))}
        self._factor = self._analyse()

    def _analyse(self) -> Any:
        # cvxopt's options are global, and belong to whoever else is using it.
        options = self._cholmod.options
        theirs = dict(options)
        options.update(supernodal=2, nmethods=1 if self._given else 0)
        try:
            return self._cholmod.symbolic(self._matrix, **self._given)
        finally:
            options.clear()
            options.update(theirs)

    def factor(self, lower: sparse.csc_array) -> bool:
        self._matrix.V = self._dense(lower.data)
        try:
            self._cholmod.numeric(self._matrix, self._factor)
        except ArithmeticError:
            return False
        return True

    def _run(self, right: Floats, *systems: int) -> Floats:
        work = self._dense(right)
        for system in systems:
            self._cholmod.solve(self._factor, work, sys=system)
        return np.asarray(work)

    def solve(self, right: Floats) -> Floats:
        return self._run(right, self._FULL)

    def whiten(self, right: Floats) -> Floats:
        return self._run(right, self._PERMUTE, self._LOWER)

    def colour(self, white: Floats) -> Floats:
        return self._run(white, self._UPPER, self._UNPERMUTE)

    def log_determinant(self) -> float:
        return 2 * float(np.log(np.asarray(self._cholmod.diag(self._factor))).sum())

    def triangle(self) -> tuple[sparse.csc_array, Integers]:
        size = self._matrix.size[0]
        order = self._run(np.arange(size, dtype=float), self._PERMUTE).ravel().astype(np.intp)
        spare = self._analyse()  # getfactor empties the factor that it is given
        self._cholmod.numeric(self._matrix, spare)
        starts, rows, values = (np.ravel(part) for part in self._cholmod.getfactor(spare).CCS)
        return sparse.csc_array((values, rows, starts), (size, size)), order


class _ScikitSparse:
    """The system's CHOLMOD, through scikit-sparse 0.4."""

    def __init__(self, lower: sparse.csc_array, reorder: bool) -> None:
        self._cholmod = _import_scikit_sparse()
        self._matrix = sparse.csc_matrix(lower, copy=True)
        order = "amd" if reorder else "natural"
        self._factor = self._cholmod.analyze(self._matrix, "supernodal", ordering_method=order)

    def factor(self, lower: sparse.csc_array) -> bool:
        self._matrix.data[:] = lower.data
        try:
            self._factor.cholesky_inplace(self._matrix)
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return False
        return True

    def solve(self, right: Floats) -> Floats:
        return self._factor.solve_A(right)

    def whiten(self, right: Floats) -> Floats:
        return self._factor.solve_L(self._factor.apply_P(right), use_LDLt_decomposition=False)

    def colour(self, white: Floats) -> Floats:
        return self._factor.apply_Pt(self._factor.solve_Lt(white, use_LDLt_decomposition=False))

    def log_determinant(self) -> float:
        return float(self._factor.logdet())

    def triangle(self) -> tuple[sparse.csc_array, Integers]:
        return sparse.csc_array(self._factor.copy().L()), self._factor.P()


_BINDINGS: dict[str, type[_Binding]] = {"cvxopt": _Cvxopt, "scikit-sparse": _ScikitSparse}


def _import_scikit_sparse() -> Any:
    """Load it with OpenMP held to one thread: Debian's CHOLMOD otherwise always starts four."""
    theirs = os.environ.get("OMP_THREAD_LIMIT")
    os.environ.setdefault("OMP_THREAD_LIMIT", "1")
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise InputError(
            'The cholesky setting is "scikit-sparse", which is not installed. Install '
            'SuiteSparse and then tailfield[sparse], or go back to "cvxopt".'
        ) from error
    finally:
        if theirs is None:
            del os.environ["OMP_THREAD_LIMIT"]
    return cholmod


def _lower_triangle(matrix: sparse.sparray) -> sparse.csc_array:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A Cholesky factor needs a square matrix, not {matrix.shape}.")
    lower = sparse.csc_array(sparse.tril(matrix), dtype=float)
    lower.sum_duplicates()
    return lower


def _entry_keys(matrix: sparse.csc_array) -> NDArray[np.int64]:
    """One increasing integer for each stored entry."""
    columns = np.repeat(np.arange(matrix.shape[1], dtype=np.int64), np.diff(matrix.indptr))
    return columns * matrix.shape[0] + matrix.indices


def _invert_on_pattern(triangle: sparse.csc_array) -> sparse.csc_array:
    """``(L L')^-1`` on the pattern of ``L``: Takahashi's recursion, a supernode at a time.

    A supernode is a run of columns with the same rows below it. The inverse on those rows is part
    of its parent's dense block, so blocks are handed down the elimination tree and then freed.
    """
    triangle.sort_indices()
    starts, rows, size = triangle.indptr, triangle.indices, triangle.shape[0]
    counts = np.diff(starts)
    parent = np.where(counts > 1, rows[np.minimum(starts[:-1] + 1, len(rows) - 1)], -1)
    continues = (counts[:-1] == counts[1:] + 1) & (parent[:-1] == np.arange(1, size))
    edges = np.concatenate([[0], np.flatnonzero(~continues) + 1, [size]])
    parents = np.searchsorted(edges, parent[edges[1:] - 1], side="right") - 1
    waiting = np.bincount(parents[parents >= 0], minlength=len(parents))
    blocks: dict[int, tuple[Integers, Floats]] = {}
    inverse = triangle.copy()
    for node in range(len(parents) - 1, -1, -1):
        first, width, above = edges[node], edges[node + 1] - edges[node], parents[node]
        span = slice(starts[first], starts[first + width])
        members = rows[starts[first] : starts[first + 1]]
        stored = np.arange(len(members)) >= np.arange(width)[:, None]
        panel = np.zeros(stored.shape)
        panel[stored] = triangle.data[span]
        root_inverse = lapack.dtrtri(panel[:, :width])[0]
        block = np.empty((len(members), len(members)))
        block[:width, :width] = root_inverse @ root_inverse.T
        if above >= 0:
            places = np.searchsorted(blocks[above][0], members[width:])
            block[width:, width:] = blocks[above][1][places[:, None], places]
            slopes = root_inverse @ panel[:, width:]
            block[:width, width:] = -slopes @ block[width:, width:]
            block[width:, :width] = block[:width, width:].T
            block[:width, :width] -= slopes @ block[width:, :width]
            waiting[above] -= 1
            if waiting[above] == 0:
                del blocks[above]
        inverse.data[span] = block[:width][stored]
        if waiting[node]:
            blocks[node] = members, block
    return inverse
