"""Draw docs/colorado.png: ``python scripts/readme_figure.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import tailfield as tf
from tailfield.interpolation import Kriging

stations, terrain = tf.examples.colorado()
prediction = Kriging(covariates=["elevation_m"]).fit(stations).predict(terrain)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
prediction.plot("mean", ax=left).set_title("Maximum temperature in June 1990 (°C)")
prediction.plot("sd", ax=right).set_title("Its uncertainty, and the stations")
right.autoscale(False)
right.scatter(stations.x, stations.y, s=4, c="white", linewidths=0)
figure.savefig(Path(__file__).parents[1] / "docs" / "colorado.png", dpi=90)
