"""Inputs of pw.x become the structure and the moments that pw.x makes of them."""

import re
import shutil
import subprocess
import time

import numpy as np
import pytest
from ase.units import Bohr
from common import hgh_dft, program, shared
from damage import damaged
from numpy.testing import assert_allclose

from gwase import GwaseError, read_structure
from gwase.cli.input_file import read_job
from gwase.cli.main import main
from gwase.formats.structures.fortran import number
from gwase.inputs.structure import DOUBTS

SITES = "crystal\nP1 0 0 0\nP2 1/2 1/2 1/2"
OPPOSITE = "starting_magnetization(1)=0.6, starting_magnetization(2)=-0.6"


def pw_input(system="", lattice="ibrav=1, A=5.2", sites=SITES, cards="", control=""):
    return f"""&CONTROL prefix='x', outdir='./', pseudo_dir='./', {control} /
 &SYSTEM
  {lattice}, nat=2, ntyp=2, ecutwfc=2.d0  ! tot_charge=1 / was tried
  {system}
 /
&ELECTRONS /
ATOMIC_SPECIES
P1 31 P.upf
P2 31 P.upf
ATOMIC_POSITIONS {sites}
K_POINTS gamma
{cards}
"""


@pytest.fixture
def read(tmp_path):
    def reader(text, name="scf.in", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_structure(tmp_path / name, **options)

    return reader


def geometry_of_pw(text, folder):
    """The cell and the positions in Å. The file x.EXIT stops pw.x once it has printed them."""
    shutil.copyfile(shared("pseudopotentials/lda/P_r.upf"), folder / "P.upf")
    (folder / "x.EXIT").touch()
    options = {"cwd": folder, "capture_output": True, "text": True, "check": False}
    printed = subprocess.run([program("pw.x")], input=text, **options).stdout
    alat = float(re.search(r"celldm\(1\)= *(\S+)", printed)[1]) * Bohr
    rows = (re.findall(rf" {x}\( *\d+\) = \(([^)]*)\)", printed) for x in ("a", "tau"))
    return [alat * np.array([row.split() for row in listed], float) for listed in rows]


CELLDM = "celldm(1)=11, celldm(2)=1.1, celldm(3)=1.2, celldm(4)=.2, celldm(5)=-.1, celldm(6)=.15"
LENGTHS = "A=6, B=6.5, C=7, cosAB=0.2, cosAC=-0.1, cosBC=0.15"
IBRAV = [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14]
CELL = "\n1.0 0.1 0\n0 1.1d0 0.2\n0.1 0 1.2"
WIDE = "\n6 0.5 0\n0 7 1\n0.5 0 8"
FREE = "\nP1 0.01 -1/30 0.02 0 0 1\nP2 3^0.5/4 (1+1/3)*0.3 4.5d-1"
APART = "\nP1 0 0.1 0\nP2 2.1 2.2 2.3"
GEOMETRIES = [
    *((f"ibrav={i}, {x}", "crystal" + FREE, "") for i in IBRAV for x in (CELLDM, LENGTHS)),
    ("ibrav=4, celldm=11, , 1.6", "(alat)" + FREE, ""),
    ("ibrav=2, a=7", FREE, ""),
    ("ibrav=0, A=6", "{bohr}" + APART, "CELL_PARAMETERS {alat}" + CELL),
    ("ibrav=0, celldm(1)=11", "Angstrom" + APART, "CELL_PARAMETERS" + CELL),
    ("ibrav=0", "alat" + FREE, "CELL_PARAMETERS (angstrom)" + WIDE),
    ("ibrav=0", "alat" + FREE, "CELL_PARAMETERS bohr" + WIDE),
    ("ibrav=0", "crystal" + FREE, "CELL_PARAMETERS" + WIDE),
]


@pytest.mark.parametrize(("lattice", "sites", "cards"), GEOMETRIES)
def test_every_lattice_and_unit_is_that_of_pw(read, tmp_path, lattice, sites, cards):
    text = pw_input("", lattice, sites, cards)
    cell, position_ac = geometry_of_pw(text, tmp_path)
    atoms = read(text)
    assert_allclose(atoms.cell, cell, atol=2e-5)
    assert_allclose(atoms.positions, position_ac, atol=2e-5)


@pytest.mark.parametrize(
    "group", ["2", "15, uniqueb=.true.", "63", "141, origin_choice=2", "154", "166", "227", "229"]
)
def test_a_space_group_gives_the_atoms_of_pw(read, tmp_path, group):
    lattice = f"space_group={group}, A=13, B=14, C=15, cosAB=0.2, cosAC=-0.1, cosBC=0.15"
    text = pw_input("ecutwfc=1", lattice, "crystal_sg\nP1 0 0 0\nP2 0.19 0.19 0.36")
    cell, position_ac = geometry_of_pw(text, tmp_path)
    atoms = read(text)
    step_abi = (position_ac[:, None] - atoms.positions) @ np.linalg.inv(cell)
    assert_allclose(atoms.cell, cell, atol=2e-5)
    assert len(atoms) == len(position_ac)
    assert abs(step_abi - step_abi.round()).max(axis=2).min(axis=1).max() < 1e-5


@pytest.mark.parametrize("name", ["scf.in", "x.pwi", "P.scf.inp", "INPUT", "pw.txt", "x.dat"])
def test_any_name_serves(read, name):
    assert_allclose(read(pw_input(), name).positions, [(0, 0, 0), (2.6, 2.6, 2.6)])


def test_the_cell_that_a_relaxation_prints(read):
    atoms = read(pw_input("", "ibrav=0", cards="CELL_PARAMETERS (alat= 10.0)" + CELL))
    assert atoms.cell[1] == pytest.approx(np.array([0, 11, 2]) * Bohr)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (f"nspin=2, {OPPOSITE}", [3, -3]),
        ("NSPIN = 2\n Starting_Magnetization( 2 ) = -4D-1", [0, -2]),
        ("nspin=2 starting_magnetization = 2*0.2", [1, 1]),
        ("nspin=2, starting_magnetization = 2.5, -0.5", [2.5, -0.5]),
        (f"nspin=2, {OPPOSITE}, tot_magnetization=0", [3, -3]),
        (f"noncolin=T, {OPPOSITE}, angle1(1)=90, angle2(1)=90", [(0, 3, 0), (0, 0, -3)]),
        (f"noncolin=.TRUE., {OPPOSITE}, angle1=90, 30", [(3, 0, 0), (-1.5, 0, -(6.75**0.5))]),
        ("noncolin=.true., lspinorb=.true., tot_charge=0.0", [0, 0]),
    ],
)
def test_moments(read, system, expected):
    """Without its file, the potential of P is taken to have the 5 electrons of the HGH one."""
    atoms = read(pw_input(system))
    assert_allclose(atoms.get_initial_magnetic_moments(), expected, atol=1e-12)
    assert not atoms.info


@pytest.mark.parametrize(("valence", "expected"), [(4, [2.4, -1.2]), (13, [5, -2.5])])
def test_a_fraction_is_that_of_the_valence_in_the_potential(read, tmp_path, valence, expected):
    (tmp_path / "P.upf").write_text(f'<PP_HEADER z_valence="  {valence:.2E}"/>')
    atoms = read(pw_input("nspin=2, starting_magnetization=0.6, -0.3"))
    assert_allclose(atoms.get_initial_magnetic_moments(), expected)


@pytest.mark.parametrize(("second", "count"), [(-0.6, 2), (0.6, 1)])
def test_only_a_ferromagnet_has_the_smaller_cell(read, tmp_path, monkeypatch, second, count):
    text = pw_input(f"nspin=2, starting_magnetization=0.6, {second}")
    assert len(read(text, primitive=True)) == count
    monkeypatch.chdir(tmp_path)
    assert main(["init", "scf.in"]) == 0
    moment_a = read_job(tmp_path / "scf.toml").dft.link.atoms.get_initial_magnetic_moments()
    assert sorted(moment_a) == [-3, 3][-count:]


@pytest.mark.parametrize(
    "system",
    [
        f"{OPPOSITE}, tot_magnetization=2",
        "starting_magnetization(1)=0.6, tot_magnetization=0",
        "constrained_magnetization='atomic'",
        "nspin=2",
        "B_field(3)=0.01",
        "occupations='from_input'",
    ],
)
def test_constraints_are_refused_unless_the_user_gives_the_moments(read, system):
    text = pw_input(f"nspin=2, {system}")
    with pytest.raises(GwaseError, match=re.findall(r"([A-Za-z_]+)[^ ]*$", system)[0]):
        read(text)
    assert read(text, magmoms=[1, -2]).get_initial_magnetic_moments().tolist() == [1, -2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": "tot_charge=-2"}, "tot_charge gives the cell a charge of -2"),
        ({"system": "tot_charge=0,5"}, "tot_charge has several values"),
        ({"control": "lfcp=.true."}, "lfcp"),
        ({"system": "nspin=2, starting_magnetization(3)=1"}, "beyond ntyp"),
        ({"lattice": "ibrav=15, A=5"}, "no ibrav = 15"),
        ({"lattice": "ibrav=4, A=5"}, r"celldm\(3\) or C"),
        ({"lattice": "ibrav=1, A=5, celldm(1)=9"}, "both"),
        ({"lattice": "ibrav=0"}, "needs CELL_PARAMETERS"),
        ({"sites": "crystal\nP1 0 0 0"}, "nat is 2, but ATOMIC_POSITIONS has 1"),
        ({"sites": "crystal\nP1 0 0 0\nP3 .5 .5 .5"}, "lacks the species 'P3'"),
        ({"sites": "crystal\nP1 0 0 0\nP2 0,5 0,5 0,5"}, "three coordinates"),
        ({"lattice": "space_group=221, A=5", "sites": "crystal_sg\nP1 1a\nP2 1b"}, "letter 1a"),
        ({"cards": pw_input()}, "2 groups &control"),
    ],
)
def test_refusals_name_their_cause(read, options, message):
    with pytest.raises(GwaseError, match=rf"scf\.in.*{message}"):
        read(pw_input(**options))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cards": "HUBBARD {atomic}\nU P1-3p 4.5\nU P2-3p 4.5"}, "4.5 eV on P-3p"),
        ({"system": "lda_plus_u=.true., Hubbard_U(2)=3.d0"}, "3 eV on P"),
        ({"system": OPPOSITE}, "starting_magnetization without nspin"),
        ({"system": "assume_isolated='mt'"}, "assume_isolated"),
        ({"system": "starting_charge(1)=1"}, "starting_charge"),
        ({"control": "tefield=.true."}, "tefield"),
    ],
)
def test_what_a_structure_cannot_carry_is_a_warning(read, options, words):
    atoms = read(pw_input(**options), primitive=True)
    assert words in atoms.info[DOUBTS]
    assert hgh_dft(atoms, quiet=True).link.doubts() == [atoms.info[DOUBTS]]


def test_an_isolated_layer_is_open_also_with_little_vacuum(read):
    assert read(pw_input("assume_isolated='2D'")).pbc.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("word", "value"),
    [("1.d0/4", 0.25), ("-.25E+01", -2.5), ("05.", 5), ("2^(-1)", 0.5), ("1-sqrt(4)*2", -3)],
)
def test_numbers(word, value):
    assert number(word) == value


@pytest.mark.parametrize(
    "word", ["abs(1)", "1/0", "9^9^9^9", "1e999", "(-1)^.5", "'1'", "1j", "True", "-" * 999 + "1"]
)
def test_only_arithmetic_is_a_number(word):
    with pytest.raises(ValueError, match="not a number"):
        number(word)


@pytest.mark.parametrize(
    "system",
    ["celldm=999999999*1", "x=999999*1 " * 999, "nat=1e9", "a" * 10**6, "x(" * 10**5, " " * 10**6],
    ids=range(6),
)
def test_input_past_a_limit_is_refused_quickly(read, system):
    start = time.process_time()
    with pytest.raises(GwaseError):
        read(pw_input(system + " nat=3"))
    assert time.process_time() - start < 5


def test_damage_gives_no_traceback(tmp_path):
    (tmp_path / "whole").write_text(pw_input(f"nspin=2, {OPPOSITE}"))
    damaged(tmp_path / "whole", tmp_path / "scf.in", lambda: read_structure(tmp_path / "scf.in"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp1250"])
def test_files_as_editors_save_them(tmp_path, encoding):
    text = pw_input(f"nspin=2, {OPPOSITE} ! Néel, 3 µB")
    (tmp_path / "scf.in").write_text(text, encoding, newline="\r\n")
    assert read_structure(tmp_path / "scf.in").get_initial_magnetic_moments().tolist() == [3, -3]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_rarer_encodings_are_named(tmp_path, encoding):
    (tmp_path / "scf.in").write_text(pw_input(), encoding)
    with pytest.raises(GwaseError, match="Save it as UTF-8"):
        read_structure(tmp_path / "scf.in")
