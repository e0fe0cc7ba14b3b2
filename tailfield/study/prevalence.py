"""The forecast that any model of presence has to beat."""

from __future__ import annotations

import numpy as np

from tailfield.core.distributions import Bernoulli
from tailfield.core.model import Fit, Model
from tailfield.core.sampler import Laplace, Sampler
from tailfield.data import Stations


class Prevalence(Model):
    """The same probability everywhere: the share of fitted rows with a presence."""

    def estimate(self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None) -> Fit:
        return PrevalenceFit(model=self, stations=stations, share=float(stations.values.mean()))


class PrevalenceFit(Fit):
    """A fitted `Prevalence`."""

    share: float

    def distribution(self, points: Stations, *, latent: bool) -> Bernoulli:
        return Bernoulli(mean=np.full(len(points), self.share))
