"""The names under which the fields of an object are stored."""

from dataclasses import fields
from typing import Any, Generic, TypeVar

import numpy as np

from gwase.storage.checkpoint import Piece

T = TypeVar("T")


class Codec(Generic[T]):
    """Each keyword is a field of the dataclass, and its value the name of the dataset.

    Fields may be renamed freely. The datasets belong to the format, and keep their names.
    """

    def __init__(self, kind: type[T], **datasets: str) -> None:
        declared: Any = kind
        if datasets.keys() != {field.name for field in fields(declared)}:
            raise TypeError(f"The codec of {kind.__name__} must name each of its fields.")
        self._kind = kind
        self._datasets = datasets

    def encode(self, value: T) -> Piece:
        return {name: np.asarray(getattr(value, field)) for field, name in self._datasets.items()}

    def decode(self, piece: Piece) -> T:
        """Datasets without axes become numbers. One that an older piece lacks takes its default."""
        found = {field: piece[name] for field, name in self._datasets.items() if name in piece}
        return self._kind(**{field: x if x.ndim else x.item() for field, x in found.items()})
