"""
Where else does a rare tree grow?
=================================

Black oak is in 3% of the cells of Lansing Woods, Michigan. Suppose that we could visit only one
cell in ten. Where should we look next? The bundled data are a full census, so we can survey it,
draw a map from the survey, and check the map against every cell that we skipped.
"""

import matplotlib.pyplot as plt
import pandas as pd

import tailfield as tf
from tailfield import extremes
from tailfield.core.score_plots import plot_reliability, plot_roc
from tailfield.core.scores import auroc, brier

# %%
# A survey
# --------
# Visit 400 cells at random. Wherever there is a black oak, visit the four cells around it too.

census = tf.examples.lansing_woods("black_oak")
visited = extremes.cluster_sample(census, 400, seed=1)
survey, skipped = census[visited], census[~visited]
print(f"Found {survey.values.sum():.0f} of {census.values.sum():.0f} in {len(survey)} cells.")

# %%
# Two maps
# --------
# Both models say that a cell is occupied where a hidden field is high. The probit's field is
# Gaussian. The GEV link's is max-stable: a few large patches matter, and the rest is background.

models = {"GEV link": extremes.GevLink(), "probit": extremes.SpatialProbit()}
fits = {name: model.fit(survey, seed=1) for name, model in models.items()}
fits["GEV link"].summary().round(2)

# %%
# Red dots are the oaks that we found, and crosses those that we missed. Mind the two colour scales.

missed = skipped[skipped.values == 1]
figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, (name, fit) in zip(panels, fits.items(), strict=True):
    fit.plot(ax=ax).scatter(missed.x, missed.y, marker="x", s=12, c="orange", linewidths=0.8)
    ax.set(title=name, xlabel="x (ft)", ylabel="y (ft)")

# %%
# Is a map better than no map?
# ----------------------------
# With so few presences, a forecast of the same small probability everywhere already has a tiny
# Brier score. A score means something only beside that baseline. The area under the ROC curve
# (AUROC) is the chance that an occupied cell outranks an empty one; a flat map gets 0.5.

forecasts = {name: fit.predict(skipped).mean for name, fit in fits.items()}
forecasts["prevalence"] = 0 * skipped.values + survey.values.mean()
pd.DataFrame(
    {
        "Brier x 100": {k: 100 * brier(skipped.values, p).mean() for k, p in forecasts.items()},
        "AUROC": {k: auroc(skipped.values, p) for k, p in forecasts.items()},
    }
).round(3)

# %%
# The Brier score hardly moves, and the GEV link's is a little worse than the baseline's. But both
# maps rank the cells usefully, and ranking is what a search needs. The ROC curve shows the share of
# oaks found against the share of empty cells searched. The reliability plot explains the Brier
# score: the highest probabilities lie far below the diagonal, so they promise too much.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for name in fits:
    plot_roc(skipped.values, forecasts[name], label=name, ax=left)
    plot_reliability(skipped.values, forecasts[name], label=name, ax=right)

# %%
# How far does one find reach?
# ----------------------------
# Cohen's kappa is the agreement between two cells beyond chance. The survey's pairs agree less
# than the GEV link expects: black oaks favour parts of the wood, but do not form solid stands.

fits["GEV link"].plot_kappa().set(xlabel="distance (ft)")

# %%
# When this is the wrong choice
# -----------------------------
# The GEV link is built for species so rare and so clumped that a Gaussian field cannot give them
# enough agreement. Elsewhere the probit is as good or better, as it is
# here. None of these models allows for visiting a cell and overlooking the species.
#
# Exercises
# ---------
# 1. Use ``extremes.random_sample`` with the same number of cells. Does the ranking improve?
# 2. Survey ``tf.examples.barro_colorado()`` and add ``covariates=["elevation_m", "slope"]``. How
#    much do the covariates add to what the neighbours already say?
