"""Whether a magnet with a Hubbard U, which its symmetry keeps a metal, has a lower insulator."""

from dataclasses import replace

import numpy as np

from gwase.arrays import Array
from gwase.dft.scf.iteration import GroundState, self_consistent
from gwase.dft.scf.orbital_order import ordered_occupations
from gwase.electrons.mean_fields.starting_point import StartingPoint
from gwase.electrons.occupations import Edges, Verdict
from gwase.errors import ConvergenceError
from gwase.inputs.ground_state import as_a_metal
from gwase.inputs.setup import KohnShamSetup, OrbitalOrder
from gwase.parallel.team import Team

_RESIDUAL = 1e-7  # which settles an energy to about a meV
_GAP = 0.004  # 0.1 eV. A coarse grid shows a metal with steps as wide.


def insulating_order(
    setup: KohnShamSetup, start: StartingPoint | None, iterations: int, team: Team
) -> Array:
    """Return initial Hubbard occupations that lead to an insulator of lower energy.

    The matrix is empty if there is none. `start` is the ground state with all the symmetry, if that
    has converged.
    """

    def trial(setup: KohnShamSetup) -> GroundState | None:
        problem = (setup.system, setup.density_stars, setup.filling, iterations)
        try:
            with team.stage("ground state"):
                return self_consistent(*problem, team, tolerance=_RESIDUAL)
        except ConvergenceError:
            return None

    none = np.zeros((0, 0), complex)
    if start and start.occupations.verdict is Verdict.GAPPED:
        return none
    smeared = setup if setup.smearing else as_a_metal(setup, keeps_its_grid=True)
    metal = start.ground_state if start and setup.smearing else trial(smeared)
    if metal is None:
        return none
    system = setup.system
    assert system.hubbard is not None
    for occupation_PP in ordered_occupations(system.hubbard, system.symmetry, metal.occupation_PP):
        team.log.info("Ground state: a trial with ordered orbitals, since this is a metal")
        found = trial(replace(smeared, orbital_order=OrbitalOrder(occupation_PP)))
        if found is None or found.free_energy > metal.free_energy:
            continue
        if Edges.of(found.energy_pn, setup.filling.bands).overlap < -_GAP:
            team.log.info("  that opens a gap and lowers the energy, so it is kept")
            return occupation_PP
    return none
