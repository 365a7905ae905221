"""The electrostatic energy of point ions in a neutralising background, by Ewald's two sums.

E = (2π/V) Σ_{G≠0} |Σ_a Z_a exp(iG·R_a)|² exp(-G²/4η²) / G²  +  (1/2) Σ_ab Z_a Z_b erfc(ηr)/r
    - (η/√π) Σ_a Z_a²  -  π (Σ_a Z_a)² / (2Vη²)
"""

from functools import cached_property

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.special import erfc

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.dft.scf.density import Density
from gwase.dft.terms.term import Evaluated, Term

_DECAY = 6.0  # both sums end where their terms are exp(-36)


class Ewald(Term):
    """The energy and the forces between the ions, which do not depend on the density."""

    def __init__(self, crystal: Crystal, charge_a: Array) -> None:
        self._crystal = crystal
        self._charge_a = charge_a
        self._position_ac = crystal.position_ai @ crystal.cell
        # This η gives the two sums about equal work.
        self._eta = np.sqrt(np.pi) * (len(charge_a) / crystal.volume**2) ** (1 / 6)

    def evaluate(self, density: Density) -> Evaluated:
        charge_a = self._charge_a
        own = -self._eta / np.sqrt(np.pi) * charge_a @ charge_a
        background = -np.pi * charge_a.sum() ** 2 / (2 * self._crystal.volume * self._eta**2)
        return Evaluated(float(own + background + self._far[0] + self._near[0]), 0.0)

    def forces(self, density: Density) -> Array:
        return self._far[1] + self._near[1]

    @cached_property
    def _far(self) -> tuple[float, Array]:
        """The energy and the forces of the sum over G."""
        crystal = self._crystal
        cutoff = 2 * (_DECAY * self._eta) ** 2
        vector_Gc = crystal.sphere(np.zeros(3), cutoff)[1:] @ crystal.reciprocal
        square_G = np.square(vector_Gc).sum(axis=1)
        kernel_G = 4 * np.pi / crystal.volume * np.exp(-square_G / (4 * self._eta**2)) / square_G
        wave_aG = self._charge_a[:, None] * np.exp(1j * self._position_ac @ vector_Gc.T)
        total_G = wave_aG.sum(axis=0)
        force_ac = ((wave_aG * total_G.conj()).imag * kernel_G) @ vector_Gc
        return 0.5 * kernel_G @ abs(total_G) ** 2, force_ac

    @cached_property
    def _near(self) -> tuple[float, Array]:
        """The energy and the forces of the sum over neighbours."""
        eta = self._eta
        cell = np.asarray(minkowski_reduce(self._crystal.cell)[0])
        inverse = np.linalg.inv(cell)
        reach = np.ceil(_DECAY / eta * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
        shift_Ri = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        energy = 0.0
        force_ac = np.zeros_like(self._position_ac)
        for a, charge in enumerate(self._charge_a):
            apart_bi = (self._position_ac[a] - self._position_ac) @ inverse
            apart_bRc = ((apart_bi - np.rint(apart_bi))[:, None] + shift_Ri) @ cell
            r_bR = np.linalg.norm(apart_bRc, axis=2)
            r_bR[r_bR < 1e-9] = np.inf  # the atom itself
            strength_b = charge * self._charge_a[:, None]
            screened_bR = erfc(eta * r_bR) / r_bR
            gaussian_bR = 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * r_bR) ** 2))
            energy += 0.5 * (strength_b * screened_bR).sum()
            pull_bR = strength_b * (screened_bR + gaussian_bR) / r_bR**2
            force_ac[a] = np.einsum("bR,bRc->c", pull_bR, apart_bRc)
        return energy, force_ac
