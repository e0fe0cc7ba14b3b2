"""Distance to the coast, the covariate that Lee and Hogsett (2001) add for coastal temperatures."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import shapely
import xarray as xr
from scipy import ndimage

from tailfield.core.typing import Array
from tailfield.data import (
    InputError,
    Stations,
    cell_size,
    grid_crs,
    make_grid,
    parse_crs,
    read_grid,
    read_shapes,
    reproject,
)
from tailfield.data.coordinates import WGS84
from tailfield.interpolation.outlines import Outline, segments

Places = TypeVar("Places", Stations, xr.DataArray)

_EARTH_KM = 6371.0088
_GRID_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".zarr")
_CELLS_AT_ONCE = 500_000


def coast_distance(
    target: Places, coast: Any = None, *, lakes: bool = False, name: str = "coast_distance"
) -> Places:
    """Measure the distance to a coast: in km over the sphere, or in a local plane's own units.

    Parameters
    ----------
    target
        Stations, which come back with a column added, or a grid, which gives one on its cells.
    coast
        Lines or polygons, as a GeoDataFrame or a vector file; or a grid, whose coast is the edge
        between cells with data and without. A grid target is its own coast by default.
    lakes
        Whether holes count too: those in polygons, and no-data that does not reach a grid's edge.
    name
        Of the column or grid.

    Examples
    --------
    >>> land = make_grid([[np.nan, 5, 9], [np.nan, 4, 7]], x=[0, 10, 20], y=[0, 10])
    >>> coast_distance(land).values[0]
    array([ 5.,  5., 15.])
    """
    if coast is None and isinstance(target, Stations):
        raise InputError("Which coast? Pass a vector file, or a grid whose no-data is the sea.")
    ends, system = _coastline(target if coast is None else coast, lakes)
    in_space = _in_space(ends[..., 0], ends[..., 1], system, system)
    outline = Outline(in_space[np.isfinite(in_space).all(axis=(1, 2))])

    def measure(x: Array, y: Array, crs: Any) -> Array:
        points, chords = _in_space(x, y, crs, system), np.full(len(x), np.nan)
        placed = np.isfinite(points).all(axis=1)
        chords[placed] = outline.distance(points[placed])
        return chords if system is None else 2 * _EARTH_KM * np.arcsin((chords / 2).clip(max=1))

    if isinstance(target, Stations):
        codes, first = target.site_index
        distances = measure(target.x[first], target.y[first], target.crs)
        return target.with_columns({name: distances[codes]})  # type: ignore[return-value]
    grid = read_grid(target)
    x, y, crs = grid["x"].values, grid["y"].values, grid_crs(grid)
    bands = np.array_split(y, min(len(y), 1 + len(x) * len(y) // _CELLS_AT_ONCE))
    rows = [measure(np.tile(x, len(band)), np.repeat(band, len(x)), crs) for band in bands]
    result = make_grid(np.concatenate(rows).reshape(len(y), len(x)), x, y, crs=crs, name=name)
    return result if crs is None else result.assign_attrs(units="km")


def _in_space(x: Array, y: Array, crs: Any, coast_crs: Any) -> Array:
    """Points on the unit sphere, where the date line and projections do not matter."""
    if crs is None or coast_crs is None:
        return np.stack(reproject(x, y, crs, coast_crs), axis=-1)
    lon, lat = np.radians(reproject(x, y, crs, WGS84))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _coastline(coast: Any, lakes: bool) -> tuple[Array, Any]:
    """The ends of the coast's segments, and their coordinate system."""
    on_disk = isinstance(coast, str | os.PathLike)
    if isinstance(coast, xr.DataArray | xr.Dataset) or (
        on_disk and Path(coast).suffix.lower() in _GRID_SUFFIXES
    ):
        grid = read_grid(coast)
        return _no_data_edge(grid, lakes), grid_crs(grid)
    shapes = read_shapes(coast)
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapes.geometry.to_numpy())))
    areas = shapely.get_dimensions(parts) == 2
    land = shapely.get_parts(
        shapely.union_all(parts[areas])
    )  # Borders between states are not coast.
    shores = land if lakes else shapely.get_exterior_ring(land)
    ends = segments(np.concatenate([shores, parts[~areas]]), 20_000)
    if not len(ends):
        raise InputError(f"The coast has {len(shapes):,} points, and needs lines or polygons.")
    return ends, parse_crs(shapes.crs)


def _no_data_edge(grid: xr.DataArray, lakes: bool) -> Array:
    sea = np.isnan(grid.values).reshape(-1, *grid.shape[-2:]).all(axis=0)
    if not lakes:
        sea = ~ndimage.binary_fill_holes(~sea, structure=np.ones((3, 3)))
    x, y, (width, height) = grid["x"].values, grid["y"].values, cell_size(grid)
    faces = []
    for axis, (across, up) in enumerate([(0, height / 2), (width / 2, 0)]):
        rows, columns = np.nonzero(np.diff(sea, axis=axis))
        middles = np.column_stack([x[columns] + across, y[rows] + up])
        half = np.array([width / 2 - across, height / 2 - up])
        faces.append(np.stack([middles - half, middles + half], axis=1))
    if not sum(map(len, faces)):
        raise InputError(
            f"The grid has no coast: {sea.sum():,} of its {sea.size:,} cells are sea, which is "
            "no-data that reaches its edge. Mask the sea, as in grid.where(grid > 0), pass "
            "lakes=True, or use a vector file."
        )
    return np.concatenate(faces)
