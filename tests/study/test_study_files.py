import codecs
import errno
import importlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import tailfield as tf
from tailfield.cli import main
from tailfield.data import write_grid
from tailfield.study.files import kinds, runner
from tailfield.study.files.study import read_study
from tests.toys import field

STUDY = """\
title = "Été"
stations = { source = "stations.csv", value = "value", x="x", y="y", crs="local", site = "site" }
folds = { kind = "by_site", k = 3 }
map = ["height"]

[grids.height]
source = "height.nc"

[models.sloped]
kind = "Line"
covariates = ["height"]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for toy in ("Line", "Broken"):
        monkeypatch.setitem(kinds.MODEL_MODULES, toy, "tests.toys")
    stations, heights = field(n=30)
    side = np.where(stations.x > 5, "East", "West")
    stations.frame.assign(side=side).to_csv(tmp_path / "stations.csv", index=False)
    write_grid(heights, tmp_path / "height.nc")
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    return tmp_path


@pytest.fixture
def no_report(monkeypatch):
    """Figures take most of a small study's time."""
    monkeypatch.setattr(runner, "write_page", lambda path, *_: path.write_text("report"))


def edit(folder, old, new):
    assert old in STUDY
    (folder / "study.toml").write_text(STUDY.replace(old, new), encoding="utf-8")
    return folder / "study.toml"


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".tfc")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_run_writes_what_the_calls_give(folder):
    assert command("run", folder / "study.toml").exit_code == 0
    out = folder / "study-results"
    tables = {"scores.csv", "predictions.csv", "differences.csv"}
    assert set(contents(out)) == tables | {
        "report.html",
        "map_sloped.nc",
        "map_sloped.tif",
        "fits/sloped.tf",
    }
    stations, heights = field(n=30)
    fit = tf.load(out / "fits" / "sloped.tf")
    expected = tf.compare({"sloped": fit.model}, stations, folds=tf.folds.by_site(3), seed=1)
    assert pd.read_csv(out / "scores.csv")["crps"][0] == pytest.approx(
        expected.scores["crps"].iloc[0]
    )
    mapped = tf.read_grid(out / "map_sloped.nc", "mean")
    np.testing.assert_allclose(mapped, fit.predict(heights).mean, rtol=1e-6, atol=1e-6)
    assert "could not be drawn" not in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("folds =", "fold =", "no key 'fold'. Did you mean 'folds'?"),
        (
            "covariates",
            "covarates",
            "[models.sloped]: there is no key 'covarates'. Did you mean 'covariates'?",
        ),
        ('kind = "Line"', 'kind = "Krigging"', "Did you mean 'Kriging'?"),
        ('kind = "Line"', 'knid = "Line"', "Did you mean 'kind'?"),
        ('kind = "Line"', 'kind = "os.system"', "no kind of model 'os.system'"),
        ('kind = "Line"', "", "'kind' is missing"),
        ("by_site", "by_sight", "Did you mean 'by_site'?"),
        ("k = 3", "k = 31", "31 folds need at least 31 sites; found 30"),
        ("k = 3", 'k = "3"', "must be a whole number"),
        ('value = "value"', 'valeu = "value"', "Did you mean 'value'?"),
        ('value = "value"', 'value = "ozone"', "ozone"),
        ("stations.csv", "station.csv", "Did you mean 'stations.csv'?"),
        ('covariates = ["height"]', 'covariates = ["hieght"]', "Did you mean 'height'?"),
        ('covariates = ["height"]', 'covariates = ["side"]', "side"),
        ('map = ["height"]', 'map = ["dem"]', "there is no grid 'dem'"),
        ('"height.nc"', "3", "source is 3; it must be text"),
        ('"height.nc"', "\u201cheight.nc\u201d", "curly quotes"),
        ('"height.nc"', r'"C:\data\height.nc"', "forward slashes"),
        ("title", "baseline", "there is no model 'Été'"),
        ("title", "seed", "seed is 'Été'"),
        (
            'kind = "Line"\ncovariates = ["height"]',
            'kind = "Stack"\nmodels = ["sloped"]',
            "contains itself",
        ),
        (STUDY[STUDY.index("[models") :], "", "nothing to compare"),
    ],
)
def test_a_fault_is_named_before_any_work(folder, old, new, message):
    result = command("run", edit(folder, old, new))
    assert result.exit_code == 1
    assert message in result.stderr and "study.toml" in result.stderr
    assert not (folder / "study-results").exists()


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + STUDY.encode(),
        STUDY.encode("utf-16"),
        STUDY.replace("\n", "\r\n").encode("cp1252"),
    ],
    ids=["bom", "utf-16", "windows"],
)
def test_a_study_saved_by_hand(folder, saved):
    (folder / "study.toml").write_bytes(saved)
    assert read_study(folder / "study.toml").title == "Été"


def test_a_missing_covariate_comes_from_its_grid(folder):
    table = pd.read_csv(folder / "stations.csv")
    table.loc[0, "x"] = 40
    table.drop(columns="height").to_csv(folder / "stations.csv", index=False)
    study = read_study(folder / "study.toml")
    np.testing.assert_allclose(study.stations.frame["height"][1:], table["height"][1:], atol=1)
    assert any("1 row found no data there, at 's000'" in note for note in study.notes)


def test_a_lone_grid_serves_a_lone_covariate_only_if_it_could_be_it(folder):
    path = folder / "study.toml"
    path.write_text(
        STUDY.replace('map = ["height', 'map = ["dem').replace("grids.height", "grids.dem"), "utf-8"
    )
    assert "On the maps, the grid 'dem' serves as 'height'." in read_study(path).notes
    write_grid(field()[1] + 1000, folder / "height.nc")
    with pytest.raises(tf.InputError, match="so it is not the covariate 'height'"):
        read_study(path)


def test_rows_are_kept_and_dropped_with_a_count(folder):
    chosen = 'site = "site", keep = { side = "east" }, drop = { site = ["s000"] }'
    study = read_study(edit(folder, 'site = "site"', chosen))
    east = field(n=30)[0].x > 5
    assert len(study.stations) == east[1:].sum()
    assert f"Left out {(~east).sum()} rows whose 'side' is not among 'east'." in study.notes


def test_check_shows_what_was_understood(folder):
    shown = command("check", folder / "study.toml").output
    for part in (
        "30 rows at 30 sites",
        "value = 'value'",
        "has a value at 30 of 30 rows",
        "3 folds",
    ):
        assert part in shown
    assert not (folder / "study-results").exists()


def test_names_are_neither_paths_nor_formulas(folder, no_report):
    edit(folder, "[models.sloped]", '[models."=1+1/../../up"]')
    before = set(contents(folder))
    assert command("run", folder / "study.toml", "--out", folder / "out").exit_code == 0
    assert all(name.startswith("out/") for name in set(contents(folder)) - before)
    assert pd.read_csv(folder / "out" / "scores.csv")["model"][0] == "'=1+1/../../up"


def test_a_failed_model_leaves_the_others_their_outputs(folder, no_report):
    edit(folder, "[models.sloped]", '[models.broken]\nkind = "Broken"\n[models.sloped]')
    result = command("run", folder / "study.toml")
    assert result.exit_code == 0 and "'broken' failed" in result.stderr
    assert (folder / "study-results" / "map_sloped.tif").exists()


def test_data_with_times_are_mapped_at_the_times_chosen(folder, no_report):
    field(n=10, days=4)[0].frame.to_csv(folder / "stations.csv", index=False)
    edit(
        folder,
        'site = "site" }',
        'site = "site", time = "time" }\nmap_times = [2020-01-26, 2020-01-27]',
    )
    assert command("run", folder / "study.toml").exit_code == 0
    with xr.open_dataset(folder / "study-results" / "map_sloped.nc") as maps:
        assert list(maps["time"].dt.day) == [26, 27]


def test_a_full_disk_leaves_earlier_results_whole(folder, no_report, monkeypatch):
    command("run", folder / "study.toml")
    before = contents(folder / "study-results")

    def full(self, *_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    edit(folder, "k = 3", "k = 4")
    monkeypatch.undo()
    monkeypatch.setitem(kinds.MODEL_MODULES, "Line", "tests.toys")
    monkeypatch.setattr(type(folder), "write_text", full)
    result = command("run", folder / "study.toml")
    assert result.exit_code == 1 and "the disk is full" in result.stderr
    assert contents(folder / "study-results") == before


def test_an_unwritable_folder_is_found_before_the_fit(folder, monkeypatch):
    monkeypatch.setattr(runner, "run_plan", lambda *_: pytest.fail("a fit was started"))
    result = command("run", folder / "study.toml", "--out", folder / "stations.csv" / "out")
    assert result.exit_code == 1 and "Cannot write" in result.stderr


def test_every_public_model_can_be_named():
    public = {
        name
        for package in ("", ".interpolation", ".fusion", ".downscaling", ".extremes")
        for module in [importlib.import_module(f"tailfield{package}")]
        for name in module.__all__
        if isinstance(found := getattr(module, name), type) and tf.Model in found.__mro__[1:]
    }
    assert public == set(kinds.MODEL_MODULES)
