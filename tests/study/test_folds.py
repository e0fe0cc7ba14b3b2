import numpy as np
import pytest

import tailfield as tf
from tailfield.data import Stations
from tests.toys import field

STATIONS = field(n=23, days=6)[0]
RULES = [
    tf.folds.by_site(4),
    tf.folds.spatial_blocks(3),
    tf.folds.by_time(3),
    tf.folds.leave_one_out(),
]


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_every_row_is_held_out_once(rule):
    held = np.concatenate([fold.test for fold in rule.split(STATIONS)])
    assert sorted(held) == list(range(len(STATIONS)))


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_row_order_does_not_matter(rule):
    order = np.random.default_rng(1).permutation(len(STATIONS))
    for straight, shuffled in zip(rule.split(STATIONS), rule.split(STATIONS[order]), strict=True):
        assert sorted(order[shuffled.test]) == sorted(straight.test)


@pytest.mark.parametrize("rule", [RULES[0], RULES[1], RULES[3]], ids=str)
def test_sites_stay_whole(rule):
    for fold in rule.split(STATIONS):
        fitted = STATIONS.site[fold.training_rows(len(STATIONS))]
        assert not set(fitted) & set(STATIONS.site[fold.test])


def test_two_blocks_cut_the_longer_side():
    west, east = tf.folds.spatial_blocks(2).split(STATIONS)
    assert STATIONS.x[west.test].max() < STATIONS.x[east.test].min()


def test_folds_from_a_column():
    stations = STATIONS.with_columns({"part": np.where(STATIONS.x > 5, "east", "west")})
    east, west = tf.folds.from_column("part").split(stations)
    assert (east.label, west.label) == ("east", "west")
    assert (stations.x[east.test] > 5).all()
    with pytest.raises(tf.InputError, match="Did you mean 'part'"):
        tf.folds.from_column("prat").split(stations)


def test_rolling_fits_18_hours_and_forecasts_6():
    hours = np.datetime64("2015-08-20T00") + np.arange(60)
    stations = Stations.from_arrays(np.arange(60), 0, values=0, time=hours)
    first, second = tf.folds.rolling().split(stations)
    assert (list(first.train), list(first.test)) == (list(range(18)), list(range(18, 24)))
    assert (second.train[0], second.test[-1], second.label) == (24, 47, "2015-08-21")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (tf.folds.by_site(24), "24 folds need at least 24 sites; found 23"),
        (tf.folds.by_time(7), "found 6"),
        (tf.folds.rolling(18, 6), "must be a duration"),
        (tf.folds.rolling("30D", "1D"), "No window has rows"),
    ],
)
def test_impossible_folds(rule, message):
    with pytest.raises(tf.InputError, match=message):
        rule.split(STATIONS)
