import numpy as np
import pytest

import tailfield as tf
from tailfield.interpolation import Kriging, Loess, Variogram, propose_sites, redundant_sites
from tests.interpolation.networks import network, terrain

MODEL = Kriging(covariates="height", variogram=Variogram(sill=1, range=25, nugget=0.1))


def mean_variance(stations):
    return np.mean(MODEL.fit(stations).predict(terrain(), latent=True).sd ** 2)


def test_proposals_equal_a_search_by_refitting():
    everyone, present = network(22), list(range(14))
    table = propose_sites(MODEL.fit(everyone[:14]), everyone[14:], count=2, target=terrain())
    for site in table.itertuples():
        trials = {r: mean_variance(everyone[[*present, r]]) for r in range(22) if r not in present}
        present.append(best := min(trials, key=trials.get))
        assert site.site == everyone.site[best]
        assert site.mean_variance == pytest.approx(trials[best])
        assert site.change == pytest.approx(trials[best] / mean_variance(everyone[:14]) - 1)


def test_redundant_sites_equal_a_search_by_refitting():
    stations, kept = network(10), set(range(10))
    for site in redundant_sites(MODEL.fit(stations), terrain(), count=2).itertuples():
        trials = {row: mean_variance(stations[sorted(kept - {row})]) for row in kept}
        kept.remove(best := min(trials, key=trials.get))
        assert site.site == stations.site[best]
        assert site.mean_variance == pytest.approx(trials[best])


def test_a_proposal_on_a_large_grid_fills_the_gap():
    stations = network()
    table = propose_sites(MODEL.fit(stations[stations.x < 60]), terrain(90, 50), count=1)
    assert table["x"].item() > 75


def test_bad_input():
    with pytest.raises(tf.InputError, match="found a LoessFit"):
        propose_sites(Loess().fit(network()), terrain())
    with pytest.raises(tf.InputError, match="only 3 candidates"):
        propose_sites(MODEL.fit(network()), network(3), count=4)
    with pytest.raises(tf.InputError, match="only 8 sites to spare"):
        redundant_sites(MODEL.fit(network(10)), terrain(), count=9)
