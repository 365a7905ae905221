"""The key of a specification, derived from its fields so that it can miss none.

A specification is a frozen dataclass. Each field enters the key under its own name, unless it is
`Annotated` with one of the marks below. The marks keep the keys of stored runs as they are while
the code changes.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

Key = dict[str, Any]


@dataclass(frozen=True)
class Named:
    """The field has this name in the key."""

    name: str


@dataclass(frozen=True)
class Rounded:
    """Its numbers are rounded, so that the last bit of a conversion of units does not count."""

    digits: int


@dataclass(frozen=True)
class Inline:
    """The entries of its own key stand beside those of the other fields."""


@dataclass(frozen=True)
class IfSet:
    """It is left out while it has its default. A new field needs this to find the old folders."""


@dataclass(frozen=True)
class NotInKey:
    """It cannot change the output, for this reason."""

    reason: str


def key_of(specification: Any) -> Key:
    """Plain JSON data. A `revision` of the specification is part of it, unless that is 0."""
    key: Key = {}
    revision = getattr(specification, "revision", 0)
    for field in fields(specification):
        marks = {type(mark): mark for mark in getattr(field.type, "__metadata__", ())}
        value = getattr(specification, field.name)
        if NotInKey in marks or (IfSet in marks and value == field.default):
            continue
        if Inline in marks:
            entries = key_of(value)
            # Revisions only ever rise, so no two of their histories have the same sum.
            revision += entries.pop("revision", 0)
        else:
            name = marks[Named].name if Named in marks else field.name
            entries = {name: _plain(value, marks[Rounded].digits if Rounded in marks else None)}
        if key.keys() & entries.keys():
            raise TypeError(
                f"Two fields of {type(specification).__name__} share a name in its key."
            )
        key |= entries
    return key | {"revision": revision} if revision else key


def key_text(key: Key) -> str:
    return json.dumps(key, sort_keys=True)


def key_digest(key: Key) -> str:
    return hashlib.sha256(key_text(key).encode()).hexdigest()[:16]


def point_name(k: Any) -> str:
    """A name for the piece that belongs to a k-point, or to any other array."""
    return hashlib.sha256((k.round(9) + 0.0).tobytes()).hexdigest()[:12]


def _plain(value: Any, digits: int | None) -> Any:
    """A type with large content, or with a short form, gives what stands for it as `as_key()`."""
    if hasattr(value, "as_key"):
        return value.as_key()
    if is_dataclass(value):
        return key_of(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.ndarray | np.generic):
        return _plain((value if digits is None else value.round(digits)).tolist(), digits)
    if isinstance(value, Mapping):
        return {name: _plain(item, digits) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, digits) for item in value]
    if isinstance(value, float) and digits is not None:
        return round(value, digits) + 0.0  # which turns -0.0 into 0.0
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be part of a key.")
