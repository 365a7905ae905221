"""The cell and the ground state of a layer."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Hartree
from common import hgh_dft, zincblende
from inside import mean_field_of, setup_of
from layer_cases import OPEN_C, K, boron_phosphide, molybdenum_sulphide
from numpy.testing import assert_allclose
from scipy.integrate import quad

from gwase import GW, GwaseError, read_structure
from gwase.coulomb.slab import Slab


def small(atoms, **options):
    return hgh_dft(atoms, **{"ecut": 130, "kpts": (3, 3, 1), "soc": False, **options})


def first_setup(atoms, **keywords):
    """Without the ground state that a default grid would wait for."""
    return hgh_dft(atoms, **keywords).link.expected_stage().setup


def test_the_kernel_is_the_transform_of_a_cut_interaction():
    """A wave K∥ of the plane has the potential 2π exp(-K∥|z|)/K∥."""
    crystal = setup_of(small(boron_phosphide())).crystal
    vector_Gi = np.array([(0.01, 0, 0), (0.2, 0.1, 1), (1, 0, 2), (0.05, 0, -3)])
    for vector_i, value in zip(vector_Gi, Slab(crystal)(vector_Gi)):
        x, y, along = vector_i @ crystal.reciprocal
        length = np.hypot(x, y)
        half = quad(lambda z, q=length: np.exp(-q * z), 0, 5.5 / Bohr, weight="cos", wvar=along)[0]
        assert value == pytest.approx(4 * np.pi * half / length)


def test_a_polar_layer_is_the_same_in_any_cell():
    short, tall = (small(boron_phosphide(x, buckling=0.7), ecut=260) for x in (12, 18))
    step, other_step = (np.diff(x.get_vacuum_levels())[0] for x in (short, tall))
    assert abs(step) > 0.3
    assert step == pytest.approx(other_step, abs=0.005)
    edges = [x.band_energies([K], 5)[0] - x.get_vacuum_levels()[0] for x in (short, tall)]
    assert_allclose(*edges, atol=0.01)


def test_the_vacuum_levels_are_those_of_the_density():
    """Far from a neutral layer, an electron has the energy ∓2π p/S."""
    atoms = boron_phosphide(13, buckling=0.7)
    atoms.center(axis=2)
    dft = small(atoms)
    density = mean_field_of(dft).density
    planar_G = ~density.miller_Gi[:, :2].any(axis=1)
    z_r = (np.arange(400) + 0.5) / 400
    phase_rG = np.exp(2j * np.pi * np.outer(z_r, density.miller_Gi[planar_G, 2]))
    crystal = setup_of(dft).crystal
    electrons = crystal.volume * np.mean((phase_rG @ density.value_G[planar_G]).real * z_r)
    dipole = (electrons - np.dot([3, 5], crystal.position_ai[:, 2])) * 13 / Bohr
    below, above = dft.get_vacuum_levels()
    assert above - below == pytest.approx(4 * np.pi * dipole / crystal.measure * Hartree, abs=5e-3)


def test_forces_of_a_polar_layer_are_the_slope_of_its_energy():
    energies = [
        small(boron_phosphide(9, 0.7 + step)).get_potential_energy() for step in (-0.01, 0.01)
    ]
    force = small(boron_phosphide(9, 0.7)).get_forces()[1, 2]
    assert force == pytest.approx(-np.diff(energies)[0] / 0.02, abs=2e-3)


@pytest.mark.parametrize("height", [0, 1])
def test_a_cell_without_a_height_gets_one(height):
    atoms = molybdenum_sulphide()
    atoms.cell[2] = (0, 0, height)
    setup = first_setup(atoms)
    assert setup.crystal.layer.height * Bohr == pytest.approx(17)
    assert setup.crystal.layer.thickness * Bohr == pytest.approx(3.127)
    assert not setup.warnings
    assert atoms.cell[2, 2] == height


def test_a_short_cell_is_told_the_height_that_it_needs():
    atoms = molybdenum_sulphide()
    atoms.center(vacuum=4, axis=2)
    assert "height of 16.9 Å or more" in first_setup(atoms, ecut=900).warnings[0]


def test_a_stack_with_a_vacuum_is_warned_of():
    atoms = boron_phosphide()
    atoms.pbc = atoms.info["periodic"] = True
    found = GW(small(atoms), ecut_screening=25, nbands=12).quasiparticles([K], [3, 4])
    assert any("those of a stack" in text for text in found.warnings)
    wire = Atoms("Xe", cell=[9, 9, 4], pbc=True)
    assert "wires and molecules" in first_setup(wire).warnings[0]
    graphite_like = boron_phosphide(height=3.5)
    graphite_like.pbc = True
    assert not first_setup(graphite_like).warnings


def test_the_default_grid_holds_the_corner_of_the_zone():
    assert first_setup(molybdenum_sulphide()).grid.size == (6, 6, 1)


def test_nothing_has_a_wave_vector_along_the_open_axis():
    with pytest.raises(GwaseError, match="along the open axis c"):
        hgh_dft(boron_phosphide(), kpts=(3, 3, 2)).get_potential_energy()
    with pytest.raises(GwaseError, match="no wave vector along its open axis"):
        small(boron_phosphide()).band_energies([(0, 0, 0.5)])
    with pytest.raises(GwaseError, match="Only a layer has vacuum levels"):
        hgh_dft(zincblende()).get_vacuum_levels()


def test_the_primitive_cell_of_a_layer_is_a_layer(tmp_path):
    molybdenum_sulphide().repeat((2, 1, 1)).write(tmp_path / "double.cif")
    atoms = read_structure(tmp_path / "double.cif", primitive=True, pbc=OPEN_C)
    layer = first_setup(atoms).crystal.layer
    assert len(atoms) == 3
    assert (layer.thickness * Bohr, layer.height * Bohr) == pytest.approx((3.127, 17.127), abs=1e-3)
