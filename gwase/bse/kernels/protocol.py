"""What the electron-hole Hamiltonian needs of its kernels."""

from typing import Protocol

from gwase.arrays import Array


class PairKernel(Protocol):
    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K (resonant·u + coupling·u†), for the density matrices u."""
        ...


class DirectKernel(PairKernel, Protocol):
    """The screened attraction K_d. The defaults are those of one that has no approximation."""

    breaks_symmetry: bool = False  # as fitted pair densities do, by as much as their error
    is_hermitian: bool = True  # and not only to within that error

    def on_even_amplitudes(self) -> PairKernel | None:
        """A kernel for half the work, whose even part under time reversal is this one's."""
        return None

    def matrix(self, size: int, coupling: bool, dtype: type) -> Array | None:
        """This rank's part of a block over the padded transitions, if it holds those elements."""
        return None
