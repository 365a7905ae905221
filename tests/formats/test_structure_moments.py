"""What a file says about magnetism or charge is used, or refused by name."""

import json
import re
import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr
from damage import damaged
from monty.json import MontyEncoder
from numpy.testing import assert_allclose
from pymatgen.core import Lattice, Species, Structure
from pymatgen.electronic_structure.core import Magmom
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.cif import CifWriter
from typed_files import TYPED, cif

from gwase import GwaseError, read_structure
from gwase.inputs.structure import DOUBTS, as_atoms

SITES = [(0, 0, 0), (0.5, 0.5, 0.5)]
ALONG_Z = [(0, 0, 3), (0, 0, -3)]
TILTED = [(1, 2, 2), (-1, -2, -2)]


def pair(**options):
    return Atoms("P2", scaled_positions=SITES, cell=[5.2] * 3, pbc=True, **options)


def structure(species=("P", "P"), **properties):
    return Structure(Lattice.cubic(5.2), species, SITES, site_properties=properties)


@pytest.fixture
def read(tmp_path):
    """The first of the files is the structure, and the others lie beside it."""

    def reader(files, **options):
        for name, text in files.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        return read_structure(tmp_path / next(iter(files)), **options)

    return reader


def extxyz(column="magmoms", values=(3, -3), info=""):
    head = f'Lattice="5.2 0 0 0 5.2 0 0 0 5.2" Properties=species:S:1:pos:R:3:{column}:R:1 {info}'
    return {"x.xyz": f"2\n{head}\nP 0 0 0 {values[0]}\nP 2.6 2.6 2.6 {values[1]}\n"}


POSCAR = "P2\n5.2\n1 0 0\n0 1 0\n0 0 1\nP\n2\nDirect\n0 0 0\n.5 .5 .5\n"
POTCAR = "   TITEL  = PAW_PBE P 06Sep2000\n   POMASS =   30.974; ZVAL   =    5.000    mass\n"


def vasp(incar):
    return {"POSCAR": POSCAR, "INCAR": incar, "POTCAR": POTCAR}


def vasprun(tags):
    def varray(name, rows):
        listed = "".join(f"<v>{' '.join(map(str, row))}</v>" for row in rows)
        return f'<varray name="{name}">{listed}</varray>'

    crystal = f"<crystal>{varray('basis', 5.2 * np.eye(3))}</crystal>{varray('positions', SITES)}"
    return {
        "vasprun.xml": f"""<modeling><parameters>{tags}</parameters><atominfo>
<array name="atoms"><set>{"<rc><c>P </c><c>1</c></rc>" * 2}</set></array>
<array name="atomtypes"><set><rc><c> 2</c><c>P </c><c>30.97</c><c> 5.0</c><c>PAW P</c></rc></set>
</array></atominfo><structure name="initialpos">{crystal}</structure></modeling>"""
    }


def outcar(tags, moments=None):
    rows = "".join(f"    {a + 1}  0.0 0.0 0.0 {x}\n" for a, x in enumerate(moments or ()))
    sites = f" magnetization (x)\n\n# of ion s p d tot\n---\n{rows}---\n" if moments else ""
    return {
        "OUTCAR": f""" POTCAR:    PAW_PBE P 06Sep2000\n POTCAR:    PAW_PBE P 06Sep2000\n{POTCAR}
   ions per type =               2\n{tags}\n   NUPDOWN=      -1.0000    fix difference up-down
---- Iteration    1(   1)  ----\n{sites}
      direct lattice vectors                 reciprocal lattice vectors
 5.2 0 0 0.19 0 0\n 0 5.2 0 0 0.19 0\n 0 0 5.2 0 0 0.19
 POSITION                                       TOTAL-FORCE (eV/Angst)\n ---
 0 0 0 0 0 0\n 2.6 2.6 2.6 0 0 0\n ---
  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  ---\n  free  energy   TOTEN  =  -1.0 eV\n
  energy  without entropy=  -1.0  energy(sigma->0) =  -1.0\n"""
    }


def abinit(more):
    return {"x.abi": f"acell 3*5.2 Angstrom ! charge 1\nnatom 2 znucl 15 xred 3*0 3*1/2\n{more}\n"}


def aims(first="", second="", control=""):
    cell = "".join(f"lattice_vector {x} {y} {z}\n" for x, y, z in 5.2 * np.eye(3))
    text = f"{cell}atom_frac 0 0 0 P\n{first}\natom_frac .5 .5 .5 P\n{second}\n"
    return {"geometry.in": text, "control.in": control}


def castep(first="", second="", param=""):
    text = f"""%block lattice_abc\n5.2 5.2 5.2\n90 90 90\n%endblock lattice_abc
%block positions_frac\nP 0 0 0 {first}\nP .5 .5 .5 {second}\n%endblock positions_frac\n"""
    return {"x.cell": text, "x.param": param}


def as_json(value):
    return {"x.json": json.dumps(value, cls=MontyEncoder)}


def mcif(head, moments="_atom_site_moment.crystalaxis", values="[0 0 3]", cell=5.2):
    label = "_magnetic_atom_site_label" if "_magnetic" in moments else "_atom_site_moment.label"
    tail = f"loop_\n{label}\n{moments}\nP1 {values}"
    return {"x.mcif": "#\\#CIF_2.0\n" + cif(cell, head, ["P1 0 0 0"], tail=tail)}


def tags(start, ends):
    return "\n".join(start + end for end in ends.split())


OPERATIONS = "loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n-x,-y,-z,+1\n"
BNS = OPERATIONS + "loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx+1/2,y+1/2,z+1/2,-1\n"
OG = OPERATIONS + "loop_\n_space_group_symop_magn_OG_centering.xyz\nx,y,z\nx+1/2,y+1/2,z+1/2\n"
WAVE = "_space_group_magn.OG_wavevector_kxkykz {}\n"
OLDER = "loop_\n_space_group_symop_operation_xyz\n_magnetic_space_group_symop_operation_{}\n"
OLDER += "x,y,z {}\nx+1/2,y+1/2,z+1/2 {}"
OLDER_MOMENTS = tags("_magnetic_atom_site_moment_crystalaxis_m", "x y z")
VERSION_2 = """_citation_journal_volume 12–13
_note '''It's "quoted",
_cell_length_a 9'''
_table {'a':[1 [2 3]] "b]":'c' # a comment ]
}
_formula [Cu(NH3)4]SO4
_open [a
loop_
_parent_propagation_vector.id
_parent_propagation_vector.kxkykz
k1 [0 0 1]
k2 [ 1/2
0 0 ]
"""
ENTRY = ComputedStructureEntry(structure(magmom=[3, -3]), -1.0, parameters={"hubbards": {"P": 4}})
MOMENTS = {
    **{x: (extxyz(x), [3, -3]) for x in ("magmoms", "initial_magmoms", "dft_magmom", "spins")},
    "INCAR": (vasp("ispin = 2; MAGMOM = 1*3.0 \\\n -3 ! 2*1"), [3, -3]),
    "INCAR with SAXIS": (
        vasp("LSORBIT = .TRUE.\nSAXIS = 0 1 0\nMAGMOM = 2*0 3 3 0 0"),
        [(0, 3, 0), (0, 0, -3)],
    ),
    "neutral NELECT": (vasp("NELECT = 10"), [0, 0]),
    "another POSCAR": ({"x.vasp": POSCAR, "INCAR": "ISPIN = 2\nMAGMOM = 3 -3"}, [0, 0]),
    "OUTCAR": (outcar("   ISPIN  =  2    spin polarized?\n MAGMOM = 2*1", [3, -3]), [3, -3]),
    "OUTCAR and INCAR": (outcar("ISPIN = 2") | {"INCAR": "MAGMOM = 3 -3"}, [3, -3]),
    "vasprun": (vasprun('<i type="int" name="ISPIN"> 2</i><v name="MAGMOM"> 3 -3</v>'), [3, -3]),
    "vasprun without spin": (
        vasprun('<i type="int" name="ISPIN"> 1</i><v name="MAGMOM"> 1 1</v>'),
        [0, 0],
    ),
    "nsppol": (abinit("nsppol 2 spinat 2*0 3 2*0 -3"), [3, -3]),
    "output of ABINIT": (
        {
            "x.out": " -outvars: echo values of preprocessed input variables\n acell 9 9 9 Bohr\n"
            "====\n -outvars: echo values of variables after computation\n"
            + abinit("-   fftalg 312\nP   mkmem 1\n nsppol 2 spinat 0 0 3 0 0 -3")["x.abi"]
            + "====\n The charge 1 is only text."
        },
        [3, -3],
    ),
    "nspden": (abinit("nsppol 1 nspden 2 spinat 0 0 3 0 0 -3 spinmagntarget 0"), [3, -3]),
    "nspinor": (abinit("nspinor 2 nspden 4 spinat 1 2 2 -1 -2 -2"), TILTED),
    "aims": (aims("initial_moment 3", "initial_moment -3", "charge 0.\nspin collinear"), [3, -3]),
    "CASTEP": (castep("spin=3", "SPIN : -3.0"), [3, -3]),
    "CASTEP's vectors": (castep("SPIN=1 2 2", "spin -1 -2 -2"), TILTED),
    "final_magmom": (as_json(structure(final_magmom=[3, -3])), [3, -3]),
    "arrays": (as_json(structure(magmom=np.array(TILTED))), TILTED),
    "Magmom": (
        as_json(structure(magmom=[Magmom(x, (1, 0, 0)) for x in (3, -3)])),
        np.flip(ALONG_Z, 1),
    ),
    "spins of species": (as_json(structure([Species("P", 2, spin=x) for x in (3, -3)])), [3, -3]),
    "numbers as text": (
        {"x.json": re.sub(r"-?\d[\d.]*", r'"\g<0>"', structure(magmom=[3, -3]).to_json())},
        [3, -3],
    ),
    "entry": (as_json([ENTRY]), [3, -3]),
    "document": (
        as_json({"output": {"structure": ENTRY.structure}, "input": {"structure": structure()}}),
        [3, -3],
    ),
    "CIF 2.0": (mcif(VERSION_2 + BNS), ALONG_Z),
    "CIF 2.0 with a broken line": (mcif(VERSION_2 + "_name two words\n" + BNS), ALONG_Z),
    "angles": (
        mcif(BNS, tags("_atom_site_moment.spherical_", "modulus polar azimuthal"), "3 90 90"),
        [(0, 3, 0), (0, -3, 0)],
    ),
    "OG": (mcif(WAVE.format("[0 0 1]") + OG), ALONG_Z),
    "BNS with an OG vector": (mcif(WAVE.format("[0 0 1/2]") + BNS), ALONG_Z),
    "older": (mcif(OLDER.format("timereversal", "+1", "-1"), OLDER_MOMENTS, "1 2 2"), TILTED),
    "older images": (
        mcif(OLDER.format("mxmymz", "mx,my,mz", "-mx,-my,-mz"), OLDER_MOMENTS, "1 2 2"),
        TILTED,
    ),
}
REFUSED = {
    "charge": extxyz(info="charge=1"),
    "total_charge": extxyz(info="total_charge=-2"),
    "atomic charges": extxyz("charges", (1, 0.1)),
    "magmom: 6": extxyz("other", info="magmom=6.0"),
    "NELECT in the INCAR beside it gives the cell a charge of -1": vasp("NELECT = 11"),
    "no POTCAR": {"CONTCAR": POSCAR, "INCAR": "NELECT = 10"},
    "NUPDOWN": vasp("ISPIN = 2\nMAGMOM = 2*3\nNUPDOWN = 4"),
    "I_CONSTRAINED_M": vasp("LNONCOLLINEAR = T\nI_CONSTRAINED_M = 1"),
    "2 numbers for MAGMOM": vasp("ISPIN = 2\nMAGMOM = 4*3"),
    "ISPIN = 2": outcar("ISPIN = 2"),
    r"NELECT gives the cell a charge of \+1": outcar("   NELECT =  9.0000    total number"),
    "NELECT gives the cell a charge of -2": vasprun('<i name="NELECT"> 12.0</i>'),
    "a charge of -4": outcar("   ZVAL   =   3.00\n   NELECT =  10.0000    total number"),
    "cellcharge": abinit("cellcharge -1"),
    "spinmagntarget": abinit("nsppol 2 spinat 0 0 3 0 0 3 spinmagntarget 4"),
    "spinat2": abinit("ndtset 2 spinat2 0 0 3 0 0 3"),
    "natrd": abinit("spgroup 221 natrd 1"),
    "charge in control.in": aims(control="charge -1"),
    "fixed_spin_moment": aims("initial_moment 3", control="fixed_spin_moment 3"),
    "default_initial_moment": aims(control="default_initial_moment hund"),
    "CHARGE in x.param": castep(param="CHARGE : 2"),
    "spin in x.param": castep(param="spin = 6"),
    "field charge": as_json(structure().as_dict() | {"charge": 1}),
    "total_magnetization": as_json({"structure": structure(), "total_magnetization": 6.0}),
    "partial occupancies": as_json(structure([{"P": 0.5}, "P"])),
    "no OG wave vector": mcif(OG),
    "keep or reverse": mcif(WAVE.format("[0 0 1/3]") + OPERATIONS),
    "does not turn a moment": mcif(OLDER.format("mxmymz", "mx,my,mz", "-mx,my,mz")),
}
WARNED = {
    "3 eV on P": vasp("LDAU = .TRUE.\nLDAUU = 4\nLDAUJ = 1"),
    "4 eV on P": as_json(ENTRY),
    "MAGMOM in the INCAR": vasp("ISPIN = 2\nMAGMOM = 3 -3"),
    "MAGMOM without ISPIN": vasp("MAGMOM = 3 -3"),
    "usepawu": abinit("usepawu 1"),
    "spinat without": abinit("spinat 0 0 3 0 0 -3"),
    "plus_u": aims(control="  plus_u 3 p 4.0"),
    "different magnetic orders": as_json(structure(magmom=[3, 3], final_magmom=[3, -3])),
    "another block": {
        "x.cif": mcif(BNS)["x.mcif"] + cif(5.2, "", ["P 0 0 0"]).replace("a_x", "a_y")
    },
}


@pytest.mark.parametrize("name", MOMENTS)
def test_moments_are_those_of_the_file(read, name):
    files, expected = MOMENTS[name]
    atoms = read(files)
    assert_allclose(atoms.positions, pair().positions, atol=1e-9)
    assert_allclose(atoms.get_initial_magnetic_moments(), expected, atol=1e-9)
    assert len(read(files, primitive=True)) == (2 if np.any(expected) else 1)


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_used_is_refused_by_name(read, message):
    with pytest.raises(GwaseError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("words", WARNED)
def test_what_is_left_out_or_assumed_is_a_warning(read, words):
    assert words in read(WARNED[words]).info[DOUBTS]


@pytest.mark.parametrize("name", ["x.traj", "x.json", "x.db", "x.extxyz"])
@pytest.mark.parametrize(
    ("initial", "final", "expected"),
    [(None, [3, -3], [3, -3]), ([0, 0], TILTED, TILTED), ([2, -2], [3, -3], [2, -2])],
)
def test_the_results_of_a_run_serve_without_initial_moments(
    tmp_path, name, initial, final, expected
):
    atoms = pair(magmoms=initial)
    atoms.calc = SinglePointCalculator(atoms, energy=-1.0, magmoms=np.array(final, float))
    ase.io.write(tmp_path / name, atoms)
    found = read_structure(tmp_path / name)
    assert_allclose(found.get_initial_magnetic_moments(), expected)
    assert DOUBTS not in found.info


def test_the_user_s_moments_replace_those_of_the_file_and_its_warning(read):
    atoms = read(vasp("ISPIN = 2\nMAGMOM = 2*0.6"), magmoms={"P": 0})
    assert atoms.get_initial_magnetic_moments().tolist() == [0, 0]
    assert DOUBTS not in atoms.info


def test_a_structure_has_its_final_moments():
    assert as_atoms(structure(final_magmom=[3, -3])).arrays["initial_magmoms"].tolist() == [3, -3]


@pytest.mark.parametrize("as_column", [True, False])
def test_collinear_moments_in_an_ordinary_cif_of_pymatgen(read, as_column):
    column = str(CifWriter(structure(magmom=[3, -3]), write_site_properties=True))
    types = cif(5.2, "", ["A P2+,spin=3 0 0 0", "B P,spin=-3 .5 .5 .5"], TYPED)
    atoms = read({"x.cif": column if as_column else types})
    moment_a = atoms.get_initial_magnetic_moments().reshape(2, -1)[:, -1]
    assert moment_a[atoms.positions[:, 0].argsort()].tolist() == [3, -3]


def test_an_og_wave_vector_may_double_the_cell(read):
    atoms = read(mcif(WAVE.format("[0 0 1/2]") + OPERATIONS))
    assert_allclose(atoms.cell.lengths(), (5.2, 5.2, 10.4))
    assert_allclose(atoms.positions[:, 2], (0, 5.2))
    assert_allclose(atoms.get_initial_magnetic_moments(), ALONG_Z)


def test_abinit_s_cells(read):
    text = "acell 3*9 angdeg 3*60 znucl 15"
    atoms = read({"x.in": text})
    assert_allclose(atoms.cell.cellpar(), [9 * Bohr] * 3 + [60] * 3)
    assert_allclose(atoms.cell[0], 9 * Bohr * np.sqrt([1 / 3, 0, 2 / 3]), atol=1e-12)
    text = "acell 8 8 10 rprim 1 0 0 -1/2 sqrt(0.75) 0 0 0 1 scalecart 1 1 1.1 znucl 15"
    assert_allclose(
        read({"x.in": text}).cell.cellpar(), [8 * Bohr, 8 * Bohr, 11 * Bohr, 90, 90, 120]
    )


def test_json_never_imports_what_it_names(read):
    foreign = {"@module": "tabnanny", "@class": "NannyNag"}
    given = structure(magmom=[3, -3], other=[foreign] * 2).as_dict() | {
        "properties": {"x": foreign}
    }
    atoms = read(as_json(foreign | {"structure": given}))
    assert atoms.get_initial_magnetic_moments().tolist() == [3, -3]
    assert "tabnanny" not in sys.modules
    with pytest.raises(GwaseError, match="JSON of pymatgen"):
        read({"x.json": "[" * 10**5 + '{"sites": [{"species"'})


@pytest.mark.parametrize("name", ["entry", "nspinor", "CIF 2.0", "OG", "older", "CASTEP"])
def test_damage_gives_no_traceback(tmp_path, name):
    file, text = next(iter(MOMENTS[name][0].items()))
    (tmp_path / "whole").write_text(text, encoding="utf-8")
    damaged(tmp_path / "whole", tmp_path / file, lambda: read_structure(tmp_path / file), 40)
