import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import rankdata

from tailfield.data import InputError, Stations
from tailfield.extremes import tails


def moving_maxima(times, sites, window=4, seed=1):
    """Max-stable, with extremal coefficient 1 + min(lag, window) / window."""
    shocks = np.random.default_rng(seed).gumbel(size=(times, sites + window - 1))
    return np.lib.stride_tricks.sliding_window_view(shocks, window, axis=1).max(axis=2)


def along_a_line(table):
    time, x = np.indices(table.shape).reshape(2, -1)
    return Stations.from_arrays(x, 0 * x, values=table.ravel(), time=time)


def test_known_dependence_is_recovered_with_missing_values():
    table = moving_maxima(3000, 8)
    table[np.random.default_rng(2).random(table.shape) < 0.2] = np.nan
    theta = 1 + np.minimum(np.arange(8), 4) / 4
    for ranks in ("shared", "own"):
        assert_allclose(
            tails.pairwise_extremal_coefficient(table, ranks=ranks)[0], theta, atol=0.06
        )
    stations, edges = along_a_line(table), np.arange(0.5, 6)
    madogram = tails.extremal_coefficient_by_distance(stations, bins=edges)
    assert_allclose(madogram["extremal_coefficient"], theta[1:6], atol=0.03)
    assert madogram["pairs"].tolist() == [7, 6, 5, 4, 3]
    chi = tails.chi_by_distance(stations, 0.9, bins=edges)
    assert_allclose(chi["chi"], (1 - 2 * 0.9 + 0.9 ** theta[1:6]) / 0.1, atol=0.04)
    assert tails.plot_dependence(chi).get_xlabel() == "distance (units)"


def test_shared_ranks_equal_ranking_each_pair_directly_with_ties():
    table = moving_maxima(25, 5).round()
    table[np.random.default_rng(3).random(table.shape) < 0.3] = np.nan
    theta = tails.pairwise_extremal_coefficient(table)
    for i, j in np.ndindex(5, 5):
        pair = table[np.isfinite(table[:, [i, j]]).all(axis=1)][:, [i, j]]
        gap = np.abs(np.diff(rankdata(pair, axis=0))).mean() / (len(pair) + 1)
        assert theta[i, j] == pytest.approx(min((1 + gap) / (1 - gap), 2))


def test_margins_and_row_order_do_not_matter():
    table = moving_maxima(60, 4)
    shuffled = along_a_line(np.exp(table) * [1, 10, 100, 1e3])
    shuffled = shuffled[np.random.default_rng(1).permutation(240)]
    for measure in (tails.pairwise_chi, tails.pairwise_extremal_coefficient):
        assert_allclose(measure(shuffled), measure(table))


def test_pairs_without_evidence_are_missing():
    table = moving_maxima(20, 4)
    table[:10, 0] = table[10:, 1] = np.nan
    table[:, 3] = 7
    with pytest.warns(match="1 of 4 sites"):
        theta = tails.pairwise_extremal_coefficient(table)
    assert np.isnan(theta[0]).tolist() == [False, True, False, True]


def test_errors_give_the_count_found_and_needed():
    with pytest.raises(InputError, match="at least 3 times and 2 sites, but found 1 and 5"):
        tails.chi_by_distance(along_a_line(moving_maxima(1, 5)))
    with pytest.raises(InputError, match=r"takes 20 times.*there are 10"):
        tails.pairwise_chi(moving_maxima(10, 5))
    with pytest.raises(InputError, match="1 readings repeat a site and time"):
        tails.pairwise_chi(along_a_line(moving_maxima(30, 2))[[0, *range(60)]])
