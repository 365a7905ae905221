"""Magnets and DFT+U against the real pw.x."""

import gzip
import re
import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree, Rydberg
from common import shared
from espresso import bands_of, execute, pw
from numpy.testing import assert_allclose

from gwase import DFT, GwaseError, read_structure
from gwase.formats.espresso import averaged_like_espresso

SMEARED = "occupations='smearing', degauss=0.01"


def as_lda(folder, texts):
    """Potential files that are declared to be for LDA, where pw.x 6.7 and ABINIT agree."""
    (folder / "own").mkdir(exist_ok=True)
    files = {symbol: folder / "own" / f"{symbol}.upf" for symbol in texts}
    for symbol, text in texts.items():
        files[symbol].write_text(re.sub('functional="[^"]*"', 'functional="PZ"', text))
    return files


def dojo(*symbols):
    packed = (shared(f"pseudopotentials/pseudodojo/standard/{x}.upf.gz") for x in symbols)
    return {x: gzip.decompress(file.read_bytes()).decode() for x, file in zip(symbols, packed)}


def nitride(moment):
    """An atom of N with a neighbour, on which there are forces."""
    cell = 2.25 * (1 - np.eye(3))
    magmoms = [moment, 0 * np.array(moment)]
    return Atoms("NHe", [(0, 0, 0), (1.15, 1.15, 1.15)], cell=cell, pbc=True, magmoms=magmoms)


def energy_of(output):
    return float(output.findtext("total_energy/etot")) * Hartree


def forces_of(output):
    return np.array(output.findtext("forces").split(), float).reshape(-1, 3) * Hartree / Bohr


def levels_of(dft, points, count):
    spins = dft.get_number_of_spins()
    return np.hstack([dft.band_energies(points, count // spins, s) for s in range(spins)])


@pytest.mark.parametrize(
    ("system", "moment"),
    [
        (f"nspin=2, {SMEARED}, nbnd=7", 3.0),
        pytest.param("nspin=2, tot_magnetization=3, nbnd=7", 3.0, marks=pytest.mark.long),
        (f"noncolin=.true., lspinorb=.true., {SMEARED}, nbnd=12", [0, 0, 3.0]),
        (f"noncolin=.true., angle1(1)=90, {SMEARED}, nbnd=12", [3.0, 0, 0]),
    ],
    ids=["collinear", "fixed moment", "spin-orbit", "spinors alone"],
)
def test_a_magnetic_run_imports_with_its_bands_energy_and_forces(system, moment, tmp_path):
    files = as_lda(tmp_path, dojo("N", "He"))
    save = pw(
        tmp_path, nitride(moment), files, f"starting_magnetization(1)=0.6, ecutwfc=30, {system}"
    )
    dft = DFT.from_espresso(save)
    points, levels, output = bands_of(save)
    assert_allclose(dft.get_magnetic_moment(), moment, atol=0.01)
    assert_allclose(levels_of(dft, points, levels.shape[1]), levels, atol=0.002)
    energy = dft.get_potential_energy(force_consistent=True)
    assert energy == pytest.approx(energy_of(output), abs=0.005)
    assert_allclose(dft.get_forces(), forces_of(output), atol=2e-3)


def test_a_fixed_moment_that_is_not_the_ground_state_is_refused(tmp_path):
    system = "nspin=2, tot_magnetization=1, occupations='smearing', degauss=0.02, ecutwfc=30"
    with pytest.raises(GwaseError, match="fixed total moment"):
        DFT.from_espresso(pw(tmp_path, nitride(1.0), as_lda(tmp_path, dojo("N", "He")), system))


def with_occupations(texts):
    """pw.x 6.7 takes those of the orbitals from these tags, where PseudoDojo has none."""
    return {symbol: text.replace(" lchi=", ' oc="1" lchi=') for symbol, text in texts.items()}


@pytest.mark.parametrize(
    ("formula", "moment", "system"),
    [
        pytest.param("MnO", 5.0, "nspin=2, ecutwfc=50", marks=pytest.mark.long),
        pytest.param("ZnS", 0.0, "ecutwfc=40", marks=pytest.mark.long),
        ("NHe", 3.0, "nspin=2, ecutwfc=30"),
        # For spinors pw.x has only Liechtenstein's form, Dudarev's if J = 0, and no forces.
        ("NHe", 3.0, "noncolin=.true., lspinorb=.true., lda_plus_u_kind=1, ecutwfc=30"),
    ],
    ids=["d shell", "not magnetic", "p shell", "spin-orbit"],
)
def test_hubbard(formula, moment, system, tmp_path):
    crystals = {"MnO": bulk("MnO", "rocksalt", a=4.5), "ZnS": bulk("ZnS", "zincblende", a=5.3)}
    atoms = crystals.get(formula) or nitride(moment)
    atoms.positions[1] += 0.06 * (formula in crystals)
    atoms.set_initial_magnetic_moments([moment, 0])
    files = as_lda(tmp_path, with_occupations(dojo(*atoms.symbols)))
    soc = "lspinorb" in system
    ecut = system.rpartition("=")[2] + " Ry"
    system += (
        f", lda_plus_u=.true., Hubbard_U(1)=4, {SMEARED}, starting_magnetization(1)={moment / 10}"
    )
    settings = {"ecut": ecut, "kpts": (2, 2, 2), "smearing": 0.01 * Rydberg, "soc": soc}
    dft = DFT(atoms, hubbard={atoms.symbols[0]: 4}, pseudopotentials=files, **settings)
    # With the same grid, since PZ has a kink at which the result depends on it.
    system += ", nr1={}, nr2={}, nr3={}".format(
        *DFT(atoms, pseudopotentials=files, **settings).link.setup.system.space.shape
    )
    points, levels, output = bands_of(pw(tmp_path, atoms, files, system, forces=not soc))

    if not soc:
        averaged = {s: averaged_like_espresso(x) for s, x in dft.link.potentials().items()}
        dft.link.potentials = lambda: averaged
        assert_allclose(dft.get_forces(), forces_of(output), atol=1e-3)
    assert_allclose(levels_of(dft, points, levels.shape[1]), levels, atol=0.002)
    energy = dft.get_potential_energy(force_consistent=True)
    assert energy == pytest.approx(energy_of(output), abs=0.01)
    imported = DFT.from_espresso(tmp_path / "x.save")
    assert list(imported.parameters["hubbard"].values()) == pytest.approx([4], abs=1e-6)
    assert_allclose(levels_of(imported, points, levels.shape[1]), levels, atol=0.002)


SHELL = f"ecutwfc=25, lda_plus_u=.true., Hubbard_U(1)=5, {SMEARED}"
SPINORS = "noncolin=.true., lda_plus_u_kind=1, starting_magnetization(1)=0.5"


@pytest.mark.parametrize(
    ("formula", "system"),
    [
        ("TiHe", "nbnd=11"),
        ("NHe", f"{SPINORS}, lspinorb=.true., angle1(1)=50, angle2(1)=30"),
        pytest.param("NHe", f"{SPINORS}, angle1(1)=50, angle2(1)=30", marks=pytest.mark.long),
        pytest.param(
            "CHe", "noncolin=.true., lda_plus_u_kind=1, lspinorb=.true.", marks=pytest.mark.long
        ),
        pytest.param("CO", "Hubbard_U(2)=3", marks=pytest.mark.long),
    ],
    ids=["d shell", "tilted spinors", "no coupling", "no moment", "two elements"],
)
def test_occupations_of_a_crystal_without_symmetry_are_imported(formula, system, tmp_path):
    """Every element of their matrix then counts, and so does each convention of pw.x."""
    cell = [(0.1, 2.3, 2.5), (2.4, -0.2, 2.1), (2.6, 2.2, 0.3)]
    atoms = Atoms(formula, [(0, 0, 0), (1.0, 1.2, 1.4)], cell=cell, pbc=True)
    files = as_lda(tmp_path, with_occupations(dojo(*atoms.symbols)))
    save = pw(tmp_path, atoms, files, f"{SHELL}, {system}", "automatic\n2 1 1 0 0 0", forces=False)
    points, levels, _ = bands_of(save)
    dft = DFT.from_espresso(save)
    assert_allclose(levels_of(dft, points, levels.shape[1]), levels, atol=0.002)


ANTIFERROMAGNET = f"""&control prefix='x', outdir='.', pseudo_dir='own' /
&system ibrav=6, A=2.9, C=5.4, nat=2, ntyp=2, nspin=2, {SHELL}, Hubbard_U(2)=5,
starting_magnetization(1)=0.6, starting_magnetization(2)=-0.6 /
&electrons conv_thr=1e-11, diago_full_acc=.true. /
ATOMIC_SPECIES\nN1 14 N.upf\nN2 14 N.upf\nATOMIC_POSITIONS crystal\nN1 0 0 0\nN2 0 0 1/2
K_POINTS automatic\n2 2 1 0 0 0
"""


def test_the_input_the_output_and_the_folder_of_an_antiferromagnet_agree(tmp_path):
    as_lda(tmp_path, with_occupations(dojo("N")))
    (tmp_path / "scf.in").write_text(ANTIFERROMAGNET)
    (tmp_path / "scf.out").write_text(execute("pw.x", ANTIFERROMAGNET, tmp_path))
    dft = DFT.from_espresso(tmp_path / "x.save")
    points, levels, _ = bands_of(tmp_path / "x.save")
    assert_allclose(levels_of(dft, points, levels.shape[1]), levels, atol=0.002)
    for name in ("scf.in", "scf.out"):
        atoms = read_structure(tmp_path / name)
        assert_allclose(atoms.positions, dft.link.atoms.positions, atol=1e-4)
        up, down = atoms.get_initial_magnetic_moments()
        assert 2 < up <= 3
        assert down == pytest.approx(-up, abs=1e-3)
        assert "keyword hubbard" in atoms.info["gwase_warnings"]


@pytest.fixture(scope="module")
def run_with_u(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hubbard")
    files = as_lda(folder, with_occupations(dojo("N", "He")))
    return pw(folder, nitride(0.0), files, SHELL, "gamma", forces=False)


def rewritten(save, folder, change, name="data-file-schema.xml"):
    copy = shutil.copytree(save, folder / "x.save")
    (copy / name).write_text(change((copy / name).read_text()))
    return copy


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (">atomic<", ">ortho-atomic<", "the projectors 'ortho-atomic'"),
        ("<lda_plus_u_kind>0", "<lda_plus_u_kind>2", "an intersite V"),
        ("</dftU>", '<Hubbard_J0 specie="N">0.1</Hubbard_J0></dftU>', "Hubbard_J0"),
        ("</dftU>", '<Hubbard_J specie="N">0 0.1 0</Hubbard_J></dftU>', "Hubbard_J"),
        ("</dftU>", '<Hubbard_alpha specie="N">0.1</Hubbard_alpha></dftU>', "Hubbard_alpha"),
        ("</dftU>", '<Hubbard_U specie="N" label="2s">0.1</Hubbard_U></dftU>', "two shells"),
        ('name="He"', 'name="N2"', "different U on the atoms of N"),
    ],
)
def test_other_flavours_of_u_are_refused_by_name(run_with_u, tmp_path, old, new, message):
    def change(text):
        return text.replace(old, new).replace("He.upf", "N.upf" if "N2" in new else "He.upf")

    with pytest.raises(GwaseError, match=rf"DFT\+U with {message}"):
        DFT.from_espresso(rewritten(run_with_u, tmp_path, change))


def test_newer_versions_write_u_in_hartree(run_with_u, tmp_path):
    def change(text):
        text = re.sub(r"(<Hubbard_U [^>]*>)[^<]*", rf"\g<1>{5 / Hartree}", text)
        return text.replace("<dftU>", '<dftU new_format="true">')

    dft = DFT.from_espresso(rewritten(run_with_u, tmp_path, change))
    assert dft.parameters["hubbard"] == {"N-2p": pytest.approx(5)}


def test_the_occupations_are_part_of_the_stored_run(run_with_u, tmp_path):
    def halved(text):
        return " ".join(str(float(x) / 2) for x in text.split())

    other = DFT.from_espresso(rewritten(run_with_u, tmp_path, halved, "occup.txt"))
    own = DFT.from_espresso(run_with_u, directory=tmp_path / "run")
    assert other.link.expected_stage().key != own.link.expected_stage().key
    points, levels, _ = bands_of(run_with_u)
    for dft in (own, DFT.from_espresso(run_with_u, directory=tmp_path / "run")):
        assert_allclose(levels_of(dft, points, levels.shape[1]), levels, atol=0.002)
    with pytest.raises(GwaseError, match="differ from that run's"):
        other.band_energies(points)
