"""Quasiparticle corrections for band structures and fine grids: on the GW grid, or at given points."""

import numpy as np

from gwase.arrays import Array
from gwase.calculators.gw_stages import Stages
from gwase.calculators.paths import band_range
from gwase.crystal.neighbours import Neighbours
from gwase.crystal.tetrahedra import Tetrahedra
from gwase.sigma.interpolation import Corrected, Interpolation
from gwase.sigma.quasiparticles import Levels, point_name

MARGIN = 2  # bands per spin beyond each edge of a window, to catch the weight that leaves it between grid points
_MOST_LOST = 0.5


def direct_corrections(run: Stages, point_ki: Array, start: int, stop: int, matrix: bool) -> dict[str, Corrected]:
    """Linearised corrections of these bands in whole multiplets, by the names of the points."""
    return {point_name(x.states.k): x for x, _ in _corrections(run, point_ki, start, stop, matrix)}


def interpolation(run: Stages, start: int, stop: int) -> Interpolation:
    """For at least these bands."""
    setup, key = run.setup, run.sigma_key()
    # The lowest empty bands trade character with all those near the gap, however few are wanted.
    wide = max(stop + MARGIN * setup.spinors, int(band_range(setup, None)[-1]) + 1)
    start, stop = max(0, start - MARGIN * setup.spinors), max(stop, min(wide, run.basis.nbands))

    def compute() -> Interpolation:
        # The perturbative route knows only the diagonal.
        known, levels = zip(
            *_corrections(run, run.stars.irreducible_pi, start, stop, run.sigma_spinors == setup.spinors)
        )
        screened = 1 - run.screening().fetch(0, "static_GG")[0, 0].real
        head = screened * run.coulomb(np.zeros((1, 3)))[0] / (len(run.grid) * setup.crystal.volume)
        head *= np.median(np.concatenate([x.z_n for x in levels]))
        return Interpolation(
            list(known), run.stars, Neighbours(run.coulomb, 3), run.dft._mean_field().filling, float(head)
        )

    return run.owner._stage("interpolation", (key, start, stop), compute)


def _corrections(run: Stages, point_ki: Array, start: int, stop: int, matrix: bool) -> list[tuple[Corrected, Levels]]:
    states_k = run.outer_states(point_ki, start, stop)
    if matrix:
        return [
            (Corrected(states, shift_nn), levels)
            for states, (shift_nn, levels) in zip(states_k, run.shifts(states_k, start, stop))
        ]
    # The perturbative route may know fewer bands than whole multiplets hold; those share the last one's correction.
    return [
        (Corrected(s, np.diag((x.energy_n - x.mean_field_n).take(s.band_n - x.band_n[0], mode="clip"))), x)
        for s, x in zip(states_k, run.levels(point_ki, start, stop))
    ]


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
    return [
        f"The interpolation misses {mean_n[worst]:.0%} of band {band_n[worst]}, so its correction is uncertain. "
        "Use a finer GW grid."
    ]


def fermi_level(run: Stages, energy_pn: Array) -> float:
    """Of a metal, from all its bands up to above the Fermi level, by the tetrahedron method."""
    filling = run.setup.filling
    return Tetrahedra(run.setup.crystal, run.grid, energy_pn[run.stars.star_k]).fermi_level(
        filling.electrons / filling.capacity
    )
