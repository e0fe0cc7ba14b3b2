"""The manual's study, from hourly ozone and a terrain model to a SUM06 map, on the real files."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tailfield as tf
from tailfield.study.files.checking import describe_study
from tailfield.study.files.runner import run_study
from tailfield.study.files.study import read_study


@pytest.mark.slow
def test_hourly_ozone_to_a_map_in_one_file(real_data, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "study-files.md").read_text(encoding="utf-8")
    text = re.findall(r"```toml\n(.*?)```", manual, flags=re.DOTALL)[-1]
    for name, path in {
        "hourly_ppb.csv.gz": "western_ozone_1990_1992/hourly_ppb.csv.gz",
        "sites.csv": "western_ozone_1990_1992/sites.csv",
        "dem.tif": "western_us_dem/dem.tif",
        "temperatures.csv": "western_us_temperature/normals_1981_2010.csv",
    }.items():
        text = text.replace(f'"{name}"', f'"{(real_data / path).as_posix()}"')
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    study = read_study(tmp_path / "study.toml")
    assert "174 rows at 174 sites" in describe_study(study)
    run_study(study, tmp_path)
    assert pd.read_csv(tmp_path / "scores.csv")["r2"][0] > 0.6
    lower, sd = (tf.read_grid(tmp_path / "map_ozone.nc", name).values for name in ("lower", "sd"))
    land = np.isfinite(study.grids["dem_elevation_m"].values)
    assert (np.isfinite(sd) == land).all() and (lower[land] >= 0).all()
