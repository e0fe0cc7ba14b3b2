"""Lay out sections of text, tables and figures as one HTML file that needs nothing else.

All text passes through the template's escaping, and the page's policy forbids scripts.
"""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tailfield.core.panels import Panel
from tailfield.data import atomic_path
from tailfield.study.attempts import attempt

_PACKAGES = ("tailfield", "numpy", "scipy", "pandas", "xarray", "numba", "cvxopt", "pyproj")


@dataclass(frozen=True, kw_only=True)
class Section:
    """A heading, then paragraphs, warnings, panels and preformatted text, in that order.

    The first section of a page is its verdict.
    """

    title: str
    text: Sequence[str] = ()
    warnings: Sequence[str] = ()
    panels: Sequence[Panel] = ()
    code: str = ""


def versions_panel() -> Panel:
    """The versions of Python and of the packages that decide the numbers."""
    found = {"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    return Panel(
        title="Versions", table=pd.Series(found).rename_axis("software").to_frame("version")
    )


def write_page(path: str | Path, title: str, sections: Sequence[Section]) -> Path:
    """Draw every panel, and write the page atomically."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tailfield.study.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(title=title, sections=sections, show=_show)
    with atomic_path(path) as partial:
        partial.write_text(page, encoding="utf-8")
    return Path(path)


def _show(panel: Panel) -> dict[str, Any]:
    shown: dict[str, Any] = {"image": None, "error": None, "rows": None, "wide": panel.wide}
    if panel.draw is not None:
        drawn = attempt(lambda: _image(panel))
        shown |= {"image": drawn.result, "error": drawn.error}
        if drawn.error:
            warnings.warn(f"{panel.title!r} could not be drawn: {drawn.error}", stacklevel=1)
    if panel.table is not None:
        counting = isinstance(panel.table.index, pd.RangeIndex) and panel.table.index.name is None
        table = panel.table.reset_index(drop=counting, allow_duplicates=True)
        shown["columns"] = ["" if name == "index" else str(name) for name in table.columns]
        shown["numeric"] = [kind.kind in "fiu" for kind in table.dtypes]
        shown["rows"] = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
        shown["wide"] |= table.shape[1] > 5
    return shown


def _image(panel: Panel) -> str:
    assert panel.draw is not None
    figure = Figure(figsize=(10.4 if panel.wide else 5.4, 4.0), dpi=110, layout="constrained")
    panel.draw(ax=figure.subplots())
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", bbox_inches="tight")
    return base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return "\N{EN DASH}"
        size = abs(float(value))
        whole = size < 1e9 and (size >= 1e3 or size.is_integer())
        return f"{value:,.0f}" if whole else f"{value:#.4g}"
    return "" if value is None else str(value)
