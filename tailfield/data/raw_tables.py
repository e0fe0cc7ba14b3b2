"""A table as a file holds it, before its columns are given types and parts to play."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .columns import fold, unused_name
from .errors import InputError, plural, warn
from .layout import Row, extent, filled

if TYPE_CHECKING:
    from geopandas import GeoSeries

_TOTALS = re.compile(r"(grand )?(totals?|sum|mean|average):?")
_BATCH_ROWS = 500  # Many more live lists than this keep the garbage collector busy.


@dataclass
class Log:
    """Names a source and its rows in messages, and keeps what was understood of it."""

    label: str
    unit: str = "row"
    notes: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The label without its folder: notes are saved with a fit, which may be moved."""
        return PurePath(self.label).name

    def note(self, text: str) -> None:
        """Record a reading that is not in doubt."""
        self.notes.append(f"{self.name}: {text}")

    def warn(self, text: str) -> None:
        """Record a reading that the user should look at, and tell them."""
        self.note(text)
        warn(f"{self.label}: {text}")

    def error(self, text: str) -> InputError:
        """Make an error about this source."""
        return InputError(f"{self.label}: {text}")

    def rows(self, numbers: Any) -> str:
        """Name the first few rows, as in "lines 4, 9 and 12 more"."""
        distinct = pd.unique(np.asarray(numbers))
        rest = f" and {len(distinct) - 5:,} more" if len(distinct) > 5 else ""
        return f"{self.unit}{'s' * (len(distinct) > 1)} {', '.join(map(str, distinct[:5]))}{rest}"


@dataclass
class RawTable:
    """The cells, indexed by their line or row in the source."""

    frame: pd.DataFrame
    log: Log
    untyped: bool = False
    """Whether every cell is text, because the format has no types to trust."""
    decimal: str | None = "."
    """The decimal mark that the format implies, if any."""
    geometry: GeoSeries | None = None


class Candidate(NamedTuple):
    """One of the tables, sheets or layers in a source, not yet read."""

    name: str
    header: Sequence[str]
    load: Callable[[Log], RawTable]
    unit: str = "row"


def from_rows(
    names: Row, rows: Iterable[tuple[int, Row]], log: Log, decimal: str | None
) -> RawTable:
    """Collect numbered rows of text, which may be blank, short, or remarks under the table."""
    width, named = len(names), extent(names)
    chunks: list[list[pa.Array]] = [[] for _ in names]
    batch: list[Row] = []
    numbers, short = [], []

    def flush() -> None:
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=False):
            chunk.append(pa.array(cells, pa.large_string()))
        batch.clear()

    for number, row in rows:
        if len(row) != width:
            if extent(row) > width:
                raise log.error(
                    f"{log.unit} {number} has {extent(row)} cells, and the header has {width}. "
                    "Put quotation marks around a cell that holds the separator, or name every "
                    "column."
                )
            if len(row) < named and filled(row) > 1:
                short.append(number)
            row = [*row[:width], *[""] * (width - len(row))]
        numbers.append(number)
        batch.append(row)
        if len(batch) == _BATCH_ROWS:
            flush()
    flush()
    if short:
        log.warn(
            f"fewer cells than the header's {named} in {log.rows(short)}. The last cells were "
            "taken to be missing; check that the file is not cut short."
        )
    columns = [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]
    return from_columns(names, columns, np.array(numbers, dtype=int), log, decimal)


def from_columns(
    names: Row, columns: list[pa.ChunkedArray], numbers: NDArray[Any], log: Log, decimal: str | None
) -> RawTable:
    """Trim columns of text, and drop blank rows, repeated headers, remarks and totals."""
    names = [clean_name(name) for name in names]
    names[0] = names[0].lstrip("# ") or names[0]
    count, like_header = np.zeros(len(numbers), np.int32), np.ones(len(numbers), bool)
    kept: list[tuple[str, pa.ChunkedArray]] = []
    for name in names:
        column = pa.chunked_array([pc.utf8_trim_whitespace(columns.pop(0)).combine_chunks()])
        present = pc.not_equal(column, "").to_numpy()
        if name or present.any():
            count += present
            if like_header.any():
                like_header &= pc.equal(column, name).to_numpy()
            kept.append((name, column))
    used = (count > 0) & ~like_header
    if like_header.any():
        log.note(f"the header is repeated in {log.rows(numbers[like_header])}, left out.")
    # Under a table of three columns or more, a lone cell of words is a remark.
    for last in np.flatnonzero(used)[::-1][:50] if len(kept) > 2 else ():
        cells = [column[int(last)].as_py() for _, column in kept]
        first = next(cell for cell in cells if cell)
        remark = count[last] == 1 and cells[0] and re.search(r"[\s`#*:]", first)
        if not (remark or _TOTALS.fullmatch(fold(first))):
            break
        used[last] = False
        log.warn(f"{log.unit} {numbers[last]} ({first[:40]!r}) is not data, and was left out.")
    table = pa.table({str(position): column for position, (_, column) in enumerate(kept)})
    frame = (table if used.all() else table.filter(used)).to_pandas(use_threads=False)
    frame = frame.set_axis(numbers[used]).set_axis([name for name, _ in kept], axis="columns")
    return RawTable(name_columns(frame, log), log, untyped=True, decimal=decimal)


def clean_name(name: object) -> str:
    """Tidy the spaces and accents of a column's name."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def name_columns(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Give each column a name of its own. Two that differ lose the name that they shared."""
    given = pd.Index([str(name).strip() for name in frame.columns])
    names: dict[str, int] = {}
    shared = given.duplicated(keep=False) & (given != "")
    for position, name in enumerate(given):
        if shared[position]:
            twins = [frame.iloc[:, other] for other in np.flatnonzero(given == name)]
            if all(twin.equals(twins[0]) for twin in twins):
                names.setdefault(name, position)
                continue
            name = f"{name} (column {position + 1})"
        names[unused_name(name or f"column {position + 1}", names)] = position
    if shared.any():
        repeated = given[shared].unique()
        log.note(f"{plural(len(repeated), 'name')} used twice or more, such as {repeated[0]!r}.")
    if len(names) < len(given):
        frame = frame.iloc[:, list(names.values())]
    return frame.set_axis(list(names), axis="columns")
