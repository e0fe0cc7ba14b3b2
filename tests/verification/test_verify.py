import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Geod

import tailfield as tf
from tailfield.data import make_grid
from tailfield.verification import simulate_pair, verify

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = 40, 54
Y, X = np.indices(SHAPE)


def plume(x, y, width=5.0):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * width**2))


@pytest.fixture(scope="module")
def pair():
    return simulate_pair(SHAPE, shift=(4, -2), noise=0.1, seed=1)


@pytest.fixture(scope="module")
def result(pair):
    return verify(*pair)


def test_a_shift_is_recovered_and_the_numbers_agree_with_the_fields(pair, result):
    forecast, observed = pair
    assert result.shift == pytest.approx((4, -2), abs=0.2)
    assert result.significant and result.converged and result.min_jacobian > 0.5
    assert result.mse_before == pytest.approx(float(((forecast - observed) ** 2).mean()))
    assert result.mse_after == pytest.approx(float(((result.warped - observed) ** 2).mean()))
    assert result.mse_dry == pytest.approx(float((observed**2).mean()))
    assert result.shift.x == pytest.approx(float(result.displacement["dx"].mean()))
    assert "too far south-east" in repr(result)


@pytest.mark.parametrize("warp", ["spline", "rigid", "similarity", "affine"])
def test_a_rotation_of_twenty_degrees(warp):
    found = verify(*simulate_pair(SHAPE, rotation=20, noise=0.1, seed=2), warp=warp)
    assert found.rotation == pytest.approx(20, abs=1)
    assert found.nearest_maps.loc["rigid", "explained"] > 0.99
    assert (found.bending_energy == 0) == (warp != "spline")


def test_a_turned_ellipse_is_not_taken_for_a_sheared_one():
    def ellipse(degrees):
        z = (X - 27 + 1j * (Y - 20)) * np.exp(-1j * np.radians(degrees))
        return np.maximum(1 - (z.real / 16) ** 2 - (z.imag / 6) ** 2, 0)

    assert verify(ellipse(20), ellipse(0)).rotation == pytest.approx(20, abs=1)


def test_features_that_do_not_overlap_and_differ_in_size():
    forecast, observed = (np.maximum(p - 0.2, 0) for p in (plume(38, 24, 6), plume(9, 12, 3)))
    found = verify(forecast, observed, warp="similarity")
    assert found.shift == pytest.approx((29, 12), abs=0.2)
    assert (found.mass_ratio, found.min_jacobian) == pytest.approx((0.25, 4), rel=0.03)
    assert "25% of the forecast's mass" in found.cautions()[0]


def test_two_features_displaced_in_opposite_directions():
    found = verify(plume(14, 24, 3) + plume(40, 16, 3), plume(14, 20, 3) + plume(40, 20, 3))
    assert_allclose(found.displacement["dy"].values[20, [14, 40]], [4, -4], atol=0.3)
    assert found.reduction > 0.95


@pytest.mark.parametrize("amplitude", ["linear", "curved", "patchy", "grainy"])
def test_an_error_in_amplitude_alone_is_no_significant_displacement(amplitude):
    observed = 0.1 + plume(20, 22, 8) + 0.6 * plume(40, 12)
    patches = simulate_pair(SHAPE, seed=3)[0].values
    forecast = {
        "linear": 1.5 * observed + 0.2,
        "curved": observed**1.2,
        "patchy": observed * (0.7 + 0.05 * patches),
        "grainy": 1.3 * observed + 0.03 * np.random.default_rng(3).normal(size=SHAPE),
    }[amplitude]
    found = verify(forecast, observed)
    assert not found.significant
    assert np.hypot(*found.shift) < 0.5


def test_units_and_orientation_do_not_matter(pair, result):
    def disguise(grid):
        grid = (1e-6 * grid).assign_coords(x=grid["x"] * 250 + 1e5, y=grid["y"] * 250)
        return grid.isel(y=slice(None, None, -1)).transpose()

    other = verify(*map(disguise, pair))
    assert_allclose(other.intervals, result.intervals, atol=2e-3)
    assert other.distance == pytest.approx(250 * result.distance, rel=1e-3)


def test_ground_distances_equal_geodesics(pair):
    lon, lat = 175 + 0.25 * X[0], 55 + 0.25 * Y[:, 0]
    found = verify(*(make_grid(g, lon, lat, crs="EPSG:4326") for g in pair), warp="translation")
    cell = found.displacement.isel(x=20, y=30)
    ends = cell["x"], cell["y"], cell["x"] + cell["dx"] / 4, cell["y"] + cell["dy"] / 4
    bearing, _, metres = Geod(ellps="WGS84").inv(*map(float, ends))
    assert float(cell["distance"]) == pytest.approx(metres / 1000, rel=1e-3)
    assert np.degrees(np.arctan2(cell["east"], cell["north"])) == pytest.approx(bearing, abs=1)
    assert found.unit == "km"


@pytest.mark.parametrize(
    "settings",
    [{"transform": "sqrt"}, {"interpolation": "bicubic"}, {"outside": "kriged"}, {"knots": 2}],
)
def test_every_setting_finds_misplaced_rain(settings):
    found = verify(*simulate_pair(SHAPE, shift=(-3, 5), rain=True, seed=4), **settings)
    assert found.shift == pytest.approx((-3, 5), abs=0.2)
    assert found.warped.min() >= 0


def test_robust_errors_resist_outliers():
    forecast, observed = simulate_pair(SHAPE, shift=(4, -2), seed=5)
    observed = observed + 8 * (np.random.default_rng(5).random(SHAPE) < 0.01)
    misses = {}
    for errors in ("gaussian", "robust"):
        moved = verify(forecast, observed, errors=errors).displacement
        misses[errors] = float(np.hypot(moved["dx"] - 4, moved["dy"] + 2).median())
    assert misses["robust"] < min(0.1, misses["gaussian"] / 3)


def test_missing_cells_are_counted_and_move_with_the_forecast(pair):
    forecast, observed = (grid.values.copy() for grid in pair)
    forecast[10:20, 10:20], observed[25:, 40:] = np.nan, np.inf
    found = verify(np.ma.masked_invalid(forecast), observed)
    assert found.shift == pytest.approx((4, -2), abs=0.3)
    assert found.warped[17, 8].isnull() and found.warped[11, 18].notnull()
    assert "100 missing cells of the forecast" in found.notes[0] and "210" in found.notes[1]
    assert np.isfinite(found.summary()).all() and np.isfinite(found.intervals).all(axis=None)


def test_one_warp_serves_both_components_of_a_vector():
    # Each component varies along one axis only, so neither could fix the shift alone.
    def wind(dx, dy):
        return 3 + np.sin((Y - dy) / 4) + Y / 20 - dy / 20, np.cos((X - dx) / 6) + (X - dx) / 30

    found = verify(wind(3, -2), wind(0, 0))
    assert found.shift == pytest.approx((3, -2), abs=0.1)
    errors = found.errors
    assert list(errors.index) == ["u", "v", "speed", "direction"]
    assert (errors["rmse_after"] < errors["rmse_before"] / 2).all()
    assert found.mse_before == pytest.approx((errors.loc[["u", "v"], "rmse_before"] ** 2).sum())
    assert {"warped_u", "observed_v", "east"} <= set(found.to_xarray())
    assert found.plot("warped").collections


def test_direction_errors_wrap_around():
    def wind(degrees):
        return tuple((1 + plume(20, 20)) * f(np.radians(degrees)) for f in (np.cos, np.sin))

    errors = verify(wind(-175), wind(175), warp="translation").errors
    assert errors.loc["direction", "bias_before"] == pytest.approx(10)


def test_a_shift_along_stripes_has_no_bound():
    found = verify(np.tanh((X - 30) / 5), np.tanh((X - 27) / 5), warp="translation")
    assert found.shift.x == pytest.approx(3, abs=0.05)
    assert np.isinf(found.intervals["sd"]).tolist() == [False, True, False, False]


def test_identical_fields_give_the_identity(pair):
    found = verify(pair[0], pair[0])
    assert found.shift == (0, 0) and found.mse_after == 0 and not found.significant
    assert (found.mass_ratio, found.min_jacobian, found.bending_energy) == (1, 1, 0)
    assert_allclose(found.warped, pair[0])


@pytest.mark.parametrize("dry", [(0,), (1,), (0, 1)])
def test_a_dry_field_gives_no_displacement_and_says_why(dry):
    fields = [np.zeros(SHAPE) if i in dry else plume(20, 20) for i in range(2)]
    with pytest.warns(tf.DataWarning, match="is all dry"):
        found = verify(*fields)
    assert found.shift == (0, 0) and found.mse_after == found.mse_before
    assert "all dry" in repr(found) and np.isfinite(found.summary()).all()
    assert found.plot().collections


@pytest.mark.parametrize("shape", [(4, 5), (5, 300), (70, 4)])
def test_unrelated_fields_on_awkward_grids_never_fold(shape):
    forecast, observed = np.random.default_rng(6).gamma(0.2, size=(2, *shape)).round(1)
    found = verify(forecast, observed)
    assert found.min_jacobian > 0 and np.isfinite(found.summary()).all()
    assert not found.intervals.isna().any(axis=None)


def test_one_wet_cell():
    found = verify(1.0 * (X == 30) * (Y == 12), 1.0 * (X == 21) * (Y == 17))
    assert found.shift == pytest.approx((9, -5), abs=0.1)
    assert not found.intervals.isna().any(axis=None)


def test_another_grid_is_refused_or_regridded(pair):
    forecast, observed = pair[0], pair[1].coarsen(x=2, y=2).mean()
    with pytest.raises(tf.InputError, match="54 by 40 cells.*27 by 20 cells.*regrid=True"):
        verify(forecast, observed)
    assert verify(forecast, observed, regrid=True).shift == pytest.approx((2, -1), abs=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"warp": "rigd"}, "Did you mean 'rigid'"),
        ({"penalty": 0}, "penalty is 0"),
        ({"knots": 1.5}, "knots is 1.5"),
        ({"transform": "sqrt"}, "needs values 0 or more"),
        ({"forecast": np.ones(5)}, r"shape \(5,\)"),
        ({"forecast": np.ones((3, *SHAPE))}, "use rank_forecasts"),
        ({"forecast": (X, Y)}, "forecast is a vector field and the observed is a scalar"),
        ({"forecast": np.full(SHAPE, np.nan)}, "data in 0 cells, and a warp needs 16"),
        ({"forecast": xr.Dataset(dict.fromkeys("ab", (("y", "x"), X)))}, "variables 'a', 'b'"),
        ({"forecast": X[:3], "observed": Y[:3]}, "at least 4 cells each way"),
    ],
)
def test_bad_input_is_explained(pair, change, message):
    with pytest.raises(tf.InputError, match=message):
        verify(**{"forecast": pair[0], "observed": pair[1]} | change)


def test_arrows_run_from_the_observed_place_to_the_forecasts(result):
    arrows = result.plot().collections[-1]
    assert (arrows.U.mean(), arrows.V.mean()) == pytest.approx((4, -2), abs=0.3)
