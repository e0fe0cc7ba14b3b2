"""Coordinate systems, and the plane in which distances are taken.

Throughout, a CRS of `None` is "local": a plane with no place on Earth. The first coordinate is
always the easting or longitude, whatever order the authority gives.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from .errors import InputError
from .times import describe_times

if TYPE_CHECKING:
    import xarray as xr

    from .stations import Stations

Floats = NDArray[np.float64]

WGS84 = CRS.from_epsg(4326)


def parse_crs(crs: Any) -> CRS | None:
    """Read anything that pyproj does as a horizontal CRS; "local" and `None` give `None`."""
    if crs is None or (isinstance(crs, str) and crs.strip().casefold() == "local"):
        return None
    try:
        parsed = crs if isinstance(crs, CRS) else CRS.from_user_input(crs)
    except CRSError as error:
        raise InputError(
            f'crs={crs!r:.200} is not a coordinate system. Give a code such as "EPSG:4326" '
            '(longitude and latitude), a PROJ string, WKT, or "local" for a plain plane.'
        ) from error
    if parsed.is_engineering:
        return None
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(f"{parsed.name!r} is not a map's coordinate system: {parsed.type_name}.")
    return parsed.to_2d() if len(parsed.axis_info) > 2 else parsed


def crs_name(crs: CRS | None) -> str:
    """Name a CRS in a few words, for messages."""
    if crs is None:
        return "local coordinates"
    if authority := crs.to_authority(min_confidence=100):
        return ":".join(authority)
    if crs.name in ("unknown", "undefined", "unnamed") and crs.coordinate_operation:
        return f"{crs.coordinate_operation.method_name} in {crs.axis_info[0].unit_name}s"
    return crs.name


def describe_extent(x: Floats, y: Floats, crs: CRS | None, time: NDArray[Any] | None) -> str:
    """Give the span of coordinates and times in a few words, for messages."""
    text = f"x {_span(x)} and y {_span(y)} in {crs_name(crs)}"
    return text if time is None else f"{text}, {describe_times(time)}"


def _span(values: Floats) -> str:
    """Round both ends to four digits of the distance between them."""
    ends = float(values.min()), float(values.max())
    width = ends[1] - ends[0]
    decimals = max(3 - int(np.floor(np.log10(width))), 0) if 0 < width < np.inf else 4
    return " to ".join(f"{round(end, decimals) + 0.0:.12g}" for end in ends)


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Say whether coordinates mean the same in two systems."""
    if first is None or second is None:
        return first is second
    return first.srs == second.srs or first.equals(second, ignore_axis_order=True)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"Cannot convert from {crs_name(CRS(source))} to {crs_name(CRS(target))}: {error}"
        ) from error


def reproject(
    x: ArrayLike, y: ArrayLike, source_crs: Any, target_crs: Any
) -> tuple[Floats, Floats]:
    """Convert coordinates between systems. A point with no image in the target is NaN."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    source, target = parse_crs(source_crs), parse_crs(target_crs)
    if same_crs(source, target):
        return x, y
    if source is None or target is None:
        raise InputError(
            f"One input is in {crs_name(source or target)} and another has no coordinate system, "
            "so they cannot be laid over each other. Pass crs= to read_stations or read_grid for "
            'the one that has none, or read both with crs="local".'
        )
    if x.size == 1:  # pyproj takes a one-element array for a scalar, with a warning.
        moved = _transformer(source.srs, target.srs).transform(x.item(), y.item())
    else:
        moved = _transformer(source.srs, target.srs).transform(x, y)
    new_x, new_y = (np.reshape(values, x.shape) for values in moved)
    found = np.isfinite(new_x) & np.isfinite(new_y)
    return np.where(found, new_x, np.nan), np.where(found, new_y, np.nan)


def wrap_longitude(longitude: Floats, centre: float) -> Floats:
    """Add whole turns to longitudes to bring them within 180 degrees of `centre`."""
    return longitude - 360 * np.floor((longitude - centre + 180) / 360)


@dataclass(frozen=True)
class Plane:
    """The plane in which distances are taken: kilometres, or the data's own units if local.

    Examples
    --------
    >>> from tailfield.data import Stations
    >>> pair = Stations.from_arrays([179.5, -179.5], [0, 0], crs="EPSG:4326")
    >>> Plane.around(pair).locate(pair)[:, 0].round(1)
    array([-55.7,  55.7])
    """

    crs: CRS | None

    @classmethod
    def around(cls, data: Stations | xr.DataArray | xr.Dataset) -> Plane:
        """Choose the plane for stations or a grid.

        A projected CRS is kept, unless its scale is off by more than a tenth at the centre of the
        data, as Web Mercator's is beyond 25 degrees of latitude. That case, and degrees, get an
        azimuthal equidistant projection about the centre. Local coordinates stay as they are.
        """
        from .grids import grid_crs
        from .stations import Stations

        if isinstance(data, Stations):
            crs, x, y = data.crs, data.x, data.y
        else:
            crs = grid_crs(data)
            outline = (np.linspace(data[a].values[0], data[a].values[-1], 9) for a in "xy")
            x, y = (mesh.ravel() for mesh in np.meshgrid(*outline))
        if crs is None or (crs.is_projected and not len(x)):
            return cls(crs)
        if crs.is_projected:
            middle = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
            if not _scale_error(crs, *middle) > 0.1:
                return cls(crs)
        lon, lat = _centre(*reproject(x, y, crs, WGS84))
        return cls(CRS(f"+proj=aeqd +lon_0={lon:.6f} +lat_0={lat:.6f} +datum=WGS84 +units=m"))

    @property
    def unit(self) -> str:
        """The unit of distance, for labels."""
        return "units" if self.crs is None else "km"

    @property
    def _scale(self) -> float:
        return 1.0 if self.crs is None else self.crs.axis_info[0].unit_conversion_factor / 1000

    def locate(self, stations: Stations) -> Floats:
        """Return the stations' positions in the plane, with shape (n, 2)."""
        return self.project(stations.x, stations.y, stations.crs)

    def project(self, x: ArrayLike, y: ArrayLike, crs: Any) -> Floats:
        """Return the positions in the plane of coordinates in `crs`, with shape (n, 2)."""
        return np.stack(reproject(x, y, crs, self.crs), axis=-1) * self._scale

    def unproject(self, xy: ArrayLike, crs: Any) -> tuple[Floats, Floats]:
        """Return the coordinates in `crs` of positions in the plane."""
        native = np.asarray(xy, dtype=float) / self._scale
        return reproject(native[..., 0], native[..., 1], self.crs, crs)


def _centre(longitude: Floats, latitude: Floats) -> tuple[float, float]:
    """Find the mean direction of the distinct points, which the date line does not disturb."""
    points = np.unique(longitude + 1j * latitude)
    points = points[np.isfinite(points)]
    lon, lat = np.radians(points.real), np.radians(points.imag)
    equatorial, polar = np.sum(np.cos(lat) * np.exp(1j * lon)), np.sum(np.sin(lat))
    return np.degrees(np.angle(equatorial)), np.degrees(np.arctan2(polar, abs(equatorial)))


def _scale_error(crs: CRS, x: float, y: float) -> float:
    """Compare a kilometre east and north on the map with the same steps on the ground."""
    step = 1000 / crs.axis_info[0].unit_conversion_factor
    lon, lat = reproject([x, x + step, x], [y, y, y + step], crs, WGS84)
    ground = Geod(ellps="WGS84").inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])[2]
    return float(np.max(np.abs(1000 / ground - 1)))
