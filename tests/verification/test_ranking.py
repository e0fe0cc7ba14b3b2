"""Ranking, and the command that is built on it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import tailfield as tf
from tailfield.cli import main
from tailfield.verification import rank_forecasts, simulate_pair

DAYS = pd.date_range("2020-06-01", periods=3, name="time")
QUICK = {"warp": "translation"}


@pytest.fixture(scope="module")
def fields():
    def series(which, **settings):
        pairs = [simulate_pair((24, 32), rain=True, seed=seed, **settings) for seed in range(3)]
        return xr.concat([pair[which] for pair in pairs], DAYS)

    wet, far = series(0, gain=2.5), series(0, shift=(3, 0))
    return xr.Dataset({"wet": wet, "far": far, "truth": series(1)})


@pytest.fixture
def file(fields, tmp_path):
    return str(tf.write_grid(fields, tmp_path / "rain.nc"))


def test_misplacement_is_forgiven_or_not_as_asked(fields):
    ranking = rank_forecasts(fields[["wet", "far"]], fields["truth"], **QUICK)
    assert list(ranking.scores.index) == ["far", "wet"] and len(ranking.cases) == 6
    assert ranking.scores.loc["far", "shift_east"] == pytest.approx(3, abs=0.05)
    gaps = ranking.cases.loc["wet", "mse_after"] - ranking.cases.loc["far", "mse_after"]
    assert ranking.scores.loc["wet", "behind"] == pytest.approx(gaps.mean())
    assert ranking.scores.loc["wet", "behind_lower"] == pytest.approx(
        gaps.mean() - 4.3027 * gaps.sem(), abs=1e-4
    )
    day = fields.isel(time=0)
    assert (
        rank_forecasts(day[["far", "wet"]], day["truth"], by="distance", **QUICK).scores.index[0]
        == "wet"
    )


def test_forecasts_answer_for_the_same_times_and_cells(fields):
    forecasts = {"late": fields["far"][1:], "holed": fields["far"].where(fields["x"] > 5)}
    with pytest.warns(tf.DataWarning, match="Left out 1 time .* '2020-06-01'"):
        ranking = rank_forecasts(forecasts, fields["truth"], **QUICK)
    assert list(ranking.cases.loc["holed"].index) == list(DAYS[1:])
    assert np.ptp(ranking.scores["mse_before"]) == 0


def test_fields_with_no_time_in_common_are_refused(fields):
    with pytest.raises(tf.InputError, match="At no time"):
        rank_forecasts(fields["far"][:1], fields["truth"][1:])
    with pytest.raises(tf.InputError, match="Only one of"):
        rank_forecasts(fields["far"].mean("time"), fields["truth"])


def run(file, out, *options):
    return CliRunner().invoke(main, ["verify", file, file, "--out", str(out), *options])


def test_the_command_writes_a_report_and_a_failure_leaves_it_alone(file, tmp_path):
    out = tmp_path / "out"
    done = run(file, out, "-f", "far", "-o", "truth", "--time", "2020-06-02", "--crs", "local")
    assert done.exit_code == 0 and "too far east" in done.output, done.output
    written = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(written) == {"report.html", "scores.csv", "cases.csv", "warped_far.nc"}
    assert written["report.html"].count(b"<img") == 6
    assert pd.read_csv(out / "cases.csv")["shift_x"].item() == pytest.approx(3, abs=0.1)
    assert "dx" in xr.load_dataset(out / "warped_far.nc")

    for options, message in [
        (["-o", "truth"], "Choose with --forecast-variable"),
        (["--variable", "far", "--time", "2021-01-01"], "is not one time of"),
        (["--variable", "far", "--penalty", "-1"], "penalty is -1"),
    ]:
        failed = run(file, out, *options)
        assert failed.exit_code == 1 and message in failed.output
    assert {path.name: path.read_bytes() for path in out.iterdir()} == written


def test_the_command_ranks_vector_fields_over_time(file, tmp_path):
    done = run(file, tmp_path, "-f", "far,far", "-o", "truth,truth", "--warp", "translation")
    assert done.exit_code == 0, done.output
    cases = pd.read_csv(tmp_path / "cases.csv")
    assert len(cases) == 3 and (cases["speed_rmse_after"] < cases["speed_rmse_before"]).all()
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()
