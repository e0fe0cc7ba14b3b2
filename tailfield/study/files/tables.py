"""TOML tables whose faults are reported with their place and the nearest right key."""

from __future__ import annotations

import inspect
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from tailfield.core.checks import suggest
from tailfield.data import InputError

Table: TypeAlias = dict[str, Any]

_KINDS = {str: "text in quotes", dict: "a table", list: "a list", int: "a whole number"}


def parse(text: str) -> Table:
    """Parse TOML, pointing at the line and the usual slips of a file typed by hand."""
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise InputError("its brackets are nested too deeply to be a study.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.splitlines()[int(number[1]) - 1][:200] if number else ""
        hint = ""
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            hint = ' Replace the curly quotes with straight ones (").'
        elif "\\" in line:
            hint = " Write paths with forward slashes, or in single quotes."
        elif "\u00a0" in line:
            hint = " Replace the no-break space with an ordinary one."
        raise InputError(f"this is not valid TOML: {error}.{hint}\n    {line}".rstrip()) from error


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def expect(name: str, value: Any, kind: type) -> Any:
    """Return `value` if it is of the right kind."""
    if not isinstance(value, kind) or isinstance(value, bool):
        raise InputError(f"{name} is {value!r}; it must be {_KINDS[kind]}.")
    return value


def check_keys(table: Any, known: Iterable[str], required: Iterable[str] = ()) -> Table:
    """Return a copy of a table that has every `required` key and none but `known` ones."""
    known = list(known)
    for key in expect("this", table, dict):
        if key not in known:
            raise InputError(f"there is no key {key!r}. {suggest(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing.")
    return dict(table)


def arguments(function: Callable[..., Any], table: Any, extra: Iterable[str] = ()) -> Table:
    """Check a table's keys against the parameters of `function`, and some `extra` keys."""
    parameters = inspect.signature(function).parameters
    required = [name for name, each in parameters.items() if each.default is each.empty]
    return check_keys(table, [*parameters, *extra], required)


def pick(what: str, name: Any, choices: dict[str, Any]) -> Any:
    """Return the choice of that name."""
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"there is no {what} {name!r}. {suggest(name, choices)}")
    return choices[name]


def listed(value: Any) -> list[Any]:
    """A list, where one item may be written without brackets."""
    return value if isinstance(value, list) else [value]


def beside(folder: Path, name: str, value: Any) -> Path:
    """Resolve a path against the study's folder. Backslashes separate folders on any system."""
    return folder / Path(expect(name, value, str).replace("\\", "/")).expanduser()
