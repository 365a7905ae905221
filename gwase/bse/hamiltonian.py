"""The electron-hole Hamiltonian [[A, B], [conj B, conj A]], as an operator and as a matrix."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.exact import ExactKernel
from gwase.bse.exchange import Exchange
from gwase.bse.factorized import FactorizedKernel
from gwase.bse.window import Window
from gwase.parallel.team import Team


@dataclass(frozen=True, eq=False)
class PairHamiltonian:
    """Without `full`, the Tamm-Dancoff approximation: B = 0."""

    window: Window
    direct: ExactKernel | FactorizedKernel | None
    exchange: Exchange | None
    full: bool
    team: Team

    def __call__(self, amplitude_tx: Array, resonant: float = 1.0, coupling: float = 0.0) -> Array:
        """resonant·A u + coupling·B conj(u), the same on all ranks."""
        kernel_tx = self._kernel([self.direct, self.exchange], amplitude_tx, resonant, coupling)
        return kernel_tx + resonant * self.window.energy_t[:, None] * amplitude_tx

    def matrix(self, coupling: bool = False) -> Array:
        """A, or B."""
        window, dtype = self.window, self.window.library.dtype
        matrix_tt = np.diag(window.energy_t * (not coupling)).astype(dtype)
        terms = [self.direct, self.exchange]
        if isinstance(self.direct, ExactKernel):
            used = np.flatnonzero(window.mask_kcv)
            part_tt = self.direct.matrix(window.mask_kcv.size, coupling, dtype)[np.ix_(used, used)]
            matrix_tt += self.team.comm.sum(part_tt) * np.outer(window.root_t, window.root_t).astype(part_tt.real.dtype)
            terms = [self.exchange]
        for start in range(0, len(window), 512):
            unit_tx = np.eye(len(window), min(512, len(window) - start), -start, dtype)
            matrix_tt[:, start : start + 512] += self._kernel(terms, unit_tx, float(not coupling), float(coupling))
        return matrix_tt

    def _kernel(
        self,
        terms: list[ExactKernel | FactorizedKernel | Exchange | None],
        amplitude_tx: Array,
        resonant: float,
        coupling: float,
    ) -> Array:
        matrix_kcvx = self.window.spread(amplitude_tx.astype(self.window.library.dtype))
        out_kcvx = np.zeros(matrix_kcvx.shape, complex)
        for term in terms:
            if term is not None:
                term.add(matrix_kcvx, resonant, coupling, out_kcvx)
        return self.team.comm.sum(self.window.collect(out_kcvx))
