"""Small models whose answers are known, for testing the machinery around them."""

from dataclasses import dataclass

import numpy as np

from tailfield.core.distributions import Bernoulli, Normal, NormalMixture
from tailfield.core.model import BayesianFit, Fit, Model
from tailfield.core.records import storable
from tailfield.core.sampler import Kernel, run_chains
from tailfield.core.steps import RandomWalk
from tailfield.data import InputError, Stations, make_grid


def field(n=60, days=0, seed=0):
    """Stations whose value is 2 * height plus unit noise, and the grid of heights."""
    rng = np.random.default_rng(seed)
    x, y = (np.tile(rng.uniform(0, top, n), max(days, 1)) for top in (10, 6))
    time = np.datetime64("2020-01-25") + np.repeat(np.arange(days), n) if days else None
    stations = Stations.from_arrays(
        x,
        y,
        values=2 * (x + y) + rng.normal(size=len(x)),
        site=[f"s{i % n:03d}" for i in range(len(x))],
        time=time,
        covariates={"height": x + y},
    )
    gx, gy = np.arange(11.0), np.arange(7.0)
    return stations, make_grid(gx + gy[:, None], gx, gy)


class Line(Model):
    covariates: tuple[str, ...] = ()

    def estimate(self, stations, *, seed, sampler):
        design = np.column_stack([np.ones(len(stations)), stations.covariates(self.covariates)])
        slopes = np.linalg.lstsq(design, stations.values)[0]
        noise = float(np.std(stations.values - design @ slopes, ddof=len(slopes)))
        return LineFit(model=self, stations=stations, slopes=slopes, noise=noise)


class LineFit(Fit):
    slopes: np.ndarray
    noise: float

    def distribution(self, points, *, latent):
        mean = self.slopes[0] + points.covariates(self.model.covariates) @ self.slopes[1:]
        return Normal(mean=mean, sd=np.full(len(points), 0.0 if latent else self.noise))


class Presence(Line):
    def estimate(self, stations, *, seed, sampler):
        line = super().estimate(stations, seed=seed, sampler=sampler)
        return PresenceFit(model=self, stations=stations, slopes=line.slopes, noise=line.noise)


class PresenceFit(LineFit):
    def distribution(self, points, *, latent):
        return Bernoulli(mean=super().distribution(points, latent=latent).mean.clip(0.01, 0.99))


class Broken(Model):
    def estimate(self, stations, *, seed, sampler):
        raise InputError("this model never works")


@storable
@dataclass
class MeanState:
    mean: np.ndarray
    walk: RandomWalk


class MeanKernel(Kernel):
    """y ~ N(mean, 1) with mean ~ N(0, 10^2)."""

    warmup = 100

    def __init__(self, values):
        self.values = values

    def log_density(self, mean):
        return -0.5 * np.sum((self.values - mean) ** 2) - mean[0] ** 2 / 200

    def start(self, rng):
        mean = self.values.mean() + rng.normal(size=1)
        return MeanState(mean, RandomWalk.around(mean, np.eye(1) / len(self.values)))

    def step(self, state, rng, tuning):
        value = self.log_density(state.mean)
        state.mean, _ = state.walk.step(state.mean, value, self.log_density, rng, tuning)
        return state

    def scalars(self, state):
        fit = -0.5 * np.sum((self.values - state.mean) ** 2)
        return {"level": state.mean[0], "log_likelihood": fit}

    def watched(self, state):
        return state.mean

    def latent(self, state):
        return {"mean": state.mean}


class BayesianMean(Model):
    def estimate(self, stations, *, seed, sampler):
        posterior = run_chains(MeanKernel(stations.values), sampler, seed)
        return BayesianMeanFit(model=self, stations=stations, posterior=posterior)


class BayesianMeanFit(BayesianFit):
    def distribution(self, points, *, latent):
        means = self.posterior.latent["mean"] * np.ones(len(points))
        return NormalMixture(means=means, sds=np.full_like(means, 0.0 if latent else 1.0))
