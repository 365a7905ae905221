"""The electron-hole Hamiltonian [[A, B], [conj B, conj A]], as an operator and as a matrix.

    A = (E_ck - E_vk) δ + K_x + K_d,

and B has the same kernels with c' and v' exchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.bse.blocks import Blocks
from gwase.bse.kernels.protocol import DirectKernel, PairKernel
from gwase.bse.transitions.symmetry import PairOperation, PairSymmetry
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.symmetry.operations import Magnetism
from gwase.parallel.team import Team

_COLUMNS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class PairHamiltonian:
    """The BSE Hamiltonian on the transitions of a window. Either kernel may be left out.

    With a time `reversal` T it acts only on amplitudes with T u = u, which form a real vector
    space.
    """

    window: TransitionWindow
    direct: DirectKernel | None
    exchange: PairKernel | None
    blocks: Blocks
    symmetry: PairSymmetry
    team: Team
    reversal: PairOperation | None = None

    @property
    def breaks_symmetry(self) -> bool:
        return self.direct is not None and self.direct.breaks_symmetry

    @property
    def is_hermitian(self) -> bool:
        return self.direct is None or self.direct.is_hermitian

    def on_even_amplitudes(self) -> "PairHamiltonian":
        """Return the Hamiltonian restricted to T u = u, if that halves the work, and else itself.

        The restriction has the same eigenvalues.
        """
        window = self.window
        halves = self.direct is not None and self.direct.on_even_amplitudes() is not None
        halves = halves and window.mean_field.symmetry.magnetism is Magnetism.NONE
        if halves and window.sampling.reduce and not window.momentum.any():
            return replace(self, reversal=self.symmetry.time_reversal)
        return self

    def project(self, amplitude_tx: Array) -> Array:
        """Project amplitudes on the space that the Hamiltonian acts on."""
        if self.reversal is None:
            return amplitude_tx
        return (amplitude_tx + self.reversal(amplitude_tx)) / 2

    def inner(self, left_tx: Array, right_ty: Array) -> Array:
        """Return the scalar products [x, y] in that space, which are real with a `reversal`."""
        product_xy = left_tx.conj().T @ right_ty
        return product_xy if self.reversal is None else product_xy.real

    def __call__(self, amplitude_tx: Array, resonant: float = 1.0, coupling: float = 0.0) -> Array:
        """Return resonant·A u + coupling·B conj(u), which is the same on all ranks."""
        kernel_tx = self.kernel(amplitude_tx, resonant, coupling)
        return kernel_tx + resonant * self.window.energy_t[:, None] * amplitude_tx

    def kernel(self, amplitude_tx: Array, resonant: float, coupling: float) -> Array:
        """Apply the kernels alone: what a call gives, without the energies of the transitions."""
        direct = self.direct.on_even_amplitudes() if self.direct and self.reversal else self.direct
        kernels = [direct, self.exchange]
        return self.project(self._apply(kernels, amplitude_tx, resonant, coupling))

    def matrix(self, coupling: bool = False) -> Array:
        """Return the block A, or with `coupling` the block B, with the symmetry of the grid."""
        window = self.window
        matrix_tt = np.zeros((len(window), len(window)), window.dtype)
        kernels: list[PairKernel | None] = [self.direct, self.exchange]
        size = window.mask_kcv.size
        part_TT = self.direct.matrix(size, coupling, window.dtype) if self.direct else None
        if part_TT is not None:
            used = np.flatnonzero(window.mask_kcv)
            weight_tt = np.outer(window.root_t, window.root_t).astype(part_TT.real.dtype)
            matrix_tt += self.team.comm.sum(part_TT[np.ix_(used, used)]) * weight_tt
            kernels = kernels[1:]
        for start in range(0, len(window), _COLUMNS_AT_ONCE):
            count = min(_COLUMNS_AT_ONCE, len(window) - start)
            unit_tx = np.eye(len(window), count, -start, window.dtype)
            image_tx = self._apply(kernels, unit_tx, float(not coupling), float(coupling))
            matrix_tt[:, start : start + count] += image_tx
        if self.breaks_symmetry:
            matrix_tt = self.symmetry.average(matrix_tt, None, conjugated=coupling)
        if not coupling:
            matrix_tt[np.diag_indices(len(window))] += window.energy_t
        return matrix_tt

    def _apply(
        self,
        kernels: Sequence[PairKernel | None],
        amplitude_tx: Array,
        resonant: float,
        coupling: float,
    ) -> Array:
        matrix_kcvx = self.window.spread(amplitude_tx.astype(self.window.dtype))
        out_kcvx = np.zeros(matrix_kcvx.shape, complex)
        for kernel in filter(None, kernels):
            kernel.add(matrix_kcvx, resonant, coupling, out_kcvx)
        return self.team.comm.sum(self.window.collect(out_kcvx))
