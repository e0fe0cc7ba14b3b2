import geopandas
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.data import Stations, make_grid, reproject, write_grid
from tailfield.interpolation import coast_distance
from tailfield.interpolation.outlines import Outline, segments

DEGREE_KM = 111.195


def measured(x, y, coast, crs=None, **options):
    stations = coast_distance(Stations.from_arrays(x, y, crs=crs), coast, **options)
    return stations.covariates("coast_distance")[:, 0]


def test_outline_agrees_with_shapely():
    rng = np.random.default_rng(2)
    line = shapely.linestrings(rng.normal(size=(60, 2)).cumsum(axis=0))
    points, ends = rng.uniform(-15, 15, (500, 2)), segments(line)
    excess = Outline(ends).distance(points) - shapely.distance(line, shapely.points(points))
    assert excess.min() > -1e-12
    assert excess.max() < line.length / 2000 / 2
    assert np.median(excess) < 1e-12


def test_kilometres_in_any_system(tmp_path):
    geopandas.GeoSeries([shapely.LineString([(-120, -5), (-120, 50)])], crs=4326).to_file(
        tmp_path / "coast.gpkg"
    )
    lon, lat = np.array([-119.0, -117.0]), np.array([0.0, 40.0])
    exact = np.degrees(np.arcsin(np.sin(np.radians(lon + 120)) * np.cos(np.radians(lat))))
    for crs in ("EPSG:4326", "EPSG:32611"):
        found = measured(*reproject(lon, lat, 4326, crs), tmp_path / "coast.gpkg", crs)
        assert_allclose(found, exact * DEGREE_KM, rtol=1e-4)


def test_across_the_date_line():
    coast = geopandas.GeoSeries([shapely.LineString([(179.5, -1), (179.5, 1)])], crs=4326)
    assert_allclose(measured([-179.5, 180.5], 0, coast, 4326), DEGREE_KM, rtol=1e-4)


def test_inner_borders_and_lakes_are_not_coast():
    west = shapely.box(0, 0, 50, 80).difference(shapely.box(40, 38, 44, 42))
    land = geopandas.GeoSeries([west, shapely.box(50, 0, 100, 80)])
    assert_allclose(measured([49], [40], land), 40)
    assert_allclose(measured([49], [40], land, lakes=True), 5)


def test_no_data_edge(tmp_path):
    values = np.ones((5, 9))
    values[:, :2] = values[2, 6] = np.nan
    grid = make_grid(values, 10.0 * np.arange(9), 20.0 * np.arange(5))
    assert_allclose(coast_distance(grid).values[2], np.abs(grid["x"] - 15))
    assert coast_distance(grid, lakes=True).values[[2, 3], [7, 6]].tolist() == [5, 10]
    assert_allclose(measured([33.0], [41.0], write_grid(grid, tmp_path / "land.tif")), 18)


def test_bad_coasts():
    with pytest.raises(tf.InputError, match="no coast: 0 of its 6 cells"):
        coast_distance(make_grid(np.ones((2, 3)), [0, 1, 2], [0, 1]))
    with pytest.raises(tf.InputError, match="needs lines or polygons"):
        measured([0], [0], geopandas.GeoSeries([shapely.Point(1, 1)]))
    with pytest.raises(tf.InputError, match="Which coast"):
        measured([0], [0], None)
    with pytest.raises(tf.InputError, match="no coordinate system"):
        measured([0], [0], geopandas.GeoSeries([shapely.box(1, 1, 2, 2)]), 4326)
