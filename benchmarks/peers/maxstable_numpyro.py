"""The max-stable model as one would write it in NumPyro, given the basis and the scalings."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import init_to_value
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from scipy.spatial.distance import cdist

from tailfield.core.posterior import Posterior
from tailfield.extremes.maxstable import MaxStableFit
from tailfield.extremes.maxstable.fields import NUGGET, Priors
from tailfield.extremes.tails.dependence import times_by_sites

numpyro.enable_x64()


def model(values, elapsed, distances, log_weights, alpha):
    """Four whitened fields, and positive stable effects from Kanter's representation."""
    priors, (times, sites), rank = Priors(), values.shape, log_weights.shape[1]
    limit, scales = priors.shape_limit, jnp.array([priors.location_sd, *[priors.field_sd] * 3])
    shape = numpyro.sample(
        "shape", dist.TruncatedNormal(0, priors.shape_sd, low=-limit, high=limit)
    )
    reach = numpyro.sample("range", dist.LogNormal(jnp.log(distances.max() / 2), 1.0))
    sds = numpyro.sample("sds", dist.FoldedDistribution(dist.StudentT(priors.freedom, 0, scales)))
    means = numpyro.sample("means", dist.Normal(jnp.zeros(4), priors.coefficient_sd))
    white = numpyro.sample("white", dist.Normal(jnp.zeros((4, sites)), 1))
    root = jnp.linalg.cholesky(jnp.exp(-distances / reach) + NUGGET * jnp.eye(sites))
    fields = means[:, None] + sds[:, None] * (white @ root.T)
    location, log_scale = fields[0] + elapsed * fields[1], fields[2] + elapsed * fields[3]

    angle = jnp.pi * numpyro.sample("u", dist.Uniform(jnp.zeros((times, rank)), 1))
    waiting = numpyro.sample("e", dist.Exponential(jnp.ones((times, rank))))
    effects = jnp.sin(alpha * angle) / jnp.sin(angle) ** (1 / alpha)
    effects *= (jnp.sin((1 - alpha) * angle) / waiting) ** ((1 - alpha) / alpha)

    eta = jnp.log1p(shape * (values - location) * jnp.exp(-log_scale)) / shape
    log_rate = jnp.log(effects @ jnp.exp(log_weights.T / alpha)) - eta / alpha
    numpyro.factor("maxima", jnp.sum(log_rate - log_scale - shape * eta - jnp.exp(log_rate)))


def sample(
    fit: MaxStableFit, *, chains: int, warmup: int, draws: int
) -> tuple[Posterior, float, float]:
    """Run NUTS on a fit's data. Return the draws, their CPU seconds, and those of compiling."""
    design, points = fit.design, fit.network.points
    data = (
        design.standard(times_by_sites(fit.stations)),
        design.terms(design.times)[:, 1:],
        cdist(points, points),
        fit.basis.log_weights(fit.sites),
        fit.basis.dependence,
    )
    start = {"shape": 0.01, "means": jnp.zeros(4), "sds": jnp.full(4, 0.1), "range": 0.5}
    began = time.process_time()
    info = initialize_model(
        jax.random.key(0), model, model_args=data, init_strategy=init_to_value(values=start)
    )
    begin, step = hmc(info.potential_fn, algo="NUTS")
    states = [begin(info.param_info, warmup, rng_key=jax.random.key(k)) for k in range(chains)]

    def run(state):
        return jax.lax.scan(lambda now, _: (step(now), now.z), state, length=warmup + draws)[1]

    compiled = jax.jit(run).lower(states[0]).compile()
    ready = time.process_time()
    paths = [jax.block_until_ready(compiled(state)) for state in states]
    seconds = time.process_time() - ready

    kept = [jax.vmap(info.postprocess_fn)({k: v[warmup:] for k, v in p.items()}) for p in paths]
    found = {name: np.array([chain[name] for chain in kept]) for name in kept[0]}
    scale = design.response.scale
    units = np.array([scale, scale / design.span, 1, 1 / design.span])
    means = found["means"] * units + [design.response.centre, 0, np.log(scale), 0]
    scalars = {"shape": found["shape"], "range": found["range"] * fit.network.extent}
    for place, name in enumerate(design.field_names):
        scalars[f"{name}_mean"] = means[..., place]
        scalars[f"{name}_sd"] = found["sds"][..., place] * units[place]
    posterior = Posterior(scalars=scalars, watched=np.empty((chains, draws, 0)), latent={})
    return posterior, seconds, ready - began
