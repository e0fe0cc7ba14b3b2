"""The three models as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import tailfield as tf
from tailfield.core.scores import auroc
from tailfield.data import make_grid
from tailfield.extremes import GevLink, SpatialLogit, SpatialProbit
from tailfield.extremes.binary import gev_sampler
from tailfield.testing import check_model

pytestmark = pytest.mark.filterwarnings("ignore::tailfield.ConvergenceWarning")

MODELS = [GevLink, SpatialProbit, SpatialLogit]
SHORT = tf.Sampler(chains=1, warmup=30, draws=40)


def meadow(rows=50, seed=1):
    """A species that fills one disc, and likes wet ground elsewhere."""
    rng = np.random.default_rng(seed)
    x, y, wet = 300 * rng.random(rows), 200 * rng.random(rows), rng.normal(size=rows)
    present = (np.hypot(x - 80, y - 100) < 50) | (wet + 0.5 * rng.normal(size=rows) > 1.3)
    return tf.Stations.from_arrays(x, y, values=present, covariates={"wet": wet}, value_name="seen")


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return request.param(covariates="wet").fit(meadow(100), seed=1, sampler=SHORT)


@pytest.mark.parametrize(
    "model",
    [
        GevLink(),
        GevLink(covariates="wet", shape="free", knots=12),
        SpatialProbit(),
        SpatialLogit(covariates="wet", knots=12),
    ],
    ids=repr,
)
def test_conformance(model):
    grid = make_grid(np.zeros((4, 6)), np.linspace(0, 300, 6), np.linspace(0, 200, 4), crs=None)
    check_model(model, meadow(30), {"wet": grid}, sampler=SHORT)
    assert model.cost(meadow(3000), None) > model.cost(meadow(30), None)


def test_the_map_finds_the_disc_and_the_covariate(fit):
    new = meadow(400, seed=2)
    assert auroc(new.values, fit.predict(new).mean) > 0.85
    assert fit.summary().loc["beta[wet]", "mean"] > 0


def test_latent_draws_are_probabilities_with_the_same_mean(fit):
    new = meadow(40, seed=3)
    latent = fit.predict(new, latent=True)
    assert_allclose(latent.mean, fit.predict(new).mean)
    draws = latent.sample(300, seed=1)
    assert draws.min() >= 0 and draws.max() <= 1
    assert np.abs(draws.mean(axis=0) - latent.mean).mean() < 0.03


def test_joint_draws_agree_at_near_places(fit):
    new = tf.Stations.from_arrays([125, 125.01], [100, 100], covariates={"wet": 0.0})
    assert np.corrcoef(fit.predict(new, latent=True).sample(200, seed=1).T)[0, 1] > 0.95


def test_kappa_falls_with_distance(fit):
    table = fit.kappa(bins=4)
    assert table["distance"].is_monotonic_increasing
    assert table["kappa"].iloc[0] > max(0.1, table["kappa"].iloc[-1])
    assert (table["lower"] <= table["upper"]).all()


def test_roc_and_reliability_plots(fit):
    new = meadow(200, seed=2)
    assert "AUROC 0." in fit.plot_roc(new).get_legend().get_texts()[0].get_text()
    with pytest.warns(tf.DataWarning, match="Left out 1 of 200"):
        ax = fit.plot_reliability(new.with_values(np.r_[np.nan, new.values[1:]]))
    assert np.diff(ax.lines[1].get_ydata()[[0, -1]]) > 0.3
    with pytest.raises(tf.InputError, match="has a value"):
        fit.plot_roc(new.with_values(np.full(200, np.nan)))


def test_probit_prediction_is_kriging():
    fit = SpatialProbit().fit(meadow(30), seed=1, sampler=SHORT)
    new, knots, kept, chances = meadow(9, seed=4), fit.layout.knots, fit.posterior.latent, []
    names = "intercept", "field_sd", "log_range", "effects"
    for intercept, sd, log_range, effects in zip(*map(kept.get, names), strict=True):
        among, cross = (
            np.exp(-cdist(knots, other) / np.exp(log_range))
            for other in (knots, fit.layout.locate(new))
        )
        weights = np.linalg.solve(among, cross)
        mean = intercept + sd * np.linalg.cholesky(among) @ effects @ weights
        chances.append(ndtr(mean / np.sqrt(1 + sd**2 * (1 - (weights * cross).sum(axis=0)))))
    assert_allclose(fit.predict(new).mean, np.mean(chances, axis=0), atol=0.003)


@pytest.mark.parametrize("model", [GevLink, SpatialProbit])
def test_units_and_row_order_change_nothing(model):
    first, order = meadow(30), np.random.default_rng(1).permutation(30)
    second = tf.Stations.from_arrays(
        1e3 * first.x + 5e5,
        1e3 * first.y,
        values=first.values,
        covariates={"wet": 10 * first.frame["wet"] + 3},
    )[order]
    one, other = (
        model(covariates="wet").fit(each, seed=1, sampler=SHORT) for each in (first, second)
    )
    assert_allclose(other.predict(second).mean, one.predict(first).mean[order], atol=1e-6)
    means = other.summary()["mean"] / one.summary()["mean"]
    assert_allclose(means[["beta[wet]", "range" if "range" in means else "bandwidth"]], [0.1, 1e3])


def test_too_many_presences_for_the_filter_still_fit(monkeypatch):
    monkeypatch.setattr(gev_sampler, "MOST_FILTERED", 5)
    new, fit = (
        meadow(300, seed=2),
        GevLink(covariates="wet").fit(meadow(100), seed=1, sampler=SHORT),
    )
    assert auroc(new.values, fit.predict(new).mean) > 0.85


def test_a_comparison_includes_the_prevalence():
    models = {"gev": GevLink(covariates="wet"), "probit": SpatialProbit(covariates="wet")}
    result = tf.compare(models, meadow(90), folds=tf.folds.by_site(2), seed=1, sampler=SHORT)
    assert list(result.scores.index) == ["gev", "probit", "prevalence"]
    assert result.scores["crps"].idxmax() == "prevalence"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros(50), "'seen' has no presence: found 0 in 50 rows"),
        (np.ones(50), "'seen' has no absence"),
        (np.arange(50) % 3, r"must be 0 \(absent\) or 1 \(present\), but 16 of 50 .* such as 2"),
    ],
)
def test_a_response_that_cannot_be_fitted(model, values, message):
    with pytest.raises(tf.InputError, match=message):
        model().fit(meadow().with_values(values))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shape": "free"}, "needs a covariate"),
        ({"shape": "estimate"}, "a number or 'free'"),
        ({"shape": np.nan}, "shape is nan"),
        ({"knots": 0}, "knots is 0"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(tf.InputError, match=message):
        GevLink(**settings)


@pytest.mark.parametrize("model", [GevLink, SpatialLogit])
def test_degenerate_surveys(model):
    line = tf.Stations.from_arrays(np.arange(12) // 2, np.zeros(12), values=np.arange(12) == 3)
    with pytest.warns(tf.DataWarning) as caught:
        fit = model(knots=99).fit(line, seed=1, sampler=SHORT)
    messages = " ".join(str(each.message) for each in caught)
    assert "knots is 99 but there are 6 sites" in messages and "1 presence" in messages
    assert fit.predict(line).mean.argmax() == 2
    with pytest.raises(tf.InputError, match="at one place"):
        model().fit(tf.Stations.from_arrays(np.ones(8), np.ones(8), values=np.arange(8) % 2))


def test_a_fit_too_large_is_refused_before_any_work():
    with pytest.raises(tf.InputError, match="fewer knots"):
        SpatialProbit(knots=100_000).fit(meadow(100_000))


def test_tamarix_map_ranks_cells_as_the_authors_does(real_data):
    folder = real_data / "desert_plants"
    census = tf.read_stations(
        folder / "grid_10m.csv", value="tamarix", x="x_m", y="y_m", crs="local"
    )
    fine = tf.read_stations(folder / "grid_5m.csv", value="tamarix", x="x_m", y="y_m", crs="local")
    samples = pd.read_csv(folder / "samples.csv").set_index(
        ["species", "design", "n_initial", "replicate"]
    )
    cells = np.array(samples.loc["tamarix", "cluster", 250, 1]["cells"].split(), dtype=int) - 1
    fit, scored = GevLink().fit(fine[cells], seed=1, sampler=SHORT), census[::3]
    # The authors' code gives an AUROC of 0.733 on this sample.
    assert auroc(scored.values, fit.predict(scored).mean) == pytest.approx(0.733, abs=0.04)
