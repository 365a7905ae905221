"""The lowest excitons in whole multiplets, by dense diagonalisation or by Davidson's method."""

from enum import Enum

import numpy as np

from gwase.arrays import Array
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.solvers.solutions import Solutions, diagonalize
from gwase.crystal.multiplets import whole_multiplets
from gwase.dft.eigen.algebra import orthonormal
from gwase.errors import ConvergenceError

_RESIDUAL = 1e-5  # the error of an energy is its square over the spacing of the levels
_FIRST_RESIDUAL = 0.01  # about where the iteration starts, for its progress bar
# Those two are for transitions that span this range. They shrink with a narrower one.
_USUAL_RANGE = 0.1
_LEAST_SCALE = 0.01
_ITERATIONS = 200
_SPARE = 16  # solutions beyond those wanted, in which the last multiplet mostly ends
_BYTES_PER_ELEMENT = 80  # of Davidson's basis, with its two images and their temporaries


class Solver(Enum):
    """How the BSE is solved: by diagonalising its matrix, or by products with vectors."""

    DENSE = "dense"
    ITERATIVE = "iterative"


def dense(hamiltonian: PairHamiltonian, count: int) -> Solutions:
    """Return at least the lowest `count` excitons, by diagonalising the whole matrix."""
    resonant_tt = hamiltonian.matrix()
    coupling_tt = hamiltonian.matrix(coupling=True) if hamiltonian.blocks.coupled else None
    size = len(resonant_tt)
    hamiltonian.team.log.count(size**2 * (16 / 3 * size + 8 * count))

    def solve() -> Solutions:
        wanted = count
        while True:
            wanted = min(size, 2 * wanted - count + _SPARE)
            found = diagonalize(resonant_tt, coupling_tt, wanted).lowest(count)
            if len(found.energy_s) < wanted or wanted == size:
                return found

    return hamiltonian.team.once(solve)


def iterative(hamiltonian: PairHamiltonian, count: int) -> Solutions:
    """Return at least the lowest `count` excitons, by Davidson's method."""
    found = _Davidson(hamiltonian.on_even_amplitudes(), count).solve()
    return (
        _with_symmetry(hamiltonian, found).lowest(count) if hamiltonian.breaks_symmetry else found
    )


def _with_symmetry(hamiltonian: PairHamiltonian, found: Solutions) -> Solutions:
    """The solutions of the Hamiltonian averaged over its group, from those of the plain one.

    In a space that the group maps onto itself, that average takes only small matrices. Levels then
    have their true degeneracy, and an error of second order in what broke the symmetry.
    """
    symmetry = hamiltonian.symmetry
    coupled = hamiltonian.blocks.coupled
    vectors_tx = np.hstack([found.forward_ts, found.backward_ts]) if coupled else found.forward_ts
    basis_tb = symmetry.invariant_space(hamiltonian.team.comm.broadcast(orthonormal(vectors_tx)))
    # Without the gap, whose rounding in the average would exceed a fine structure of µeV.
    gap_bb = found.energy_s[0] * np.eye(basis_tb.shape[1])
    binding_bb = basis_tb.conj().T @ (hamiltonian(basis_tb) - found.energy_s[0] * basis_tb)
    resonant_bb = symmetry.average(binding_bb, basis_tb) + gap_bb
    coupling_bb = None
    if coupled:
        image_tb = hamiltonian(basis_tb, 0.0, 1.0)
        coupling_bb = symmetry.average(basis_tb.conj().T @ image_tb, basis_tb, conjugated=True)
    small = diagonalize(resonant_bb, coupling_bb, len(resonant_bb))
    return hamiltonian.team.comm.broadcast(small).expanded(basis_tb)


class _Davidson:
    """The method of Davidson, J. Comput. Phys. 17, 87 (1975), on a block of vectors.

    X and conj Y share one basis, so the projected problem has the form of the whole one.
    """

    def __init__(self, hamiltonian: PairHamiltonian, count: int) -> None:
        self.hamiltonian = hamiltonian
        self.count = count
        self.coupled = hamiltonian.blocks.coupled
        self.comm = hamiltonian.team.comm
        self.energy_t = hamiltonian.window.energy_t
        self.random = np.random.default_rng(0)
        self.scale = float(np.clip(np.ptp(self.energy_t) / _USUAL_RANGE, _LEAST_SCALE, 1))
        self.block = 0
        self.basis_tb, self.resonant_tb, self.coupling_tb = np.zeros(
            (3, len(self.energy_t), 0), complex
        )

    def solve(self) -> Solutions:
        fresh_tx = self._widen(self.count)
        shown = 0.0
        with self.hamiltonian.team.log.progress("excitons", 1.0) as advance:
            for _ in range(_ITERATIONS):
                self._extend(fresh_tx)
                small = self._ritz()
                found = small.expanded(self.basis_tb)
                residuals = self._residuals(small, found)
                size_s = self.comm.broadcast(np.linalg.norm(np.vstack(residuals), axis=0))
                size_s /= self.scale
                # The others need only be good enough to show that they lie above the wanted ones.
                wanted = whole_multiplets(small.energy_s, 0, self.count)[1]
                above_s = (small.energy_s - small.energy_s[wanted - 1]) / self.scale
                reach_s = np.maximum(_RESIDUAL, 0.5 * above_s)
                active = np.flatnonzero(size_s > reach_s)
                if not (active <= wanted).any():
                    if wanted < self.block or self.block == len(self.energy_t):
                        return found.lowest(self.count)
                    fresh_tx = self._widen(wanted)
                    continue
                worst = size_s[:wanted].max() + 1e-300
                done = min(
                    1.0, np.log(worst / _FIRST_RESIDUAL) / np.log(_RESIDUAL / _FIRST_RESIDUAL)
                )
                advance(max(done - shown, 0))
                shown = max(done, shown)
                fresh_tx = self._corrections(residuals, small.energy_s, active)
                if self.basis_tb.shape[1] > self._largest_basis():
                    self._restart(small)
        raise ConvergenceError(
            'The lowest excitons did not converge. Ask for a few more, or use solver="dense".'
        )

    def _widen(self, count: int) -> Array:
        """Start vectors for a block beyond `count`: the lowest transitions that it lacks.

        They hold a little of everything, so that no symmetry is left out. Their phases are random,
        so that time reversal does not turn one into another.
        """
        energy_t = self.energy_t
        block = min(len(energy_t), count + max(4, count // 4))
        lowest = np.argsort(energy_t.round(7), kind="stable")[self.block : block]
        self.block = block
        fresh_tx = self.random.standard_normal((len(energy_t), 2 * len(lowest))).view(complex)
        above_t = (energy_t - energy_t.min()) / self.scale
        fresh_tx *= 1e-3 / (above_t + 0.01)[:, None] / np.sqrt(len(energy_t))
        fresh_tx[lowest, np.arange(len(lowest))] += np.exp(
            2j * np.pi * self.random.random(len(lowest))
        )
        return fresh_tx

    def _extend(self, fresh_tx: Array) -> None:
        hamiltonian = self.hamiltonian
        for _ in range(2):
            fresh_tx = hamiltonian.project(fresh_tx)
            fresh_tx = fresh_tx - self.basis_tb @ hamiltonian.inner(self.basis_tb, fresh_tx)
            fresh_tx = orthonormal(fresh_tx, hamiltonian.inner)
        # Rounding may differ between ranks; the directions must not.
        fresh_tx = self.comm.broadcast(fresh_tx[:, : len(fresh_tx) - self.basis_tb.shape[1]])
        self.basis_tb = np.hstack([self.basis_tb, fresh_tx])
        self.resonant_tb = np.hstack([self.resonant_tb, hamiltonian(fresh_tx)])
        if self.coupled:
            self.coupling_tb = np.hstack([self.coupling_tb, hamiltonian(fresh_tx, 0.0, 1.0)])

    def _ritz(self) -> Solutions:
        inner = self.hamiltonian.inner
        resonant_bb = inner(self.basis_tb, self.resonant_tb)
        coupling_bb = inner(self.basis_tb, self.coupling_tb) if self.coupled else None
        return self.comm.broadcast(diagonalize(resonant_bb, coupling_bb, self.block))

    def _residuals(self, small: Solutions, found: Solutions) -> list[Array]:
        """Return the residuals of the equations for X and, beyond Tamm-Dancoff, for conj Y."""
        x_bs = small.forward_ts
        y_bs = small.backward_ts
        forward_ts = self.resonant_tb @ x_bs - found.energy_s * found.forward_ts
        if not self.hamiltonian.is_hermitian:
            # No larger basis would mend the residual that the non-Hermitian part causes.
            forward_ts -= self.basis_tb @ self.hamiltonian.inner(self.basis_tb, forward_ts)
        if not self.coupled:
            return [forward_ts]
        backward_ts = self.resonant_tb @ y_bs + found.energy_s * found.backward_ts
        return [
            forward_ts + self.coupling_tb @ y_bs.conj(),
            backward_ts + self.coupling_tb @ x_bs.conj(),
        ]

    def _corrections(self, residuals: list[Array], omega_s: Array, active: Array) -> Array:
        """Return the residuals over the diagonal, which the binding energy keeps from zero."""
        energy_ts = self.energy_t[:, None]
        binding = max(self.energy_t.min() - omega_s[0], 1e-3 * self.scale)
        diagonals = [np.hypot(energy_ts - omega_s[active], binding), energy_ts + omega_s[active]]
        return np.hstack([x[:, active] / diagonal for x, diagonal in zip(residuals, diagonals)])

    def _restart(self, small: Solutions) -> None:
        vectors = [small.forward_ts, small.backward_ts][: 1 + self.coupled]
        keep_bb = np.linalg.qr(np.hstack(vectors))[0]
        self.basis_tb = self.basis_tb @ keep_bb
        self.resonant_tb = self.resonant_tb @ keep_bb
        if self.coupled:
            self.coupling_tb = self.coupling_tb @ keep_bb.conj()

    def _largest_basis(self) -> float:
        team = self.hamiltonian.team
        fitting = team.scratch * team.threads / (_BYTES_PER_ELEMENT * len(self.energy_t))
        return float(np.clip(fitting, 4 * self.block, 12 * self.block))
