"""
How much ozone does a forest get where nobody measures it?
==========================================================

Plants are harmed by the sum of a summer's high hours, and monitors are few. We go from hourly
readings to a map of the SUM06 index, and ask whether one model should serve the whole state. The
terrain and the sites are the bundled Colorado ones. The ozone is simulated, so that we know the
right answer.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tailfield as tf
from tailfield import interpolation
from tailfield.core.plotting import map_grid

# %%
# Three years of hours
# --------------------
# West of 105.5° W ozone peaks in spring and rises with height. On the plains it peaks in late
# summer and falls with height. Each side has its own weather, and one reading in twenty is lost.
# The table has a column for each hour, as agencies often give it.

weather_stations, terrain = tf.examples.colorado()
sites = weather_stations.frame[["station_id", "lon", "lat", "elevation_m"]][::3]
days = pd.date_range("1990-01-01", "1992-12-31")
table = sites.merge(pd.DataFrame({"date": days}), how="cross")

rng = np.random.default_rng(1)
east = (table["lon"] > -105.5).to_numpy()
height = (table["elevation_m"] - 2000) / 1000
month = (table["date"].dt.year - 1990) * 12 + table["date"].dt.month - 1
weather = rng.normal(0, 3, (36, 2))[month, east.astype(int)]
season = 9 * np.cos((table["date"].dt.day_of_year - np.where(east, 215, 130)) / 58)
local = rng.normal(0, 0.7, len(sites)).repeat(len(days))
level = 42 + season + weather + local + np.where(east, -5, 5) * height
for hour in range(24):
    reading = rng.normal(level + 8 * np.cos((hour - 14) * np.pi / 12), 9).clip(0).round()
    table[f"h{hour:02}"] = np.where(rng.random(len(table)) < 0.05, np.nan, reading)

hourly = tf.read_stations(table, value="ozone", site="station_id", time="date")
hourly

# %%
# From hours to months
# --------------------
# SUM06 adds the daytime readings of 60 ppb or more, and scales the sum up for the missing hours.

interpolation.sum06(hourly, units="ppb").iloc[3:8].round(2)

# %%
# Which sites move together?
# --------------------------
# Sites whose monthly series rise and fall together probably share their air. The scree plot shows
# two components standing clear of the rest, and their regions meet near the true line.

monthly = interpolation.monthly_exposure(hourly, units="ppb")
regions = interpolation.regionalize(monthly[monthly.time >= np.datetime64("1991")])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
regions.plot_scree(ax=left)
regions.plot(ax=right)

# %%
# One model, or one for each region?
# ----------------------------------
# The regions came from 1991 and 1992, so the summer of 1990 is a fair test. One slope on elevation
# cannot suit both sides. Stations just over the border steady a region's edge, but here they follow
# the other rule, so we share few of them.

summer = interpolation.site_exposure(monthly, year=1990, months=[6, 7, 8])
kriging = interpolation.Kriging(covariates=["elevation_m"], transform="sqrt")
regional = interpolation.Regional(model=kriging, regions=regions, border=10, blend=True)
models = {"one model": kriging, "by region": regional}
tf.compare(models, summer, folds=tf.folds.leave_one_out(), seed=1).scores.round(2)

# %%
# The map
# -------
# The standard deviation is greatest along the border, where the two fits disagree and the blend
# admits it.

maps = regional.fit(summer).predict(terrain).to_xarray()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
map_grid(maps["mean"], ax=left, label="SUM06, June to August (ppm-h)")
map_grid(maps["sd"], ax=right, label="standard deviation (ppm-h)", cmap="magma")

# %%
# When this is the wrong choice
# -----------------------------
# Regions pay only where the relation to the covariates changes, and this simulation changes it
# abruptly. Each region has fewer stations to learn from. On the real western network, regions and
# one model score about the same, so compare before you divide. SUM06 also says nothing of single
# bad days: for the chance of passing a daily standard, use ``SkewT``.
#
# Exercises
# ---------
# 1. Pass ``index="w126"`` to ``monthly_exposure``. W126 has no sharp threshold. Are the regions
#    the same?
# 2. Widen ``border`` to 100 km. What happens to the error, and why?
