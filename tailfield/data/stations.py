"""The table of observations, or of places to predict at, that every method takes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS

from .columns import as_numbers, find_column, unused_name
from .coordinates import Floats, describe_extent, parse_crs
from .errors import InputError, listing, plural
from .times import IN_UTC, time_array


class Columns(NamedTuple):
    """The names of the columns that play each part; `None` where there is no such column."""

    value: str | None
    x: str
    y: str
    site: str | None = None
    time: str | None = None


class Index(NamedTuple):
    """Rows grouped by site or time, the groups numbered in sorted order."""

    codes: NDArray[np.intp]
    """The group of each row."""
    first: NDArray[np.intp]
    """The first row of each group."""


class Stations:
    """Rows of a value at a place, and perhaps a time, with any other columns as covariates.

    Make one with `read_stations`, or with `from_arrays` if the data are already clean. It never
    changes: its arrays are read-only, and its methods return new tables.

    Examples
    --------
    >>> stations = Stations.from_arrays([0, 1, 2], [5, 5, 6], values=[1.5, np.nan, 4.0])
    >>> stations[stations.values > 2].x
    array([2.])
    """

    def __init__(
        self, frame: pd.DataFrame, columns: Iterable[Any], crs: Any, notes: Iterable[str] = ()
    ) -> None:
        self._frame = frame.reset_index(drop=True)
        self._columns = Columns(*columns)
        self._crs = parse_crs(crs)
        self._notes = tuple(notes)

    @classmethod
    def from_arrays(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        *,
        values: ArrayLike | None = None,
        crs: Any = None,
        site: ArrayLike | None = None,
        time: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
        value_name: str = "value",
    ) -> Stations:
        """Build a table from clean arrays, with no guessing. A scalar is repeated for each row.

        The columns are named x, y, site and time, with a trailing underscore if a covariate has
        taken the name.
        """
        others = {} if covariates is None else {k: np.asarray(v) for k, v in covariates.items()}
        parts = {
            "x": np.asarray(x, dtype=float),
            "y": np.asarray(y, dtype=float),
            "site": None if site is None else np.asarray(site).astype(str),
            "time": None if time is None else time_array(time),
            "value": None if values is None else np.asarray(values, dtype=float),
        }
        names: dict[str, Any] = dict.fromkeys(parts)
        table: dict[str, NDArray[Any]] = {}
        for part, array in parts.items():
            if array is not None:
                names[part] = unused_name(value_name if part == "value" else part, table | others)
                table[names[part]] = array
        rows = np.size(x)
        frame = pd.DataFrame({k: _column(k, v, rows) for k, v in (table | others).items()})
        return cls(frame, Columns(**names), crs)

    @property
    def frame(self) -> pd.DataFrame:
        """The table, under the user's column names."""
        return self._frame.copy(deep=False)

    @property
    def columns(self) -> Columns:
        """Which columns of `frame` hold the value, coordinates, site and time."""
        return self._columns

    @property
    def crs(self) -> CRS | None:
        """The coordinate system of `x` and `y`, or `None` if they are local."""
        return self._crs

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader understood or changed, one sentence each."""
        return self._notes

    @property
    def in_utc(self) -> bool:
        """Whether the reader converted the times to UTC. Otherwise they are as written."""
        return any(note.endswith(IN_UTC) for note in self._notes)

    @property
    def value_name(self) -> str:
        """The name of the observed quantity, for labels."""
        return self._columns.value or "value"

    @cached_property
    def values(self) -> Floats:
        """The observations, NaN where missing."""
        if self._columns.value is None:
            return _read_only(np.full(len(self), np.nan))
        return self._numbers(self._columns.value)

    @cached_property
    def x(self) -> Floats:
        """Eastings or longitudes."""
        return self._numbers(self._columns.x)

    @cached_property
    def y(self) -> Floats:
        """Northings or latitudes."""
        return self._numbers(self._columns.y)

    @cached_property
    def site(self) -> NDArray[np.str_]:
        """The name of each row's site: its coordinates, if there is no site column."""
        if self._columns.site is None:
            return _read_only(np.strings.add(_spell(self.x, ","), _spell(self.y, "")))
        codes, names = pd.factorize(self._frame[self._columns.site], use_na_sentinel=False)
        return _read_only(np.array([str(name) for name in names], dtype=str)[codes])

    @cached_property
    def time(self) -> NDArray[Any] | None:
        """Dates as datetime64[ns], plain numbers such as years as floats, or `None`."""
        name = self._columns.time
        return None if name is None else _read_only(time_array(self._frame[name]))

    @cached_property
    def site_index(self) -> Index:
        """Rows grouped by site, sorted by name, or by x and then y if sites have no names."""
        if self._columns.site is None:
            across, up = _group(self.x), _group(self.y)
            return _group(across.codes * len(up.first) + up.codes)
        codes, names = pd.factorize(self._frame[self._columns.site], use_na_sentinel=False)
        return _group(_group(np.array([str(name) for name in names], dtype=object)).codes[codes])

    @cached_property
    def time_index(self) -> Index:
        """Rows grouped by time, earliest first; one group if there are no times."""
        return _group(np.zeros(len(self)) if self.time is None else self.time)

    def covariates(self, names: str | Iterable[str]) -> Floats:
        """Return the named columns as numbers, with shape (n, p) and NaN where missing."""
        wanted = [names] if isinstance(names, str) else list(names)
        matrix = np.empty((len(self), len(wanted)))
        for position, name in enumerate(wanted):
            matrix[:, position] = self._numbers(find_column(self._frame, name, "The stations"))
        matrix[np.isinf(matrix)] = np.nan
        return matrix

    def with_values(self, values: ArrayLike) -> Stations:
        """Return the same rows with other observations."""
        name = self._columns.value or unused_name("value", self._frame.columns)
        frame = self.with_columns({name: np.asarray(values, dtype=float)})._frame
        return Stations(frame, self._columns._replace(value=name), self._crs, self._notes)

    def with_columns(self, columns: Mapping[str, ArrayLike]) -> Stations:
        """Return the same rows with columns added or replaced."""
        frame = self.frame
        for name, values in columns.items():
            frame[name] = _column(name, np.array(values), len(self))
        return Stations(frame, self._columns, self._crs, self._notes)

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, rows: ArrayLike | slice) -> Stations:
        if not isinstance(rows, slice):
            rows = np.atleast_1d(rows)
            if rows.size and rows.dtype.kind not in "biu":
                raise InputError(
                    "Stations are indexed by a mask, row numbers or a slice. For a column, use "
                    "stations.frame[name]."
                )
            if rows.dtype.kind == "b":
                rows = np.flatnonzero(_column("the mask", rows, len(self)))
            rows = rows.astype(np.intp, copy=False)
        return Stations(self._frame.iloc[rows], self._columns, self._crs, self._notes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stations, (self._frame, self._columns, self._crs, self._notes)

    def __repr__(self) -> str:
        lines = [f"Stations: {describe_stations(self)}"]
        if self._columns.value is not None:
            seen = self.values[np.isfinite(self.values)]
            span = f"{seen.min():.6g} to {seen.max():.6g}, " if seen.size else ""
            lines.append(f"  {self.value_name}: {span}{len(self) - seen.size:,} missing")
        if others := [name for name in self._frame if name not in self._columns]:
            lines.append(f"  other columns: {listing(others)}")
        return "\n".join(lines)

    def _numbers(self, name: str) -> Floats:
        return _read_only(as_numbers(self._frame[name], "The stations"))


def describe_stations(stations: Stations) -> str:
    """Give the size, extent and times of stations in one line."""
    if not len(stations):
        return "no rows"
    return (
        f"{plural(len(stations), 'row')} at {plural(len(stations.site_index.first), 'site')}, "
        + describe_extent(stations.x, stations.y, stations.crs, stations.time)
    )


def _group(keys: NDArray[Any] | pd.Series) -> Index:
    codes, distinct = pd.factorize(keys, sort=True, use_na_sentinel=False)
    first = np.full(len(distinct), len(codes), dtype=np.intp)
    np.minimum.at(first, codes, np.arange(len(codes)))
    return Index(codes, first)


def _spell(numbers: Floats, suffix: str) -> NDArray[np.str_]:
    codes, distinct = pd.factorize(numbers + 0.0, use_na_sentinel=False)
    return np.array([f"{number!r}{suffix}" for number in distinct.tolist()], dtype=str)[codes]


def _column(name: str, array: NDArray[Any], rows: int) -> NDArray[Any]:
    if array.ndim == 0:
        return np.full(rows, array)
    if array.shape != (rows,):
        raise InputError(f"{name!r} has shape {array.shape}, but there are {plural(rows, 'row')}.")
    return array


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
