"""Polygons laid in a fit's plane: which one a point is in, and how far it is from the others."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from tailfield.core.records import Record
from tailfield.core.typing import Array
from tailfield.data import InputError, Plane, Stations, parse_crs, read_shapes
from tailfield.data.columns import fold
from tailfield.data.errors import warn
from tailfield.interpolation.outlines import Outline, segments


def named_polygons(source: Any) -> Any:
    """Read polygons as a GeoDataFrame with a row for each name, in the column "region".

    Names come from a column "region" or "name", the only other column, or the rows' numbers.
    """
    import geopandas

    shapes = read_shapes(source)
    geometry = shapes.geometry.to_numpy()
    if (flat := (shapely.get_dimensions(geometry) != 2) | shapely.is_empty(geometry)).any():
        found = getattr(geometry[flat.argmax()], "geom_type", "missing")
        raise InputError(f"Regions must be polygons, and row {flat.argmax() + 1} is {found}.")
    others = [name for name in shapes if name != shapes.active_geometry_name]
    named = [name for word in ("region", "name") for name in others if fold(name) == word]
    if named or len(others) == 1:
        labels = shapes[(named or others)[0]].tolist()
    else:
        labels = shapes.index + 1 if shapes.index.dtype.kind == "i" else shapes.index
    names = np.array([str(label) for label in labels])
    geometry, distinct = shapely.make_valid(geometry), list(dict.fromkeys(names.tolist()))
    merged = [shapely.union_all(geometry[names == name]) for name in distinct]
    return geopandas.GeoDataFrame({"region": distinct}, geometry=merged, crs=shapes.crs)


class Territories(Record):
    """Named polygons in the units of a plane."""

    names: tuple[str, ...]
    shapes: tuple[Any, ...]
    plane: Plane

    @classmethod
    def around(cls, stations: Stations, polygons: Any) -> Territories:
        """Lay the result of `named_polygons` in the stations' plane."""
        plane, crs = Plane.around(stations), parse_crs(polygons.crs)
        if crs is None and stations.crs is not None:
            warn(
                "The regions have no coordinate system, so they were taken to share the stations'."
            )
            crs = stations.crs
        shapes = []
        for name, shape in zip(polygons["region"], polygons.geometry, strict=True):
            if crs is not None and crs != plane.crs:  # A straight edge there is curved here.
                shape = shapely.segmentize(shape, shape.length / 200)
            shape = shapely.transform(shape, lambda xy: plane.project(xy[:, 0], xy[:, 1], crs))
            if not np.isfinite(shapely.get_coordinates(shape)).all():
                raise InputError(f"The region {name!r} has no place in the stations' CRS.")
            shapes.append(shapely.make_valid(shape))
        return cls(names=tuple(polygons["region"]), shapes=tuple(shapes), plane=plane)

    def contains(self, points: Stations) -> Array:
        """Whether each region holds each point, with shape (regions, rows)."""
        return self._contains(self.plane.locate(points))

    def excess(self, points: Stations, within: float) -> Array:
        """How much farther each region is than the nearest, with shape (regions, rows).

        It is 0 in a point's own region, and may be infinite where it is more than `within`.
        """
        xy = self.plane.locate(points)
        if lost := int(np.isnan(xy).any(axis=1).sum()):
            raise InputError(f"{lost:,} places have no position in the stations' CRS.")
        inside = self._contains(xy)
        homeless = ~inside.any(axis=0)
        distances = np.where(inside, 0.0, np.inf)
        for distance, outline in zip(distances, self._outlines, strict=True):
            if within:
                near = ~homeless & (distance > 0)
                distance[near] = np.maximum(outline.distance(xy[near], within), 1e-300)
            distance[homeless] = outline.distance(xy[homeless])
        return distances - distances.min(axis=0)

    def borders(self, crs: Any) -> list[tuple[Array, Array]]:
        """The x and y in `crs` of the ends of each region's segments."""
        return [self.plane.unproject(segments(shape), crs) for shape in self.shapes]

    def _contains(self, xy: Array) -> Array:
        shapely.prepare(self.shapes)
        return np.array([shapely.intersects_xy(shape, xy) for shape in self.shapes])

    @cached_property
    def _outlines(self) -> list[Outline]:
        return [Outline(segments(shape, 500)) for shape in self.shapes]
