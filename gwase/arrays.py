"""The array type of the annotations. docs/conventions.md has the legend of axis letters."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
