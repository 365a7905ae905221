"""An input of ABINIT, or the variables that its output echoes. Faults raise ValueError."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.formats.structures.fortran import numbers
from gwase.formats.structures.statements import Statements, along

_UNITS = {"angstr": 1.0, "bohr": Bohr, "au": Bohr, "nm": 10.0}
_NOT_FIXED = -99.99  # the default of spinmagntarget
_CHARGES = ("charge", "cellcharge")
_FIELDS = ("magconon", "constraint_kind", "zeemanfield", "hspinfield")
_GEOMETRY = "acell|rprim|angdeg|scalecart|natom|typat|znucl|xred|xcart|xangst"
_MAGNETISM = "spinat|nsppol|nspden|spinmagntarget|usepawu"
# With a suffix, a variable holds for some datasets or images only.
_VARYING = re.compile(
    rf"({'|'.join([_GEOMETRY, _MAGNETISM, *_CHARGES, *_FIELDS])})([\d?:+*]+|_\w+img)"
)
# These add atoms, or give them in a way of their own.
_BUILDERS = ("natrd", "nobj", "vacnum", "structure", "xyzfile", "supercell_latt", "npsp")


class _Variables:
    def __init__(self, text: str) -> None:
        self.words: dict[str, list[str]] = {}
        values: list[str] = []
        text = re.sub(r'"[^"\n]*"|[#!].*|(?m:^[-P](?= +[a-z]))', " ", text)
        for word in text.lower().replace("=", " ").split():
            if word[0].isalpha() and not word.startswith("sqrt(") and _unit(word) is None:
                values = self.words[word] = []
            else:
                values.append(word)

    def get(self, name: str, count: int, default: list[float] | None = None) -> Array:
        """The first `count` numbers. In ABINIT's syntax, *1 fills all that is left with 1."""
        if name not in self.words and default is not None:
            return np.resize(np.array(default, float), count)
        words = [x for x in self.words.get(name, []) if _unit(x) is None]
        value_x = numbers(f"{count}{x}" if x[0] == "*" else x for x in words)
        if len(value_x) < count:
            raise ValueError(f"{name} needs {count} numbers, and has {len(value_x)}")
        return value_x[:count]

    def one(self, name: str, default: float) -> float:
        return float(self.get(name, 1, [default])[0])

    def unit(self, name: str) -> float:
        """In Å."""
        return next(filter(None, map(_unit, self.words.get(name, []))), Bohr)


def _unit(word: str) -> float | None:
    return _UNITS.get("angstr" if re.fullmatch("ang(str.*)?", word) else word)


def is_abinit(text: str) -> bool:
    return bool(re.search(r"(?im)^[^#!\n]{0,200}\bznucl\b", text))


def read_abinit(text: str, file: Path, most_atoms: int) -> tuple[Atoms, Statements]:
    if "-outvars:" in text:
        text = text.rpartition("-outvars:")[2].partition("\n")[2].partition("\n====")[0]
    given = _Variables(text)
    for name in given.words:
        if _VARYING.fullmatch(name) or (name in _BUILDERS and not _is_idle(given, name)):
            raise GwaseError(
                f"It has ABINIT's variable {name[:40]}, which gwase does not read. List one "
                "structure with all its atoms, or convert it to a CIF."
            )
    count = given.one("natom", 1)
    if count not in range(1, most_atoms + 1):
        raise ValueError(f"natom must be a whole number from 1 to {most_atoms}")
    atoms = _atoms(given, int(count))
    return atoms, _statements(given, len(atoms))


def _is_idle(given: _Variables, name: str) -> bool:
    same = {"natrd": "natom", "npsp": "ntypat"}
    return name in same and given.one(name, 1) == given.one(same[name], 1)


def _atoms(given: _Variables, count: int) -> Atoms:
    type_a = given.get("typat", count, [1]).astype(int)
    if not 0 < type_a.min() <= type_a.max() <= given.one("ntypat", 1):
        raise ValueError("typat must lie between 1 and ntypat")
    number_a = given.get("znucl", type_a.max()).astype(int)[type_a - 1]
    if not 0 < number_a.min() <= number_a.max() < 119:
        raise ValueError("znucl names no element")
    vector_ic = given.get("rprim", 9, np.eye(3).ravel().tolist()).reshape(3, 3)
    if "angdeg" in given.words and "rprim" not in given.words:
        vector_ic = _from_angles(given.get("angdeg", 3))
    length_i = given.get("acell", 3, [1]) * given.unit("acell")
    cell = length_i[:, None] * vector_ic * given.get("scalecart", 3, [1])
    atoms = Atoms(number_a, cell=cell, pbc=True)
    name = next((x for x in ("xred", "xcart", "xangst") if x in given.words), "xred")
    position_ax = given.get(name, 3 * count, [0] if count == 1 else None).reshape(-1, 3)
    frames = {"xred": cell, "xcart": given.unit("xcart") * np.eye(3), "xangst": np.eye(3)}
    atoms.positions = position_ax @ frames[name]
    return atoms


def _from_angles(angle_i: Array) -> Array:
    """Three equal angles other than 90° give vectors around z, with the first in the xz-plane."""
    cosine_i = np.cos(np.radians(angle_i))
    if 1 - cosine_i @ cosine_i + 2 * cosine_i.prod() <= 0:
        raise ValueError("angdeg makes no cell")
    if np.ptp(angle_i) > 1e-12 or angle_i[0] == 90:
        return cellpar_to_cell([1, 1, 1, *angle_i])
    polar = np.degrees(np.arcsin(np.sqrt(2 * (1 - cosine_i[0]) / 3)))
    return along(np.full(3, polar), np.array([0, 120, 240]))


def _statements(given: _Variables, count: int) -> Statements:
    stated = Statements()
    for name in _CHARGES:
        stated.charge(name, given.one(name, 0))
    if given.one("usepawu", 0):
        stated.hubbard("usepawu")
    for name in _FIELDS:
        if any(numbers([x]).any() for x in given.words.get(name, []) if _unit(x) is None):
            stated.unusable.append(f"constrains its moments or charges ({name})")
    if (fixed := given.one("spinmagntarget", _NOT_FIXED)) != _NOT_FIXED:
        stated.fixed_moment("spinmagntarget", fixed)
    components = given.one("nspden", 4 if given.one("pawspnorb", 0) else given.one("nsppol", 1))
    moment_ac = given.get("spinat", 3 * count, [0]).reshape(-1, 3)
    if components > 1 and "spinat" in given.words:
        stated.initial_ac = moment_ac if components == 4 else moment_ac[:, 2]
    elif components == 2:
        stated.unusable.append("is spin-polarised (nsppol), but has no moments in spinat")
    elif moment_ac.any():
        stated.moment_doubts.append(
            "has spinat without nsppol or nspden, and so no moments, as in ABINIT"
        )
    if components == 2 and moment_ac[:, :2].any():
        stated.left_out("x and y components of spinat in a collinear run")
    return stated
