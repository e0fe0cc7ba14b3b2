"""Posterior draws and their diagnostics (Vehtari et al. 2021, Bayesian Analysis 16, 667-718)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.core.records import Record
from tailfield.core.typing import Array

RHAT_LIMIT = 1.01
ESS_NEEDED = 400


class ConvergenceWarning(UserWarning):
    """The chains of a fit have not converged, so its numbers may be wrong."""


class Posterior(Record):
    """What a sampler returns.

    Attributes
    ----------
    scalars
        Every draw of each scalar parameter, as (chain, draw).
    watched
        The predictive mean at a few places, as (chain, draw, place).
    latent
        Thinned draws for prediction, on the first axis, with the scalars of the same draws.
    cpu_seconds
        The time that all chains took, warm-up included.
    """

    scalars: dict[str, Array]
    watched: Array
    latent: dict[str, Array]
    method: Literal["mcmc", "laplace"] = "mcmc"
    warmup: int = 0
    cpu_seconds: float = 0.0

    @classmethod
    def from_laplace(
        cls, scalars: Sequence[Mapping[str, float]], latent: Sequence[Mapping[str, Array | float]]
    ) -> Posterior:
        """Gather independent draws around a mode. `latent` may cover fewer draws than `scalars`."""
        series = {name: np.array([[draw[name] for draw in scalars]]) for name in scalars[0]}
        return cls(
            scalars=series,
            watched=np.empty((1, len(scalars), 0)),
            latent={name: values[0, : len(latent)] for name, values in series.items()}
            | {name: np.array([draw[name] for draw in latent]) for name in latent[0]},
            method="laplace",
        )

    @property
    def kept(self) -> int:
        """The number of draws in `latent`."""
        return len(next(iter(self.latent.values())))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sizes of scalars and watched places; NaN where nothing varies."""
        monitors = self.scalars | {
            f"predictive mean {place + 1}": self.watched[:, :, place]
            for place in range(self.watched.shape[2])
        }
        rows = [
            _diagnose(draws) if self.method == "mcmc" else (np.nan,) * 3
            for draws in monitors.values()
        ]
        return pd.DataFrame(rows, index=list(monitors), columns=["rhat", "ess_bulk", "ess_tail"])

    @property
    def unconverged(self) -> list[str]:
        """The names of whatever misses the limits on R-hat or bulk effective size."""
        table = self.diagnostics
        return list(table.index[(table.rhat >= RHAT_LIMIT) | (table.ess_bulk <= ESS_NEEDED)])

    @property
    def converged(self) -> bool:
        """Whether nothing is `unconverged`. A Laplace approximation has no chains to fail."""
        return not self.unconverged

    @property
    def least_ess(self) -> float:
        """The bulk effective sample size of the slowest scalar or watched place."""
        return float(self.diagnostics.ess_bulk.min())

    def shortfall(self) -> str:
        """Say in a sentence what has not converged."""
        worst = self.diagnostics.loc[self.unconverged].sort_values("ess_bulk")
        named = ", ".join(
            f"{name} (R-hat {row.rhat:.3f}, ESS {row.ess_bulk:.0f})"
            for name, row in worst.iterrows()
        )
        chains, draws = self.watched.shape[:2]
        return (
            f"Not converged after {chains} chains of {draws} draws: {named}. R-hat must be below "
            f"{RHAT_LIMIT} and ESS above {ESS_NEEDED}. Run longer with tf.Sampler(draws=...)."
        )

    def summary(self) -> pd.DataFrame:
        """A row for each scalar: mean, sd, central 95% interval and diagnostics."""
        rows = [
            (draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]))
            for draws in self.scalars.values()
        ]
        index = pd.Index(list(self.scalars), name="parameter")
        table = pd.DataFrame(rows, index=index, columns=["mean", "sd", "lower", "upper"])
        return table.join(self.diagnostics)

    def trace(self, observed: Mapping[str, Array]) -> xr.DataTree:
        """The draws in ArviZ's schema."""
        chains, draws, places = self.watched.shape
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        attrs = {"inference_library": "tailfield", "sample_dims": ["chain", "draw"]}
        # A slash would open a group in a DataTree or a NetCDF file.
        scalars = {k.replace("/", "_"): (("chain", "draw"), v) for k, v in self.scalars.items()}
        groups = {
            "posterior": xr.Dataset(scalars, coords, attrs | {"method": self.method}),
            "observed_data": xr.Dataset(
                {name.replace("/", "_"): ("row", values) for name, values in observed.items()}
            ),
        }
        if places:
            watched = {"predictive_mean": (("chain", "draw", "place"), self.watched)}
            groups["predictions"] = xr.Dataset(watched, coords, attrs)
        return xr.DataTree.from_dict(groups)


def _diagnose(draws: Array) -> tuple[float, float, float]:
    from arviz_stats.base import array_stats

    if not np.isfinite(draws).all():
        return np.inf, 0.0, 0.0
    if np.ptp(draws) == 0:
        return np.nan, np.nan, np.nan
    if len(draws) == 1:  # R-hat needs two chains: compare the halves of the one
        draws = draws[:, : draws.size // 2 * 2].reshape(2, -1)
    if draws.shape[1] < 4:
        return np.inf, 0.0, 0.0
    # ArviZ takes a series whose range is below 1e-15 for a constant, whatever its units.
    draws = (draws - draws.mean()) / np.ptp(draws)
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has an infinite R-hat
        return (
            float(np.nan_to_num(array_stats.rhat(draws, method="rank"), nan=np.inf, posinf=np.inf)),
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        )
