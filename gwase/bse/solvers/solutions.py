"""Excitons, and the eigenproblem of a matrix that gives them."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import whole_multiplets
from gwase.errors import GwaseError
from gwase.kernels.lapack import lowest_eigenpairs

UNSTABLE = (
    "The electron-hole Hamiltonian has an excitation of zero or negative energy, so the equation "
    "beyond Tamm-Dancoff has no real solution. Check the gap and the scissor, use a finer grid, or "
    "set tda=True."
)

NOT_POSITIVE = (
    "The lowest exciton has no positive energy: the gap is too small for this grid, or the crystal "
    "is unstable."
)


@dataclass(frozen=True, eq=False)
class Solutions:
    """Exciton energies, with the amplitudes of excitation (X) and de-excitation (conj Y).

    They are normalised to |X|² - |Y|² = 1.
    """

    energy_s: Array
    forward_ts: Array
    backward_ts: Array  # no rows in the Tamm-Dancoff approximation

    def dipoles(self, dipole_ta: Array) -> Array:
        """⟨exciton|r|ground state⟩[s, Cartesian axis] = Σ_t conj(X) d + conj(Y) conj(d)."""
        dipole_sa = self.forward_ts.conj().T @ dipole_ta
        if len(self.backward_ts):
            dipole_sa = dipole_sa + self.backward_ts.T @ dipole_ta.conj()
        return dipole_sa

    def lowest(self, count: int) -> "Solutions":
        """Return the lowest `count` solutions, and any more that complete the last multiplet."""
        stop = whole_multiplets(self.energy_s, 0, count)[1]
        return Solutions(
            self.energy_s[:stop], self.forward_ts[:, :stop], self.backward_ts[:, :stop]
        )

    def expanded(self, basis_tb: Array) -> "Solutions":
        """Return the solutions over the transitions, from their coefficients in a basis."""
        backward_ts = basis_tb @ self.backward_ts if len(self.backward_ts) else self.backward_ts
        return Solutions(self.energy_s, basis_tb @ self.forward_ts, backward_ts)


def diagonalize(resonant_tt: Array, coupling_tt: Array | None, count: int) -> Solutions:
    """The lowest solutions of A X + B Y = Ω X and conj(B) X + conj(A) Y = -Ω Y.

    With the Cholesky factor L of the whole matrix and S = diag(1, -1), L† S L is Hermitian and has
    the eigenvalues ±Ω (Shao et al., Linear Algebra Appl. 488, 148 (2016)).
    """
    if coupling_tt is None:
        energy_s, forward_ts = lowest_eigenpairs(resonant_tt.copy(), count)
        return Solutions(energy_s.astype(float), forward_ts, np.zeros((0, count), complex))
    size = len(resonant_tt)
    whole = np.block([[resonant_tt, coupling_tt], [coupling_tt.conj(), resonant_tt.conj()]])
    try:
        factor = np.linalg.cholesky(whole)
    except np.linalg.LinAlgError:
        raise GwaseError(UNSTABLE) from None
    signed = factor * np.repeat([1, -1], size).astype(factor.real.dtype)[:, None]
    values, vectors = np.linalg.eigh(factor.conj().T @ signed)
    energy_s = values[size : size + count]
    both = signed @ vectors[:, size : size + count] / np.sqrt(energy_s)
    return Solutions(energy_s.astype(float), both[:size], both[size:].conj())
