import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import tailfield as tf
from tailfield.data import Stations, sample_grid
from tailfield.fusion import (
    DiscrepancyFusion,
    ProxyRegression,
    empirical_discrepancy_ratio,
    simulate_scenario,
)
from tailfield.fusion.bases import cell_centres
from tailfield.fusion.scales import GridVariogram
from tests.fusion.cases import grid, stations


def test_the_fourier_variogram_is_the_sum_over_pairs():
    values = grid(1, days=True, gaps=0.3).to_numpy().reshape(4, -1)
    variogram, centres = GridVariogram(grid(1), np.isfinite(values)), cell_centres(grid(1))
    apart = pdist(np.column_stack([centres.x, centres.y]))
    halves = np.array([pdist(layer[:, None], "sqeuclidean") / 2 for layer in values])
    assert_allclose(variogram.distances[0], 1.4)
    assert_allclose(variogram(values)[0], np.nanmean(halves[:, np.isclose(apart, 1.4)]))
    within = halves[:, apart <= np.hypot(12, 7) / 2]
    assert_allclose(np.average(variogram(values), weights=variogram._pairs), np.nanmean(within))


def test_jun_and_steins_ratio_follows_its_formula():
    table, proxy = stations(sites=30), grid(1)
    seen, shown = table.values, sample_grid(proxy, table)
    found = empirical_discrepancy_ratio(table, proxy, bins=1, rescale=False)
    assert_allclose(found["ratio"], np.var(seen - shown) / (np.var(seen) + np.var(shown)))
    assert (found["lower"] < found["ratio"]).all() and (found["ratio"] < found["upper"]).all()
    perfect = table.with_values(100 * shown + 3)
    assert_allclose(empirical_discrepancy_ratio(perfect, proxy)["ratio"], 0, atol=1e-9)
    with pytest.raises(tf.InputError, match="needs 10 pairs of sites.*found 6"):
        empirical_discrepancy_ratio(table[:4], proxy)


def test_jun_and_stein_pair_only_readings_at_one_time():
    proxy, table = grid(1, days=True), stations(days=True, sites=20)
    table = table[np.isfinite(sample_grid(proxy, table))]
    shifted = table.with_values(table.values + 50 * table.time_index.codes)
    first, second = (empirical_discrepancy_ratio(each, proxy) for each in (table, shifted))
    assert_allclose(first, second)


def fitted(scenario):
    case = simulate_scenario(scenario, shape=(24, 30), seed=1)
    return case, DiscrepancyFusion(proxy=case.proxy).fit(
        case.stations, seed=1, sampler=tf.Laplace()
    )


def test_a_proxy_of_pure_discrepancy_is_discounted():
    case, fit = fitted(1)
    alone = ProxyRegression().fit(case.stations, seed=1, sampler=tf.Laplace())
    errors = [np.std(each.predict(case.truth).mean - case.truth.values) for each in (fit, alone)]
    assert errors[0] < 1.05 * errors[1]
    table = fit.discrepancy_ratio()
    assert list(table.columns) == ["distance", "ratio", "lower", "upper"]
    assert abs(table["ratio"].median() - 1) < 0.15


def test_small_scale_discrepancy_shows_at_short_distances():
    ratio = fitted(4)[1].discrepancy_ratio()["ratio"]
    assert ratio.iloc[0] > 0.5 > ratio.iloc[-1]


def test_scenarios_share_their_truth_and_add_up():
    first, third = (simulate_scenario(number, seed=4) for number in (1, 3))
    assert first.truth.equals(third.truth)
    assert np.std(third.proxy - third.truth - third.discrepancy) == pytest.approx(0.6, rel=0.1)
    assert np.std(first.proxy - first.discrepancy) == pytest.approx(0.6, rel=0.1)
    assert isinstance(first.stations, Stations)
