"""Make docs/benchmarks.md from the result files: ``python -m benchmarks.page``."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from benchmarks.harness import RESULTS, ROOT

ORDER = (
    "interpolation exposure fusion downscaling verification tails skewt maxstable binary "
    "inputs study"
)

INTRODUCTION = """\
# Benchmarks

`make bench` runs every case and writes this page; each case also runs alone by the command under
it. Real data are read from `TAILFIELD_DATA`, and R's peers need R with gstat, spam and evd. A case
without them is skipped and keeps its last result. `--replicates N` sets the size of a replicated
study.

A speed ratio is to a peer timed in the same run. A sampler's speed is CPU seconds for each
effective draw of its slowest scalar parameter. Memory is the peak of all of a case's processes,
with the libraries that they share counted once. "On a busy machine" marks a case that shared the
cores with other work, which lengthens its wall times far more than its CPU times.
"""


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(columns), line(["---"] * len(columns)), *map(line, rows)])


def _case(result: dict[str, Any]) -> Iterator[str]:
    yield f"### {result['title']}"
    yield result["method"]
    if rows := result["rows"]:
        marks = {True: ": met", False: ": **missed**", None: ""}
        rows = [row | {"target": row["target"] + marks[row["met"]]} for row in rows]
        titles = {"what": "", "ours": "tailfield", "other": "beside", "target": "target"}
        used = [key for key in titles if any(row[key] for row in rows)]
        cells = ([row[key].lstrip(": ") for key in used] for row in rows)
        yield _table([titles[key] for key in used], cells)
    for table in result["tables"]:
        yield table["caption"]
        yield _table(table["columns"], table["cells"])
    yield from result["notes"]
    busy = ", on a busy machine" if result["machine_shared"] else ""
    yield (
        f"`{result['command']}` took {result['cpu_seconds']:,} CPU s and {result['peak_mb']:,} MB "
        f"with {result['workers']} worker{'s' * (result['workers'] > 1)}{busy}."
    )


def page() -> str:
    """The misses first, then every case by method."""
    suites = [
        sorted(found, key=lambda result: result["order"])
        for name in ORDER.split()
        if (found := [json.loads(path.read_text()) for path in RESULTS.glob(f"{name}.*.json")])
    ]
    results = [result for suite in suites for result in suite]
    targets = [
        (result, row) for result in results for row in result["rows"] if row["met"] is not None
    ]
    misses = [
        [f"{result['suite']}: {result['title']}", row["what"], row["ours"], row["target"]]
        for result, row in targets
        if not row["met"]
    ]
    parts = [
        INTRODUCTION.strip(),
        f"Hardware: {'; '.join(sorted({result['hardware'] for result in results}))}.",
        "## Misses",
        f"{len(targets) - len(misses)} of {len(targets)} targets are met.",
        _table(["case", "", "tailfield", "target"], misses) if misses else "",
    ]
    for suite in suites:
        parts += [f"## {suite[0]['suite']}", *(part for result in suite for part in _case(result))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "benchmarks.md").write_text(page(), encoding="utf-8")
