"""Quasiparticle corrections for band structures and fine grids: on the GW grid, or at given points."""

import numpy as np

from gwase.arrays import Array
from gwase.calculators.gw_stages import Stages
from gwase.crystal.neighbours import Neighbours
from gwase.crystal.tetrahedra import Tetrahedra
from gwase.sigma.interpolation import Corrected, Interpolation
from gwase.sigma.quasiparticles import STEP, linearized, point_name

MARGIN = 2  # bands per spin beyond each edge of a window, to catch the weight that leaves it between grid points
_MOST_LOST = 0.5


def direct_corrections(run: Stages, point_ki: Array, start: int, stop: int, off_diagonal: bool) -> dict[str, Corrected]:
    """Linearised corrections of at least these bands, by the names of the points."""
    states_k = run.outer_states(point_ki, start, stop)
    if not off_diagonal:
        # A cheap route may know fewer bands than whole multiplets hold; those share the last one's correction.
        shifts = [
            (levels.energy_n - levels.mean_field_n).take(states.band_n - levels.band_n[0], mode="clip")
            for states, levels in zip(states_k, run.levels(point_ki, start, stop))
        ]
        return {point_name(s.k): Corrected(s, np.diag(shift_n)) for s, shift_n in zip(states_k, shifts)}
    run.require_spinor_sigma("off_diagonal=True")
    solver = run.solver(np.concatenate([states.energy_n for states in states_k]), STEP)
    run.team.log.info(f"Self-energy matrix: bands {start} to {stop - 1} at {len(point_ki)} k-points")
    with run.team.stage("self-energy"):
        return {
            point_name(point_ki[k]): Corrected.diagonalizing(states_k[k], linearized(matrices, levels))
            for k, matrices, levels in solver.matrices(states_k, linear=True)
            if levels is not None
        }


def interpolation(run: Stages, start: int, stop: int, off_diagonal: bool = False) -> Interpolation:
    setup, point_pi = run.setup, run.stars.irreducible_pi
    start, stop = max(0, start - MARGIN * setup.spinors), max(stop, min(stop + MARGIN * setup.spinors, run.basis.nbands))

    def compute() -> Interpolation:
        known = direct_corrections(run, point_pi, start, stop, off_diagonal)
        return Interpolation([known[point_name(k)] for k in point_pi], run.stars, Neighbours(setup.crystal, run.grid), setup.filling)

    return run.owner._stage("interpolation", (run.sigma_key(), start, stop, off_diagonal), compute)


def lost_weight_report(run: Stages, lost_kn: list[Array], band_n: Array) -> list[str]:
    """Log what the interpolation misses at the edge of the band window; a warning if that is much."""
    mean_n = np.mean(lost_kn, axis=0)
    worst = int(mean_n.argmax())
    run.team.log.info(
        f"  interpolating the corrections loses {abs(mean_n.mean()):.1%} of the weight at the edge of the band window, "
        f"most for band {band_n[worst]} with {abs(mean_n[worst]):.1%}"
    )
    if mean_n[worst] < _MOST_LOST:
        return []
    return [f"The interpolation misses {mean_n[worst]:.0%} of band {band_n[worst]}, so its correction is uncertain. Use a finer GW grid."]


def fermi_level(run: Stages, energy_pn: Array) -> float:
    """Of a metal, from all its bands up to above the Fermi level, by the tetrahedron method."""
    filling = run.setup.filling
    return Tetrahedra(run.setup.crystal, run.grid, energy_pn[run.stars.star_k]).fermi_level(filling.electrons / filling.capacity)
