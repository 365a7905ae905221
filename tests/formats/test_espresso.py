"""Against the real pw.x and pw2bgw.x."""

import gzip
import re
import shutil
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree
from common import pseudo_gw, require, shared, zincblende
from damage import damaged
from espresso import SPINOR, bands_of, execute, pw
from numpy.testing import assert_allclose

from gwase import DFT, GW, GwaseError
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.listed_grid import grid_behind
from gwase.formats.espresso import read_espresso
from gwase.inputs.structure import as_crystal


def displaced():
    atoms = zincblende(a=5.6)
    atoms.positions[1] += (0.05, 0.05, 0.1)
    return atoms


RUNS = {
    "spinor": (
        displaced(),
        {"Ga": "lda/Ga-low_r.upf", "As": "lda/As_r.upf"},
        SPINOR,
        "automatic\n2 2 2 0 0 0",
    ),
    "scalar": (
        displaced(),
        {"Ga": "lda/Ga-low_r.upf", "As": "lda/As_r.upf"},
        "nbnd=8",
        "automatic\n2 2 2 0 0 0",
    ),
    "PBE at Γ": (
        zincblende("AlN", 4.4),
        {"Al": "pbe/Al_r.upf", "N": "pbe/N_r.upf"},
        "nbnd=8",
        "gamma",
    ),
    "metal": (
        bulk("Al"),
        {"Al": "pbe/Al_r.upf"},
        "occupations='smearing', degauss=0.03, smearing='mv'",
        "automatic\n4 4 4 1 1 1",
    ),
    "UPF 1": (
        bulk("Si"),
        {"Si": "/usr/share/espresso/pseudo/Si.rel-pbe-rrkj.UPF"},
        SPINOR,
        "automatic\n2 2 2 0 0 0",
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_bands_energy_and_forces(name, tmp_path):
    atoms, potentials, system, kpts = RUNS[name]
    files = {
        symbol: Path(x) if x.startswith("/") else shared(f"pseudopotentials/{x}")
        for symbol, x in potentials.items()
    }
    require(all(file.exists() for file in files.values()), "Debian's quantum-espresso-data")
    save = pw(tmp_path, atoms, files, system, kpts)
    dft, (points, levels, output) = DFT.from_espresso(save), bands_of(save)
    assert_allclose(dft.band_energies(points, levels.shape[1]), levels, atol=0.002)
    if name in ("spinor", "scalar"):
        forces = np.array(output.findtext("forces").split(), float).reshape(-1, 3) * Hartree / Bohr
        assert_allclose(dft.get_forces(), forces, atol=2e-3)
        assert dft.get_potential_energy() == pytest.approx(
            float(output.findtext("total_energy/etot")) * Hartree, abs=0.005
        )
        average = "all" if name == "spinor" else "head"
        gw = GW(dft, ecut_screening=40, nbands=24, coulomb_average=average)
        assert 0.5 < gw.quasiparticles().gap().energy < 2
        dft.link.atoms.positions[1] -= (0.05, 0.05, 0.1)  # now the imported density no longer holds
        assert abs(dft.get_forces()).max() < 1e-6


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    potentials = {"Si": shared("pseudopotentials/lda/Si_r.upf")}
    atoms = bulk("Si", a=5.43)
    atoms.translate(-atoms.positions[1] / 2)  # an inversion centre at the origin, for real files
    return pw(tmp_path_factory.mktemp("silicon"), atoms, potentials, "nbnd=4"), atoms, potentials


def test_hdf5_density_and_newer_xml(silicon, tmp_path):
    """Debian's pw.x writes neither, so the run is rewritten in their layouts."""
    save = shutil.copytree(silicon[0], tmp_path / "x.save")
    density, expected = (
        read_espresso(save).density,
        DFT.from_espresso(save).band_energies([(0, 0, 0)], 8),
    )
    half = len(density.value_G) // 2
    with h5py.File(save / "charge-density.hdf5", "w") as file:
        file["MillerIndices"], file["rhotot_g"] = (
            density.miller_Gi[half:].astype(np.int32),
            density.value_G[half:].view(float),
        )
    (save / "charge-density.dat").unlink()
    xml = save / "data-file-schema.xml"
    xml.write_text(
        re.sub(r"(?s)<(magnetization|wf_collected|num_of_atomic_wfc)>.*?</\1>", "", xml.read_text())
    )
    assert_allclose(DFT.from_espresso(save).band_energies([(0, 0, 0)], 8), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</input>", "<spin_constraints>total</spin_constraints></input>", "constrained"),
        ("<convergence_achieved>true", "<convergence_achieved>false", "did not converge"),
        ("<functional>PZ", "<functional>BLYP", "BLYP"),
        ("<functional>PZ", "<functional>PW", "differ from that run's"),
        ("</input>", "<twoch_><twochem>true</twochem></twoch_></input>", "two chemical"),
        ("</input>", "<ekin_functional><qcutz>9</qcutz></ekin_functional></input>", "kinetic"),
        ("</dft>", "<dftU><Hubbard_V>1</Hubbard_V></dftU></dft>", "DFT.U"),
        ("<tot_charge>0", "<tot_charge>1", "charged"),
        ("?>", '?><!DOCTYPE x [<!ENTITY a SYSTEM "other">]>', "XML entities"),
    ],
)
def test_unsupported_runs(silicon, tmp_path, old, new, message):
    save = shutil.copytree(silicon[0], tmp_path / "x.save")
    xml = save / "data-file-schema.xml"
    xml.write_text(
        xml.read_text()
        .replace(old, new)
        .replace("<ecutwfc>8.0", "<ecutwfc>5.0" if "PW" in new else "<ecutwfc>8.0")
    )
    with pytest.raises(GwaseError, match=message):
        DFT.from_espresso(save).band_energies([(0, 0, 0)])


def rewritten(save, folder, *changes):
    save = shutil.copytree(save, folder / "x.save")
    xml = save / "data-file-schema.xml"
    text = xml.read_text()
    for old, new in changes:
        text, count = re.subn(old, new, text)
        assert count
    xml.write_text(text)
    return save


def warnings_about_the_run(dft):
    return [x for x in dft.band_structure("GX", npoints=2).warnings if "pw.x" in x]


def test_what_is_not_on_the_list_is_reported(silicon, tmp_path):
    """Later versions write these groups also when they are switched off."""
    unused = """<twoch_><twochem>false</twochem><nbnd_cond>4</nbnd_cond></twoch_>
    <electric_field><electric_potential>none</electric_potential>
    <potential_max_position>0.5</potential_max_position></electric_field>"""
    new = "<future_term>0.3</future_term><other_term>false</other_term>"
    save = rewritten(
        silicon[0], tmp_path, ("</input>", unused + "</input>"), ("</dft>", new + "</dft>")
    )
    assert warnings_about_the_run(DFT.from_espresso(silicon[0])) == []
    (warning,) = warnings_about_the_run(DFT.from_espresso(save))
    assert "<future_term>" in warning


def test_dispersion_and_other_smearings_are_reported(silicon, tmp_path):
    potentials = {"Si": shared("pseudopotentials/pbe/Si_r.upf")}
    system = "vdw_corr='grimme-d2', occupations='smearing', degauss=0.01, smearing='mv'"
    dft = DFT.from_espresso(pw(tmp_path, silicon[1], potentials, system))
    dispersion, smearing = warnings_about_the_run(dft)
    assert "van der Waals" in dispersion
    assert "'mv'" in smearing
    dft.set(smearing=None)
    assert warnings_about_the_run(dft) == [dispersion]


def test_pbesol(silicon, tmp_path):
    """With a potential of PBE under the other name, in both codes."""
    text = shared("pseudopotentials/pbe/Si_r.upf").read_text()
    (tmp_path / "own").mkdir()
    (tmp_path / "own/Si.upf").write_text(text.replace('functional="PBE"', 'functional="PBESOL"'))
    save = pw(tmp_path, silicon[1], {"Si": tmp_path / "own/Si.upf"}, "nbnd=8")
    dft, (points, levels, output) = DFT.from_espresso(save), bands_of(save)
    assert dft.parameters["xc"] == "PBEsol"
    assert_allclose(dft.band_energies(points, 8), levels, atol=0.002)
    energy = float(output.findtext("total_energy/etot")) * Hartree
    assert dft.get_potential_energy() == pytest.approx(energy, abs=0.005)


@pytest.fixture(scope="module")
def one_level(tmp_path_factory):
    """Solid hydrogen at Γ alone, with one electron."""
    folder = tmp_path_factory.mktemp("hydrogen")
    potential = folder / "own/H.upf"
    potential.parent.mkdir()
    packed = shared("pseudopotentials/pseudodojo/standard/H.upf.gz")
    potential.write_bytes(gzip.decompress(packed.read_bytes()))
    system = "occupations='smearing', degauss=0.02"
    return pw(folder, bulk("H", "bcc", a=2.2), {"H": potential}, system, "gamma")


def test_the_check_of_the_bands_can_fail_with_one_level(one_level, tmp_path):
    DFT.from_espresso(one_level).get_fermi_level()
    moved = (r'(<eigenvalues size="\d+">\s*)(\S+)', lambda x: f"{x[1]}{float(x[2]) + 0.001}")
    with pytest.raises(GwaseError, match=r"differ from that run's by 0\.02"):
        DFT.from_espresso(rewritten(one_level, tmp_path, moved)).get_fermi_level()


@pytest.mark.parametrize(("version", "written"), [("6.4.1", 0.02), ("6.5", 0.01), ("7.4", 0.01)])
def test_the_unit_of_degauss(one_level, tmp_path, version, written):
    changes = [
        (r'(<creator NAME="PWSCF" VERSION=")[^"]*', rf"\g<1>{version}"),
        (r'degauss="[^"]*"', f'degauss="{written}"'),
    ]
    dft = DFT.from_espresso(rewritten(one_level, tmp_path, *changes))
    assert dft.parameters["smearing"] == pytest.approx(0.01 * Hartree)


def test_a_folder_without_its_potentials(silicon, tmp_path):
    save = rewritten(silicon[0], tmp_path)
    (save / "Si_r.upf").unlink()
    with pytest.raises(GwaseError, match=r"no copy of Si_r\.upf"):
        DFT.from_espresso(save)
    named = DFT.from_espresso(save, pseudopotentials=silicon[2])
    assert named.link.setup.imported
    assert named.get_fermi_level() == pytest.approx(DFT.from_espresso(silicon[0]).get_fermi_level())
    with pytest.raises(GwaseError, match="differ from that run's"):
        DFT.from_espresso(save, pseudopotentials="hgh").get_fermi_level()


def in_a_list(points, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    rows = (f"{x:.6f} {y:.6f} {z:.6f} {w}" for (x, y, z), w in zip(points, weights))
    return f"crystal\n{len(points)}\n" + "\n".join(rows)


@pytest.mark.parametrize(
    ("kpts", "expected"),
    [
        (in_a_list(Grid((3, 3, 3)).points), [3, 3, 3]),
        (
            in_a_list([(0.25, 0.25, 0.25), (0.25, 0.25, 0.75)], [1, 3]),
            {"size": [2, 2, 2], "shift": [0.5] * 3},
        ),
        ("automatic\n3 3 3 1 1 1", {"size": [3, 3, 3], "shift": [0.5] * 3}),
        ("automatic\n3 3 2 0 0 0", [3, 3, 2]),
        ("gamma", [1, 1, 1]),
    ],
    ids=["whole", "special points", "shifted", "uneven", "Γ"],
)
def test_listed_and_shifted_points_give_the_grid_and_forces(silicon, tmp_path, kpts, expected):
    atoms = bulk("Si", a=5.43)
    atoms.positions[1] += 0.04
    save = pw(tmp_path, atoms, silicon[2], "nbnd=4", kpts)
    dft, output = DFT.from_espresso(save), bands_of(save)[2]
    assert dft.link.setup.settings["kpts"] == expected
    forces = np.array(output.findtext("forces").split(), float).reshape(-1, 3) * Hartree / Bohr
    assert_allclose(dft.get_forces(), forces, atol=2e-3)


def test_points_that_are_no_grid_are_reported(silicon, tmp_path):
    kpts = in_a_list([(0, 0, 0), (0.5, 0, 0), (0.5, 0.5, 0)])  # those of 2×2×2, with other weights
    dft = DFT.from_espresso(pw(tmp_path, silicon[1], silicon[2], "nbnd=4", kpts))
    assert "no regular grid" in warnings_about_the_run(dft)[0]


@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("Mg"), bulk("Bi")], ids=["fcc", "hcp", "A7"])
def test_any_irreducible_part_gives_its_grid(atoms):
    symmetry = as_crystal(atoms, 1e-4)[1]
    random = np.random.default_rng(1)
    for size, shift in product((2, 3, 4, 6), (0.0, 0.5)):
        shifts = (0.0, 0.0, shift) if atoms.symbols[0] == "Mg" else (shift,) * 3
        grid = Grid((size,) * 3, shifts)
        stars = Stars(grid.points, symmetry)
        turns = symmetry.matrices[random.integers(len(symmetry), size=len(stars))]
        points = np.einsum("pij,pj->pi", turns, stars.irreducible_pi).round(5)
        assert grid_behind(points, stars.weight_p, symmetry) == grid


@pytest.mark.parametrize("name", ["data-file-schema.xml", "charge-density.dat"])
def test_damaged_runs(silicon, tmp_path, name):
    save = shutil.copytree(silicon[0], tmp_path / "x.save")
    damaged(save / name, save / name, lambda: read_espresso(save))


@pytest.mark.parametrize("flavor", [1, 2], ids=["real", "complex"])
def test_scalar_files_of_pw2bgw(silicon, tmp_path, flavor):
    save, atoms, potentials = silicon
    shutil.copytree(save, tmp_path / "x.save")
    expected = pseudo_gw(
        DFT.from_espresso(save), ecut_screening=50, nbands=14, coulomb_average="head"
    ).quasiparticles([(0, 0, 0), (0.5, 0, 0)], range(1, 7))
    for name, bands, shift in (("WFN", 18, 0.0), ("WFNq", 4, 0.001)):
        points = "\n".join(f"{x / 2} {y / 2} {z / 2 + shift} 1" for x, y, z in np.ndindex(2, 2, 2))
        pw(tmp_path, atoms, potentials, f"nbnd={bands}", f"crystal\n8\n{points}", "bands")
        fields = (
            "" if shift else "rhog_flag=.true., rhog_file='RHO', vxcg_flag=.true., vxcg_file='VXC',"
        )
        grid = f"wfng_kgrid=.true., wfng_nk1=2, wfng_nk2=2, wfng_nk3=2, wfng_dk3={2 * shift}"
        kind = 2 if shift else flavor
        execute(
            "pw2bgw.x",
            f"&input_pw2bgw prefix='x', real_or_complex={kind}, wfng_flag=.true., "
            f"wfng_file='{name}', {fields} {grid} /\n",
            tmp_path,
        )
    dft = DFT.from_berkeleygw(*(tmp_path / name for name in ("WFN", "WFNq", "RHO", "VXC")))
    found = GW(dft, ecut_screening=50, nbands=14, coulomb_average="head").quasiparticles(
        expected.kpts, expected.bands
    )
    assert_allclose(
        found.energies - found.mean_field, expected.energies - expected.mean_field, atol=0.003
    )


def test_vxc_dat_off_its_diagonal_equals_the_potential(tmp_path):
    """Without inversion, and with stored points that reach others by time reversal."""
    files = {"Ga": "lda/Ga-low_r.upf", "As": "lda/As_r.upf"}
    potentials = {symbol: shared(f"pseudopotentials/{name}") for symbol, name in files.items()}
    pw(tmp_path, zincblende(), potentials, "nbnd=16", "automatic\n3 3 3 0 0 0")
    grid = "wfng_kgrid=.true., wfng_nk1=3, wfng_nk2=3, wfng_nk3=3"
    table = "vxc_diag_nmin=1, vxc_diag_nmax=12, vxc_offdiag_nmin=1, vxc_offdiag_nmax=8"
    flags = "wfng_flag=.true., vxcg_flag=.true., vxc_flag=.true."
    execute("pw2bgw.x", f"&input_pw2bgw prefix='x', {flags}, {grid}, {table} /\n", tmp_path)
    whole, listed = (
        DFT.from_berkeleygw(tmp_path / "WFN", vxc=tmp_path / name).link.files()
        for name in ("VXC", "vxc.dat")
    )
    largest = 0
    for k in whole.grid.points:
        states = whole.states(k, 5)
        expected = whole.exchange_correlation(states)
        assert_allclose(listed.exchange_correlation(states), expected, atol=1e-5)
        largest = max(largest, abs(expected.imag).max())
    assert largest > 1e-3  # so that a wrong conjugation would show
    states = whole.states(whole.grid.points[1], 10)
    expected = whole.diagonal_exchange_correlation(states)
    assert_allclose(listed.diagonal_exchange_correlation(states), expected, atol=1e-5)
    with pytest.raises(GwaseError, match="vxc_offdiag_nmax"):
        listed.exchange_correlation(states)
