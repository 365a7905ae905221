"""A dataclass of arrays as a stored piece, with one dataset for each field."""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_origin

import numpy as np

from gwase.storage.checkpoint import Piece

T = TypeVar("T")


def encode(value: Any) -> Piece:
    """Return the fields of a dataclass as named arrays.

    The datasets of a field that is a dataclass or a dictionary are named "field.inner". A field
    that is None has no dataset.
    """
    piece: Piece = {}
    for field in fields(value):
        item = getattr(value, field.name)
        if is_dataclass(item):
            piece |= {f"{field.name}.{name}": x for name, x in encode(item).items()}
        elif isinstance(item, dict):
            piece |= {f"{field.name}.{name}": x for name, x in item.items()}
        elif item is not None:
            piece[field.name] = np.asarray(item)
    return piece


def decode(kind: type[T], piece: Piece, prefix: str = "") -> T:
    """Rebuild the dataclass that `encode` stored. Datasets without axes become numbers."""
    declared: Any = kind
    found: dict[str, Any] = {}
    for field in fields(declared):
        name = prefix + field.name
        if isinstance(field.type, type) and is_dataclass(field.type):
            found[field.name] = decode(field.type, piece, f"{name}.")
        elif get_origin(field.type) is dict:
            inner = (x.removeprefix(f"{name}.") for x in piece if x.startswith(f"{name}."))
            found[field.name] = {x: piece[f"{name}.{x}"] for x in inner}
        elif name in piece or field.default is not None:
            found[field.name] = piece[name] if piece[name].ndim else piece[name].item()
    return kind(**found)
