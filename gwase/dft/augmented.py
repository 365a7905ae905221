"""States of a large basis from dense diagonalisation in a small one.

The short waves of all low states come from the atomic cores, so they span few functions, which both
spinor components share. The small basis is the long plane waves and those functions. It starts from
the short waves of the projectors, and grows by the leading directions of the corrections that the
residuals ask for.
"""

import numpy as np

from gwase.arrays import Array
from gwase.dft.dense import diagonalize, product
from gwase.dft.hamiltonian import Hamiltonian
from gwase.dft.lobpcg import without
from gwase.parallel.lapack import all_eigenpairs

_STEPS = 12
_LONG = 3.0  # below this kinetic energy, waves belong to the bonds and not to the cores
_LEAST_CORRECTION = 1e-5  # what single precision resolves safely
_NOISE = 1e-6  # of a residual, relative to the largest energy in the basis


def long_waves(bands: float) -> int:
    """How many plane waves are kept as they are, for so many bands of each spin."""
    return int(max(200, 4.6 * bands))


def augmented_states(
    hamiltonian: Hamiltonian, count: int, tolerance_n: Array
) -> tuple[Array, bool]:
    """The lowest states as columns, and whether the first ones are within their tolerances."""
    kinetic_G = hamiltonian.kinetic_G.astype(np.float32)
    spinors = hamiltonian.spinors
    wanted = len(tolerance_n)
    size = min(
        len(kinetic_G), max(long_waves(count / spinors), int(np.count_nonzero(kinetic_G < _LONG)))
    )
    basis = _Basis(hamiltonian, size)
    limit_n = np.maximum(tolerance_n, _LEAST_CORRECTION)
    limit_n = np.append(limit_n, np.full(count - wanted, 30 * limit_n[-1]))
    short_G = kinetic_G[size:, None]
    beta_Gp = hamiltonian.beta_Gp / np.maximum(np.linalg.norm(hamiltonian.beta_Gp, axis=0), 1e-30)
    basis.grow(beta_Gp[size:] / (short_G + 1), 0.3 * limit_n.min())
    for _ in range(_STEPS):
        columns = basis.states(count)
        residuals = hamiltonian(columns)
        energy_n = np.einsum("Gn,Gn->n", columns.conj(), residuals, dtype=complex).real.astype(
            np.float32
        )
        residuals -= columns * energy_n
        residual_Gsn = residuals.reshape(-1, spinors, count)
        correction_Gsn = residual_Gsn[size:] / np.maximum(short_G - energy_n, short_G / 2)[:, None]
        miss_n = np.linalg.norm(correction_Gsn, axis=(0, 1)) / limit_n
        if miss_n[:wanted].max() < 1:
            inside_n = np.linalg.norm(residual_Gsn[:size], axis=(0, 1))
            return columns, bool((inside_n < 4 * limit_n + _NOISE * kinetic_G[-1])[:wanted].all())
        open_n = miss_n > 0.3
        if not basis.grow(
            (correction_Gsn[..., open_n] / limit_n[open_n]).reshape(len(short_G), -1), 0.3
        ):
            break
    return columns, False


class _Basis:
    """`size` plane waves and orthonormal functions of the others, with their scalar Hamiltonian.

    With an inversion centre, all of it is kept in the gauge that makes it real.
    """

    def __init__(self, hamiltonian: Hamiltonian, size: int) -> None:
        self.hamiltonian = hamiltonian
        self.size = size
        self._real = hamiltonian.centre is not None
        self._phase_G = hamiltonian.gauge()[:, None]
        self._matrix = hamiltonian.scalar_matrix(size)
        self._beta_Gp = hamiltonian.gauged_projectors()
        self._short_Gb = np.zeros((len(self._phase_G) - size, 0), self._matrix.dtype)

    def grow(self, short_Gx: Array, threshold: float) -> bool:
        """Add the new directions with singular values above a threshold. Were there any?"""
        hamiltonian = self.hamiltonian
        size = self.size
        old = len(self._matrix)
        fresh_Gb = np.ascontiguousarray(short_Gx * self._phase_G[size:].conj(), np.complex64)
        fresh_Gb = fresh_Gb.view(
            self._matrix.dtype
        )  # real and imaginary parts apart, in the real gauge
        for least in (threshold**2, 1e-3):  # the second pass mends the rounding of the first
            if not fresh_Gb.size:
                return False
            fresh_Gb = without(self._short_Gb, fresh_Gb)
            hamiltonian.flops += (
                (4.0 if self._real else 16.0) * fresh_Gb.size * (fresh_Gb.shape[1] + old - size)
            )
            weight_b, axes = all_eigenpairs(fresh_Gb.conj().T @ fresh_Gb)
            kept_b = weight_b > max(least, 1e-6 * weight_b[-1])
            fresh_Gb = fresh_Gb @ (axes[:, kept_b] / np.sqrt(weight_b[kept_b]))
        if not fresh_Gb.size:
            return False
        image_Gb = (
            hamiltonian.scalar(np.pad(fresh_Gb, ((size, 0), (0, 0))) * self._phase_G)
            * self._phase_G.conj()
        )
        self._short_Gb = np.hstack([self._short_Gb, fresh_Gb])
        column = self._reduced(np.ascontiguousarray(image_Gb.real) if self._real else image_Gb)
        self._matrix = np.block([[self._matrix, column[:old]], [column.conj().T]])
        return True

    def states(self, count: int) -> Array:
        mix_bx = diagonalize(
            self.hamiltonian, self._matrix.copy(), self._reduced(self._beta_Gp), count
        )
        value_Gx = np.vstack([mix_bx[: self.size], product(self._short_Gb, mix_bx[self.size :])])
        return (value_Gx * self._phase_G).reshape(-1, count)

    def _reduced(self, value_Gx: Array) -> Array:
        return np.vstack(
            [value_Gx[: self.size], product(self._short_Gb.conj().T, value_Gx[self.size :])]
        )
