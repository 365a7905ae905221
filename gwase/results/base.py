"""What all results share: they are immutable, know their settings, and go to JSON and back."""

import base64
import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from monty.json import MSONable

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.parallel.comm import world
from gwase.storage.files import write_atomically
from gwase.storage.version import FORMAT, check_format

_LONGEST_LIST = 20_000  # larger arrays are stored compressed
_TYPES = ("float64", "float32", "complex128", "complex64", "int64", "bool")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(MSONable):
    """Energies are in eV, lengths in Å, and k-points fractional."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _kinds: ClassVar[dict[str, type["Result"]]] = {}

    def __init_subclass__(cls) -> None:
        Result._kinds[cls.__name__] = cls

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", MappingProxyType(json.loads(json.dumps(dict(self.settings)))))
        object.__setattr__(self, "warnings", tuple(self.warnings))
        for name, value in self._fields().items():
            if isinstance(value, np.ndarray):
                if not np.isfinite(value).all():
                    raise GwaseError(
                        f"The calculation gave {name} that are not finite. Check the structure and settings."
                    )
                frozen = np.array(value)
                frozen.flags.writeable = False
                object.__setattr__(self, name, frozen)

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"Warning: {warning}" for warning in self.warnings)])

    def __reduce__(self) -> tuple[Any, ...]:
        return from_dict, (self.as_dict(),)

    def _table(self) -> str:
        raise NotImplementedError

    def _fields(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def as_dict(self) -> dict[str, Any]:
        """Plain data, in the form that monty's JSON tools expect."""
        content = {name: _encode(value) for name, value in self._fields().items()}
        return {"@module": "gwase", "@class": type(self).__name__, "format": FORMAT, **content}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        check_format(data["format"], "This result")
        names = {item.name for item in fields(cls)}
        return cls(**{name: _decode(value) for name, value in data.items() if name in names})

    def save(self, path: str | os.PathLike[str]) -> None:  # type: ignore[override]
        """Write a JSON file that `gwase.load` reads."""
        write_text(path, json.dumps(self.as_dict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        result = load(path)
        if not isinstance(result, cls):
            raise GwaseError(f"{path} does not hold a {cls.__name__}. Read it with gwase.load.")
        return result


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Only the first rank writes, and none waits, so this may be called on all ranks or on that one."""
    if world().rank == 0:
        write_atomically(Path(path), text.encode())


def from_dict(data: Mapping[str, Any]) -> Result:
    return Result._kinds[data["@class"]].from_dict(data)


def load(path: str | os.PathLike[str]) -> Any:
    """A saved result; or, for the folder or results.json of `gwase run`, a dictionary of them."""
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    try:
        data = json.loads(file.read_bytes())
        check_format(data["format"], str(file))
        if "@class" in data:
            return from_dict(data)
        return {key: from_dict(x) if isinstance(x, dict) and "@class" in x else x for key, x in data.items()}
    except OSError as error:
        raise GwaseError(f"Cannot read {file}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, RecursionError, zlib.error):
        raise GwaseError(f"{file} is not a result of gwase, or is damaged.") from None


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        head = {"dtype": value.dtype.name, "shape": list(value.shape)}
        if value.size > _LONGEST_LIST:
            packed = zlib.compress(value.astype(value.dtype.newbyteorder("<")).tobytes(), 1)
            return {**head, "zlib": base64.b64encode(packed).decode()}
        return {**head, "values": value.real.tolist()} | (
            {"imaginary": value.imag.tolist()} if np.iscomplexobj(value) else {}
        )
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, tuple) else value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if not (isinstance(value, dict) and value.get("dtype") in _TYPES):
        return tuple(value) if isinstance(value, list) else value
    dtype, shape = np.dtype(value["dtype"]), value["shape"]
    if "zlib" in value:
        raw = zlib.decompressobj().decompress(base64.b64decode(value["zlib"]), int(np.prod(shape)) * dtype.itemsize + 1)
        return np.frombuffer(raw, dtype.newbyteorder("<")).reshape(shape)
    array: Array = np.array(value["values"], dtype)
    return (array + 1j * np.array(value["imaginary"]) if "imaginary" in value else array).astype(dtype).reshape(shape)


def table(columns: Mapping[str, Any], digits: int = 4) -> str:
    """Right-aligned columns under their titles."""
    cells = [
        [title, *(f"{x + 0.0:.{digits}f}" if isinstance(x, float | np.floating) else str(x) for x in values)]
        for title, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in zip(*cells))


def point_text(k: Any) -> str:
    return "(" + ", ".join(f"{round(x, 4) + 0.0:g}" for x in k) + ")"
