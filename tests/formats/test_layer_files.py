"""Layers from the command line, from pw.x and from BerkeleyGW's files."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Hartree
from common import pseudo_gw, shared
from espresso import bands_of, execute, pw
from layer_cases import OPEN_C, K, boron_phosphide, molybdenum_sulphide, opening
from numpy.testing import assert_allclose

from gwase import DFT, GW
from gwase.cli.input_file import read_job
from gwase.cli.main import main
from gwase.inputs.layers import default_polarization
from gwase.sigma.integration import GridIntegration

pytestmark = pytest.mark.long

GRID = "automatic\n3 3 1 0 0 0"
INPUT = """
[structure]
file = "bp.vasp"
pbc = [true, true, false]
[dft]
pseudopotentials = "hgh"
ecut = 110
kpts = [3, 3, 1]
[gw]
ecut_screening = 25
nbands = 24
[bse]
valence = 2
conduction = 2
[bands]
npoints = 8
[spectrum]
emax = 4
"""


def test_init_recognises_a_layer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atoms = molybdenum_sulphide()
    Atoms(atoms.symbols, atoms.positions, cell=atoms.cell[[2, 0, 1]], pbc=True).write("mos2.cif")
    assert main(["init", "mos2.cif"]) == 0
    job = read_job(tmp_path / "mos2.toml")
    assert job.dft.link.atoms.pbc.tolist() == [False, True, True]
    assert default_polarization(job.dft.link.atoms)[0] == pytest.approx(0, abs=1e-9)


def test_a_run_reports_in_the_terms_of_a_layer(tmp_path, capsys):
    boron_phosphide(12, buckling=0.4).write(tmp_path / "bp.vasp")
    (tmp_path / "bp.toml").write_text(INPUT)
    assert main(["run", str(tmp_path / "bp.toml"), "--directory", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    assert "from the vacuum above" in printed
    assert "eV, for light along (1, 0, 0)" in printed
    files = {x.name for x in (tmp_path / "out").iterdir()}
    assert {"spin.png", "zone.png", "spectrum.png"} <= files
    assert "absorption_eh.dat" not in files
    summary = json.loads((tmp_path / "out/results.json").read_text())["summary"]
    assert np.diff(summary["band_edges"])[0, 0] == pytest.approx(summary["gap"])


def gallium_phosphide(buckling, height):
    """About z = 0, where pw.x wants a layer."""
    sites = [(0, 0, -buckling / 2 / height), (2 / 3, 1 / 3, buckling / 2 / height)]
    atoms = Atoms("GaP", scaled_positions=sites, cell=[3.85, 3.85, height, 90, 90, 120], pbc=True)
    files = {"Ga": "lda/Ga-low_r.upf", "P": "lda/P_r.upf"}
    return atoms, {symbol: shared(f"pseudopotentials/{name}") for symbol, name in files.items()}


def test_a_polar_layer_against_the_truncation_of_pw(tmp_path):
    """The codes end the field in different ways, so no band may reach the edge of the cell."""
    save = pw(tmp_path, *gallium_phosphide(0.7, 18), "nbnd=5, assume_isolated='2D'", GRID)
    dft = DFT.from_espresso(save)
    point_ki, level_kn, output = bands_of(save)
    assert tuple(dft.get_atoms().pbc) == OPEN_C
    assert abs(np.diff(dft.get_vacuum_levels())[0]) > 0.3
    error_kn = dft.band_energies(point_ki, 5) - level_kn
    energy = float(output.findtext("total_energy/etot")) * Hartree
    force_ac = np.array(output.findtext("forces").split(), float).reshape(-1, 3) * Hartree / Bohr
    assert np.ptp(error_kn) < 0.002
    assert dft.get_potential_energy() == pytest.approx(energy, abs=1e-3)
    assert_allclose(dft.get_forces(), force_ac, atol=2e-3)

    stack = DFT.from_espresso(pw(tmp_path, *gallium_phosphide(0.7, 18), "nbnd=5", GRID))
    assert tuple(stack.get_atoms().pbc) == OPEN_C
    # The run left this one in the field of its images, so it gets a ground state of its own.
    assert stack.get_vacuum_levels() == pytest.approx(dft.get_vacuum_levels(), abs=0.003)


@pytest.mark.parametrize(("average", "size"), [("head", 3), ("all", 6)])
def test_the_files_of_a_layer_for_berkeleygw(tmp_path, monkeypatch, average, size):
    """Against the Hamiltonian without what files cannot give: the refined χ, and k·p in Σ."""
    monkeypatch.setattr(
        "gwase.workflow.gw.self_energy.GridIntegration",
        lambda *given: GridIntegration(*given[:3], False, given[4]),
    )
    atoms, potentials = gallium_phosphide(0, 14)
    save = pw(tmp_path, atoms, potentials, "", f"automatic\n{size} {size} 1 0 0 0")
    options = {"ecut_screening": 25, "nbands": 14, "coulomb_average": average}
    expected = opening(pseudo_gw(DFT.from_espresso(save), q0_direction=(1, 0, 0), **options), K)
    for name, bands, shift in (("WFN", 18, 0.0), ("WFNq", 4, 0.001)):
        points = "\n".join(f"{x / size + shift} {y / size} 0 1" for x, y in np.ndindex(size, size))
        pw(tmp_path, atoms, potentials, f"nbnd={bands}", f"crystal\n{size**2}\n{points}", "bands")
        fields = "" if shift else "rhog_flag=.true., vxcg_flag=.true.,"
        grid = f"wfng_kgrid=.true., wfng_nk1={size}, wfng_nk2={size}, wfng_nk3=1"
        grid += f", wfng_dk1={size * shift}"
        text = f"&input_pw2bgw prefix='x', wfng_flag=.true., wfng_file='{name}', {fields} {grid} /"
        execute("pw2bgw.x", text + "\n", tmp_path)
    dft = DFT.from_berkeleygw(*(tmp_path / name for name in ("WFN", "WFNq", "RHO", "VXC")))
    assert tuple(dft.get_atoms().pbc) == OPEN_C
    assert opening(GW(dft, **options), K) == pytest.approx(expected, abs=0.005)
