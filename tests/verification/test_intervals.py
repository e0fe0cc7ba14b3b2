import numpy as np
import pytest
from scipy import ndimage

from tailfield.verification import simulate_pair, verify
from tailfield.verification.noise import Noise


def test_the_noise_model_gives_the_variance_of_a_weighted_sum():
    rng, used = np.random.default_rng(1), np.ones((60, 80), bool)
    y, x = np.indices(used.shape)
    weights = np.sin(x / 3)[None] * np.exp(-(((y - 30) / 12) ** 2))
    errors = ndimage.gaussian_filter(rng.normal(size=(600, 1, 60, 80)), (0, 0, 2.5, 2.5))
    found = [Noise(e, 0 * e, used).variance_of(weights)[0] for e in errors[:30]]
    truth = np.sum(errors * weights, axis=(1, 2, 3)).var()
    assert np.mean(found) == pytest.approx(truth, rel=0.25)
    squares = [Noise(e, 0 * e, used).variance_of_squares() for e in errors[:30]]
    assert np.mean(squares) == pytest.approx(np.sum(errors**2, axis=(1, 2, 3)).var(), rel=0.3)
    assert errors.var() * np.sum(weights**2) < truth / 10  # what independence would claim


def coverage(count, noisy="observed", **settings):
    truth, covered = np.array([2, -1, 3]), []
    for seed in range(count):
        fields = simulate_pair(
            (36, 48), shift=(2, -1), rotation=3, noise=0.25, noisy=noisy, seed=500 + seed
        )
        table = verify(*fields, **settings).intervals.iloc[:3]
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    return np.mean(covered)


def test_intervals_are_neither_narrow_nor_wide():
    assert 0.35 < coverage(14, level=0.6) < 0.85


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"warp": "rigid"}, {"errors": "robust"}, {"noisy": "both"}])
def test_intervals_cover(settings):
    share = coverage(80, **settings)
    assert 0.9 <= share <= 0.98
