import geopandas
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import tailfield as tf
from tailfield.core.distributions import Bernoulli, Normal
from tailfield.data import DataWarning, Stations, make_grid
from tailfield.interpolation import Chain, Kriging, Regional, Variogram
from tailfield.interpolation.patchwork import stitch
from tailfield.testing import check_model

HALVES = geopandas.GeoDataFrame(
    {"name": ["west", "east"]}, geometry=[shapely.box(0, 0, 50, 60), shapely.box(50, 0, 100, 60)]
)
FIXED = Kriging(covariates=["height"], variogram=Variogram(sill=1.0, range=20.0, nugget=0.2))


@pytest.fixture(scope="module")
def stations():
    """Values rise with height in the west and fall with it in the east."""
    rng = np.random.default_rng(4)
    x, y, height = rng.uniform(0, [[100], [60], [1]], (3, 70))
    values = np.where(x < 50, 1 + 4 * height, 12 - 4 * height) + 0.2 * rng.normal(size=70)
    return Stations.from_arrays(x, y, values=values, covariates={"height": height})


def transect(x, height=0.5):
    return Stations.from_arrays(x, 30, covariates={"height": height})


@pytest.mark.parametrize("options", [{}, {"blend": True, "border": 15, "bounds": "paper"}])
def test_contract(stations, options):
    grid = make_grid(np.full((4, 7), 0.5), np.linspace(2, 98, 7), [5, 20, 35, 50], name="height")
    model = Regional(model=Kriging(covariates=["height"]), regions=HALVES, **options)
    check_model(model, stations, grid)


def test_each_region_is_the_model_on_its_own_and_border_stations(stations):
    fit = Regional(model=FIXED, regions=HALVES, border=8).fit(stations)
    for x, rows in ((45, stations.x <= 58), (55, stations.x >= 42)):
        found, alone = (f.predict(transect([x])) for f in (fit, FIXED.fit(stations[rows])))
        assert_allclose([found.mean, found.sd], [alone.mean, alone.sd])


def test_blend_has_no_seam_and_a_quarter_of_the_border_is_its_width(stations):
    points = transect([47.4, 49.99999, 50.00001, 52.6])
    hard, soft = (
        Regional(model=FIXED, regions=HALVES, border=10, blend=blend).fit(stations).predict(points)
        for blend in (False, True)
    )
    assert abs(hard.mean[1] - hard.mean[2]) > 0.1
    assert_allclose(soft.mean[1:3], hard.mean[1:3].mean(), atol=1e-3)
    assert_allclose(soft.mean[[0, 3]], hard.mean[[0, 3]])


@pytest.mark.parametrize("blend", [False, True])
def test_leave_one_out_equals_refitting(stations, blend):
    model = Regional(model=FIXED, regions=HALVES, border=10, blend=blend, bounds="paper")
    closed = model.fit(stations).leave_one_out()
    rows = [*np.argsort(np.abs(stations.x - 50))[:3], stations.values.argmax()]
    for row in rows:
        refit = model.fit(stations[np.arange(70) != row]).predict(stations[row])
        expected = [refit.mean[0], refit.sd[0], refit.quantile(0.9)[0]]
        found = [closed.mean[row], closed.sd[row], closed.quantile(0.9)[row]]
        assert_allclose(found, expected, rtol=1e-6)


def test_paper_bounds(stations):
    fit = Regional(model=FIXED, regions=HALVES, border=0, bounds="paper").fit(stations)
    prediction = fit.predict(transect([20, 20], np.array([-30.0, 30.0])))
    assert_allclose(prediction.mean, [0, 1.1 * stations.values[stations.x < 50].max()], atol=1e-6)
    with pytest.raises(tf.InputError, match="are negative"):
        fit.model.fit(stations.with_values(stations.values - 3))


def test_a_blended_interval_reaches_zero_exactly(stations):
    dry = stations.with_values(np.where(stations.x < 60, 0.01 * stations.y, stations.values))
    fit = Regional(model=FIXED, regions=HALVES, border=10, blend=True, bounds="paper").fit(dry)
    assert fit.predict(transect([48.0, 48.5])).quantile(0.025).tolist() == [0, 0]


def test_regions_win_where_the_relation_changes(stations):
    models = {"one": FIXED, "two": Regional(model=FIXED, regions=HALVES, border=0)}
    scores = tf.compare(models, stations, folds=tf.folds.by_site(4), seed=1).scores
    assert scores.loc["two", "mae"] < 0.4 * scores.loc["one", "mae"]


def test_inside_a_chain(stations):
    first = Kriging().fit(stations.with_values(stations.covariates("height")[:, 0]))
    inner = Regional(model=FIXED, regions=HALVES, blend=True)
    fit = Chain(model=inner, inputs={"height": first}).fit(stations)
    assert fit.jackknife().index.tolist() == ["east", "west", "overall"]
    west, middle, east = fit.predict(transect([10, 50, 90])).mean
    assert west < middle < east


def test_polygons_in_another_system():
    colorado, _ = tf.examples.colorado()
    halves = [shapely.box(-111, 35, -105.003, 43), shapely.box(-105.003, 35, -99, 43)]
    regions = geopandas.GeoSeries(halves, crs=4326).segmentize(0.1).to_crs(5070)
    model = Kriging(variogram=Variogram(sill=1.0, range=90.0, nugget=0.2))
    labels = Regional(model=model, regions=regions).fit(colorado).region_of(colorado)
    assert (labels == np.where(colorado.x < -105.003, "1", "2")).all()


def test_regions_are_learned_from_series():
    ozone = tf.examples.midwest_ozone()
    ozone = ozone[(ozone.time_index.codes < 8) & (ozone.site_index.codes % 3 == 0)]
    model = Kriging(variogram=Variogram(sill=100.0, range=200.0, nugget=20.0))
    with pytest.warns(DataWarning, match="Regions come from"):
        fit = Regional(model=model, regions=2).fit(ozone)
    assert set(fit.region_of(ozone)) == set(fit.fits) == {"1", "2"}


def test_places_outside_join_the_nearest_and_are_flagged(stations):
    regions = geopandas.GeoSeries([shapely.box(0, 0, 50, 60), shapely.box(50, 0, 90, 60)])
    with pytest.warns(DataWarning, match="sites outside every region"):
        fit = Regional(model=FIXED, regions=regions).fit(stations)
    points = transect([-20, 20, 120])
    assert fit.region_of(points).tolist() == ["1", "1", "2"]
    assert fit.extrapolated(points).tolist() == [True, False, True]


def test_presence_stays_presence():
    weights = np.array([[1, 0.25, 0], [0, 0.75, 1]])
    blended = stitch(weights, lambda region, rows: Bernoulli(mean=np.full(len(rows), 0.4 * region)))
    assert isinstance(blended, Bernoulli)
    assert_allclose(blended.mean, [0, 0.3, 0.4])
    normal = stitch(weights, lambda region, rows: Normal(mean=rows * 1.0, sd=np.ones(len(rows))))
    assert_allclose(normal.crps(np.arange(3.0)), 0.2337, atol=1e-4)


def test_a_region_with_too_few_stations_is_named(stations):
    regions = {"most": shapely.box(0, 0, 100, 60), "islet": shapely.box(200, 0, 201, 1)}
    with pytest.raises(tf.InputError, match="region 'islet' has 0 rows.*needs at least"):
        Regional(model=FIXED, regions=geopandas.GeoSeries(regions)).fit(stations)
    with pytest.raises(tf.InputError, match="No station is in any region"):
        Regional(model=FIXED, regions=geopandas.GeoSeries([regions["islet"]])).fit(stations)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": geopandas.GeoSeries([shapely.Point(0, 0)])}, "row 1 is Point"),
        ({"regions": "absent.gpkg"}, "no such file"),
        ({"regions": 2.5}, "whole number"),
        ({"border": -1}, "border is -1"),
        ({"border": 0, "blend": True}, "blend needs a border"),
        ({"bounds": (3, 1)}, "bounds is"),
        ({"model": "Kriging"}, "model is 'Kriging'"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(tf.InputError, match=message):
        Regional(**{"model": FIXED} | options)
