"""The command line as a user meets it: in a process of its own, on the real models."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tailfield as tf
from tailfield.cli import main
from tailfield.study.files.study import read_study

TAILFIELD = [sys.executable, "-m", "tailfield"]


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_help_imports_nothing_heavy():
    code = "import sys, tailfield.cli; print(*{'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""


def test_bad_input_is_a_short_message(tmp_path):
    done = subprocess.run(
        [*TAILFIELD, "run", "none.toml"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (1, "Error: none.toml: no such file.\n")


def test_init_writes_a_study_that_checks_and_replaces_nothing(tmp_path):
    study = tmp_path / "study.toml"
    assert command("init", study).exit_code == 0
    shown = command("check", study).output
    assert "262 rows at 262 sites" in shown and "LoessKriging" in shown
    study.write_text("mine")
    assert command("init", study).exit_code == 1
    assert study.read_text() == "mine"


def test_a_study_of_the_real_colorado_files(real_data, tmp_path):
    folder, study = real_data / "colorado_climate", tmp_path / "june.toml"
    own = ["--stations", folder / "june_1990.csv", "--grid", folder / "dem.tif"]
    assert command("init", study, *own, "--value", "tmax_c").exit_code == 0
    result = command("run", study)
    assert result.exit_code == 0 and "17 of 279 rows" in result.stderr
    scores = pd.read_csv(tmp_path / "june-results" / "scores.csv")
    assert len(scores) == 3 and (scores["mae"] < 1).all()
    mapped = tf.read_grid(tmp_path / "june-results" / "map_kriging.nc", "mean")
    assert (
        np.corrcoef(mapped.values.ravel(), tf.read_grid(folder / "dem.tif").values.ravel())[0, 1]
        < -0.9
    )


def test_init_drafts_a_proxy_comparison(real_data, tmp_path):
    folder, study = real_data / "southeast_pm25", tmp_path / "pm.toml"
    own = ["--stations", folder / "monitors_june_2004.csv", "--value", "pm25"]
    assert (
        command(
            "init", study, *own, "--grid", f"{folder / 'grids_june_2004.nc'}:modis_aod"
        ).exit_code
        == 0
    )
    assert len(read_study(study).plan.models) == 4
    assert "has a value at 148 of 331 rows" in command("check", study).output


SLOW_STUDY = """\
stations = { source = "stations.csv", value = "value", crs = "local", site = "site" }
folds = { kind = "by_site", k = 3 }
models.mean = { kind = "BayesianMean", sampler = { draws = 1500 } }
"""

# The toy model is made nameable, chains save often, and no figures are drawn.
LAUNCH = """\
from tailfield.cli import main
from tailfield.core import sampler
from tailfield.study.files import kinds, runner
kinds.MODEL_MODULES["BayesianMean"] = "tests.toys"
sampler.ROUND_SECONDS = 0.02
runner.write_page = lambda path, *_: path.write_text("report")
main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_killed_study_resumes_to_the_same_numbers(tmp_path, request):
    from tests.toys import field

    field(n=12)[0].frame.to_csv(tmp_path / "stations.csv", index=False)
    (tmp_path / "study.toml").write_text(SLOW_STUDY)

    def start(out):
        arguments = [
            sys.executable,
            "-c",
            LAUNCH,
            "run",
            tmp_path / "study.toml",
            "--out",
            tmp_path / out,
        ]
        return subprocess.Popen(
            arguments,
            cwd=request.config.rootpath,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def stop(how, folds_done):
        process, kept = start("broken"), tmp_path / "broken" / ".checkpoints"
        while len(list(kept.glob("task-*"))) < folds_done or not list(kept.glob("chains-*")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(how)
        return process.wait()

    assert stop(signal.SIGKILL, 1) == -signal.SIGKILL
    assert stop(signal.SIGINT, 2) == 130
    assert not (tmp_path / "broken" / "scores.csv").exists()
    assert start("broken").wait() == start("whole").wait() == 0
    broken, whole = (tmp_path / out / "predictions.csv" for out in ("broken", "whole"))
    assert broken.read_bytes() == whole.read_bytes()
    assert not (tmp_path / "broken" / ".checkpoints").exists()


def test_a_read_only_install_with_no_home_folder(tmp_path):
    """A file stands wherever a cache folder could go, which stops even root."""
    shutil.copytree(
        Path(tf.__file__).parent,
        tmp_path / "tailfield",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for package in tmp_path.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG", "MPLC"))}
    code = (
        "import tailfield as tf; stations = tf.examples.colorado()[0]; "
        "fit = tf.interpolation.Loess(span=0.5).fit(stations); fit.plot(); "
        "print(tf.__file__, fit.predict(stations).mean.size)"
    )
    environment = inherited | {"HOME": str(tmp_path / "home"), "MPLBACKEND": "Agg"}
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert shown.decode().split() == [str(tmp_path / "tailfield" / "__init__.py"), "262"]
    assert not list(tmp_path.rglob("*.nbi"))
