"""Sparse precision matrices of Markov random fields (Rue and Held 2005, chapters 1 and 3).

On a grid, ``shape`` and ``spacing`` are in ``(y, x)`` order, cells are numbered row by row, and a
boolean ``mask`` keeps the cells where it is true. Each matrix is a sum of squared differences,
scaled to approximate an integral, so that its meaning does not depend on the resolution.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, ndimage, sparse, spatial

from tailfield.core.cholesky import SparseCholesky

Floats = NDArray[np.float64]
Shape = tuple[int, int]
Spacing = tuple[float, float]


def thin_plate(
    shape: Shape, spacing: Spacing = (1.0, 1.0), mask: ArrayLike | None = None
) -> sparse.csc_array:
    """The bending energy of a thin plate, ``Dxx'Dxx + 2 Dxy'Dxy + Dyy'Dyy``.

    Only differences that fit inside the grid and mask are kept. Planes cost nothing, so on a full
    grid the rank is three less than the number of cells; see `thin_plate_null_space`.

    Examples
    --------
    >>> thin_plate((5, 6)).diagonal().reshape(5, 6)[:3, :3]
    array([[ 4., 10., 11.],
           [10., 18., 19.],
           [11., 19., 20.]])
    """
    dy, dx = spacing
    stencils = (
        np.array([[1.0, -2.0, 1.0]]) / dx**2,
        np.array([[1.0], [-2.0], [1.0]]) / dy**2,
        np.array([[1.0, -1.0], [-1.0, 1.0]]) / (dx * dy),
    )
    xx, yy, xy = (_differences(shape, mask, stencil) for stencil in stencils)
    return sparse.csc_array(dx * dy * (xx.T @ xx + 2 * xy.T @ xy + yy.T @ yy))


def thin_plate_null_space(shape: Shape, mask: ArrayLike | None = None) -> Floats:
    """Orthonormal columns spanning the surfaces that `thin_plate` does not penalise.

    These are the planes on a full grid. A mask can free more: islands, and strands that hinge.
    """
    kept = _kept(shape, mask)
    # Full 2 x 2 blocks that share edges can only move together, as one plane.
    squares, count = ndimage.label(kept[1:, 1:] & kept[1:, :-1] & kept[:-1, 1:] & kept[:-1, :-1])
    corners = [np.pad(squares, ((i, 1 - i), (j, 1 - j))) for i in (0, 1) for j in (0, 1)]
    plates = np.max(corners, axis=0)[kept]
    plane = np.column_stack([np.ones(len(plates)), np.argwhere(kept)])
    pieces = [np.flatnonzero(plates == plate) for plate in range(1, count + 1)]
    loose = np.flatnonzero(plates == 0)
    blocks = [linalg.orth(plane[cells]) for cells in pieces if len(cells)]
    motions = sparse.block_diag([*blocks, sparse.eye_array(len(loose))], format="csr")
    motions = motions[np.argsort(np.concatenate([*pieces, loose]))]
    energy, modes = linalg.eigh((motions.T @ thin_plate(shape, mask=mask) @ motions).toarray())
    return motions @ modes[:, energy < 1e-12]


def car(
    shape: Shape,
    spacing: Spacing = (1.0, 1.0),
    mask: ArrayLike | None = None,
    *,
    dependence: float = 1.0,
) -> sparse.csc_array:
    """The conditional autoregression on four neighbours; see `car_on_graph`."""
    return car_on_graph(grid_adjacency(shape, spacing, mask), dependence=dependence)


def car_on_knots(knots: ArrayLike, *, dependence: float = 1.0) -> sparse.csc_array:
    """The conditional autoregression on scattered points; see `knot_adjacency`."""
    return car_on_graph(knot_adjacency(knots), dependence=dependence)


def car_on_graph(adjacency: sparse.sparray, *, dependence: float = 1.0) -> sparse.csc_array:
    """``M - dependence * W``, for weights ``W`` with row sums on the diagonal of ``M``.

    It is proper for a dependence below one, if every node has a neighbour. At one it is intrinsic:
    the level of each connected piece is free.
    """
    return sparse.csc_array(sparse.diags_array(adjacency.sum(axis=1)) - dependence * adjacency)


def car_spectrum(adjacency: sparse.sparray) -> Floats:
    """The eigenvalues ``e`` of ``M^-1 W`` on a small graph.

    With them, ``log|M - dependence * W| = log|M| + sum(log(1 - dependence * e))``.
    """
    return linalg.eigvalsh(adjacency.toarray(), np.diag(adjacency.sum(axis=1)))


def grid_adjacency(
    shape: Shape, spacing: Spacing = (1.0, 1.0), mask: ArrayLike | None = None
) -> sparse.csc_array:
    """Weights between cells that share an edge: its length over the distance between them."""
    dy, dx = spacing
    along_x = _differences(shape, mask, np.array([[1.0, -1.0]]))
    along_y = _differences(shape, mask, np.array([[1.0], [-1.0]]))
    upper = -sparse.triu(dy / dx * along_x.T @ along_x + dx / dy * along_y.T @ along_y, 1)
    return sparse.csc_array(upper + upper.T)


def knot_adjacency(knots: ArrayLike) -> sparse.csc_array:
    """Ones between distinct points with no third in or on the circle that has them as diameter.

    This, the Gabriel graph, is always connected, and gives four neighbours on a lattice.
    """
    points = np.asarray(knots, dtype=float)
    count = len(points)
    points = (points - points.mean(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    # Three far corners let knots along one line be triangulated, and are in nobody's circle.
    padded = np.vstack([points, [[-9.0, -8.0], [9.0, -7.0], [1.0, 9.0]]])
    triangles = spatial.Delaunay(padded).simplices
    pairs = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
    pairs = pairs[pairs[:, 1] < count]
    nearest = spatial.KDTree(padded).query(padded[pairs].mean(axis=1), k=3)[0]
    pairs = pairs[nearest[:, 2] > nearest[:, 1] * (1 + 1e-7)]
    upper = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return sparse.csc_array(upper + upper.T)


def ar1(times: int | ArrayLike, correlation: float) -> sparse.csc_array:
    """The precision of a stationary autoregression with unit variance.

    ``times`` is a count of regular steps, or increasing times in units of one step. Values ``gap``
    apart have correlation ``correlation ** gap``.

    Examples
    --------
    >>> np.linalg.inv(ar1([0, 1, 3], 0.5).toarray())[0].round(12)
    array([1.   , 0.5  , 0.125])
    """
    gaps = np.ones(times - 1) if isinstance(times, int | np.integer) else np.diff(times)
    diagonal, beside, _ = ar1_bands(gaps, correlation)
    return sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csc")


def ar1_bands(gaps: Floats, correlation: float) -> tuple[Floats, Floats, float]:
    """The diagonal, off-diagonal and log-determinant of `ar1`, from the gaps between times."""
    carried = correlation**gaps
    innovation = 1 / (1 - carried**2)
    diagonal = np.concatenate([[1.0], innovation])
    diagonal[:-1] += carried**2 * innovation
    return diagonal, -carried * innovation, float(np.log(innovation).sum())


def make_proper(
    precision: sparse.sparray, null_space: Floats, anchors: ArrayLike
) -> sparse.csc_array:
    """Give an intrinsic field unit variance and a proper prior, keeping its sparsity.

    The field is scaled so that its variance about the null space averages one over the cells. The
    values at the ``anchors``, one cell for each orthonormal column of ``null_space``, are then made
    independent standard normal. That fixes the free surfaces and leaves the law of the rest alone.
    """
    pins = np.zeros(precision.shape[0])
    pins[np.asarray(anchors)] = 1.0
    factor = SparseCholesky(precision + sparse.diags_array(pins * precision.diagonal().max()))
    spread = factor.marginal_variances().sum() - (factor.whiten(null_space) ** 2).sum()
    return sparse.csc_array(precision * (spread / len(pins)) + sparse.diags_array(pins))


def _kept(shape: Shape, mask: ArrayLike | None) -> NDArray[np.bool_]:
    kept = np.ones(shape, dtype=bool) if mask is None else np.asarray(mask, dtype=bool)
    if kept.shape != tuple(shape):
        raise ValueError(f"The mask has shape {kept.shape}, but the grid has shape {shape}.")
    return kept


def _differences(shape: Shape, mask: ArrayLike | None, stencil: Floats) -> sparse.csr_array:
    """A row for each placement of the stencil that lies wholly on kept cells."""
    kept = _kept(shape, mask)
    numbers = np.where(kept, np.cumsum(kept).reshape(shape) - 1, -1)
    numbers = np.pad(numbers, (0, 2), constant_values=-1)
    cells = np.lib.stride_tricks.sliding_window_view(numbers, stencil.shape)
    cells = cells.reshape(-1, stencil.size)
    cells = cells[(cells >= 0).all(axis=1)]
    starts = stencil.size * np.arange(len(cells) + 1)
    weights = np.tile(stencil.ravel(), len(cells))
    return sparse.csr_array((weights, cells.ravel(), starts), (len(cells), int(kept.sum())))
