"""The density of rotated orbitals, and the Hartree potential that is consistent with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.local_potential import product_box
from gwase.dft.scf.mixing import charge_mixer
from gwase.dft.scf.occupied import summed_squares
from gwase.errors import ConvergenceError
from gwase.parallel.team import Team
from gwase.sigma.self_consistency.basis import FixedBasis
from gwase.sigma.self_consistency.potential import StaticPotential

_TOLERANCE = 1e-11  # the Hartree energy of the residual, per electron: levels to about 0.1 meV
_ITERATIONS = 80
_CROSSING = 0.03 / Hartree


@dataclass(frozen=True, eq=False)
class HartreeResponse:
    """The inner loop of QSGW, which makes the Hartree potential consistent with the orbitals.

    `fill` gives the filling of levels [p, n] on the grid. Only the change of the density is taken
    from that grid, which may be coarser than the ground state's.
    """

    basis: FixedBasis
    fill: Callable[[Array], Filling]
    team: Team

    def __call__(self, shift_pnn: list[Array]) -> tuple[list[Array], Array]:
        """Add the self-consistent δV_Hartree to a fixed Σ - V_xc, and return the sum with its δρ.

        Left to the outer iteration, this feedback would swing like that of a ground state.
        """
        system = self.basis.mean_field.system
        filling = self.basis.mean_field.filling
        mixer = charge_mixer(system.space.square_G, isinstance(filling, Gaussian))
        change_G = np.zeros_like(self._start_G)
        for _ in range(_ITERATIONS):
            total_pnn = self.with_potential(shift_pnn, change_G)
            output_G = self._density(total_pnn) - self._start_G
            residual = system.hartree.energy(output_G - change_G) / filling.electrons
            if self.team.comm.broadcast(residual) < _TOLERANCE:
                return total_pnn, change_G
            change_G = self.team.comm.broadcast(mixer(change_G, output_G))
        raise ConvergenceError(
            "The density of the quasiparticles did not converge: two levels at the Fermi level "
            'keep trading places. Use more k-points or a smearing, or self_consistency="evgw".'
        )

    def with_potential(self, shift_pnn: list[Array], change_G: Array) -> list[Array]:
        """Add the Hartree potential of a change of the density to the matrix of each point."""
        mean_field = self.basis.mean_field
        potential = mean_field.system.field_of_change(mean_field.density.value_G, change_G)
        part_pnn = self.team.map(
            lambda x: potential.expectation(x.miller_Gi, x.coeff_Gsn), self.basis.states_p
        )
        return [shift_nn + part_nn for shift_nn, part_nn in zip(shift_pnn, part_pnn)]

    @cached_property
    def _start_G(self) -> Array:
        return self._density([np.zeros((len(x), len(x))) for x in self.basis.states_p])

    def _density(self, shift_pnn: list[Array]) -> Array:
        """The density of the filled eigenstates of ε + Δ within the window."""
        basis = self.basis
        system = basis.mean_field.system
        potential = StaticPotential(basis, shift_pnn, None)
        filling = self.fill(potential.energy_pn)
        box = product_box(system.crystal, system.cutoff)
        first = basis.window.start

        def one(p: int) -> Array:
            energy_m, mix_nm = potential.on_the_grid[p]
            f_m = _occupation(filling, np.append(potential.energy_pn[p, :first], energy_m))[first:]
            root_m = np.sqrt(filling.capacity * basis.stars.weight_p[p] * f_m[f_m > 0])
            states = basis.states_p[p].astype(complex)
            return summed_squares(box, [states.mixed(mix_nm[:, f_m > 0] * root_m, root_m)])

        mine = self.team.mine(range(len(basis.stars)))
        total_r = self.team.comm.sum(sum(self.team.run(one, mine), np.zeros(box.points)))
        density_G = box.coefficients(total_r.reshape(box.shape), system.space.miller_Gi)
        return system.space.symmetrize(density_G) / system.crystal.volume


def _occupation(filling: Filling, energy_n: Array) -> Array:
    """The occupations of one k-point, slightly smeared if the filling has no smearing.

    Levels that meet at the gap share their electrons, or they would keep trading places.
    """
    if not isinstance(filling, Gaussian):
        filling = filling.smeared(_CROSSING).fitted(energy_n[None], np.ones(1))
    return filling.occupation(energy_n)
