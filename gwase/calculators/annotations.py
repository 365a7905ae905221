"""The types of what users pass to the calculators."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from ase import Atoms

if TYPE_CHECKING:
    from pymatgen.core import Structure

AnyStructure: TypeAlias = Union[Atoms, "Structure"]
Energy: TypeAlias = float | str  # in eV, or with its unit, like "30 Ry"
KGrid: TypeAlias = Sequence[int] | Mapping[str, Any] | str
FilePath: TypeAlias = str | os.PathLike[str]
BandNumbers: TypeAlias = int | Sequence[int]
