"""Magnets as users meet them: spins in results, files, refusals, and the optical angles."""

import re
from dataclasses import replace

import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk
from ase.dft import DOS
from ase.dft.bandgap import bandgap
from ase.io import read
from ase.units import _c, _e, _hbar
from common import ROOT, hgh_dft, on_gw_grid, python, shared
from inside import setup_of
from magnets import (
    TILTED,
    antiferromagnet,
    ferromagnet,
    polar_ferromagnet,
    small,
    without_spin_orbit,
)
from numpy.testing import assert_allclose
from pymatgen.electronic_structure.core import Spin

import gwase
from gwase import BSE, DFT, GW, ConvergenceError, GwaseError, Spectrum
from gwase.cli.main import main
from gwase.dft.moments import MomentWatch
from gwase.screening.transfer import time_orders

LONG = pytest.mark.long
MCIF = """data_mno
_cell_length_a 4.4
_cell_length_b 4.4
_cell_length_c 8.8
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 120
loop_
_space_group_symop_magn_operation.id
_space_group_symop_magn_operation.xyz
1 x,y,z,+1
2 -y,x-y,z,+1
3 -x+y,-x,z,+1
4 -x,-y,-z,+1
5 y,-x+y,-z,+1
6 x-y,x,-z,+1
loop_
_space_group_symop_magn_centering.id
_space_group_symop_magn_centering.xyz
1 x,y,z,+1
2 x,y,z+1/2,-1
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Mn1 Mn 0.5 0 0
Te1 Te 0.33333 0.66667 0.2
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 2.0(1) 1.0 0.5
"""


@pytest.fixture(scope="module")
def collinear():
    return GW(small(ferromagnet(), soc=False), ecut_screening=21, nbands=14)


@pytest.mark.parametrize("seed", range(6))
def test_the_group_is_that_of_spglib(seed):
    random = np.random.default_rng(seed)
    atoms = bulk("MnO", "rocksalt", a=4.4, cubic=True)
    axis_c = [(0, 0, 1), (1, 1, 0), (1, 1, 1)][seed % 3]
    moment_ac = np.outer(random.choice([-2, 2], 8) * (atoms.numbers == 25), axis_c)
    atoms.set_initial_magnetic_moments(moment_ac)
    group = setup_of(hgh_dft(atoms, kpts=(2, 2, 2))).symmetry
    cell = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers, moment_ac * 1.0)
    expected = spglib.get_magnetic_symmetry(cell)
    assert len(group) * len(group.centring_ti) == len(expected["rotations"])
    reversing = sum(op.antiunitary for op in group) * len(group.centring_ti)
    assert reversing == expected["time_reversals"].sum()


@pytest.mark.parametrize("symmetry", [True, False])
def test_no_operation_gives_a_state_a_trace_of_the_other_spin(symmetry):
    """The identity of this cell has rounding errors, as a rotation."""
    dft = hgh_dft(bulk("Fe"), ecut=200, kpts=(1, 1, 1), soc=False, smearing=0.5, symmetry=symmetry)
    for op in setup_of(dft).symmetry:
        assert np.count_nonzero(op.spin) == 2


def test_the_plan_counts_two_channels_and_two_time_orders():
    def work(atoms, **keywords):
        gw = GW(
            hgh_dft(atoms, ecut=600, kpts=(8, 8, 8), **keywords), ecut_screening=200, nbands=200
        )
        gw.set(coulomb_average="head")
        return np.array([step.work for step in gw.plan(bands=range(10)).steps[2:]])

    metal = {"soc": False, "smearing": 0.1}
    scalar, collinear = (work(polar_ferromagnet((0, 0, x)), **metal) for x in (0, 3))
    assert_allclose(collinear / scalar, 2, rtol=0.2)
    # Along the polar axis, a moment leaves a rotation that takes q to -q. A tilted one leaves none.
    upright, tilted = (polar_ferromagnet(3 * np.array(x)) for x in ((0, 0, 1), TILTED))
    assert time_orders(np.array([1 / 3, 0, 0]), setup_of(small(upright)).symmetry) == 1
    assert time_orders(np.array([1 / 3, 0, 0]), setup_of(small(tilted)).symmetry) == 2


@pytest.mark.long
def test_bands_go_to_ase_and_pymatgen_with_their_spin(collinear, tmp_path):
    gw = collinear
    bands = gw.band_structure("GXL", npoints=7)
    assert bands.filled == (5, 2)
    for spin in (0, 1):
        levels = gw.quasiparticles(bands.kpts[:1], bands.bands, spin=spin)
        assert_allclose(bands.energies[spin, 0], np.sort(levels.energies[0]), atol=2e-3)
        mean_field = gw.dft.band_energies(bands.kpts, bands.bands[-1] + 1, spin)
        assert_allclose(bands.mean_field[spin], mean_field[:, bands.bands], atol=1e-4)
        assert levels.filled == bands.filled[spin]
    gap = bands.gap().energy
    assert bands.gap(mean_field=True).energy + 1 < gap < bands.gap(spin=0).energy
    converted = bands.to_pymatgen()
    assert converted.is_spin_polarized
    assert converted.get_band_gap()["energy"] == pytest.approx(gap)
    bands.save(tmp_path / "bands.json")
    loaded = gwase.load(tmp_path / "bands.json")
    assert str(loaded) == str(bands)
    assert {"GW up", "GW down"} < set(loaded.plot().get_legend_handles_labels()[1])
    assert bandgap(gw)[0] == pytest.approx(gap, abs=0.05)


def test_the_density_of_states_holds_the_moment(collinear):
    dft = collinear.dft
    dos = dft.dos()
    filled_w = dos.energies < dos.fermi_level
    step = dos.energies[1] - dos.energies[0]
    assert_allclose(dos.spin_densities[:, filled_w].sum(axis=1) * step, (5, 2), atol=1e-3)
    assert dft.get_magnetic_moment() == pytest.approx(3, abs=1e-5)
    assert set(dos.to_pymatgen().densities) == {Spin.up, Spin.down}
    assert DOS(dft).nspins == 2


def test_the_matrix_and_the_spectral_function_of_a_channel(collinear):
    k = (0.5, 0, 0.5)
    full = GW(collinear.dft, **{**collinear.parameters, "frequency": "contour-deformation"})
    for spin in (0, 1):
        levels = full.quasiparticles([k], [2, 3, 4], spin=spin)
        matrix = full.self_energy_matrix(k, [2, 3, 4], spin=spin)
        assert matrix.bands.tolist() == [2, 3, 4]
        assert_allclose(matrix.exchange.diagonal().real, levels.exchange[0], atol=1e-4)
    found = full.spectral_function(k, [2, 3, 4], levels.mean_field[0, :1], spin=1)
    assert found.correlation[0, 0].real == pytest.approx(levels.correlation[0, 0], abs=1e-3)


def test_a_ferromagnet_has_its_lowest_excitons_among_those_that_flip_the_spin(collinear):
    keeping, flipping = (
        on_gw_grid(collinear, valence=3, conduction=3, spin=x).excitons(4)
        for x in ("singlet", "flip")
    )
    assert flipping.energies[0] < keeping.energies[0] - 1
    assert not flipping.oscillator_strengths.any()


@LONG
def test_a_tight_d_shell_starts_from_its_own_atom():
    """From a rough density it took over 25 iterations."""
    dft = hgh_dft(bulk("Ni"), soc=False, ecut="130 Ry", kpts=(3, 3, 3), smearing=0.2, maxiter=13)
    dft.set(pseudopotentials={"Ni": "hgh-18"})
    assert dft.get_magnetic_moment() > 0.5


@pytest.mark.parametrize("moment", [pytest.param(0.1, marks=pytest.mark.long), 2.0])
def test_nickel_finds_its_moment_from_any_start(moment):
    """Without moments it has a fixed point too, which is not stable. Measured: 0.6 μB."""
    atoms = Atoms(bulk("Ni"), magmoms=[moment])
    table = shared("pseudopotentials/pseudodojo/standard")
    dft = DFT(atoms, soc=False, kpts=(6, 6, 6), smearing=0.2, ecut=900, pseudopotentials=table)
    assert dft.get_magnetic_moment() == pytest.approx(0.6, abs=0.06)


def test_moments_go_into_a_trajectory(tmp_path):
    atoms = ferromagnet(3 * TILTED)
    atoms.calc = small(None)
    atoms.get_potential_energy()
    moment_c = atoms.get_magnetic_moment()
    # The anisotropy would turn them, and is not allowed to.
    assert_allclose(moment_c / np.linalg.norm(moment_c), TILTED, atol=2e-3)
    atoms.write(tmp_path / "x.traj")
    assert_allclose(read(tmp_path / "x.traj").get_magnetic_moments(), atoms.get_magnetic_moments())


@pytest.mark.parametrize(("xc", "error"), [("PZ", 1e-3), pytest.param("PBE", 1e-2, marks=LONG)])
def test_three_moments_at_120_degrees(xc, error):
    """The force is the slope of the energy. A GGA has no local axis at the vortices of m."""

    def triangle(shift):
        angle_a = 2 * np.pi / 3 * np.arange(3)
        unit_ac = np.column_stack([np.cos(angle_a), np.sin(angle_a), np.zeros(3)])
        cell = [5.2, 5.2, 3.6, 90, 90, 120]
        atoms = Atoms("H3", (1.3 + shift) * unit_ac, cell=cell, pbc=True, magmoms=unit_ac)
        return without_spin_orbit(small(atoms, ecut=200, kpts=(1, 1, 1)), functional=xc), unit_ac

    dft, unit_ac = triangle(0)
    moment_ac = dft.get_magnetic_moments()
    assert_allclose(moment_ac, np.linalg.norm(moment_ac[0]) * unit_ac, atol=1e-4)
    assert np.linalg.norm(moment_ac[0]) > 0.5
    slope = (
        triangle(0.01)[0].get_potential_energy() - triangle(-0.01)[0].get_potential_energy()
    ) / 0.02
    assert (dft.get_forces() * unit_ac).sum() == pytest.approx(-slope, rel=error)


def test_gw_takes_the_hubbard_potential_out_again():
    """ε - V_xc is kinetic and electrostatic, and changes only as far as the orbitals do."""
    atoms = Atoms("N", cell=2.4 * (1 - np.eye(3)), pbc=True, magmoms=[3])
    table = shared("pseudopotentials/pseudodojo/standard")
    gw = GW(small(atoms, ecut=400, soc=False, pseudopotentials=table), ecut_screening=21, nbands=8)
    found = []
    for u in (0, 2):
        gw.dft.set(hubbard={"N": u})
        levels = [gw.quasiparticles([(0, 0, 0)], [1], spin=s) for s in (0, 1)]
        found.append([np.ptp([getattr(x, name) for x in levels]) for name in ("mean_field", "vxc")])
    splitting, of_potential = np.diff(found, axis=0)[0]
    assert splitting > 1
    assert of_potential == pytest.approx(splitting, rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["evgw0", "evgw", "qsgw"])
def test_self_consistency_is_the_same_for_two_channels_and_for_spinors(scheme):
    settings = {"ecut_screening": 21, "self_consistency": scheme, "tolerance": 0.002}
    one = GW(small(antiferromagnet(), soc=False, kpts=(2, 2, 1)), nbands=16, **settings)
    spinors = without_spin_orbit(small(antiferromagnet(3 * TILTED), kpts=(2, 2, 1)))
    other = GW(spinors, nbands=32, **settings)
    expected = other.band_structure("GX", bands=(4, 15), npoints=4).energies[0, :, ::2]
    found = one.band_structure("GX", bands=(2, 7), npoints=4).energies
    assert_allclose(found, [expected, expected], atol=3e-3)
    assert_allclose(
        one.quasiparticles([(0, 0, 0)], range(2, 8), spin=1).energies, expected[:1], atol=3e-3
    )


def model_spectrum(height=None):
    """One oscillator that absorbs only light like (1, 1j, 0), beside an isotropic one."""
    tensor_scc = np.array([np.diag([1.0, 1.0, 0.0]), 9 * np.eye(3)])
    return Spectrum(
        energies=np.linspace(0.5, 4, 30),
        polarization=np.array([1, 1j, 0]) / np.sqrt(2),
        broadening=0.2,
        shape="lorentzian",
        poles=np.array([2.0, 5.0]),
        strengths=tensor_scc[:, 0, 0],
        tensor_poles=np.array([2.0, 5.0]),
        tensor_strengths=tensor_scc,
        gyration_poles=np.array([2.0]),
        gyration_strengths=np.array([[0, 0, -1.0]]),
        polar_axis=np.array([0, 0, 1.0]),
        resolution=0.0,
        joint_density=np.zeros(30),
        valence_plasma_frequency=10.0,
        height=height,
        normal=None if height is None else np.array([0, 0, 1.0]),
    )


def test_the_angles_are_those_of_the_two_circular_waves():
    """Linear light is their sum, and turns by (i/2) log(a₊/a₋) if they gain the factors a."""
    plus = model_spectrum()
    minus = replace(plus, polarization=plus.polarization.conj())
    z_w = plus.energies + 0.2j
    assert_allclose(plus.eps - minus.eps, 2 / (2 - z_w) - 2 / (2 + z_w))
    assert_allclose(plus.circular_dichroism, plus.eps2 - minus.eps2)
    index_2w = np.sqrt([plus.eps, minus.eps])
    reflected_2w = (1 - index_2w) / (1 + index_2w)
    assert_allclose(plus.kerr * np.pi / 180, 0.5j * np.log(reflected_2w[0] / reflected_2w[1]))
    per_cm_w = plus.energies * _e / (_hbar * _c) / 100
    assert_allclose(plus.faraday * np.pi / 180, -per_cm_w * (index_2w[0] - index_2w[1]) / 2)

    layer = model_spectrum(height=10.0)
    sheet_2w = -1j * per_cm_w * 10e-8 * (index_2w**2 - 1)
    reflected_2w = (1 - 2 - sheet_2w) / (1 + 2 + sheet_2w)
    assert_allclose(
        layer.kerr_on(4) * np.pi / 180, 0.5j * np.log(reflected_2w[0] / reflected_2w[1])
    )
    assert_allclose(
        layer.faraday * np.pi / 180, 0.5j * np.log((2 + sheet_2w[1]) / (2 + sheet_2w[0]))
    )
    assert len(layer.plot(quantity="kerr").lines) == 2


@pytest.mark.long
def test_the_integrated_dichroism_is_the_same_without_symmetry():
    """With it, some points are time-reversed images, whose light must keep its helicity."""
    found = []
    for symmetry in (True, False):
        dft = small(ferromagnet((3, 0, 0)), symmetry=symmetry)
        gw = GW(dft, ecut_screening=21, nbands=20)
        bse = BSE(gw, valence=4, conduction=4, scissor=3.0, kpts=(6, 6, 6), direct=False)
        options = {"energies": np.linspace(3, 14, 50), "broadening": 0.4, "integrate": True}
        spectra = (bse.spectrum(interaction=x, **options) for x in (False, True))
        found.append(np.array([spectrum.circular_dichroism for spectrum in spectra]))
    assert_allclose(found[0], found[1], atol=1e-4 * abs(found[0]).max())


def test_a_magnetic_cif_is_read_as_pymatgen_reads_it(tmp_path):
    from pymatgen.io.cif import CifParser

    (tmp_path / "x.mcif").write_text(MCIF)
    atoms = gwase.read_structure(tmp_path / "x.mcif")
    assert atoms.get_chemical_formula() == "Mn6Te4"
    moment_ac = atoms.get_initial_magnetic_moments()
    assert_allclose(moment_ac[0], (1.5, 0.75**0.5, 0.5), atol=1e-9)
    assert_allclose(moment_ac.sum(axis=0), 0, atol=1e-9)
    expected = CifParser(tmp_path / "x.mcif").parse_structures(primitive=False)[0]
    for site in expected:
        step_ai = atoms.get_scaled_positions() - site.frac_coords
        a = abs(step_ai - np.rint(step_ai)).sum(axis=1).argmin()
        along_i = np.linalg.solve(atoms.cell.array.T, moment_ac[a]) * atoms.cell.lengths()
        theirs_i = site.properties["magmom"].get_moment_relative_to_crystal_axes(expected.lattice)
        assert_allclose(along_i, theirs_i, atol=1e-6)


def test_a_cif_with_moments_that_pymatgen_wrote(tmp_path):
    from pymatgen.io.ase import AseAtomsAdaptor
    from pymatgen.io.cif import CifWriter

    structure = AseAtomsAdaptor.get_structure(antiferromagnet())
    structure.add_site_property("magmom", [3 * TILTED, -3 * TILTED])
    CifWriter(structure, write_magmoms=True).write_file(tmp_path / "x.cif")
    moment_ac = gwase.read_structure(tmp_path / "x.cif").get_initial_magnetic_moments()
    assert_allclose(moment_ac, [3 * TILTED, -3 * TILTED], atol=1e-6)


def test_moments_that_are_nearly_equal_still_give_a_group():
    square = Atoms("H4", [(1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)], cell=[5] * 3, pbc=True)
    square.set_initial_magnetic_moments([0.9, 0.9015, 0.903, 0.9015])
    assert len(setup_of(small(square, soc=False)).symmetry) == 8  # mm2, with conjugation


@pytest.mark.long
def test_two_ranks_give_the_same(collinear, tmp_path):
    script = (
        "from magnets import *; from gwase import GW\n"
        "gw = GW(small(ferromagnet(), soc=False), ecut_screening=21, nbands=14, quiet=True)\n"
        f"gw.quasiparticles(spin=1).save({str(tmp_path / 'x.json')!r})"
    )
    assert python("-c", script, ranks=2, cwd=ROOT / "tests/support").returncode == 0
    expected = collinear.quasiparticles(spin=1).energies
    assert_allclose(gwase.load(tmp_path / "x.json").energies, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Mn1 Mn 0.5 0 0", "Mn1 Mn 0 0 0", "lacks the symmetry of its site"),
        ("Mn1 2.0(1)", "Mn2 2.0(1)", "not one site"),
        ("3 -x+y,-x,z,+1\n", "", "not a whole group"),
        ("z+1/2,-1", "z+1/2", "not a magnetic operation"),
    ],
)
def test_a_faulty_magnetic_cif(old, new, message, tmp_path):
    (tmp_path / "x.mcif").write_text(MCIF.replace(old, new))
    with pytest.raises(GwaseError, match=message):
        gwase.read_structure(tmp_path / "x.mcif")


def test_the_primitive_cell_keeps_the_magnetic_order(tmp_path):
    antiferromagnet().repeat((2, 1, 1)).write(tmp_path / "x.vasp")
    atoms = gwase.read_structure(tmp_path / "x.vasp", primitive=True, magmoms=[3, -3, 3, -3])
    assert sorted(atoms.get_initial_magnetic_moments()) == [-3, 3]


@pytest.mark.long
@pytest.mark.parametrize("soc", ["false", "true"])
def test_the_input_file(soc, tmp_path):
    ferromagnet().write(tmp_path / "x.vasp")
    (tmp_path / "x.toml").write_text(
        '[structure]\nfile = "x.vasp"\nmagmoms = { As = 3 }\n'
        f'[dft]\npseudopotentials = "hgh"\necut = 85\nsoc = {soc}\n'
        "kpts = [2, 2, 2]\n[gw]\necut_screening = 21\nnbands = 20\n[bands]\nnpoints = 8\n"
        "[bse]\nvalence = 3\nconduction = 3\nkpts = [2, 2, 2]\n"
        "[spectrum]\nexcitons = 2\nstep = 0.1\n"
    )
    assert (
        main(["run", str(tmp_path / "x.toml"), "--quiet", "--directory", str(tmp_path / "x.gwase")])
        == 0
    )
    results = gwase.load(tmp_path / "x.gwase")
    summary = results["summary"]
    assert np.linalg.norm(summary["magnetic_moment"]) == pytest.approx(3, abs=0.05)
    assert summary["gap"] == pytest.approx(results["bands"].gap().energy, abs=0.05)
    assert (tmp_path / "x.gwase/kerr.png").exists() == (soc == "true")
    assert (tmp_path / "x.gwase/eqp_down.dat").exists() == (soc == "false")


@pytest.mark.long
def test_the_gap_of_an_input_file_takes_the_matrix_of_sigma_of_its_bands(tmp_path, caplog):
    caplog.set_level("INFO", logger="gwase")
    ferromagnet().write(tmp_path / "x.vasp")
    (tmp_path / "x.toml").write_text(
        '[structure]\nfile = "x.vasp"\nmagmoms = { As = 3 }\n'
        '[dft]\npseudopotentials = "hgh"\necut = 85\nsoc = false\n'
        "kpts = [2, 2, 2]\n[gw]\necut_screening = 21\nnbands = 20\n[bands]\nnpoints = 8\n"
    )
    assert main(["run", str(tmp_path / "x.toml"), "--directory", str(tmp_path / "x.gwase")]) == 0
    # The second is wider, since GW moves further bands of this model in among the first.
    first, wider = map(int, re.findall(r"Self-energy matrix: bands 0 to (\d+)", caplog.text))
    assert first < wider


def test_an_iteration_that_swings_says_so():
    space = setup_of(small(ferromagnet())).system.space
    spin_cG = setup_of(small(ferromagnet())).system.atomic_density().spin_cG
    swinging, drifting = MomentWatch(space), MomentWatch(space)
    for step in range(20):
        swinging.add(spin_cG * (1 - 0.5 * (step % 2)))
        drifting.add(spin_cG * (1 - step / 40))
    assert "atom 0 (As) goes back and forth" in swinging.swing()
    assert drifting.swing() is None
    with pytest.raises(ConvergenceError, match="raise maxiter"):
        small(ferromagnet(), maxiter=2).get_potential_energy()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(bulk("Fe"), ecut=300, smearing=0).get_potential_energy(), "is a metal"),
        (
            lambda: small(Atoms(antiferromagnet(), magmoms=np.eye(2, 3)), soc=False).plan(),
            "not collinear",
        ),
        (lambda: small(ferromagnet()).band_energies([(0, 0, 0)], spin=1), "no spin index"),
        (lambda: small(ferromagnet(), hubbard={"As": 2}).plan(), "needs atomic orbitals"),
        (lambda: small(ferromagnet(), hubbard={"Ni": 2}).plan(), "no such atom"),
        (lambda: small(ferromagnet(), hubbard=4), "by element"),
        (lambda: GW(small(ferromagnet()), spin_orbit="perturbative").plan(), "A magnet needs"),
        (lambda: BSE(small(ferromagnet()), spin="flip").plan(), "soc=False"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(GwaseError, match=message):
        call()
