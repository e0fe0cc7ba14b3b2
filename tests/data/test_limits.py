"""Input that is too large is refused before it is read."""

import gzip
import subprocess
import sys

import netCDF4
import pandas as pd
import pytest

from tailfield.data import InputError, limits, read_grid, read_stations, read_text

TEXT = "lon,lat,v\n" + "-105,40,1\n" * 1000


@pytest.mark.parametrize(
    ("name", "limit", "most", "message"),
    [
        ("t.csv", "file_bytes", 5000, "is 10 kB, and the limit is 5 kB"),
        ("t.csv.gz", "decompressed_bytes", 5000, "unpacks to 10 kB"),
        ("t.xlsx", "decompressed_bytes", 5000, "unpacks to"),
        ("t.csv", "rows", 999, "has 1,000 rows"),
        ("t.parquet", "rows", 999, "has 1,000 rows"),
        ("t.xlsx", "rows", 999, "has at least 1,000 rows"),
        ("t.csv", "columns", 2, "has 3 columns"),
        ("t.csv", "memory_bytes", 1000, "needs about"),
    ],
)
def test_each_limit_refuses_and_can_be_raised(tmp_path, monkeypatch, name, limit, most, message):
    (tmp_path / "t.csv").write_text(TEXT)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(TEXT.encode()))
    if writer := {"t.xlsx": "to_excel", "t.parquet": "to_parquet"}.get(name):
        getattr(pd.read_csv(tmp_path / "t.csv"), writer)(tmp_path / name, index=False)
    with monkeypatch.context() as patch:
        patch.setattr(limits, limit, most)
        with pytest.raises(InputError, match=f"{message}.*tailfield.limits.{limit}"):
            read_stations(tmp_path / name, value="v")
    assert len(read_stations(tmp_path / name, value="v")) == 1000


def test_wide_tables_count_their_values(monkeypatch):
    wide = pd.DataFrame({"lon": [1], "lat": [2], "1990": [3], "1991": [4], "1992": [5]})
    monkeypatch.setattr(limits, "rows", 2)
    with pytest.raises(InputError, match="has values for 3 rows"):
        read_stations(wide, value="rain", time="year")


def test_text(tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text("seed = 1")
    monkeypatch.setattr(limits, "text_bytes", 5)
    with pytest.raises(InputError, match="text_bytes"):
        read_text(tmp_path / "study.toml")


def vast_grid(path, layers):
    """A small file that declares 10 million cells in each layer, and stores none."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"time": layers, "y": 2000, "x": 5000}.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = range(size)
        file.createVariable("v", "f4", ("time", "y", "x"), fill_value=0, chunksizes=(1, 100, 100))
    return path


def test_part_of_a_vast_grid(tmp_path):
    path = vast_grid(tmp_path / "g.nc", 1000)
    with pytest.raises(InputError, match="10,000,000,000 cells.*select="):
        read_grid(path)
    assert read_grid(path, select={"time": 3, "x": [0, 9], "y": [5, 7]}).shape == (3, 10)


CAPPED = """
import resource, sys, psutil
from tailfield.data import InputError, read_grid, read_stations
room = psutil.Process().memory_info().vms + 1_500_000_000
resource.setrlimit(resource.RLIMIT_AS, (room, room))
print(len(read_stations(sys.argv[1])))
for read, path in zip((read_stations, read_grid), sys.argv[2:]):
    try:
        read(path)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_under_a_memory_cap(tmp_path):
    (tmp_path / "small.csv").write_text(TEXT)
    member = gzip.compress(b"-105,40,1\n" * 1_000_000)
    (tmp_path / "large.csv.gz").write_bytes(gzip.compress(b"lon,lat,v\n") + member * 40)
    files = tmp_path / "small.csv", tmp_path / "large.csv.gz", vast_grid(tmp_path / "g.nc", 50)
    done = subprocess.run([sys.executable, "-c", CAPPED, *files], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert lines[:1] == ["1000"], done.stderr
    assert ["of memory, and the limit is" in line for line in lines[1:]] == [True, True], (
        done.stderr
    )
