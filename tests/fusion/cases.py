"""Small fusion problems, and the model written out with dense matrices to check them against."""

import numpy as np
from scipy import linalg, sparse

from tailfield.data import Stations, make_grid
from tailfield.fusion.bases import cell_centres
from tailfield.fusion.parameters import COEFFICIENT_SD, PRIORS

DAYS = np.datetime64("2020-06-01") + np.array([0, 1, 2, 4])


def grid(seed, *, days=False, gaps=0.0, shape=(5, 6), name=None):
    """A rough field over x 0 to 12 and y 0 to 7."""
    rng = np.random.default_rng(seed)
    y, x = ((np.arange(n) + 0.5) * side / n for n, side in zip(shape, (7, 12), strict=True))
    values = np.sin(x / 2) + np.cos(y[:, None]) + rng.normal(0, 0.4, (len(DAYS),) * days + shape)
    values[rng.random(values.shape) < gaps] = np.nan
    return make_grid(5 + values, x, y, time=DAYS if days else None, name=name)


def stations(*, days=False, sites=9, seed=0):
    """Readings of the same field. With days, some are absent, and one day is not the proxy's."""
    rng = np.random.default_rng(seed)
    times = np.r_[DAYS[1:], DAYS[2] + 1] if days else None
    site = np.tile(np.arange(sites), 4 if days else 1)
    x, y = rng.uniform(0, 12, sites)[site], rng.uniform(0, 7, sites)[site]
    table = Stations.from_arrays(
        x,
        y,
        values=10 + 2 * np.sin(x / 2) + 2 * np.cos(y) + rng.normal(0, 0.5, len(x)),
        site=site,
        time=np.repeat(times, sites) if days else None,
        covariates={name: rng.normal(5, 1, len(x)) for name in ("height", "road")}
        | {"count": rng.integers(1, 9, len(x))},
    )
    return table[rng.random(len(x)) < 0.75] if days else table


def prior_draw(parameters, rng, spread=1.0):
    names = parameters.names
    return parameters.position({n: rng.normal(PRIORS[n][0], spread * PRIORS[n][1]) for n in names})


def _dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _root(precision):
    values, vectors = np.linalg.eigh(_dense(precision))
    kept = values > 1e-10 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])


class Dense:
    """The data as ``loadings @ standard normals``, the first of which is the intercept's.

    Rows are the sorted stations, then the proxy's cells, layer by layer. The discrepancy's free
    part is left out: `contrasts` removes it.
    """

    def __init__(self, rows, equation, proxy=None):
        self.equation, self.proxy, layout = equation, proxy, equation.layout
        self.rows, self.basis = rows, layout.basis
        self.steps = layout.clock.read(rows) if layout.clock else np.zeros(len(rows))
        self.columns = _dense(self.basis.columns(rows))
        self.regressors = equation.design[:, layout.slopes].toarray()
        self.data, self.contrasts = equation.values, np.eye(len(rows))
        self.times, self.moment = layout.steps, np.searchsorted(layout.steps, self.steps)
        if proxy is None:
            return
        self.layer, self.cell = np.nonzero(proxy.weights)
        overlap, surface = proxy.overlap.toarray()[self.cell], proxy.surface
        self.seen = overlap @ _dense(self.basis.columns(cell_centres(proxy.field_grid)))
        self.field = overlap @ surface.basis.toarray()
        self.own = self.layer[:, None] == np.arange(len(proxy.values))
        free = _by_group(self.own, self.field @ surface.null_space)
        self.contrasts = linalg.block_diag(self.contrasts, linalg.null_space(free.T))
        self.data = np.r_[self.data, proxy.values[self.layer, self.cell]]

    def loadings(self, values):
        layout, proxy, count = self.equation.layout, self.proxy, len(self.rows)
        latent = self.latent(values, self.columns, self.moment, self.regressors)
        sites = self.rows.site[:, None] == layout.site_names
        noise = np.diag(values["noise_sd"] / np.sqrt(self.equation.weights))
        top = np.hstack([values.get("site_sd", 0) * sites, noise])
        if proxy is None:
            return np.hstack([latent, top])
        at = self.layer, self.cell
        regressors = np.zeros((len(self.cell), layout.regressors))
        regressors[:, proxy.signal_places - layout.field[-1] - 1] = proxy.signal[at]
        timed = layout.clock is not None and layout.clock.layers is not None
        moment = layout.clock.layer_places[self.layer] if timed else np.full(len(self.cell), -1)
        signal = values["multiplicative_bias"] * self.latent(values, self.seen, moment, regressors)
        wiggles = self.field @ _root(proxy.surface.penalty)
        bottom = np.hstack(
            [
                COEFFICIENT_SD * proxy.bias[at],
                values.get("discrepancy_sd", 0) * _by_group(self.own, wiggles),
                values.get("common_discrepancy_sd", 0) * wiggles,
                np.diag(values["proxy_noise_sd"] / np.sqrt(proxy.weights[at])),
            ]
        )
        assert len(top) == count
        return np.hstack([np.vstack([latent, signal]), linalg.block_diag(top, bottom)])

    def latent(self, values, columns, moment, regressors, times=None):
        """The loadings of the latent field at some rows, each at a place in `times` or at none."""
        terms, times = self.basis.trend_terms, self.times if times is None else times
        trend, wiggles = columns[:, :terms], columns[:, terms:] @ _root(self.basis.penalty)
        parts = [COEFFICIENT_SD * trend, values["field_sd"] * wiggles, COEFFICIENT_SD * regressors]
        if len(times):
            memory = np.linalg.cholesky(values["autocorrelation"] ** np.abs(times[:, None] - times))
            changes = [
                values["level_change_sd"] * trend[:, :1],
                values.get("tilt_change_sd", 0) * trend[:, 1:],
                values["field_change_sd"] * wiggles,
            ]
            parts.append(_by_group(memory[moment] * (moment >= 0)[:, None], np.hstack(changes)))
        return np.hstack(parts)

    def log_likelihood(self, values):
        loadings, data = self.contrasts.T @ self.loadings(values), self.contrasts.T @ self.data
        root = np.linalg.qr(loadings.T, mode="r").T
        white = linalg.solve_triangular(root, data, lower=True)
        squares = white @ white + len(data) * np.log(2 * np.pi)
        return -np.log(np.abs(root.diagonal())).sum() - squares / 2


def _by_group(groups, columns):
    return (groups[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
