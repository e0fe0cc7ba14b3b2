"""The one-knot censored skew-t written plainly in NumPyro, with the same priors."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpyro.infer import NUTS, init_to_feasible
from scipy.spatial.distance import cdist

from tailfield.extremes.skewt.imputation import CENSORED, MISSING

numpyro.enable_x64()


def matern(distances, range_, smoothness):
    """A gamma mixture of Gaussian correlations, integrated at 100 distances and interpolated."""
    grid, log_u = np.geomspace(distances[distances > 0].min(), 1, 100), np.arange(-20, 4, 0.4)
    exponent = smoothness * log_u - np.exp(log_u) - gammaln(smoothness)
    table = 0.4 * jnp.exp(exponent - (grid[:, None] / range_) ** 2 / 4 / np.exp(log_u)).sum(axis=1)
    return jnp.interp(distances, np.r_[0, grid], jnp.r_[1, table])


def model(network, priors):
    """Censored and missing readings are parameters. Everything is on the standard scale."""
    sample, (terms, days, sites) = numpyro.sample, network.design.shape
    beta = sample("beta", dist.Normal(0, priors.coefficient_sd).expand([terms]))
    skew = sample("skew", dist.Normal(0, priors.skew_sd))
    degrees = sample("degrees", dist.Uniform(priors.least_degrees, priors.most_degrees))
    precision = sample("precision", dist.Gamma(priors.precision_shape, priors.precision_rate))
    range_ = sample("range", dist.Uniform(0, priors.most_range))
    mean, sd, most = priors.log_smoothness_mean, priors.log_smoothness_sd, priors.most_smoothness
    log_smoothness = sample("log_smoothness", dist.TruncatedNormal(mean, sd, high=np.log(most)))
    nugget = sample("nugget", dist.Uniform(priors.least_nugget, 1))
    z = sample("z", dist.HalfNormal().expand([days, 1]))
    weight = sample("weight", dist.Gamma(degrees / 2, degrees / 2 / precision).expand([days, 1]))

    values = jnp.asarray(network.values)
    censored, missing = np.nonzero(network.kinds == CENSORED), np.nonzero(network.kinds == MISSING)
    below = sample("below", dist.Exponential().expand([len(censored[0])]).mask(False))
    absent = sample("absent", dist.Normal().expand([len(missing[0])]).mask(False))
    values = values.at[censored].add(-below).at[missing].set(absent)
    fields = (values - jnp.tensordot(beta, network.design, 1)) * jnp.sqrt(weight) - skew * z
    smooth = matern(cdist(network.sites, network.sites), range_, jnp.exp(log_smoothness))
    correlation = (1 - nugget) * smooth + nugget * jnp.eye(sites)
    sample("fields", dist.MultivariateNormal(0, correlation), obs=fields)
    numpyro.factor("jacobian", sites * jnp.log(weight).sum() / 2)


def sample(kernel, *, chains, warmup, draws, seed):
    """Return draws (chain, draw) in the user's units, then CPU seconds to sample and to compile."""
    began = time.process_time()
    nuts = NUTS(lambda: model(kernel.network, kernel.priors), init_strategy=init_to_feasible)
    first = nuts.init(jax.random.PRNGKey(seed), warmup, None, (), {})
    step = jax.jit(lambda state: nuts.sample(state, (), {}))
    jax.block_until_ready(step(step(first)))
    compiling, began, kept = time.process_time() - began, time.process_time(), []
    for chain in range(chains):
        state = first._replace(rng_key=jax.random.PRNGKey(seed + chain + 1))
        for iteration in range(-warmup, draws):
            state = step(state)
            if iteration >= 0:
                kept.append(state.z)
    jax.block_until_ready(state)
    sampling = time.process_time() - began
    stacked = {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
    found = jax.jit(jax.vmap(nuts.postprocess_fn((), {})))(stacked)
    units = kernel.units
    beta = units.response.scale * units.predictors.coefficients(np.asarray(found["beta"]))
    named = {
        "intercept": beta[:, 0] + units.response.centre,
        **dict(zip(units.names, beta.T[1:], strict=True)),
        "scale": units.response.scale / np.sqrt(found["precision"]),
        "degrees_of_freedom": found["degrees"],
        "skew": found["skew"],
        "range": units.length * found["range"],
        "smoothness": np.exp(found["log_smoothness"]),
        "nugget_share": found["nugget"],
    }
    shaped = {name: np.asarray(values).reshape(chains, draws) for name, values in named.items()}
    return shaped, sampling, compiling
