"""The static Coulomb hole of all bands, in closed form."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.dft.local_potential import LocalPotential
from gwase.parallel.team import Team
from gwase.screening.w.interaction import ScreenedInteraction


def coulomb_hole(interaction: ScreenedInteraction, cutoff: float, team: Team) -> LocalPotential:
    """The static Coulomb hole, as a potential that acts on states with this cutoff.

    It is local, since all bands together are complete:

        Σ_COH(r) = (W - v)(r, r)/2 = 1/(2 N_k V) Σ_q Σ_GG' (W - v)_GG'(q) exp(i(G - G')·r).

    Hedin, Phys. Rev. 139, A796 (1965).
    """
    screening = interaction.screening
    crystal = screening.sampling.crystal
    space = FieldSpace(crystal, 4 * screening.settings.cutoff, screening.stars.symmetry)

    def part(q: int) -> Array:
        static_GG = interaction.screened_part(q)[1]
        weight = screening.stars.weight_p[q]
        return space.sum_differences(screening.local(q).miller_Gi, -0.5 * weight * static_GG)

    total_G = sum(team.run(part, screening.mine()), np.zeros(len(space.miller_Gi), complex))
    return LocalPotential(space.field(space.symmetrize(team.comm.sum(total_G))), crystal, cutoff)
