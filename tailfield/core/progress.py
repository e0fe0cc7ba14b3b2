"""Progress bars. Only the outermost piece of work shows one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tailfield.core.settings import current, options


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield ``update(done, total=None)``, which moves a bar on standard error."""
    if not current().progress:
        yield lambda done, total=None: None
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        with options(progress=False):
            yield lambda done, total=None: bar.update(task, completed=done, total=total)
