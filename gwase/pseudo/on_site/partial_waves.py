"""Pairs of true and pseudo states, in which a state of the crystal is expanded near an atom.

They are the lowest states of both atoms within a soft wall, which stands for the neighbours and
binds the empty ones. Each l has two for the valence, so that the expansion holds over a range of
energies, and one more for each semicore shell.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.atom.dirac import bound_state
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Wave, period, waves
from gwase.atom.states import RadialState, outer_sign
from gwase.pseudo.atom import SAME_LEVEL, PseudoAtom

_WALL_RADIUS = 3.0  # bohr, beyond which the wall rises as a parabola
_WALL_WIDTH = 3.0  # over which it gains one Hartree
_WINDOW = 2.2  # bohr, within which a state is compared with the partial waves
_FIRST_WITH_F = 55  # from caesium on, the 4f shell is filled or lies low among the empty states


@dataclass(frozen=True, eq=False)
class PartialWaves:
    """Of one l, without spin-orbit coupling. `by_j` has the true and the pseudo ones with it."""

    l: int
    mesh: Mesh
    true_ir: Array
    pseudo_ir: Array
    by_j: dict[Wave, tuple[list[RadialState], list[RadialState]]]

    @cached_property
    def projector_ir(self) -> Array:
        return _duals(self.mesh, self.pseudo_ir)

    def coefficients(self, radial_r: Array) -> Array:
        """Of a pseudo state in the scalar partial waves."""
        return self.projector_ir @ (radial_r * self.mesh.weight_r)

    def in_scalar_waves(self, wave: Wave, operator_ij: Array) -> Array:
        """From a matrix between the partial waves of one j."""
        dual_ir = _duals(self.mesh, np.array([x.large_r for x in self.by_j[wave][1]]))
        change_ij = (dual_ir * self.mesh.weight_r) @ self.pseudo_ir.T
        return change_ij.T @ operator_ij @ change_ij


def partial_waves(atom: PseudoAtom) -> list[PartialWaves]:
    """They end where a potential has a level that the true atom lacks, or lacks one."""
    ion, mesh, splines = atom.ion, atom.ion.mesh, atom.ion.splines
    wall_r = (np.maximum(mesh.radius_r - _WALL_RADIUS, 0) / _WALL_WIDTH) ** 2
    true_r = atom.true.potential_r + wall_r
    pseudo_bb = ion.local(atom.screening_r + wall_r)
    found = []
    for l in range(4 if mesh.number >= _FIRST_WITH_F else 3):
        count = 2 + sum(x.l == l and x.n < period(mesh.number) for x in atom.valence)
        skipped = atom.in_the_core(l)
        by_j = {}
        for wave in waves(l):
            pseudo = ion.lowest(pseudo_bb, l, wave.spin_orbit, count)
            numbered = enumerate(pseudo, l + 1 + skipped)
            by_j[wave] = [bound_state(mesh, true_r, n, wave, x.energy) for n, x in numbered], pseudo
        miss_i = sum(
            wave.share * np.array([x.energy - y.energy for x, y in zip(*both)])
            for wave, both in by_j.items()
        )
        count = int(np.cumprod(np.abs(miss_i) < SAME_LEVEL).sum())
        if not count:
            continue
        true_bb = splines.regular_kinetic(l, atom.true.potential_r) + splines.matrix(true_r)
        true_ir = (splines.value_rb @ splines.solve(true_bb)[1][:, skipped : skipped + count]).T
        true_ir = np.array([outer_sign(x_r) * x_r for x_r in true_ir])
        pseudo_ir = np.array([x.large_r for x in ion.lowest(pseudo_bb, l, 0.0, count)])
        by_j = {wave: (true[:count], pseudo[:count]) for wave, (true, pseudo) in by_j.items()}
        found.append(PartialWaves(l, mesh, true_ir, pseudo_ir, by_j))
    return found


def _duals(mesh: Mesh, radial_ir: Array) -> Array:
    """p_i = Σ_j (S⁻¹)_ij f φ_j with S_ij = ⟨φ_i|f|φ_j⟩, so that ⟨p_i|φ_j⟩ = δ_ij.

    Then Σ_i φ_i ⟨p_i|ψ⟩ is the fit of ψ by least squares, with the window f as its weight.
    """
    windowed_ir = radial_ir * np.maximum(1 - (mesh.radius_r / _WINDOW) ** 2, 0) ** 3
    return np.linalg.solve((windowed_ir * mesh.weight_r) @ radial_ir.T, windowed_ir)
