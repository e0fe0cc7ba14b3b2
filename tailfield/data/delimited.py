"""Tables in text: commas, semicolons, tabs, bars or spaces between the cells.

A regular table goes to Arrow's parser. Any other is parsed line by line, which is slower and can
say what is wrong with which line.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .decoding import load_table_bytes, to_utf8
from .errors import InputError
from .layout import HEAD_ROWS, Block, find_blocks
from .raw_tables import Candidate, Log, RawTable, from_columns, from_rows
from .resources import require_within

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_LINE_END = re.compile(rb"\r\n|\r|\n")

# The number of a record's first line, the offset of the byte after it, and its cells.
_Record = tuple[int, int, list[str]]


def text_tables(path: Path, wanted: Collection[str], encoding: str | None) -> list[Candidate]:
    """Find the tables in a text file."""
    label = str(path)
    data, guess = to_utf8(load_table_bytes(path), label, encoding)
    if b"\0" in data:
        data = data.replace(b"\0", b"")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if data[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError(f"{label} is a web page or XML, not a table. Did its download fail?")
    separator = _separator(data[: 2**18].decode(errors="ignore"))
    head = []
    for record in islice(_records(data, separator, label), HEAD_ROWS):
        require_within("columns", len(record[2]), f"{label} has", "Check its separator")
        head.append(record)
        if record[1] > 2**20 and len(head) > 20:
            break
    blocks = find_blocks([cells for _, _, cells in head], wanted)
    if not blocks:
        raise InputError(f"{label} is empty: it has no header and no rows.")

    def load(block: Block, log: Log) -> RawTable:
        if guess:
            log.warn(f"not UTF-8, so read as {guess}. If names look wrong, pass encoding=.")
        header_line, _, names = head[block.header]
        log.note(f"cells are separated by {_SEPARATORS[separator]}, under line {header_line}.")
        if block.start > block.header + 1:
            log.note(f"line {header_line + 1} was taken for units, and left out.")
        begin = head[block.start - 1][1]
        end = len(data) if block.stop is None else head[block.stop - 1][1]
        first = len(_LINE_END.findall(data, 0, begin)) + 1
        decimal = "." if separator == "," else None
        if (columns := _regular(data, begin, end, separator, len(names))) is not None:
            return from_columns(names, columns, first + np.arange(len(columns[0])), log, decimal)
        records = _records(data[begin:end], separator, label, first)
        return from_rows(names, ((line, cells) for line, _, cells in records), log, decimal)

    return [
        Candidate(str(number), head[block.header][2], partial(load, block), "line")
        for number, block in enumerate(blocks, start=1)
    ]


def _separator(sample: str) -> str:
    """Choose the mark that splits the most lines into one number of cells."""
    if declared := re.match(r'"?sep=([\t;|,])', sample, re.IGNORECASE):
        return declared[1]
    lines = [line for line in re.sub(r'"[^"]*"', "", sample).splitlines() if line.strip()]
    lines = [line for line in lines if not line.startswith("#")][:200] or lines[:1]
    # Decimal commas and names with spaces occur in every line but the header.
    words = [line for line in lines if not re.search(r"\d[,.]\d", line)]

    def agreement(mark: str) -> float:
        counts = Counter(line.count(mark) for line in lines if mark in line)
        score = max(counts.values(), default=0) + 0.1 * counts.total()
        return score if any(mark in line for line in words or lines) else score / 2

    best = max("\t;|,", key=agreement)
    if agreement(best) > 0.25 * len(lines) or not all(" " in line.strip() for line in lines[-3:]):
        return best if agreement(best) else ","
    return " "


def _records(data: bytes, separator: str, label: str, first: int = 1) -> Iterator[_Record]:
    offset = 0

    def lines() -> Iterator[str]:
        nonlocal offset
        for line in io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=""):
            offset += len(line) if line.isascii() else len(line.encode())
            # "# x y" is a header of two names, not three.
            yield re.sub(r"^#\s+", "#", line.strip()) + "\n" if separator == " " else line

    reader, done = csv.reader(lines(), delimiter=separator, skipinitialspace=True), 0
    unclosed = "{}, line {}: a quotation mark is opened and never closed. Close it, or remove it."
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallowed_rows(cells, separator):
                raise InputError(unclosed.format(label, first + done))
            yield first + done, offset, cells
            done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{label}, line {first + done}: {error}. Look for a quotation mark that is not closed."
        ) from error


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Say whether a cell of several lines holds what looks like a whole row."""
    later = (line for cell in cells for line in cell.splitlines()[1:])
    return separator != " " and any(
        line.count(separator) >= max(len(cells) - 1, 1) for line in later
    )


def _regular(
    data: bytes, begin: int, end: int, separator: str, width: int
) -> list[pa.ChunkedArray] | None:
    """Parse lines that all have `width` cells, or return `None` if these are not such lines."""
    while end > begin and data[end - 1] in b"\r\n":
        end -= 1
    if separator == " " or end == begin or data.find(f'{separator} "'.encode(), begin, end) >= 0:
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[begin:end]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**22),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = 1 + (data.count(b"\n", begin, end) or data.count(b"\r", begin, end))
    return table.columns if table.num_rows == lines else None
