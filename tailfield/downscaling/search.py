"""The global, coarse-to-fine search for the modes of the warp's posterior.

A chain that starts at the identity stalls far from a large displacement. So every whole-cell shift
within the prior's reach is scored, on a blurred and on a sharp forecast. The best peaks are then
let bend, by damped Gauss-Newton steps on ever sharper forecasts, and weighed by their Laplace
evidence under the full model.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from tailfield.core.laplace import Mode, find_mode
from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.downscaling.layers import frequencies
from tailfield.downscaling.regression import Regression
from tailfield.downscaling.warp import Quadratic, Warp

_BLURS = (0.04, 0.02, 0.008)  # standard deviations, as fractions of the grid's mean side
_PEAKS_PER_SCAN = 4
_PRIOR_SDS_SEARCHED = 3.5
_NEGLIGIBLE = 10.0  # a mode this far below the best in log evidence is dropped
_MOST_MODES = 6


class Basin(Record):
    """One mode of the posterior, with Gaussian approximations to everything around it."""

    warp: Array
    likelihood: Quadratic
    warp_hyper: Mode
    linear_hyper: Mode
    log_evidence: float


class _Climb(NamedTuple):
    warp: Array
    hyper: Array
    likelihood: Quadratic
    log_evidence: float


def find_basins(regression: Regression, geometry: Warp) -> list[Basin]:
    """Return the distinct modes that matter, the most probable first."""
    stiff = geometry.prior.start - [np.log(4.0), 0.0]
    side = np.sqrt(np.prod(regression.layers.shape[:2]))
    climbs: list[_Climb] = []

    def climb_on(stage: Regression, shifts: list[Array], linear: Array) -> list[_Climb]:
        starts = [(climb.warp, climb.hyper) for climb in climbs]
        starts += [(geometry.shifted(shift), stiff) for shift in shifts]
        return [_climb(stage, geometry, *start, linear) for start in starts]

    for blur in side * np.array(_BLURS):
        blurred = _blurred(regression, blur)
        shifts = _best_shifts(blurred, geometry, int(blur)) if blur >= 2 or not climbs else []
        climbs = climb_on(blurred, [np.zeros(2), *shifts], blurred.start)
        climbs = _distinct(climbs, geometry, 3 * _NEGLIGIBLE)
    # A blurred forecast can hide a rigid shift that fits well, so the sharp one is scanned too.
    shifts = _best_shifts(regression, geometry, 1)
    linear = linear_mode(regression, geometry.position(climbs[0].warp)).position
    climbs = _distinct(climb_on(regression, shifts, linear), geometry, _NEGLIGIBLE)
    basins = [_survey(regression, geometry, climb) for climb in climbs]
    return sorted(basins, key=lambda basin: -basin.log_evidence)


def linear_mode(regression: Regression, position: Array) -> Mode:
    """The mode of the linear terms' hypers, when the sites read the forecast at `position`."""
    products = regression.products(position)

    def log_density(hyper: Array) -> float:
        return regression.collapse(products, hyper).log_density

    if not regression.terms:
        return Mode(position=np.empty(0), value=log_density(np.empty(0)), covariance=np.eye(0))
    return find_mode(log_density, regression.start, reach=8.0, widest=1.5)


def _blurred(regression: Regression, blur: float) -> Regression:
    """The regression on the forecast alone, under a Gaussian blur of `blur` cells."""
    # The first rotated layer is the sum of them all, up to a factor.
    forecast = regression.layers[..., :1]
    damping = np.exp(-((blur * frequencies(forecast.shape[:2])) ** 2) / 2).astype(np.float32)
    spectrum = fft.dctn(forecast, axes=(0, 1)) * damping[..., None, None]
    layers = fft.idctn(spectrum, axes=(0, 1)) / forecast.std()
    return replace(regression, layers=np.ascontiguousarray(layers), spectrum=None, nearest=False)


def _best_shifts(regression: Regression, geometry: Warp, stride: int) -> list[Array]:
    """The highest peaks of the posterior over shifts by multiples of `stride` cells."""
    reach, stride = geometry.prior.typical * geometry.span[:, 0], max(stride, 1)
    farthest = np.minimum(_PRIOR_SDS_SEARCHED * reach, geometry.span[:, 0])
    limit = stride * np.ceil(farthest / stride).astype(int)
    dx, dy = (np.arange(-most, most + 1, stride) for most in limit)
    score = -regression.noise_shape * np.log1p(-_squared_correlations(regression, limit, stride))
    score -= ((dx / reach[0]) ** 2 + (dy[:, None] / reach[1]) ** 2) / 2
    window = 2 * np.ceil(reach[::-1] / (5 * stride)).astype(int) + 1
    row, column = np.nonzero(score == ndimage.maximum_filter(score, window))
    best = np.argsort(-score[row, column], kind="stable")[:_PEAKS_PER_SCAN]
    heights = score[row[best], column[best]]
    best = best[heights >= min(heights[0] / 2, heights[0]) - _NEGLIGIBLE]
    return list(np.column_stack([dx[column[best]], dy[row[best]]]))


def _squared_correlations(regression: Regression, limit: Array, stride: int) -> Array:
    """How much of the readings the forecast explains at each shift of up to `limit` cells.

    Site means count for less the more readings they rest on, as under a random site effect with a
    quarter of the noise's variance, because the intercept can absorb them.
    """
    padding = (limit[1],) * 2, (limit[0],) * 2, (0, 0)
    padded = np.pad(regression.layers[..., 0], padding, mode="edge")
    padded /= regression.layers[..., 0].std()
    squared = padded**2
    width, height = 2 * limit + 1
    counts, sums = (part.astype(np.float32) for part in regression.tabulate(regression.values))
    shrinkage = 1 / (4 + counts.sum(axis=1)) * (regression.intercept is not None)
    n, y = counts.sum(axis=1, dtype=float), sums.sum(axis=1, dtype=float)
    total = np.zeros((3, *(2 * limit[::-1] // stride + 1)))
    last = np.array(regression.layers.shape[1::-1]) - 1
    for s, (column, row) in enumerate(np.rint(regression.position.T).astype(int).clip(0, last)):
        window = np.s_[row : row + height : stride, column : column + width : stride]
        x, xx, xy = (
            np.einsum("ijt,t->ij", fields[window], by_time[s])
            for fields, by_time in ((padded, counts), (squared, counts), (padded, sums))
        )
        total[0] += (1 - shrinkage[s] * n[s]) * x
        total[1] += xx - shrinkage[s] * x**2
        total[2] += xy - shrinkage[s] * y[s] * x
    weight, sum_y = (1 - shrinkage * n) @ n, (1 - shrinkage * n) @ y
    xx, xy = total[1] - total[0] ** 2 / weight, total[2] - total[0] * sum_y / weight
    yy = regression.values @ regression.values - shrinkage @ y**2 - sum_y**2 / weight
    # The small ridge discounts shifts that carry every site to the same flat background.
    return np.clip(xy**2 / ((np.abs(xx) + 1e-4 * weight) * (yy + 1e-9)), 0, 1 - 1e-9)


def _climb(
    regression: Regression, geometry: Warp, warp: Array, hyper: Array, linear: Array
) -> _Climb:
    """Alternate Gauss-Newton steps of the warp with fixed-point steps of its scale."""
    products, collapsed = regression.at(geometry.position(warp), linear)
    for _ in range(20):
        likelihood = Quadratic.at(warp, geometry, regression, products, collapsed)
        hyper = _rescale(likelihood, geometry, hyper)
        posterior = likelihood.posterior(geometry.precision(hyper))
        value = before = collapsed.log_density + geometry.log_prior(warp, hyper)
        for length in (1.0, 0.5, 0.2, 0.05):
            moved = warp + length * (posterior.mean - warp)
            there = regression.at(geometry.position(moved), linear)
            reached = there[1].log_density + geometry.log_prior(moved, hyper)
            if reached > before:
                warp, (products, collapsed), value = moved, there, reached
                break
        if value < before + 0.1:
            break
    return _Climb(warp, hyper, likelihood, value + posterior.log_volume)


def _rescale(likelihood: Quadratic, geometry: Warp, hyper: Array) -> Array:
    """Move the warp's scale towards its marginal mode (MacKay 1992, Neural Computation 4)."""
    precision = geometry.precision(hyper)
    posterior = likelihood.posterior(precision)
    used = (precision * posterior.mean**2).reshape(2, -1)[:, 1:].sum()
    learned = 1 - precision * (posterior.directions**2).sum(axis=0)
    restraint = np.exp(2 * hyper[0]) / geometry.prior.typical**2
    ratio = (used + 1) / (max(learned.reshape(2, -1)[:, 1:].sum(), 0.0) + restraint)
    return hyper + np.array([np.clip(np.log(ratio) / 2, -1.0, 0.7), 0.0])


def _distinct(climbs: list[_Climb], geometry: Warp, negligible: float) -> list[_Climb]:
    """Keep the best climbs, less any that lie within the posterior spread of a better one."""
    ranked = sorted(climbs, key=lambda climb: -climb.log_evidence)
    kept: list[tuple[Array, float, _Climb]] = []
    for climb in ranked:
        position = geometry.position(climb.warp)
        apart = all(np.mean((position - other) ** 2) > spread for other, spread, _ in kept)
        if apart and climb.log_evidence >= ranked[0].log_evidence - negligible:
            directions = climb.likelihood.posterior(geometry.precision(climb.hyper)).directions
            spread = (geometry.moves(directions) ** 2).sum(axis=0).mean()
            kept.append((position, 2 * spread + 0.25, climb))
    return [climb for _, _, climb in kept[:_MOST_MODES]]


def _survey(regression: Regression, geometry: Warp, climb: _Climb) -> Basin:
    """Settle the hypers of one mode, and measure the curvature around it."""
    linear = linear_mode(regression, geometry.position(climb.warp))
    climb = _climb(regression, geometry, climb.warp, climb.hyper, linear.position)
    hyper = find_mode(
        lambda hyper: climb.likelihood.log_evidence(geometry, hyper),
        climb.hyper,
        reach=6.0,
        widest=1.5,
    )
    return Basin(
        warp=climb.warp,
        likelihood=climb.likelihood,
        warp_hyper=hyper,
        linear_hyper=linear,
        log_evidence=climb.log_evidence,
    )
