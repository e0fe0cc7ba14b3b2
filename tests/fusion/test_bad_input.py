import numpy as np
import pytest

import tailfield as tf
from tailfield.data import DataWarning, Stations
from tailfield.fusion import DiscrepancyFusion, ProxyRegression, simulate_scenario
from tests.fusion.cases import DAYS, grid, stations

QUICK, PROXY = tf.Laplace(draws=10), grid(1, days=True)


@pytest.mark.parametrize("kind", [ProxyRegression, DiscrepancyFusion])
@pytest.mark.parametrize(
    ("proxy", "fault"),
    [
        (PROXY.assign_coords(x=PROXY.x + 100), "misses every station"),
        (PROXY.assign_coords(time=DAYS + 400), "none of the stations' times"),
        (PROXY * 0 + 3, r"is constant \(3\)"),
        (PROXY * np.nan, "every cell is missing"),
        (PROXY.where(PROXY.time == DAYS[0]), "missing in every cell at the stations' times"),
    ],
)
def test_a_useless_proxy_is_refused_with_what_each_covers(kind, proxy, fault):
    covers = r"(?s).*proxy: 6 by 5 cells, x .* 4 times from 20.*stations: \d+ rows at 9 sites, x "
    with pytest.raises(tf.InputError) as refusal:
        kind(proxy=proxy).fit(stations(days=True), sampler=QUICK)
    assert refusal.match(fault) and refusal.match(covers)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"proxy": None}, "takes one proxy; found 0"),
        ({"proxy": {"a": grid(1), "b": grid(2)}}, "takes one proxy; found 2"),
        ({"discrepancy": "thinplate"}, "Did you mean 'thin_plate'"),
        ({"discrepancy_covariates": "clod", "grids": {"cloud": grid(2)}}, "Did you mean 'cloud'"),
        ({"discrepancy_covariates": "a", "grids": {"a": grid(2) * 0}}, "'a' is constant"),
        ({"knots": 2}, "knots is 2"),
        ({"field": "mrf", "range": 3.0}, "only an exponential field"),
        ({"retrievals": -grid(2)}, "retrievals must count"),
        ({"proxy": grid(1, shape=(2, 6))}, "at least 3 by 3"),
        ({"proxy": grid(1).where(grid(1).y < 1)}, "spread in both directions"),
        ({"field_grid": grid(1).assign_coords(x=grid(1).x + 99)}, "field_grid must cover"),
    ],
)
def test_settings_that_cannot_work(settings, message):
    with pytest.raises(tf.InputError, match=message):
        DiscrepancyFusion(**{"proxy": grid(1)} | settings).fit(stations(), sampler=QUICK)


def test_stations_that_cannot_be_fitted():
    table = stations()
    for model, rows, message in [
        (ProxyRegression(), table.with_values(np.ones(9)), "is 1 in all 9 rows"),
        (ProxyRegression(), table[[0, 1] * 4], "3 or more places; found 2"),
        (ProxyRegression(readings="count"), table.with_columns({"count": np.arange(9)}), "1 rows"),
        (ProxyRegression(proxy={"a": grid(1), "b": 2 * grid(1)}), table, "collinear with 'a'"),
    ]:
        with pytest.raises(tf.InputError, match=message):
            model.fit(rows, sampler=QUICK)


def test_stations_off_the_grid_are_counted():
    table, half = stations(sites=20), grid(1).isel(x=slice(4))
    off = int((table.x > 8).sum())
    with pytest.warns(DataWarning, match=f"{off} lie off its grid"):
        fit = ProxyRegression(proxy=half).fit(table, sampler=QUICK)
    with pytest.warns(DataWarning, match=f"does not reach {off} rows"):
        assert np.isfinite(fit.predict(table).mean).all()
    with pytest.warns(DataWarning):
        fit = DiscrepancyFusion(proxy=half, field="mrf").fit(table, sampler=QUICK)
    assert fit.left_out == off
    with pytest.raises(tf.InputError, match="off the latent field's grid"):
        fit.predict(table)


def test_a_proxy_that_is_a_plane_is_flagged():
    plane = 0 * grid(1) + grid(1).x + 2 * grid(1).y
    with pytest.warns(DataWarning, match="only a trend surface"):
        fit = DiscrepancyFusion(proxy=plane, knots=10).fit(stations(), seed=1, sampler=QUICK)
    assert np.isfinite(fit.predict(plane).sd).all()


@pytest.mark.filterwarnings("ignore:.*times that it lacks")
def test_a_space_time_fit_and_a_target_with_no_times_or_the_wrong_kind():
    fit = ProxyRegression(proxy=PROXY, range=4.0).fit(stations(days=True), seed=1, sampler=QUICK)
    with pytest.warns(DataWarning, match="predicted for a typical time"):
        typical = fit.predict(grid(1))
    remote = fit.predict(grid(1).expand_dims(time=DAYS[:1] + 9000))
    np.testing.assert_allclose([typical.mean, typical.sd], [remote.mean[0], remote.sd[0]])
    assert np.isfinite(typical.sample(5, seed=1)).all()
    with pytest.raises(tf.InputError, match="Give both as dates, or both as plain numbers"):
        fit.predict(Stations.from_arrays([1], [1], time=[2020]))


def test_there_are_six_scenarios():
    with pytest.raises(tf.InputError, match="scenario is 7"):
        simulate_scenario(7)
