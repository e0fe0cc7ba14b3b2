"""Summaries of a warp: the translation, rigid, similarity and affine maps nearest to it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tailfield.core.typing import Array
from tailfield.verification.lattice import Frame, points
from tailfield.verification.search import angle_of


class Region:
    """The cells over which a warp is summarised. Displacements have shape (2, y, x)."""

    def __init__(self, frame: Frame, cells: Array) -> None:
        self.frame, self.weight = frame, cells / cells.sum()
        xy = points(*frame.axes())
        self.offsets = xy - self.mean(xy)[:, None, None]
        self._spread = np.tensordot(self.offsets * self.weight, self.offsets, ((1, 2), (1, 2)))
        self._inertia = max(np.trace(self._spread), 1e-12)

    def mean(self, fields: Array) -> Array:
        """The mean over the region."""
        return np.tensordot(fields, self.weight, 2)

    def _similarity(self, displacement: Array) -> complex:
        """The complex factor that best takes the offsets to their images (Procrustes' problem)."""
        (x, y), (dx, dy) = self.offsets, displacement
        return 1 + complex(self.mean(x * dx + y * dy), self.mean(x * dy - y * dx)) / self._inertia

    def measures(self, displacement: Array) -> dict[str, tuple[float, Array]]:
        """The shift in cells and the rotation in degrees, each with its gradient."""
        shift, zero = self.mean(displacement) / self.frame.step, np.zeros_like(self.weight)
        (x, y), factor = self.offsets, self._similarity(displacement)
        turn = np.degrees(self.weight) * 1j * (x + 1j * y) / (factor.conjugate() * self._inertia)
        return {
            "shift_x": (shift[0], np.stack([self.weight / self.frame.step[0], zero])),
            "shift_y": (shift[1], np.stack([zero, self.weight / self.frame.step[1]])),
            "rotation": (np.angle(factor, deg=True), np.stack([turn.real, turn.imag])),
        }

    def nearest_maps(self, displacement: Array) -> pd.DataFrame:
        """The least-squares map of each kind, and how much of the displacement it accounts for."""
        shift, factor = self.mean(displacement), self._similarity(displacement)
        similar = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]])
        moments = np.tensordot(displacement * self.weight, self.offsets, ((1, 2), (1, 2)))
        maps = {
            "translation": np.eye(2),
            "rigid": similar / abs(factor),
            "similarity": similar,
            "affine": np.eye(2) + moments @ np.linalg.pinv(self._spread, rcond=1e-9),
        }
        total, rows = self.mean(displacement**2).sum(), {}
        for kind, matrix in maps.items():
            change = matrix - np.eye(2)
            explained = shift @ shift + np.vdot(change, 2 * moments - change @ self._spread)
            stretches = np.linalg.svd(matrix, compute_uv=False)
            rows[kind] = {
                "shift_x": shift[0] / self.frame.step[0],
                "shift_y": shift[1] / self.frame.step[1],
                "rotation": np.degrees(angle_of(matrix)),
                "stretch_most": stretches[0],
                "stretch_least": stretches[1],
                "explained": explained / total if total > 1e-18 else 1.0,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("warp")
