"""Tables in xlsx workbooks. Cells become text, to be read by the same rules as a CSV file's."""

import datetime
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from .decoding import SMALLER, zip_members
from .errors import InputError
from .layout import Block, extent, find_blocks
from .raw_tables import Candidate, Log, RawTable, from_rows
from .resources import require_memory, require_within

_HEAD_ROWS = 500


def sheet_tables(path: Path, wanted: Collection[str]) -> list[Candidate]:
    """Find the tables on the visible sheets of a workbook."""
    candidates = []
    with _workbook(path) as book:
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            head = list(islice(_rows(sheet), _HEAD_ROWS))
            for number, block in enumerate(find_blocks(head, wanted), start=1):
                width = max(map(extent, head[block.header : block.stop]))
                names = (head[block.header] + [""] * width)[:width]
                name = sheet.title if number == 1 else f"{sheet.title} {number}"
                load = partial(_load, path, sheet.title, block, names)
                candidates.append(Candidate(name, names, load))
    if not candidates:
        raise InputError(f"{path} is empty: no sheet has a header or rows.")
    return candidates


def _load(path: Path, title: str, block: Block, names: list[str], log: Log) -> RawTable:
    log.note(f"read from sheet {title!r}, under row {block.header + 1}.")
    if block.start > block.header + 1:
        log.note(f"row {block.header + 2} was taken for units, and left out.")

    def padded(sheet: Any) -> Iterator[tuple[int, list[str]]]:
        for number, row in islice(enumerate(_rows(sheet), start=1), block.start, block.stop):
            require_within("rows", number - block.start, f"{path} has at least", SMALLER)
            yield number, row + [""] * (len(names) - len(row))

    with _workbook(path) as book:
        return from_rows(names, padded(book[title]), log, ".")


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in zip_members(archive, path))
        require_memory(2 * unpacked, f"Reading {path}", SMALLER)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, not values
            yield openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, ValueError, OSError) as error:
        raise InputError(f"{path} is a damaged workbook ({error}). Save it again.") from error


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would hide rows.
    return ([_text(cell) for cell in row] for row in sheet.iter_rows())


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        value = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return value.isoformat().removesuffix("T00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an identifier, as the sheet shows it
    return str(value)
