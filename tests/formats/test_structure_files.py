"""Structure files become the crystal that they describe, or an error that names the fault."""

import bz2
import warnings

import ase.io
import gemmi
import pytest
import spglib
from ase import Atoms
from ase.build import bulk, mx2
from ase.units import Bohr
from common import hgh_dft
from numpy.testing import assert_allclose
from pymatgen.io.ase import AseAtomsAdaptor
from pymatgen.io.cif import CifWriter
from typed_files import LABELLED, TYPED, cif

from gwase import GwaseError, read_structure
from gwase.formats.cif.names import settings_named
from gwase.inputs.structure import as_crystal
from gwase.storage.migrations.format_1 import format_1_key


def named(symbol, more=""):
    return f"_symmetry_space_group_name_H-M '{symbol}'\n{more}"


def listed(symbol, form="'{}'", keep=slice(None)):
    operations = [op.triplet() for op in gemmi.SpaceGroup(symbol).operations()][keep]
    return "loop_\n_symmetry_equiv_pos_as_xyz\n" + "\n".join(map(form.format, operations))


@pytest.fixture
def read(tmp_path):
    def reader(text, name="x.cif", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_structure(tmp_path / name, **options)

    return reader


def summary(atoms):
    return atoms.get_chemical_formula(), as_crystal(atoms, 2e-4)[1].name.split()[-1]


SILICON = ("Si8", "(227)")
SALT = ("Cl4Na4", "(225)")
SALT_SITES = ["Na1 0 0 0", "Cl1 0.5 0.5 0.5"]
SECOND_ORIGIN = ["Si1 0.125 0.125 0.125"]
RHOMBOHEDRAL = (9.841,) * 3 + (24.27,) * 3
BI2SE3 = ["Bi1 0.399 0.399 0.399", "Se1 0 0 0", "Se2 0.206 0.206 0.206"]
HEXAGONAL = (4.143, 4.143, 28.636, 90, 90, 120)
BI6SE9 = ["Bi1 0 0 0.4008", "Se1 0 0 0", "Se2 0 0 0.2117"]
PBNM = (4.33, 11.18, 3.98, 90, 90, 90)
SNS = ["Sn1 0.115 0.118 0.25", "S1 0.478 0.85 0.25"]
FORMULA = "_chemical_formula_sum '{}'\n_cell_formula_units_Z {}\n"
BONDS = "loop_\n_geom_bond_atom_site_label_1\n_geom_bond_atom_site_label_2\n_geom_bond_distance\n"
RIGHT = {
    **{
        symbol: (cif(5.431, named(symbol), SECOND_ORIGIN), SILICON)
        for symbol in (
            "F d -3 m :2",
            "Fd-3m Z",
            "F d 3 m O2",
            "FD-3MZ",
            "Fd3̅m (origin choice 2)",
            "F 41/d -3 2/m:2",
        )
    },
    "first origin": (cif(5.431, named("F d -3 m S"), ["Si 0 0 0"]), SILICON),
    "code": (
        cif(5.431, named("Fd-3m", "_space_group.IT_coordinate_system_code 2"), SECOND_ORIGIN),
        SILICON,
    ),
    "Hall": (cif(5.431, "_space_group_name_Hall '-F 4vw 2vw 3'", SECOND_ORIGIN), SILICON),
    "origin from Z": (cif(5.431, named("Fd-3m", FORMULA.format("Si", 8)), SECOND_ORIGIN), SILICON),
    "origin from multiplicity": (
        cif(5.431, named("Fd-3m"), ["Si 0.125 0.125 0.125 8"], f"{LABELLED} symmetry_multiplicity"),
        SILICON,
    ),
    "origin from a bond": (
        cif(5.431, named("Fd-3m"), SECOND_ORIGIN, tail=f"{BONDS}Si1 Si1 2.352(1)"),
        SILICON,
    ),
    "operations alone": (cif(5.431, listed("Fd-3m:2"), SECOND_ORIGIN), SILICON),
    "operations without a centre": (
        cif(5.431, named("Fd-3m", listed("Fd-3m:1")), ["Si 0 0 0"]),
        SILICON,
    ),
    "operations beside nonsense": (cif(5.64, named("unknown", listed("Fm-3m")), SALT_SITES), SALT),
    "bare operations": (cif(5.64, listed("Fm-3m", "{}").replace(",", ", "), SALT_SITES), SALT),
    "operations with negative numbers": (
        cif(
            5.64,
            listed("Fm-3m", "-1 {}").replace("loop_", "loop_\n_symmetry_equiv_pos_site_id"),
            SALT_SITES,
        ),
        SALT,
    ),
    "decimal operations": (
        cif(HEXAGONAL, listed("R-3m:H").replace("1/3", "0.333").replace("2/3", ".6667"), BI6SE9),
        ("Bi6Se9", "(166)"),
    ),
    "a supercell's operations": (
        cif(
            (3, 3, 15, 90, 90, 90),
            "loop_\n_symmetry_equiv_pos_as_xyz\n" + "\n".join(f"X,Y,{n}/5+Z" for n in range(5)),
            ["Po 0 0 0"],
        ),
        ("Po5", "(221)"),
    ),
    "unquoted name": (cif(5.64, "_symmetry_space_group_name_H-M F m -3 m", SALT_SITES), SALT),
    "Pbnm": (cif(PBNM, named("P b n m"), SNS), ("S4Sn4", "(62)")),
    "Pbnm by its code": (
        cif(PBNM, "_space_group_IT_number 62\n_space_group_IT_coordinate_system_code cab", SNS),
        ("S4Sn4", "(62)"),
    ),
    "rhombohedral": (cif(RHOMBOHEDRAL, named("R-3m"), BI2SE3), ("Bi2Se3", "(166)")),
    "hexagonal": (
        cif(HEXAGONAL, named("R -3 m", "_symmetry_cell_setting trigonal"), BI6SE9),
        ("Bi6Se9", "(166)"),
    ),
    "capitals": (cif(5.64, named("Fm3m"), ["NA1 0 0 0", "CL1 .5 1/2 0.5000(2)"]), SALT),
    "types in capitals": (
        cif(4.358, named("F-43m"), ["A SI4+ 0 0 0", "B C4- 0.25 0.25 0.25"], TYPED),
        ("C4Si4", "(216)"),
    ),
    "serial letters": (
        cif(4.358, named("F-43m", FORMULA.format("C SI", 4)), ["SI 0 0 0", "CA .25 .25 .25"]),
        ("C4Si4", "(216)"),
    ),
    "deuterium": (
        cif(4.07, named("Fm-3m", FORMULA.format("D Li", 4)), ["Li 0 0 0", "D1 .5 .5 .5"]),
        ("H4Li4", "(225)"),
    ),
    "placeholders": (
        cif(
            5.64,
            named("Fm-3m", FORMULA.format("?", ".") + "_space_group_IT_number ?"),
            ["Na1 ? 0 0 0 .", "Cl1 . 0.5 0.5 0.5 ?"],
            f"{TYPED} occupancy",
        ),
        SALT,
    ),
    "a site twice": (cif(5.64, named("Fm-3m"), [*SALT_SITES, "Na2 0.5 0.5 0"]), SALT),
    "SHELXL's multiplicities": (
        cif(
            5.64,
            named("Fm-3m"),
            [f"{x} 48" for x in SALT_SITES],
            f"{LABELLED} symmetry_multiplicity",
        ),
        SALT,
    ),
    "x, 2x rounded": (
        cif(
            (6.7, 6.7, 5.3, 90, 90, 120),
            named("P6(3)/mmc"),
            ["Ni 0.161 0.323 0.25", "Sn 0.33 0.67 0.75"],
        ),
        ("Ni6Sn2", "(194)"),
    ),
}
REFUSED = {
    "no hydrogen": (
        cif(
            (3.59, 3.59, 4.91, 90, 90, 120),
            named("P-3m1", "_chemical_formula_structural 'Ca (O H)2'"),
            ["Ca1 0 0 0", "O1 0.33333 0.66667 0.233"],
        ),
        "give Ca O2, but its formula is Ca H2 O2",
    ),
    "water": (cif(6.35, named("Fd-3m:1"), ["Wat1 0 0 0"]), "Wat1 has hydrogen without positions"),
    **{
        f"mixture {kind}": (
            cif(5.66, named("F-43m"), [f"M '{kind}' 0 0 0", "As As .25 .25 .25"], TYPED),
            "mixture",
        )
        for kind in ("0.5Ga + 0.5Al", "Ga/Al", "GaAl", "GA0.5AL0.5")
    },
    "mixed label": (
        cif(5.64, named("Fm-3m"), ["Na/K Na 0 0 0", "Cl Cl .5 .5 .5"], TYPED),
        "mixture",
    ),
    "two on a site": (cif(5.64, named("Fm-3m"), [*SALT_SITES, "K1 0.5 0.5 0"]), "Na1 and K1"),
    "vacancies": (
        cif(5.64, named("Fm-3m"), ["Na 0 0 0 0.9(1)", "Cl .5 .5 .5 1"], f"{LABELLED} occupancy"),
        "partial occupancies",
    ),
    "Z": (cif(5.431, named("Fd-3m:1", FORMULA.format("Si", 8)), SECOND_ORIGIN), "but Z is 8"),
    "multiplicity": (
        cif(5.431, named("Fd-3m:1"), ["Si .125 .125 .125 8a"], f"{LABELLED} Wyckoff_symbol"),
        "multiplicity 16",
    ),
    "bond": (cif(5.64, named("Fm-3m"), SALT_SITES, tail=f"{BONDS}Na1 Cl1 2.5"), "bond of 2.5"),
    "volume": (cif(5.64, named("Fm-3m", "_cell_volume 150"), SALT_SITES), "_cell_volume is 150"),
    "overlap": (cif(5.64, named("Fm-3m"), ["Na1 0 0 0", "Cl1 0.2 0 0"]), "overlap"),
    "name and number": (cif(5.64, named("Fm-3m", "_space_group_IT_number 221"), SALT_SITES), "225"),
    "axes": (cif(HEXAGONAL, named("R-3m:R"), BI6SE9), "cell lacks the symmetry"),
    "unknown name": (cif(5.64, named("Fm-3q"), SALT_SITES), "no known space group"),
    "an operation short": (cif(5.64, listed("Fm-3m", keep=slice(-1)), SALT_SITES), "whole group"),
    "no operation": (cif(5.64, listed("P1", "x,x,z"), SALT_SITES), "not a symmetry operation"),
    "no centring": (cif(5.64, named("Fm-3m", listed("Pm-3m")), SALT_SITES), "names the space"),
    "open origin": (cif(12.0, named("Fd-3m"), ["Cs 0 0 0"]), "Cs8 as .*:1.* and Cs16 as"),
    "no position": (cif(5.64, named("Fm-3m"), ["Na1 0 0 0", "Cl1 ? ? ?"]), "Cl1 has no position"),
    "short row": (
        cif(5.64, named("Fm-3m"), ["Na1 0 0 0", "Cl1 0.5 0.5"]),
        r"broken table or line \(line 10: ",
    ),
    "no element": (cif(5.64, named("Fm-3m"), ["Na1 0 0 0", "X1 .5 .5 .5"]), "names no element"),
    "two elements": (cif(5.64, named("Fm-3m"), ["Na1 0 0 0", "SI .5 .5 .5"]), "may be Si or S"),
    "magnetic": (cif(5.64, "_space_group_magn.number_BNS 2.4", SALT_SITES), "magnetic"),
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_right_crystal(read, name):
    text, expected = RIGHT[name]
    atoms = read(text)
    assert summary(atoms) == expected
    assert not atoms.info


@pytest.mark.parametrize("name", REFUSED)
def test_contradictions_are_named(read, name):
    text, message = REFUSED[name]
    with pytest.raises(GwaseError, match=message):
        read(text)


def test_every_setting_has_the_operations_that_spglib_has():
    """By its symbol, and by its full symbol in capitals and without spaces."""
    for number, setting in enumerate(list(gemmi.spacegroup_table())[:530], 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            entry = spglib.get_spacegroup_type(number)
        (found,) = settings_named(setting.xhm())
        assert found.operations() == gemmi.symops_from_hall(entry.hall_symbol)
        full = entry.international_full.replace(" ", "").upper()
        assert {x.number for x in settings_named(full)} == {entry.number}


@pytest.mark.parametrize(
    ("symbol", "angles", "expected"),
    [
        ("P2(1)/n", (90, 100, 90), "P 1 21/n 1"),
        ("P2₁/n", (90, 90, 100), "P 1 1 21/n"),
        ("P 21/c", (90, 90, 90), "P 1 21/c 1"),
        ("Cmce", (90, 90, 90), "C m c a"),
    ],
)
def test_the_cell_chooses_the_axes(read, symbol, angles, expected):
    cell, sites = (9, 10, 11, *angles), ["C 0.11 0.17 0.31"]
    ours, theirs = (read(cif(cell, head, sites)) for head in (named(symbol), listed(expected)))
    assert sorted(ours.positions.round(6).tolist()) == sorted(theirs.positions.round(6).tolist())


@pytest.mark.parametrize("sites", [["Si 0 0 0"], SECOND_ORIGIN])
def test_a_guess_reaches_the_results(read, sites):
    atoms = read(cif(5.431, named("Fd-3m"), sites), "download", primitive=True)
    assert summary(atoms) == ("Si2", "(227)")
    dos = hgh_dft(atoms, ecut=100, kpts=(1, 1, 1), soc=False).dos()
    assert "download does not give the setting" in dos.warnings[0]


@pytest.mark.filterwarnings("ignore")
def test_files_of_ase_and_pymatgen_give_the_atoms_that_ase_reads(tmp_path):
    """Stored runs are found by these very numbers."""
    file = tmp_path / "x.cif"
    for atoms in (bulk("Si", cubic=True), bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.382)):
        writers = [lambda path, atoms=atoms: atoms.write(path)]
        for symprec in (None, 0.01):
            writers.append(CifWriter(AseAtomsAdaptor.get_structure(atoms), symprec).write_file)
        for write in writers:
            write(file)
            assert read_structure(file).symbols.formula == ase.io.read(file).symbols.formula
            assert_allclose(read_structure(file).positions, ase.io.read(file).positions, atol=1e-11)
    file.write_text(cif(5.64, named("F m -3 m"), SALT_SITES))
    assert_allclose(read_structure(file).positions, ase.io.read(file).positions, atol=1e-11)


def test_damage_never_gives_another_crystal_or_a_traceback(read):
    head = named("R -3 m :R", FORMULA.format("Bi2 Se3", 1) + listed("R-3m:R"))
    lines = cif(RHOMBOHEDRAL, head, BI2SE3).split("\n")
    for i in range(len(lines)):
        for changed in ([], [lines[i]] * 2, [lines[i][: len(lines[i]) // 2]]):
            try:
                atoms = read("\n".join(lines[:i] + changed + lines[i + 1 :]))
            except GwaseError:
                continue
            assert summary(atoms) == ("Bi2Se3", "(166)"), (lines[i], changed)


def test_an_old_poscar_takes_its_species_from_the_potcar(read, tmp_path):
    poscar = "As Ga\n5.65\n0 .5 .5\n.5 0 .5\n.5 .5 0\n1 1\nDirect\n0 0 0\n.25 .25 .25\n"
    titles = "".join(f"   TITEL  = PAW_PBE {name} 01Jan2000\n" for name in ("Ga_d", "As"))
    (tmp_path / "POTCAR.bz2").write_bytes(bz2.compress(titles.encode()))
    assert list(read(poscar, "POSCAR").symbols) == ["Ga", "As"]
    (tmp_path / "POTCAR").write_text(titles * 2)
    with pytest.raises(GwaseError, match="POTCAR beside it has 4"):
        read(poscar, "POSCAR")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("x.pdb", " P 1", " F m -3 m"), ("x.res", "LATT -1", "LATT 4")],
)
def test_symmetry_that_ase_would_ignore_is_refused(read, tmp_path, name, old, new):
    bulk("NaCl", "rocksalt", 5.64).write(tmp_path / name)
    text = (tmp_path / name).read_text()
    assert len(read(text, name)) == 2
    with pytest.raises(GwaseError, match="would not apply"):
        read(text.replace(old, new), name)


def fractional(atoms):
    crystal, symmetry = as_crystal(atoms, 2e-4)
    assert_allclose(crystal.cell * Bohr, atoms.cell, atol=1e-9)
    return crystal.position_ai - crystal.position_ai[0], len(symmetry.rotations)


def test_coordinates_move_only_where_that_gains_symmetry():
    free = Atoms(
        "MgS", scaled_positions=[(0, 0, 0.3), (0, 0, 0.417)], cell=[3.5, 3.5, 15], pbc=True
    )
    assert fractional(free)[0][1, 2] == pytest.approx(0.117, abs=1e-12)
    stored = format_1_key(hgh_dft(free, ecut=100, kpts=(2, 2, 2)).link.expected_stage())
    assert stored["revision"] == 1  # an earlier release had moved it

    # The thirds gain the threefold axis. Moving 0.417 too would lose the mirror.
    layer = mx2(vacuum=5)
    layer.pbc = True
    layer.set_scaled_positions([(0, 0, 0.417), (0.667, 0.333, 0.537), (0.667, 0.333, 0.297)])
    position_ai, rotations = fractional(layer)
    assert rotations == 12
    assert_allclose(position_ai[1], (2 / 3, 1 / 3, 0.12), atol=1e-12)

    # Thirds that gain a translation.
    sites = [(0, 0, 0), (0, 0, 0.333), (0, 0, 0.667), (0.5, 0.5, 0), (0.5, 0.5, 0.333)]
    chain = Atoms("Mg3S3", scaled_positions=[*sites, (0.5, 0.5, 0.667)], cell=[4, 4, 9], pbc=True)
    assert fractional(chain)[0][1, 2] == pytest.approx(1 / 3, abs=1e-12)
    assert "revision" not in format_1_key(
        hgh_dft(chain, ecut=100, kpts=(2, 2, 1)).link.expected_stage()
    )
