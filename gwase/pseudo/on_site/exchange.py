"""Σ_x - V_xc between partial waves a and a' in a spherical atom, with

⟨a|Σ_x|a'⟩ = -Σ_b N_b Σ_L (j_a L j_b; 1/2 0 -1/2)² ∬ ρ_ab(r) r_<^L / r_>^(L+1) ρ_a'b(r') dr dr'

for the N_b electrons of each shell and j, and the pair densities ρ of both components.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.atom.angular import multipoles, spinor_weight
from gwase.atom.field import spin_potentials
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Configuration, Wave
from gwase.atom.states import RadialState, ShellStates


@dataclass(frozen=True, eq=False)
class Electrons:
    """Those of one atom. V_xc is that of these alone, as in the crystal, with no model core."""

    mesh: Mesh
    functional: str
    states: ShellStates
    configuration: Configuration

    def exchange_less_vxc(self, wave: Wave, partial: Sequence[RadialState]) -> Array:
        mesh = self.mesh
        pair_ijr = np.array([[x.times(y) for x in partial] for y in partial])
        total_ij = -pair_ijr @ (self._vxc_r * mesh.weight_r)
        for (shell, other), state in self.states.items():
            pair_ir = np.array([x.times(state) for x in partial])
            electrons = self.configuration[shell] * other.share
            for multipole in multipoles(wave.l, other.l):
                slater_ij = (pair_ir * mesh.weight_r) @ mesh.coulomb(pair_ir, multipole).T
                total_ij -= electrons * spinor_weight(wave, multipole, other) * slater_ij
        return (total_ij + total_ij.T) / 2

    @cached_property
    def _vxc_r(self) -> Array:
        half_r = self.mesh.density(self.states.charge(self.configuration)) / 2
        return spin_potentials(self.functional, self.mesh, np.array([half_r] * 2))[0]
