"""Spins and moments as ASE, pymatgen and BerkeleyGW's readers expect them, and in plots."""

from dataclasses import replace

import ase.db
import numpy as np
import pytest
from ase.io import read
from ase.units import Hartree
from common import on_gw_grid
from magnets import TILTED, ferromagnet, small
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pymatgen.electronic_structure.core import Spin
from pymatgen.io.ase import AseAtomsAdaptor

from gwase import GW, DensityOfStates
from gwase.analysis.density_of_states import band_edges_by_spin, density_of_states


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def collinear():
    return GW(small(ferromagnet(), soc=False), ecut_screening=25, nbands=12)


@pytest.mark.parametrize(("initial", "total"), [(-3.0, -3), (3 * TILTED, 3)])
def test_ase_gets_moments_of_the_form_that_it_gave(tmp_path, initial, total):
    atoms = ferromagnet(initial)
    atoms.calc = small(None, kpts=(1, 1, 1))
    atoms.get_potential_energy()
    vector_ac = atoms.get_magnetic_moments()
    expected = vector_ac if np.ndim(initial) else vector_ac[:, 2]
    assert atoms.get_magnetic_moment().shape == (3,)
    assert isinstance(atoms.calc.results["magmom"], float)
    # The SQLite database of ASE flattens vectors, also the initial ones.
    for name in ["x.traj", "x.extxyz", "x.json"] + ["x.db"] * (np.ndim(initial) == 0):
        atoms.write(tmp_path / name)
        stored = read(tmp_path / name)
        assert stored.get_magnetic_moment() == pytest.approx(total, abs=0.05), name
        assert_allclose(stored.get_magnetic_moments(), expected, atol=1e-7)
    database = ase.db.connect(tmp_path / "all.db")
    database.write(atoms)
    assert database.count(f"magmom>{total - 0.05},magmom<{total + 0.05}") == 1
    assert_allclose(AseAtomsAdaptor.get_structure(atoms).site_properties["final_magmom"], expected)


@pytest.mark.parametrize("width", [0.05, 0.3])
def test_pymatgen_finds_the_gap_of_each_spin(collinear, width):
    dft = collinear.dft
    dos = DensityOfStates.from_dict(dft.dos(width=width).as_dict()).to_pymatgen()
    points = range(len(dft.get_ibz_k_points()))
    level_spn = np.array([[dft.get_eigenvalues(p, s) for p in points] for s in (0, 1)])
    for spin, level_x in ((Spin.up, level_spn[0]), (Spin.down, level_spn[1]), (None, level_spn)):
        gap = level_x[level_x > dos.efermi].min() - level_x[level_x < dos.efermi].max()
        assert dos.get_gap(spin=spin) == pytest.approx(gap, abs=0.005)


def test_a_half_metal_has_a_gap_in_one_spin():
    level_spn = np.array([[[-2, -0.1, 3], [-2, 0.1, 3]], [[-1.0, 1.5, 3], [-0.5, 2, 3]]])
    energy_w = np.arange(-3, 3, 0.02)
    density_sw = np.array([density_of_states(x, np.full(2, 0.5), energy_w, 0.1) for x in level_spn])
    dos = DensityOfStates(
        energies=energy_w,
        densities=density_sw.sum(axis=0),
        spin_densities=density_sw,
        fermi_level=0.0,
        spin_band_edges=band_edges_by_spin(level_spn, 0.0, metal=True),
    ).to_pymatgen()
    assert dos.get_gap(spin=Spin.down) == pytest.approx(2, abs=0.005)
    assert max(dos.get_gap(spin=Spin.up), dos.get_gap()) < 0.03


@pytest.mark.parametrize("spin", [0, 1])
def test_eqp_names_the_spin(collinear, tmp_path, spin):
    levels = collinear.quasiparticles([(0, 0, 0)], [0, 1], spin=spin)
    levels.write_eqp(tmp_path / "eqp.dat")
    row_nx = np.loadtxt(tmp_path / "eqp.dat", skiprows=1)
    assert row_nx[:, :2].tolist() == [[spin + 1, 1], [spin + 1, 2]]
    assert_allclose(row_nx[:, 3], levels.energies[0], atol=1e-8)


def test_eigenvalues_dat_has_two_spins_and_gives_the_spectrum(collinear, tmp_path):
    """BerkeleyGW's ε₂ is 16π²/(vol nspin nspinor) Σ |d|² δ(ω - Ω), in Rydberg units."""
    bse = on_gw_grid(collinear, valence=1, conduction=1, scissor=2)
    bse.excitons(None).write_eigenvalues(tmp_path / "x.dat")
    _, volume, spins = (x.split("=")[1] for x in (tmp_path / "x.dat").read_text().split("\n")[:3])
    assert spins.split() == ["2", "1"]
    area = 16 * np.pi**2 / (2 * float(volume)) * np.loadtxt(tmp_path / "x.dat")[:, 1].sum()
    assert area * Hartree / 2 == pytest.approx(np.pi * bse.spectrum().strengths.sum(), rel=1e-4)


def test_an_exciton_is_drawn_on_the_bands_of_both_spins(collinear):
    excitons = on_gw_grid(collinear, valence=1, conduction=1, scissor=2).excitons(2)
    bands = collinear.dft.band_structure("GX", npoints=3)
    holes, electrons = (
        dots.get_offsets()[dots.get_sizes() > 1e-6, 1]
        for dots in excitons.plot_weights(bands).collections
    )
    assert holes.max() < 1e-6
    assert electrons.min() > bands.gap() - 1e-6


def test_the_spin_plot_names_its_component(gaas):
    bands = gaas.dft.band_structure("GK", npoints=3)
    for direction, words in {
        (2, 0, 0): r"$\langle\sigma_x\rangle$",
        (0, 0, -1): r"$-\langle\sigma_z\rangle$",
        (1, -1, 0): "along (1, -1, 0)",
    }.items():
        assert bands.plot_spin(direction).figure.axes[1].get_ylabel().endswith(words)


def test_the_plot_holds_the_mean_field_bands_whole(gaas):
    bands = gaas.dft.band_structure("GK", npoints=3)
    wider = replace(bands, mean_field=2 * bands.values)
    before_kn = wider.mean_field - wider.zero(mean_field=True)
    low, high = wider.plot().get_ylim()
    assert low < before_kn.min() < before_kn.max() < high
    assert wider.plot(mean_field=False).get_ylim() == bands.plot().get_ylim()
