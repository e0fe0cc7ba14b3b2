"""What every benchmark script shares: cases, timing, memory and result files.

A script registers its cases and ends with ``main``::

    suite = Suite("fusion", "Discrepancy fusion")

    @suite.case
    def slides_size(record: Record) -> None:
        '''The slides' size. This docstring is the method shown on the page.'''
        with measure() as cost:
            ...
        record.row("CPU time, s", cost.cpu, target="at most 240", met=cost.cpu <= 240)

    if __name__ == "__main__":
        suite.main()

``python -m benchmarks.fusion [CASE ...] [--replicates N]`` runs each case in a process of its own
and writes ``benchmarks/results/fusion.CASE.json``, from which ``benchmarks.page`` makes the page.
"""

from __future__ import annotations

import argparse
import inspect
import json
import os
import platform
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"


class Skipped(Exception):
    """A case cannot run here; its last result stays."""


def real_data(name: str) -> Path:
    """The folder of one real data set."""
    folder = Path(os.environ.get("TAILFIELD_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.exists():
        raise Skipped(f"no {name} data; set TAILFIELD_DATA")
    return folder


@dataclass
class Cost:
    """Seconds and megabytes, of this process and its children together."""

    wall: float = 0.0
    cpu: float = 0.0
    peak_mb: float = 0.0


def _family() -> tuple[float, float]:
    """CPU seconds so far, and memory now, of this process and all below it."""
    me, cpu, memory = psutil.Process(), 0.0, 0.0
    children = me.children(recursive=True)
    for process in (me, *children):
        with suppress(psutil.NoSuchProcess):  # it ended, and its parent now holds its time
            times = process.cpu_times()
            own = time.process_time() if process is me else times.user + times.system
            cpu += own + times.children_user + times.children_system
            # With workers, the proportional size counts the libraries that they share once.
            sizes = process.memory_full_info() if children else process.memory_info()
            memory += getattr(sizes, "pss", sizes.rss) / 2**20
    return cpu, memory


@contextmanager
def measure() -> Iterator[Cost]:
    """Measure a block. The `Cost` is filled in when the block ends."""
    cost, done = Cost(), threading.Event()

    def watch() -> None:
        pause = 0.2
        while not done.wait(pause):
            began = time.thread_time()
            cost.peak_mb = max(cost.peak_mb, _family()[1])
            pause = max(0.2, 50 * (time.thread_time() - began))  # watching takes 2% of a core

    watcher = threading.Thread(target=watch, daemon=True)
    cpu, started = _family()[0], time.perf_counter()
    watcher.start()
    try:
        yield cost
    finally:
        cost.wall = time.perf_counter() - started
        done.set()
        watcher.join()
        now, memory = _family()
        cost.cpu, cost.peak_mb = now - cpu, max(cost.peak_mb, memory)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "" if value is None else str(value)


@dataclass
class Record:
    """What a case found."""

    asked_replicates: int | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def replicates(self, default: int) -> int:
        """The number of replicates asked for on the command line, or else `default`."""
        return self.asked_replicates or default

    def row(
        self, what: str, ours: Any, *, other: Any = None, target: str = "", met: Any = None
    ) -> None:
        """One figure, beside a peer's or the paper's (`other`, which names it) and any target."""
        met = None if met is None else bool(met)
        row = {"what": what, "ours": _text(ours), "other": _text(other), "target": target}
        self.rows.append(row | {"met": met})
        print(*row.values(), {True: "met", False: "MISSED", None: ""}[met], sep=" | ", flush=True)

    def table(self, frame: pd.DataFrame, caption: str = "") -> None:
        """A table of its own. The index is shown unless it only counts rows."""
        frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex))
        cells = [[_text(value) for value in row] for row in frame.itertuples(index=False)]
        self.tables.append({"caption": caption, "columns": list(map(str, frame)), "cells": cells})
        print(caption, frame.to_string(index=False), sep="\n", flush=True)

    def note(self, text: str) -> None:
        """A sentence under the table, such as the cause of a miss."""
        self.notes.append(text)
        print(text, flush=True)


def hardware() -> str:
    """The processor and the number of cores at hand."""
    from joblib import cpu_count

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {cpu_count()} cores"


class Suite:
    """The cases of one script."""

    def __init__(self, name: str, title: str) -> None:
        self.name, self.title = name, title
        self.cases: dict[str, Callable[[Record], None]] = {}

    def case(self, function: Callable[[Record], None]) -> Callable[[Record], None]:
        """Register a case. Its docstring's first line is its title, and the rest its method."""
        self.cases[function.__name__] = function
        return function

    def main(self) -> None:
        """Run the cases named on the command line, or all."""
        parser = argparse.ArgumentParser(description=self.title)
        parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(self.cases)}")
        parser.add_argument("--replicates", type=int, help="for replicated studies")
        asked = parser.parse_args()
        if unknown := set(asked.cases) - set(self.cases):
            parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(self.cases)}")
        names = asked.cases or list(self.cases)
        if len(names) == 1:
            self._run(names[0], asked.replicates)
            return
        flags = ["--replicates", str(asked.replicates)] if asked.replicates else []
        for name in names:
            command = [sys.executable, "-m", f"benchmarks.{self.name}", name, *flags]
            subprocess.run(command, check=True, cwd=ROOT)

    def _run(self, name: str, replicates: int | None) -> None:
        from tailfield.core.settings import current

        title, _, method = (inspect.getdoc(self.cases[name]) or name).partition("\n")
        print(f"\n== {self.title}: {title}", flush=True)
        record, before = Record(replicates), psutil.cpu_times()
        try:
            with measure() as cost:
                self.cases[name](record)
        except Skipped as reason:
            print(f"Skipped: {reason}")
            return
        after = psutil.cpu_times()
        busy = sum(getattr(after, k, 0) - getattr(before, k, 0) for k in ("user", "nice", "system"))
        flags = f" --replicates {replicates}" if replicates else ""
        result = {
            "suite": self.title,
            "order": list(self.cases).index(name),
            "title": title.rstrip("."),
            "method": method.strip(),
            "command": f"python -m benchmarks.{self.name} {name}{flags}",
            "hardware": hardware(),
            "workers": current().workers,
            "machine_shared": busy - cost.cpu > 0.25 * cost.wall,
            "cpu_seconds": round(cost.cpu),
            "peak_mb": round(cost.peak_mb),
            "rows": record.rows,
            "tables": record.tables,
            "notes": record.notes,
        }
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"{self.name}.{name}.json").write_text(json.dumps(result, indent=1) + "\n")
