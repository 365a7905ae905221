"""The lowest excitons, by dense diagonalisation or by Davidson's method."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.dft.lobpcg import orthonormal, without
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.lapack import lowest_eigenpairs

_RESIDUAL = 1e-5  # the error of an energy is its square over the spacing of the levels
_ITERATIONS = 200
UNSTABLE = (
    "The electron-hole Hamiltonian has an excitation of zero or negative energy, so the equation beyond "
    "Tamm-Dancoff has no real solution. Check the gap and the scissor, use a finer grid, or set tda=True."
)


@dataclass(frozen=True, eq=False)
class Solutions:
    """Amplitudes of excitation (X) and de-excitation (conj Y), with |X|² - |Y|² = 1."""

    energy_s: Array
    forward_ts: Array
    backward_ts: Array  # no rows in the Tamm-Dancoff approximation

    def dipoles(self, dipole_ta: Array) -> Array:
        """⟨exciton|r|ground state⟩[s, Cartesian axis]."""
        forward_sa = self.forward_ts.conj().T @ dipole_ta
        return forward_sa + self.backward_ts.T @ dipole_ta.conj() if len(self.backward_ts) else forward_sa


def diagonalize(resonant_tt: Array, coupling_tt: Array | None, count: int) -> Solutions:
    if coupling_tt is None:
        energy_s, forward_ts = lowest_eigenpairs(resonant_tt.copy(), count)
        return Solutions(energy_s.astype(float), forward_ts, np.zeros((0, count), complex))
    size = len(resonant_tt)
    try:
        factor = np.linalg.cholesky(np.block([[resonant_tt, coupling_tt], [coupling_tt.conj(), resonant_tt.conj()]]))
    except np.linalg.LinAlgError:
        raise GwaseError(UNSTABLE) from None
    signed = factor * np.repeat([1, -1], size).astype(factor.real.dtype)[:, None]
    values, vectors = np.linalg.eigh(factor.conj().T @ signed)
    energy_s = values[size : size + count]
    both = signed @ vectors[:, size : size + count] / np.sqrt(energy_s)
    return Solutions(energy_s.astype(float), both[:size], both[size:].conj())


def dense(hamiltonian: PairHamiltonian, count: int) -> Solutions:
    resonant_tt, coupling_tt = hamiltonian.matrix(), hamiltonian.matrix(True) if hamiltonian.full else None
    hamiltonian.team.log.count(len(resonant_tt) ** 2 * (16 / 3 * len(resonant_tt) + 8 * count))
    return hamiltonian.team.once(lambda: diagonalize(resonant_tt, coupling_tt, count))


def davidson(hamiltonian: PairHamiltonian, count: int, tolerance: float = _RESIDUAL) -> Solutions:
    """X and conj Y share one basis, so the projected problem has the form of the whole one."""
    energy_t, full, comm = hamiltonian.window.energy_t, hamiltonian.full, hamiltonian.team.comm
    block = min(len(energy_t), count + max(4, count // 4))
    # The lowest transitions, with a little of everything so that no symmetry is left out.
    fresh = np.random.default_rng(0).standard_normal((len(energy_t), 2 * block)).view(complex)
    fresh *= 1e-3 / (energy_t - energy_t.min() + 0.01)[:, None] / np.sqrt(len(energy_t))
    fresh[np.argsort(energy_t.round(7), kind="stable")[:block], np.arange(block)] += 1
    basis, resonant, coupling = np.zeros((3, len(energy_t), 0), complex)
    with hamiltonian.team.log.progress("excitons", 1.0) as advance:
        shown = 0.0
        for _ in range(_ITERATIONS):
            for _ in range(2):
                fresh = orthonormal(without(basis, fresh))
            # Rounding may differ between ranks; the directions must not.
            fresh = comm.broadcast(fresh[:, : len(basis) - basis.shape[1]])
            basis, resonant = np.hstack([basis, fresh]), np.hstack([resonant, hamiltonian(fresh)])
            coupling = np.hstack([coupling, hamiltonian(fresh, 0.0, 1.0)]) if full else coupling
            adjoint = basis.conj().T
            small = comm.broadcast(diagonalize(adjoint @ resonant, adjoint @ coupling if full else None, block))
            x_bs, y_bs, omega_s = small.forward_ts, small.backward_ts, small.energy_s
            forward_ts, backward_ts = basis @ x_bs, basis @ y_bs if full else np.zeros((0, block))
            residuals = [resonant @ x_bs - omega_s * forward_ts]
            if full:
                residuals = [
                    residuals[0] + coupling @ y_bs.conj(),
                    resonant @ y_bs + coupling @ x_bs.conj() + omega_s * backward_ts,
                ]
            size_s = comm.broadcast(np.linalg.norm(np.vstack(residuals), axis=0))
            if size_s[:count].max() < tolerance:
                return Solutions(omega_s[:count], forward_ts[:, :count], backward_ts[:, :count])
            done = float(np.log(size_s[:count].max() / 0.01) / np.log(tolerance / 0.01))
            advance(max(done - shown, 0))
            shown = max(done, shown)
            # Spare vectors need only be good enough to show whether they belong among the wanted ones.
            reach_s = np.maximum(tolerance, 0.5 * (omega_s - omega_s[count - 1]))
            active = np.flatnonzero(size_s > reach_s)
            damping = np.hypot(energy_t[:, None] - omega_s[active], max(energy_t.min() - omega_s[0], 1e-3))
            fresh = np.hstack(
                [residuals[0][:, active] / damping]
                + [r[:, active] / (energy_t[:, None] + omega_s[active]) for r in residuals[1:]]
            )
            if basis.shape[1] > _basis_limit(block, hamiltonian):
                keep_bb = np.linalg.qr(np.hstack([x_bs, y_bs]) if full else x_bs)[0]
                basis, resonant, coupling = (
                    basis @ keep_bb,
                    resonant @ keep_bb,
                    coupling @ keep_bb.conj() if full else coupling,
                )
    raise ConvergenceError('The lowest excitons did not converge. Ask for a few more, or use solver="dense".')


def _basis_limit(block: int, hamiltonian: PairHamiltonian) -> float:
    room = hamiltonian.team.scratch * hamiltonian.team.threads / (80 * len(hamiltonian.window))
    return float(np.clip(room, 4 * block, 12 * block))
