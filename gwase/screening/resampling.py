"""The long-wavelength screening with its lowest transitions taken from a finer grid.

ε_∞ converges slowly with the k-grid, through the few bands at the gap. The BSE has those on its
fine grid anyway, so their part of χ(q → 0) is exchanged (the double grid of Kammerlander et al.,
Phys. Rev. B 86, 125203 (2012)).
"""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry import Symmetry
from gwase.electrons.bands import Bands
from gwase.parallel.team import Team
from gwase.screening.dielectric import Dielectric, Response, dielectric_matrix
from gwase.screening.matrices import Screening
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.polarizability import polarizability, scaled_response
from gwase.screening.settings import STATIC
from gwase.screening.transfer import Transfer
from gwase.screening.transitions import Transitions


def resample(screening: Screening, coarse: Bands, fine: Bands, team: Team) -> Dielectric:
    """χ = χ_all(coarse) - χ_few(coarse) + χ_few(fine), for two sets of the same few bands."""
    sampling = screening.sampling
    cutoff = screening.settings.cutoff
    transfer, coarse_GG = _long_wave_response(coarse, cutoff, sampling.group, team)
    fine_GG = _long_wave_response(fine, cutoff, sampling.symmetry, team)[1]
    static_GG = screening.long_wave().response_GG - coarse_GG + fine_GG
    limit = OpticalLimit(sampling, screening.settings.direction)
    response = Response(static_GG, np.zeros((0, 0, 0)))
    return dielectric_matrix(transfer, response, STATIC, limit, fine.dtype)


def _long_wave_response(
    bands: Bands, cutoff: float, symmetry: Symmetry, team: Team
) -> tuple[Transfer, Array]:
    """The static -√v χ √v at q → 0, of these k-points and all their images."""
    transfer = Transfer(np.zeros(3), cutoff, bands.stars.symmetry, bands.mean_field.crystal)
    transitions = Transitions(bands, cutoff, team)
    stars = range(len(bands.stars))
    points = bands.orbitals.layout.tasks(team.comm.rank, stars, [1.0] * len(stars))

    def part(thread: int) -> Array:
        blocks = (x for p in points[thread :: team.threads] for x in transitions.rows(transfer, p))
        return polarizability(blocks, transfer, (), np.complex128, team)

    total_wGG = team.comm.sum(np.sum(team.run(part, range(team.threads)), axis=0))
    return transfer, scaled_response(total_wGG, transfer, symmetry)[0]
