"""The models that answer "which proxy helps, and used how?"."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from tailfield.core.model import Model
from tailfield.data import InputError, read_grid


def proxy_models(
    proxies: Mapping[str, Any],
    *,
    covariates: Sequence[str] = (),
    grids: Mapping[str, Any] | None = None,
) -> dict[str, Model]:
    """Return models for `compare`: no proxy, and each proxy as a regressor, fused and downscaled.

    The comparison's verdict then says which proxy helps and by how much. Every model gets the
    `covariates`. Fusion also uses `grids` of those covariates, by name. The downscaler cannot
    predict in a proxy's gaps, so it gets them filled as regression fills them.
    """
    from tailfield.downscaling import WarpedDownscaler
    from tailfield.fusion import DiscrepancyFusion, ProxyRegression
    from tailfield.fusion.gaps import FilledProxy

    if not isinstance(proxies, Mapping):
        raise InputError("Pass the proxies by name, as {'cmaq': grid}.")
    columns = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    models: dict[str, Model] = {"no proxy": ProxyRegression(proxy=None, covariates=columns)}
    for name, source in proxies.items():
        grid = read_grid(source).rename(name)
        gaps = grid.isnull()
        whole = FilledProxy(grid).whole() if gaps.any() and not gaps.all() else grid
        models[f"{name} as regressor"] = ProxyRegression(proxy=grid, covariates=columns)
        models[f"{name} fused"] = DiscrepancyFusion(proxy=grid, covariates=columns, grids=grids)
        models[f"{name} downscaled"] = WarpedDownscaler(proxy=whole, covariates=columns)
    return models
