"""Finding input files, and writing outputs so that a failure leaves earlier ones whole."""

import errno
import hashlib
import os
import re
import secrets
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError, suggestion

PathLike = str | os.PathLike[str]

_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def existing_path(source: PathLike) -> Path:
    """Return the path of a local file or folder that exists and may be read."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected the path of a file, and got a {type(source).__name__}.")
    if re.match(r"[A-Za-z][\w+]+://|/vsi[a-z0-9_]+/", str(source)):
        raise InputError(f"{source} is not a local file. Download it, and pass its path.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path.expanduser needs a home folder)
    try:
        path.stat()
    except FileNotFoundError:
        siblings = path.parent.glob("*")
        hint = suggestion(path.name, (sibling.name for sibling in siblings))
        raise InputError(f"{path}: no such file.{hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)[:200]!r} cannot be opened: {error}") from error
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a pipe or a device. Save its contents to a file first.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it.")
    return path


def safe_name(text: str) -> str:
    """Turn any text into a file name that stays inside its folder on every system.

    Letters, digits, hyphens and underscores are kept, and spaces become underscores. If anything
    else had to go, a short digest of the text is added so that different names stay different.

    >>> safe_name("no proxy")
    'no_proxy'
    >>> safe_name("../up")
    'up-8c722b'
    """
    spaced = unicodedata.normalize("NFC", text).replace(" ", "_")
    kept = re.sub(r"[^\w-]+", "_", spaced).strip("_-")[:48]
    if kept and kept == spaced and not _WINDOWS_DEVICES.fullmatch(kept):
        return kept
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
    return f"{kept or 'unnamed'}-{digest}"


def require_writable(folder: PathLike) -> Path:
    """Make a folder if it is missing, prove that a file can be written there, and return it."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise _write_error(folder, error) from error
    return folder


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only if the block succeeds.

    The temporary file is in the same folder, which is made if it is missing, and has the same
    suffix. A full disk or an unwritable folder raises `InputError`.
    """
    path = Path(path)
    partial = path.with_name(f".{path.stem[:48]}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise _write_error(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _write_error(path: Path, error: OSError) -> InputError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        cause = "the disk is full. Free some space or choose another folder"
    elif error.errno in (errno.EEXIST, errno.ENOTDIR):
        cause = "a file stands where a folder is needed. Choose another folder"
    else:
        cause = f"{error.strerror or error}. Choose a folder that can be written to and has space"
    return InputError(f"Cannot write {path}: {cause}. Earlier results are untouched.")
