"""Against the real pw.x and pw2bgw.x."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree
from common import program, require, shared, zincblende
from numpy.testing import assert_allclose
from test_damaged_files import damaged

from gwase import DFT, GW, GwaseError
from gwase.formats.espresso import read_espresso


def execute(name, text, folder):
    done = subprocess.run(
        [program(name)],
        input=text,
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stdout[-2000:]


def pw(folder, atoms, potentials, system="", kpts="automatic\n2 2 2 0 0 0", calculation="scf"):
    for file in potentials.values():
        shutil.copyfile(file, folder / file.name)
    species = "\n".join(f"{symbol} 1 {file.name}" for symbol, file in potentials.items())
    positions = "\n".join(
        f"{atom.symbol} {atom.x:.12f} {atom.y:.12f} {atom.z:.12f}" for atom in atoms
    )
    cell = "\n".join(" ".join(f"{x:.12f}" for x in row) for row in atoms.cell.array)
    text = f"""&control calculation='{calculation}', prefix='x', outdir='.',
pseudo_dir='.', tprnfor=.true. /
&system ibrav=0, nat={len(atoms)}, ntyp={len(potentials)}, ecutwfc=16, {system} /
&electrons conv_thr=1e-11, diago_full_acc=.true. /
ATOMIC_SPECIES\n{species}\nATOMIC_POSITIONS angstrom\n{positions}
CELL_PARAMETERS angstrom\n{cell}\nK_POINTS {kpts}\n"""
    execute("pw.x", text, folder)
    return folder / "x.save"


def bands_of(save):
    output = ElementTree.parse(save / "data-file-schema.xml").find("output")
    cell = np.array(
        [output.findtext(f"atomic_structure/cell/a{i}").split() for i in (1, 2, 3)], float
    )
    points, levels = (
        np.array([x.findtext(name).split() for x in output.iter("ks_energies")], float)
        for name in ("k_point", "eigenvalues")
    )
    return (
        points @ cell.T / float(output.find("atomic_structure").get("alat")),
        levels * Hartree,
        output,
    )


def displaced():
    atoms = zincblende(a=5.6)
    atoms.positions[1] += (0.05, 0.05, 0.1)
    return atoms


SPINOR = "noncolin=.true., lspinorb=.true., nbnd=16"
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
    assert np.ptp(dft.band_energies(points, levels.shape[1]) - levels) < 0.002
    if name in ("spinor", "scalar"):
        forces = np.array(output.findtext("forces").split(), float).reshape(-1, 3) * Hartree / Bohr
        assert_allclose(dft.get_forces(), forces, atol=2e-3)
        assert dft.get_potential_energy() == pytest.approx(
            float(output.findtext("total_energy/etot")) * Hartree, abs=0.005
        )
        assert 0.5 < GW(dft, ecut_screening=40, nbands=24).quasiparticles().gap().energy < 2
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
        ("<lsda>false", "<lsda>true", "spin polarisation"),
        ("<convergence_achieved>true", "<convergence_achieved>false", "did not converge"),
        ("<functional>PZ", "<functional>PBESOL", "PBESOL"),
        ("<functional>PZ", "<functional>PW", "differ from that run's"),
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


@pytest.mark.parametrize("name", ["data-file-schema.xml", "charge-density.dat"])
def test_damaged_runs(silicon, tmp_path, name):
    save = shutil.copytree(silicon[0], tmp_path / "x.save")
    damaged(save / name, save / name, lambda: read_espresso(save))


@pytest.mark.parametrize("flavor", [1, 2], ids=["real", "complex"])
def test_scalar_files_of_pw2bgw(silicon, tmp_path, flavor):
    save, atoms, potentials = silicon
    shutil.copytree(save, tmp_path / "x.save")
    expected = GW(DFT.from_espresso(save), ecut_screening=50, nbands=14).quasiparticles(
        [(0, 0, 0), (0.5, 0, 0)], range(1, 7)
    )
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
    found = GW(dft, ecut_screening=50, nbands=14).quasiparticles(expected.kpts, expected.bands)
    assert_allclose(
        found.energies - found.mean_field, expected.energies - expected.mean_field, atol=0.003
    )
