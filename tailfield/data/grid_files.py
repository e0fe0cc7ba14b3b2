"""Opening NetCDF, Zarr and GeoTIFF files, so that only the variable asked for is read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .errors import InputError, listing, suggestion, warn
from .grids import CRS_COORDINATE
from .resources import require_memory, require_within
from .times import time_array

LONE_BAND = "tailfield_lone_band"

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FEWER_CELLS = "Read part of it with select=, or coarsen it"


def require_cells(count: float, itemsize: int, label: str) -> None:
    """Refuse a grid that is too large, before any of it is read."""
    require_within("cells", count, f"{label} has", _FEWER_CELLS)
    require_memory(3 * count * max(itemsize, 4), f"Reading {label}", _FEWER_CELLS)


def choose_variable(names: list[str], variable: Any, label: str) -> str:
    """Return the name asked for, overlooking case, or the only one."""
    if not names:
        raise InputError(f"{label} has no variable with two dimensions or more.")
    if variable is None and len(names) == 1:
        return names[0]
    if variable is None:
        raise InputError(f"{label} holds {listing(names, 30)}. Choose one with variable=.")
    alike = [name for name in names if name.casefold() == str(variable).strip().casefold()]
    if variable in names or len(alike) == 1:
        return variable if variable in names else alike[0]
    raise InputError(
        f"{label}: no variable {variable!r}.{suggestion(variable, names)} "
        f"The grids are {listing(names, 30)}."
    )


@contextmanager
def open_grids(path: Path) -> Iterator[xr.Dataset]:
    """Open a file as a dataset that is read on demand. Times are left for the caller to decode."""
    start = b""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zmetadata")):
            raise InputError(f"{path} is a folder, and not a Zarr group. Pass a file inside it.")
    else:
        with path.open("rb") as file:
            start = file.read(4)
        if not start.startswith((b"CDF", b"\x89HDF", *_TIFF)):
            mend = {b"GRIB": "Convert GRIB to NetCDF", b"\x1f\x8b\x08": "Unpack it"}.get(
                start if start == b"GRIB" else start[:3], "Convert it, or pass an xarray object"
            )
            raise InputError(f"{path} is not NetCDF, GeoTIFF or Zarr. {mend}.")
    try:
        if start in _TIFF:
            with _geotiff(path) as dataset:
                yield dataset
            return
        options: dict[str, Any] = {"engine": "netcdf4"}
        if path.is_dir():
            options = {"engine": "zarr", "consolidated": False}
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            dataset = xr.open_dataset(
                path.resolve(), decode_times=False, decode_timedelta=False, cache=False, **options
            )
        with dataset:
            if start.startswith(b"CDF"):
                _check_length(path, dataset)
            yield dataset
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be read, and may be cut short: {error}") from error


def _check_length(path: Path, dataset: xr.Dataset) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros."""
    needed = sum(
        variable.size * np.dtype(variable.encoding.get("dtype", variable.dtype)).itemsize
        for variable in dataset.variables.values()
    )
    if (size := path.stat().st_size) < needed:
        raise InputError(
            f"{path} is cut short: it has {size:,} bytes, and its variables need {needed:,}. "
            "Copy it again."
        )


class _Bands(xr.backends.BackendArray):
    """Some bands of an open GeoTIFF, as (band, y, x), unpacked and masked when they are read."""

    def __init__(self, file: Any, bands: list[int]) -> None:
        self._file, self._bands = file, np.array(bands)
        self.shape = (len(bands), file.height, file.width)
        self.dtype = np.result_type(np.float32, file.dtypes[0])

    def __getitem__(self, key: Any) -> Any:
        from xarray.core import indexing

        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        picked = [np.atleast_1d(np.arange(n)[k]) for n, k in zip(self.shape, key, strict=True)]
        window = tuple((int(axis[0]), int(axis[-1]) + 1) for axis in picked[1:])
        bands = self._bands[picked[0]].tolist()
        values = self._file.read(bands, window=window, out_dtype=self.dtype)
        for layer, band in zip(values, bands, strict=True):
            layer[self._file.read_masks(band, window=window) == 0] = np.nan
            layer *= self._file.scales[band - 1]
            layer += self._file.offsets[band - 1]
        steps = [slice(None, None, k.step) if isinstance(k, slice) else 0 for k in key]
        return values[0 if steps[0] == 0 else slice(None), steps[1], steps[2]]


@contextmanager
def _geotiff(path: Path) -> Iterator[xr.Dataset]:
    """Each band is a variable, unless its tags make it one time of a variable."""
    import rasterio
    from xarray.core.indexing import LazilyIndexedArray

    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        file = rasterio.open(path.resolve(), driver="GTiff")
    with file:
        place = file.transform
        if abs(place.b) + abs(place.d) > 1e-9 * abs(place.a):
            raise InputError(f"{path} is rotated. Make it north-up first, with gdalwarp.")
        if place.is_identity and file.crs is None:
            warn(f"{path} has no georeferencing, so its coordinates count cells.")
            place = rasterio.Affine(1, 0, -0.5, 0, -1, file.height - 0.5)
        coords: dict[str, Any] = {
            "x": place.c + place.a * (np.arange(file.width) + 0.5),
            "y": place.f + place.e * (np.arange(file.height) + 0.5),
        }
        if file.crs is not None:
            coords[CRS_COORDINATE] = ((), 0, {"crs_wkt": file.crs.to_wkt(version="WKT2_2019")})
        groups: dict[str, list[int]] = {}
        for band, description in zip(file.indexes, file.descriptions, strict=True):
            tags = file.tags(band)
            if "time" in tags and "variable" in tags:
                groups.setdefault(tags["variable"], []).append(band)
            else:
                unique = description and file.descriptions.count(description) == 1
                name = description if unique and description not in coords else f"band_{band}"
                groups[name] = [band]
        variables = {}
        for name, bands in groups.items():
            units = {"units": file.units[bands[0] - 1]} if file.units[bands[0] - 1] else {}
            data = LazilyIndexedArray(_Bands(file, bands))
            variables[name] = xr.Variable(("time", "y", "x"), data, units)
            if "variable" in (tags := file.tags(bands[0])) and "time" in tags:
                coords["time"] = _stamps([file.tags(band)["time"] for band in bands])
            else:
                variables[name] = variables[name][0]
        yield xr.Dataset(variables, coords, {LONE_BAND: file.count == 1})


def _stamps(texts: list[str]) -> Any:
    dated = any("-" in text[1:] for text in texts)
    return time_array(np.array(texts, dtype=str if dated else float))
