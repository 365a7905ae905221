"""What the structure decides, gwase decides. What it does not decide is refused by name."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, mx2
from ase.spacegroup import crystal
from common import hgh_dft, shared
from layer_cases import boron_phosphide
from pymatgen.io.ase import AseAtomsAdaptor

from gwase import DFT, GW, GwaseError, read_structure


def setup_of(atoms, **keywords):
    return hgh_dft(atoms, soc=False, **keywords).link.expected_stage().setup


def periodic(atoms):
    atoms.pbc = True
    return atoms


def test_a_wide_vacuum_makes_a_layer_however_the_structure_comes(tmp_path):
    sheet = periodic(boron_phosphide(height=12))
    sheet.write(tmp_path / "bp.cif")
    for given in (sheet, read_structure(tmp_path / "bp.cif"), AseAtomsAdaptor.get_structure(sheet)):
        assert setup_of(given).open_axis == 2
    assert sheet.pbc.all()
    options = {"ecut": 100, "kpts": (3, 3, 1), "soc": False}
    energy = hgh_dft(boron_phosphide(height=12), **options).get_potential_energy()
    assert hgh_dft(sheet, **options).get_potential_energy() == pytest.approx(energy, abs=1e-6)


def test_a_stack_stays_one_if_the_user_says_so(tmp_path):
    sheet = periodic(boron_phosphide(height=12))
    sheet.write(tmp_path / "bp.cif")
    assert setup_of(read_structure(tmp_path / "bp.cif", pbc=[True] * 3)).open_axis is None
    assert setup_of(sheet, kpts=(3, 3, 2)).open_axis is None
    sheet.info["periodic"] = True
    assert "those of a stack" in setup_of(sheet).warnings[0]


def test_a_low_cell_is_raised_unless_it_is_part_of_the_basis():
    for atoms, keywords in (
        (boron_phosphide(height=8), {}),
        (periodic(boron_phosphide(height=8)), {"ecut": 300}),
    ):
        setup = setup_of(atoms, **keywords)
        assert (setup.cell[2, 2], setup.warnings) == (11, ())
    kept = setup_of(boron_phosphide(height=8), ecut=300)
    assert kept.cell[2, 2] == 8
    assert "too short" in kept.warnings[0]


def test_a_molecule_in_a_box_has_no_gw():
    molecule = Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], cell=[7] * 3, pbc=True)
    with pytest.raises(GwaseError, match="wires and molecules"):
        GW(hgh_dft(molecule, soc=False)).gap()


@pytest.mark.parametrize("symbol", ["Al", "Mg", "Ca"], ids=["odd", "even", "small overlap"])
def test_a_metal_gets_a_smearing(symbol):
    options = {"ecut": 100, "kpts": (4, 4, 4), "soc": False}
    default, smeared = (hgh_dft(bulk(symbol), **options, **x) for x in ({}, {"smearing": 0.1}))
    assert default.dos().settings["dft"]["smearing"] == 0.1
    assert default.get_fermi_level() == pytest.approx(smeared.get_fermi_level(), abs=1e-6)
    with pytest.raises(GwaseError, match="a metal"):
        GW(hgh_dft(bulk(symbol), smearing=0, **options), nbands=8).quasiparticles()


def test_a_metal_gets_the_grid_of_a_metal():
    dft = hgh_dft(bulk("Mg"), ecut=100, soc=False)
    dft.get_potential_energy()
    assert dft.link.energy_stage().setup.grid == setup_of(bulk("Mg"), smearing=0.1).grid


def test_the_default_grid_stays_while_the_cell_is_strained():
    atoms = bulk("AlP", "zincblende", a=5.3)
    atoms.calc = hgh_dft(ecut=100, soc=False)
    grids = []
    for a in (5.3, 5.6, 5.3, 7.0):
        atoms.set_cell(bulk("AlP", "zincblende", a=a).cell, scale_atoms=True)
        grids.append(atoms.calc.link.expected_stage().setup.grid.size[0])
        if a < 7:
            atoms.get_potential_energy()
    assert setup_of(bulk("AlP", "zincblende", a=5.6)).grid.size[0] == 4
    assert grids == [5, 5, 5, 4]


def without_moments(atoms):
    atoms.set_initial_magnetic_moments(None)
    return atoms


@pytest.mark.long
@pytest.mark.parametrize(
    "atoms",
    [bulk("Fe", a=2.87), bulk("Ni"), bulk("NiO", "rocksalt", a=4.17)],
    ids=["Fe", "Ni", "NiO"],
)
def test_a_stable_moment_asks_for_the_order(atoms):
    table = shared("pseudopotentials/pseudodojo/standard")
    options = {"pseudopotentials": table, "ecut": 800, "kpts": (5, 5, 5), "soc": False}
    atoms = without_moments(atoms)
    dft = hgh_dft(atoms, **options)
    with pytest.raises(GwaseError, match="magnetic order"):
        dft.get_potential_energy()
    atoms.set_initial_magnetic_moments(np.zeros(len(atoms)))
    assert dft.get_potential_energy() < 0
    assert dft.get_number_of_spins() == 1


NOT_MAGNETIC = {
    "TiO2": crystal(
        "TiO",
        [(0, 0, 0), (0.305, 0.305, 0)],
        spacegroup=136,
        cellpar=[4.59, 4.59, 2.96, 90, 90, 90],
    ),
    "ZnO": bulk("ZnO", "zincblende", a=4.567),
    "MoS2": mx2("MoS2", a=3.18, thickness=3.13),
    "Cu": bulk("Cu"),
    "Nb": bulk("Nb"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", NOT_MAGNETIC)
def test_other_crystals_are_never_asked(name):
    table = shared("pseudopotentials/pseudodojo/standard")
    kpts = {"TiO2": (1, 1, 2), "MoS2": (3, 3, 1)}.get(name, (4, 4, 4))
    dft = DFT(NOT_MAGNETIC[name], pseudopotentials=table, ecut=550, kpts=kpts, soc=False)
    assert dft.get_potential_energy() < 0


def test_zeros_are_an_answer_from_every_source(tmp_path):
    bulk("Fe", cubic=True).write(tmp_path / "fe.vasp")
    assert not read_structure(tmp_path / "fe.vasp").has("initial_magmoms")
    stated = read_structure(tmp_path / "fe.vasp", primitive=True, magmoms={"Fe": 0})
    structure = AseAtomsAdaptor.get_structure(without_moments(bulk("Fe")))
    structure.add_site_property("magmom", [0.0])
    for given in (stated, structure):
        assert hgh_dft(given).link.given.has("initial_magmoms")
