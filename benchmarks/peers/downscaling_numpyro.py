"""The warped downscaler written plainly in NumPyro, with bilinear lookup and the same priors."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.infer import NUTS, init_to_value

numpyro.enable_x64()


def car_factor(adjacency, dependence):
    """The upper Cholesky factor of a CAR precision with unit scale."""
    return jnp.linalg.cholesky(jnp.diag(adjacency.sum(axis=1)) - dependence * adjacency).T


def car(name, adjacency, scale_prior, columns):
    """Non-centred CAR coefficients."""
    scale = numpyro.sample(f"{name}_scale", scale_prior)
    dependence = numpyro.sample(f"{name}_dependence", dist.Beta(10.0, 1.0))
    white = numpyro.sample(f"{name}_white", dist.Normal().expand([len(adjacency), columns]))
    return scale * solve_triangular(car_factor(adjacency, dependence), white)


def model(values, layers, position, splines, lattice):
    """`values` is (sites, times), `layers` is (rows, columns, times, layers), in standard units."""
    noise = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(0.01, 0.01)))
    level = numpyro.sample("level", dist.Normal(0.0, 1e3 * noise))
    surface = noise * splines @ car("intercept", lattice, dist.HalfCauchy(1.0), 1)
    chain = jnp.eye(layers.shape[3], k=1) + jnp.eye(layers.shape[3], k=-1)
    slopes = noise * car("layer", chain, dist.HalfCauchy(10**0.5), 1)[:, 0]

    span = jnp.array(layers.shape[1::-1]) - 1
    shift = numpyro.sample("shift", dist.Normal(0.0, 0.15).expand([2]))
    displacement = span * (shift + splines @ car("warp", lattice, dist.HalfNormal(0.15), 2))
    read = jnp.clip(position + displacement, 0, span)
    corner = jnp.minimum(read.astype(int), span - 1)
    (i, j), (u, v) = corner.T, (read - corner).T[:, :, None]
    below = (1 - u) * (layers[j, i] @ slopes) + u * (layers[j, i + 1] @ slopes)
    above = (1 - u) * (layers[j + 1, i] @ slopes) + u * (layers[j + 1, i + 1] @ slopes)
    mean = level + surface + (1 - v) * below + v * above
    numpyro.sample("values", dist.Normal(mean, noise), obs=values)
    numpyro.deterministic("slopes", slopes)
    numpyro.deterministic("displacement", displacement.mean(axis=0))
    numpyro.deterministic("log_likelihood", dist.Normal(mean, noise).log_prob(values).sum())


def sample(data, start, *, chains, warmup, draws):
    """Return draws by name as (chain, draw, ...), then CPU seconds to sample and to compile."""
    data, began = tuple(map(jnp.asarray, data)), time.process_time()
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    first = kernel.init(jax.random.PRNGKey(0), warmup, None, data, {})
    step = jax.jit(lambda state, data: kernel.sample(state, data, {}))
    jax.block_until_ready(step(step(first, data), data))
    compiling, began, kept = time.process_time() - began, time.process_time(), []
    for chain in range(chains):
        state = first._replace(rng_key=jax.random.PRNGKey(chain + 1))
        for iteration in range(-warmup, draws):
            state = step(state, data)
            if iteration >= 0:
                kept.append(state.z)
    jax.block_until_ready(state)
    sampling = time.process_time() - began
    stacked = {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
    found = jax.jit(jax.vmap(kernel.postprocess_fn(data, {})))(stacked)
    shaped = {k: np.array(v).reshape(chains, draws, *v.shape[1:]) for k, v in found.items()}
    return shaped, sampling, compiling
