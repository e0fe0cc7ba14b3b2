"""The hardest case of each kind, with default settings. `benchmarks.verification` runs them all."""

import numpy as np
import pytest
import xarray as xr

import tailfield as tf
from tailfield.verification import verify


def case(path, *names):
    return verify(*(tf.read_grid(path, name) for name in names))


def test_an_ellipse_stretched_and_moved(real_data):
    result = case(real_data / "icp_geometric/geometric.nc", "geom004", "geom000")
    assert result.reduction >= 0.95
    assert result.shift == pytest.approx((125, 0), abs=5)


@pytest.mark.parametrize(("name", "shift"), [("pert005", (48, -80)), ("pert007", (12, -20))])
def test_rain_moved_off_the_grid_or_lightened(real_data, name, shift):
    result = case(real_data / "icp_precipitation/perturbed.nc", name, "pert000")
    assert result.shift == pytest.approx(shift, abs=1)


def test_1_june_2005_is_improved_without_erasing_it(real_data):
    result = case(real_data / "icp_precipitation/case_20050601.nc", "wrf4ncar0531", "obs0601")
    assert (result.mse_before, result.mse_dry) == pytest.approx((6.673, 3.906), abs=1e-3)
    assert result.reduction >= 0.5 and 0.7 <= result.mass_ratio <= 1.3
    (y_by_y, y_by_x), (x_by_y, x_by_x) = (np.gradient(result.displacement[k]) for k in ("dy", "dx"))
    assert ((1 + x_by_x) * (1 + y_by_y) - x_by_y * y_by_x).min() > 0 and result.min_jacobian > 0


def test_persistence_misplaces_a_cyclone_and_the_model_does_not(real_data):
    wind = xr.load_dataset(real_data / "gfs_wind/wind_10m.nc").isel(time=-1)
    wind = wind.sel(lon=slice(133, 157), lat=slice(10, 30))
    model, persistence = (
        verify(wind[[f"u_{name}", f"v_{name}"]], (wind["u_analysis"], wind["v_analysis"]))
        for name in ("forecast", "persistence")
    )
    assert np.hypot(*model.shift) < 0.25
    centre = persistence.displacement.sel(x=145, y=19)
    assert 1 < centre["dx"] < 3 and -3 < centre["dy"] < -1
