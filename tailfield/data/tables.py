"""Opening any table: telling its format from its contents, and choosing among several."""

import zipfile
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .cells import Typer
from .columns import COORDINATE_WORDS, find_column, fold
from .decoding import SMALLER
from .delimited import text_tables
from .errors import InputError, listing, suggestion
from .files import existing_path
from .raw_tables import Candidate, Log, RawTable, name_columns
from .resources import require_within
from .shapes import layer_fields, read_layer, read_parquet, vector_driver
from .spreadsheets import sheet_tables

_NOT_TABLES = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x89HDF": "NetCDF. Read a grid with read_grid, or pass xarray's to_dataframe()",
    b"CDF\x01": "NetCDF. Read a grid with read_grid, or pass xarray's to_dataframe()",
    b"CDF\x02": "NetCDF. Read a grid with read_grid, or pass xarray's to_dataframe()",
    b"II*\0": "a TIFF image. Read a grid with read_grid",
    b"MM\0*": "a TIFF image. Read a grid with read_grid",
    b"%PDF": "a PDF document. Export the table as CSV",
}


def read_table(
    source: Any,
    *,
    table: str | int | None = None,
    text: Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table that need not have coordinates, by the rules of `read_stations`.

    Columns named in `text` stay text, as do those with leading zeros. Geometry is left out, dates
    are not parsed, and codes such as -999 stay as they are.
    """
    text = [text] if isinstance(text, str) else list(text)
    raw = Source(source, text, encoding).choose(table, [text])
    names = [find_column(raw.frame, name, raw.log.label) for name in text]
    return Typer(raw, decimal).frame(text=names).reset_index(drop=True)


class Source:
    """The tables, sheets or layers of a file, or the one table of a DataFrame.

    `wanted` names columns that are expected, which helps to find a header among titles.
    """

    def __init__(
        self, source: Any, wanted: Iterable[str], encoding: str | None, label: str = "The table"
    ) -> None:
        if isinstance(source, pd.DataFrame):
            self.label = label
            self.candidates = [_in_memory(source)]
        else:
            path = existing_path(source)
            self.label = str(path)
            self.candidates = _in_file(path, {*map(fold, wanted), *COORDINATE_WORDS}, encoding)

    def choose(
        self,
        table: str | int | None,
        wanted: Sequence[Collection[str]],
        notes: list[str] | None = None,
    ) -> RawTable:
        """Read the table asked for, or the one with the most of each group of names in turn."""
        chosen = self._best(wanted) if table is None else self._named(table)
        self.candidates = [candidate for candidate in self.candidates if candidate is not chosen]
        log = Log(self.label, chosen.unit, [] if notes is None else notes)
        if self.candidates:
            log.note(f"of several tables, {chosen.name!r} was read.")
        return chosen.load(log)

    def _named(self, table: str | int) -> Candidate:
        names = [candidate.name for candidate in self.candidates]
        for number, candidate in enumerate(self.candidates, start=1):
            if table == number or fold(table) == fold(candidate.name):
                return candidate
        raise InputError(
            f"{self.label}: no table {table!r}.{suggestion(table, names)} "
            f"There are {listing(names)}."
        )

    def _best(self, wanted: Sequence[Collection[str]]) -> Candidate:
        def score(candidate: Candidate) -> list[int]:
            header = {fold(name) for name in candidate.header if name.strip()}
            hits = [len(header.intersection(map(fold, names))) for names in wanted]
            return [*hits, len(header) > 2]  # Two columns are often a list of export details.

        scores = [score(candidate) for candidate in self.candidates]
        best = [c for c, own in zip(self.candidates, scores, strict=True) if own == max(scores)]
        if len(best) > 1:
            tables = "; ".join(f"{c.name!r} with {listing(c.header, 4)}" for c in best[:6])
            raise InputError(f"{self.label} holds several tables: {tables}. Choose with table=.")
        return best[0]


def _in_file(path: Path, wanted: Collection[str], encoding: str | None) -> list[Candidate]:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Pass the table inside it.")
    require_within("file_bytes", path.stat().st_size, f"{path} is", SMALLER)
    with path.open("rb") as file:
        start = file.read(4)
    if start in _NOT_TABLES:
        raise InputError(f"{path} is {_NOT_TABLES[start]}.")
    if start == b"PAR1":
        return [_in_memory(read_parquet(path))]
    if vector_driver(path):

        def load(layer: str, log: Log) -> RawTable:
            return _from_frame(read_layer(path, layer, encoding), log)

        layers = layer_fields(path)
        if not layers:
            raise InputError(f"{path} has no layers.")
        return [Candidate(name, layers[name], partial(load, name)) for name in layers]
    if start == b"PK\x03\x04" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return sheet_tables(path, wanted)
    return text_tables(path, wanted, encoding)


def _in_memory(frame: pd.DataFrame) -> Candidate:
    return Candidate("1", [str(name) for name in frame.columns], partial(_from_frame, frame))


def _from_frame(frame: pd.DataFrame, log: Log) -> RawTable:
    require_within("rows", len(frame), f"{log.label} has", SMALLER)
    geometry, name = None, getattr(frame, "active_geometry_name", None)
    if isinstance(name, str):
        geometry, frame = frame[name], frame.drop(columns=name)
    frame = pd.DataFrame(frame)
    if levels := [level for level in frame.index.names if level and level not in frame.columns]:
        frame = frame.reset_index(levels)
    frame = frame.set_axis(np.arange(1, len(frame) + 1)).copy()
    return RawTable(name_columns(frame, log), log, geometry=geometry)
