"""The free atom of a pseudopotential, and its density as a first guess for a crystal."""

import functools
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from ase.data import atomic_numbers
from ase.units import Hartree
from scipy.interpolate import CubicSpline

from gwase.arrays import Array
from gwase.atom.all_electron import AllElectronAtom, all_electron_atom
from gwase.atom.field import screening, self_consistent
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Configuration, Shell, core_and_valence, waves
from gwase.atom.splines import Splines
from gwase.atom.states import RadialState, ShellStates
from gwase.errors import ConvergenceError, GwaseError
from gwase.pseudo.potential import Potential

_TRANSITION_METALS = (range(21, 31), range(39, 49), range(57, 81))
# A potential that was made for other shells misses their levels by far more than this.
SAME_LEVEL = 1.5 / Hartree
_NEAR = 0.3  # bohr
# Within so many bohr the gradient terms of a functional magnify the noise of a smooth density, so
# its potential is continued as a parabola.
_NOISY = 0.03


class Ion:
    """The operators of a potential in a basis of splines."""

    def __init__(self, potential: Potential) -> None:
        self.potential = potential
        self.mesh = Mesh(atomic_numbers[potential.symbol])
        self.splines = Splines(self.mesh)
        r = self.mesh.radius_r
        self.local_r = np.where(
            r < potential.local_reach, self.sample(potential.local_r), -potential.charge / r
        )
        self.core_r = self.sample(potential.core_r)
        value_rb = self.splines.at(potential.radius_r) * potential.weight_r[:, None]
        self._channels = {x.l: (x, x.beta_ir @ value_rb) for x in potential.channels}

    def sample(self, value_r: Array | None) -> Array:
        """A function of the potential on the atom's mesh."""
        given_r, r = self.potential.radius_r, self.mesh.radius_r
        if value_r is None:
            return np.zeros_like(r)
        return CubicSpline(given_r, value_r)(r) * (r <= given_r[-1])

    def tabulate(self, value_r: Array) -> Array:
        """A function of the atom's mesh on that of the potential."""
        given_r, r = self.mesh.radius_r, self.potential.radius_r
        return CubicSpline(given_r, value_r, axis=-1)(np.clip(r, given_r[0], given_r[-1]))

    def screening(self, charge_r: Array) -> Array:
        """V_H + V_xc of its valence electrons."""
        found_r = screening(self.potential.functional, self.mesh, charge_r, self.core_r)
        square_r = self.mesh.radius_r**2
        ends = [self.mesh.beyond(_NOISY), self.mesh.beyond(2 * _NOISY)]
        found_r[: ends[0]] = np.polyval(
            np.polyfit(square_r[ends], found_r[ends], 1), square_r[: ends[0]]
        )
        return found_r

    def local(self, screening_r: Array) -> Array:
        """The matrix of the local potential, with that of the electrons."""
        return self.splines.matrix(self.local_r + screening_r)

    def solve(self, local_bb: Array, l: int, spin_orbit: float = 0.0) -> tuple[Array, Array]:
        """All levels and states for this value of L·S."""
        hamiltonian_bb = self.splines.kinetic(l) + local_bb
        if l in self._channels:
            channel, beta_ib = self._channels[l]
            hamiltonian_bb += beta_ib.T @ (channel.h_ij + spin_orbit * channel.k_ij) @ beta_ib
        return self.splines.solve(hamiltonian_bb)

    def lowest(self, local_bb: Array, l: int, spin_orbit: float, count: int) -> list[RadialState]:
        energy_n, state_bn = self.solve(local_bb, l, spin_orbit)
        radial_nr = (self.splines.value_rb @ state_bn[:, :count]).T
        return [RadialState.of(x, u_r, np.zeros_like(u_r)) for x, u_r in zip(energy_n, radial_nr)]

    def states(self, screening_r: Array, shells: Collection[Shell]) -> ShellStates:
        """The shells of each l are its lowest states."""
        local_bb = self.local(screening_r)
        found = ShellStates()
        for wave in (wave for l in sorted({shell.l for shell in shells}) for wave in waves(l)):
            own = sorted((shell, wave) for shell in shells if shell.l == wave.l)
            found.update(zip(own, self.lowest(local_bb, wave.l, wave.spin_orbit, len(own))))
        return found


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    """Self-consistent, beside the `true` atom in the same configuration."""

    ion: Ion
    true: AllElectronAtom
    valence: Configuration
    screening_r: Array
    states: ShellStates

    def in_the_core(self, l: int) -> int:
        """The number of shells of this l that it lacks."""
        return sum(x.l == l and x not in self.valence for x in self.true.configuration)


@functools.lru_cache(maxsize=8)
def pseudo_atom(potential: Potential) -> PseudoAtom:
    """A potential tells only how many electrons it has. Its levels show in which shells."""
    ion = Ion(potential)
    for core, valence in core_and_valence(ion.mesh.number, potential.charge):
        try:
            true = all_electron_atom(ion.mesh.number, core | valence, potential.functional)
            found = solved_beside(ion, true, valence)
        except ConvergenceError:
            continue
        if all(abs(found.states.level(x) - true.states.level(x)) < SAME_LEVEL for x in valence):
            return found
    raise GwaseError(
        f"The levels of {potential.source} are not those of the {potential.charge:g} outermost "
        f"electrons of {potential.symbol}."
    )


def solved_beside(ion: Ion, true: AllElectronAtom, valence: Configuration) -> PseudoAtom:
    """The self-consistent pseudo-atom with these electrons, starting from the `true` one."""
    mesh = ion.mesh

    def charge_in(screening_r: Array) -> Array:
        return ion.states(screening_r, valence).charge(valence)

    # The true valence density is a poor guess only near the nucleus.
    first_r = ion.screening(true.states.charge(valence))
    first_r[: mesh.beyond(_NEAR)] = first_r[mesh.beyond(_NEAR)]
    screening_r = self_consistent(mesh, charge_in, ion.screening, first_r)
    return PseudoAtom(ion, true, valence, screening_r, ion.states(screening_r, valence))


def first_density(potential: Potential, length_G: Array) -> Array:
    """`Potential.valence`, with the atom solved where its file has no density and it has d shells.

    Their levels move by tens of eV with the shape of the density, so from a rough one they are
    filled and emptied in turn.
    """
    number = atomic_numbers[potential.symbol]
    is_tight = potential.charge > 8 or any(number in row for row in _TRANSITION_METALS)
    if is_tight and (potential.valence_r is None or not potential.valence_r.any()):
        with suppress(GwaseError):
            atom = pseudo_atom(potential)
            charge_r = atom.ion.tabulate(atom.states.charge(atom.valence))
            potential = replace(potential, valence_r=charge_r)
    return potential.valence(length_G)
