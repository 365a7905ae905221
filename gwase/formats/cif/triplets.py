"""Operations as a CIF lists them, like "-y, x-y, z+1/3"."""

import re

import numpy as np

from gwase.arrays import Array
from gwase.formats.cif.block import Contradiction

_TERM = re.compile(r"([-+]?)(\d+\.?\d*|\.\d+)?(?:/([1-9]\d*))?\*?([xyz]?)")
_ROUNDED = 1e-3  # how far a decimal may be from the twelfth that it stands for


def parse_operation(text: str) -> Array:
    """The matrix [R | t] of x → Rx + t. The translation may be any, as it is in a supercell."""
    fault = Contradiction(f"{text[:60]!r} is not a symmetry operation")
    rows = re.sub(r"\s", "", text.lower()).split(",")
    if len(rows) != 3 or len(text) > 200:
        raise fault
    operation_ij = np.zeros((3, 4))
    for i, row in enumerate(rows):
        for term in re.split(r"(?<=.)(?=[-+])", row):
            match = _TERM.fullmatch(term)
            if match is None or not (match[2] or match[4]):
                raise fault
            sign, number, denominator, axis = match.groups()
            value = float(sign + (number or "1")) / int(denominator or 1)
            operation_ij[i, "xyz".index(axis) if axis else 3] += value
    if abs(abs(np.linalg.det(operation_ij[:, :3])) - 1) > 1e-6:
        raise fault
    twelfths_ij = np.rint(12 * operation_ij) / 12
    return np.where(abs(twelfths_ij - operation_ij) < _ROUNDED, twelfths_ij, operation_ij)
