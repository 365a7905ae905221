"""The noise of a relaxation, or doing without symmetry, moves no result by more than it should.

The corrections of GW and the binding energies truly change by under 1 meV for 0.001 Å, and ε by
under 0.1%. The mean-field levels follow their deformation potentials, and are taken out.
"""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, mx2
from ase.dft.kpoints import BandPath
from common import hgh_dft, zincblende
from layer_cases import K, boron_phosphide, small_layer
from numpy.testing import assert_allclose
from pymatgen.io.ase import AseAtomsAdaptor
from pymatgen.symmetry.bandstructure import HighSymmKpath

from gwase import BSE, GW, GwaseError, read_structure
from gwase.inputs.layers import with_layer_cell

NOISE = 0.001  # Å
MEV = 1e-3


def distorted(atoms, seed, size=NOISE):
    """With every lattice vector and the last atom moved by that much, in random directions."""
    random = np.random.default_rng(seed)
    step_xc = random.normal(size=(4, 3))
    step_xc[:3] *= np.outer(atoms.pbc, atoms.pbc)
    step_xc *= size / np.maximum(np.linalg.norm(step_xc, axis=1, keepdims=True), 1e-9)
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell + step_xc[:3], scale_atoms=True)
    atoms.positions[-1] += step_xc[3]
    return atoms


def stretched(atoms, sign):
    """Along z. It splits the multiplets too, and leaves enough symmetry to be quick."""
    atoms = atoms.copy()
    strain = np.diag([1, 1, 1 + sign * NOISE / atoms.cell.lengths()[0]])
    atoms.set_cell(atoms.cell @ strain, scale_atoms=True)
    return atoms


def results(atoms, symmetry=True):
    """Energies in eV, and the logarithm of the response."""
    layer = not atoms.pbc.all()
    size = (3, 3, 1) if layer else (2, 2, 2)
    dft = hgh_dft(atoms, ecut=110, kpts=size, soc=False, symmetry=symmetry)
    gw = GW(dft, ecut_screening=22 if layer else 55, nbands=28)
    path = BandPath(atoms.cell, kpts=np.linspace((0, 0, 0), (0.5, 0, 0), 4))
    bands = gw.band_structure(path, bands=[2, 4])
    energies = [bands.values - bands.mean_field, [gw.gap(direct=True) - dft.gap(direct=True)]]
    response = gw.polarizability()[:2, :2] if layer else gw.dielectric_tensor()
    if layer:
        patch = {"size": (24, 24, 1), "window": 0.4}  # whose edge lies between two shells
        excitons = BSE(gw, valence=1, conduction=1, kpts=patch).excitons(1)
        at_k = np.diff(gw.quasiparticles([K], [3, 4]).energies).item()
        assert excitons.gap == pytest.approx(at_k, abs=MEV)
        energies.append(excitons.energies[:1] - excitons.gap)
    gw.set(frequency="hybertsen-louie")
    levels = gw.quasiparticles([(0, 0, 0)], range(1, 5))
    energies.append(levels.energies - levels.mean_field)
    return np.concatenate([np.ravel(x) for x in energies]), np.log(np.linalg.eigvalsh(response))


def require_continuity(perfect, *others):
    for other in others:
        assert_allclose(other[0], perfect[0], atol=2 * MEV, rtol=0)
        assert_allclose(other[1], perfect[1], atol=0.003, rtol=0)


def test_a_slight_strain_of_either_sign():
    atoms = zincblende(a=5.6)
    require_continuity(results(atoms), *(results(stretched(atoms, x)) for x in (1, -1)))


@pytest.mark.long
def test_a_layer_with_noise_and_without_symmetry():
    atoms = boron_phosphide()
    require_continuity(results(atoms), results(distorted(atoms, 0)), results(atoms, False))


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "atoms"),
    [(0, zincblende("AlP", 5.45)), (1, bulk("Si")), (2, zincblende("GaAs", 5.55))],
)
def test_a_crystal_with_noise(seed, atoms):
    """A shear has a true effect of its own, which a second step of the same size shows."""
    perfect, once, twice = (results(distorted(atoms, seed, n * NOISE)) for n in (0, 1, 2))
    for start, first, second, allowed in zip(perfect, once, twice, (2 * MEV, 0.003)):
        assert (abs(first - start) - abs(second - first)).max() < allowed


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("Mg"), bulk("Na"), boron_phosphide()])
def test_the_points_of_a_path_keep_their_names(atoms, seed):
    def lengths(atoms):
        bands = hgh_dft(atoms, ecut=85, kpts=(1, 1, 1), soc=False, smearing=1).band_structure(
            npoints=2
        )
        reciprocal = atoms.cell.reciprocal()
        return {name: np.linalg.norm(k @ reciprocal) for name, k in bands.special_points.items()}

    assert lengths(distorted(atoms, seed)) == pytest.approx(lengths(atoms), rel=2e-3)


@pytest.mark.filterwarnings("ignore:The input structure")
def test_a_relaxed_cell_takes_the_paths_of_the_perfect_one():
    relaxed = distorted(bulk("Si"), 0)
    dft = hgh_dft(relaxed, ecut=90, kpts=(2, 2, 2), soc=False)
    of_pymatgen = HighSymmKpath(AseAtomsAdaptor.get_structure(relaxed))
    bottoms = [
        dft.band_structure(path, npoints=12).levels("X")[-1].energy
        for path in ("LGX", bulk("Si").cell.bandpath("LGX"), of_pymatgen)
    ]
    assert np.ptp(bottoms) < 0.02


def test_the_log_names_the_symmetry_that_is_near(caplog):
    with caplog.at_level("INFO", "gwase"):
        hgh_dft(distorted(bulk("Si"), 0)).plan()
    assert "from Fd-3m (227); symprec=0.01" in caplog.text
    assert (
        "(227)"
        in hgh_dft(distorted(bulk("Si"), 0), symprec=0.01).link.expected_stage().setup.symmetry.name
    )


def test_a_relaxed_conventional_cell_has_a_primitive_one(tmp_path):
    def atoms_left(atoms):
        atoms.write(tmp_path / "POSCAR")
        return len(read_structure(tmp_path / "POSCAR", primitive=True))

    perfect = bulk("AlSb", "zincblende", a=6.14, cubic=True)
    assert [atoms_left(distorted(perfect, seed)) for seed in range(5)] == [2] * 5
    perfect.positions[0, 0] += 0.01  # as for a phonon
    assert atoms_left(perfect) == 8


def test_a_slightly_strained_cell_also_takes_its_own_names():
    atoms = bulk("Po", "sc", a=3.3)
    atoms.cell[2, 2] += 0.004
    bands = hgh_dft(atoms, ecut=85, kpts=(1, 1, 1), smearing=1).band_structure("GZ", npoints=2)
    assert_allclose(bands.kpts[-1], (0, 0, 0.5))


def bilayer(height):
    sheet = mx2("MoS2", thickness=3.1)
    upper = sheet.copy()
    upper.translate((0, 0, 6.2))
    atoms = sheet + upper
    atoms.cell[2, 2] = height
    return atoms


@pytest.mark.parametrize("height", [4.0, 5.5, 7.0, 8.0, 9.0, 10.0, 12.2, 13.0, 30.0])
def test_a_bilayer_stays_as_it_is_in_any_cell(height):
    given = bilayer(height)
    assert_allclose(with_layer_cell(given).positions, given.positions)
    assert hgh_dft(given).link.expected_stage().setup.crystal.layer.thickness == pytest.approx(
        9.3 / 0.529177, rel=1e-5
    )


@pytest.mark.parametrize("height", [6.1, 8.0, 20.0])
def test_a_sheet_that_the_cell_cuts_is_joined(height):
    atoms = mx2("MoS2", thickness=3.1)
    atoms.cell[2, 2] = height
    atoms.wrap(pbc=True)
    assert np.ptp(atoms.positions[:, 2]) > 3.2
    assert np.ptp(with_layer_cell(atoms).positions[:, 2]) == pytest.approx(3.1)


def test_a_cell_that_may_hold_one_sheet_or_two_is_refused():
    dimers = Atoms(
        "Se4", [(0, 0, z) for z in (0.0, 2.3, 5.5, 7.8)], cell=[4, 4, 10.1], pbc=(1, 1, 0)
    )
    with pytest.raises(GwaseError, match="one sheet that those faces cut, or two"):
        small_layer(dimers).plan()
