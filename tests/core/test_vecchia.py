import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tailfield.core.vecchia import Neighbourhoods, Vecchia


def scatter(n, seed=0):
    return np.random.default_rng(seed).uniform(size=(n, 2)) * [2, 1]


def covariance(distances):
    return 1.8 * np.exp(-distances / 0.4)


def dense(sites):
    return covariance(cdist(sites, sites)) + 0.2 * np.eye(len(sites))


def factor(sites, neighbours, **options):
    vecchia = Vecchia(sites, neighbours, **options)
    return vecchia.factor(covariance(vecchia.distances), 2.0)


@pytest.mark.parametrize("n", [1, 2, 25])
def test_every_neighbour_gives_the_dense_precision_even_at_repeated_sites(n):
    sites = scatter(n)
    sites[-1] = sites[0]
    result = factor(sites, 30)
    assert_allclose(result.precision.toarray(), np.linalg.inv(dense(sites)), atol=1e-10)
    assert_allclose(result.log_determinant, np.linalg.slogdet(dense(sites))[1])


def test_neighbours_are_the_nearest_predecessors():
    sites = scatter(300) ** 4
    vecchia = Vecchia(sites, 6)
    for position, site in enumerate(vecchia.order):
        earlier = vecchia.order[:position]
        nearest = earlier[np.argsort(np.hypot(*(sites[earlier] - sites[site]).T))[:6]]
        members = vecchia.neighbourhoods.members[site]
        assert list(members[members >= 0]) == list(nearest)


def test_divergence_from_the_dense_field_falls_with_neighbours():
    sites = scatter(300)
    exact = np.linalg.slogdet(dense(sites))[1]
    divergence = [(factor(sites, m).log_determinant - exact) / 2 / 300 for m in (3, 10, 20)]
    assert divergence[0] > divergence[1] > divergence[2] > 0
    assert divergence[2] < 1e-3


def test_row_order_does_not_matter():
    sites, shuffle = scatter(80), np.random.default_rng(1).permutation(80)
    expected = factor(sites, 5).precision.toarray()[np.ix_(shuffle, shuffle)]
    assert_allclose(factor(sites[shuffle], 5).precision.toarray(), expected, atol=1e-12)


def test_colour_undoes_whiten():
    result, fields = factor(scatter(60), 5), np.random.default_rng(2).normal(size=(3, 60))
    assert_allclose(result.colour(result.whiten(fields)), fields, atol=1e-10)


def test_leading_sites_never_depend_on_the_rest():
    assert factor(scatter(60), 5, leading=20).root[:20, 20:].nnz == 0


def test_local_kriging_with_every_site_is_kriging():
    sites, targets = scatter(15), scatter(4, seed=3)
    local = Neighbourhoods.nearest(sites, targets, 40)
    weights, variances = local.condition(covariance(local.distances), 2.0)
    across = covariance(cdist(targets, sites))
    expected = np.linalg.solve(dense(sites), across.T).T
    assert_allclose(weights.toarray(), expected, atol=1e-12)
    assert_allclose(variances, 2.0 - (expected * across).sum(axis=1))


def test_repeated_sites_without_a_nugget_are_refused():
    vecchia = Vecchia(np.zeros((3, 2)), 2)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        vecchia.factor(np.ones_like(vecchia.distances), 1.0)
