"""The one file format for fits and checkpoints: a zip of a JSON manifest and NumPy arrays."""

from __future__ import annotations

import hashlib
import json
import zipfile
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tailfield.core.encoding import Decoder, Encoder
from tailfield.core.typing import Array
from tailfield.data import InputError, atomic_path, require_memory

if TYPE_CHECKING:
    from tailfield.core.model import Fit

FORMAT = "tailfield"
FORMAT_VERSION = 1

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, ImportError)


def write_archive(value: Any, path: str | Path) -> None:
    """Write a storable value to `path`, atomically."""
    encode = Encoder()
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": version("tailfield"),
        "content": encode(value),
    }
    with (
        atomic_path(Path(path)) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False))
        for name, array in encode.arrays.items():
            with archive.open(f"arrays/{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: str | Path) -> Any:
    """Read what `write_archive` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size, f"Loading {path}", "Load it on a larger machine.")
            manifest = json.loads(archive.read("manifest.json"))
            _check_version(manifest, path)
            return Decoder(lambda name: _read_array(archive, name))(manifest["content"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path} is truncated, damaged or not a tailfield file ({error}). "
            "Copy it again from its source, or fit the model again."
        ) from error


def _check_version(manifest: dict[str, Any], path: str | Path) -> None:
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {manifest['format_version']}, from a newer tailfield "
            f"({manifest['written_by']}); this one reads up to {FORMAT_VERSION}. Upgrade tailfield."
        )


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"arrays/{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def load(path: str | Path) -> Fit:
    """Read a fit written by `Fit.save`. It needs none of the original files, and runs no code."""
    from tailfield.core.model import Fit

    fit = read_archive(path)
    if not isinstance(fit, Fit):
        raise InputError(f"{path} holds a checkpoint, not a fit. Load a file from `fit.save`.")
    return fit


def fingerprint(*values: Any) -> str:
    """A hash of the values' content and of tailfield's version."""
    text = json.dumps([version("tailfield"), Encoder()(values)])
    return hashlib.sha256(text.encode()).hexdigest()[:32]
