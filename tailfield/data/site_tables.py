"""Giving rows their places: from geometry, or from a second table with a row for each site."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from .cells import Typer, as_text
from .columns import find_column, has_column, unused_name
from .errors import listing, plural
from .raw_tables import Log, RawTable
from .stations import Columns
from .wide import site_key


def add_geometry(table: RawTable, x: str | None, y: str | None) -> tuple[str, str]:
    """Add a table's points, or the centroids of its other shapes, as two columns."""
    import shapely

    assert table.geometry is not None
    shapes, crs = table.geometry.to_numpy(), table.geometry.crs
    if (shapely.get_type_id(shapes) > 0).any():
        table.log.note("shapes other than points were placed at their centroids.")
    usual = ("lon", "lat") if crs is not None and crs.is_geographic else ("x", "y")
    places = shapely.bounds(shapely.centroid(shapes))
    names = []
    for axis, name in enumerate((x or usual[0], y or usual[1])):
        names.append(unused_name(name, table.frame.columns))
        table.frame[names[-1]] = places[:, axis]
    return names[0], names[1]


def join_sites(
    frame: pd.DataFrame,
    site: str,
    parts: Sequence[str],
    sites: RawTable,
    places: Sequence[str],
    decimal: str | None,
    log: Log,
) -> pd.DataFrame:
    """Add the site table's columns to each row. `places` are its coordinates, if they are needed.

    The site table holds the identifier under the same `parts`, or else in any one column.
    """
    codes, wanted = pd.factorize(frame[site])
    wanted = pd.Index(wanted.tolist(), dtype=object)
    if not (parts and all(has_column(sites.frame, part) for part in parts)):
        key = site_key(sites.frame, wanted)
        parts = [key] if key else parts
    keys = [find_column(sites.frame, part, sites.log.label) for part in parts]
    details = Typer(sites, decimal).frame(numbers=places, text=keys)
    names = reduce(lambda a, b: a + "-" + b, (as_text(details[key]) for key in keys))
    details = details.drop(columns=keys)
    asked = names.isin(wanted)
    if (twice := names.duplicated() & asked).any():
        differing = (
            twice
            & ~pd.concat(
                [details.astype(str), names], axis="columns", ignore_index=True
            ).duplicated()
        )
        if differing.any():
            rows = sites.log.rows(names.index[names.isin(names[differing])])
            raise sites.log.error(
                f"{listing(names[differing].unique(), 5)} listed more than once with different "
                f"details ({rows}). Keep one row for each site."
            )
    known = pd.Index(names[asked & ~twice].tolist(), dtype=object)
    position = known.get_indexer(wanted)
    if len(absent := wanted[position < 0]):
        text = (
            f"{plural(len(absent), 'site')} not in {sites.log.name}: {listing(absent, 5)}."
            + _near_miss(absent, names.dropna())
        )
        if len(absent) == len(wanted):
            raise log.error(f"{text} That table has {listing(names.dropna(), 3)}.")
        log.warn(text)
    details = details[asked & ~twice].reset_index(drop=True)
    if isinstance(frame[site].dtype, pd.CategoricalDtype):
        details = details.astype({k: "category" for k, v in details.items() if v.dtype.kind == "O"})
    joined = details.reindex(np.append(position, -1)[codes]).set_axis(frame.index)
    log.note(f"joined to {sites.log.name} on {listing(keys)}.")
    # The site table's coordinates keep their names, and otherwise the readings' columns do.
    frame = frame.rename(columns={name: unused_name(name, joined) for name in places})
    shared = [name for name in joined if name in frame]
    joined = joined.rename(columns={name: unused_name(f"{name}_site", frame) for name in shared})
    return pd.concat([frame, joined], axis="columns")


def warn_of_moves(frame: pd.DataFrame, columns: Columns, log: Log) -> None:
    """Name the sites that are not always in one place."""
    if columns.site is None:
        return
    codes, names = pd.factorize(frame[columns.site])
    moved = np.zeros(len(codes), bool)
    for axis in (columns.x, columns.y):
        values, last = frame[axis].to_numpy(), np.empty(len(names))
        last[codes] = values
        moved |= np.abs(values - last[codes]) > 1e-6 * np.ptp(values)
    if moved.any():
        sites = names[np.unique(codes[moved])]
        log.warn(
            f"{plural(len(sites), 'site')} with more than one place: {listing(sites, 5)}. Models "
            "that hold a site fixed use its first."
        )


def _near_miss(absent: pd.Index, known: pd.Series) -> str:
    loose = {name.casefold().lstrip("0"): name for name in known}
    for name in absent:
        if twin := loose.get(name.casefold().lstrip("0")):
            return (
                f" It has {twin!r} for {name!r}: identifiers are text, so leading zeros and "
                "letter case count."
            )
    return ""
