"""The fields of results as JSON data and back. docs/restart.md describes the format."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from gwase.arrays import Array

_LONGEST_LIST = 20_000  # larger arrays are stored compressed
_TYPES = ("float64", "float32", "complex128", "complex64", "int64", "bool")


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.name, "shape": list(value.shape), **_content(value)}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple):
        return list(value)
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any) -> Any:
    if not (isinstance(value, dict) and value.get("dtype") in _TYPES):
        return tuple(value) if isinstance(value, list) else value
    dtype = np.dtype(value["dtype"])
    shape = value["shape"]
    if "zlib" in value:
        most_bytes = int(np.prod(shape)) * dtype.itemsize + 1
        raw = zlib.decompressobj().decompress(base64.b64decode(value["zlib"]), most_bytes)
        return np.frombuffer(raw, dtype.newbyteorder("<")).reshape(shape)
    listed = np.array(value["values"], object)
    array: Array = np.where(np.equal(listed, np.array(None)), np.inf, listed).astype(dtype)
    if "imaginary" in value:
        array = array + 1j * np.array(value["imaginary"])
    return array.astype(dtype).reshape(shape)


def _content(array: Array) -> dict[str, Any]:
    if array.size > _LONGEST_LIST:
        packed = zlib.compress(array.astype(array.dtype.newbyteorder("<")).tobytes(), 1)
        return {"zlib": base64.b64encode(packed).decode()}
    if np.iscomplexobj(array):
        return {"values": array.real.tolist(), "imaginary": array.imag.tolist()}
    # JSON has no infinity, which stands for an unknown error.
    return {"values": np.where(np.isinf(array), np.array(None), array).tolist()}
