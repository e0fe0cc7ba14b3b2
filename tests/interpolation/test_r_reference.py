"""Agreement with R's loess and gstat, whose results r_reference.R froze."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tailfield.data import Stations
from tailfield.interpolation import Kriging, Loess, empirical_variogram

R = json.loads(Path(__file__).with_name("r_reference.json").read_text())
DATA, TARGET = (
    Stations.from_arrays(t["x"], t["y"], values=t.get("value"), covariates={"height": t["height"]})
    for t in (R["data"], R["target"])
)


@pytest.mark.parametrize("case", R["loess"])
def test_loess(case):
    model = Loess(covariates=case["covariates"], span=case["span"], degree=case["degree"])
    fit = model.fit(DATA[case["rows"]])
    surface = fit.predict(TARGET, latent=True)
    assert_allclose([surface.mean, surface.sd], [case["mean"], case["se"]], rtol=0, atol=1e-8)
    assert_allclose(fit.predict(TARGET).sd ** 2 - surface.sd**2, case["scale"] ** 2, rtol=1e-8)


@pytest.mark.parametrize("case", R["kriging"])
def test_kriging(case):
    model = Kriging(covariates=case["covariates"], trend=case["trend"], variogram=case["variogram"])
    fit = model.fit(DATA)
    for found, prefix in ((fit.predict(TARGET), ""), (fit.leave_one_out(), "left_")):
        expected = case[f"{prefix}mean"], case[f"{prefix}sd"]
        assert_allclose([found.mean, found.sd], expected, rtol=0, atol=1e-6)


def test_a_spherical_model_is_exact_from_the_stations_within_its_range():
    case = R["kriging"][1]
    fit = Kriging(covariates="height", variogram=case["variogram"]).fit(DATA)
    for row in range(len(TARGET)):  # a lone target has a small support, perhaps an empty one
        found = fit.predict(TARGET[row])
        assert_allclose([*found.mean, *found.sd], [case["mean"][row], case["sd"][row]], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "binning"),
    [
        ("omnidirectional", {"bins": 12}),
        ("directional", {"bins": 6, "directions": [0, 45, 90, 135]}),
    ],
)
def test_empirical_variograms(name, binning):
    table = empirical_variogram(DATA, covariates="height", cutoff=120, **binning).table
    expected = [R[name][column] for column in ("np", "dist", "gamma")]
    assert_allclose(table[["pairs", "distance", "semivariance"]].T, expected, rtol=1e-9)
