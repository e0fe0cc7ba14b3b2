"""Reading stations from a file or a DataFrame."""

from typing import Any

import pandas as pd

from .columns import as_numbers, find_column
from .files import existing_path
from .stations import Columns, Stations
from .times import time_array


def _table(source: Any, site: str | None) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return pd.DataFrame(source).copy()
    return pd.read_csv(existing_path(source), dtype={site: str})


def read_stations(
    source: Any,
    *,
    value: str | None = None,
    x: str = "x",
    y: str = "y",
    crs: Any = None,
    site: str | None = None,
    time: str | None = None,
    sites: Any = None,
) -> Stations:
    """Read a table of observations, or of places to predict at."""
    frame = _table(source, site)
    if sites is not None:
        frame = frame.merge(_table(sites, site), on=site, how="left", suffixes=("", "_site"))
    names = [name and find_column(frame, name, "The table") for name in (value, x, y, site, time)]
    for name in filter(None, names[:3]):
        frame[name] = as_numbers(frame[name], "The table")
    if names[4]:
        frame[names[4]] = time_array(frame[names[4]])
    return Stations(frame, Columns(*names), crs)
