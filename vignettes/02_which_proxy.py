"""
Which proxy helps?
==================

Sixty monitors measure a pollutant, and two gridded products each claim to show it between them.
Should the map use either, and how? The data are simulated, so we know the answer: one proxy is the
truth plus a smooth error, and the other has nothing to do with it.
"""

import matplotlib.pyplot as plt

import tailfield as tf
from tailfield import fusion

# %%
# Two plausible maps
# ------------------
# Both proxies are smooth and detailed. Nothing in their look says which is which.

world = fusion.simulate_proxies(seed=1)
stations, proxies = world.stations, world.proxies

figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for ax, grid in zip(panels, (*proxies.values(), world.truth), strict=True):
    grid.plot(ax=ax, cbar_kwargs={"label": "concentration", "shrink": 0.8})
    ax.plot(stations.x, stations.y, "w.", markeredgecolor="k", markeredgewidth=0.4)
    ax.set(title=grid.name, aspect="equal")

# %%
# Ask the monitors
# ----------------
# A proxy can be a regressor, or a second set of observations with its own spatially correlated
# error, the *discrepancy*. Score each way on monitors that the fit has not seen, beside a model
# with no proxy at all. Mode fits are enough for a comparison.

models = {"no proxy": fusion.ProxyRegression()}
for name, grid in proxies.items():
    models[f"{name} as regressor"] = fusion.ProxyRegression(proxy=grid)
    models[f"{name} fused"] = fusion.DiscrepancyFusion(proxy=grid)

result = tf.compare(models, stations, folds=tf.folds.by_site(5), seed=1, sampler=tf.Laplace())
result.scores[["rmse", "crps", "coverage"]].round(2)

# %%
# The useful proxy helps most as a regressor. Fusion gains less, because it cannot be sure which of
# the proxy's patterns are signal. The useless proxy does little harm either way.
#
# At which distances?
# -------------------
# Fusion's own contribution is a diagnosis. R(d) is the share of the proxy's variation over a
# distance d that is discrepancy: 1 means that the proxy says nothing at that scale.

fits = {name: models[f"{name} fused"].fit(stations, seed=1) for name in proxies}

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, (name, fit) in zip(panels, fits.items(), strict=True):
    fit.plot(ax=ax).set_title(name)

# %%
# The useless proxy sits near 1 at every distance. The useful one is well below, though the model is
# cautious at short range, where few pairs of monitors can vouch for it. The second curve, Jun and
# Stein's, uses the monitors alone; it passes 1 where a proxy happens to run against them. The fit
# also maps where the proxy runs high or low.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
fits["useful"].plot_field(ax=left)
fits["useful"].plot_discrepancy(ax=right)

# %%
# What if the discrepancy is ignored?
# -----------------------------------
# It is tempting to call a proxy's errors white noise. Its 720 cells then outvote the 60 monitors,
# and the map takes on patterns that are not there.

trusting = fusion.DiscrepancyFusion(proxy=proxies["useless"], discrepancy="white_noise")
pair = {"modelled": fits["useless"], "ignored": trusting.fit(stations, seed=1)}

figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, (name, fit) in zip(panels, pair.items(), strict=True):
    error = fit.predict(world.truth, latent=True).to_xarray()["mean"] - world.truth
    error.plot(ax=ax, vmax=8, vmin=-8, cmap="RdBu_r", cbar_kwargs={"label": "map less truth"})
    rmse = float((error**2).mean() ** 0.5)
    ax.set(title=f"discrepancy {name}: RMSE {rmse:.1f}", aspect="equal")

# %%
# When this is the wrong choice
# -----------------------------
# Both models take the proxy's features to be in the right place. If its plumes are displaced, use
# ``WarpedDownscaler``. Both are Gaussian, so for the chance of passing a high threshold use
# ``SkewT``, which also takes a proxy.
#
# Exercises
# ---------
# 1. Repeat the comparison with ``simulate_proxies(sites=200, seed=1)``. Does the useful proxy
#    matter more or less?
# 2. Fit scenarios 4 and 5 of ``fusion.simulate_scenario``. Can R(d) tell a small-scale discrepancy
#    from a large-scale one?
