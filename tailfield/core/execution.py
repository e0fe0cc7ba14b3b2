"""Run independent tasks in this process, in local processes, or on a Dask cluster.

A task always runs with one BLAS thread and carries its own seed, so where it runs does not change
its result. Warnings raised in a worker are raised again in the caller.
"""

from __future__ import annotations

import contextvars
import dataclasses
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from tailfield.core.progress import progress
from tailfield.core.settings import current, options
from tailfield.data import InputError, limits

T = TypeVar("T")
R = TypeVar("R")

# Starting local processes costs seconds of imports, so shorter work stays in this one.
PROCESS_START_SECONDS = 4.0

# Warning filters and BLAS limits belong to a whole process: a worker runs one task at a time.
_one_task = threading.RLock()


class WorkerLost(RuntimeError):
    """A worker process died, and its task could not be run elsewhere."""

    def __init__(self, message: str = "A worker died, perhaps for lack of memory.") -> None:
        super().__init__(message)


def spawn_seeds(seed: int | None, count: int) -> list[int]:
    """Return `count` independent seeds. The first ones do not depend on `count`."""
    children = np.random.SeedSequence(seed).spawn(count)
    return [int(child.generate_state(1)[0]) for child in children]


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map over threads, in order. For work that releases the GIL: jitted loops and BLAS."""
    items = list(items)
    workers = min(current().workers, len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with options(workers=1), threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]


def parallel_map(
    function: Callable[[Any, T], R], items: Sequence[T], shared: Any = None, *, label: str = "Tasks"
) -> list[R]:
    """Return ``function(shared, item)`` for each item, in order. `shared` is sent once."""
    results: dict[int, R] = {}
    with Workers(shared) as workers, progress(label, len(items)) as update:
        for index, result in workers.run(function, items):
            results[index] = result
            update(len(results))
    return [results[index] for index in range(len(items))]


@contextmanager
def connected() -> Iterator[Any]:
    """Yield the Dask client in force, or None. An address is connected to for the block."""
    scheduler = current().scheduler
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask: install tailfield's extra [dask].") from error
    try:
        client = Client(scheduler, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r}. Start one with `dask scheduler`, "
            "or leave the scheduler out to run on this machine."
        ) from error
    with client, options(scheduler=client):
        yield client


class Workers(ExitStack):
    """A place to run batches of tasks that share one large input."""

    def __init__(self, shared: Any) -> None:
        super().__init__()
        self.shared = shared
        self._in_processes = False

    def __enter__(self) -> Workers:
        self._client = self.enter_context(connected())
        return self

    def run(
        self, function: Callable[[Any, T], R], items: Sequence[T], *, later: float = 0.0
    ) -> Iterator[tuple[int, R]]:
        """Yield (index, result) as tasks finish.

        Local work starts in this process, which also fills Numba's cache, and moves to others once
        it promises to be long. `later` is the number of like tasks that later batches will bring.
        """
        if self._client is not None:
            yield from self._on_cluster(function, items)
            return
        for index, item in enumerate(items):
            remaining = len(items) - index
            if self._in_processes and remaining > 1:
                yield from self._on_processes(function, items, index)
                return
            started = time.perf_counter()
            with threadpool_limits(1):
                result = function(self.shared, item)
            expected = (time.perf_counter() - started) * (remaining - 1 + later)
            self._in_processes |= current().workers > 1 and expected > PROCESS_START_SECONDS
            yield index, result

    @cached_property
    def _payload(self) -> bytes:
        import cloudpickle

        settings = current()
        inherited = {"cholesky": settings.cholesky, "checkpoints": settings.checkpoints}
        return cloudpickle.dumps((self.shared, inherited, dataclasses.asdict(limits)))

    @cached_property
    def _remote_payload(self) -> Any:
        # A task, unlike scattered data, is rebuilt by the scheduler when its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(bytes, self._payload, pure=False)

    def _on_processes(self, function: Any, items: Sequence[Any], first: int) -> Iterator[Any]:
        from joblib import Parallel, delayed, parallel_config

        with parallel_config(backend="loky", inner_max_num_threads=1):
            count = min(current().workers, len(items))
            pool = Parallel(count, return_as="generator_unordered", batch_size=1)
        tasks = (
            delayed(_work)(function, self._payload, index, items[index])
            for index in range(first, len(items))
        )
        try:
            yield from map(_receive, pool(tasks))
        except BrokenExecutor as error:
            raise WorkerLost from error

    def _on_cluster(self, function: Any, items: Sequence[Any]) -> Iterator[Any]:
        from distributed import KilledWorker, as_completed

        finished = as_completed(loop=self._client.loop)
        for index, item in enumerate(items):
            # Boxed, so that Dask does not search the item for tasks of its own.
            task = _Task(function, index, item)
            finished.add(self._client.submit(task, self._remote_payload, pure=False))
        try:
            for future in finished:
                yield _receive(future.result())
        except KilledWorker as error:
            raise WorkerLost from error


class _Task:
    def __init__(self, function: Any, index: int, item: Any) -> None:
        self.function, self.index, self.item = function, index, item

    def __call__(self, payload: bytes) -> Any:
        return _work(self.function, payload, self.index, self.item)


def _work(function: Any, payload: bytes, index: int, item: Any) -> Any:
    with _one_task, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shared, inherited, sizes = pickle.loads(payload)
        for name, size in sizes.items():
            setattr(limits, name, size)
        with options(workers=1, scheduler=None, progress=False, **inherited), threadpool_limits(1):
            result = function(shared, item)
    return index, result, [(str(warning.message), warning.category) for warning in caught]


def _receive(answer: Any) -> tuple[int, Any]:
    index, result, caught = answer
    for message, category in dict.fromkeys(caught):
        warnings.warn(message, category, stacklevel=2)
    return index, result
