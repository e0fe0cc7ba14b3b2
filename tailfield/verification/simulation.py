"""Forecasts whose misplacement is known."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr
from scipy import ndimage

from tailfield.core.checks import check_between, check_count, suggest
from tailfield.core.typing import Array
from tailfield.data import InputError, make_grid


def simulate_pair(
    shape: tuple[int, int] = (80, 100),
    *,
    shift: tuple[float, float] = (0.0, 0.0),
    rotation: float = 0.0,
    gain: float = 1.0,
    noise: float = 0.0,
    noise_range: float = 3.0,
    noisy: Literal["observed", "forecast", "both"] = "observed",
    rain: bool = False,
    seed: int | None = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return a forecast and an observed field, both views of one smooth random surface.

    Parameters
    ----------
    shape
        Rows and columns. Features are about a sixth of the longer side across.
    shift, rotation
        The forecast is turned anticlockwise by `rotation` degrees about the middle of the grid,
        then moved by `shift`, which is (x, y) in cells.
    gain
        A factor on the forecast's amplitude.
    noise, noise_range, noisy
        The standard deviation of the errors, where the surface's is one; the width in cells of the
        Gaussian kernel that correlates them; and which field has them.
    rain
        Keep only the excess over one half, so that about 70% of cells are dry.
    """
    for size in shape:
        check_count("Each side of shape", size, 4)
    check_between("noise_range", noise_range, 0)
    if noisy not in (known := ("observed", "forecast", "both")):
        raise InputError(f"noisy is {noisy!r}. {suggest(noisy, known)}")
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(64, 2)) @ [1, 1j] * 14 / max(shape)
    phases = rng.uniform(0, 2 * np.pi, len(waves))
    x, y = (np.arange(n) - (n - 1) / 2 for n in shape[::-1])

    def view(role: str, turn: complex, move: complex) -> Array:
        """A sum of plane waves, each a product of a wave along x and one along y."""
        turned = waves * turn
        along_x = np.exp(1j * (np.outer(turned.real, x - move.real) + phases[:, None]))
        values = (np.exp(1j * np.outer(y - move.imag, turned.imag)) @ along_x).real
        values *= np.sqrt(2 / len(waves))
        if noise and noisy in (role, "both"):
            values += noise * _smooth_noise(shape, noise_range, rng)
        return np.maximum(values - 0.5, 0) if rain else values

    forecast = gain * view("forecast", np.exp(1j * np.radians(rotation)), complex(*shift))
    fields = {"forecast": forecast, "observed": view("observed", 1, 0)}
    first, second = (make_grid(v, x - x[0], y - y[0], name=name) for name, v in fields.items())
    return first, second


def _smooth_noise(shape: tuple[int, int], width: float, rng: np.random.Generator) -> Array:
    margin = int(4 * width + 1)
    white = rng.normal(size=np.add(shape, 2 * margin))
    impulse = ndimage.gaussian_filter1d(1.0 * (np.arange(-margin, margin + 1) == 0), width)
    return ndimage.gaussian_filter(white, width)[margin:-margin, margin:-margin] / (
        impulse @ impulse
    )
