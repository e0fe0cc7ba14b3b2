"""A folder of results that changes only once all of them have been written."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tailfield.data import InputError, require_writable, safe_name


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder whose files move into `folder` if the block succeeds.

    Files of other names in `folder` are left alone.
    """
    require_writable(folder)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as name:
        stage = Path(name)
        yield stage
        moves = {path: folder / path.relative_to(stage) for path in sorted(stage.rglob("*"))}
        for path, place in moves.items():
            if path.is_dir():
                require_writable(place)
            elif place.is_dir():
                raise InputError(f"Cannot write {place}: a folder has that name. Move it away.")
        for path, place in moves.items():
            if path.is_file():
                path.replace(place)


def clear_leftovers(folder: Path) -> None:
    """Remove what `staged` left behind in runs that were killed."""
    for stage in folder.glob(".partial-*"):
        shutil.rmtree(stage, ignore_errors=True)


def file_names(names: Iterable[str]) -> dict[str, str]:
    """A safe file name for each name, distinct even where letter case is ignored."""
    chosen: dict[str, str] = {}
    for name in names:
        stem, taken = safe_name(name), {each.casefold() for each in chosen.values()}
        options = (stem, *(f"{stem}-{number}" for number in range(2, len(taken) + 2)))
        chosen[name] = next(each for each in options if each.casefold() not in taken)
    return chosen
