"""
Your own model in ``compare``
=============================

**Is my method better than kriging?** To find out fairly it must be scored on the same folds, with
its uncertainty judged too. A model joins the suite by saying two things: how to learn from
stations, and what distribution it then predicts at any point. Folds, scores, maps, reports and
saving come with that.

The data are the bundled June 1990 maximum temperatures in Colorado.
"""

# %%
# The model
# ---------
# Ours is a forecaster's rule of thumb: fit a lapse rate, then correct it by the mean residual of
# the nearest stations. A `Model` holds settings and no results; its `Fit` holds what was learned.
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import tailfield as tf
from tailfield.interpolation import Kriging
from tailfield.testing import check_model


class Neighbours(tf.Model):
    covariates: tuple[str, ...] = ()
    count: int = 8

    def estimate(self, stations, *, seed, sampler):
        design = np.column_stack([np.ones(len(stations)), stations.covariates(self.covariates)])
        slopes = np.linalg.lstsq(design, stations.values)[0]
        residuals = stations.values - design @ slopes
        places = tf.Plane.around(stations).locate(stations)  # distances, never degrees
        others = KDTree(places).query(places, self.count + 1)[1][:, 1:]
        error = np.sqrt(np.mean((residuals - residuals[others].mean(axis=1)) ** 2))
        return NeighboursFit(
            model=self, stations=stations, slopes=slopes, residuals=residuals, error=float(error)
        )


class NeighboursFit(tf.Fit):
    slopes: np.ndarray
    residuals: np.ndarray
    error: float

    def distribution(self, points, *, latent):
        plane = tf.Plane.around(self.stations)
        tree = KDTree(plane.locate(self.stations))
        nearest = tree.query(plane.locate(points), range(1, self.model.count + 1))[1]
        trend = self.slopes[0] + points.covariates(self.model.covariates) @ self.slopes[1:]
        mean = trend + self.residuals[nearest].mean(axis=1)
        return tf.distributions.Normal(mean=mean, sd=np.full(len(points), self.error))


# %%
# Does it keep the contract?
# --------------------------
# `check_model` is the test that every model of the suite passes. It fits twice with one seed,
# predicts at stations and on a grid, checks that quantiles, probabilities and draws agree, and
# saves and loads the fit. Put the same call in your own tests.
stations, terrain = tf.examples.colorado()
fit = check_model(Neighbours(covariates=["elevation_m"]), stations, terrain)
fit.predict(terrain).plot()

# %%
# Is it better?
# -------------
models = {
    "kriging": Kriging(covariates=["elevation_m"]),
    "3 neighbours": Neighbours(covariates=["elevation_m"], count=3),
    "8 neighbours": Neighbours(covariates=["elevation_m"]),
    "60 neighbours": Neighbours(covariates=["elevation_m"], count=60),
}
result = tf.compare(models, stations, seed=1)
print(result.scores[["rmse", "crps", "coverage"]].round(3))
print(result.verdict)

# %%
# A lower score is not yet a win: other stations would have given other scores. The intervals below
# come from resampling whole sites, and a model differs clearly from kriging only if its interval
# misses 1.
ratios = result.relative_to("kriging").xs("crps", level="score")
_, ax = plt.subplots(figsize=(6, 2.5), layout="constrained")
ax.hlines(ratios.index, ratios["lower"], ratios["upper"])
ax.plot(ratios["ratio"], ratios.index, "o")
ax.axvline(1, color="0.4")
ax.set(xlabel="CRPS relative to kriging (below 1 is better)", ymargin=0.3)

# %%
# When this is the wrong choice
# -----------------------------
# This model gives the same standard deviation everywhere, so it is overconfident far from the
# stations, and it cannot tell noise from the field: it ignores ``latent``. And had we picked
# ``count`` from the table above, the winning score would be flattered by the choice. Whatever is
# learned from the responses belongs inside ``estimate``, where it is learned anew in each fold.
#
# Exercises
# ---------
# 1. Choose ``count`` inside ``estimate``, by the smallest ``error``. Does the gap to kriging close?
# 2. Compare with ``folds=tf.folds.spatial_blocks(5)``. Which model's coverage suffers more? Make
#    the standard deviation grow with the distance to the nearest station, and look again.
