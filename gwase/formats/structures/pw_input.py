"""An input of pw.x. Faults of its syntax raise ValueError."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.formats.espresso import element_of_species
from gwase.formats.structures import pw_lattices
from gwase.formats.structures.fortran import Namelist, number
from gwase.formats.structures.statements import Statements, along
from gwase.pseudo import hgh
from gwase.text import read_text

_CARD = re.compile(
    r"(?i)(atomic_(?:species|positions|velocities|forces)|(?:additional_)?k_points|occupations"
    r"|(?:ref_)?cell_parameters|constraints|solvents|hubbard|total_charge)(?![\w(]*\s*=)\b(.*)"
)
_VALENCE = re.compile(r"""(?i)z_valence\s*=\s*["']\s*([\d.e+]+)|^ *([\d.e+]++) +Z valence""", re.M)
_NOT_FIXED = -10000  # the default of tot_magnetization
_VARIABLE_CHARGE = ("lfcp", "lfcpopt", "lfcpdyn", "lgcscf")
_OTHER_TERMS = {
    "tefield": "an electric field",
    "lelfield": "an electric field",
    "gate": "a charged gate",
    "twochem": "excited carriers",
    "trism": "a solvent",
    "sic": "a polaron",
}


@dataclass(frozen=True)
class Card:
    option: str
    rows: list[list[str]]


def is_pw_input(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*+[&$]system\b", text)) and "Program PWSCF" not in text


def read_pw_input(text: str, file: Path, most_atoms: int) -> tuple[Atoms, Statements]:
    control, system = Namelist(text, "control"), Namelist(text, "system")
    cards = _cards(text)
    species = _rows(cards, "atomic_species", system, "ntyp", most_atoms)
    sites = _rows(cards, "atomic_positions", system, "nat", most_atoms)
    label_t = [row[0] for row in species]
    for row in sites:
        if row[0] not in label_t:
            raise ValueError(f"ATOMIC_SPECIES lacks the species {row[0][:20]!r}")
    symbol_t = [element_of_species(label) for label in label_t]
    cell, position_ac, site_a = _geometry(system, cards, sites, most_atoms)
    type_a = [label_t.index(sites[site][0]) for site in site_a]
    atoms = Atoms([symbol_t[t] for t in type_a], position_ac, cell=cell, pbc=True)

    stated = Statements()
    _charge(control, system, stated)
    _boundaries(system, atoms, stated)
    _hubbard(system, cards, symbol_t, stated)
    _constraints(system, stated)
    folder = file.parent / control.text("pseudo_dir", os.environ.get("ESPRESSO_PSEUDO", ""))
    file_t = [folder / "".join(row[2:3]) for row in species]
    if len(set(zip(symbol_t, file_t))) > len(set(symbol_t)):
        stated.doubts.append("has several potentials for one element, and gwase takes one")
    moment_tc = _starting_moments(system, symbol_t, file_t, stated)
    stated.initial_ac = None if moment_tc is None else moment_tc[type_a]
    return atoms, stated


def _cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in text.split("\n"):
        line = re.split("[!#]", line, maxsplit=1)[0].strip()
        if start := _CARD.match(line):
            if start[1].lower() in cards:
                raise ValueError(f"it has the card {start[1]} twice")
            rows = []
            cards[start[1].lower()] = Card(start[2].strip("{}() \t").lower(), rows)
        elif line:
            rows.append(line.replace(",", " ").split() or [","])
    return cards


def _rows(
    cards: dict[str, Card], card: str, system: Namelist, counter: str, most: int
) -> list[list[str]]:
    """As many as the variable `counter` says. pw.x ignores any further ones, and so do we."""
    count = system.number(counter)
    if count not in range(1, most + 1):
        raise ValueError(f"{counter} must be a whole number from 1 to {most}")
    rows = cards[card].rows if card in cards else []
    if len(rows) < count:
        raise ValueError(f"{counter} is {count:g}, but {card.upper()} has {len(rows)} lines")
    return rows[: int(count)]


def _geometry(
    system: Namelist, cards: dict[str, Card], sites: list[list[str]], most_atoms: int
) -> tuple[Array, Array, list[int]]:
    """The cell and the positions in Å, and the line of ATOMIC_POSITIONS that gave each atom."""
    unit = cards["atomic_positions"].option or "alat"
    if unit == "crystal_sg" or system.number("space_group"):
        return _from_space_group(system, unit, sites, most_atoms)
    if "ibrav" not in system or system.number("ibrav") % 1:
        raise ValueError("&system lacks a whole number for ibrav")
    ibrav = int(system.number("ibrav"))
    alat = pw_lattices.lattice_parameter(system)
    if ibrav and "cell_parameters" in cards:
        raise ValueError(f"it has both ibrav = {ibrav} and CELL_PARAMETERS")
    cell = pw_lattices.primitive_cell(system, ibrav) if ibrav else _listed_cell(cards, alat)
    lengths = {"alat": alat or np.linalg.norm(cell[0]), "bohr": Bohr, "angstrom": 1.0}
    if unit not in (*lengths, "crystal"):
        raise ValueError(f"ATOMIC_POSITIONS has the unknown unit {unit[:20]!r}")
    position_ax = np.array([_position(row) for row in sites])
    position_ac = position_ax @ cell if unit == "crystal" else position_ax * lengths[unit]
    return cell, position_ac, list(range(len(sites)))


def _position(row: list[str]) -> Array:
    """Three flags for a relaxation may follow it."""
    if len(row) not in (4, 7) or not set(row[4:]) <= {"0", "1"}:
        raise ValueError(f"{' '.join(row)[:80]!r} is not a species with three coordinates")
    return np.array([number(word) for word in row[1:4]])


def _listed_cell(cards: dict[str, Card], alat: float) -> Array:
    card = cards.get("cell_parameters")
    if card is None or [len(row) for row in card.rows[:3]] != [3, 3, 3]:
        raise ValueError("ibrav = 0 needs CELL_PARAMETERS with three lines of three numbers")
    # A relaxation prints its cell under "(alat= 10.2)", from where users copy it.
    if printed := re.fullmatch(r"alat\s*=\s*(\S+)", card.option):
        length = number(printed[1]) * Bohr
        if alat and abs(alat / length - 1) > 1e-5:
            raise ValueError("the alat of CELL_PARAMETERS is not that of &system")
    elif card.option in ("bohr", "angstrom"):
        length = Bohr if card.option == "bohr" else 1.0
    elif card.option in ("", "cubic", "hexagonal") or (card.option == "alat" and alat):
        length = alat or Bohr
    else:
        raise ValueError("CELL_PARAMETERS must be in bohr, in angstrom, or in a given alat")
    return length * np.array([[number(word) for word in row] for row in card.rows[:3]])


def _from_space_group(
    system: Namelist, unit: str, sites: list[list[str]], most_atoms: int
) -> tuple[Array, Array, list[int]]:
    if unit != "crystal_sg":
        raise ValueError("space_group needs ATOMIC_POSITIONS crystal_sg")
    group, ibrav = pw_lattices.space_group(system)
    if system.number("ibrav", ibrav) != ibrav:
        raise ValueError(f"its space_group has ibrav = {ibrav}")
    cell = pw_lattices.primitive_cell(system, ibrav)
    position_ai: list[Array] = []
    site_a: list[int] = []
    for site, row in enumerate(sites):
        if re.fullmatch(r"\d+[A-Za-z]", "".join(row[1:2])):
            raise GwaseError(
                f"ATOMIC_POSITIONS crystal_sg has the Wyckoff letter {row[1][:9]}, which gwase "
                "does not read. Write the three coordinates of that site in its place."
            )
        position_ai.extend(pw_lattices.orbit(group, ibrav, cell, _position(row)))
        site_a += [site] * (len(position_ai) - len(site_a))
        if len(site_a) > most_atoms:
            raise ValueError(f"it has more than {most_atoms} atoms")
    return cell, np.array(position_ai) @ cell, site_a


def _charge(control: Namelist, system: Namelist, stated: Statements) -> None:
    stated.charge("tot_charge", system.number("tot_charge"))
    switched = [x for x in (*_VARIABLE_CHARGE, *_OTHER_TERMS) if control.flag(x) or system.flag(x)]
    for name in (*switched, *["nelec"] * ("nelec" in system)):
        if name not in _OTHER_TERMS:
            raise GwaseError(
                f"{name} sets the number of electrons, and only neutral cells are supported. "
                "Remove it if the neutral crystal is what you mean."
            )
        stated.left_out(f"{_OTHER_TERMS[name]} ({name})")
    if any(system.array("starting_charge").values()):
        stated.left_out("charged atoms to start from (starting_charge)")


def _boundaries(system: Namelist, atoms: Atoms, stated: Statements) -> None:
    kind = system.text("assume_isolated", "none").lower()
    medium = system.text("esm_bc", "pbc").lower() if kind == "esm" else ""
    if kind == "2d" or medium == "bc1":  # which has vacuum on both sides
        atoms.pbc = (True, True, False)
    elif kind != "none" and medium != "pbc":
        stated.left_out(f"assume_isolated = {kind[:20]!r}")


def _hubbard(
    system: Namelist, cards: dict[str, Card], symbol_t: list[str], stated: Statements
) -> None:
    if "hubbard" in cards:
        shells = {
            f"{element_of_species(row[1])}-{row[1].rpartition('-')[2]}": number(row[2])
            for row in cards["hubbard"].rows
            if row[0].upper() == "U" and len(row) == 3
        }
        stated.hubbard(f"HUBBARD {cards['hubbard'].option[:20]}".strip(), shells)
    elif system.flag("lda_plus_u"):
        u_t = system.array("hubbard_u")
        stated.hubbard("lda_plus_u", {x: u_t[t] for t, x in enumerate(symbol_t, 1) if u_t.get(t)})


def _constraints(system: Namelist, stated: Statements) -> None:
    if system.number("tot_magnetization", _NOT_FIXED) != _NOT_FIXED:
        stated.fixed_moment("tot_magnetization", system.number("tot_magnetization"))
    if system.text("constrained_magnetization", "none").lower() != "none":
        stated.unusable.append("constrains its moments (constrained_magnetization)")
    if any(system.array("b_field").values()):
        stated.unusable.append("has a magnetic field (B_field)")
    for name in ("nelup", "neldw", "multiplicity"):
        if name in system:
            stated.unusable.append(f"fixes the total moment ({name})")
    if system.text("occupations").lower() == "from_input":
        stated.unusable.append("fixes its occupations (occupations = 'from_input')")


def _starting_moments(
    system: Namelist, symbol_t: list[str], file_t: list[Path], stated: Statements
) -> Array | None:
    """Of each species in μB: numbers, or vectors for a non-collinear run."""
    given_t, polar_t, azimuth_t = (
        _by_species(system, name, len(symbol_t))
        for name in ("starting_magnetization", "angle1", "angle2")
    )
    noncollinear = system.flag("noncolin") or system.number("nspin") == 4
    if not noncollinear and system.number("nspin") != 2:
        if given_t.any():
            stated.moment_doubts.append(
                "has starting_magnetization without nspin = 2 or noncolin, so it is read without "
                "moments, as pw.x reads it"
            )
        return 0 * given_t if "nspin" in system else None
    if not given_t.any():
        if "starting_magnetization" in system or "tot_magnetization" in system:
            return given_t
        if not noncollinear:  # as in an input for bands, which takes them from an earlier run
            stated.unusable.append("has nspin = 2, but no starting_magnetization")
        return None
    # Since version 7.3, one value of 1 or more makes all of them Bohr magnetons.
    moment_t = given_t if abs(given_t).max() >= 1 else _in_magnetons(given_t, symbol_t, file_t)
    if noncollinear:
        return moment_t[:, None] * along(polar_t, azimuth_t)
    if polar_t.any():
        stated.moment_doubts.append(
            "has angle1 without noncolin, so its moments are collinear as in pw.x"
        )
    return moment_t


def _by_species(system: Namelist, name: str, count: int) -> Array:
    given = system.array(name)
    if any(value and not 1 <= t <= count for t, value in given.items()):
        raise ValueError(f"{name} is given for a species beyond ntyp = {count}")
    return np.array([given.get(t, 0.0) for t in range(1, count + 1)])


def _in_magnetons(fraction_t: Array, symbol_t: list[str], file_t: list[Path]) -> Array:
    """From fractions of the valence charge: the UPF file's, or else the HGH potential's.

    A fraction of a semicore shell may be more than the electrons of the potential that gwase then
    uses. All moments are scaled down alike until they fit HGH's small valences, in the same order.
    """
    moment_t = np.zeros(len(fraction_t))
    excess = 1.0
    for t in np.flatnonzero(fraction_t):
        smallest = hgh.valences(symbol_t[t])[:1]
        found = os.path.isfile(file_t[t]) and _VALENCE.search(read_text(file_t[t]))
        if not found and not smallest:
            raise GwaseError(
                f"starting_magnetization of {symbol_t[t]} is a fraction of the valence charge of "
                f"{file_t[t]}, which is missing. Correct pseudo_dir, or give that value in μB."
            )
        moment_t[t] = fraction_t[t] * (number(found[1] or found[2]) if found else smallest[0])
        excess = max([excess, *(abs(moment_t[t]) / charge for charge in smallest)])
    return moment_t / excess
