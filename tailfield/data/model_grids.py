"""Grids that state their projection and times in a model's own way: IOAPI (CMAQ) and WRF.

The meaning of IOAPI's attributes is that given in its FDESC3.EXT, and of WRF's that used by
wrf-python. Both models take the Earth for a sphere of radius 6,370 km.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS, Proj

from .coordinates import WGS84
from .errors import InputError

SPHERE = "+R=6370000 +units=m"
LAYER_DIMENSIONS = ("LAY", "bottom_top", "bottom_top_stag")

_IOAPI = {
    2: "+proj=lcc +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT}",
    6: "+proj=stere +lat_0={pole} +lat_ts={P_BET} +lon_0={P_GAM}",
    7: "+proj=merc +lat_ts={P_ALP} +lon_0={P_GAM}",
    8: "+proj=tmerc +lat_0={P_ALP} +k_0={P_BET} +lon_0={P_GAM}",
    9: "+proj=aea +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT}",
    10: "+proj=laea +lat_0={P_ALP} +lon_0={P_GAM}",
}
_WRF = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lon_0={STAND_LON} +lat_0={MOAD_CEN_LAT}",
    2: "+proj=stere +lat_0={pole} +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
    3: "+proj=merc +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
}


class _Attributes(dict[str, float]):
    """A file's numeric attributes, which name the one that is missing."""

    def __init__(self, attributes: Mapping[Any, Any], label: str) -> None:
        numeric = {k: np.ravel(v) for k, v in attributes.items() if not isinstance(v, str)}
        super().__init__(
            {k: float(v[0]) for k, v in numeric.items() if v.size == 1 and v.dtype.kind in "iuf"}
        )
        self._label = label

    def __missing__(self, key: str) -> float:
        raise InputError(f"{self._label} lacks the attribute {key}, which places its grid.")


def place_model_grid(
    array: xr.DataArray, dataset: xr.Dataset, label: str, *, have_crs: bool
) -> tuple[xr.DataArray, CRS | None]:
    """Give IOAPI or WRF output its coordinates and CRS. Anything else comes back as it is."""
    attributes = _Attributes(dataset.attrs | array.attrs, label)
    if "GDTYP" in attributes and {"ROW", "COL"} <= set(array.dims):
        array = _ioapi_times(array, dataset, attributes)
        return _ioapi(array, attributes, label, have_crs)
    if any(str(dim).startswith("west_east") for dim in array.dims):
        array = _wrf_times(array, dataset)
        if "MAP_PROJ" in attributes:
            return _wrf(array, attributes, label)
    return array, None


def _ioapi(
    array: xr.DataArray, given: _Attributes, label: str, have_crs: bool
) -> tuple[xr.DataArray, CRS | None]:
    for dim, size in (("COL", "NCOLS"), ("ROW", "NROWS")):
        if array.sizes[dim] != given.get(size, array.sizes[dim]):
            raise InputError(
                f"{label} has {array.sizes[dim]} along {dim}, and its attributes say "
                f"{given[size]:.0f}, so its place is unknown. Read the whole file, then cut it."
            )
    # XORIG and YORIG are the outer corner of the first cell.
    x = given["XORIG"] + given["XCELL"] * (np.arange(array.sizes["COL"]) + 0.5)
    y = given["YORIG"] + given["YCELL"] * (np.arange(array.sizes["ROW"]) + 0.5)
    kind, crs = round(given["GDTYP"]), None
    if kind == 1:
        crs = WGS84
    elif kind == 5:
        crs = CRS(f"+proj=utm +zone={round(given['P_ALP'])} +datum=NAD83")
        x, y = x + given["XCENT"], y + given["YCENT"]
    elif kind in _IOAPI:
        given["pole"] = 90 * np.sign(given["P_ALP"])
        text = f"{_IOAPI[kind].format_map(given)} {SPHERE}"
        east, north = Proj(text)(given["XCENT"], given["YCENT"])  # the point that is (0, 0)
        crs = CRS(f"{text} +x_0={0 - round(east, 4)} +y_0={0 - round(north, 4)}")
    elif not have_crs:
        raise InputError(f"{label} has the IOAPI projection GDTYP={kind}. Pass it as crs=.")
    return array.assign_coords(COL=x, ROW=y), crs


def _ioapi_times(array: xr.DataArray, dataset: xr.Dataset, given: _Attributes) -> xr.DataArray:
    """Dates are YYYYDDD and clock times HHMMSS, in UTC. A step of 0 means no time."""
    if "TSTEP" not in array.dims or "TSTEP" in array.coords:
        return array
    if given.get("TSTEP") == 0 and array.sizes["TSTEP"] == 1:
        return array.squeeze("TSTEP")
    if "TFLAG" in dataset:
        days, clocks = dataset["TFLAG"].values[:, 0].astype(np.int64).T
        elapsed = _seconds(clocks)
    else:
        days = np.full(array.sizes["TSTEP"], int(given["SDATE"]))
        elapsed = _seconds(given["STIME"]) + np.arange(len(days)) * _seconds(given["TSTEP"])
    dates = pd.to_datetime(days.astype(str), format="%Y%j", errors="coerce")
    return array.assign_coords(TSTEP=dates + pd.to_timedelta(elapsed, unit="s"))


def _seconds(clock: Any) -> Any:
    return clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100


def _wrf(array: xr.DataArray, given: _Attributes, label: str) -> tuple[xr.DataArray, CRS | None]:
    kind = round(given["MAP_PROJ"])
    if kind not in _WRF:
        return array, None  # a latitude-longitude grid, which XLONG and XLAT describe
    given["pole"] = -90 if given["TRUELAT1"] < 0 else 90
    if kind == 1 and abs(given.get("TRUELAT2", 99)) > 90:
        given["TRUELAT2"] = given["TRUELAT1"]
    crs = CRS(f"{_WRF[kind].format_map(given)} {SPHERE}")
    if any(str(name).startswith("XLONG") for name in array.coords):
        return array, crs  # They place the grid even if it has been cut.
    centre = Proj(crs)(given["CEN_LON"], given["CEN_LAT"])
    for stem, middle, step in zip(("west_east", "south_north"), centre, ("DX", "DY"), strict=True):
        dim = stem if stem in array.dims else f"{stem}_stag"
        size, edges = (
            array.sizes[dim],
            given.get(f"{stem.upper().replace('_', '-')}_GRID_DIMENSION"),
        )
        if edges is not None and size != edges - (dim == stem):
            raise InputError(f"{label} has been cut along {dim}. Keep XLONG and XLAT with it.")
        array = array.assign_coords(
            {dim: middle + given[step] * (np.arange(size) - (size - 1) / 2)}
        )
    return array, crs


def _wrf_times(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    if "Time" not in array.dims or "Time" in array.coords:
        return array
    if "Times" not in dataset:
        return (
            array.assign_coords(Time=array["XTIME"].variable) if "XTIME" in array.coords else array
        )
    rows = dataset["Times"].values.astype(str).reshape(array.sizes["Time"], -1)
    times = pd.to_datetime(
        ["".join(row) for row in rows], format="%Y-%m-%d_%H:%M:%S", errors="coerce"
    )
    if len(times) == 1 and times.hasnans:  # geogrid's fixed fields are dated 0000-00-00
        return array.squeeze("Time")
    return array.assign_coords(Time=times)
