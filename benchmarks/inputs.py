"""The readers: cost in proportion to size, and quick refusals past the limits."""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from benchmarks.harness import Record, Skipped, Suite
from tailfield.data import make_grid, write_grid

suite = Suite("inputs", "Reading input")

# Each reading has a process of its own, so that its peak memory is its own.
_READER = """
import json, re, resource, sys, time
from pathlib import Path
import psutil
from tailfield.data import InputError, read_grid, read_stations

def read(path):
    if path.endswith(".nc"):
        return read_grid(path)
    return read_stations(path, value="ozone", site="site", time="date")

def megabytes(key):
    return int(re.search(key + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024

small, path, room, repeats = sys.argv[1:]
read(small)
if int(room):
    cap = psutil.Process().memory_info().vms + int(room)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
before, runs, message = megabytes("VmRSS"), [], ""
for _ in range(int(repeats)):
    cpu, wall = time.process_time(), time.perf_counter()
    try:
        read(path)
    except InputError as error:
        message = str(error)
    runs.append((time.process_time() - cpu, time.perf_counter() - wall, megabytes("VmHWM")))
print(json.dumps([*min(runs)[:2], runs[0][2] - before, message]))
"""


def _read(small: Path, path: Path, room: int = 0, repeats: int = 1) -> list:
    """CPU seconds, wall seconds, added megabytes and any refusal."""
    if sys.platform != "linux":
        raise Skipped("peak memory is read from Linux's /proc")
    command = [sys.executable, "-c", _READER, small, path, str(room), str(repeats)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _write(path: Path, rows: int) -> Path:
    rng = np.random.default_rng(1)
    if path.suffix == ".nc":
        values = rng.normal(size=(rows // 100, 1000)).astype("f4")
        return write_grid(make_grid(values, np.arange(1000), np.arange(len(values))), path)
    day, site = np.divmod(np.arange(rows), 500)
    frame = pd.DataFrame(
        {
            "site": np.char.zfill(np.arange(500).astype(str), 6)[site],
            "lon": rng.uniform(-120, -100, 500).round(4)[site],
            "lat": rng.uniform(30, 48, 500).round(4)[site],
            "date": pd.date_range("2000-01-01", periods=day[-1] + 1).strftime("%Y-%m-%d")[day],
            "ozone": rng.gamma(9, 5, rows).round(2),
        }
    )
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        text = frame.to_csv(index=False, sep=";").replace(".", ",")
        path.write_text("Daily ozone\n\n" + text.replace("\n", "\n\n", 2), encoding="utf-16")
    return path


@suite.case
def ten_times(record: Record) -> None:
    """Ten times the rows.

    100,000 and 1,000,000 rows of five columns, or grids of 1 and 10 million cells. The untidy file
    is UTF-16 with a title, blank rows and decimal commas, and takes the line-by-line parser. Time
    is the least of three readings, and memory is the peak above what the imports take.
    """
    kinds = {"CSV": "csv", "untidy text": "txt", "Parquet": "parquet", "NetCDF": "nc"}
    with tempfile.TemporaryDirectory() as folder:
        for kind, suffix in kinds.items():
            tiny, *files = (_write(Path(folder, f"{n}.{suffix}"), n) for n in (200, 10**5, 10**6))
            small, large = (_read(tiny, file, repeats=3) for file in files)
            for what, place, unit in (("CPU time", 0, "s"), ("memory", 2, "MB")):
                ratio = large[place] / small[place]
                both = f"{small[place]:.3g} and {large[place]:.3g} {unit}"
                record.row(
                    f"{kind}: ratio of {what}", ratio, other=both, target="at most 12",
                    met=ratio <= 12,
                )  # fmt: skip


@suite.case
def refusals(record: Record) -> None:
    """Refusals past the default limits, with 2 GB of address space to spare (`ulimit -v`)."""
    header, line = b"site,lon,lat,date,ozone\n", b"000001,-105.1234,40.1234,2005-07-01,61.25\n"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "sparse.csv").open("wb") as file:
            file.truncate(5 * 10**9)
        block = gzip.compress(line * 250_000)
        (folder / "packed.gz").write_bytes(gzip.compress(header) + block * 2000)
        (folder / "memory.gz").write_bytes(gzip.compress(header) + block * 100)
        (folder / "rows.gz").write_bytes(block * 360)
        with netCDF4.Dataset(folder / "cells.nc", "w") as grid:
            for dim in "yx":
                grid.createDimension(dim, 100_000)
                grid.createVariable(dim, "f8", dim)[:] = np.arange(100_000)
            grid.createVariable("v", "f4", ("y", "x"), chunksizes=(100, 100))
        cases = {
            "A file of 5 GB": ("sparse.csv", "file_bytes"),
            "A gzip file that unpacks to 21 GB": ("packed.gz", "decompressed_bytes"),
            "90 million rows": ("rows.gz", "rows"),
            "25 million rows, too many for the memory": ("memory.gz", "memory_bytes"),
            "10 billion cells": ("cells.nc", "cells"),
        }
        for what, (file_name, limit) in cases.items():
            path = folder / file_name
            tiny = _write(folder / ("tiny.nc" if path.suffix == ".nc" else "tiny.csv"), 200)
            _, wall, memory, message = _read(tiny, path, room=2 * 10**9)
            record.row(
                f"{what}: seconds", wall, other=f"{memory:.0f} MB used", target="at most 5",
                met=wall <= 5 and f"limits.{limit}" in message,
            )  # fmt: skip


if __name__ == "__main__":
    suite.main()
