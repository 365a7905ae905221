"""The array type of the annotations, and precisions. docs/conventions.md has the axis letters."""

from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Precision(StrEnum):
    """Of stored orbitals, pair densities and their sums."""

    SINGLE = "single"
    DOUBLE = "double"

    @property
    def dtype(self) -> type[np.complexfloating[Any, Any]]:
        return np.complex64 if self is Precision.SINGLE else np.complex128

    @property
    def itemsize(self) -> int:
        return np.dtype(self.dtype).itemsize
