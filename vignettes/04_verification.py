"""
Was the forecast wrong, or only in the wrong place?
===================================================

Two models forecast a day's showers. One draws them well but puts them too far east. The other
smears light rain over the whole region. Which is more use, and would the usual score say so? The
fields here are simulated, so that we know the answer: cells are 4 km, and the sharp forecast is
48 km too far east and 20 km too far south.
"""

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from scipy import ndimage

from tailfield.data import make_grid
from tailfield.verification import rank_forecasts, simulate_pair, verify


def on_map(values):
    x, y = 3e5 + 4000 * values["x"], 4e6 + 4000 * values["y"]
    return make_grid(10 * values, x, y, crs="EPSG:32614").assign_attrs(units="mm")


def forecasts(seed):
    fields = simulate_pair((90, 120), shift=(12, -5), rain=True, noise=0.15, seed=seed)
    sharp, observed = map(on_map, fields)
    return sharp, sharp.copy(data=ndimage.gaussian_filter(sharp, 14)), observed


sharp, smeared, observed = forecasts(seed=3)

# %%
# The double penalty
# ------------------
# A shower in the wrong place counts once as a miss and again as a false alarm. By the mean squared
# error (MSE), the sharp forecast loses to the smear.

for name, field in {"sharp": sharp, "smeared": smeared, "no rain": 0 * sharp}.items():
    print(f"{name:8} MSE {float(((field - observed) ** 2).mean()):.1f}")

# %%
# Move the forecast, then score it
# --------------------------------
# ``verify`` bends the forecast smoothly until it lines up with what fell. It needs no landmarks and
# no first guess.

result = verify(sharp, observed)
result

# %%
# Each arrow runs from where rain fell to where the forecast put it. The paired red and blue of
# misplacement are gone after warping, except for rain that the forecast had pushed off the map.

figure, panels = plt.subplots(3, 2, figsize=(9.5, 9), layout="constrained")
views = "forecast", "observed", "warped", "displacement", "before", "after"
for view, ax in zip(views, panels.flat, strict=True):
    result.plot(view, ax=ax)

# %%
# Can the warp be believed?
# -------------------------
# A warp can also lower the error by squeezing the forecast out of existence. Three numbers guard
# against that. The error should end well below ``mse_dry``, that of forecasting no rain; most of
# the rain should survive; and the smallest Jacobian should not be near zero.

result.summary()[["mse_after", "mse_dry", "mass_ratio", "min_jacobian"]].round(2)

# %%
# Errors in neighbouring cells are alike, and the intervals allow for it. The true shift is
# (12, -5) cells, with no rotation.

result.intervals.round(2)

# %%
# Rank the models
# ---------------
# ``rank_forecasts`` does the same for every forecast and time. No warp can put showers back into a
# smear, so with misplacement forgiven the order is reversed.

days = pd.date_range("2024-05-01", periods=4, name="time")
series = zip(*(forecasts(seed) for seed in range(len(days))), strict=True)
sharp_days, smeared_days, observed_days = (xr.concat(fields, days) for fields in series)
rank_forecasts({"sharp": sharp_days, "smeared": smeared_days}, observed_days)

# %%
# When this is the wrong choice
# -----------------------------
# A warp assumes that the forecast has the right features in the wrong places. It cannot create a
# storm that was missed, and it will pair unrelated ones if nothing better is near: the result says
# so when the match is poor. It needs the truth on a grid. To correct a forecast against stations,
# use ``WarpedDownscaler``.
#
# Exercises
# ---------
# 1. Verify ``1.5 * observed`` against ``observed``. Where does the error go, and what is
#    ``result.gain``?
# 2. Simulate with ``rotation=20``, and compare ``warp="translation"`` with ``warp="rigid"``. Could
#    ``result.nearest_maps`` of the default warp have told you which to use?
