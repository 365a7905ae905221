"""The long-wavelength screening with its lowest transitions taken from a finer grid.

ε_∞ converges slowly with the k-grid, through the few bands at the gap. The BSE has those on its fine
grid anyway, so their part of χ(q → 0) is exchanged (the double grid of Kammerlander et al., Phys. Rev. B
86, 125203 (2012)).
"""

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.electrons.orbitals import Library
from gwase.parallel.team import Team
from gwase.screening.dielectric import Dielectric, invert
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.polarizability import direct_sum, symmetrize
from gwase.screening.settings import Frequencies
from gwase.screening.stage import Screening
from gwase.screening.transitions import Transfer, Transitions


def resample(
    screening: Screening, coarse: Library, fine: Library, coulomb: Coulomb, limit: OpticalLimit, team: Team
) -> Dielectric:
    """The two libraries hold the same few bands."""
    cutoff = screening.settings.cutoff

    def response(library: Library) -> tuple[Transfer, Array]:
        transfer, transitions = (
            Transfer(np.zeros(3), cutoff, library.stars, coulomb.crystal),
            Transitions(library, cutoff, team),
        )
        points = library.layout.tasks(team.comm.rank, range(len(library.stars)), [1.0] * len(library.stars))

        def part(first: int) -> Array:
            blocks = (block for p in points[first :: team.threads] for block in transitions.rows(transfer, p))
            return direct_sum(blocks, transfer.size, (), np.complex128, team)

        root_G = transfer.roots(coulomb)
        total_wGG = team.comm.sum(np.sum(team.run(part, range(team.threads)), axis=0))
        return transfer, symmetrize(total_wGG, transfer)[0] * np.outer(root_G, root_G)

    transfer, coarse_GG = response(coarse)
    response_GG = screening.fetch(0, "response_GG") - coarse_GG + response(fine)[1]
    return invert(transfer, response_GG, np.zeros((0, 0, 0)), None, Frequencies(), limit, fine.dtype)
