"""What a file that ASE has read says about magnetism and charge, in its atoms or only its text."""

import re
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from gwase.formats.structures import pw_output, vasp
from gwase.formats.structures.fortran import number, numbers
from gwase.formats.structures.statements import Statements
from gwase.text import read_text

# The names under which data sets keep moments, like magmoms, dft_magmom or spins.
_MOMENTS = re.compile(r"(?i)(?!.*force)(.*_)?(mag_?moms?|magnetic_moments?|magneti[sz]ation|spins)")
_CHARGE = re.compile(r"(?i)((tot|total|net|cell)_?)?charge")
# A population analysis misses a little of the charge, and its rounding errors add up.
_POPULATION_NOISE = 0.2  # electrons in the cell
_REAL = r"([-+]?\.?\d[-+\d.eEdD]*+)"
# By format: the keywords that ASE does not read, as patterns for the start of a line.
_AIMS = {
    "charge": "charge",
    "fixed": "fixed_spin_moment",
    "moments": "default_initial_moment",
    "hubbard": "plus_u",
}
_UNREAD = {
    "aims": _AIMS,
    "aims-output": _AIMS | {"moments": "(?:default_)?initial_moment"},
    "castep-cell": {"charge": "charge", "total": "spin", "hubbard": r"%block +hubbard_u"},
    "castep-castep": {
        "charge": "net charge of system",
        "total": r"net spin +of system",
        "moments": r"(?:2\*)?Integrated \|Spin Density\|",
        "hubbard": "Hubbard U values",
    },
    "cjson": {"charge": '"totalCharge"'},
    "cp2k-restart": {
        "charge": "charge",
        "moments": "magnetization",
        "multiplicity": "multiplicity",
        "hubbard": "&dft_plus_u",
    },
    "nwchem-in": {"charge": "charge", "multiplicity": "mult"},
    "octopus-in": {"charge": "ExcessCharge", "moments": "%AtomsMagnetDirection"},
    "onetep-in": {"charge": "charge", "total": "spin", "hubbard": r"%block +hubbard"},
    "onetep-out": {"charge": "charge", "total": "spin", "hubbard": r"%block +hubbard"},
    "qbox": {"charge": "<net_charge>", "total": "<delta_spin>"},
}
# The name of a file of positions, and that of the file of settings which belongs to it.
_SETTINGS = {
    "aims": (r"geometry\.in(?:\.next_step)?", "control.in"),
    "castep-cell": (r"(.+?)(?:-out)?\.cell", r"\1.param"),
}


def statements_of(atoms: Atoms, kind: str, text: str, file: Path) -> Statements:
    """`text` is empty for a binary format."""
    stated = _of_atoms(atoms)
    if kind in _OWN_RULES:
        _OWN_RULES[kind](text, file, atoms, stated)
    if kind in _UNREAD:
        _add_unread(text, "", _UNREAD[kind], stated)
    if kind in _SETTINGS and (name := re.fullmatch(_SETTINGS[kind][0], file.name)):
        settings = file.with_name(name.expand(_SETTINGS[kind][1]))
        if settings.is_file():
            _add_unread(read_text(settings), f" in {settings.name}", _UNREAD[kind], stated)
    return stated


def _of_atoms(atoms: Atoms) -> Statements:
    """ASE moves the results of a run to a calculator, and leaves unknown columns in `arrays`."""
    results = dict(getattr(atoms.calc, "results", None) or {})
    stated = Statements(atoms.arrays.get("initial_magmoms"), results.pop("magmoms", None))
    if stated.final_ac is not None and np.size(stated.final_ac) == 3 * len(atoms):
        stated.final_ac = np.reshape(stated.final_ac, (-1, 3))  # ASE's database flattens vectors
    columns = {name: x for name, x in atoms.arrays.items() if name != "initial_magmoms"}
    moments = [name for name in columns if _MOMENTS.fullmatch(name) or name.lower() == "spin"]
    if stated.final_ac is None and len(moments) == 1:
        stated.final_ac = columns[moments[0]]
    elif stated.final_ac is None and moments:
        stated.unusable.append(f"has several columns of moments ({', '.join(moments)[:80]})")
    if abs(charge := np.sum(results.get("charges", 0))) > _POPULATION_NOISE:
        stated.charge("The sum of its atomic charges", charge)
    # The other parameters of a calculator hold defaults, also those that its run did not use.
    parameters = getattr(atoms.calc, "parameters", None) or {}
    charges = {name: x for name, x in parameters.items() if _CHARGE.fullmatch(name)}
    for name, value in (charges | results | atoms.info).items():
        _add_entry(str(name), value, len(atoms), stated)
    return stated


def _add_entry(name: str, value: Any, count: int, stated: Statements) -> None:
    if not isinstance(value, Real) and np.asarray(value, object).shape not in ((3,), (count,)):
        return
    if _CHARGE.fullmatch(name) and isinstance(value, Real):
        stated.charge(name, float(value))
    elif _MOMENTS.fullmatch(name):
        stated.total_moment(name, np.asarray(value, float))
    elif name.lower() in ("spin", "multiplicity") and isinstance(value, Real):
        stated.total_moment(name, max(float(value) - 1, 0))


def _add_unread(text: str, where: str, keywords: dict[str, str], stated: Statements) -> None:
    for meaning, keyword in keywords.items():
        pattern = rf"(?im)^[ \t]*+({keyword})(?!\w)[ \t:=]*+{_REAL}?"
        for word, digits in dict.fromkeys(re.findall(pattern, text)):
            name = word + where
            value = number(digits) if digits else None
            if meaning == "hubbard":
                stated.hubbard(name)
                break
            if meaning == "moments":
                if value != 0 and stated.final_ac is None and not np.any(stated.initial_ac):
                    stated.unusable.append(f"is magnetic ({name}), but ASE reads no moments in it")
            elif value is None:  # like "spin collinear"
                continue
            elif meaning == "charge":
                stated.charge(name, value)
            elif meaning == "fixed":
                stated.fixed_moment(name, value)
            else:
                stated.total_moment(name, value - (meaning == "multiplicity"))


def _add_of_castep(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """ASE reads SPIN only in capitals, and only the first component of a vector."""
    block = re.split(r"(?i)%block[ \t]++positions_(?:abs|frac)\b", re.sub("[#!;].*", "", text))[-1]
    rows = [x for x in re.split("(?i)%endblock", block)[0].split("\n") if len(x.split()) > 3]
    spin = rf"(?i)\b(?:spin|magmom)[ \t:=(]++{_REAL}(?:[ \t,]++{_REAL}[ \t,]++{_REAL})?"
    found = [re.search(spin, row) for row in rows]
    moment_ac = [[*"000", *filter(None, x.groups() if x else ())][-3:] for x in found]
    atoms.set_initial_magnetic_moments(None)
    stated.initial_ac = None
    if any(found):
        vector_ac = np.array([numbers(words) for words in moment_ac])
        stated.initial_ac = vector_ac if vector_ac[:, :2].any() else vector_ac[:, 2]


def _add_of_elk(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """ASE takes the z component of the field in each sphere for a moment."""
    rows = (line.partition(":")[0].split() for line in text.partition("atoms")[2].split("\n"))
    if any(len(row) == 6 and numbers(row[3:]).any() for row in rows):
        stated.unusable.append("has magnetic fields on its atoms (bfcmt), but no moments")


def _add_of_gaussian(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    if line := re.search(r"(?m)^[ \t]*+(-?\d++)[ \t,]++(\d++)[ \t]*+$", text):
        stated.charge("The line of charge and multiplicity", int(line[1]))
        stated.total_moment("multiplicity", int(line[2]) - 1)


def _add_of_res(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """AIRSS writes the moment of an atom after its occupancy."""
    atom_lines = re.split(r"(?m)^SFAC.*", text)[-1].split("\n")
    words = [row[6] for row in map(str.split, atom_lines) if len(row) == 7 and row[1].isdecimal()]
    if words and re.match(r"\s*TITL( +\S+){5,} n - ", text):
        stated.final_ac = numbers(words)


_OWN_RULES: dict[str, Callable[[str, Path, Atoms, Statements], None]] = {
    "castep-cell": _add_of_castep,
    "elk": _add_of_elk,
    "espresso-out": pw_output.add_statements,
    "gaussian-in": _add_of_gaussian,
    "res": _add_of_res,
    "vasp": vasp.add_of_poscar,
    "vasp-out": vasp.add_of_outcar,
    "vasp-xdatcar": vasp.add_of_poscar,
    "vasp-xml": vasp.add_of_vasprun,
}
