"""The all-electron states that the pseudo-waves of a channel are made to match.

The optimisation needs states with a norm. So a scattering state is bound by a smooth step outside
the core radius r_c, which leaves it as it is within:

    V(r) + V_∞ x³ / (1 + x³),    x = (r - r_c) / width.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from gwase.arrays import Array
from gwase.atom.all_electron import AllElectronAtom
from gwase.atom.dirac import bound_state
from gwase.atom.shells import Shell, Wave, waves
from gwase.pseudo.oncv.recipe import ChannelRecipe

STENCIL = 4  # points on either side of a radius, from which the derivatives there are taken
_HEIGHT = 1.0  # Hartree by which the step exceeds the energy of its state
_WIDTHS = (0.02, 200.0)  # bohr


class Reference(NamedTuple):
    """`radial_r` is the large component, with the norm 1."""

    energy: float
    radial_r: Array


def reference_states(
    atom: AllElectronAtom, core: list[Shell], l: int, recipe: ChannelRecipe
) -> dict[Wave, list[Reference]]:
    """Each has more nodes than the one before. Both j of a scattering state share their step."""
    found: dict[Wave, list[Reference]] = {wave: [] for wave in waves(l)}
    n = l + sum(shell.l == l for shell in core)
    energy = 0.0
    for state in recipe.states:
        if isinstance(state, Shell):
            n, potential_r = state.n, atom.potential_r
        else:
            energy += state
            n, potential_r = _well(atom, l, n + 1, energy, recipe.radius)
        for wave, references in found.items():
            level, large_r, _ = bound_state(atom.mesh, potential_r, n, wave, energy)
            large_r = large_r / np.sqrt(large_r**2 @ atom.mesh.weight_r)
            references.append(Reference(level, large_r))
        energy = sum(wave.share * references[-1].energy for wave, references in found.items())
    return found


def _well(atom: AllElectronAtom, l: int, n: int, energy: float, radius: float) -> tuple[int, Array]:
    """The lowest principal number from n on that a step can raise to this energy, and its well."""
    mesh = atom.mesh
    r = mesh.radius_r
    outside_r = np.maximum(r - r[mesh.beyond(radius) + STENCIL], 0)

    def well(logarithm: float) -> Array:
        cube_r = (outside_r / np.exp(logarithm)) ** 3
        return atom.potential_r + (max(energy, 0) + _HEIGHT) * cube_r / (1 + cube_r)

    def excess(logarithm: float) -> float:
        return bound_state(mesh, well(logarithm), n, waves(l)[0], energy).energy - energy

    narrowest, widest = np.log(_WIDTHS)
    while excess(narrowest) < 0:
        n += 1
    return n, well(brentq(excess, narrowest, widest, xtol=1e-10))
