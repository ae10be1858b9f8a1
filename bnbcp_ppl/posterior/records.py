"""Dataclasses as plain trees of dicts, lists, numbers and arrays, and back. No code is stored."""

import dataclasses
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_plain(value: Any) -> Any:
    """Containers are copied; arrays are shared."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: to_plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: Any, plain: Any) -> Any:
    """A value of the annotated type `kind`."""
    if plain is None:
        return None
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return from_plain(next(each for each in arguments if _fits(each, plain)), plain)
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: from_plain(hints[name], each) for name, each in plain.items()})  # type: ignore[operator]
    if origin in (list, tuple):
        return origin(from_plain(arguments[0], each) for each in plain)
    return kind(*plain) if hasattr(kind, "_fields") else plain


def _fits(kind: Any, plain: Any) -> bool:
    if not dataclasses.is_dataclass(kind):
        return True
    return set(plain) <= {field.name for field in dataclasses.fields(kind)}
