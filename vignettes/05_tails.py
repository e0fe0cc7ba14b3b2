"""
How large is the 100-year rainfall?
===================================

A culvert must carry the daily rainfall that is passed once a century, and the gauge has run for
40 years. The answer lies beyond the data, so it has to come from a model of the tail. The record
here is simulated, which lets us check the answer against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal, stats

import tailfield as tf
from tailfield import extremes

# %%
# Forty years of rain
# -------------------
# It rains on three days in ten, in spells, and wet days have a heavy tail. The gauge was broken
# for half of 1995.

days = pd.date_range("1981-01-01", "2020-12-31")
shocks = np.random.default_rng(5).normal(size=len(days))
weather = stats.norm.cdf(signal.lfilter([0.8], [1, -0.6], shocks))
wetness = np.clip((weather - 0.7) / 0.3, 0, 1)
rain = pd.Series(extremes.gpd_quantile(wetness, scale=7, shape=0.12), index=days)
rain["1995-03":"1995-08"] = np.nan
truth = extremes.gpd_quantile(1 - 1 / (0.3 * 36525), scale=7, shape=0.12)
print(f"Wettest day seen: {rain.max():.0f} mm. True 100-year level: {truth:.0f} mm.")

# %%
# One value a year
# ----------------
# Annual maxima follow the generalised extreme value (GEV) distribution. The maximum of half a year
# would be too low, so 1995 is left out, with a warning.

gev = extremes.fit_gev(extremes.block_maxima(rain, "year").dropna())
gev.summary().round(2)

# %%
# Every large value
# -----------------
# Maxima discard the second-worst storm of a bad year. The generalised Pareto distribution (GPD)
# uses every storm above a threshold. Where it holds, the mean excess is a straight line and the
# fitted shape stays level.

record, candidates = rain.dropna(), np.linspace(5, 50, 16)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
extremes.plot_mean_residual_life(record, candidates, ax=left)
extremes.plot_threshold_stability(record, candidates, run=2, ax=right)
left.set(xlabel="threshold (mm)", ylabel="mean excess (mm)")
right.set(xlabel="threshold (mm)")

# %%
# Both hold up to about 35 mm, where the data thin out, so 20 mm is a safe threshold. A storm that
# lasts several days should count once: ``run=2`` keeps its peak, and ends it after two days below
# the threshold.

gpd = extremes.fit_gpd(record, threshold=20, run=2, per_year=365.25)
gpd

# %%
# The answer, and how sure it is
# ------------------------------
# The intervals come from the profile likelihood, and are lopsided. Forty years can rule out a small
# 100-year rainfall much more firmly than a large one. A symmetric interval would hide that risk.

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, fit, title in zip(panels, (gev, gpd), ("annual maxima", "storm peaks"), strict=True):
    fit.plot(ax=ax).plot(100, truth, "r*", markersize=11, label="truth")
    ax.set(title=title, xlabel="return period (years)", ylabel="daily rain (mm)")
    ax.legend(loc="upper left")

pd.concat({"GEV": gev.return_levels(100), "GPD": gpd.return_levels(100)}).round()

# %%
# Are neighbours extreme on the same days?
# ----------------------------------------
# One site's tail says nothing of how widespread an event is. For the bundled Midwest ozone data,
# chi is the chance that a monitor has one of its worst tenth of days, given that another does.

chi = extremes.chi_by_distance(tf.examples.midwest_ozone(), quantile=0.9)
extremes.plot_dependence(chi)

# %%
# When this is the wrong choice
# -----------------------------
# These fits assume an unchanging climate and use one site. With a trend, a short record or a place
# with no gauge, use ``MaxStable`` for maxima or ``SkewT`` for daily values: both borrow from
# neighbours.
#
# Exercises
# ---------
# 1. Keep only the first 15 years. Which end of the 100-year interval moves more?
# 2. Refit the GPD with ``run=0``. Why is the narrower interval not to be trusted?
