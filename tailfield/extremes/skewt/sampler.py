"""One sweep of the skew-t sampler.

1. `dependence`: the Matern parameters and the common scale of all cells, together.
2. `imputation`: censored and missing readings.
3. `partition`: the knots, each with its cell's scale and skew term.
4. `margins`: scales, skew terms, intercept, skew and degrees of freedom, many times over.
5. `copula`: the autocorrelations, with the labels of the knots.
6. The regression coefficients, from their Gaussian conditional.

Every step leaves the exact posterior invariant. The Gaussian process has one cell whose scale is
the same every day, and so skips steps 3 to 5.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from tailfield.core.records import storable
from tailfield.core.sampler import Kernel
from tailfield.core.typing import Array, Generator

from . import copula, margins, partition
from .cells import Board
from .copula import DEGREES, INTERCEPT, SCALE, SHARPNESS, SKEW, SLANT
from .correlation import Factor
from .dependence import Anchor, Dependence, Evidence
from .imputation import CENSORED, OBSERVED, impute
from .network import Network, Units
from .precision import Precision, as_precision
from .priors import Priors
from .sums import sum_over_cells

ROUNDS = 2  # of steps 2 to 4 in a sweep, if there are several knots
TRIES = 24  # places for each knot in a round
FAR = 0.25  # the share of them that may be anywhere


@storable
@dataclass
class State:
    """All unknowns, on the standard scale. `values` are the readings with the unseen filled in."""

    values: Array
    slopes: Array
    margin: Array
    marks: Array
    memory: Array
    point: Array
    anchor: Anchor
    fields: Array  # v, and the log density of `values`, as the last sweep left them
    log_density: float = math.nan
    sweeps: int = 0  # of warm-up
    recent: Array | None = None  # the points since the anchor last moved


@dataclass
class SkewTKernel(Kernel[State]):
    """The transition for one model and data set. `heavy` is False for the Gaussian process."""

    network: Network
    units: Units
    knots: int
    heavy: bool
    skewed: bool
    temporal: bool
    neighbours: int | None
    priors: Priors = Priors()  # noqa: RUF009 (a tuple)

    def __post_init__(self) -> None:
        self._censored = bool((self.network.kinds == CENSORED).any())
        self._unseen = bool((self.network.kinds != OBSERVED).any())
        self.warmup = 100 if self.knots == 1 and (self.heavy or self._censored) else 60
        self.budget = 3000
        self.keep = int(np.clip(5e6 // self.network.values.size, 60, 200))

    @cached_property
    def dependence(self) -> Dependence:
        """The Matern's conditional, with the factors that it remembers."""
        return Dependence(self.network.sites, self.neighbours, self.priors)

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.network.sites.T)

    def start(self, rng: Generator) -> State:
        """Least squares for the mean, and wide random choices for the rest."""
        net, priors = self.network, self.priors
        values = net.values - (net.kinds == CENSORED) * rng.exponential(size=net.values.shape)
        design = net.design.reshape(len(net.design), -1).T
        tamed = np.clip(values, *np.quantile(values, [0.01, 0.99])).ravel()
        coefficients = np.linalg.lstsq(design, tamed)[0]
        scale = max(np.abs(tamed - design @ coefficients).mean(), 1e-3) * rng.uniform(0.8, 1.8)
        least = max(priors.least_degrees, priors.most_degrees / 5)
        degrees = rng.uniform(least, priors.most_degrees)
        scores = copula.draw_scores(np.zeros(3), net.gaps, self.knots, rng)
        marks = copula.marks_from_scores(scores, net.box, degrees, scale)
        marks[SHARPNESS] = 1 / scale
        matern = rng.uniform([0.03, 0.3, 0.05], [0.3, 1.0, 0.5]) * [priors.most_range, 1, 1]
        point, slant = self.dependence.point(matern), rng.normal(0, 0.5) if self.skewed else 0.0
        return State(
            values=values,
            slopes=coefficients[1:],
            margin=np.array([degrees if self.heavy else np.inf, scale, slant, coefficients[0]]),
            marks=marks,
            memory=self.temporal * rng.uniform(-0.3, 0.6, 3),
            point=point,
            anchor=self.dependence.anchor(point, len(values), rng),
            fields=np.zeros_like(values),
        )

    def step(self, state: State, rng: Generator, tuning: float | None) -> State:
        """One sweep."""
        owners = partition.nearest_knots(self._columns, state.marks)
        self._update_dependence(state, self._standardise(state, owners), rng, tuning)
        factor = self.dependence.factor(state.point)
        if self.heavy or self._unseen:
            q, cells = as_precision(factor.precision), self._cells(state)
            for _ in range(ROUNDS if self.knots > 1 else 1):
                self._update_unseen(state, cells, factor, q, owners, rng)
                if self.heavy:
                    self._update_margins(state, cells, q, owners, rng)
        self._update_coefficients(state, factor, owners, rng)
        if self.temporal:
            labels = copula.update_memory(cells, self.priors.memory_sd, 40, rng)
            state.marks = np.ascontiguousarray(np.take_along_axis(state.marks, labels[None], 2))
        return state

    def _cells(self, state: State) -> copula.Cells:
        net, scores = self.network, np.zeros_like(state.marks)
        cells = copula.Cells(
            state.marks, scores, state.margin, state.memory, net.gaps, net.box,
            self.temporal, self.skewed,
        )  # fmt: skip
        if self.temporal:
            copula.rescore(cells)
        return cells

    def _mean(self, state: State) -> Array:
        design = self.network.design
        flat = np.dot([state.margin[INTERCEPT], *state.slopes], design.reshape(len(design), -1))
        return flat.reshape(design.shape[1:])

    def _standardise(self, state: State, owners: Array) -> Array:
        """The field ``v`` of the completed readings."""
        sharpness, shift = cell_terms(state.marks, state.margin[SLANT], owners)
        return (state.values - self._mean(state)) * sharpness - shift

    def _update_dependence(
        self, state: State, fields: Array, rng: Generator, tuning: float | None
    ) -> None:
        priors, margin = self.priors, state.margin
        shape = (fields.size + self.skewed) / 2 + priors.precision_shape
        rate = (
            priors.precision_rate / margin[SCALE] ** 2 + (margin[SLANT] / priors.skew_sd) ** 2 / 2
        )
        evidence = Evidence(fields, shape, rate)
        if tuning is not None:
            self._tune(state, evidence, rng, tuning)
        state.point, multiple = self.dependence.update(state.point, state.anchor, evidence, rng)
        state.marks[SHARPNESS] *= multiple
        margin[SCALE] /= multiple
        margin[SLANT] *= multiple

    def _tune(self, state: State, evidence: Evidence, rng: Generator, tuning: float) -> None:
        """Move the anchor at lengthening intervals: at first uphill, later to the recent mean."""
        state.sweeps += 1
        state.recent = np.vstack([state.point] + ([] if state.recent is None else [state.recent]))
        if len(state.recent) < 0.25 * state.sweeps:
            return
        centre, state.recent = state.recent.mean(axis=0), None
        if tuning < 0.1:
            step = self.dependence.aim(state.anchor, evidence) - state.anchor.point
            uphill = self.dependence.clip(state.anchor.point + step / max(1.0, np.abs(step).max()))
            if self.dependence.weigh(uphill, evidence) > self.dependence.weigh(
                state.point, evidence
            ):
                state.point = uphill
            centre = state.point
        state.anchor = self.dependence.anchor(centre, len(state.values), rng)

    def _update_unseen(
        self,
        state: State,
        cells: copula.Cells,
        factor: Factor,
        q: Precision,
        owners: Array,
        rng: Generator,
    ) -> None:
        """Impute, and move the knots. Changes `owners` in place."""
        net, mean = self.network, self._mean(state)
        sharpness, shift = cell_terms(state.marks, state.margin[SLANT], owners)
        fields, residuals = (state.values - mean) * sharpness - shift, net.values - mean
        ceilings = residuals * sharpness - shift
        if self._censored and self.knots == 1:
            relaxations: tuple[float, ...] = (0.9, 0.9, 0.9, 0.0)
        else:
            relaxations = (0.9, 0.0) if self._censored else (0.0,) * self._unseen
        for relaxation in relaxations:  # the last renews the nugget
            impute(q, fields, ceilings, net.kinds, relaxation, rng)
        if self.heavy and (self._censored or self.knots > 1):
            gradients = np.ascontiguousarray(fields @ factor.precision)
            days = partition.Days(fields, gradients, residuals, net.kinds, owners)
            board, tries = Board.of(net.sites, self.knots), TRIES if self.knots > 1 else 1
            partition.move_knots(q, board, days, cells, tries, FAR, rng)
            sharpness, shift = cell_terms(state.marks, state.margin[SLANT], owners)
        filled = mean + (fields + shift) / sharpness
        state.values = np.where(net.kinds == OBSERVED, net.values, filled)

    def _update_margins(
        self, state: State, cells: copula.Cells, q: Precision, owners: Array, rng: Generator
    ) -> None:
        sums = sum_over_cells(q, state.values - self._mean(state), owners, self.knots)
        sweeps = int(np.clip(4000 // state.marks[0].size // (1 + 2 * self.temporal), 3, 30))
        margins.update_margins(sums, cells, self.priors, sweeps, rng)

    def _update_coefficients(
        self, state: State, factor: Factor, owners: Array, rng: Generator
    ) -> None:
        sharpness, shift = cell_terms(state.marks, state.margin[SLANT], owners)
        terms = len(self.network.design)
        stacked = np.concatenate(
            [*(self.network.design * sharpness), state.values * sharpness - shift]
        )
        white = factor.whiten(stacked).reshape(terms + 1, -1)
        products = white @ white.T
        root = np.linalg.cholesky(
            products[:-1, :-1] + np.eye(terms) / self.priors.coefficient_sd**2
        )
        draw = cho_solve((root, True), products[:-1, -1], check_finite=False)
        draw += solve_triangular(root.T, rng.standard_normal(terms), check_finite=False)
        state.margin[INTERCEPT], state.slopes = draw[0], draw[1:]
        state.fields = (state.values - self._mean(state)) * sharpness - shift
        left = white[-1] - draw @ white[:-1]
        constant = len(owners) * factor.log_determinant + owners.size * math.log(2 * math.pi)
        state.log_density = float(np.log(sharpness).sum() - (left @ left + constant) / 2)

    def scalars(self, state: State) -> dict[str, float]:
        """The parameters in the user's units, and the log density of the completed readings."""
        units, margin = self.units, state.margin
        spread = float(units.response.scale)
        standard = np.r_[margin[INTERCEPT], state.slopes]
        coefficients = spread * units.predictors.coefficients(standard)
        coefficients[0] += units.response.centre
        range_, smoothness, nugget = self.dependence.matern(state.point)
        own = {
            "scale": spread * margin[SCALE],
            "degrees_of_freedom": margin[DEGREES] if self.heavy else None,
            "skew": margin[SLANT] if self.skewed else None,
            "range": units.length * range_,
            "smoothness": smoothness,
            "nugget_share": nugget,
            "knot_autocorrelation": state.memory[0] if self.temporal and self.knots > 1 else None,
            "skew_autocorrelation": state.memory[1] if self.temporal and self.skewed else None,
            "scale_autocorrelation": state.memory[2] if self.temporal else None,
            "log_likelihood": state.log_density - state.values.size * math.log(spread),
        }
        taken = {"intercept", *own, *LATENT}
        names = [f"{name}_coefficient" if name in taken else name for name in units.names]
        named = dict(zip(["intercept", *names], coefficients, strict=True)) | own
        return {name: float(value) for name, value in named.items() if value is not None}

    def watched(self, state: State) -> Array:
        """At four sites, the mean over days of the prediction from all other sites."""
        chosen = np.linspace(0, len(self.network.sites), 9).astype(int)[1::2]
        rows = self.dependence.factor(state.point).precision[chosen]
        surprise = (rows @ state.fields.T).T / rows[np.arange(4), chosen]
        owners = partition.nearest_knots(self._columns[:, chosen].copy(), state.marks)
        sharpness = np.take_along_axis(state.marks[SHARPNESS], owners, 1)
        return self.units.response.undo((state.values[:, chosen] - surprise / sharpness).mean(0))

    def latent(self, state: State) -> dict[str, Array]:
        """What prediction needs, on the standard scale."""
        fields, matern = state.fields.astype(np.float32), self.dependence.matern(state.point)
        kept = fields, state.marks, state.margin, state.slopes, matern, state.memory
        return dict(zip(LATENT, kept, strict=True))


LATENT = ("fields", "marks", "margin", "slopes", "matern", "memory")


def cell_terms(marks: Array, slant: float, owners: Array) -> tuple[Array, Array]:
    """``1 / sigma`` and ``skew |z|`` at each day and site, given the cell that it is in."""
    flat = owners + marks.shape[2] * np.arange(len(owners))[:, None]
    return marks[SHARPNESS].take(flat), (slant * marks[SKEW]).take(flat)
