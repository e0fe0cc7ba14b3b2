import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tailfield.core import scores
from tailfield.core.distributions import (
    Bernoulli,
    Clipped,
    Distribution,
    Normal,
    NormalMixture,
    Pool,
    Samples,
    Transformed,
)

rng = np.random.default_rng(0)
NORMAL = Normal(mean=np.array([0.3, 1.0, 2.0]), sd=np.array([0.5, 0.2, 0.7]))
MIXTURE = NormalMixture(means=rng.normal(1, 0.6, (5, 3)), sds=rng.uniform(0.2, 0.6, (5, 3)))
FAMILIES = {
    "normal": NORMAL,
    "mixture": MIXTURE,
    "large mixture": NormalMixture(
        means=rng.normal(size=(90, 3)), sds=rng.uniform(0.3, 1, (90, 3))
    ),
    "pool": Pool(parts=(NORMAL, MIXTURE), weights=np.array([0.3, 0.7])),
    "pool by row": Pool(parts=(NORMAL, MIXTURE), weights=np.array([[0, 0.5, 1], [1, 0.5, 0]])),
    "sqrt": Transformed(base=NORMAL, transform="sqrt"),
    "log": Transformed(base=NORMAL, transform="log"),
    "log1p": Transformed(base=MIXTURE, transform="log1p"),
    "clipped": Clipped(base=NORMAL, lower=0.0, upper=2.2),
    "clipped mixture": Clipped(base=MIXTURE, lower=0.5),
}
OBSERVED = np.array([0.1, 1.9, 2.1])


@pytest.mark.parametrize("name", FAMILIES)
def test_moments_and_quantiles_agree_with_draws(name):
    family = FAMILIES[name]
    draws = family.sample(100_000, np.random.default_rng(1))
    assert_allclose(family.mean, draws.mean(axis=0), atol=0.02 * family.sd.max())
    assert_allclose(family.sd, draws.std(axis=0), rtol=0.03)
    for p in (0.05, 0.5, 0.9):
        assert_allclose(family.quantile(p), np.quantile(draws, p, axis=0), atol=0.03, rtol=0.02)


@pytest.mark.parametrize("name", FAMILIES)
def test_crps_equals_its_defining_integral(name):
    family = FAMILIES[name]

    def gap(level):
        return (family.cdf(np.full(3, level)) - (level >= OBSERVED)) ** 2

    exact = integrate.quad_vec(gap, -12, 400, points=[*OBSERVED, 0, 0.5, 2.2, 9], epsabs=1e-7)[0]
    assert_allclose(family.crps(OBSERVED), exact, rtol=2e-3 if name == "sqrt" else 1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("p", [1e-6, 0.025, 0.5, 0.999])
def test_quantiles_invert_the_cdf_in_any_units(scale, p):
    far_apart = NormalMixture(
        means=scale * np.array([[0.0, 5], [80, 6]]), sds=np.full((2, 2), scale)
    )
    assert_allclose(far_apart.cdf(far_apart.quantile(p)), p, rtol=1e-7)


def test_a_quantile_inside_a_point_mass_is_that_point():
    pooled = Pool(parts=(Clipped(base=NORMAL, lower=1.0),), weights=np.ones(1))
    assert_allclose(pooled.quantile(0.05), 1.0, atol=1e-9)
    certain = NormalMixture(means=np.full((2, 1), 3.0), sds=np.zeros((2, 1)))
    assert_allclose(Distribution.quantile(certain, 0.3), 3.0)


def test_the_crps_of_few_draws_is_unbiased():
    draws = np.random.default_rng(2).normal(size=(4, 100_000))
    exact = scores.crps_normal(np.array([0.5]), np.zeros(1), np.ones(1))
    assert_allclose(Samples(draws=draws).crps(np.full(100_000, 0.5)).mean(), exact, rtol=0.01)


def test_bernoulli():
    chance = Bernoulli(mean=np.array([0.2, 0.9]))
    assert_allclose(chance.exceedance(np.array([0.5, 0.0])), [0.2, 0.9])
    assert_allclose(chance.quantile(0.5), [0, 1])
    assert_allclose(chance.crps(np.array([1.0, 1.0])), [0.64, 0.01])


def test_quantile_scores_integrate_to_the_crps():
    levels = (np.arange(4000) + 0.5) / 4000
    total = np.mean(
        [scores.quantile_score(OBSERVED, NORMAL.quantile(p), p) for p in levels], axis=0
    )
    assert_allclose(total, NORMAL.crps(OBSERVED), rtol=1e-3)


def test_the_interval_score_is_a_sum_of_quantile_scores():
    lower, upper = NORMAL.quantile(0.1), NORMAL.quantile(0.9)
    both = scores.quantile_score(OBSERVED, lower, 0.1) + scores.quantile_score(OBSERVED, upper, 0.9)
    assert_allclose(scores.interval_score(OBSERVED, lower, upper, 0.8), both / 0.2)


def test_auroc_is_the_mann_whitney_statistic_with_ties():
    rng = np.random.default_rng(3)
    happened, probability = rng.random(200) < 0.3, rng.integers(0, 9, 200) / 9
    u = stats.mannwhitneyu(probability[happened], probability[~happened]).statistic
    assert scores.auroc(happened, probability) == pytest.approx(
        u / happened.sum() / (~happened).sum()
    )
    assert np.isnan(scores.auroc(np.zeros(3), np.ones(3)))


def test_point_scores():
    observed, predicted = np.array([1.0, 3.0]), np.array([2.0, 0.0])
    assert scores.rmse(observed, predicted) == pytest.approx(np.sqrt(5))
    assert (scores.mae(observed, predicted), scores.bias(observed, predicted)) == (2, -1)
    assert scores.r2(observed, predicted) == pytest.approx(-4)
    assert scores.coverage(observed, predicted - 1, predicted + 1) == 0.5
    assert scores.cohen_kappa([1, 1, 0, 0], [1, 0, 0, 0]) == 0.5


def test_a_pooled_interval_includes_a_bound_that_has_mass():
    normals = (Normal(mean=np.array([mean]), sd=np.ones(1)) for mean in (0.3, 1.1))
    parts = tuple(Clipped(base=normal, lower=0.0) for normal in normals)
    assert Pool(parts=parts, weights=np.array([0.5, 0.5])).quantile(0.025) == 0
