"""Maps of a verification. Fields share one colour scale, and errors another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from tailfield.core.checks import suggest
from tailfield.core.plotting import axes, map_arrows, map_grid
from tailfield.core.typing import Array
from tailfield.data import InputError, cell_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tailfield.verification.result import Verification

View: TypeAlias = Literal["forecast", "observed", "warped", "displacement", "before", "after"]

VIEWS: dict[View, tuple[str, str]] = {
    "forecast": ("Forecast", ""),
    "observed": ("Observed", ""),
    "warped": ("Warped forecast", "The forecast, moved to line up with the observed field."),
    "displacement": (
        "Displacement",
        "Each arrow runs, to scale, from an observed place to where the forecast put it.",
    ),
    "before": ("Error before warping", "Forecast less observed."),
    "after": ("Error after warping", "The residuals: warped forecast less observed."),
}
_ARROWS_ACROSS = 22


def size_of(values: Array) -> Array:
    """The absolute value of a scalar field, or the length of a vector field."""
    return np.abs(values) if values.ndim == 2 else np.hypot(*values)


def plot_view(result: Verification, what: View, *, ax: Axes | None = None) -> Axes:
    """Draw one of `VIEWS`."""
    from matplotlib.colors import PowerNorm

    if what not in VIEWS:
        raise InputError(f"There is no map called {what!r}. {suggest(what, VIEWS)}")
    ax, vector = axes(ax), result.observed.ndim == 3
    like, units = result.displacement["dx"], result.observed.attrs.get("units")
    forecast, observed, warped = (
        f.values for f in (result.forecast, result.observed, result.warped)
    )
    if what in ("before", "after"):
        values = (forecast if what == "before" else warped) - observed
        reach = _high(size_of(forecast - observed))
        style: dict[str, Any] = {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
        if vector:
            style = {"vmin": 0, "vmax": reach, "cmap": "magma_r"}
        label = f"error {what}"
    else:
        values = {"forecast": forecast, "warped": warped}.get(what, observed)
        both = np.stack([size_of(f) if vector else f for f in (forecast, observed)])
        low = np.nanmin(both)
        dry = np.mean(both == 0) > 0.2
        palette = "Greys" if what == "displacement" else "YlGnBu" if dry else "viridis"
        style = {"vmin": low, "vmax": low + _high(both - low), "cmap": palette}
        if dry:  # light rain would vanish on a linear scale
            style = {"norm": PowerNorm(0.5, low, style["vmax"]), "cmap": palette}
        label = f"{'observed' if what == 'displacement' else what}{' speed' * vector}"
    shown = like.copy(data=size_of(values) if vector else values)
    map_grid(shown, ax=ax, label=f"{label} ({units})" if units else label, **style)

    extent: dict[str, Any] = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    stride = -(-max(like.shape) // _ARROWS_ACROSS)
    x, y = np.meshgrid(like["x"], like["y"])
    if what == "displacement":
        chosen = _arrow_cells(np.nan_to_num(size_of(observed)), stride)
        steps = zip(("dx", "dy"), cell_size(like), strict=True)
        dx, dy = (result.displacement[name].values[chosen] * size for name, size in steps)
        map_arrows(x[chosen], y[chosen], dx, dy, ax=ax)
    elif vector and what not in ("before", "after"):
        some = np.s_[stride // 2 :: stride, stride // 2 :: stride]
        scale = np.nanmean(both) * _ARROWS_ACROSS * 1.6 or 1
        ax.quiver(x[some], y[some], values[0][some], values[1][some], color="white", scale=scale)
    ax.set(**extent)
    return ax


def _high(sizes: Array) -> float:
    """The top of a colour scale: high among the values that are not zero, but not the extreme."""
    positive = sizes[sizes > 0]
    return (
        float(np.quantile(positive, 0.99 if positive.size > 5000 else 1)) if positive.size else 1.0
    )


def _arrow_cells(size: Array, stride: int) -> tuple[Array, Array]:
    """In each block of cells with any signal, the cell with signal that is nearest its middle."""
    row, column = np.nonzero(size)
    block = row // stride * size.shape[1] + column // stride
    order = np.argsort(np.hypot(row % stride - stride // 2, column % stride - stride // 2))
    chosen = order[np.unique(block[order], return_index=True)[1]]
    return row[chosen], column[chosen]
