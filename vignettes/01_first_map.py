"""
How hot was it between the thermometers?
========================================

In June 1990, 262 stations in and around Colorado recorded their mean daily maximum temperature.
Few stand high in the mountains, where a forester most wants to know it. The idea of this page is
that a covariate known everywhere, here elevation, does more for a map than a cleverer method, and
that leaving stations out shows it. The data are real, and come with the package.
"""

import matplotlib.pyplot as plt

import tailfield as tf
from tailfield.core.plotting import map_grid, map_points, mark_stations
from tailfield.interpolation import Kriging, LoessKriging, propose_sites

# %%
# The stations
# ------------
# For your own files, ``tf.read_stations`` and ``tf.read_grid`` return the same two objects.

stations, terrain = tf.examples.colorado()
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
map_points(stations, stations.values, ax=left, label="June maximum (°C)")
right.scatter(stations.frame["elevation_m"], stations.values, s=10)
right.set(xlabel="elevation (m)", ylabel="June maximum (°C)")

# %%
# Which model?
# ------------
# Temperature falls by about 6.6 °C a kilometre. Kriging from the coordinates alone cannot know
# that. Each station is now predicted from the others, with and without elevation.

models = {
    "kriging alone": Kriging(),
    "kriging with elevation": Kriging(covariates=["elevation_m"]),
    "loess-kriging with elevation": LoessKriging(covariates=["elevation_m"]),
}
result = tf.compare(models, stations, folds=tf.folds.leave_one_out(), seed=1)
result.scores[["mae", "rmse", "crps", "coverage"]].round(3)

# %%
# Elevation more than halves the error. The choice between the two models that use it hardly
# matters, and the 95% intervals of both hold about 95% of the stations left out.

print(result.verdict)

# %%
# The map, and how far to trust it
# --------------------------------
# The standard deviation is that of a new station's reading. It is largest on the peaks, above
# nearly all the stations, and along the edges.

fit = models["loess-kriging with elevation"].fit(stations)
maps = fit.predict(terrain).to_xarray()
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
map_grid(maps["mean"], ax=left, label="June maximum (°C)")
map_grid(maps["sd"], ax=right, label="standard deviation (°C)", cmap="magma")
mark_stations(stations, stations.crs, ax=right)
print(f"{int(maps['extrapolated'].sum())} cells lie above or below every station.")

# %%
# What the model found
# --------------------
# The variogram of the loess residuals does not rise: near stations differ as much as far ones.
# Nothing is left to krige, and the model says so.

fit.plot()
fit.summary().round(2)

# %%
# Where would one more station help most?
# ---------------------------------------
# ``change`` is the relative change in the map's mean variance as each site is added.

propose_sites(models["kriging with elevation"].fit(stations), terrain, count=3).round(3)

# %%
# When this is the wrong choice
# -----------------------------
# These models describe a smooth mean with Gaussian errors. If a numerical model or a satellite
# already maps your quantity, fuse it with the stations (``tailfield.fusion``). If the question is
# how often a high level is passed, model the tail (``tailfield.extremes``).
#
# Exercises
# ---------
# 1. Map the night-time minimum, ``tf.examples.colorado("tmin_c")``. Cold air pools in valleys: how
#    much does elevation help now?
# 2. Compare ``Kriging`` with and without ``transform="sqrt"`` on ``"precipitation_mm"``. Which has
#    the lower CRPS, and which has intervals that reach below zero?
