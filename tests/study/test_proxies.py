import numpy as np
import pytest

import tailfield as tf
from tailfield.fusion import simulate_proxies
from tailfield.study.files.study import read_study

WORLD = simulate_proxies(shape=(12, 15), sites=50, seed=1)


def verdict_on(proxy):
    models = tf.proxy_models({"it": proxy})
    return tf.compare(
        models, WORLD.stations, folds=tf.folds.by_site(3), seed=1, sampler=tf.Laplace(draws=40)
    )


def test_a_useful_proxy_with_gaps_helps_and_every_row_is_scored():
    clouds = np.random.default_rng(1).random((12, 15)) < 0.3
    result = verdict_on(WORLD.proxies["useful"].where(~clouds))
    assert list(result.scores.index) == ["no proxy", "it as regressor", "it fused", "it downscaled"]
    assert not result.failures and result.unscored == 0
    assert "The proxy “it” helps" in result.verdict


def test_a_useless_proxy_does_not():
    assert "No proxy clearly helps." in verdict_on(WORLD.proxies["useless"]).verdict


def test_a_study_refuses_a_proxy_that_misses_the_stations_before_any_fit(tmp_path):
    WORLD.stations.frame.to_csv(tmp_path / "stations.csv", index=False)
    far = WORLD.truth.assign_coords(x=WORLD.truth["x"] + 1000)
    tf.write_grid(far, tmp_path / "far.nc")
    (tmp_path / "study.toml").write_text(
        'stations = { source = "stations.csv", value = "value", crs = "local" }\n'
        'proxies = ["far"]\ngrids.far = "far.nc"\n'
    )
    with pytest.raises(tf.InputError, match="(?s)proxies: .*'far'.*50 rows"):
        read_study(tmp_path / "study.toml")
