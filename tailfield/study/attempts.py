"""Run one model's work so that its failure is reported while the other models go on."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from tailfield.core.archive import fingerprint
from tailfield.core.checkpoints import Checkpoint, working_on
from tailfield.core.execution import WorkerLost, Workers
from tailfield.core.progress import progress
from tailfield.core.records import Record
from tailfield.core.settings import current
from tailfield.data import InputError


class ModelFailedWarning(UserWarning):
    """One model of a comparison failed, and the others went on."""


class Attempt(Record):
    """A result, or the reason why there is none, with the warnings raised on the way."""

    result: Any = None
    error: str | None = None
    notes: tuple[str, ...] = ()
    seconds: float = 0.0


def attempt(work: Callable[[], Any]) -> Attempt:
    """Call `work`, keeping any error and the suite's warnings as text."""
    started, result, error = time.perf_counter(), None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = work()
        except InputError as fault:
            error = str(fault)
        except WorkerLost:
            raise  # the machine's fault and not the model's: stop, so that a rerun resumes
        except Exception as fault:
            error = f"{type(fault).__name__}: {fault}"
    notes = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    return Attempt(result=result, error=error, notes=notes, seconds=time.perf_counter() - started)


def attempt_all(
    work: Callable[[Any, Any], Any],
    tasks: Sequence[Any],
    shared: Any,
    *,
    label: str,
    identity: Callable[[Any], Any],
) -> list[Attempt]:
    """Attempt ``work(shared, task)`` for each task, resuming from checkpoints where they are kept.

    ``identity(task)`` holds everything that decides the task's result.
    """
    saved: list[Checkpoint | None] = [None] * len(tasks)
    if current().checkpoints is not None:
        with working_on(work.__name__):
            saved = [Checkpoint("task", fingerprint(identity(task))) for task in tasks]
    found = [checkpoint and checkpoint.read() for checkpoint in saved]
    waiting = [index for index, result in enumerate(found) if result is None]
    with Workers((work, shared)) as workers, progress(label, len(tasks)) as update:
        pending = [tasks[index] for index in waiting]
        for done, (place, outcome) in enumerate(workers.run(_attempt_one, pending), 1):
            index = waiting[place]
            found[index] = outcome
            if (checkpoint := saved[index]) and outcome.error is None:
                checkpoint.write(outcome)
            update(len(tasks) - len(waiting) + done)
    return [outcome for outcome in found if outcome]


def _attempt_one(shared: tuple[Callable[[Any, Any], Any], Any], task: Any) -> Attempt:
    return attempt(lambda: shared[0](shared[1], task))
