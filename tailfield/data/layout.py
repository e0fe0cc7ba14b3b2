"""Finding the tables among rows of cells that also hold titles, notes, units and blank rows."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .columns import MISSING_WORDS, fold

Row = Sequence[str]

HEAD_ROWS = 2_000
"""How far down a file the start of a table is looked for."""

_NUMBER_OR_DATE = re.compile(r"\s*[-+\u2212(]?[.,]?\d")


class Block(NamedTuple):
    """The rows of one table, by position. `stop` is `None` if it runs to the end of the file."""

    header: int
    start: int
    stop: int | None


def filled(row: Row) -> int:
    """Count the cells that are not blank."""
    return sum(1 for cell in row if cell.strip())


def extent(row: Row) -> int:
    """Count the cells up to the last that is not blank."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def find_blocks(rows: Sequence[Row], wanted: Collection[str]) -> list[Block]:
    """Find each table. `wanted` holds folded column names, which settle what else is in doubt.

    The first header is the first row about as full as the rows beneath it. Another table starts
    where a blank row is followed, perhaps after a title, by a full row of words above numbers.
    """
    header = _first_header(rows, wanted)
    if header is None:
        return []
    blocks, start, gap = [], header + 1, None
    for position in range(header + 1, len(rows)):
        row = rows[position]
        if not any(map(str.strip, row)):
            gap = position if gap is None else gap
        elif gap is not None and filled(row) > 1:
            # A row of words as wide as the table may be a faulty row, and must not end the table.
            apart = extent(row) != extent(rows[header]) or filled(rows[position - 1]) == 1
            new = (apart or _hits(row, wanted)) and list(row) != list(rows[header])
            if new and _starts_table(rows, position, wanted):
                blocks.append(Block(header, _after_units(rows, start), gap))
                header, start = position, position + 1
            if not row[0].startswith("#"):
                gap = None
    blocks.append(Block(header, _after_units(rows, start), None))
    return [block for block in blocks if block.stop is None or block.stop > block.start]


def _first_header(rows: Sequence[Row], wanted: Collection[str]) -> int | None:
    used = [position for position, row in enumerate(rows[:300]) if any(map(str.strip, row))]
    for rank, position in enumerate(used):
        below = [rows[i] for i in used[rank + 1 : rank + 13]]
        if _hits(rows[position], wanted) > 1 or _is_full(rows[position], below):
            break
    else:
        return None
    # A title with commas in it, or a row of group names, can pass for a header.
    nearby = used[rank : rank + 12]
    best = max(nearby, key=lambda i: _hits(rows[i], wanted))
    return best if _hits(rows[position], wanted) == 0 else position


def _hits(row: Row, wanted: Collection[str]) -> int:
    return len({fold(cell.lstrip("# ")) for cell in row[:500]}.intersection(wanted))


def _is_full(row: Row, below: Sequence[Row]) -> bool:
    if row[0].startswith(("#", "```")):
        return False
    widths = sorted(map(filled, below))
    usual = widths[3 * len(widths) // 4] if widths else 1
    return filled(row) >= max(0.7 * usual, min(usual, 3) - (not row[0].strip()))


def _has_numbers(row: Row) -> bool:
    return any(map(_NUMBER_OR_DATE.match, row))


def _starts_table(rows: Sequence[Row], position: int, wanted: Collection[str]) -> bool:
    row, below = rows[position], rows[position + 1 : position + 3]
    if _hits(row, wanted) > 1:
        return True
    words = [cell for cell in row[: extent(row)] if cell.strip().casefold() not in MISSING_WORDS]
    return (
        len(words) == extent(row)
        and not _has_numbers(row)
        and any(map(_has_numbers, below))
        and _is_full(row, below)
    )


def _after_units(rows: Sequence[Row], start: int) -> int:
    """Step over a row of units: one with no number, and words where the next has numbers."""
    if start + 1 >= len(rows) or _has_numbers(rows[start]):
        return start
    pairs = zip(rows[start], rows[start + 1], strict=False)
    units = [
        above
        for above, below in pairs
        if above.strip().casefold() not in MISSING_WORDS and _NUMBER_OR_DATE.match(below)
    ]
    return start + (len(units) > 1 or (len(units) == 1 and not rows[start][0].strip()))
