"""Reading a grid from a file or an xarray object."""

from typing import Any

import xarray as xr

from .coordinates import WGS84, parse_crs
from .errors import InputError, listing
from .files import existing_path
from .grids import grid_crs, make_grid

_AXES = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


def read_grid(source: Any, variable: str | None = None, *, crs: Any = None) -> xr.DataArray:
    """Read a grid with dims ([time,] y, x), ascending, with its CRS."""
    if not isinstance(source, xr.DataArray | xr.Dataset):
        path = existing_path(source)
        if path.suffix.lower() in (".tif", ".tiff"):
            import rioxarray

            source = rioxarray.open_rasterio(path, mask_and_scale=True).squeeze("band", drop=True)
        else:
            source = xr.load_dataset(path, decode_coords="all")
    if isinstance(source, xr.Dataset):
        names = [name for name, array in source.data_vars.items() if array.ndim > 1]
        if variable not in names and (variable or len(names) != 1):
            raise InputError(f"Choose a variable from {listing(names)}.")
        source = source[variable or names[0]]
    found = grid_crs(source)
    if mapping := source.encoding.get("grid_mapping"):
        found = (
            parse_crs(source[mapping].attrs.get("crs_wkt")) if mapping in source.coords else None
        )
    if renamed := {dim: _AXES[dim] for dim in source.dims if dim in _AXES}:
        source, found = source.rename(renamed), found or WGS84
    source = source.transpose(..., "y", "x")
    grid = make_grid(
        source.values,
        source["x"],
        source["y"],
        crs=found if crs is None else crs,
        time=source[source.dims[0]].values if source.ndim == 3 else None,
        name=source.name,
    )
    return grid.assign_attrs(source.attrs)
