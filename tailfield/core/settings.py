"""How work is run. None of these settings changes a result."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from tailfield.data import InputError

BINDINGS = ("cvxopt", "scikit-sparse")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings in force; `options` describes each."""

    workers: int
    cholesky: str
    progress: bool
    scheduler: Any = None
    checkpoints: str | Path | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.workers, int) or self.workers < 1:
            raise InputError(f"workers is {self.workers!r}; it must be a whole number, 1 or more.")
        if self.cholesky not in BINDINGS:
            raise InputError(f"cholesky is {self.cholesky!r}; choose one of {', '.join(BINDINGS)}.")


_override: ContextVar[Settings | None] = ContextVar("settings", default=None)


def current() -> Settings:
    """Return the innermost `options`, or else the defaults from the environment."""
    return _override.get() or Settings(
        workers=_default_workers(),
        cholesky=os.environ.get("TAILFIELD_CHOLESKY", BINDINGS[0]),
        progress=(sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules,
    )


def _default_workers() -> Any:
    stated = os.environ.get("TAILFIELD_WORKERS")
    if stated is not None:
        return int(stated) if stated.isdigit() else stated
    from joblib import cpu_count  # respects affinity and container quotas

    return cpu_count()


@contextmanager
def options(**changes: Any) -> Iterator[None]:
    """Change how work is run inside a ``with`` block.

    Parameters
    ----------
    workers : int
        Local processes or threads. The default is ``TAILFIELD_WORKERS``, or every core.
    scheduler : distributed.Client or str
        A Dask client or a scheduler's address. Folds, chains and map tiles then run there.
    checkpoints : path
        A folder in which chains and comparisons keep their progress, and from which they resume.
    progress : bool
        Show progress bars. The default is to show them in a terminal or a notebook.
    cholesky : {"cvxopt", "scikit-sparse"}
        The binding to CHOLMOD. The default is ``TAILFIELD_CHOLESKY``, or cvxopt.

    Examples
    --------
    >>> with options(workers=1):
    ...     current().workers
    1
    """
    known = [field.name for field in fields(Settings)]
    for name in changes.keys() - known:
        raise InputError(f"There is no option {name!r}. The options are {', '.join(known)}.")
    token = _override.set(replace(current(), **changes))
    try:
        yield
    finally:
        _override.reset(token)
