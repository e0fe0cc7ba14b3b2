"""From a posterior draw to readings at other places and times, on the standard scale.

Given a draw, a new reading is normal: its place takes the scale and skew term of its nearest knot,
and ``v`` is kriged from that day's sites. A day that was not fitted has no sites, and its marks
are drawn from their prior, given those of the nearest days.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailfield.core.typing import Array, Generator
from tailfield.data.times import look_up_times

from . import copula
from .copula import DEGREES, INTERCEPT, SCALE, SHARPNESS, SLANT
from .correlation import Correlation, Kriger
from .network import steps
from .partition import nearest_knots
from .sampler import cell_terms

JITTER = 1e-5  # the nugget that lets a smooth field be factored at repeated places
EXACT_PLACES = 700  # a field at more places is simulated from its nearest neighbours


@dataclass(frozen=True)
class Draws:
    """The kept draws of a fit (`Posterior.latent`), with its sites, times and box."""

    latent: dict[str, Array]
    sites: Array
    times: Array
    box: Array
    neighbours: int | None

    def __len__(self) -> int:
        return len(self.latent["margin"])

    @cached_property
    def gaussian(self) -> bool:
        """Whether every day has the same scale."""
        return bool(np.isinf(self.latent["margin"][0, DEGREES]))

    @cached_property
    def temporal(self) -> bool:
        """Whether one day says anything about the next."""
        return bool(self.latent["memory"].any())

    def spread(self, count: int) -> Array:
        """Up to `count` draws, evenly spaced through the chains."""
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)

    def days(self, times: Array) -> Array:
        """The fitted day of each time, or -1."""
        return look_up_times(self.times, times)

    def location(self, draw: int | Array, design: Array) -> Array:
        """``x' beta`` for standard covariates (..., terms). Several draws give a first axis."""
        intercept, slopes = self.latent["margin"][draw, INTERCEPT], self.latent["slopes"][draw]
        return (np.inner(slopes, design).T + intercept).T

    def prior_marks(self, draw: int, gaps: Array, rng: Generator) -> Array:
        """The marks of a run of days that owe nothing to the fitted ones."""
        knots = self.latent["marks"].shape[-1]
        return self._marks(draw, copula.draw_scores(self.latent["memory"][draw], gaps, knots, rng))

    def _marks(self, draw: int, scores: Array) -> Array:
        degrees, scale = self.latent["margin"][draw, [DEGREES, SCALE]]
        marks = copula.marks_from_scores(scores, self.box, 1 if self.gaussian else degrees, scale)
        if self.gaussian:
            marks[SHARPNESS] = 1 / scale
        return marks

    def marks(self, draw: int, times: Array, days: Array, rng: Generator) -> Array:
        """The marks (4, times, knots) at ascending `times`, whose fitted `days` are given."""
        marks, new = self.latent["marks"][draw].take(days, axis=1), days < 0
        if new.any() and self.temporal:
            marks[:, new] = self._marks(draw, self._bridge(draw, times[new], rng))
        elif new.any():
            marks[:, new] = self.prior_marks(draw, np.ones(new.sum() - 1), rng)
        return marks

    def _bridge(self, draw: int, times: Array, rng: Generator) -> Array:
        """Scores at new times, each given the latest before it and the next fitted day."""
        marks, margin, memory = (self.latent[name][draw] for name in ("marks", "margin", "memory"))
        known, counts = np.zeros(marks.shape), steps(self.times, self.times)
        cells = marks.copy(), known, margin.copy(), memory.copy(), np.diff(counts), self.box.copy()
        copula.rescore(copula.Cells(*cells, temporal=True, skewed=True))
        scores, memory = rng.standard_normal((4, len(times), marks.shape[2])), memory[[0, 0, 1, 2]]
        asked, following = steps(self.times, times), np.searchsorted(self.times, times)
        for t, after in enumerate(following):
            sides = [(counts[after], known[:, after])] if after < len(counts) else []
            if t and following[t - 1] == after:
                sides.append((asked[t - 1], scores[:, t - 1]))
            elif after:
                sides.append((counts[after - 1], known[:, after - 1]))
            precision, linear = np.ones((4, 1)), np.zeros((4, 1))
            for step, beside in sides:
                rho = memory[:, None] ** max(abs(step - asked[t]), 1)
                precision = precision + rho**2 / (1 - rho**2)
                linear = linear + rho * beside / (1 - rho**2)
            scores[:, t] = linear / precision + scores[:, t] / np.sqrt(precision)
        return scores

    def cells(self, draw: int, marks: Array, places: Array) -> tuple[Array, Array]:
        """``1 / sigma`` and ``skew |z|`` at each day of `marks` and each place."""
        owners = nearest_knots(np.array(places.T, order="C"), np.array(marks, order="C"))
        return cell_terms(marks, self.latent["margin"][draw, SLANT], owners)

    def kriger(self, places: Array) -> Kriger:
        """Kriging from the sites. Local kriging takes more neighbours than Vecchia's half."""
        return Kriger(self.sites, places, self.neighbours and 3 * self.neighbours // 2)

    def conditional(
        self, draw: int, kriger: Kriger, days: Array, *, latent: bool
    ) -> tuple[Array, Array]:
        """The mean and standard deviation of ``v`` at each of `days` and each target."""
        matern, seen = self.latent["matern"][draw], days >= 0
        means, variances = np.zeros((len(days), kriger.size)), np.ones((len(days), kriger.size))
        if seen.any():
            fields = self.latent["fields"][draw, days[seen]].astype(float)
            means[seen], variances[seen] = kriger.krige(matern, fields)
        return means, np.sqrt(np.maximum(variances - latent * matern[2], 0.0))


class Simulator:
    """Joint draws of ``v``, less its nugget, at some places: a free field, corrected by kriging."""

    def __init__(self, draws: Draws, places: Array) -> None:
        both = np.vstack([draws.sites, places])
        self._draws, self._kriger, self._size = draws, draws.kriger(places), len(both)
        self._correlation = Correlation(both, 30 if len(both) > EXACT_PLACES else None)

    def fields(self, draw: int, days: Array, rng: Generator) -> Array:
        """One field for each of `days`, which may repeat; -1 is a new day."""
        latent, sites, seen = self._draws.latent, len(self._draws.sites), days >= 0
        matern = latent["matern"][draw]
        factor = self._correlation.factor(np.array([*matern[:2], JITTER]))
        free = np.sqrt(1 - matern[2]) * factor.colour(rng.standard_normal((len(days), self._size)))
        if seen.any():
            noise = np.sqrt(matern[2]) * rng.standard_normal((seen.sum(), sites))
            misfit = latent["fields"][draw, days[seen]] - free[seen, :sites] - noise
            free[seen, sites:] += self._kriger.krige(matern, misfit)[0]
        return free[:, sites:]
