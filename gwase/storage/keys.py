"""The key of a specification, derived from its fields so that it can miss none.

A specification is a frozen dataclass. Each field enters the key under its own name, unless it is
`Annotated` with one of the two marks below. To rename or add a field therefore changes the key,
and `storage/migrations` has to say where the pieces of earlier releases are.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import Field, dataclass, fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

Key = dict[str, Any]


@dataclass(frozen=True)
class Rounded:
    """Marks a field that is rounded in the key, so the last bit of a conversion does not count."""

    digits: int


@dataclass(frozen=True)
class NotInKey:
    """Marks a field that stays out of the key, with the reason why it cannot change the output."""

    reason: str


def keyed_fields(specification: Any) -> Iterator[tuple[Field[Any], int | None]]:
    """The fields of a dataclass that enter its key, each with the digits that it is rounded to."""
    for field in fields(specification):
        marks = {type(mark): mark for mark in getattr(field.type, "__metadata__", ())}
        if NotInKey not in marks:
            yield field, marks[Rounded].digits if Rounded in marks else None


def key_of(specification: Any) -> Key:
    """The fields of a specification as plain JSON data."""
    return {
        field.name: plain(getattr(specification, field.name), digits, key_of)
        for field, digits in keyed_fields(specification)
    }


def key_text(key: Key) -> str:
    return json.dumps(key, sort_keys=True)


def key_digest(key: Key) -> str:
    """Return the short hash of a key that goes into the name of a folder."""
    return hashlib.sha256(key_text(key).encode()).hexdigest()[:16]


def point_name(k: Any) -> str:
    """A name for the piece that belongs to a k-point, or to any other array."""
    return hashlib.sha256((k.round(9) + 0.0).tobytes()).hexdigest()[:12]


def plain(value: Any, digits: int | None, nested: Callable[[Any], Key]) -> Any:
    """A value as JSON data, in which `nested` gives the key of each dataclass.

    A type with large content, or with a short form, supplies its own entry through `as_key()`.
    """
    if hasattr(value, "as_key"):
        return value.as_key()
    if is_dataclass(value):
        return nested(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.ndarray | np.generic):
        return plain((value if digits is None else value.round(digits)).tolist(), digits, nested)
    if isinstance(value, Mapping):
        return {name: plain(item, digits, nested) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, digits, nested) for item in value]
    if isinstance(value, float) and digits is not None:
        return round(value, digits) + 0.0  # which turns -0.0 into 0.0
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be part of a key.")
