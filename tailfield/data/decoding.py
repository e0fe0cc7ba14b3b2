"""From a file on disk to UTF-8: unpacking within the limits, and finding the encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from .errors import InputError, listing, warn
from .files import PathLike, existing_path
from .resources import limits, require_memory, require_within

SMALLER = "Cut it to the period, area and columns needed"

_CHUNK = 2**23
_PACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
# Bytes that are not UTF-8 decode to these surrogates; the table gives their Windows meaning.
_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """Return the text of a small file, however it was encoded, with plain line ends."""
    path = existing_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a text file is needed.")
    require_within("text_bytes", path.stat().st_size, f"{path} is", "Check that it is the one")
    data, guess = to_utf8(path.read_bytes(), str(path), encoding)
    if guess:
        warn(f"{path}: not UTF-8, so read as {guess}. If letters look wrong, save it as UTF-8.")
    return data.decode().replace("\r\n", "\n").replace("\r", "\n")


def load_table_bytes(path: Path) -> bytes:
    """Read and unpack a text table, stopping as soon as it is plain that it is past a limit."""
    chunks, size, lines, cells = [], 0, 0, 0
    with path.open("rb") as raw, _unpacked(raw, path) as (stream, known_size):
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            size += len(chunk)
            lines += chunk.count(b"\n") or chunk.count(b"\r")
            sample = chunk[: 2**16]
            cells += max(map(sample.count, (b",", b";", b"\t"))) * len(chunk) // len(sample)
            scale = known_size / size if known_size else path.stat().st_size / raw.tell()
            # Project to the whole file, with a margin since its start may not be typical.
            for verb, factor in (("", 1.0), (" about", scale)):
                margin = 1.25 if verb else 1.0
                if size * factor > margin * limits.decompressed_bytes:
                    what = f"{path} unpacks to{verb}"
                    require_within("decompressed_bytes", size * factor, what, SMALLER)
                if (lines - 1) * factor > margin * limits.rows:
                    require_within("rows", (lines - 1) * factor, f"{path} has{verb}", SMALLER)
            require_memory((3 * size + 28 * (cells + lines)) * scale, f"Reading {path}", SMALLER)
    return b"".join(chunks)


def zip_members(archive: zipfile.ZipFile, path: Path) -> list[zipfile.ZipInfo]:
    """List the files in an archive, after checking their size once unpacked."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not member.filename.startswith("__MACOSX")
    ]
    unpacked = sum(member.file_size for member in members)
    require_within("decompressed_bytes", unpacked, f"{path} unpacks to", SMALLER)
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path} has a password. Unpack it, and pass the file inside.")
    return members


@contextmanager
def _unpacked(raw: IO[bytes], path: Path) -> Iterator[tuple[IO[bytes], int | None]]:
    """Yield a stream of the contents, and their size if it is known."""
    start = raw.read(8)
    raw.seek(0)
    packer = next((open_ for magic, open_ in _PACKERS.items() if start.startswith(magic)), None)
    try:
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(raw) as archive:
                members = zip_members(archive, path)
                if len(members) != 1:
                    raise InputError(
                        f"{path} holds {listing(member.filename for member in members)}. "
                        "Unpack it, and pass the one table."
                    )
                with archive.open(members[0]) as stream:
                    yield stream, members[0].file_size
        elif packer:
            with packer(raw) as stream:
                yield stream, None
        else:
            yield raw, path.stat().st_size
    except (
        OSError, EOFError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
    ) as error:  # fmt: skip
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from error


def to_utf8(data: bytes, label: str, encoding: str | None = None) -> tuple[bytes, str | None]:
    """Return text as UTF-8 with no byte-order mark, and the code page if one had to be guessed."""
    guess, encoding = None, _declared(data, encoding)
    if encoding is None and not data.isascii() and not _is_utf8(data):
        data, guess = _from_code_page(data)
    elif encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise InputError(
                f'encoding={encoding!r} is unknown. Give a name such as "utf-8" or "cp1252".'
            ) from None
        except UnicodeError as error:
            raise InputError(f"{label} is not {encoding} text: {error}.") from error
    head = data[:4096]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > max(0.02 * len(head), 8):
        raise InputError(f"{label} is not text, nor any other format that can be read here.")
    return data.removeprefix(codecs.BOM_UTF8), guess


def _declared(data: bytes, encoding: str | None) -> str | None:
    """A byte-order mark overrules the caller; UTF-16 without one shows in its zero bytes."""
    if data.startswith(codecs.BOM_UTF8):
        return None
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), encoding):
        return marked
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.05 * len(letters):
            return name
    return None


def _is_utf8(data: bytes) -> bool:
    decoder, stream = codecs.getincrementaldecoder("utf-8")(), io.BytesIO(data)
    try:
        while chunk := stream.read(_CHUNK):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _from_code_page(data: bytes) -> tuple[bytes, str]:
    """Western text has accents one or two at a time, and other scripts have whole words of them."""
    first = re.search(rb"[\x80-\xff]", data)
    sample = data[max(first.start() - 200, 0) :][:200_000] if first else data
    escaped = sample.decode(errors="surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", escaped))
    if len(re.findall("[^\x00-\x7f\udc80-\udcff]", escaped)) >= strays:
        text = data.decode(errors="surrogateescape").translate(_STRAYS)
        return text.encode(), "UTF-8 with stray cp1252 bytes"
    runs, name = re.findall(rb"[\x80-\xff]+", sample), "cp1252"
    if sum(len(run) for run in runs if len(run) > 2) > 0.4 * sum(map(len, runs)):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)[:-1] or runs)
        if best := from_bytes(words, cp_isolation=_OTHER_SCRIPTS).best():
            name = best.encoding
    return data.decode(name, "replace").encode(), name
