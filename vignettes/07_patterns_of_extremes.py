"""
How often is a fifth of the region hit at once?
===============================================

Each county builds for its own 50-year rainfall. The state's relief fund has another worry: the year
in which a fifth of the counties pass that level together. The answer depends on which places share
their extremes. The counties and rainfall here are simulated, so we can check against the truth.
"""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely
from scipy import stats

from tailfield import extremes
from tailfield.data import Stations, make_grid

# %%
# Sixty counties, fifty years
# ---------------------------
# Storms come by four routes: along the east coast, over two inland districts and down a narrow
# valley. The wettest day of the year is wetter near the coast, and there it is also rising.

rng = np.random.default_rng(1)
lattice = np.meshgrid(np.arange(20, 400, 40), np.arange(20, 240, 40))
x, y = np.reshape(lattice, (2, -1)) + rng.uniform(-14, 14, (2, 60))
state = shapely.box(0, 0, 400, 240)
cells = shapely.voronoi_polygons(shapely.multipoints(np.c_[x, y]), extend_to=state)
counties = geopandas.GeoDataFrame(geometry=shapely.intersection(list(cells.geoms), state))

distances = [(400 - x) / 90, np.hypot(x - 60, y - 220) / 90, np.hypot(x - 40, y) / 90]
routes = np.exp(-(np.column_stack([*distances, (x - 140 - y / 2) / 45]) ** 2))
years = np.arange(1971, 2021)
location = 50 + x / 12 + (years[:, None] - 2020) * x / 1600
seats = Stations.from_arrays(x, y)
rain = extremes.simulate_maxima(
    seats, routes, years=years, dependence=0.35, location=location, scale=9, shape=0.1, seed=4
)

# %%
# The patterns
# ------------
# Empirical basis functions use only each county's ranks. They are never negative and add to one, so
# each reads as the share of a county's extremes that come by one route. Principal components must
# be orthogonal, which turns the same routes into an overall mean and contrasts.

basis = extremes.empirical_basis(rain, rank=4, bandwidth=40)
extremes.plot_beside_pca(basis, rain, polygons=counties)
basis

# %%
# Return levels and trends
# ------------------------
# With the patterns fixed, ``MaxStable`` fits a GEV distribution whose location and scale vary over
# space and time. It knows that one storm seen in twenty counties is not twenty pieces of evidence.

fit = extremes.MaxStable(basis=basis).fit(rain, seed=1)
fit.summary().round(3)

# %%
# Maps are not tied to the counties: the fields are kriged to any grid. The true trend in the
# location runs from nothing in the west to 0.25 mm a year on the coast.

grid = make_grid(np.zeros((24, 40)), np.arange(5, 400, 10), np.arange(5, 240, 10), crs=None)
level = fit.return_level(50, grid)
figure, panels = plt.subplots(2, 2, figsize=(10, 5.6), layout="constrained")
level.plot(ax=panels[0, 0]).set_title("50-year rainfall in 2020 (mm)")
level.plot("sd", ax=panels[0, 1]).set_title("Its posterior sd (mm)")
fit.plot_trend(panels[1, 0], polygons=counties).set_title("Trend in location (mm a year)")
change = fit.change(50, seats).mean
extremes.map_sites(seats, change, polygons=counties, ax=panels[1, 1], diverging=True, label="mm")
panels[1, 1].set_title("Change in the 50-year rainfall since 1971")

# %%
# The levels rise towards the coast, as they should. But the fit takes the patterns as known, and
# reads their errors as a heavier tail. Here the levels are too high, by more than their posterior
# sd allows. With no truth at hand, count how often the data passed them.

at_seats = fit.return_level(50, seats)
error = at_seats.mean - extremes.gev_quantile(0.98, location[-1], scale=9, shape=0.1)
print(f"Mean error {error.mean():.0f} mm, mean posterior sd {at_seats.sd.mean():.0f} mm")
fit.check_margins().round(3)

# %%
# All at once
# -----------
# Simulate new years, and count the counties above their own 50-year level. This needs the patterns
# alone. Every curve has the same mean, 2% of counties a year. Independence spreads them thinly over
# many years; in truth they come in a few bad ones.

shares = fit.exceeding_share(50, seats, seed=1)
long_record = extremes.simulate_maxima(seats, routes, years=20_000, dependence=0.35, seed=2)
table = long_record.values.reshape(-1, 60)
true_shares = (table > np.quantile(table, 0.98)).mean(axis=1).round(12)

fractions = np.arange(1, 31) / 60
figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for label, sample, line in (("fitted", shares, "-"), ("truth", true_shares, "k--")):
    ax.semilogy(fractions, (sample[:, None] > fractions - 1e-9).mean(axis=0), line, label=label)
    print(f"A fifth at once, {label}: every {1 / np.mean(sample >= 0.2):.0f} years")
ax.semilogy(fractions, stats.binom.sf(np.arange(30), 60, 0.02), label="independent counties")
ax.set(xlabel="share of counties hit, at least", ylabel="chance in a year", ylim=(1e-4, 1))
ax.legend()
print(f"A fifth at once, if independent: every {1 / stats.binom.sf(11, 60, 0.02):,.0f} years")

# %%
# When this is the wrong choice
# -----------------------------
# A max-stable model keeps the same dependence however rare the event. If the worst events are more
# local than moderate ones, it overstates joint risk. It also needs many blocks to learn patterns:
# with under twenty, prefer ``basis="kernel"``. For daily values, ``SkewT`` uses all the data.
#
# Exercises
# ---------
# 1. Make bases of rank 2 and 8. How do ``basis.gap`` and the chance of a fifth at once move?
# 2. Compare ``MaxStable(rank=4)`` with the kernel basis in ``tf.compare``, on
#    ``tf.folds.by_site(5)`` with ``quantiles=[0.95]``. Which route can round kernels not follow?
