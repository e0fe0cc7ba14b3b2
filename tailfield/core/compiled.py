"""The one way that hot loops are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba

F = TypeVar("F", bound=Callable[..., Any])


@overload
def jit(function: F, /) -> F: ...
@overload
def jit(**flags: Any) -> Callable[[F], F]: ...
def jit(function: Any = None, /, **flags: Any) -> Any:
    """Compile with Numba, releasing the GIL, and cache the code wherever that is possible.

    Division follows NumPy (no exception), which lets loops vectorise. Further `flags`, such as
    ``fastmath`` or ``inline``, go to `numba.njit`.
    """

    def decorate(function: F) -> F:
        dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **flags})(function)
        if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            try:
                dispatcher.enable_caching()
            except RuntimeError as error:
                # With read-only site-packages and no home folder, each process compiles anew.
                if "no locator available" not in str(error):
                    raise
        return cast(F, dispatcher)

    return decorate if function is None else decorate(function)
