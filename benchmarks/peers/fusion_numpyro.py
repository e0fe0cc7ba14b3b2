"""Discrepancy fusion as a NumPyro user would write it: every field is sampled, by NUTS."""

import time

import jax
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

from tailfield.fusion.parameters import COEFFICIENT_SD, LEAST_NOISE, PRIORS
from tailfield.fusion.problem import FusionProblem


def sample(problem: FusionProblem, draws: int) -> tuple[dict[str, np.ndarray], float, float]:
    """Standard-unit draws as (chain, draw), and the CPU seconds of sampling and of compiling."""
    numpyro.enable_x64()
    stations, proxy = problem.stations, problem.proxy
    at_stations, at_cells = stations.design.toarray(), proxy.latent_columns
    energy, modes = np.linalg.eigh(proxy.surface.penalty.toarray())
    plane, wiggles = modes[:, :3], modes[:, 3:] / np.sqrt(energy[3:])

    def normals(name: str, count: int, sd: float = 1.0):
        return numpyro.sample(name, dist.Normal(0, sd).expand([count]))

    def model() -> None:
        noise, field, proxy_noise, discrepancy = (
            numpyro.sample(name, dist.LogNormal(*PRIORS[name]))
            for name in ("noise_sd", "field_sd", "proxy_noise_sd", "discrepancy_sd")
        )
        bias = numpyro.sample("multiplicative_bias", dist.Normal(*PRIORS["multiplicative_bias"]))
        latent = jax.numpy.concatenate(
            [normals("trend", 3, COEFFICIENT_SD), field * normals("g", at_cells.shape[1] - 3)]
        )
        departure = plane @ normals("plane", 3, 1e3)
        departure += discrepancy * (wiggles @ normals("d", wiggles.shape[1]))
        seen = dist.Normal(at_stations @ latent, noise + LEAST_NOISE)
        shown = dist.Normal(bias * (at_cells @ latent) + departure, proxy_noise + LEAST_NOISE)
        numpyro.sample("y", seen, obs=stations.values)
        numpyro.sample("a", shown, obs=proxy.values[0])

    def run(count: int) -> tuple[MCMC, float]:
        started = time.process_time()
        settings = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        chains = MCMC(NUTS(model), num_warmup=count // 2, num_samples=count, **settings)
        chains.run(jax.random.PRNGKey(1))
        jax.block_until_ready(chains.get_samples())
        return chains, time.process_time() - started

    first, (chains, whole) = run(4)[1], run(draws)
    found = chains.get_samples(group_by_chain=True)
    compiling = min(first, run(4)[1])
    return {k: np.asarray(v) for k, v in found.items() if k in PRIORS}, whole - compiling, compiling
