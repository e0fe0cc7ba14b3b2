"""Writing grids as CF NetCDF or GeoTIFF, and tables as CSV. Every write is atomic."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .columns import unused_name
from .errors import InputError
from .files import PathLike, atomic_path
from .grid_reader import grid_variables, read_grid
from .grids import CRS_COORDINATE, cell_size, grid_crs, grid_times, make_grid
from .times import format_time

# Takes a variable's position, a layer, the first row and a block of rows.
_Store = Callable[[int, int, int, NDArray[Any]], None]
_Variables = Mapping[str, Mapping[str, str]]


class GridWriter:
    """Write grids a block of rows at a time, so that a large map is never whole in memory.

    The file appears when the ``with`` block ends without an error. Cells never written are NaN.

    Parameters
    ----------
    path
        Ends in .nc or .tif. A GeoTIFF has a band for each name and time.
    like
        A grid with the cells, times and CRS wanted.
    names
        The variables, or a mapping from each to its attributes, such as ``units``.
    dtype
        The floating-point type to store.
    """

    def __init__(
        self,
        path: PathLike,
        like: xr.DataArray | xr.Dataset,
        names: Sequence[str] | _Variables,
        *,
        dtype: DTypeLike = "float32",
    ) -> None:
        self._path, self._like, self._dtype = Path(path), like, np.dtype(dtype)
        self._variables = names if isinstance(names, Mapping) else {name: {} for name in names}
        if self._path.suffix.lower() not in _FORMATS:
            raise InputError(f"{path}: a grid is written to a name that ends in .nc or .tif.")

    def __enter__(self) -> GridWriter:
        with ExitStack() as stack:
            partial = stack.enter_context(atomic_path(self._path))
            partial.touch()
            create = _FORMATS[self._path.suffix.lower()]
            self._store = stack.enter_context(
                create(partial, self._like, self._variables, self._dtype)
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def write(self, rows: slice, blocks: Mapping[str, ArrayLike], time: int | None = None) -> None:
        """Store a block of whole rows for each name, in the layer numbered `time` if any."""
        if time is None and self._like.sizes.get("time", 1) > 1:
            raise ValueError("This grid has times: say which layer the rows belong to.")
        start, stop, _ = rows.indices(self._like.sizes["y"])
        for name, block in blocks.items():
            values = np.asarray(block, self._dtype).reshape(stop - start, self._like.sizes["x"])
            self._store(list(self._variables).index(name), time or 0, start, values)


def write_grid(data: xr.DataArray | xr.Dataset, path: PathLike) -> Path:
    """Write a grid, or a dataset of grids on the same cells, as NetCDF (.nc) or GeoTIFF (.tif)."""
    if isinstance(data, xr.DataArray):
        grids = {str(data.name or "value"): read_grid(data, missing=())}
    else:
        grids = {name: read_grid(data, name, missing=()) for name in grid_variables(data)}
    if not grids:
        raise InputError(f"Nothing to write to {path}: the dataset has no variable on a grid.")
    like = max(grids.values(), key=lambda grid: grid.ndim)
    attributes = {
        name: {key: str(grid.attrs[key]) for key in ("units", "long_name") if key in grid.attrs}
        for name, grid in grids.items()
    }
    dtype = np.result_type(np.float32, *(grid.dtype for grid in grids.values()))
    with GridWriter(path, like, attributes, dtype=dtype) as writer:
        for layer in range(like.sizes.get("time", 1)):
            blocks = {k: v.values[layer] if v.ndim == 3 else v.values for k, v in grids.items()}
            writer.write(slice(None), blocks, time=layer)
    return Path(path)


def write_table(frame: pd.DataFrame, path: PathLike) -> Path:
    """Write a table as UTF-8 CSV in which a spreadsheet will find no formula.

    Text that starts with =, +, - or @ gets a leading apostrophe, unless it is only numbers. The
    index is written if it has a name or holds labels.
    """
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    safe = frame.set_axis(range(frame.shape[1]), axis="columns")
    for position, column in safe.items():
        if column.dtype.kind in "OSU":
            changed = {text: _inert(text) for text in column.unique() if _inert(text) is not text}
            safe[position] = column.astype(object).replace(changed) if changed else column
    with atomic_path(path) as partial:
        # With this line ending, a cell that holds either kind of line break is quoted.
        safe.to_csv(
            partial, index=False, header=[_inert(str(k)) for k in frame], lineterminator="\r\n"
        )
    return Path(path)


def _inert(text: Any) -> Any:
    if not isinstance(text, str) or not re.match(r"\s*[=+\-@]|[\t\r]", text):
        return text
    number = r"-?\d+(\.\d+)?(e[-+]?\d+)?"
    return text if re.fullmatch(f"{number}(,{number})?", text) else f"'{text}"


@contextmanager
def _library_errors() -> Iterator[None]:
    """HDF5 reports a failed write, as on a full disk, as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"the write failed, perhaps on a full disk ({error})") from error


@contextmanager
def _netcdf(
    path: Path, like: xr.DataArray | xr.Dataset, variables: _Variables, dtype: np.dtype[Any]
) -> Iterator[_Store]:
    import netCDF4

    crs, times = grid_crs(like), grid_times(like)
    x, y = like["x"].values, like["y"].values
    labelled = make_grid(np.zeros((1, 1)), x[:1], y[:1], crs=crs)
    axes = {"y": ("y", y, labelled["y"].attrs), "x": ("x", x, labelled["x"].attrs)}
    if times is not None:
        axes = {"time": ("time", times, {"axis": "T"})} | axes
    frame = xr.Dataset(coords=axes, attrs={"Conventions": "CF-1.9", "source": "tailfield"})
    if crs is not None:
        frame[CRS_COORDINATE] = ((), np.int32(0), labelled[CRS_COORDINATE].attrs)
    chunks = (1, min(len(y), max(2**16 // len(x), 1)), len(x))[-len(axes) :]
    with _library_errors():
        frame.to_netcdf(path, engine="netcdf4", encoding={k: {"_FillValue": None} for k in axes})
        file = netCDF4.Dataset(path, "a")
    stored: list[Any] = []

    def store(variable: int, layer: int, start: int, block: NDArray[Any]) -> None:
        rows = slice(start, start + len(block))
        with _library_errors():
            stored[variable][rows if times is None else (layer, rows)] = block

    try:
        with _library_errors():
            for name, attributes in variables.items():
                legal = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", name)[:60] or "value"
                variable = file.createVariable(
                    unused_name(legal, file.variables), dtype, tuple(axes),
                    compression="zlib", complevel=1, chunksizes=chunks, fill_value=np.nan,
                )  # fmt: skip
                variable.setncatts({"long_name": name, **attributes})
                if crs is not None:
                    variable.grid_mapping = CRS_COORDINATE
                stored.append(variable)
        yield store
    finally:
        with _library_errors():
            file.close()


@contextmanager
def _geotiff(
    path: Path, like: xr.DataArray | xr.Dataset, variables: _Variables, dtype: np.dtype[Any]
) -> Iterator[_Store]:
    import rasterio
    from rasterio.windows import Window

    crs, times = grid_crs(like), grid_times(like)
    x, y = like["x"].values, like["y"].values
    width, height = cell_size(like)
    stamps = [None] if times is None else [format_time(time) for time in times]
    with rasterio.open(
        path, "w", driver="GTiff", width=len(x), height=len(y), count=len(variables) * len(stamps),
        dtype=dtype, nodata=np.nan, crs=None if crs is None else crs.to_wkt(),
        transform=rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[-1] + height / 2),
        compress="deflate", zlevel=1, predictor=3, interleave="band", bigtiff="if_safer",
    ) as file:  # fmt: skip
        for band, (name, stamp) in enumerate(product(variables, stamps), start=1):
            file.set_band_description(band, name if stamp is None else f"{name} {stamp}")
            file.set_band_unit(band, variables[name].get("units", ""))
            if stamp is not None:
                file.update_tags(band, variable=name, time=stamp)

        def store(variable: int, layer: int, start: int, block: NDArray[Any]) -> None:
            window = Window(0, len(y) - start - len(block), len(x), len(block))
            file.write(block[::-1], variable * len(stamps) + layer + 1, window=window)

        yield store
    # GDAL only logs a failure to flush its last blocks, so prove that the file reads back.
    with rasterio.open(path) as file:
        for band in file.indexes:
            file.checksum(band)


_FORMATS = {".nc": _netcdf, ".nc4": _netcdf, ".tif": _geotiff, ".tiff": _geotiff}
