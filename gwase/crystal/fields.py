"""Real periodic functions, such as densities and potentials, by their Fourier coefficients."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from gwase.arrays import Array
from gwase.crystal.cell import Crystal, MillerIndex
from gwase.crystal.symmetry.operations import Symmetry

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Field:
    """A real periodic function, f(r) = Σ_G value[G] exp(iG·r)."""

    miller_Gi: Array
    value_G: Array

    @cached_property
    def _index(self) -> MillerIndex:
        return MillerIndex(self.miller_Gi)

    @cached_property
    def digest(self) -> str:
        """A hash of the G-vectors and the coefficients."""
        return hashlib.sha256(self.miller_Gi.tobytes() + self.value_G.tobytes()).hexdigest()

    def as_key(self) -> str:
        return self.digest

    def at(self, miller_Gi: Array) -> Array:
        """The coefficients of any G-vectors, zero outside the sphere."""
        return np.append(self.value_G, 0)[self._index(miller_Gi)]

    def matrix(self, miller_Gi: Array, dtype: type = np.complex128, rows: slice = _ALL) -> Array:
        """The matrix f(G - G') between these G-vectors, or some of its rows."""
        position_GG, difference_Di = differences(miller_Gi, rows)
        return self.at(difference_Di).astype(dtype)[position_GG]

    def on_box(self, shape: tuple[int, ...]) -> Array:
        """The values f(r) on a real-space grid of this shape."""
        box = np.zeros(shape, complex)
        np.add.at(box, tuple((self.miller_Gi % shape).T), self.value_G)
        return scipy.fft.ifftn(box, norm="forward").real


def differences(miller_Gi: Array, rows: slice = _ALL) -> tuple[Array, Array]:
    """The position of each G - G' in a box of difference vectors, and those vectors."""
    reach = np.ptp(miller_Gi, axis=0)
    shape = 2 * reach + 1
    flat_G = (miller_Gi @ [shape[1] * shape[2], shape[2], 1]).astype(np.int32)
    position_GG = (flat_G + np.int32(shape.prod() // 2))[rows, None] - flat_G
    return position_GG, np.indices(shape).reshape(3, -1).T - reach


class FieldSpace:
    """The G-vectors within a cutoff, a real-space grid that holds them, and their symmetry.

    A given `shape` is taken for the grid if it holds the G-vectors and is at most twice the default
    along each axis.
    """

    def __init__(
        self,
        crystal: Crystal,
        cutoff: float,
        symmetry: Symmetry,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        self.crystal = crystal
        self.symmetry = symmetry
        self.miller_Gi = crystal.sphere(np.zeros(3), cutoff)
        self.vector_Gc = self.miller_Gi @ crystal.reciprocal
        self.square_G = np.square(self.vector_Gc).sum(axis=1)
        # A little finer than the sphere needs, since exchange and correlation are not band-limited.
        reach = crystal.extent(np.sqrt(2 * cutoff))
        self.shape = tuple(scipy.fft.next_fast_len(int(2.3 * r) + 1) for r in reach)
        if shape is not None and all(
            2 * g < n <= 2 * own
            for g, n, own in zip(abs(self.miller_Gi).max(axis=0), shape, self.shape)
        ):
            self.shape = shape

    def field(self, value_G: Array) -> Field:
        return Field(self.miller_Gi, value_G)

    def to_grid(self, value_G: Array) -> Array:
        box = np.zeros(self.shape, complex)
        box[tuple(self.miller_Gi.T)] = value_G
        return scipy.fft.irfftn(box[..., : self.shape[2] // 2 + 1], self.shape, norm="forward")

    def from_grid(self, value_xyz: Array) -> Array:
        return scipy.fft.fftn(value_xyz, norm="forward")[tuple(self.miller_Gi.T)]

    def sum_differences(self, miller_Gi: Array, matrix_GG: Array) -> Array:
        """The coefficients of Σ_GG' matrix[G, G'] exp(i(G - G')·r)."""
        position_GG, difference_Di = differences(miller_Gi)
        real_D, imaginary_D = (
            np.bincount(position_GG.ravel(), part.ravel(), len(difference_Di))
            for part in (matrix_GG.real, matrix_GG.imag)
        )
        return Field(difference_Di, real_D + 1j * imaginary_D).at(self.miller_Gi)

    def symmetrize(self, value_G: Array) -> Array:
        """Project the coefficients of a scalar field on the functions that have the symmetry."""
        shell_G, basis_G = self._shells
        product_G = basis_G.conj() * value_G
        overlap_j = np.bincount(shell_G, product_G.real) + 1j * np.bincount(shell_G, product_G.imag)
        return basis_G * overlap_j[shell_G]

    def symmetrize_spin(self, value_cG: Array) -> Array:
        """Symmetrise a magnetisation or a magnetic field, given along z alone or as a vector."""
        axes = slice(3 - len(value_cG), 3)
        value_cG = value_cG * self._periodic_G
        for factor in self._spin_factors if len(value_cG) else ():
            total_cG = value_cG.copy()
            for image_G, phase_G, turn_cc in factor:
                total_cG[:, image_G] += turn_cc[axes, axes] @ value_cG * phase_G
            value_cG = total_cG / (len(factor) + 1)
        return value_cG

    @cached_property
    def _spin_factors(self) -> list[list[tuple[Array, Array, Array]]]:
        return [
            [
                (*op.in_space.permutation(np.zeros(3), self.miller_Gi), op.turn_spin(np.eye(3)).T)
                for op in factor
            ]
            for factor in self.symmetry.factors
        ]

    @cached_property
    def _periodic_G(self) -> Array:
        """Whether each plane wave is invariant under the pure translations of a supercell."""
        cosine_Gt = np.cos(2 * np.pi * self.miller_Gi @ self.symmetry.centring_ti.T)
        return cosine_Gt.min(axis=1) > 1 - 1e-6

    @cached_property
    def _shells(self) -> tuple[Array, Array]:
        """The star of each G, and the one normalised symmetric function on every star (or zero)."""
        index = MillerIndex(self.miller_Gi)
        spatial = self.symmetry.in_space
        first_G = np.arange(len(self.miller_Gi))
        for op in spatial:
            first_G = np.minimum(first_G, index(self.miller_Gi @ op.matrix.T))
        first, shell_G = np.unique(first_G, return_inverse=True)
        basis_G = np.zeros(len(first_G), complex)
        for op in spatial:
            image_Gi = self.miller_Gi[first] @ op.matrix.T
            basis_G[index(image_Gi)] += op.phase(image_Gi)
        basis_G *= self._periodic_G
        norm_G = np.sqrt(np.bincount(shell_G, abs(basis_G) ** 2))[shell_G]
        return shell_G, basis_G / np.where(norm_G > 0.5, norm_G, np.inf)
