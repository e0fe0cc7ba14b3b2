"""What a fit or a result contributes to a report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Panel:
    """One figure or one table, with a title and a sentence on how to read it.

    `draw` is called as ``draw(ax=ax)`` with a fresh Matplotlib axes.
    """

    title: str
    caption: str = ""
    draw: Callable[..., Any] | None = None
    table: pd.DataFrame | None = None
    wide: bool = False
