"""
Where does ozone pass its limit?
================================

An air quality standard limits a site's fourth-highest day, and most places have no monitor. To map
the chance of a breach we need a model that is right about the worst days, and about how far they
reach. The data are real: daily 8-hour ozone at Midwest monitors in June 1987.
"""

import matplotlib.pyplot as plt
import numpy as np

import tailfield as tf
from tailfield.core.plotting import map_grid, mark_stations
from tailfield.data import make_grid
from tailfield.extremes import GaussianProcess, SkewT

summer = tf.examples.midwest_ozone()
ozone = summer[(summer.time < np.datetime64("1987-07-01")) & np.isfinite(summer.values)]
ozone

# %%
# Some days are wilder than others
# --------------------------------
# A Gaussian process gives every day the same spread. The skew-t process draws a new scale and a new
# level each day, and that one change gives it heavy tails and makes neighbours extreme together.
# Censoring at the median stops clean days from steering the fit: they count only as being low.

gaussian = GaussianProcess().fit(ozone, seed=1)
skew_t = SkewT(threshold=tf.Quantile(0.5)).fit(ozone, seed=1)
skew_t.summary().round(2)

# %%
# Could each model have made these data?
# --------------------------------------
# The bands cover months simulated from each fit. Above are the quantiles of all readings. Below is
# chi, the chance that a monitor has one of its worst days when another does.

figure, panels = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for (top, bottom), fit, title in zip(
    panels.T, (gaussian, skew_t), ("Gaussian", "skew-t"), strict=True
):
    fit.plot_qq(ax=top).set_title(title)
    fit.plot_chi(ax=bottom)

# %%
# The worst readings lie far above anything that the Gaussian process makes, and at the edge of the
# skew-t's band. At the 0.9 quantile both models match chi, so it cannot tell them apart.
#
# The dashed line is where chi goes at ever higher levels. For the Gaussian process it is zero: the
# rarer an event, the more local. With one knot the skew-t keeps some dependence at any distance.
# More knots cut each day into cells, and extremes then reach only as far as a cell.
#
# Let held-out monitors choose
# ----------------------------
# The Brier score is the squared error of a forecast probability, here that of passing 100 ppb.
# The chains are kept short here to save time, so they are flagged as not converged.

models = {"Gaussian": gaussian.model, "1 knot": skew_t.model}
models["5 knots"] = SkewT(knots=5, threshold=tf.Quantile(0.5))
result = tf.compare(
    models,
    ozone,
    folds=tf.folds.by_site(2),
    thresholds=[100],
    sampler=tf.Sampler(chains=2, warmup=30, draws=50),
    seed=1,
)
result.relative_to("Gaussian").xs("brier_100", level="score").round(3)

# %%
# The map
# -------
# A ratio below one is a gain over the Gaussian model, and ``clear`` says whether its interval
# excludes one. On the left is the chance that June's fourth-highest day passed 90 ppb. On the right
# is how the two models differ on the worst day in twenty.

x, y = np.arange(-94, -82.4, 0.35), np.arange(36.5, 44.8, 0.3)
grid = make_grid(np.zeros((len(y), len(x))), x, y, crs="EPSG:4326")
chance = grid.copy(data=skew_t.highest_day(grid, rank=4).exceedance(90))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
map_grid(chance, ax=left, label="chance that the fourth-highest day passed 90 ppb", vmin=0, vmax=1)
mark_stations(ozone, ozone.crs, ax=left)
skew_t.plot_quantile(grid, 0.95, baseline=gaussian, ax=right).set_title("skew-t less Gaussian")

# %%
# Breaches are likely only around southern Lake Michigan. The two models differ most in the far
# west, where two monitors read very low. Their values drag the Gaussian surface down, while the
# censored model knows only that they were below the median.
#
# When this is the wrong choice
# -----------------------------
# For a map of the mean, ``Kriging`` is as good and far quicker, and a censored fit says nothing
# reliable below its threshold. For a 100-year level from annual maxima, use ``MaxStable``. This
# model fills in days that were observed elsewhere; it does not forecast tomorrow.
#
# Exercises
# ---------
# 1. Add models with 10 knots, and with ``threshold=tf.Quantile(0.8)``. Are the gaps between them
#    larger than their intervals?
# 2. Fit ``SkewT(temporal=True)`` to the whole summer. Do wild days follow wild days?
