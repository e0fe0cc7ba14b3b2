"""Plain data classes that can be written to an archive and read back without running code."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any, TypeVar, dataclass_transform

import numpy as np
import xarray as xr

T = TypeVar("T", bound=type)

REGISTRY: dict[str, type] = {}


def stored_name(cls: type) -> str:
    """The name under which a class is stored."""
    return f"{cls.__module__}:{cls.__qualname__}"


def storable(cls: T) -> T:
    """Let a dataclass, such as a sampler's state, be stored. Apply it above ``@dataclass``."""
    REGISTRY[stored_name(cls)] = cls
    return cls


class ForgetsCaches:
    """Leaves `cached_property` values behind when copied to a worker, which rebuilds them."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


@dataclass_transform(
    frozen_default=True,
    kw_only_default=True,
    eq_default=False,
    field_specifiers=(dataclasses.field,),
)
class Record(ForgetsCaches):
    """Subclassing this makes a frozen, keyword-only, storable dataclass with a short repr."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        storable(dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls))

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={brief(getattr(self, field.name))}"
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.repr and brief(getattr(self, field.name)) != brief(field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    """A repr that stays on one line, whatever the size of the data."""
    if isinstance(value, xr.DataArray):
        return f"<grid {value.name or ''} {' x '.join(map(str, value.shape))}>".replace("  ", " ")
    if isinstance(value, np.ndarray) or hasattr(value, "iloc"):
        return f"<{type(value).__name__} {' x '.join(map(str, value.shape))}>"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    return repr(value).partition("\n")[0]
