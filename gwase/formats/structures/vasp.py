"""What VASP's tags say about magnetism and charge. ASE reads the geometry."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.formats.structures.fortran import is_true, numbers
from gwase.formats.structures.statements import Statements
from gwase.text import read_text

_NAMES = (
    "ISPIN|MAGMOM|LNONCOLLINEAR|LSORBIT|SAXIS|NUPDOWN|I_CONSTRAINED_M|BEXT|NELECT|LDAU|LDAUU|LDAUJ"
)
_VALUE = re.compile(r"(?i)[-+.]*\d[-+\d.*ed]*|\.?(t|f|true|false)\.?")
Tags = dict[str, list[str]]


def beside(file: Path, *names: str) -> Path | None:
    """The first of these files that the same folder holds, also compressed."""
    found = (file.with_name(name + end) for name in names for end in ("", ".gz", ".bz2", ".xz"))
    return next((x for x in found if x.is_file()), None)


def species(text: str) -> list[str]:
    """The elements of a POTCAR, or of its copy in an OUTCAR."""
    return re.findall(r"TITEL\s*=\s*\S+\s+([A-Z][a-z]?)", text)


def add_of_poscar(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """The INCAR of a folder belongs to the files that VASP itself reads and writes there."""
    incar = beside(file, "INCAR")
    if incar is None or not re.fullmatch(r"(POS|CONT|XDAT)CAR(\.gz|\.bz2|\.xz)?", file.name):
        return
    tags = _tags(read_text(incar))
    potentials = beside(file, "POTCAR", "OUTCAR") if "NELECT" in tags else None
    ions = _ionic_charge(read_text(potentials), atoms) if potentials else None
    where = f" in the {incar.name} beside it"
    _add(tags, where, ions, atoms, stated)
    if stated.initial_ac is not None and stated.initial_ac.any():
        stated.moment_doubts.append(
            f"takes its initial moments from MAGMOM{where}. Give magmoms for others"
        )
    elif "MAGMOM" in tags and not _is_polarised(tags):
        stated.moment_doubts.append(
            f"has MAGMOM without ISPIN = 2{where}, and so no moments, as in VASP"
        )


def add_of_outcar(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """It lists the moments of the atoms only if LORBIT was set. Else those of the start serve."""
    tags = _tags(text)
    incar = beside(file, "INCAR") if file.name.partition(".")[0] == "OUTCAR" else None
    tags = (_tags(read_text(incar)) if incar else {}) | tags
    if stated.final_ac is not None:
        tags.pop("MAGMOM", None)
        stated.final_ac = _cartesian(stated.final_ac, tags)
    _add(tags, "", _ionic_charge(text, atoms), atoms, stated)


def add_of_vasprun(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """It holds only the moments from which the run started."""
    listed = re.findall(rf'name="({_NAMES})" *>([^<]*)', text.partition("<calculation>")[0])
    tags = {name: values.split() for name, values in listed if values.strip()}
    cell = r"<c>\s*+([^<\s]++)\s*+</c>\s*+"
    rows = re.findall(rf"<rc>\s*+{cell * 4}<c>", text.partition("</atominfo>")[0])
    ions = sum(int(count) * float(valence) for count, _, _, valence in rows)
    _add(tags, "", ions or None, atoms, stated)


def _tags(text: str) -> Tags:
    """The values of a tag end at the first word that is none. VASP takes a tag's first line."""
    text = re.sub(r"\\[ \t]*+\n", " ", re.sub(r"[!#].*", "", text))
    tags: Tags = {}
    for name, rest in re.findall(rf"(?i)\b({_NAMES})[ \t]*+=([^;\n]*)", text):
        words = re.sub(r"\s++(?:(\*)\s*+)?", lambda x: x[1] or " ", rest).replace(",", " ").split()
        count = next((i for i, x in enumerate(words) if not _VALUE.fullmatch(x)), len(words))
        if count:
            tags.setdefault(name.upper(), words[:count])
    return tags


def _ionic_charge(text: str, atoms: Atoms) -> float | None:
    """The electrons of the neutral cell, from the summary in an OUTCAR or from a POTCAR."""
    rows = [re.search(rf"(?m)^ *+{x} *+=([ \d.]+)$", text) for x in ("ions per type", "ZVAL")]
    if rows[0] and rows[1]:
        return float(numbers(rows[0][1].split()) @ numbers(rows[1][1].split()))
    valence = dict(zip(species(text), map(float, re.findall(r"; *ZVAL *= *([\d.]+)", text))))
    return sum(valence[x] for x in atoms.symbols) if set(atoms.symbols) <= valence.keys() else None


def _add(tags: Tags, where: str, ions: float | None, atoms: Atoms, stated: Statements) -> None:
    if electrons := _first(tags, "NELECT", 0):
        if ions is None:
            raise GwaseError(
                f"NELECT{where} may charge the cell, and no POTCAR tells whether it does. Only "
                "neutral cells are supported. Put the POTCAR there, or remove NELECT."
            )
        stated.charge(f"NELECT{where}", ions - electrons)
    if is_true(tags.get("LDAU", ["T" if "LDAUU" in tags else "F"])[0]):
        symbols = list(dict.fromkeys(atoms.symbols))
        u_t, j_t = (numbers(tags.get(x, ["0"] * len(symbols))) for x in ("LDAUU", "LDAUJ"))
        fits = len(u_t) == len(j_t) == len(symbols)
        stated.hubbard(f"LDAU{where}", dict(zip(symbols, u_t - j_t)) if fits else None)
    if not _is_polarised(tags):
        return
    if (fixed := _first(tags, "NUPDOWN", -1)) >= 0:
        stated.fixed_moment(f"NUPDOWN{where}", fixed)
    for name in ("I_CONSTRAINED_M", "BEXT"):
        if numbers(tags.get(name, [])).any():
            stated.unusable.append(f"constrains its moments ({name}{where})")
    if "MAGMOM" in tags:
        moment_x = numbers(tags["MAGMOM"])
        shape = (len(atoms), 3) if _is_noncollinear(tags) else (len(atoms),)
        if moment_x.size == np.prod(shape):
            stated.initial_ac = _cartesian(moment_x.reshape(shape), tags)
        else:
            stated.unusable.append(
                f"needs {np.prod(shape)} numbers for MAGMOM{where}, which has {moment_x.size}"
            )
    # Spin-orbit coupling makes every run non-collinear, also that of a crystal without moments.
    elif stated.final_ac is None and not _is_noncollinear(tags):
        stated.unusable.append(f"has ISPIN = 2{where}, but no moment for each atom (MAGMOM)")


def _first(tags: Tags, name: str, default: float) -> float:
    return float(numbers(tags[name][:1])[0]) if name in tags else default


def _is_noncollinear(tags: Tags) -> bool:
    return any(is_true(tags.get(name, ["F"])[0]) for name in ("LNONCOLLINEAR", "LSORBIT"))


def _is_polarised(tags: Tags) -> bool:
    return _first(tags, "ISPIN", 1) == 2 or _is_noncollinear(tags)


def _cartesian(moment_ax: Array, tags: Tags) -> Array:
    """VASP gives vectors in a frame whose third axis is SAXIS: turned about y, and then about z."""
    if np.ndim(moment_ax) == 1 or "SAXIS" not in tags:
        return moment_ax
    x, y, z = numbers(tags["SAXIS"])
    turn = Rotation.from_euler("yz", [np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
    return (moment_ax @ turn.as_matrix().T).round(12) + 0.0
