"""Finding the columns that a user names, across a table and its site table."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .cells import Typer, as_text, blank_words
from .columns import COORDINATE_WORDS, find_column, has_column, unused_name
from .errors import listing, plural, suggestion
from .places import guess_coordinates, is_longitude
from .raw_tables import RawTable
from .sentinels import screen
from .site_tables import add_geometry, join_sites
from .stations import Columns
from .tables import Source
from .wide import date_columns, hour_columns, site_key, stack


@dataclass(frozen=True)
class Request:
    """The arguments of `read_stations` that say which columns to take, and how."""

    value: str | None
    x: str | None
    y: str | None
    site: list[str]
    time: list[str]
    crs: Any
    codes: list[float] | None
    words: list[str]
    decimal: str | None


def open_tables(
    source: Any, sites: Any, asked: Request, table: str | int | None, encoding: str | None
) -> tuple[RawTable, RawTable | None]:
    """Read the table, and the site table: the one given, or another in the same file."""
    readings = [name for name in (asked.value, *asked.time) if name]
    places = [name for name in (asked.x, asked.y) if name]
    wanted = [*readings, *places, *asked.site]
    tables = Source(source, wanted, encoding)
    raw = tables.choose(table, [readings, places or COORDINATE_WORDS, asked.site])
    if sites is not None:
        tables = Source(sites, wanted, encoding, "The site table")
    else:
        tables.candidates = [c for c in tables.candidates if _coordinates(c.header, asked)]
        if raw.geometry is not None or _coordinates(raw.frame, asked) or not tables.candidates:
            return raw, None
    return raw, tables.choose(None, [places or COORDINATE_WORDS, asked.site], raw.log.notes)


def _coordinates(names: Any, asked: Request) -> tuple[str, str] | None:
    guess = guess_coordinates(names, asked.crs) or (None, None)
    x, y = asked.x or guess[0], asked.y or guess[1]
    return (x, y) if x and y and has_column(names, x) and has_column(names, y) else None


def find_layout(raw: RawTable, sites: RawTable | None, asked: Request) -> tuple[str, Any]:
    """Say what each value's column stands for, if there is no one column of values."""
    names = list(raw.frame)
    if asked.value is None or has_column(names, asked.value):
        return "long", {}
    if sites is not None and not any(has_column(names, name) for name in asked.site):
        key = site_key(sites.frame, names)
        if key is not None:
            others = [find_column(raw.frame, name, raw.log.label) for name in asked.time]
            known = set(as_text(sites.frame[key]))
            if strangers := [name for name in names if name not in known and name not in others]:
                raw.log.warn(f"{listing(strangers)} not in the site table, so not read as sites.")
            return "sites", [name for name in names if name in known and name not in others]
    if hours := hour_columns(names):
        if not asked.time:
            raise raw.log.error("it has a column for each hour. Name the dates' column with time=.")
        return "hours", hours
    dated = len(asked.time) == 1 and not has_column(names, asked.time[0])
    if dated and (dates := date_columns(names)):
        return "dates", dates
    placed = raw.geometry is not None or _coordinates(names, asked)
    if not placed and not any(has_column(names, name) for name in asked.site):
        raise raw.log.error(
            f"no column {asked.value!r}.{suggestion(asked.value, names)} The columns are "
            f"{listing(names, 30)}. If there is one for each site, pass as sites= a table with the "
            "same identifiers, leading zeros and all."
        )
    return "long", {}


def gather(
    raw: RawTable, sites: RawTable | None, asked: Request, layout: str, spread: list[str]
) -> tuple[pd.DataFrame, Columns, Any]:
    """Type the columns and join the site table. Return the frame, its parts and its own CRS."""
    log = raw.log
    value, site, own_crs = asked.value, None, None
    if value is not None and layout == "long":
        value = find_column(raw.frame, value, log.label)
    holder = raw
    if sites is not None and raw.geometry is None and not _coordinates(raw.frame, asked):
        holder = sites
    pair = _coordinates(holder.frame, asked)
    if holder.geometry is not None and not (pair and asked.x and asked.y):
        pair, own_crs = add_geometry(holder, asked.x, asked.y), holder.geometry.crs
    elif holder.geometry is not None and asked.crs is None and not is_longitude(asked.x):
        own_crs = holder.geometry.crs
    if pair is None:
        for name in filter(None, (asked.x, asked.y)):
            find_column(holder.frame, name, holder.log.label)
        raise holder.log.error(
            f"which columns are the coordinates? It has {listing(holder.frame, 30)}. Pass x= and "
            "y=, or a table of the sites' places as sites=."
        )
    x, y = (find_column(holder.frame, name, holder.log.label) for name in pair)
    if x == y:
        raise log.error(f"x and y are both {x!r}. Name two columns.")
    keys = [] if layout == "sites" else [find_column(raw.frame, k, log.label) for k in asked.site]
    stamps = [] if layout == "dates" else [find_column(raw.frame, k, log.label) for k in asked.time]
    numbers = [*spread, *([value] if value else []), *([x, y] if holder is raw else [])]
    if asked.words:
        blank_words(raw, asked.words, keys, log)
    frame = Typer(raw, asked.decimal).frame(
        numbers=numbers, text=[*keys, *(name for name in stamps if name not in numbers)]
    )
    if layout == "sites":
        site = unused_name(asked.site[0] if asked.site else "site", frame.columns)
        frame = stack(frame, spread, str(value), log)
        frame[site] = pd.Categorical(spread)[np.arange(len(frame)) % len(spread)]
        log.note(f"{plural(len(spread), 'column')}, one for each site, were gathered as {value!r}.")
    elif keys:
        site = keys[0] if len(keys) == 1 else unused_name("site", frame.columns)
        frame[site] = reduce(lambda a, b: a + "-" + b, (as_text(frame[key]) for key in keys))
    if sites is not None:
        if site is None:
            raise log.error("a site table is joined on the sites' identifiers. Pass site=.")
        if asked.words:
            blank_words(sites, asked.words, asked.site, sites.log)
        places = [x, y] if holder is sites else []
        frame = join_sites(frame, site, asked.site, sites, places, asked.decimal, log)
    for name in (x, y):
        frame[name] = screen(frame[name].to_numpy(), asked.codes, name, log, rarer=False)
    time = None
    if asked.time:
        single = len(stamps) == 1
        time = stamps[0] if single else unused_name("time" if stamps else asked.time[0], frame)
    return frame, Columns(value, x, y, site, time), own_crs
