"""Finding bound ghost states: spurious levels of a separable potential among those of the valence.

The atom is solved in the potential of the file's own valence density. A level below an occupied one
must be occupied too, so its charge must be part of that density. A ghost's is not.
"""

import numpy as np

from gwase.atom.field import screening
from gwase.atom.shells import waves
from gwase.pseudo.atom import Ion
from gwase.pseudo.potential import Potential

# A level this far below the top of the valence cannot be an empty one of another channel.
_DEEP = 0.4


def find_ghosts(potential: Potential) -> list[tuple[int, float]]:
    """The angular momentum and energy of each ghost."""
    if potential.valence_r is None:
        return []
    ion = Ion(potential)
    charge_r = ion.sample(potential.valence_r)
    # The local functional serves all potentials, and needs no derivatives of a file's density.
    local_bb = ion.local(screening("PZ", ion.mesh, charge_r, ion.core_r))
    levels = []  # the wave, its energy, and the share of one electron that the density lacks
    for wave in (wave for channel in potential.channels for wave in waves(channel.l)):
        energy_n, state_bn = ion.solve(local_bb, wave.l, wave.spin_orbit)
        radial_rn = ion.splines.value_rb @ state_bn[:, energy_n < 0]
        missing_n = ion.mesh.weight_r @ np.maximum(radial_rn**2 - charge_r[:, None], 0)
        levels += [(wave, energy, missing) for energy, missing in zip(energy_n, missing_n)]
    occupied = [(wave, energy) for wave, energy, missing in levels if missing < 0.05]
    return [
        (wave.l, float(energy))
        for wave, energy, missing in levels
        if missing > 0.6 and any(energy < level - _DEEP * (own != wave) for own, level in occupied)
    ]
