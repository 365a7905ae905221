"""Reading a structure with ASE, from a file as people save it."""

import tempfile
import warnings
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from gwase.errors import GwaseError
from gwase.inputs.structure import check_atoms
from gwase.text import read_text

_TEXT_IN_BINARY_MODE = ("cif",)


def read_structure(path: Path, form: str | None = None, primitive: bool = False) -> Atoms:
    """The last structure of the file. `primitive` asks for spglib's standard primitive cell."""
    if not path.is_file():
        raise GwaseError(
            f"The structure file {path} does not exist. Paths are relative to the input file."
        )
    if not path.stat().st_size:
        raise GwaseError(f"The structure file {path} is empty. Save it again.")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            atoms = _read(path, form)
    except GwaseError:
        raise
    except Exception as error:  # ASE's readers fail in every way
        raise GwaseError(
            f"ASE cannot read {path} as a structure ({type(error).__name__}: {str(error)[:200]}). "
            "Check it, or set format."
        ) from None
    for warning in caught:
        if "Wrong number" in str(
            warning.message
        ):  # the CIF reader drops such a row, and so an atom
            raise GwaseError(
                f"{path} has a broken table: {str(warning.message)[:200]}. Mend that line."
            )
    try:
        check_atoms(atoms)
    except GwaseError as error:
        raise GwaseError(f"{path}: {error}") from None
    return _primitive(atoms) if primitive else atoms


def _read(path: Path, form: str | None) -> Atoms:
    def guess(file: Path) -> str:
        try:
            found = filetype(str(file))
        except UnknownFileTypeError:
            found = ""
        return (
            found
            if found in ioformats
            else "vasp"
            if file.stem.lower() in ("poscar", "contcar")
            else found
        )

    options = {"parallel": False, "do_not_split_by_at_sign": True}
    kind = form or guess(path)
    if kind == "bundletrajectory":
        raise GwaseError(
            "Bundle trajectories can hold pickles, and are not read. Convert it to a .traj file."
        )
    if (
        kind in ioformats
        and kind not in _TEXT_IN_BINARY_MODE
        and (ioformats[kind].isbinary or not ioformats[kind].acceptsfd)
    ):
        return ase.io.read(path, format=kind, **options)  # type: ignore[arg-type,return-value]
    text = read_text(path).replace("\u00a0", " ").replace("\u2212", "-")
    with tempfile.TemporaryDirectory() as scratch:  # ASE expects plain ASCII with Unix line ends
        clean = Path(scratch) / path.name.removesuffix(".gz")
        clean.write_text(text, encoding="ascii", errors="replace")
        return ase.io.read(clean, format=form or guess(clean), **options)  # type: ignore[arg-type,return-value]


def _primitive(atoms: Atoms) -> Atoms:
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        cell = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
        found = spglib.standardize_cell(cell, to_primitive=True, symprec=1e-3)  # type: ignore[arg-type]
    if found is None:
        raise GwaseError("spglib finds no primitive cell for this structure. Leave out primitive.")
    return Atoms(found[2], scaled_positions=found[1], cell=found[0], pbc=True)
