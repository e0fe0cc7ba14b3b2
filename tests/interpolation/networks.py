"""Simulated stations on a known surface."""

import numpy as np

from tailfield.data import Stations, make_grid


def height(x, y):
    return 1500 + 500 * np.sin(x / 17) * np.cos(y / 11) + 200 * np.sin(x * y / 90)


def truth(x, y):
    return 30 - height(x, y) / 150 + 1.5 * np.sin(x / 9) * np.cos(y / 7)


def network(n=80, *, seed=0, noise=0.3, days=0):
    """Stations in a box of 100 by 60. Each day is 3 warmer than the one before."""
    rng = np.random.default_rng(seed)
    x, y = (np.tile(rng.uniform(0, side, n), max(days, 1)) for side in (100, 60))
    day = np.arange(len(x)) // n
    return Stations.from_arrays(
        x,
        y,
        values=truth(x, y) + 3 * day + noise * rng.normal(size=len(x)),
        site=[f"s{row % n:04d}" for row in range(len(x))],
        time=np.datetime64("2020-06-01") + day if days else None,
        covariates={"height": height(x, y)},
    )


def terrain(columns=11, rows=7):
    x, y = np.linspace(0, 100, columns), np.linspace(0, 60, rows)
    return make_grid(height(x, y[:, None]), x, y, name="height")
