"""Ways to split stations into rows to fit and rows to predict.

A split does not depend on the order of the rows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailfield.core.checks import check_between, check_count, suggest
from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations, format_time

__all__ = ["by_site", "by_time", "from_column", "leave_one_out", "rolling", "spatial_blocks"]


class Fold(NamedTuple):
    """Row numbers to predict, and to fit; `train` is None for all the others."""

    label: str
    test: Array
    train: Array | None = None

    def training_rows(self, count: int) -> Array:
        """The rows to fit, in a table of `count` rows."""
        return np.delete(np.arange(count), self.test) if self.train is None else self.train


class Folds(Record):
    """A rule for splitting. Its ``str`` describes it in words."""

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        """Apply the rule."""
        raise NotImplementedError


class _Groups(Folds):
    k: int

    def __post_init__(self) -> None:
        check_count("The number of folds k", self.k, 2)

    def _require(self, found: int, things: str) -> None:
        if found < self.k:
            raise InputError(f"{self.k} folds need at least {self.k} {things}; found {found}.")


def _from_groups(groups: Array, labels: Any = None) -> list[Fold]:
    order = np.argsort(groups, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(groups))[:-1])
    labels = range(1, len(parts) + 1) if labels is None else labels
    return [Fold(str(label), rows) for label, rows in zip(labels, parts, strict=True)]


def _times(stations: Stations) -> Array:
    if stations.time is None:
        raise InputError("These folds need times. Name the column with read_stations(time=...).")
    return stations.time


class _BySite(_Groups):
    def __str__(self) -> str:
        return f"{self.k} random folds of whole sites"

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        codes, first = stations.site_index
        self._require(len(first), "sites")
        return _from_groups(np.random.default_rng(seed).permutation(len(first))[codes] % self.k)


class _SpatialBlocks(_Groups):
    def __str__(self) -> str:
        return f"{self.k} spatial blocks"

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        codes, first = stations.site_index
        self._require(len(first), "sites")
        places = Plane.around(stations).locate(stations[first])
        blocks = np.empty(len(first), dtype=int)
        for number, sites in enumerate(_bisect(places, np.arange(len(first)), self.k)):
            blocks[sites] = number
        return _from_groups(blocks[codes])


def _bisect(places: Array, sites: Array, count: int) -> list[Array]:
    if count == 1:
        return [sites]
    longer = places[sites].std(axis=0).argmax()
    sites = sites[np.argsort(places[sites, longer], kind="stable")]
    left = count // 2
    cut = len(sites) * left // count
    return _bisect(places, sites[:cut], left) + _bisect(places, sites[cut:], count - left)


class _ByTime(_Groups):
    def __str__(self) -> str:
        return f"{self.k} folds of consecutive times"

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        times, codes = np.unique(_times(stations), return_inverse=True)
        self._require(len(times), "times")
        return _from_groups(codes * self.k // len(times))


class LeaveOneOut(Folds):
    """See `leave_one_out`."""

    refit: bool = False

    def __str__(self) -> str:
        return "leaving out one site at a time"

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        codes, first = stations.site_index
        if len(first) < 2:
            raise InputError(f"Leaving one out needs at least 2 sites; found {len(first)}.")
        return _from_groups(codes, stations.site[first])


class _FromColumn(Folds):
    name: str

    def __str__(self) -> str:
        return f"the folds in column {self.name!r}"

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        if not isinstance(self.name, str) or self.name not in stations.frame:
            raise InputError(f"No fold column {self.name!r}. {suggest(self.name, stations.frame)}")
        codes, labels = pd.factorize(stations.frame[self.name], sort=True)
        if (codes < 0).any():
            raise InputError(
                f"{(codes < 0).sum():,} rows have no fold in column {self.name!r}. "
                "Give them one, or leave those rows out."
            )
        if len(labels) < 2:
            raise InputError(f"Column {self.name!r} holds {len(labels)} fold; 2 are needed.")
        return _from_groups(codes, labels)


class Rolling(Folds):
    """See `rolling`."""

    train: Any
    test: Any
    step: Any = None
    start: Any = None

    def __str__(self) -> str:
        return f"rolling folds that fit {self.train} and forecast the next {self.test}"

    def split(self, stations: Stations, seed: int = 0) -> list[Fold]:
        times = _times(stations)
        train, test = _span("train", self.train, times), _span("test", self.test, times)
        step = train + test if self.step is None else _span("step", self.step, times)
        if step < test:
            raise InputError("step is shorter than test, which would score some rows twice.")
        origin, folds = self._origin(times), []
        for window in np.unique((times[times >= origin + train] - origin - train) // step):
            begin = origin + window * step
            fitted = np.flatnonzero((times >= begin) & (times < begin + train))
            held = np.flatnonzero((times >= begin + train) & (times < begin + train + test))
            if len(fitted) and len(held):
                folds.append(Fold(format_time(begin), held, fitted))
        if not folds:
            raise InputError(
                f"No window has rows both in its first {self.train} and its next {self.test}: "
                f"the times run from {format_time(times.min())} to {format_time(times.max())}."
            )
        return folds

    def period(self, stations: Stations) -> str:
        """What to group scores by: "day" for dates, and "fold" for plain numbers."""
        return "day" if _times(stations).dtype.kind == "M" else "fold"

    def _origin(self, times: Array) -> Any:
        if self.start is None:
            return times.min()
        try:
            return pd.Timestamp(self.start).asm8 if times.dtype.kind == "M" else float(self.start)
        except (TypeError, ValueError) as error:
            raise InputError(f"start is {self.start!r}, which is not like the times.") from error


def _span(name: str, span: Any, times: Array) -> Any:
    if times.dtype.kind != "M":
        check_between(f"The times are plain numbers, and {name}", span, 0)
        return float(span)
    fault = InputError(f"{name} is {span!r}; with dates it must be a duration, such as '18h'.")
    try:
        duration = pd.Timedelta(span)
    except (TypeError, ValueError) as error:
        raise fault from error
    if not duration >= pd.Timedelta(seconds=1):  # a bare number would be read as nanoseconds
        raise fault
    return duration.to_timedelta64()


def by_site(k: int = 5) -> Folds:
    """Deal whole sites at random into `k` folds: how well are new places among them predicted?"""
    return _BySite(k=k)


def spatial_blocks(k: int = 5) -> Folds:
    """Cut the network into `k` compact blocks of equally many sites: what of distant places?"""
    return _SpatialBlocks(k=k)


def by_time(k: int = 5) -> Folds:
    """Cut the times into `k` consecutive runs: how well are other periods predicted?"""
    return _ByTime(k=k)


def leave_one_out(*, refit: bool = False) -> Folds:
    """Hold out each site in turn.

    Where each site has one row and a model has a closed form, its span and covariance are learned
    once from all rows, and its scores are labelled so. `refit` learns them anew for every site.
    """
    return LeaveOneOut(refit=refit)


def from_column(name: str) -> Folds:
    """Take each row's fold from a column."""
    return _FromColumn(name=name)


def rolling(train: Any = "18h", test: Any = "6h", *, step: Any = None, start: Any = None) -> Folds:
    """Fit on `train` of time and forecast the next `test`, then move on by `step`.

    Spans are durations such as "18h" for dates, and numbers for numeric times. The default step is
    their sum, and the first window opens at `start` or the earliest time.
    """
    return Rolling(train=train, test=test, step=step, start=start)
