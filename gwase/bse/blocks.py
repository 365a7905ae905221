"""Which blocks of the electron-hole Hamiltonian [[A, B], [conj B, conj A]] are kept."""

from enum import Enum


class Blocks(Enum):
    """The values are those of the keyword `tda`."""

    RESONANT = True  # Tamm and Dancoff's approximation, B = 0
    ALL = False

    @property
    def coupled(self) -> bool:
        return self is Blocks.ALL
