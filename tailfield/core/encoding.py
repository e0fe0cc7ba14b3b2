"""Turn values into JSON and named arrays, and back. docs/formats.md gives the layout."""

from __future__ import annotations

import dataclasses
import datetime
import hashlib
import importlib
import math
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from scipy import sparse

from tailfield.core.records import REGISTRY, stored_name
from tailfield.core.typing import Array
from tailfield.data import Columns, InputError, Plane, Stations

# A class that is renamed or moved is listed here, old name to new, so that old files still open.
MOVED: dict[str, str] = {}

_OWN_MODULE = re.compile(r"tailfield(\.[a-z][a-z_0-9]*)+")


class Encoder:
    """Encodes a value as JSON, gathering its numeric arrays in `arrays` under their hashes."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            dated = value.dtype.kind in "mM"
            return {"scalar": self(np.asarray(value))} if dated else self(value.item())
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        kind, content = self._container(value) or self._labelled(value) or self._other(value)
        return {kind: content}

    def _container(self, value: Any) -> tuple[str, Any] | None:
        if isinstance(value, np.ndarray):
            if value.dtype.kind == "O":
                return "objects", [value.shape, [self(item) for item in value.ravel()]]
            digest = hashlib.sha256(f"{value.dtype.str}{value.shape}".encode())
            digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            name = digest.hexdigest()[:32]
            self.arrays[name] = value
            return "array", name
        if isinstance(value, tuple | list):
            return "list" if isinstance(value, list) else "tuple", [self(item) for item in value]
        if isinstance(value, dict):
            return "dict", [[self(key), self(item)] for key, item in value.items()]
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return "sparse", self([value.format, rows.shape, rows.data, rows.indices, rows.indptr])
        return None

    def _labelled(self, value: Any) -> tuple[str, Any] | None:
        if isinstance(value, Stations):
            return "stations", self([value.frame, value.columns._asdict(), value.crs, value.notes])
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            geometry = getattr(value, "active_geometry_name", None)
            spatial = self([geometry, value.crs] if geometry else None)
            return "frame", [self(list(value.columns)), columns, self(value.index), spatial]
        if isinstance(value, pd.Series):
            return "series", [self(value.name), self._column(value), self(value.index)]
        if isinstance(value, pd.RangeIndex):
            return "range", [value.start, value.stop, value.step]
        if isinstance(value, pd.Index):
            levels = [value.get_level_values(level) for level in range(value.nlevels)]
            return "index", [self(list(value.names)), [self._column(item) for item in levels]]
        if isinstance(value, xr.DataArray):
            coords = {name: _parts(item) for name, item in value.coords.items()}
            return "grid", self([value.name, _parts(value), coords, _grid_mapping(value)])
        if isinstance(value, xr.Dataset):
            return "dataset", self([dict(value.data_vars), value.attrs])
        return None

    def _column(self, column: Any) -> list[Any]:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            return [None, self(column.to_numpy()), None]
        codes, levels = pd.factorize(np.asarray(column, dtype=object))
        return [str(column.dtype), self(codes), self(list(levels))]

    def _other(self, value: Any) -> tuple[str, Any]:
        name = stored_name(type(value))
        if name in REGISTRY:
            fields = dataclasses.fields(value)
            return "record", [name, {f.name: self(getattr(value, f.name)) for f in fields}]
        if isinstance(value, Plane):
            return "plane", self(value.crs)
        if isinstance(value, pyproj.CRS):
            return "crs", value.to_wkt()
        if isinstance(value, shapely.Geometry):
            return "geometry", value.wkb_hex
        if value is pd.NaT or value is pd.NA:
            return "float", "nan"
        if isinstance(value, datetime.date):
            return "timestamp", value.isoformat()
        if isinstance(value, datetime.timedelta):
            return "timedelta", pd.Timedelta(value).isoformat()
        if isinstance(value, PurePath | datetime.time):
            return "text", str(value)
        if isinstance(value, bytes):
            return "bytes", value.hex()
        if isinstance(value, Mapping):
            return "dict", self(dict(value))["dict"]
        raise TypeError(f"A {type(value).__name__} cannot be stored: use arrays or a Record.")


def _parts(array: xr.DataArray) -> list[Any]:
    return [array.dims, array.to_numpy(), dict(array.attrs)]


def _grid_mapping(array: xr.DataArray) -> dict[str, Any]:
    return {key: item for key, item in array.encoding.items() if key == "grid_mapping"}


class Decoder:
    """The inverse of `Encoder`. It builds only plain data and registered records."""

    def __init__(self, read_array: Callable[[str], Array]) -> None:
        self._read_array = read_array

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "float":
                return float(content)
            case "text":
                return content
            case "bytes":
                return bytes.fromhex(content)
            case "scalar":
                return self(content)[()]
            case "array":
                return self._read_array(content)
            case "objects":
                shape, items = content
                return np.fromiter(map(self, items), dtype=object).reshape(shape)
            case "list":
                return [self(item) for item in content]
            case "tuple":
                return tuple(self(item) for item in content)
            case "dict":
                return {self(key): self(item) for key, item in content}
            case "sparse":
                layout, shape, *arrays = self(content)
                matrix = sparse.csr_array(tuple(arrays), shape=shape)
                matrix.check_format()
                return matrix.asformat(layout)
            case "record":
                name, fields = content
                return _record_class(name)(**{key: self(item) for key, item in fields.items()})
            case "plane":
                return Plane(crs=self(content))
            case "crs":
                return pyproj.CRS.from_wkt(content)
            case "geometry":
                return shapely.from_wkb(content)
            case "timestamp":
                return pd.Timestamp(content)
            case "timedelta":
                return pd.Timedelta(content)
        return self._labelled(kind, content)

    def _labelled(self, kind: str, content: Any) -> Any:
        match kind:
            case "stations":
                frame, columns, crs, notes = self(content)
                return Stations(frame, Columns(**columns), crs, notes)
            case "frame":
                return self._frame(*content)
            case "series":
                name, column, index = content
                return self._column(*column).set_axis(self(index)).rename(self(name))
            case "range":
                return pd.RangeIndex(*content)
            case "index":
                names, levels = self(content[0]), [self._column(*level) for level in content[1]]
                if len(levels) > 1:
                    return pd.MultiIndex.from_arrays(levels, names=names)
                return pd.Index(levels[0], name=names[0])
            case "grid":
                name, (dims, values, attrs), coords, encoding = self(content)
                coords = {key: tuple(parts) for key, parts in coords.items()}
                grid = xr.DataArray(values, coords=coords, dims=dims, name=name, attrs=attrs)
                grid.encoding.update(encoding)
                return grid
            case "dataset":
                variables, attrs = self(content)
                return xr.Dataset(variables, attrs=attrs)
        raise ValueError(f"unknown kind of value {kind!r}")

    def _column(self, dtype: str | None, values: Any, levels: Any) -> pd.Series:
        if dtype is None:
            return pd.Series(self(values))
        items = np.fromiter([*self(levels), None], dtype=object)[self(values)]
        return pd.Series(items, dtype=object).astype(object if dtype == "geometry" else dtype)

    def _frame(self, names: Any, columns: Any, index: Any, spatial: Any) -> pd.DataFrame:
        labels = self(index)
        content = {place: self._column(*column) for place, column in enumerate(columns)}
        frame = pd.DataFrame(content, index=pd.RangeIndex(len(labels)))
        frame = frame.set_axis(self(names), axis=1).set_axis(labels)
        if spatial is None:
            return frame
        import geopandas

        geometry, crs = self(spatial)
        return geopandas.GeoDataFrame(frame, geometry=geometry, crs=crs)


def _record_class(name: str) -> type:
    name = MOVED.get(name, name)
    module = name.partition(":")[0]
    if name not in REGISTRY and _OWN_MODULE.fullmatch(module):
        importlib.import_module(module)
    if name not in REGISTRY:
        raise InputError(
            f"The file holds a {name!r}, which is not part of tailfield. "
            "Import the module that defines it, then load the file again."
        )
    return REGISTRY[name]
