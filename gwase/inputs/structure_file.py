"""Reading a structure from a file as people save it: some formats ourselves, the rest with ASE."""

import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.fractions import most_symmetric_reading
from gwase.errors import GwaseError
from gwase.formats.structures import abinit, pw_input, pymatgen_json, vasp
from gwase.formats.structures.ase_statements import statements_of
from gwase.formats.structures.statements import Statements
from gwase.inputs import values
from gwase.inputs.layers import PERIODIC, open_axis, periodic_axes, recognised_pbc, with_layer_cell
from gwase.inputs.magnetism import has_stated_moments, is_magnetic, set_moments
from gwase.inputs.parsing import parses_arguments
from gwase.inputs.structure import DOUBTS, MOST_ATOMS, check_atoms
from gwase.text import read_text

# In Å: above the noise of a relaxation, and below the displacements of a phonon calculation.
_PRIMITIVE_TOLERANCE = 5e-3
# The formats that gwase reads itself beside CIF: what each is called, and its reader.
_OWN_READERS: dict[str, tuple[str, Callable[[str, Path, int], tuple[Atoms, Statements]]]] = {
    "espresso-in": ("an input of pw.x", pw_input.read_pw_input),
    "abinit-in": ("an input of ABINIT", abinit.read_abinit),
    "abinit-out": ("an output of ABINIT", abinit.read_abinit),
    "pymatgen": ("JSON of pymatgen", pymatgen_json.read_pymatgen_json),
}
# ASE opens these by their names, and does not mark them as binary.
_BINARY = ("abinit-gsr", "bundletrajectory", "db", "gpw", "netcdftrajectory")
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
# Lines that give a symmetry which ASE's reader of that format does not apply.
_IGNORED_SYMMETRY = {
    "res": r"(?im)^(SYMM\b|LATT\s+(?!-1\b)).*",
    "proteindatabank": r"(?m)^CRYST1.{49}(?!\s*P ?1(\s{2}|\s*$))\s*[A-Z].*",
}


@parses_arguments
def read_structure(
    path: str | os.PathLike[str],
    format: str | None = None,
    primitive: bool = False,
    pbc: Sequence[bool] | None = None,
    magmoms: Sequence[Any] | Mapping[str, Any] | None = None,
) -> Atoms:
    """The last structure of a file, checked against all that the file says of itself.

    Use it in place of `ase.io.read` for a CIF, which ASE may expand to another crystal.

    Args:
        path: of the file
        format: ASE's name of the format; by default that which the file suggests
        primitive: reduce to the standard primitive cell, to which k-points then refer
        pbc: three flags, like (True, True, False) for a layer; by default as in the file, and open
            along an axis with a wide vacuum
        magmoms: initial moments in μB, numbers or vectors: one for each atom of the file, or by
            element; by default as in the file
    """
    file = Path(path)
    if not file.is_file():
        raise GwaseError(
            f"The structure file {file} does not exist. In an input file, paths are relative to it."
        )
    if not file.stat().st_size:
        raise GwaseError(f"The structure file {file} is empty. Save it again.")
    atoms, stated = _read(file, format)
    atoms.pbc = (
        recognised_pbc(atoms) if pbc is None else values.parse("pbc", pbc, values.periodicity)
    )
    if pbc is not None and atoms.pbc.all():
        atoms.info[PERIODIC] = True
    try:
        if magmoms is None:
            stated.give_moments(atoms)
        else:
            set_moments(atoms, values.parse("magmoms", magmoms, values.moments))
        check_atoms(atoms)
    except GwaseError as error:
        raise GwaseError(f"{file}: {error}") from None
    if stated.doubts:
        atoms.info[DOUBTS] = " ".join(f"{file.name} {doubt}." for doubt in stated.doubts)
    if not primitive:
        return atoms
    return _primitive(atoms) if atoms.pbc.all() else _primitive_layer(atoms)


def _read(file: Path, format: str | None) -> tuple[Atoms, Statements]:
    """The atoms, and what the file says about their magnetism and charge."""
    kind = format or _guess(file)
    is_binary = kind in ioformats and ioformats[kind].isbinary and kind != "cif"
    text = "" if is_binary or kind in _BINARY else _plain_text(file)
    if format is None or format == "json":
        kind = _by_content(text, kind)
    if kind == "cif":
        return _read_cif(text, file)
    if kind in _OWN_READERS:
        what, reader = _OWN_READERS[kind]
        with _faults(file, f"Cannot read {file} as {what}"):
            return reader(text, file, MOST_ATOMS)
    atoms, kind = _read_with_ase(text, file, kind, format)
    with _faults(file, f"Cannot read the magnetism and charge that belong to {file}"):
        return atoms, statements_of(atoms, kind, text, file)


@contextmanager
def _faults(file: Path, failure: str) -> Iterator[None]:
    """Name the file in whatever its content causes."""
    try:
        with np.errstate(all="ignore"):
            yield
    except GwaseError as error:
        raise GwaseError(f"{file}: {error}") from None
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise GwaseError(f"{failure}: {cause[:200]}. Correct the file.") from None


def _guess(file: Path) -> str:
    """ASE's guess. It would take a bare name like mysql.cif for the address of a database."""
    try:
        found = filetype(str(file.absolute()))
    except (UnknownFileTypeError, OSError, EOFError):
        found = ""
    if found not in ioformats and file.stem.lower() in ("poscar", "contcar"):
        return "vasp"
    if found in ("abi", "abo"):
        return "abinit-in"
    return found


def _by_content(text: str, guess: str) -> str:
    """Downloads and the inputs of other codes have any name, and ASE takes x.in for FHI-aims."""
    if pymatgen_json.is_pymatgen_json(text):
        return "pymatgen"
    if guess not in ioformats and re.search(r"(?im)^[ \t]*+_cell[._]length_a\b", text):
        return "cif"
    if guess != "cif" and pw_input.is_pw_input(text):
        return "espresso-in"
    if (guess not in ioformats or guess in ("aims", "espresso-out")) and abinit.is_abinit(text):
        return "abinit-in"
    return guess


def _read_cif(text: str, file: Path) -> tuple[Atoms, Statements]:
    from gwase.formats.cif.block import Contradiction
    from gwase.formats.cif.crystal import read_cif

    try:
        atoms, doubts = read_cif(text, MOST_ATOMS)
    except Contradiction as fault:
        raise GwaseError(
            f"Cannot use {file}: {fault}. Correct the file, or take another entry of the crystal."
        ) from None
    return atoms, Statements(doubts=doubts)


def _read_with_ase(text: str, file: Path, kind: str, format: str | None) -> tuple[Atoms, str]:
    """The atoms, and the format that they turned out to have."""
    if kind == "bundletrajectory":
        raise GwaseError(
            "Bundle trajectories can hold pickles, and are not read. Convert it to a .traj file."
        )
    if kind in _IGNORED_SYMMETRY and (line := re.search(_IGNORED_SYMMETRY[kind], text)):
        raise GwaseError(
            f"{file} gives a symmetry ({line[0].strip()[:80]}) that ASE would not apply to its "
            "atoms. Convert it to a CIF."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not text:
                return _ase_read(file, kind), kind
            return _read_text_with_ase(text, file, format)
    except GwaseError:
        raise
    except Exception as error:  # ASE's readers fail in every way
        raise GwaseError(
            f"ASE cannot read {file} as a structure ({type(error).__name__}: {str(error)[:200]}). "
            "Check it, or set format."
        ) from None


def _read_text_with_ase(text: str, file: Path, format: str | None) -> tuple[Atoms, str]:
    """From a copy, since ASE expects plain ASCII with Unix line ends."""
    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch) / re.sub(r"\.(gz|bz2|xz)$", "", file.name)
        clean.write_text(text, encoding="ascii", errors="replace")
        kind = format or _guess(clean)
        if kind == "vasp":
            clean.write_text(_with_species(text, file), encoding="ascii", errors="replace")
        return _ase_read(clean, kind), kind


def _ase_read(file: Path, kind: str) -> Atoms:
    atoms = ase.io.read(file, format=kind, parallel=False, do_not_split_by_at_sign=True)
    assert isinstance(atoms, Atoms)
    return atoms


def _plain_text(file: Path) -> str:
    return read_text(file).replace("\u00a0", " ").replace("\u2212", "-")


def _with_species(poscar: str, file: Path) -> str:
    """VASP 4 has no line of species, and takes them from POTCAR whatever the comment says."""
    lines = poscar.split("\n")
    counts = re.match(r"(\s*\d+\b)+", lines[5]) if len(lines) > 5 else None
    beside = vasp.beside(file, "POTCAR", "OUTCAR")
    if counts is None or beside is None:
        return poscar
    species = vasp.species(read_text(beside))
    if len(species) != len(counts[0].split()):
        raise GwaseError(
            f"{file} has {len(counts[0].split())} species and does not name them, but "
            f"{beside.name} beside it has {len(species)}. Name them above their counts."
        )
    return "\n".join([*lines[:5], " ".join(species), *lines[5:]])


def _primitive(atoms: Atoms) -> Atoms:
    """spglib's standard primitive cell."""
    primitive = _primitive_magnet(atoms) if is_magnetic(atoms) else _primitive_crystal(atoms)
    primitive.info = {key: value for key, value in atoms.info.items() if key in (DOUBTS, PERIODIC)}
    if has_stated_moments(atoms) and not is_magnetic(atoms):
        primitive.set_initial_magnetic_moments(np.zeros(len(primitive)))
    return primitive


def _primitive_crystal(atoms: Atoms) -> Atoms:
    given = Crystal(atoms.cell.array, tuple(atoms.symbols), atoms.get_scaled_positions())
    position_ai = most_symmetric_reading(given, _PRIMITIVE_TOLERANCE)
    cell_ic, position_ai, number_a = _reduced((given.cell, position_ai, atoms.numbers))
    return Atoms(number_a, scaled_positions=position_ai, cell=cell_ic, pbc=True)


def _primitive_magnet(atoms: Atoms) -> Atoms:
    """Atoms with different moments count as different. The cell is not turned, nor are those."""
    moment_a = atoms.get_initial_magnetic_moments()
    kind_ax = np.column_stack([atoms.numbers, moment_a.round(3) + 0.0])
    _, first_x, kind_a = np.unique(kind_ax, axis=0, return_index=True, return_inverse=True)
    given = (atoms.cell.array, atoms.get_scaled_positions(), kind_a.ravel())
    cell_ic, position_ai, kind_a = _reduced(given, no_idealize=True)
    like_a = first_x[kind_a]
    primitive = Atoms(atoms.numbers[like_a], scaled_positions=position_ai, cell=cell_ic, pbc=True)
    primitive.set_initial_magnetic_moments(moment_a[like_a])
    return primitive


def _reduced(cell: Any, **options: Any) -> Any:
    """The lattice, the positions and the kinds of the atoms, as spglib takes and gives them."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = spglib.standardize_cell(cell, True, symprec=_PRIMITIVE_TOLERANCE, **options)
    if found is None:
        raise GwaseError("spglib finds no primitive cell for this structure. Leave out primitive.")
    return found


def _primitive_layer(atoms: Atoms) -> Atoms:
    """That of a stack so tall that its third vector is the longest, with that one open."""
    layer = with_layer_cell(atoms)
    axis = open_axis(atoms)
    assert axis is not None
    length_i = layer.cell.lengths()
    cell_ic = layer.cell.array.copy()
    cell_ic[axis] *= 4 * length_i.sum() / length_i[axis]
    layer.set_cell(cell_ic)
    found = _primitive(layer)
    axis = int(found.cell.lengths().argmax())
    found.pbc = periodic_axes(axis)
    found = with_layer_cell(found)
    cell_ic = found.cell.array.copy()
    cell_ic[axis] *= length_i[open_axis(atoms)] / found.cell.lengths()[axis]
    found.set_cell(cell_ic)
    return found
