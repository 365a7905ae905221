"""The self-consistent atom with all its electrons, from Dirac's equation and a point nucleus.

Exchange and correlation have no relativistic correction, as in the crystal.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.atom.dirac import bound_state
from gwase.atom.field import screening, self_consistent
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Configuration, waves
from gwase.atom.states import ShellStates


@dataclass(frozen=True, eq=False)
class AllElectronAtom:
    """`potential_r` is the whole Kohn-Sham potential."""

    mesh: Mesh
    functional: str
    configuration: Configuration
    potential_r: Array
    states: ShellStates


def all_electron_atom(
    number: int, configuration: Configuration, functional: str
) -> AllElectronAtom:
    mesh = Mesh(number)
    r = mesh.radius_r
    states = ShellStates()

    def charge_in(screening_r: Array) -> Array:
        potential_r = screening_r - number / r
        for key in ((shell, wave) for shell in configuration for wave in waves(shell.l)):
            shell, wave = key
            guess = states[key].energy if key in states else -0.5 * number**2 / shell.n**5
            states[key] = bound_state(mesh, potential_r, shell.n, wave, guess)
        return states.charge(configuration)

    # The Thomas-Fermi atom in Tietz's form, in which one electron is left out of the screening.
    bare_r = 1 / (1 + 0.606 * np.cbrt(number) * r) ** 2
    first_r = (number - 1) * (1 - bare_r) / r
    screening_r = self_consistent(mesh, charge_in, partial(screening, functional, mesh), first_r)
    return AllElectronAtom(mesh, functional, configuration, screening_r - number / r, states)
