"""
The right plume in the wrong place
==================================

A smoke model has the fires right and the wind a little wrong, so its plumes miss the towns that
they really reach. Can the first 18 hours of a day's readings say where the forecast should have
been, and improve the last six? The smoke and the monitors here are simulated, so the true
displacement is known.
"""

import matplotlib.pyplot as plt

import tailfield as tf
from tailfield.downscaling import WarpedDownscaler, simulate_scenario

# %%
# A forecast that disagrees with the monitors
# -------------------------------------------
# Forty monitors read log smoke each hour for three days. The forecast puts everything 64 km too far
# east and 32 km too far north, and has more fine detail than the real smoke. Regression on the
# forecast at each monitor's own cell finds little to use.

smoke, monitors = simulate_scenario("translation", sites=40, hours=72, shape=(48, 100), seed=4)
hour = monitors.time_index.codes
morning, evening = monitors[hour < 18], monitors[(hour >= 18) & (hour < 24)]

plain = WarpedDownscaler(proxy=smoke, warp=False, smooth=False).fit(morning, seed=1)
plain.summary().round(2)

# %%
# Let each monitor read the forecast somewhere else
# -------------------------------------------------
# The warp is a smooth displacement, estimated with the regression. It needs no first guess. Each
# arrow runs from a monitor to the place where the forecast puts that monitor's smoke.

fit = WarpedDownscaler(proxy=smoke).fit(morning, seed=1)
fit.plot()
fit.summary().loc[["mean_dx", "mean_dy", "noise_sd"]].round(2)

# %%
# The intervals hold the true shift, and the noise is down to its true standard deviation of 1.
# Four chains agree on it.

fit.plot_trace("mean_dx")

# %%
# The corrected forecast
# ----------------------
# At 21:00, an hour that the fit has not seen, smoothing damps the detail that the monitors did not
# confirm, and the warp moves the plumes south-west. The north and east edges are streaked: their
# smoke would have to come from beyond the grid.

fit.plot_stages("2015-08-18 21:00")

# %%
# What it means for one town
# --------------------------
# Here is the evening's row at which the two models differ most. A plume is over the town, and
# only the warped forecast knows it.

gap = abs(fit.predict(evening).mean - plain.predict(evening).mean)
town = evening[[gap.argmax()]]
ax = plain.plot_density(town, label="regression")
fit.plot_density(town, label="warped", ax=ax)

# %%
# Doubt about the warp matters most at a plume's edge, where a small move changes the smoke a great
# deal. There the distribution of the true level is skewed and heavy-tailed.

moments = fit.moments(evening, latent=True)
moments.sort_values("kurtosis").tail(3).round({"mean": 2, "sd": 2, "skewness": 2, "kurtosis": 2})

# %%
# Does it help every day?
# -----------------------
# In service the model is refitted daily. Rolling folds do that for the paper's four models, here
# with the quick Laplace fit. With unit noise, a perfect forecast has a CRPS of 0.56.

models = {
    "regression": WarpedDownscaler(proxy=smoke, warp=False, smooth=False),
    "smoothed": WarpedDownscaler(proxy=smoke, warp=False),
    "warped": WarpedDownscaler(proxy=smoke, smooth=False),
    "both": WarpedDownscaler(proxy=smoke),
}
daily = tf.folds.rolling(train="18h", test="6h")
result = tf.compare(models, monitors, folds=daily, seed=1, sampler=tf.Laplace())

by_day = result.scores_by("day")["crps"].unstack("model")[list(models)]
figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
by_day.plot.bar(ax=ax, rot=0, ylabel="CRPS of the last six hours")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
result.scores[["rmse", "crps", "coverage"]].round(2)

# %%
# When this is the wrong choice
# -----------------------------
# The warp needs a displacement that lasts while features move past the monitors. From one hour of
# showers it can match any wet gauge to some rain cell, and then it predicts worse than no warp. If
# the forecast is in the right place with a wrong level, use ``DiscrepancyFusion``. To measure the
# displacement between two full fields, use ``tailfield.verification.verify``.
#
# Exercises
# ---------
# 1. Simulate ``"diffeomorphism"``, whose displacement varies over the map. Compare
#    ``fit.displacement(morning)`` with the columns ``dx`` and ``dy`` of ``morning.frame``. Where
#    are the intervals widest?
# 2. Fit only the first two hours. How many rows has ``fit.modes()``, and do the chains agree?
