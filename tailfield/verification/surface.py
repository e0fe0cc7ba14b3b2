"""A forecast that can be read anywhere: between cells, in gaps and beyond the edge of the grid."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from tailfield.core.gaussian_process import Regression, Sample
from tailfield.core.reml import RestrictedLikelihood, estimate_covariance
from tailfield.core.resampling import Interpolation, resample
from tailfield.core.typing import Array

Outside: TypeAlias = Literal["zero", "nearest", "kriged"]

_MARGIN = 0.25  # of the longer side; beyond it the kriged values continue as they are
_RINGS = ((0.0, 28), (0.04, 16), (0.12, 10), (0.3, 5))  # depth from the edge, and points a side


class Surface:
    """Fields with shape (component, y, x), whose components are missing in the same cells."""

    def __init__(self, fields: Array, outside: Outside, interpolation: Interpolation) -> None:
        self.fields, self.outside, self.interpolation = fields, outside, interpolation
        self.known = ~np.isnan(fields[0])
        filled = fields
        if not self.known.all():
            row, column = ndimage.distance_transform_edt(
                ~self.known, return_distances=False, return_indices=True
            )
            filled = np.nan_to_num(fields[:, row, column])
        if outside == "zero":
            filled = np.pad(filled, ((0, 0), (2, 2), (2, 2)))
        elif outside == "kriged":
            filled = np.stack([_with_kriged_margin(f).clip(f.min(), f.max()) for f in filled])
        self.padded = np.ascontiguousarray(filled)
        self.to_padded = np.eye(3)
        self.to_padded[:2, 2] = np.subtract(filled.shape, fields.shape)[:0:-1] / 2

    def at(self, column: Array, row: Array) -> Array:
        """The values at fractional columns and rows. A gap takes its nearest neighbour's."""
        across, up = self.to_padded[:2, 2]
        return resample(self.padded, column + across, row + up, self.interpolation)[0]

    def warped(self, displacement: Array) -> Array:
        """The fields read at each cell plus its displacement, and missing where that is a gap."""
        column, row = np.indices(self.known.shape)[::-1] + displacement
        values = self.at(column, row)
        for field, source in zip(values, self.padded, strict=True):
            field.clip(source.min(), source.max(), out=field)  # bicubic overshoot
        values[:, self.on_grid(column, row) & ~self.covers(column, row)] = np.nan
        return values

    def on_grid(self, column: Array, row: Array) -> Array:
        """Whether each position is in a cell of the grid."""
        rows, columns = self.known.shape
        return (column > -0.5) & (column < columns - 0.5) & (row > -0.5) & (row < rows - 0.5)

    def covers(self, column: Array, row: Array) -> Array:
        """Whether each position is in a cell that has data."""
        covered = self.on_grid(column, row)
        if not self.known.all():
            j, i = (np.rint(index[covered]).astype(int) for index in (row, column))
            covered[covered.copy()] = self.known[j, i]
        return covered


def _with_kriged_margin(field: Array) -> Array:
    """Extend a field by ordinary kriging from rings of cells that are densest at its edge."""
    last = np.array(field.shape) - 1
    margin = int(np.ceil(_MARGIN * last.max()))
    if np.ptp(field) == 0:
        return np.pad(field, margin, mode="edge")
    rings = []
    for depth, count in _RINGS:
        along, ends = np.linspace(depth, 1 - depth, count), (depth, 1 - depth)
        rings += [[(a, end), (end, a)] for a in along for end in ends]
    cells = np.unique(np.rint(np.reshape(rings, (-1, 2)) * last).astype(int), axis=0)
    values = (field[tuple(cells.T)] - field.mean()) / field.std()
    sample, _ = Sample.gather(cells.astype(float), values)
    constant = np.ones((len(cells), 1))
    likelihood = RestrictedLikelihood([sample], [constant], [0, 0], "matern", 1.5)
    model = estimate_covariance(likelihood, [last.max() / 10]).covariance
    among = model.between(sample.inputs, sample.inputs) + model.nugget * np.eye(len(cells))
    fit = Regression(among, constant, sample.values)

    targets = np.meshgrid(*(np.linspace(-margin, n + margin, 80) for n in last), indexing="ij")
    cross = model.between(np.reshape(targets, (2, -1)).T, sample.inputs)
    coarse = (fit.trend.coefficients + cross @ fit.dual).reshape(1, 80, 80)
    row, column = np.meshgrid(
        *(np.linspace(0, 79, n + 2 * margin + 1) for n in last), indexing="ij"
    )
    smooth = field.mean() + field.std() * resample(coarse, column, row, "bicubic")[0][0]
    # The detail that the rings miss fades away from the edge, so that there is no step there.
    detail = np.pad(field - smooth[margin:-margin, margin:-margin], margin, mode="edge")
    up, across = (np.abs(np.arange(-margin, n + margin + 1) - n / 2) - n / 2 for n in last)
    beyond = np.hypot(np.maximum(up, 0)[:, None], np.maximum(across, 0))
    return smooth + detail * np.exp(-beyond * _RINGS[0][1] / last.max())
