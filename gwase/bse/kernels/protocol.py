"""What the electron-hole Hamiltonian needs of its kernels."""

from typing import Protocol

from gwase.arrays import Array


class PairKernel(Protocol):
    """A kernel of the BSE, as an operator on padded amplitudes [k, c, v, x]."""

    def add(self, matrix_kcvx: Array, resonant: float, coupling: float, out_kcvx: Array) -> None:
        """Add this rank's part of K (resonant·u + coupling·u†), for the density matrices u."""
        ...


class DirectKernel(PairKernel, Protocol):
    """The screened attraction K_d. The defaults are those of one that has no approximation."""

    breaks_symmetry: bool = False  # as fitted pair densities do, by as much as their error
    is_hermitian: bool = True  # exactly, and not only to within that error

    def on_even_amplitudes(self) -> PairKernel | None:
        """Return a kernel for half the work, if there is one, for amplitudes with T u = u.

        Its even part under time reversal T is that of this kernel.
        """
        return None

    def matrix(self, size: int, coupling: bool, dtype: type) -> Array | None:
        """Return this rank's part of a block over the padded transitions, or None if not stored."""
        return None
