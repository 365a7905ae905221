"""The same crystal gives the same physics, however it is written down."""

import numpy as np
import pytest
from ase import Atoms
from common import hgh_dft, on_gw_grid
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from gwase import GW

# Closed shells, so that any geometry is an insulator: cell parameters, the second atom, and the
# space group.
SYSTEMS = {
    "triclinic": ([3.9, 4.1, 4.3, 82, 97, 103], (0.47, 0.54, 0.43), 1),
    "monoclinic": ([3.9, 4.1, 4.3, 90, 101, 90], (0.5, 0.44, 0.5), 3),
    "orthorhombic": ([3.9, 4.1, 4.3, 90, 90, 90], (0.5, 0.5, 0.5), 47),
    "tetragonal": ([4.0, 4.0, 4.4, 90, 90, 90], (0.5, 0.5, 0.45), 99),
    "trigonal": ([4.2, 4.2, 4.2, 80, 80, 80], (0.47, 0.47, 0.47), 160),
    "hexagonal": ([4.0, 4.0, 5.0, 90, 90, 120], (1 / 3, 2 / 3, 0.5), 187),
    "cubic": ([4.6, 4.6, 4.6, 60, 60, 60], (0.5, 0.5, 0.5), 225),
}


def crystal(system):
    cell, position, _ = SYSTEMS[system]
    return Atoms("XeKr", cell=cell, scaled_positions=[(0, 0, 0), position], pbc=True)


def physics(atoms):
    dft = hgh_dft(atoms, ecut=90, kpts=(2, 2, 2))
    gw = GW(dft, ecut_screening=25, nbands=24)
    excitons = on_gw_grid(gw, valence=4, conduction=2, scissor=3.0).excitons(6).energies
    return np.concatenate(
        [
            [dft.get_potential_energy()],
            gw.quasiparticles([(0, 0, 0)], range(12, 18)).energies[0],
            excitons,
        ]
    )


@pytest.mark.long
@pytest.mark.parametrize("system", SYSTEMS)
def test_other_descriptions(system):
    random, atoms = np.random.default_rng(list(system.encode())), crystal(system)
    assert f"({SYSTEMS[system][2]})" in hgh_dft(atoms.copy()).link.setup.symmetry.name
    expected = physics(atoms.copy())

    rotation = Rotation.random(rng=random).as_matrix()
    outside = atoms.positions + random.integers(-3, 4, (2, 3)) @ atoms.cell.array
    left_handed = atoms.cell.array[[1, 0, 2]]
    assert_allclose(
        physics(
            Atoms(atoms.symbols, outside @ rotation, cell=left_handed @ rotation, pbc=True)[::-1]
        ),
        expected,
        atol=1e-4,
    )

    # The real-space grid cannot follow these two.
    skewed = (np.eye(3) + np.triu(random.choice([-1, 1], (3, 3)), 1)) @ atoms.cell.array
    assert_allclose(
        physics(
            Atoms(atoms.symbols, atoms.positions + random.normal(size=3), cell=skewed, pbc=True)
        ),
        expected,
        atol=1e-3,
    )


@pytest.mark.parametrize("system", ["monoclinic", "cubic"])
def test_supercell_with_the_matching_grid(system):
    """A band count folds exactly only where it is converged, which the small screening cutoff sees
    to.
    """
    found, conduction = [], None
    for cells in (1, 2):
        dft = hgh_dft(crystal(system).repeat((1, 1, cells)), ecut=90, kpts=(1, 1, 2 // cells))
        gw = GW(dft, ecut_screening="12 eV", nbands=170 * cells, coulomb_average="head")
        levels = gw.quasiparticles(dft.get_bz_k_points(), range(17 * cells)).energies
        if conduction is None:  # a window that holds the same states in both cells
            empty = dft.band_energies(dft.get_bz_k_points(), 90)[:, 16:]
            conduction = (
                1 + np.flatnonzero(empty[:, 1:].min(axis=0) > empty[:, :-1].max(axis=0) + 0.01)[0]
            )
        bse = on_gw_grid(gw, valence=16 * cells, conduction=conduction * cells, scissor=3.0)
        peaks = bse.spectrum(np.linspace(0, 14, 701), 0.3).peaks(0.1)
        found.append(
            [dft.get_potential_energy() / cells, *np.sort(levels.ravel())[20:33], peaks[0]]
        )
    assert_allclose(*found, atol=1e-3)
