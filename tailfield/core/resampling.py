"""Read grids between their cell centres, with the exact slopes of the interpolant.

Positions are in cells, with centres at whole numbers. Beyond its edge a grid keeps the value of
the nearest edge cell; pad it first for any other behaviour.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from tailfield.core.compiled import jit
from tailfield.core.typing import Array

Interpolation: TypeAlias = Literal["bilinear", "bicubic"]


def resample(
    fields: Array, column: Array, row: Array, method: Interpolation = "bilinear"
) -> tuple[Array, Array]:
    """Interpolate fields of shape (field, y, x), which have no missing values.

    Returns the values, with shape (field, *positions), and their derivatives by column and by row,
    with shape (2, field, *positions). "bicubic" is the Catmull-Rom spline, whose slopes are
    continuous and which can overshoot at a sharp edge.

    Examples
    --------
    >>> plane = np.array([[[0.0, 1, 2], [10, 11, 12]]])
    >>> values, slopes = resample(plane, np.array([1.5]), np.array([0.25]))
    >>> values.ravel(), slopes.ravel()
    (array([4.]), array([ 1., 10.]))
    """
    fields, across, up = (np.ascontiguousarray(a, dtype=float) for a in (fields, column, row))
    if across.shape != up.shape or min(fields.shape[1:]) < 2:
        raise ValueError("Resampling needs a row for each column, and at least 2 by 2 cells.")
    found = np.empty((3, len(fields), across.size))
    kernel = {"bilinear": _bilinear, "bicubic": _bicubic}[method]
    for index, field in enumerate(fields):
        kernel(field, across.ravel(), up.ravel(), found[0, index], found[1, index], found[2, index])
    found = found.reshape(3, len(fields), *across.shape)
    return found[0], found[1:]


@jit(inline="always")
def _bracket(position: float, length: int) -> tuple[int, float, float]:
    """The cell at or before a position, the way to the next, and 1 on the grid or 0 off it."""
    held = min(position, length - 1.0) if position > 0 else 0.0
    cell = min(int(held), length - 2)
    return cell, held - cell, 1.0 if abs(held - position) < 1e-9 else 0.0


@jit
def _bilinear(
    field: Array, column: Array, row: Array, value: Array, by_column: Array, by_row: Array
) -> None:
    for k in range(column.size):
        i, east, inside_x = _bracket(column[k], field.shape[1])
        j, north, inside_y = _bracket(row[k], field.shape[0])
        rise_below, rise_above = (
            field[j, i + 1] - field[j, i],
            field[j + 1, i + 1] - field[j + 1, i],
        )
        below, above = field[j, i] + east * rise_below, field[j + 1, i] + east * rise_above
        value[k] = below + north * (above - below)
        by_column[k] = inside_x * (rise_below + north * (rise_above - rise_below))
        by_row[k] = inside_y * (above - below)


@jit(inline="always")
def _cubic(a: float, b: float, c: float, d: float, t: float) -> tuple[float, float]:
    """The Catmull-Rom spline through four values, and its slope, a share `t` from `b` to `c`."""
    first, second, third = (c - a) / 2, a - 2.5 * b + 2 * c - d / 2, 1.5 * (b - c) + (d - a) / 2
    return b + t * (first + t * (second + t * third)), first + t * (2 * second + 3 * t * third)


@jit
def _bicubic(
    field: Array, column: Array, row: Array, value: Array, by_column: Array, by_row: Array
) -> None:
    rows, columns = field.shape
    level, slope = np.empty(4), np.empty(4)
    for k in range(column.size):
        i, east, inside_x = _bracket(column[k], columns)
        j, north, inside_y = _bracket(row[k], rows)
        before, after = max(i - 1, 0), min(i + 2, columns - 1)
        for n in range(4):
            m = min(max(j + n - 1, 0), rows - 1)
            level[n], slope[n] = _cubic(
                field[m, before], field[m, i], field[m, i + 1], field[m, after], east
            )
        value[k], rise = _cubic(level[0], level[1], level[2], level[3], north)
        by_column[k] = inside_x * _cubic(slope[0], slope[1], slope[2], slope[3], north)[0]
        by_row[k] = inside_y * rise
