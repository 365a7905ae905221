"""Which blocks of the electron-hole Hamiltonian [[A, B], [conj B, conj A]] are kept."""

from enum import Enum


class Blocks(Enum):
    """The resonant block alone, or all four. The values are those of the keyword `tda`."""

    RESONANT = True  # Tamm and Dancoff's approximation, B = 0
    ALL = False

    @property
    def coupled(self) -> bool:
        """Whether the coupling block B is kept."""
        return self is Blocks.ALL
