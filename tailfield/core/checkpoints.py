"""Progress kept on disk, filed under a hash of everything that determines it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tailfield.core.archive import fingerprint, read_archive, write_archive
from tailfield.core.settings import current

_subject: ContextVar[tuple[Any, ...] | None] = ContextVar("checkpoint subject", default=None)


@contextmanager
def working_on(*subject: Any) -> Iterator[None]:
    """Name the data and settings that checkpoints made inside the block depend on."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


class Checkpoint:
    """One resumable value. It does nothing without a checkpoint folder and a `working_on` block."""

    def __init__(self, kind: str, *details: Any) -> None:
        folder, subject = current().checkpoints, _subject.get()
        self.path = None
        if folder is not None and subject is not None:
            self.path = Path(folder) / f"{kind}-{fingerprint(subject, details)}.tfc"

    def read(self) -> Any:
        """Return the stored value, or None."""
        return read_archive(self.path) if self.path and self.path.exists() else None

    def write(self, value: Any) -> None:
        """Replace the stored value, atomically."""
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_archive(value, self.path)

    def discard(self) -> None:
        """Remove the stored value."""
        if self.path:
            self.path.unlink(missing_ok=True)
