"""The occupancy models as a NumPyro user would write them, with the same priors, under NUTS."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logsumexp
from numpyro.infer import NUTS, init_to_median

numpyro.enable_x64()


def gev_link(distances, present):
    """Every site is a knot, and the stable effects are in Kanter's non-centred form."""
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    alpha = numpyro.sample("dependence", dist.Beta(15, 15))
    bandwidth = numpyro.sample("bandwidth", dist.LogNormal(np.log(0.05), 1.25))
    with numpyro.plate("knots", len(distances)):
        angle = numpyro.sample("angle", dist.Uniform(0, np.pi))
        e = numpyro.sample("e", dist.Exponential(1))
    log_a = (
        jnp.log(jnp.sin(alpha * angle))
        - jnp.log(jnp.sin(angle)) / alpha
        + (1 - alpha) / alpha * jnp.log(jnp.sin((1 - alpha) * angle) / e)
    )
    log_weights = jax.nn.log_softmax(-0.5 * (distances / bandwidth) ** 2, axis=1)
    log_rate = logsumexp(log_a + (log_weights + intercept) / alpha, axis=1)
    rate = jnp.exp(jnp.clip(log_rate, -300, 30))
    numpyro.factor("y", jnp.where(present, jnp.log(-jnp.expm1(-rate)), -rate).sum())


def gaussian_link(distances, present, logistic):
    """A non-centred Gaussian field."""
    spread = 1.7 if logistic else 1.0
    level = numpyro.sample("level", dist.Normal(0, 10))
    sd = numpyro.sample("field_sd", dist.HalfNormal(2 * spread))
    scale = numpyro.sample("range", dist.LogNormal(np.log(0.1), 1.25))
    white = numpyro.sample("white", dist.Normal().expand([len(distances)]))
    factor = jnp.linalg.cholesky(jnp.exp(-distances / scale) + 1e-10 * jnp.eye(len(distances)))
    intercept = numpyro.deterministic("intercept", level * jnp.hypot(1, sd / spread))
    signed = jnp.where(present, 1, -1) * (intercept + sd * factor @ white)
    numpyro.factor("y", (jax.nn.log_sigmoid if logistic else log_ndtr)(signed).sum())


def sample(model, *data, warmup, draws):
    """One chain. Returns its draws, its CPU seconds, and apart from them those of compilation."""
    began = time.process_time()
    kernel = NUTS(lambda: model(*data), init_strategy=init_to_median)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)

    def chain(key):
        first = kernel.init(key, warmup, model_args=(), model_kwargs={})
        return jax.lax.scan(step, first, length=warmup + draws)[1]

    key = jax.random.PRNGKey(1)
    run = jax.jit(chain).lower(key).compile()
    compiled = time.process_time()
    found = {name: np.asarray(values)[warmup:] for name, values in run(key).items()}
    return found, time.process_time() - compiled, compiled - began
