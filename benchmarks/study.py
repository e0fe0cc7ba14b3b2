"""The command line from cold, and a study on one Dask worker and on two."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time

import tailfield as tf
from benchmarks.harness import Record, Suite, measure

suite = Suite("study", "The command line and Dask")


@suite.case
def command_line(record: Record) -> None:
    """The demo from cold.

    A new process with an empty Numba cache, so compilation is included. Memory is that of all its
    processes together. The time of `--help` is the median of five runs.
    """
    command = [sys.executable, "-m", "tailfield"]
    times = []
    for _ in range(5):
        started = time.perf_counter()
        subprocess.run([*command, "--help"], check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    helped = sorted(times)[2]
    record.row("`tailfield --help`, s", helped, target="under 0.5", met=helped < 0.5)
    with tempfile.TemporaryDirectory() as folder, measure() as cost:
        cold = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        subprocess.run([*command, "demo"], check=True, capture_output=True, cwd=folder, env=cold)
    record.row("`tailfield demo`, s", cost.wall, target="under 60", met=cost.wall < 60)
    record.row("its peak memory, MB", cost.peak_mb, target="under 1,000", met=cost.peak_mb < 1000)


@suite.case
def two_workers(record: Record) -> None:
    """Twenty fits on one Dask worker and on two.

    Four loess-kriging models on five folds of ten days of the bundled Midwest ozone. The workers
    are processes with one thread each, started and warmed by small fits before the clock starts.
    """
    from distributed import Client, LocalCluster

    from tailfield.interpolation import LoessKriging

    stations = tf.examples.midwest_ozone()
    stations = stations[(stations.values >= 0) & (stations.time_index.codes < 10)]
    models = {
        f"{family}, degree {degree}": LoessKriging(family=family, degree=degree)
        for family in ("exponential", "spherical")
        for degree in (1, 2)
    }
    first_day = stations[stations.time == stations.time.min()]
    seconds, scores = {}, {}
    for count in (1, 2):
        cluster = LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address=None)
        with cluster, Client(cluster) as client:
            client.run(lambda: [model.fit(first_day).jackknife() for model in models.values()])
            started = time.perf_counter()
            scores[count] = tf.compare(models, stations, seed=1, scheduler=client).scores
            seconds[count] = time.perf_counter() - started
        record.row(f"{count} worker{'s' * (count > 1)}, s", seconds[count])
    ratio = seconds[1] / seconds[2]
    record.row("speed-up", ratio, target="at least 1.7", met=ratio >= 1.7)
    same = scores[1].equals(scores[2])
    record.row("the scores are identical", "yes" if same else "no", target="yes", met=same)


if __name__ == "__main__":
    suite.main()
