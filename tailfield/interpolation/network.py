"""Network design: where monitors would most reduce the kriging variance, and which add least.

The criterion is the variance of the latent field, averaged over a target, with the variogram held
fixed. Sites are added or removed greedily, each by an exact rank-one update.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from tailfield.core.checks import check_count
from tailfield.core.gaussian_process import Regression, Sample
from tailfield.core.targets import GridTarget, TargetLike, as_target
from tailfield.core.typing import Array
from tailfield.data import InputError, Stations, reproject, require_memory
from tailfield.interpolation.kriging import KrigingFit
from tailfield.interpolation.trends import Drift

_MOST_CELLS = 2_000


def propose_sites(
    fit: KrigingFit, candidates: TargetLike, *, count: int = 5, target: TargetLike | None = None
) -> pd.DataFrame:
    """Choose the `count` candidates that most reduce the mean variance over a target.

    Parameters
    ----------
    fit
        A fitted `Kriging`.
    candidates
        Stations or a grid, with the fit's covariates. Grids are thinned to about 2,000 cells.
    target
        Where the variance matters; by default, at the candidates.

    Returns
    -------
    DataFrame
        A row for each site in the order chosen: `site` if it has a name, `x` and `y` in the
        stations' CRS, `mean_variance` once it and those before it are added, and `change`,
        that variance's change as a share of the present one.
    """
    check_count("count", count)
    network = _Network(fit)
    places = network.points(candidates)
    if count > len(places):
        raise InputError(f"count is {count}, but only {len(places)} candidates are usable.")
    offered = fit._inputs(places)
    wanted = offered if target is None else fit._inputs(network.points(target))
    size = len(network.sites) + len(offered) + len(wanted)
    require_memory(32 * size**2, f"A design among {size:,} places", "Pass fewer candidates.")
    covariance = network.joint(offered if target is None else np.vstack([offered, wanted]))
    scored = slice(len(covariance) - len(wanted), None)
    variances = [covariance.diagonal()[scored].mean()]
    chosen: list[int] = []
    for _ in range(count):
        observed = covariance.diagonal()[: len(offered)] + network.covariance.nugget
        gains = (covariance[scored, : len(offered)] ** 2).mean(axis=0) / observed
        gains[chosen] = -np.inf
        chosen.append(best := int(np.argmax(gains)))
        covariance -= np.outer(covariance[best], covariance[best] / observed[best])
        variances.append(variances[-1] - gains[best])
    return _table(fit, places[chosen], variances)


def redundant_sites(fit: KrigingFit, target: TargetLike, *, count: int = 5) -> pd.DataFrame:
    """Choose the `count` present sites whose loss least raises the mean variance over a target.

    The table is that of `propose_sites`, with each site removed after those before it: of two
    twins only one is redundant.
    """
    check_count("count", count)
    network = _Network(fit)
    spare = len(network.sites) - len(network.regression.score)
    if count > spare:
        raise InputError(f"count is {count}, but the drift leaves only {spare} sites to spare.")
    wanted = fit._inputs(network.points(target))
    cross, design = network.covariance.between(wanted, network.inputs), network.drift(wanted)
    weights = network.regression.weights(cross, design)
    precision = network.regression.contrast_precision()
    variances = [network.regression.predict(cross, network.covariance.sill, design)[1].mean()]
    negligible = 1e-10 * network.regression.precision.diagonal()
    chosen: list[int] = []
    for _ in range(count):
        own = precision.diagonal().copy()
        free = own > negligible  # not yet removed, and not alone in fixing a term of the drift
        free[chosen] = False
        losses = np.full(len(own), np.inf)
        losses[free] = (weights[:, free] ** 2).mean(axis=0) / own[free]
        chosen.append(best := int(np.argmin(losses)))
        share = precision[best] / own[best]
        weights -= np.outer(weights[:, best], share)
        precision -= np.outer(precision[best], share)
        variances.append(variances[-1] + losses[best])
    return _table(fit, network.sites[chosen], variances)


class _Network:
    """Kriging from one observation at each of a fit's sites."""

    def __init__(self, fit: KrigingFit) -> None:
        if not isinstance(fit, KrigingFit):
            raise InputError(
                f"Network design needs the covariance of a fitted Kriging, and found a "
                f"{type(fit).__name__}. Pass Kriging(covariates=...).fit(stations)."
            )
        self.fit, self.sites = fit, fit.stations[fit.stations.site_index.first]
        size = len(self.sites)
        require_memory(40 * size**2, f"A design for {size:,} sites", "Take a region at a time.")
        self.inputs, self.covariance = (
            fit._inputs(self.sites),
            fit.variogram.covariance(fit.model.covariates),
        )
        sample = Sample(self.inputs, np.zeros(size), np.ones(size), np.zeros(size))
        self.drift = Drift.of(sample, fit.settled.trend)
        matrix = self.covariance.of(sample)
        self.regression = Regression(matrix, self.drift(self.inputs), sample.values)

    def points(self, target: TargetLike) -> Stations:
        """The places of a target that have every covariate, a grid's thinned evenly."""
        places = as_target(target, self.fit.model.covariates, self.fit.stations)
        block: tuple[slice, ...] = (slice(None),)
        if isinstance(places, GridTarget):
            *times, height, width = places.shape
            step = math.ceil(math.sqrt(height * width / _MOST_CELLS))
            cells = (slice(min(step, side) // 2, None, step) for side in (height, width))
            block = (*(slice(0, 1) for _ in times), *cells)
        points = places.points(block)[0]
        if not len(points):
            raise InputError("No row or cell of the target has all its covariates.")
        return points

    def joint(self, inputs: Array) -> Array:
        """The covariance of the errors at the inputs."""
        cross, own = (self.covariance.between(inputs, other) for other in (self.inputs, inputs))
        return self.regression.joint(cross, own, self.drift(inputs))


def _table(fit: KrigingFit, sites: Stations, variances: list[float]) -> pd.DataFrame:
    x, y = reproject(sites.x, sites.y, sites.crs, fit.stations.crs)
    after = np.array(variances[1:])
    table = ({"site": sites.site} if sites.columns.site else {}) | {"x": x, "y": y}
    table["mean_variance"] = after
    order = pd.RangeIndex(1, len(sites) + 1, name="order")
    return pd.DataFrame(table | {"change": after / variances[0] - 1}, index=order)
