"""Compiled loops that read the layered forecast at warped positions.

Layers are stored as ``(row, column, time, layer)`` in single precision, so that all a station
needs from one cell is contiguous. Positions are ``(column, row)`` in cells. One that the warp
carries off the grid reads the nearest point of the edge, as in the paper.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tailfield.core.compiled import jit


@jit(inline="always")
def _bracket(position: float, length: int, nearest: bool) -> tuple[int, float]:
    """Return the cell at or before a position, and the weight of the one after it."""
    position = min(max(position, 0.0), length - 1.0)
    if nearest:
        position = np.floor(position + 0.5)
    cell = min(int(position), length - 2)
    return cell, position - cell


@jit(fastmath=True)
def look_up(
    layers: np.ndarray, position: np.ndarray, site: np.ndarray, time: np.ndarray, nearest: bool
) -> np.ndarray:
    """Return every layer at ``position[:, site[i]]`` and ``time[i]``, as ``(readings, layers)``."""
    rows, columns, _, count = layers.shape
    found = np.empty((site.size, count))
    for reading in range(site.size):
        i, east = _bracket(position[0, site[reading]], columns, nearest)
        j, north = _bracket(position[1, site[reading]], rows, nearest)
        t = time[reading]
        for k in range(count):
            below = (1 - east) * layers[j, i, t, k] + east * layers[j, i + 1, t, k]
            above = (1 - east) * layers[j + 1, i, t, k] + east * layers[j + 1, i + 1, t, k]
            found[reading, k] = (1 - north) * below + north * above
    return found


class Landscape(NamedTuple):
    """Each site's misfit, ``sum(weight * (target - forecast)**2)``, wherever it reads the forecast.

    The forecast is the layers times `slopes`. Between four cell centres it is bilinear, so the
    misfit there is a polynomial of nine terms. Forecasts and polynomials are worked out on the
    first visit and kept: after that a proposal costs the same for any number of times and layers.

    Attributes
    ----------
    target, weight : (sites, times)
    forecast, known
        The forecast at each cell and time, and whether that cell has been worked out.
    patches, held
        Each site's polynomials, by row and column modulo a power of two, and the cell of each.
    """

    layers: np.ndarray
    slopes: np.ndarray
    nearest: bool
    target: np.ndarray
    weight: np.ndarray
    forecast: np.ndarray
    known: np.ndarray
    patches: np.ndarray
    held: np.ndarray

    @classmethod
    def of(
        cls,
        layers: np.ndarray,
        slopes: np.ndarray,
        nearest: bool,
        target: np.ndarray,
        weight: np.ndarray,
    ) -> Landscape:
        """A landscape of which nothing is known yet."""
        side = 16 if len(target) <= 2000 else 2
        return cls(
            layers,
            slopes.astype(np.float32),
            nearest,
            target,
            weight,
            forecast=np.empty(layers.shape[:3], np.float32),
            known=np.zeros(layers.shape[:2], bool),
            patches=np.empty((len(target), side, side, 9)),
            held=np.full((len(target), side, side), -1, np.int32),
        )


@jit(fastmath=True)
def misfit(landscape: Landscape, position: np.ndarray) -> float:
    """Return the misfit of all sites together, when they read the forecast at ``position``."""
    layers, slopes, nearest, target, weight, forecast, known, patches, held = landscape
    rows, columns, times, count = layers.shape
    mask, total = held.shape[1] - 1, 0.0
    for s in range(position.shape[1]):
        i, u = _bracket(position[0, s], columns, nearest)
        j, v = _bracket(position[1, s], rows, nearest)
        p = patches[s, j & mask, i & mask]
        if held[s, j & mask, i & mask] != j * columns + i:
            held[s, j & mask, i & mask] = j * columns + i
            for row in range(j, j + 2):
                for column in range(i, i + 2):
                    if not known[row, column]:
                        known[row, column] = True
                        for t in range(times):
                            value = np.float32(0.0)
                            for k in range(count):
                                value += slopes[k] * layers[row, column, t, k]
                            forecast[row, column, t] = value
            aa = ab = bb = ac = mixed = bd = cc = cd = dd = 0.0
            for t in range(times):  # the residual is a + b u + c v + d u v
                a = forecast[j, i, t] - target[s, t]
                b = forecast[j, i + 1, t] - forecast[j, i, t]
                c = forecast[j + 1, i, t] - forecast[j, i, t]
                d = forecast[j + 1, i + 1, t] - forecast[j + 1, i, t] - b
                w = weight[s, t]
                aa, ab, bb = aa + w * a * a, ab + w * a * b, bb + w * b * b
                ac, mixed, bd = ac + w * a * c, mixed + w * a * d + w * b * c, bd + w * b * d
                cc, cd, dd = cc + w * c * c, cd + w * c * d, dd + w * d * d
            p[0], p[1], p[2] = aa, 2 * ab, bb
            p[3], p[4], p[5] = 2 * ac, 2 * mixed, 2 * bd
            p[6], p[7], p[8] = cc, 2 * cd, dd
        total += p[0] + u * (p[1] + u * p[2])
        total += v * (p[3] + u * (p[4] + u * p[5]) + v * (p[6] + u * (p[7] + u * p[8])))
    return total


@jit(fastmath=True)
def metropolis_sweep(
    landscape: Landscape,
    position: np.ndarray,
    warp: np.ndarray,
    precision: np.ndarray,
    directions: np.ndarray,
    moves: np.ndarray,
    steps: np.ndarray,
    slack: np.ndarray,
    accepted: np.ndarray,
) -> None:
    """Move ``warp`` along each direction in turn by a Metropolis step.

    The energy is the misfit plus ``sum(precision * warp**2) / 2``.

    Parameters
    ----------
    position : (2, sites)
        Where the warp carries the sites. Updated in place, as is ``warp``.
    directions : (directions, coefficients)
    moves : (directions, 2, sites)
        How far a unit step along each direction carries each site.
    steps, slack, accepted : (directions,)
        The length of each step, the rise in energy below which it is taken, and a tally of those.
    """
    current, trial = misfit(landscape, position), np.empty_like(position)
    for way in range(steps.size):
        step, rise = steps[way], 0.0
        for axis in range(2):
            for s in range(position.shape[1]):
                trial[axis, s] = position[axis, s] + step * moves[way, axis, s]
        for k in range(warp.size):
            change = step * directions[way, k]
            rise += precision[k] * change * (warp[k] + change / 2)
        proposed = misfit(landscape, trial)
        if proposed - current + rise < slack[way]:
            current = proposed
            accepted[way] += 1
            for axis in range(2):
                for s in range(position.shape[1]):
                    position[axis, s] = trial[axis, s]
            for k in range(warp.size):
                warp[k] += step * directions[way, k]
