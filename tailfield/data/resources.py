"""Limits on the size of inputs and fits, checked before the work is done."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(slots=True)
class Limits:
    """How much is accepted. Assign to a field of ``tailfield.limits`` to change it.

    Attributes
    ----------
    file_bytes
        Size on disk of a table or a file of shapes. Grids are limited by `cells` instead, since
        only the variable asked for is read.
    decompressed_bytes
        Size of a compressed table or a spreadsheet once unpacked.
    text_bytes
        Size of a study file.
    rows, columns
        Shape of a table. A wide table counts a row for each of its values.
    cells
        Values in a grid, over all its times.
    memory_bytes
        Memory that one step may ask for. `None` is four fifths of what the machine, its container
        and ``ulimit -v`` allow.
    """

    file_bytes: int = 4 * 10**9
    decompressed_bytes: int = 4 * 10**9
    text_bytes: int = 10**7
    rows: int = 50_000_000
    columns: int = 100_000
    cells: int = 10**9
    memory_bytes: int | None = None


limits = Limits()


def format_bytes(count: float) -> str:
    """Write a size in decimal units.

    >>> format_bytes(2.5e9)
    '2.5 GB'
    """
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


def memory_allowed() -> int:
    """Return the bytes that one step may ask for."""
    if limits.memory_bytes is not None:
        return limits.memory_bytes
    import psutil

    ceilings = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            ceilings.append(int(text))
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            ceilings.append(max(address_space - psutil.Process().memory_info().vms, 0))
    return int(0.8 * min(ceilings))


def require_memory(n_bytes: float, what: str, mend: str) -> None:
    """Refuse work that would need more memory than is allowed.

    Parameters
    ----------
    n_bytes
        The estimate.
    what
        The subject of the message, such as "Kriging 90,000 stations at once".
    mend
        A sentence that says how to ask for less.
    """
    if limits.memory_bytes is None and n_bytes < 10**7:
        return  # Asking the system costs more than a step this small.
    allowed = memory_allowed()
    if n_bytes > allowed:
        raise InputError(
            f"{what} needs about {format_bytes(n_bytes)} of memory, and the limit is "
            f"{format_bytes(allowed)}. {mend.rstrip('.')}. If the machine has more to give, raise "
            "tailfield.limits.memory_bytes."
        )


def require_within(limit: str, found: float, what: str, mend: str) -> None:
    """Refuse a count that is past the field of `limits` named `limit`."""
    allowed = getattr(limits, limit)
    if found > allowed:
        amount, ceiling = (
            format_bytes(count) if limit.endswith("bytes") else f"{count:,.0f} {limit}"
            for count in (found, allowed)
        )
        raise InputError(
            f"{what} {amount}, and the limit is {ceiling}. {mend}, or raise "
            f"tailfield.limits.{limit}."
        )
