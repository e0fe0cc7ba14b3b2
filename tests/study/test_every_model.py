"""Every model runs from a study file, and has its maps, its saved fit and its panels."""

import geopandas
import numpy as np
import pytest
import shapely

import tailfield as tf
from tailfield.study.files.checking import describe_study
from tailfield.study.files.kinds import MODEL_MODULES
from tailfield.study.files.runner import run_study
from tailfield.study.files.study import read_study
from tests.toys import field

COMMON = """
stations = { source = "stations.csv", value = "value", site = "site", time = "time" }
folds = { kind = "by_site", k = 2 }
sampler = { chains = 2, draws = 20, warmup = 20 }
map = ["wave"]
grids.wave = "wave.nc"
"""

AMOUNTS = """
thresholds = [{ quantile = 0.9 }]
map_times = [2020-01-26]
[stages.first]
kind = "Kriging"
stations = { source = "stations.csv", value = "height" }
[models]
loess = { kind = "Loess", degree = 1 }
kriging = { kind = "Kriging", variogram = { sill = 9, range = 3, nugget = 1 } }
both = { kind = "LoessKriging", degree = 1, span = 1 }
regional = { kind = "Regional", model = "kriging", regions = "halves.gpkg" }
chain = { kind = "Chain", inputs.up = "first", model = { kind = "Kriging", covariates = "up" } }
stack = { kind = "Stack", models = ["loess", "kriging"], folds = { kind = "by_site", k = 2 } }
regression = { kind = "ProxyRegression", proxy = ["wave"], sampler = "Laplace" }
fusion = { kind = "DiscrepancyFusion", proxy = "wave", sampler = "Laplace" }
downscaler = { kind = "WarpedDownscaler", proxy = "wave", layers = 3 }
gaussian = { kind = "GaussianProcess", proxy = "wave", threshold = "none" }
skewt = { kind = "SkewT", knots = 2, threshold = { quantile = 0.3 } }
maxstable = { kind = "MaxStable", basis = "kernel", rank = 2 }
"""

PRESENCES = """
[models]
gev = { kind = "GevLink", covariates = ["wave"] }
probit = { kind = "SpatialProbit", knots = 9 }
logit = { kind = "SpatialLogit" }
"""


def study_of(folder, models):
    stations, heights = field(n=36, days=12) if models == AMOUNTS else field(n=80)
    wave = heights + 2 * np.sin(heights["x"]) * np.cos(heights["y"])
    tf.write_grid(wave, folder / "wave.nc")
    halves = [shapely.box(0, 0, 5, 6), shapely.box(5, 0, 10, 6)]
    geopandas.GeoDataFrame({"region": ["west", "east"]}, geometry=halves).to_file(
        folder / "halves.gpkg"
    )
    text = COMMON + models
    if models == PRESENCES:
        noise = np.random.default_rng(1).normal(0, 5, len(stations))
        stations = stations.with_values(stations.values + noise > 22)
        text = text.replace(', time = "time"', "")
    stations.frame.to_csv(folder / "stations.csv", index=False)
    (folder / "study.toml").write_text(text)
    return read_study(folder / "study.toml")


def test_the_two_studies_name_every_model():
    assert all(f'kind = "{kind}"' in AMOUNTS + PRESENCES for kind in MODEL_MODULES)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("models", [AMOUNTS, PRESENCES], ids=["amounts", "presences"])
def test_every_model_is_understood_and_forecasts_its_cost(tmp_path, models):
    shown = describe_study(study_of(tmp_path, models))
    assert "in all: about" in shown and "no forecast" not in shown


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tailfield.ConvergenceWarning", "ignore:'crs' was not provided")
@pytest.mark.parametrize("models", [AMOUNTS, PRESENCES], ids=["amounts", "presences"])
def test_every_model_runs(tmp_path, models):
    study = study_of(tmp_path, models)
    result = run_study(study, tmp_path / "out")
    assert not result.failures
    for name in study.plan.models:
        assert np.isfinite(tf.read_grid(tmp_path / "out" / f"map_{name}.nc", "mean")).all()
        assert tf.load(tmp_path / "out" / "fits" / f"{name}.tf").panels()
    assert "could not be" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
