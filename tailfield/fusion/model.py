"""Discrepancy fusion: stations and a proxy as two views of one latent field (Paciorek 2012).

    Y = L(s) + Z_y b_y + delta + noise             `readings`
    A = K (beta_1 L + D) + Z_a b_a + noise         `proxy`

==========  =======================  ===========  ===========================
slides      here                     slides       here
==========  =======================  ===========  ===========================
``Y``       the stations' values     ``beta_1``   ``multiplicative_bias``
``A``       `proxy`                  ``sigma_y``  ``noise_sd``
``Z_L``     `covariates`             ``sigma_a``  ``proxy_noise_sd``
``Z_y``     `local_covariates`       ``sigma_h``  ``site_sd``
``Z_a``     `discrepancy_covariates` ``kappa``    ``1 / discrepancy_sd^2``
==========  =======================  ===========  ===========================
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from tailfield.core.checks import check_count, suggest
from tailfield.core.design import Standardiser, require_independent
from tailfield.core.model import Cost
from tailfield.core.sampler import Laplace, Sampler
from tailfield.data import (
    InputError,
    Stations,
    describe_grid,
    describe_stations,
    grid_times,
    match_times,
    read_grid,
)
from tailfield.data.errors import warn
from tailfield.fusion.alignment import AlignedProxy
from tailfield.fusion.bases import Basis, LatticeBasis, cell_centres
from tailfield.fusion.clock import Clock
from tailfield.fusion.coverage import check_proxy, crop, label, on_grid
from tailfield.fusion.fit import DiscrepancyFusionFit
from tailfield.fusion.problem import FusionProblem
from tailfield.fusion.readings import (
    LatentFieldModel,
    StationEquation,
    forecast_cost,
    in_order,
    latent_size,
    spline_for,
)
from tailfield.fusion.surfaces import Discrepancy, surface_on

# The default `cells`, by whether the latent field is an MRF and whether its layers are coupled.
_CELLS = {(False, False): 40_000, (True, False): 10_000, (False, True): 150, (True, True): 80}


class DiscrepancyFusion(LatentFieldModel):
    """Two likelihoods: the proxy is a scaled latent field plus a spatial discrepancy plus noise.

    Parameters
    ----------
    proxy
        One grid, in any units and CRS, with or without times and gaps.
    discrepancy
        A "thin_plate" or "car" Markov random field, a "polynomial" of the given `degree` (Fuentes
        and Raftery 2005), or "white_noise" about a level.
    field
        The latent field: a penalised spline as in `ProxyRegression`, or a thin-plate "mrf" on the
        fields' grid.
    covariates
        Columns that the latent field depends on. Those that `grids` also holds enter the proxy's
        equation; what the proxy shows of the others counts as discrepancy.
    discrepancy_covariates
        Names in `grids` that the discrepancy depends on.
    grids
        A mapping or Dataset of the grids that other settings name.
    retrievals
        A grid, or its name, that counts the retrievals averaged in each value of the proxy.
    field_grid
        A grid, or its name, on whose cells the fields live. By default, the proxy's.
    cells
        Larger grids are averaged by area down to about this many cells: by default 40,000, or 150
        in space and time. With ``field="mrf"`` the defaults are 10,000 and 80.
    local_covariates, knots, range, site_effects, readings, transform
        As in `ProxyRegression`. The proxy is not transformed.

    Examples
    --------
    >>> from tailfield import Laplace
    >>> from tailfield.fusion import simulate_proxies
    >>> world = simulate_proxies(seed=1)
    >>> model = DiscrepancyFusion(proxy=world.proxies["useless"])
    >>> fit = model.fit(world.stations, seed=1, sampler=Laplace())
    >>> bool(fit.discrepancy_ratio()["ratio"].median() > 0.85)
    True
    """

    proxy: Any
    discrepancy: Discrepancy = "thin_plate"
    degree: int = 2
    field: Literal["thin_plate", "exponential", "mrf"] | None = None
    discrepancy_covariates: tuple[str, ...] = ()
    grids: Any = None
    retrievals: Any = None
    field_grid: Any = None
    cells: int | None = None

    def check(self) -> None:
        super().check()
        if isinstance(self.proxy, Mapping) and len(self.proxy) == 1:
            ((name, grid),) = self.proxy.items()
            object.__setattr__(self, "proxy", grid.rename(name))
        if not isinstance(self.proxy, xr.DataArray):
            raise InputError(
                f"DiscrepancyFusion takes one proxy; found {len(self.proxy or ())}. "
                "ProxyRegression takes none, or several."
            )
        check_count("degree", self.degree, 0)
        if self.cells is not None:
            check_count("cells", self.cells, 16)
        offered = {} if self.grids is None else self.grids
        if not isinstance(offered, Mapping):
            raise InputError("Pass grids by name, as {'elevation': grid}, or as a Dataset.")

        def named(name: str) -> xr.DataArray:
            if name not in offered:
                raise InputError(f"grids has no {name!r}. {suggest(name, offered)}")
            whole = isinstance(offered, xr.Dataset)
            return read_grid(offered, name) if whole else read_grid(offered[name])

        names = [name for name in self.covariates if name in offered]
        used = {name: named(name) for name in (*names, *self.discrepancy_covariates)}
        object.__setattr__(self, "grids", used or None)
        for setting in ("retrievals", "field_grid"):
            if (value := getattr(self, setting)) is not None:
                by_name = isinstance(value, str) and (value in offered or "." not in value)
                object.__setattr__(self, setting, named(value) if by_name else read_grid(value))

    def cost(self, stations: Stations, sampler: Sampler | Laplace | None) -> Cost:
        times = len(stations.time_index.first)
        layers = self.proxy.sizes.get("time", 1) if times > 1 else 1
        fields = self.proxy if self.field_grid is None else self.field_grid
        cells = min(fields.sizes["y"] * fields.sizes["x"], self._most_cells(times > 1, layers > 1))
        if self.field == "mrf" and times == 1:
            return forecast_cost(12 * cells * np.log2(cells), 1500 * cells**1.5, sampler)
        width = cells if self.field == "mrf" else self._knot_count(times > 1)
        sizes = latent_size(self, stations, max(times, layers), width, cells * (layers > 1))
        seconds, memory = forecast_cost(*sizes, sampler)
        return Cost(seconds + 3e-6 * cells * width * layers, memory + 50 * cells * width)

    def estimate(
        self, stations: Stations, *, seed: int, sampler: Sampler | Laplace | None
    ) -> DiscrepancyFusionFit:
        check_proxy(self.proxy, stations)
        if self.field_grid is not None or self.field == "mrf":
            stations = self._on_fields(stations)
        problem = self._problem(stations)
        problem.announce(label(self.proxy))
        likelihood = problem.stations.likelihood(problem.proxy)
        report = problem.report(likelihood)
        parts = problem.stations.solve(likelihood, report, sampler, seed, problem.proxy.size)
        return DiscrepancyFusionFit(model=self, stations=stations, **parts)

    def _problem(self, stations: Stations, basis: Basis | None = None) -> FusionProblem:
        """Both equations, laid out for these stations, and on `basis` if that is already chosen."""
        stations = in_order(stations)
        times = np.empty(0) if stations.time is None else np.unique(stations.time)
        proxy = self.proxy
        if len(times) < 2 and proxy.ndim == 3:
            proxy = proxy.isel(time=match_times(proxy, stations)[:1])
        clock = Clock(seen=times, layers=grid_times(proxy)) if len(times) > 1 else None
        aligned = self._aligned(proxy, stations, clock is not None)
        if basis is None and self.field == "mrf":
            basis = LatticeBasis.on(aligned.field_grid, independent=clock is not None)
        elif basis is None:
            others = cell_centres(aligned.field_grid) if clock is None else None
            basis = spline_for(self, self.field, stations, clock, others=others)
        names, used = self.discrepancy_covariates, aligned.counts > 0
        if not used.any():
            raise InputError(
                f"{label(proxy)} has no value in a cell that field_grid, retrievals and the "
                f"gridded covariates all cover.\n  proxy: {describe_grid(proxy)}"
            )
        bias = np.array([aligned.covariates[name][used] for name in names]).reshape(-1, used.sum())
        require_independent(bias.T, names)
        return FusionProblem(
            stations=StationEquation.of(self, stations, basis, clock),
            aligned=aligned,
            surface=surface_on(aligned.field_grid, self.discrepancy, self.degree),
            signal_names=tuple(name for name in self.covariates if name in aligned.covariates),
            bias_names=names,
            bias_units=Standardiser.of(bias.T),
        )

    def _most_cells(self, in_time: bool, layered: bool) -> int:
        mrf = self.field == "mrf"
        return self.cells or _CELLS[mrf, layered or (mrf and in_time)]

    def _aligned(self, proxy: xr.DataArray, stations: Stations, in_time: bool) -> AlignedProxy:
        for grid in (proxy, self.field_grid):
            if grid is not None and min(grid.sizes["y"], grid.sizes["x"]) < 3:
                raise InputError(
                    f"Fusion needs grids of at least 3 by 3 cells; found {describe_grid(grid)}. "
                    "Use ProxyRegression."
                )
        cells = self._most_cells(in_time, proxy.sizes.get("time", 1) > 1)
        if proxy.sizes["y"] * proxy.sizes["x"] > cells:
            if self.field_grid is not None:
                proxy = crop(proxy, cell_centres(self.field_grid))
            elif self.field != "mrf":
                proxy = crop(proxy, stations)
        return AlignedProxy.of(proxy, self.field_grid, self.retrievals, self.grids or {}, cells)

    def _on_fields(self, stations: Stations) -> Stations:
        """Check the fields' grid, beyond which a latent MRF has no value."""
        grid = self.proxy if self.field_grid is None else self.field_grid
        inside = on_grid(grid, stations)
        if not inside.any() or not on_grid(self.proxy, cell_centres(grid)).any():
            raise InputError(
                "field_grid must cover the stations and the proxy.\n"
                f"  field_grid: {describe_grid(grid)}\n  proxy: {describe_grid(self.proxy)}\n"
                f"  stations: {describe_stations(stations)}"
            )
        if self.field != "mrf" or inside.all():
            return stations
        warn(f"Left out {(~inside).sum():,} rows that lie off the latent field's grid.")
        return stations[inside]
