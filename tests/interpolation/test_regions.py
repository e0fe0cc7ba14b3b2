import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import DataWarning, Stations, read_shapes
from tailfield.interpolation import Kriging, Regional, regionalize


def bands(sites=45, times=40, stray=False):
    """Three bands from west to east, each with its own series. Also returns each site's band."""
    rng = np.random.default_rng(3)
    x, y = rng.uniform(-112, -103, sites), rng.uniform(37, 41, sites)
    band = ((x + 112) // 3).astype(int)
    follows = np.where(stray & (x == x.min()), 2, band)
    values = rng.normal(size=(3, times))[follows] + 0.3 * rng.normal(size=(sites, times))
    values = 10 + values * rng.uniform(1, 9, (sites, 1))
    stations = Stations.from_arrays(
        x.repeat(times), y.repeat(times), values=values.ravel(), crs="EPSG:4326",
        site=np.arange(100, 100 + sites).repeat(times), time=np.tile(np.arange(times), sites),
    )  # fmt: skip
    return stations, band


def same_groups(labels, truth):
    return len(set(zip(labels, truth, strict=True))) == len(set(labels)) == len(set(truth))


def test_bands_are_found_and_counted():
    stations, band = bands()
    regions = regionalize(stations)
    assert same_groups(regions.sites.frame["region"], band)
    exact = np.linalg.eigvalsh(np.corrcoef(stations.values.reshape(45, 40)))[::-1]
    assert_allclose(regions.eigenvalues[:10], exact[:10])
    assert regions.explained == pytest.approx(exact[:3].sum() / 45)


@pytest.mark.parametrize("count", [1, 3, 7])
def test_regions_are_contiguous_and_tile_the_map(count):
    shapes = regionalize(bands(stray=True)[0], count=count).polygons.geometry
    assert shapes.geom_type.tolist() == ["Polygon"] * count
    assert shapes.area.sum() == pytest.approx(shapely.box(*shapes.total_bounds).area, rel=1e-5)


def test_gaps_flat_series_and_shared_places():
    stations, band = bands()
    values = stations.values.reshape(45, 40).copy()
    values[0, :20], values[1], values[2:, 3][::2] = np.nan, 0, np.nan
    x, y = stations.x.reshape(45, 40).copy(), stations.y.reshape(45, 40).copy()
    twins = np.flatnonzero(band == 0)[-2:]
    x[twins[0]], y[twins[0]] = x[twins[1]], y[twins[1]]
    stations = stations.with_values(values.ravel()).with_columns({"x": x.ravel(), "y": y.ravel()})
    with pytest.warns(DataWarning, match="43 of 45 sites: 1 have under 90%.* 1 never change"):
        regions = regionalize(stations, count=3)
    assert same_groups(regions.sites.frame["region"], band[2:])


def test_saved_polygons_give_the_same_regions(tmp_path):
    stations, band = bands()
    regions = regionalize(stations, count=3)
    regions.save(tmp_path / "regions.gpkg")
    assert read_shapes(tmp_path / "regions.gpkg")["region"].tolist() == ["1", "2", "3"]
    once = stations[stations.time == 0]
    fit = Regional(model=Kriging(), regions=tmp_path / "regions.gpkg").fit(once)
    assert same_groups(fit.region_of(once), band)


def test_plots():
    regions = regionalize(bands()[0], count=3)
    assert len(regions.plot().get_legend().texts) == 3
    assert_allclose(regions.plot_scree().lines[1].get_ydata(), regions.eigenvalues[:3])


@pytest.mark.parametrize(
    ("stations", "options", "message"),
    [
        (bands(times=1)[0], {}, "at least 4 times, and found 1"),
        (bands(sites=2)[0], {}, "needs 3 sites, and found 2"),
        (bands(times=5)[0], {"count": 5}, "allow 4"),
        (bands()[0], {"count": 0}, "count is 0"),
    ],
)
def test_bad_input(stations, options, message):
    with pytest.raises(tf.InputError, match=message):
        regionalize(stations, **options)


def test_real_components(real_data):
    folder = real_data / "western_ozone_1990_1992"
    monthly = tf.read_stations(
        folder / "monthly_sum06.csv", value="sum06", site="site_id", time=["year", "month"],
        sites=folder / "sites.csv",
    )  # fmt: skip
    with pytest.warns(DataWarning, match="84 of 303"):
        regions = regionalize(monthly, count=4, completeness=1)
    assert regions.explained == pytest.approx(0.83, abs=0.005)
