"""Grids that give a longitude and latitude for every cell, and no projection.

Nearly all such grids are regular in degrees or in a conformal projection of the sphere. On a cone
with constant n, a point at longitude L and latitude P lies at

    tan(pi/4 - P/2)^n exp(i n L),

up to scale and rotation: n = 1 is the polar stereographic, and n = 0 is Mercator's limit. So one
search over n, for the value that makes these points a lattice, recovers the projection.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

from .coordinates import WGS84, Floats, Plane, reproject, wrap_longitude
from .model_grids import SPHERE
from .stations import Stations

_TOLERANCE = 0.05  # in cells: single-precision degrees are good to about a metre


class Lattice(NamedTuple):
    """Even axes for a grid. If `transposed`, its first dimension runs along x."""

    x: Floats
    y: Floats
    transposed: bool
    crs: CRS


def find_lattice(lon: Floats, lat: Floats, crs: CRS) -> Lattice | None:
    """Return the cells' axes in `crs`, or `None` if they are not regular there."""
    x, y = reproject(lon, lat, WGS84, crs)
    if crs.is_geographic:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    for transposed, (across, up) in enumerate([(x, y), (x.T, y.T)]):
        axes = _even(across), _even(up.T)
        if axes[0] is not None and axes[1] is not None:
            return Lattice(axes[0], axes[1], bool(transposed), crs)
    return None


def recover_lattice(lon: Floats, lat: Floats) -> Lattice | None:
    """Find a system in which the cells are regular: degrees, Mercator, or a conformal cone."""
    if min(lon.shape) < 2 or not np.isfinite(lon + lat).all():
        return None
    middle = float(lon[lon.shape[0] // 2, lon.shape[1] // 2])
    mercator = CRS(f"+proj=merc +lon_0={middle:.6f} +lat_ts={lat.mean():.6f} {SPHERE}")
    return (
        find_lattice(lon, lat, WGS84)
        or find_lattice(lon, lat, mercator)
        or find_lattice(lon, lat, _cone(lon, lat, middle))
    )


def match_axes(lattice: Lattice, x: Floats, y: Floats) -> Lattice:
    """Scale and shift a recovered cone so that its axes are the file's own, if that can be."""
    text = lattice.crs.srs.replace(" +type=crs", "")
    if "+proj=lcc" not in text and "+proj=stere" not in text:
        return lattice
    scale = (x[-1] - x[0]) / (lattice.x[-1] - lattice.x[0])
    east, north = np.mean(x - scale * lattice.x), np.mean(y - scale * lattice.y)
    misfit = np.abs(y - north - scale * lattice.y).max() / abs(y[1] - y[0])
    if not 0.5 < scale < 2 or misfit > _TOLERANCE:
        return lattice
    crs = CRS(f"{text} +k_0={scale:.12f} +x_0={east:.3f} +y_0={north:.3f}")
    return Lattice(x, y, lattice.transposed, crs)


def nearest_cells(lon: Floats, lat: Floats) -> tuple[Lattice, NDArray[np.intp]]:
    """Lay a lattice twice as fine over the cells, and find each node's cell, or -1 if none."""
    from scipy.spatial import KDTree

    from .grid_files import require_cells

    known = np.isfinite(lon + lat)
    plane = Plane.around(Stations.from_arrays(lon[known], lat[known], crs=WGS84))
    assert plane.crs is not None
    points = np.stack(reproject(lon, lat, WGS84, plane.crs), axis=-1)
    sides = [np.nanmedian(np.linalg.norm(np.diff(points, axis=k), axis=-1)) for k in (0, 1)]
    step, reach = float(f"{min(sides) / 2:.2g}"), np.hypot(*sides) / 2
    low, high = points[known].min(axis=0) - reach, points[known].max(axis=0) + reach
    require_cells(np.prod((high - low) / step), 16, "The resampled grid")
    x, y = (step * np.arange(a // step, b // step + 1) for a, b in zip(low, high, strict=True))
    nodes = np.stack(np.meshgrid(x, y), axis=-1)
    _, found = KDTree(points[known]).query(nodes, distance_upper_bound=1.1 * reach)
    return Lattice(x, y, False, plane.crs), np.append(np.flatnonzero(known), -1)[found]


def _even(positions: Floats) -> Floats | None:
    """Return the even axis that every row follows, if there is one."""
    if positions.shape[1] < 2 or not np.isfinite(positions).all():
        return None
    index = np.arange(positions.shape[1])
    step, start = np.polyfit(index, positions.mean(axis=0), 1)
    axis = start + step * index
    return axis if np.abs(positions - axis).max() < _TOLERANCE * abs(step) else None


def _cone(lon: Floats, lat: Floats, middle: float) -> CRS:
    from scipy.optimize import minimize_scalar

    picks = [np.unique(np.linspace(0, size - 1, 15).round().astype(int)) for size in lon.shape]
    rows, columns = (mesh.ravel() for mesh in np.meshgrid(*picks, indexing="ij"))
    design = np.column_stack([np.ones(len(rows)), rows, columns])
    pole = 1 if lat.mean() >= 0 else -1
    angle = np.radians(wrap_longitude(lon[rows, columns], middle) - middle)
    radius = np.tan(np.pi / 4 - pole * np.radians(lat[rows, columns]) / 2)

    def fit(n: float) -> tuple[float, complex]:
        points = radius**n * np.exp(1j * n * angle)
        terms = np.linalg.lstsq(design, points)[0]
        return float(np.mean(np.abs(points - design @ terms) ** 2) / abs(terms[2]) ** 2), terms[2]

    n = minimize_scalar(lambda n: fit(n)[0], bounds=(0.01, 1), options={"xatol": 1e-10}).x
    n = 1.0 if n > 0.9995 else n
    # The central meridian is the nearest one that runs along an axis of the lattice.
    turn = (np.degrees(np.angle(fit(n)[1])) + 45) % 90 - 45
    meridian = f"+lon_0={middle + turn / n:.8f} {SPHERE}"
    if n == 1:
        return CRS(f"+proj=stere +lat_0={90 * pole} {meridian}")
    parallel = pole * np.degrees(np.arcsin(n))
    return CRS(f"+proj=lcc +lat_1={parallel:.8f} +lat_0={parallel:.8f} {meridian}")
