"""Dask, with a real scheduler and real workers on loopback."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_array_equal

import tailfield as tf
from tailfield.core.execution import parallel_map
from tests.toys import BayesianMean, Line, LineFit, field

STATIONS, HEIGHTS = field(n=30)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    common = ["--scheduler-file", folder / "address.json", "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", *common, "--nthreads", "1", "--no-nanny"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *arguments], env=environment, cwd=folder)
        for arguments in (["scheduler", *common, "--port", "0"], worker, worker)
    ]
    try:
        with Client(
            scheduler_file=str(folder / "address.json"), set_as_default=False, timeout=120
        ) as client:
            client.wait_for_workers(2, timeout=120)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_replicates_run_on_the_workers(client):
    with tf.options(scheduler=client):
        found = parallel_map(lambda shared, item: (shared + item, os.getpid()), range(6), 10)
    assert [total for total, _ in found] == list(range(10, 16))
    assert os.getpid() not in {pid for _, pid in found}


def test_folds_by_address_equal_local_ones(client):
    models = {"flat": Line(), "sloped": Line(covariates="height")}
    remote = tf.compare(models, STATIONS, seed=1, scheduler=client.scheduler.address)
    local = tf.compare(models, STATIONS, seed=1)
    pd.testing.assert_frame_equal(remote.predictions, local.predictions, check_exact=True)


def test_chains_equal_local_ones(client):
    with tf.options(scheduler=client):
        remote = BayesianMean().fit(STATIONS, seed=1)
    pd.testing.assert_frame_equal(remote.summary(), BayesianMean().fit(STATIONS, seed=1).summary())


def test_map_tiles_equal_local_ones(client, monkeypatch):
    monkeypatch.setattr(LineFit, "block_rows", 22)
    fit = Line(covariates="height").fit(STATIONS)
    with tf.options(scheduler=client):
        remote = fit.predict(HEIGHTS).mean
    assert_array_equal(remote, fit.predict(HEIGHTS).mean)


def test_no_scheduler_at_the_address():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(tf.InputError, match="No Dask scheduler answers"):
            tf.compare({"flat": Line()}, STATIONS, scheduler=address)


def test_results_survive_a_killed_worker(client, tmp_path):
    class Fatal(Line):
        def estimate(self, stations, *, seed, sampler):
            with suppress(FileExistsError):
                (tmp_path / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            return super().estimate(stations, seed=seed, sampler=sampler)

    remote = tf.compare({"flat": Line(), "line": Fatal()}, STATIONS, seed=1, scheduler=client)
    local = tf.compare({"flat": Line(), "line": Line()}, STATIONS, seed=1)
    assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(remote.predictions, local.predictions, check_exact=True)
