"""The positive stable distribution, and the low-rank max-stable process built on it.

A positive stable variable has ``E exp(-t A) = exp(-t^alpha)`` for ``0 < alpha < 1``. Kanter's
representation writes it with a uniform ``U`` and a unit exponential ``E``::

    alpha log A = h(U) - (1 - alpha) log E
    h(u) = alpha log sin(alpha pi u) + (1 - alpha) log sin((1 - alpha) pi u) - log sin(pi u)

Reich and Shaby (2012) mix independent copies with weights that add to one at each site::

    theta(s)^(1/alpha) = sum_l A_l w_l(s)^(1/alpha)
    P(Z(s) < z | A) = exp(-(theta(s) / z)^(1/alpha)),  independently over sites

Then ``Z`` is max-stable with unit Frechet margins. ``alpha`` is the nugget: 1 is independence.

``A`` overflows at small ``alpha``, so everything here is in logs: ``log_a`` is log A,
``log_weights`` is log w with shape (sites, rank), ``logit_u`` is logit U and ``log_e`` is log E.
`log_stable` and `log_stable_gradient` take arrays, and can also be called on scalars from
compiled code. Under them the prior is free of ``alpha``: ``logit_u`` is standard logistic and
``log_e`` has log density ``log_e - exp(log_e)``.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist
from scipy.special import gamma, log_expit, log_softmax, logsumexp

Floats = NDArray[np.float64]

_SERIES_FROM = 3.5
_QUADRATURE_STEP = 0.05
_QUADRATURE_NODES = np.arange(-12.0, 4.0, _QUADRATURE_STEP)


@register_jitable
def _kanter(logit_u: Any, alpha: float) -> Any:
    """Kanter's h, written with sinc so that it keeps its digits at both ends of (0, 1)."""
    u = 0.5 + 0.5 * np.tanh(0.5 * logit_u)
    to_nearer_end = np.minimum(u, 1.0 - u)
    return (
        alpha * np.log(alpha * np.sinc(alpha * u))
        + (1.0 - alpha) * np.log((1.0 - alpha) * np.sinc((1.0 - alpha) * u))
        - np.log(np.sinc(to_nearer_end))
        + np.maximum(logit_u, 0.0)
    )


@register_jitable
def log_stable(logit_u: Any, log_e: Any, alpha: float) -> Any:
    """Log A from Kanter's two auxiliary variables."""
    return (_kanter(logit_u, alpha) - (1.0 - alpha) * log_e) / alpha


@register_jitable
def log_stable_gradient(logit_u: Any, log_e: Any, alpha: float) -> tuple[Any, Any, Any]:
    """Log A, and its derivatives in ``logit_u`` and in ``alpha``.

    The derivative in ``log_e`` is the constant ``1 - 1 / alpha``.
    """
    rest = 1.0 - alpha
    u = 0.5 + 0.5 * np.tanh(0.5 * logit_u)
    to_nearer_end = np.minimum(u, 1.0 - u)
    sinc_alpha, sinc_rest, sinc_end = np.sinc(alpha * u), np.sinc(rest * u), np.sinc(to_nearer_end)
    log_alpha, log_rest = np.log(alpha * sinc_alpha), np.log(rest * sinc_rest)
    cot_alpha = np.cos(np.pi * alpha * u) / sinc_alpha  # x cot x at x = alpha pi u
    cot_rest = np.cos(np.pi * rest * u) / sinc_rest

    h = alpha * log_alpha + rest * log_rest - np.log(sinc_end) + np.maximum(logit_u, 0.0)
    log_a = (h - rest * log_e) / alpha
    by_logit = (1.0 - u) * (alpha * cot_alpha + rest * cot_rest)
    by_logit = by_logit - (1.0 - to_nearer_end) * np.cos(np.pi * u) / sinc_end
    by_alpha = log_alpha - log_rest + cot_alpha - cot_rest + log_e - log_a
    return log_a, by_logit / alpha, by_alpha / alpha


def draw_log_stable(alpha: float, size: int | tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Exact draws of log A. At ``alpha = 1`` the distribution is a point mass at A = 1.

    Examples
    --------
    >>> log_a = draw_log_stable(0.4, 100_000, np.random.default_rng(1))
    >>> round(float(np.exp(-np.exp(log_a)).mean()), 2)  # the Laplace transform at 1 is 1/e
    0.37
    """
    if alpha == 1.0:
        return np.zeros(size)
    return log_stable(rng.logistic(size=size), -rng.gumbel(size=size), alpha)


def log_stable_density(log_a: ArrayLike, alpha: float) -> Floats:
    """Log density of log A; subtract ``log_a`` for the log density of A itself.

    The upper tail comes from the power series in ``A^-alpha`` and the rest from Zolotarev's
    integral over U. Eight digits or more survive over the whole range.

    Examples
    --------
    At ``alpha = 1/2`` this is the Levy distribution.

    >>> log_a = np.log(1e8)
    >>> levy = -0.5 * log_a - 0.25e-8 - np.log(2 * np.sqrt(np.pi))
    >>> bool(np.isclose(log_stable_density(log_a, 0.5), levy, rtol=1e-10))
    True
    """
    level = alpha * np.asarray(log_a, dtype=float)
    in_tail = level > _SERIES_FROM
    density = np.empty_like(level)
    density[in_tail] = _density_by_series(level[in_tail, None], alpha)
    density[~in_tail] = _density_by_quadrature(level[~in_tail, None], alpha)
    return density


def _density_by_series(level: Floats, alpha: float) -> Floats:
    """The series in ``exp(-level)``, where ``level = alpha log A`` is a column."""
    k = np.arange(1, 16)
    factors = (-1.0) ** (k + 1) * np.sin(np.pi * k * alpha) * gamma(k * alpha + 1) / gamma(k + 1)
    return np.log(np.exp(-(k - 1) * level) @ factors / np.pi) - level[:, 0]


def _density_by_quadrature(level: Floats, alpha: float) -> Floats:
    """The trapezoidal rule in logit U, with nodes gathered where the integrand collapses."""
    rest = 1.0 - alpha
    lowest = _kanter(-np.inf, alpha)

    # Given A and U, log E = (h(U) - level) / rest. Find where E is 1, and e, above its least value.
    least_log_e = (lowest - level) / rest
    rise = rest * np.logaddexp(0.0, np.array([0.0, 1.0]) - least_log_e.clip(max=25.0))
    centre, beyond = np.split(_invert_kanter(lowest + rise, alpha), 2, axis=-1)
    width = beyond - centre

    logit_u = centre + width * np.sinh(_QUADRATURE_NODES)
    log_step = np.log(_QUADRATURE_STEP * width * np.cosh(_QUADRATURE_NODES))
    log_e = (_kanter(logit_u, alpha) - level) / rest
    with np.errstate(over="ignore"):  # E = inf is a density of zero
        terms = log_e - np.exp(log_e) + log_expit(logit_u) + log_expit(-logit_u) + log_step
    return logsumexp(terms, axis=-1) + np.log(alpha / rest)


def _invert_kanter(target: Floats, alpha: float) -> Floats:
    """The logit U at which h reaches ``target``, by bisection: h is increasing."""
    lower, upper = np.full_like(target, -20.0), np.abs(target) + 50.0
    for _ in range(50):
        middle = 0.5 * (lower + upper)
        above = _kanter(middle, alpha) > target
        lower, upper = np.where(above, lower, middle), np.where(above, middle, upper)
    return upper


def kernel_log_weights(points: Floats, knots: Floats, bandwidth: float) -> Floats:
    """Log Gaussian-kernel weights ``exp(-d^2 / (2 bandwidth^2))``, adding to one at each point."""
    return log_softmax(-0.5 * cdist(points, knots, "sqeuclidean") / bandwidth**2, axis=1)


def log_intensity(log_weights: Floats, log_a: Floats, alpha: float) -> Floats:
    """``log sum_l A_l w_l(s)^(1/alpha)``, which is ``log(theta) / alpha``.

    ``log_a`` has shape (..., rank) and the result (..., sites).
    """
    powered = log_weights / alpha
    flat = log_a.reshape(-1, log_a.shape[-1])
    top_weight, top_effect = powered.max(axis=1), flat.max(axis=1, keepdims=True)
    total = np.exp(flat - top_effect) @ np.exp(powered - top_weight[:, None]).T
    result = np.log(np.maximum(total, 1e-280)) + top_effect + top_weight
    for draw in np.flatnonzero((total < 1e-280).any(axis=1)):  # the matrix product underflowed
        result[draw] = logsumexp(flat[draw] + powered, axis=1)
    return result.reshape(*log_a.shape[:-1], len(log_weights))


def draw_log_frechet(log_weights: Floats, alpha: float, n: int, rng: np.random.Generator) -> Floats:
    """Draw ``n`` fields of log Z, shape (n, sites). Each margin is standard Gumbel."""
    log_a = draw_log_stable(alpha, (n, log_weights.shape[1]), rng)
    intensity = log_intensity(log_weights, log_a, alpha)
    return alpha * (intensity + rng.gumbel(size=intensity.shape))


def exponent_measure(log_weights: Floats, log_z: ArrayLike, alpha: float) -> float:
    """``V(z) = -log P(Z(s) < z(s) at every site)``, for one level or one at each site."""
    scaled = (log_weights - np.reshape(log_z, (-1, 1))) / alpha
    return float(np.exp(alpha * logsumexp(scaled, axis=0)).sum())


def extremal_coefficients(log_weights: Floats, alpha: float) -> Floats:
    """The extremal coefficient of every pair of sites, between ``2^alpha`` and 2.

    Examples
    --------
    >>> extremal_coefficients(np.log([[1.0], [1.0]]), 0.5).round(3)
    array([[1.414, 1.414],
           [1.414, 1.414]])
    """
    total = np.zeros((len(log_weights), len(log_weights)))
    for column in log_weights.T / alpha:
        total += np.exp(alpha * np.logaddexp.outer(column, column))
    return total
