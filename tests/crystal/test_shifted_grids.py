"""A shift of a grid takes no symmetry away from the results."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from common import SMALL_INPUT, hgh_dft, on_gw_grid, write_input
from numpy.testing import assert_allclose

from gwase import BSE, GW, load
from gwase.cli.main import main
from gwase.crystal.symmetry.tensors import probing_vectors, symmetrized_tensor
from gwase.crystal.zone.kpoints import Grid
from gwase.inputs.structure import as_crystal

ENERGIES = np.linspace(0, 12, 121)
HALF = (0.5, 0.5, 0.5)
GENERAL = (0.11, 0.21, 0.31)
CRYSTALS = {
    "cubic": bulk("Si", a=5.43),
    "hexagonal": bulk("AlP", "wurtzite", a=3.85, c=6.3),
    "monoclinic": Atoms(
        "XeKr",
        cell=[3.9, 4.1, 4.3, 90, 101, 90],
        scaled_positions=[(0, 0, 0), (0.5, 0.44, 0.5)],
        pbc=True,
    ),
}


def small_gw(system, dft=None, **gw):
    atoms = CRYSTALS[system].copy()
    atoms.rotate(25, (1, 2, 0.5), rotate_cell=True)
    mean_field = hgh_dft(atoms, **{"ecut": 100, "kpts": (2, 2, 2), "soc": False, **(dft or {})})
    return GW(mean_field, ecut_screening=25, nbands=14, **gw)


def rotations(calculator):
    return as_crystal(calculator.link.dft.atoms, 1e-4)[1].rotations


def assert_symmetric(tensor_xcc, rotation_gcc):
    for rotation in rotation_gcc:
        assert_allclose(
            rotation @ tensor_xcc @ rotation.T, tensor_xcc, atol=1e-6 * abs(tensor_xcc).max()
        )


@pytest.mark.parametrize("system", CRYSTALS)
@pytest.mark.parametrize(("size", "shift"), [((2, 2, 2), HALF), ((3, 2, 2), GENERAL)])
def test_both_solvers_give_one_tensor_with_the_symmetry_of_the_crystal(system, size, shift):
    gw, found = small_gw(system), []
    unit = np.array([1, 2j, 0.5 + 1j]) / 2.5
    for solver in ("dense", "iterative"):
        bse = BSE(
            gw,
            valence=3,
            conduction=2,
            scissor=1,
            kpts={"size": size, "shift": shift},
            solver=solver,
        )
        spectrum = bse.spectrum(ENERGIES, 0.3, polarization=unit, tensor=True)
        found.append(spectrum.tensor)
        assert_symmetric(spectrum.tensor, rotations(gw))
        assert_allclose(spectrum.eps, spectrum.tensor @ unit @ unit.conj(), atol=0.05)
    assert_allclose(*found, atol=0.05)
    assert_symmetric(bse.spectrum(ENERGIES, interaction=False).tensor, rotations(gw))


def test_the_four_half_shifts_of_silicon_average_to_the_spectrum_of_each():
    """The dipoles of the excitons are those of one grid, with nothing symmetrised."""
    gw, squares = small_gw("cubic"), []
    for shift in (HALF, *np.eye(3) / 2):
        bse = BSE(gw, valence=3, conduction=2, scissor=1, kpts={"size": (2, 2, 2), "shift": shift})
        excitons = bse.excitons(None)
        squares.append(abs(excitons.dipoles[:, 0]) ** 2 @ (1 / excitons.energies))
    assert np.ptp(squares) > 0.05 * np.mean(squares)
    static = 1 + 2 * 4 * np.pi * 14.399645 * np.mean(squares) / excitons.volume
    spectrum = bse.spectrum([0.0], 1e-3)
    assert spectrum.eps1[0] - spectrum.background[0, 0] == pytest.approx(static, rel=1e-4)


def test_a_half_shift_costs_a_cubic_crystal_one_recursion():
    symmetry = as_crystal(CRYSTALS["cubic"], 1e-4)[1]
    own = Grid((4, 4, 4), HALF).subgroup(symmetry).rotations
    (vector,) = probing_vectors(np.ones(3) / np.sqrt(3), symmetry.rotations, own)
    assert_allclose(symmetrized_tensor(np.outer(vector, vector), own), np.eye(3) / 3, atol=1e-12)


def test_a_supercell_has_the_tensor_of_its_crystal():
    dft = hgh_dft(CRYSTALS["cubic"].repeat((1, 1, 2)), ecut=90, kpts=(2, 2, 2), soc=False)
    tensor = GW(dft, ecut_screening=21, nbands=16).dielectric_tensor()
    assert_allclose(tensor, tensor[0, 0] * np.eye(3), atol=1e-6)


@pytest.mark.parametrize("shift", [HALF, GENERAL])
def test_a_shifted_density_has_the_symmetry_of_the_crystal(shift):
    dft = hgh_dft(CRYSTALS["cubic"].copy(), ecut=120, kpts={"size": (2, 2, 2), "shift": shift})
    assert abs(dft.get_forces()).max() < 1e-8
    assert np.ptp(dft.band_energies([(0, 0, 0)], 8)[0, 4:]) < 1e-6


@pytest.mark.long
def test_a_general_shift_of_the_gw_grid_keeps_time_reversal():
    """The two opposite shifts are each other's images, with symmetry on or off."""
    found = []
    for sign, symmetry in ((1, True), (-1, True), (1, False)):
        kpts = {"size": (2, 1, 2), "shift": sign * np.array(GENERAL)}
        gw = small_gw(
            "monoclinic", {"symmetry": symmetry, "soc": True, "kpts": (1, 1, 1)}, kpts=kpts
        )
        gw.set(nbands=24)
        levels = gw.quasiparticles([(0, 0, 0)], range(14, 18)).energies[0]
        excitons = on_gw_grid(gw, valence=2, conduction=2).excitons(4).energies
        found.append([*levels, *excitons, *gw.dielectric_tensor().ravel()])
        assert_symmetric(gw.dielectric_tensor(), rotations(gw))
    assert_allclose(found[1:], [found[0]] * 2, atol=1e-4)


def test_a_general_shift_of_the_fine_grid_needs_no_symmetry():
    """The two differ by their models of ε⁻¹ between the q of the grid, fitted to other points."""
    kpts = {"size": (3, 3, 3), "shift": GENERAL}
    found = [
        BSE(small_gw("cubic", {"symmetry": x}), valence=3, conduction=2, kpts=kpts)
        .excitons(3)
        .energies
        for x in (True, False)
    ]
    assert_allclose(*found, atol=2e-3)


@pytest.mark.parametrize("shift", [(0, 0, 0), HALF])
def test_eigenvalues_dat_follows_the_polarization_of_the_input(tmp_path, shift):
    """Of a crystal strained along z, so that the direction matters."""
    text = SMALL_INPUT.replace("excitons = 4", "excitons = 1000\npolarization = [0, 1, 2]").replace(
        "kpts = [2, 2, 2]\n[spectrum]",
        f"scissor = 1\nkpts = {{size = [2, 2, 2], shift = {list(shift)}}}\n[spectrum]",
    )
    file = write_input(tmp_path, text.replace("ecut = 140", "ecut = 300"))
    atoms = bulk("MgO", "rocksalt", a=4.2)
    atoms.set_cell(atoms.cell.array * [1, 1, 1.15], scale_atoms=True)
    atoms.write(tmp_path / "gaas.vasp")
    assert main(["run", str(file), "--directory", str(tmp_path / "out")]) == 0
    energy, square = np.loadtxt(tmp_path / "out/eigenvalues.dat")[:, :2].T
    results = load(tmp_path / "out")
    volume = 8 * results["excitons"].volume / 0.529177211**3
    spectrum = results["spectrum"]
    static = 4 * np.pi * 27.211386 * square @ (1 / energy) / volume
    assert static == pytest.approx(spectrum.strengths @ (1 / spectrum.poles), rel=1e-4)
    along_x = spectrum.tensor_strengths[:, 0, 0] @ (1 / spectrum.poles)
    assert static != pytest.approx(along_x, rel=0.02)
