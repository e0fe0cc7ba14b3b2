"""Vector files: GeoPackage, GeoJSON, shapefile (zipped or not), FlatGeobuf and GeoParquet."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .coordinates import parse_crs
from .decoding import SMALLER, zip_members
from .errors import InputError, listing, suggestion
from .files import existing_path
from .resources import require_memory, require_within

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_MAGIC = {b"SQLite format 3": "GPKG", b"\0\0\x27\x0a": "ESRI Shapefile", b"fgb\x03": "FlatGeobuf"}


def read_shapes(source: Any, *, layer: str | None = None, crs: Any = None) -> GeoDataFrame:
    """Read points, lines or polygons, with their attributes.

    Parameters
    ----------
    source
        The path of a vector file, a GeoDataFrame or a GeoSeries.
    layer
        Needed if the file has several.
    crs
        The coordinate system, if the source lacks one or has it wrong. "local" removes it.
    """
    import geopandas

    if isinstance(source, geopandas.GeoSeries):
        source = geopandas.GeoDataFrame(geometry=source)
    if isinstance(source, geopandas.GeoDataFrame):
        shapes, label = source, "The shapes"
    else:
        path = existing_path(source)
        shapes, label = _from_file(path, layer), str(path)
    if not isinstance(shapes, geopandas.GeoDataFrame) or shapes.active_geometry_name is None:
        raise InputError(f"{label} has no geometry. Its columns are {listing(shapes.columns)}.")
    if (shapes.geometry.isna() | shapes.geometry.is_empty).all():
        raise InputError(f"{label} holds no shapes.")
    if crs is not None:
        shapes = shapes.set_crs(parse_crs(crs), allow_override=True)
    west, south, east, north = shapes.total_bounds
    degrees = max(-west, east) <= 360.001 and max(-south, north) <= 90.001
    if shapes.crs is not None and shapes.crs.is_geographic and not degrees:
        raise InputError(
            f"{label} runs from ({west:,.7g}, {south:,.7g}) to ({east:,.7g}, {north:,.7g}), which "
            "cannot be longitude and latitude. Pass its true crs to read_shapes."
        )
    return shapes


def vector_driver(path: Path) -> str | None:
    """Name a vector file's format from its first bytes, or return `None` if it is not one."""
    with path.open("rb") as file:
        start = file.read(200)
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return "GeoJSON"
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with _errors(path), zipfile.ZipFile(path) as archive:
            names = [member.filename.lower() for member in zip_members(archive, path)]
        return "ESRI Shapefile" if any(name.endswith(".shp") for name in names) else None
    return next((driver for magic, driver in _MAGIC.items() if start.startswith(magic)), None)


def layer_fields(path: Path) -> dict[str, list[str]]:
    """List the layers of a vector file, each with its fields, after checking their size."""
    import pyogrio

    require_memory(6 * path.stat().st_size, f"Reading {path}", SMALLER)
    layers = {}
    with _errors(path):
        for name, _ in pyogrio.list_layers(_address(path)):
            info = pyogrio.read_info(_address(path), layer=name)
            require_within("rows", info["features"], f"{path} has", SMALLER)
            layers[str(name)] = list(info["fields"])
    layers.pop("layer_styles", None)  # what QGIS adds
    return layers


def read_layer(path: Path, layer: str, encoding: str | None = None) -> Any:
    """Read one layer, as a GeoDataFrame if it has geometry."""
    import pyogrio

    options = {"DATE_AS_STRING": "YES"} if vector_driver(path) == "GeoJSON" else {}
    with _errors(path):
        return pyogrio.read_dataframe(_address(path), layer=layer, encoding=encoding, **options)


def read_parquet(path: Path) -> Any:
    """Read a Parquet file, as a GeoDataFrame if it has geometry."""
    import pyarrow
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(path)
        require_within("rows", about.num_rows, f"{path} has", SMALLER)
        require_within("columns", about.num_columns, f"{path} has", SMALLER)
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        require_within("decompressed_bytes", unpacked, f"{path} unpacks to", SMALLER)
        cells = about.num_rows * about.num_columns
        require_memory(2 * unpacked + 24 * cells, f"Reading {path}", SMALLER)
        if b"geo" in (about.metadata or {}):
            import geopandas

            return geopandas.read_parquet(path)
        return pyarrow.parquet.ParquetFile(path).read(use_threads=False).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Copy it again.") from error


def _from_file(path: Path, layer: str | None) -> Any:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Pass the .shp or other vector file inside it.")
    require_within("file_bytes", path.stat().st_size, f"{path} is", SMALLER)
    if path.suffix.lower() in (".parquet", ".geoparquet"):
        return read_parquet(path)
    if vector_driver(path) is None:
        raise InputError(
            f"{path} is not a GeoPackage, GeoJSON, shapefile, FlatGeobuf or GeoParquet file."
        )
    layers = list(layer_fields(path))
    if layer not in layers and (layer is not None or len(layers) != 1):
        hint = "" if layer is None else f" There is no {layer!r}.{suggestion(layer, layers)}"
        raise InputError(f"{path} has the layers {listing(layers)}.{hint} Choose with layer=.")
    return read_layer(path, layer or layers[0])


def _address(path: Path) -> str:
    """Hold GDAL to GeoJSON: other JSON formats that it knows can name further files to open."""
    prefix = "GeoJSON:" if vector_driver(path) == "GeoJSON" else ""
    return prefix + str(path.resolve())


@contextmanager
def _errors(path: Path) -> Iterator[None]:
    from pyogrio.errors import DataLayerError, DataSourceError
    from shapely.errors import GEOSException

    try:
        yield
    except (
        DataSourceError, DataLayerError, GEOSException, UnicodeError, zipfile.BadZipFile
    ) as error:  # fmt: skip
        mend = " A shapefile needs its .shx and .dbf beside it." * (path.suffix.lower() == ".shp")
        raise InputError(f"{path} cannot be read as a vector file: {error}{mend}") from error
