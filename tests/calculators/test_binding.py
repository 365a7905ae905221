"""Which structure a calculator follows, and what its copies are."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from common import hgh_dft, shared
from numpy.testing import assert_allclose
from pymatgen.core import Species
from pymatgen.electronic_structure.core import Magmom
from pymatgen.io.ase import AseAtomsAdaptor, MSONAtoms

from gwase import BSE, DFT, GW, GwaseError

SMALL = {"ecut": 100, "kpts": (2, 2, 2), "soc": False}


def silicon():
    return bulk("Si", a=5.43)


def volume(calculator):
    """Of the structure that the next result would belong to."""
    return abs(np.linalg.det(calculator.link.dft.setup.cell))


def strained_structure(atoms):
    return AseAtomsAdaptor.get_structure(atoms).apply_strain(0.05)


@pytest.mark.parametrize(
    "action",
    [
        lambda atoms: atoms.calc.get_atoms(),
        lambda atoms: atoms.calc.get_atoms().get_potential_energy(),
        lambda atoms: atoms.calc.atoms,
        lambda atoms: Atoms(atoms),
        lambda atoms: MSONAtoms(atoms),
        lambda atoms: copy.deepcopy(atoms),
        lambda atoms: AseAtomsAdaptor.get_atoms(strained_structure(atoms)),
        lambda atoms: strained_structure(atoms).to_ase_atoms(),
        lambda atoms: GW(strained_structure(atoms)),
    ],
)
def test_copies_and_conversions_leave_it_bound(action):
    atoms = silicon()
    dft = hgh_dft(atoms, **SMALL)
    action(atoms)
    atoms.set_cell(1.02 * atoms.cell, scale_atoms=True)
    assert atoms.calc is dft
    assert volume(dft) == pytest.approx(atoms.get_volume())


def test_it_follows_what_it_is_given_next():
    first = silicon()
    dft = hgh_dft(first, **SMALL)
    second = first.copy()
    second.calc = dft
    second.set_cell(1.02 * second.cell, scale_atoms=True)
    assert volume(dft) == pytest.approx(second.get_volume())
    assert first.get_potential_energy() == pytest.approx(
        hgh_dft(silicon(), **SMALL).get_potential_energy()
    )
    assert volume(dft) == pytest.approx(first.get_volume())


@pytest.mark.parametrize("kind", [DFT, GW, BSE])
def test_it_follows_a_structure_of_pymatgen(kind):
    structure = AseAtomsAdaptor.get_structure(silicon())
    calculator = kind(structure)
    calculator.dft.set(pseudopotentials="hgh", **SMALL)
    before = calculator.get_potential_energy()
    structure.apply_strain(0.05)
    expected = hgh_dft(bulk("Si", a=1.05 * 5.43), **SMALL).get_potential_energy()
    assert calculator.get_potential_energy() == pytest.approx(expected, abs=1e-5)
    assert abs(expected - before) > 0.01


def with_a_run():
    atoms = silicon()
    atoms.calc = BSE(
        GW(hgh_dft(**SMALL), ecut_screening=25, nbands=8),
        valence=3,
        conduction=3,
        kpts=SMALL["kpts"],
    )
    atoms.get_potential_energy()
    return atoms, atoms.calc.excitons(3)


def in_a_pool(_):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_a_run).result()[0]


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), in_a_pool]
)
def test_a_copy_after_a_run_is_whole_and_on_its_own(clone):
    atoms, excitons = with_a_run()
    twin = clone(atoms)
    assert twin.get_potential_energy() == pytest.approx(atoms.get_potential_energy())
    assert not twin.calc.timings()  # nothing was computed for that
    assert_allclose(twin.calc.excitons(3).energies, excitons.energies, atol=1e-4)
    twin.set_cell(1.02 * twin.cell, scale_atoms=True)
    twin.calc.gw.set(nbands=10)
    assert volume(twin.calc) == pytest.approx(twin.get_volume())
    assert twin.calc.excitons(3).settings["gw"]["nbands"] == 10
    assert_allclose(atoms.calc.excitons(3).energies, excitons.energies)


def test_a_calculator_on_stored_states_can_be_pickled():
    dft = DFT.from_berkeleygw(shared("berkeleygw/WFN.h5"))
    levels = dft.band_energies([(0, 0, 0)], 8)
    assert_allclose(pickle.loads(pickle.dumps(dft)).band_energies([(0, 0, 0)], 8), levels)


def test_directory_is_the_keyword(tmp_path):
    gw = GW(hgh_dft(silicon(), **SMALL))
    assert gw.directory == "."
    assert gw.dft.parameters["directory"] is None
    gw.directory = tmp_path
    gw.get_potential_energy()
    assert gw.dft.directory == str(tmp_path)
    assert list(tmp_path.glob("stages/dft-*/ground-state.h5"))


def decorated(**properties):
    structure = AseAtomsAdaptor.get_structure(silicon())
    for name, values in properties.items():
        structure.add_site_property(name, values)
    return structure


def with_spin():
    return decorated().replace(0, Species("Si", 0, spin=1))


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (Atoms(silicon(), charges=[1, 1]), r"charged \(\+2"),
        (Atoms(silicon(), info={"charge": -1}), r"charged \(-1"),
        (decorated(charge=[0.5, 0]), "charged"),
        (decorated().set_charge(1), "charged"),
        (Atoms(silicon(), charges=[0.4, -0.401], magmoms=[0.001, -0.002]), None),
        (Atoms(silicon(), info={"occupancy": {"0": {"Si": "?"}}}), None),
        (decorated(magmom=[0.001, -0.0]), None),
    ],
)
def test_charges(structure, message):
    if message is None:
        assert hgh_dft(structure, **SMALL).get_number_of_electrons() == 8
        assert not hgh_dft(structure, **SMALL).get_spin_polarized()
        return
    with pytest.raises(GwaseError, match=message):
        hgh_dft(structure, **SMALL).get_number_of_electrons()


@pytest.mark.parametrize(
    ("structure", "moments"),
    [
        (Atoms(silicon(), magmoms=[0.1, -0.1]), ((0, 0, 0.1), (0, 0, -0.1))),
        (decorated(magmom=[Magmom([0.5, 0, 0]), None]), ((0.5, 0, 0), (0, 0, 0))),
        (with_spin(), ((0, 0, 1), (0, 0, 0))),
    ],
)
def test_moments_switch_magnetism_on(structure, moments):
    assert hgh_dft(structure, **SMALL | {"soc": True}).link.setup.moments == moments
    assert hgh_dft(structure, **SMALL | {"soc": False}).get_spin_polarized()
