"""Reading a grid from a file or an xarray object."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .calendars import decode_times, is_time
from .coordinates import parse_crs
from .errors import InputError, listing, plural, suggestion
from .files import existing_path
from .georeference import Placement, degrees_axis, place, stated_crs
from .grid_files import LONE_BAND, choose_variable, open_grids, require_cells
from .grids import make_grid
from .model_grids import LAYER_DIMENSIONS, place_model_grid
from .raw_tables import Log
from .sentinels import screen, split_codes

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_SPENT = (*_PACKING, "nodata", "valid_range", "valid_min", "valid_max", "grid_mapping",
          "coordinates", "crs", "pyproj_srs", "proj4", "proj4_string")  # fmt: skip
_CODES_DECLARED = "tailfield_codes_declared"


def read_grid(
    source: Any,
    variable: str | None = None,
    *,
    crs: Any = None,
    select: Mapping[str, Any] | None = None,
    missing: Any = None,
) -> xr.DataArray:
    """Read a grid with dims ([time,] y, x), ascending, with its CRS and NaN for missing cells.

    Parameters
    ----------
    source
        A DataArray, a Dataset, or the path of a NetCDF, GeoTIFF or Zarr. CF, IOAPI (CMAQ) and WRF
        conventions are understood.
    variable
        Needed if there are several. Bands with no description are "band_1", "band_2" and so on.
        A GeoTIFF's only band takes the name given here, or none.
    crs
        The coordinate system, if the source lacks one or has it wrong, or "local" for none.
    select
        The part to read: for a dimension of the source, one label or a ``[first, last]`` pair, as
        in ``{"level": 850, "time": ["2004-06-01", "2004-06-10"]}``. A dimension with no labels is
        counted from 0.
    missing
        Codes that mean a missing value, besides those that the file declares. By default likely
        ones such as -9999 are found and left out with a warning; ``[]`` keeps every number.

    Examples
    --------
    >>> raw = xr.DataArray([[1, 2], [3, 4], [5, 6]], {"lon": [7, 8, 9], "lat": [51, 50]})
    >>> read_grid(raw).values
    array([[2., 4., 6.],
           [1., 3., 5.]])
    """
    if isinstance(source, xr.DataArray):
        log = Log(f"The grid {source.name!r}" if source.name else "The grid")
        return _read(source, xr.Dataset(), crs, select, missing, log)
    if isinstance(source, xr.Dataset):
        array = _variable(source, variable, "The dataset")
        return _read(array, source, crs, select, missing, Log(f"The grid {array.name!r}"))
    if isinstance(source, np.ndarray):
        raise InputError("A grid needs coordinates. Build one with tailfield.data.make_grid.")
    path = existing_path(source)
    with open_grids(path) as dataset:
        if dataset.attrs.get(LONE_BAND):  # Left unnamed, it can serve any lone covariate.
            array = _variable(dataset, None, str(path))
            described = {} if array.name == "band_1" else {"long_name": array.name}
            array = array.assign_attrs(described).rename(variable)
        else:
            array = _variable(dataset, variable, str(path))
        return _read(array, dataset, crs, select, missing, Log(str(path)))


def grid_variables(source: Any) -> list[str]:
    """List the grids in a dataset or a file."""
    if isinstance(source, xr.Dataset):
        return [
            str(name)
            for name, array in source.data_vars.items()
            if array.ndim > 1 and array.dtype.kind in "biuf" and not degrees_axis(array)
            if name != "TFLAG" and not str(name).endswith(("_bnds", "_bounds"))
        ]
    with open_grids(existing_path(source)) as dataset:
        return grid_variables(dataset)


def _variable(dataset: xr.Dataset, variable: Any, label: str) -> xr.DataArray:
    """Take one variable, with any longitudes and latitudes that the file left among the data."""
    exact = isinstance(variable, str) and variable in dataset.data_vars
    array = dataset[
        variable if exact else choose_variable(grid_variables(dataset), variable, label)
    ]
    places = {
        name: other.variable
        for name, other in dataset.data_vars.items()
        if name != array.name and set(other.dims) <= set(array.dims) and degrees_axis(other)
    }
    return array.assign_coords(places) if places else array


def _read(
    array: xr.DataArray, dataset: xr.Dataset, crs: Any, select: Any, missing: Any, log: Log
) -> xr.DataArray:
    if array.ndim < 2 or not array.size or array.dtype.kind not in "biuf":
        raise log.error(
            f"a grid needs numbers in two dimensions or more; found {array.dtype} with sizes "
            f"{dict(array.sizes)}."
        )
    if missing is None and array.encoding.get(_CODES_DECLARED):
        missing = ()
    array, system = place_model_grid(array, dataset, log.label, have_crs=crs is not None)
    system = (system or stated_crs(array, dataset, log)) if crs is None else parse_crs(crs)
    for dim in array.dims:
        if is_time(array, dim):
            array = decode_times(array, dim, log)
    array = _select(array, select, log)
    where = place(array, system, crs is not None and system is None, log)
    if where.crs is None and crs is None and (mapping := array.attrs.get("grid_mapping")):
        log.warn(f"its grid mapping {mapping!r} is not with it. Pass the whole dataset, or crs=.")
    array, time = _one_layer(array, where, log)
    require_cells(array.size, array.dtype.itemsize, log.label)
    values = _values(array.transpose(..., *where.dims), log)
    values = screen(values, split_codes(missing)[0], str(array.name or "values"), log, rarer=False)
    if where.cells is not None:
        flat = values.reshape(*values.shape[:-2], -1)
        values = np.where(where.cells < 0, np.nan, flat[..., where.cells])
    times = None if time is None else array[time].values
    name = None if array.name is None else str(array.name)
    try:
        grid = make_grid(values, where.x, where.y, crs=where.crs, time=times, name=name)
    except InputError as error:
        if str(error).startswith(log.label):
            raise
        raise log.error(str(error)) from None  # which adds the file's name
    grid.attrs = {
        key: value.strip() if isinstance(value, str) else value  # IOAPI pads its text
        for key, value in array.attrs.items()
        if key not in _SPENT
    }
    if missing is not None:
        grid.encoding[_CODES_DECLARED] = True  # Models read a grid again, and must not guess then.
    return grid


def _select(array: xr.DataArray, select: Any, log: Log) -> xr.DataArray:
    if not isinstance(select, Mapping | None):
        raise log.error(f'select is {select!r}, and must be like {{"level": 850}}.')
    for name, choice in (select or {}).items():
        timed = [dim for dim in array.dims if is_time(array, dim)]
        dim = timed[0] if name == "time" and name not in array.dims and timed else name
        if dim not in array.dims:
            raise log.error(
                f"no dimension {name!r}.{suggestion(name, array.dims)} "
                f"It has {listing(array.dims)}."
            )
        labels = array[dim].values
        ends = list(choice) if isinstance(choice, list | tuple) else [choice]
        kept = _between(labels, ends) if len(ends) in (1, 2) else []
        if not len(kept):
            raise log.error(
                f"select found nothing at {name} = {choice!r}. Give one label or [first, last], "
                f"from {labels[0]} to {labels[-1]}."
            )
        single = len(ends) == len(kept) == 1
        run = kept[-1] - kept[0] == len(kept) - 1
        array = array.isel(
            {dim: kept[0] if single else slice(kept[0], kept[-1] + 1) if run else kept}
        )
    return array


def _between(labels: NDArray[Any], ends: list[Any]) -> Any:
    """Find the labels from one end to the other. A date covers its whole day, month or year."""
    try:
        if labels.dtype.kind == "M":
            first, last = np.datetime64(str(ends[0])), np.datetime64(str(ends[-1]))
            return np.flatnonzero((labels >= first) & (labels < last + 1))
        if labels.dtype.kind in "iuf":
            low, high = sorted([float(ends[0]), float(ends[-1])])
            slack = 1e-7 * max(abs(low), abs(high))
            return np.flatnonzero((labels >= low - slack) & (labels <= high + slack))
    except (TypeError, ValueError):
        return []
    return np.flatnonzero(np.isin(labels.astype(str), ends))


def _one_layer(array: xr.DataArray, where: Placement, log: Log) -> tuple[xr.DataArray, Any]:
    """Remove every dimension but y, x and time, and return that of time if there is one."""
    others = [dim for dim in array.dims if dim not in where.dims]
    timed = sorted((dim for dim in others if is_time(array, dim)), key=lambda d: -array.sizes[d])
    time: Hashable | None = timed[0] if timed else None
    for dim in others:
        if dim == time:
            continue
        if array.sizes[dim] > 1 and dim in LAYER_DIMENSIONS:
            log.warn(
                f"of {array.sizes[dim]} layers, the lowest was read. Choose with "
                f'select={{"{dim}": 0}}.'
            )
        elif array.sizes[dim] > 1:
            raise log.error(
                f"besides x, y and time it has {dim!r}, of size {array.sizes[dim]}. Choose with "
                f'select={{"{dim}": {array[dim].values[:1].tolist()[0]!r}}}, or rename it to time.'
            )
        array = array.isel({dim: 0})
    return array, time


def _values(array: xr.DataArray, log: Log) -> NDArray[Any]:
    """Unpack integers, and turn what the source declares missing or invalid into NaN."""
    variable = array.variable
    if any(key in variable.attrs for key in _PACKING):
        variable = xr.Variable(variable.dims, variable.values, variable.attrs)
        bare = xr.Dataset({"v": variable})
        variable = xr.decode_cf(bare, decode_times=False, decode_timedelta=False)["v"].variable
    values, attributes, encoding = variable.values, variable.attrs, variable.encoding
    if values.dtype.kind != "f":
        values = values.astype(float)
    if isinstance(nodata := attributes.get("nodata"), int | float | np.number):
        values = np.where(values == nodata, np.nan, values)
    limits = attributes.get("valid_range", [attributes.get(f"valid_{k}") for k in ("min", "max")])
    # Only values fresh from a file are held to its range: arithmetic leaves the attribute behind.
    if "dtype" not in encoding or np.shape(limits) != (2,):
        return values
    for sign, limit in zip((-1, 1), limits, strict=True):
        if not isinstance(limit, int | float | np.number):
            continue
        if isinstance(limit, int | np.integer) or np.dtype(encoding["dtype"]).kind == "f":
            if "_Unsigned" in encoding:
                limit = int(limit) % 256 ** np.dtype(encoding["dtype"]).itemsize
            scale = float(encoding.get("scale_factor", 1))  # CF gives the range in packed values.
            limit = float(limit) * scale + float(encoding.get("add_offset", 0))
            sign *= int(np.sign(scale))
        invalid = sign * (values - limit) > 1e-6 * abs(limit)
        if count := int(invalid.sum()):
            log.warn(f"{plural(count, 'value')} outside its valid range taken as missing.")
            values = np.where(invalid, np.nan, values)
    return values
