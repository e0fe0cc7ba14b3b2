"""Variational echo tracking from pysteps, with its default settings, used as a warp."""

import numpy as np

from benchmarks.harness import Skipped


def load():
    """Return ``warp(forecast, observed)``, which gives the warped forecast. Imports happen here."""
    try:
        from pysteps.motion.vet import morph, vet
    except ImportError as error:
        raise Skipped("pysteps is not installed") from error

    def warp(forecast: np.ndarray, observed: np.ndarray) -> np.ndarray:
        images = np.stack([forecast, observed]).astype(float)
        return morph(images[0], vet(images, verbose=False, indexing="ij"))[0]

    return warp
