"""From users' structures and grids to checked ones."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets
from ase.geometry import get_distances
from ase.units import Bohr

from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Grid
from gwase.crystal.symmetry import Symmetry, find_symmetry
from gwase.errors import GwaseError
from gwase.inputs.values import MOST_KPOINTS

MOST_ATOMS = 1000
_CLOSEST = 0.5  # Å
_DISORDER = (
    "The structure has partial occupancies. Build an ordered cell, with one atom on every site."
)
_MAGNETIC = (
    "The structure has magnetic moments, which are not supported. Remove them if it is not "
    "magnetic."
)


def as_atoms(structure: Any) -> Atoms:
    """Atoms as they are, and a pymatgen Structure converted."""
    if isinstance(structure, Atoms):
        return structure
    if not hasattr(structure, "is_ordered"):
        raise GwaseError(
            f"Expected ASE Atoms or a pymatgen Structure, not {type(structure).__name__}."
        )
    if not structure.is_ordered:
        raise GwaseError(_DISORDER)
    if getattr(structure, "_charge", None):
        raise GwaseError(
            "The structure is charged, and only neutral cells are supported. Remove its charge."
        )
    from pymatgen.io.ase import AseAtomsAdaptor

    return AseAtomsAdaptor.get_atoms(structure, msonable=False)


def fingerprint(atoms: Atoms) -> list[bytes]:
    """Changes with anything about the structure that gwase reads."""
    moments = atoms.get_initial_magnetic_moments()
    return [
        x.tobytes() for x in (atoms.cell.array, atoms.positions, atoms.numbers, atoms.pbc, moments)
    ]


def check_atoms(atoms: Atoms) -> None:
    if not 0 < len(atoms) <= MOST_ATOMS or not atoms.numbers.all():
        raise GwaseError(
            f"The structure must hold 1 to {MOST_ATOMS} atoms of real elements, and has "
            f"{atoms.symbols or 'none'}."
        )
    if not (np.isfinite(atoms.cell.array).all() and np.isfinite(atoms.positions).all()):
        raise GwaseError(
            "The cell or the positions hold NaN or infinity. Check how the structure was made."
        )
    if not atoms.pbc.all() or atoms.cell.rank < 3 or atoms.cell.volume < 1e-3:
        raise GwaseError(
            "The cell is not periodic in three directions, and slabs and molecules are not "
            "supported. Give three independent lattice vectors and pbc=True."
        )
    if atoms.get_initial_magnetic_moments().any():
        raise GwaseError(_MAGNETIC)
    if any(
        len(site) > 1 or abs(sum(site.values()) - 1) > 1e-3
        for site in atoms.info.get("occupancy", {}).values()
    ):
        raise GwaseError(_DISORDER)
    if max(atoms.cell.lengths().max(), abs(atoms.positions).max() / 1e3) > 1e3:
        raise GwaseError(
            "The cell is over 1000 Å long, or atoms lie far outside it. Lengths are in Å."
        )
    distance_aa = get_distances(atoms.positions, cell=atoms.cell, pbc=True)[1]
    np.fill_diagonal(distance_aa, atoms.cell.minkowski_reduce()[0].lengths().min())
    a, b = np.unravel_index(distance_aa.argmin(), distance_aa.shape)
    if distance_aa[a, b] < _CLOSEST:
        raise GwaseError(
            f"Atoms {a} ({atoms.symbols[a]}) and {b} ({atoms.symbols[b]}) overlap: they are "
            f"{distance_aa[a, b]:.3f} Å apart. Remove the duplicate, or check that lengths are in "
            "Å."
        )


def as_crystal(atoms: Atoms, symprec: float) -> tuple[Crystal, Symmetry]:
    """The user's own cell, with its exact symmetry."""
    check_atoms(atoms)
    position_ai = atoms.get_scaled_positions(wrap=False)

    def analyse(position_ai: Any) -> tuple[Crystal, Symmetry]:
        return find_symmetry(
            Crystal(atoms.cell.array / Bohr, tuple(atoms.symbols), position_ai), symprec / Bohr
        )

    found = analyse(position_ai)
    # Files write thirds and sixths as 0.3333 or 0.333, which no tolerance fit for forces would
    # accept.
    twelfths_ai = np.rint(12 * position_ai) / 12
    rounded_ai = np.any([abs(twelfths_ai.round(n) - position_ai) < 1e-9 for n in (3, 4, 5)], axis=0)
    few_digits_ai = abs(position_ai - position_ai.round(5)) < 1e-9
    rounded_ai |= few_digits_ai & (abs(twelfths_ai - position_ai) < 1.01e-4)
    if (rounded_ai & (abs(twelfths_ai - position_ai) > 1e-9)).any():
        mended = analyse(np.where(rounded_ai, twelfths_ai, position_ai))
        if len(mended[1]) >= len(found[1]):
            return mended
    return found


def as_grid(kpts: Any, atoms: Atoms) -> Grid:
    """A list is Γ-centred. A dictionary is read as ASE reads it, or moved from Γ by its "shift"."""
    if not isinstance(kpts, dict):
        return Grid(tuple(kpts))
    options = {key: value for key, value in kpts.items() if key != "shift"}
    size, offset = (np.array(x) for x in kpts2sizeandoffsets(atoms=atoms, **options))
    if size.prod(dtype=float) > MOST_KPOINTS:
        raise GwaseError(f"kpts gives more than {MOST_KPOINTS} points. Lower the density.")
    shift = np.array(kpts["shift"]) if "shift" in kpts else (1 - size) / 2 + offset * size
    return Grid(tuple(size.tolist()), tuple((shift.round(9) % 1).tolist()))


def grid_with_spacing(crystal: Crystal, spacing: float) -> Grid:
    """Γ-centred, with steps of at most `spacing` in 1/Å."""
    lengths = np.linalg.norm(crystal.reciprocal, axis=1) / Bohr
    return Grid(tuple(np.ceil(lengths / spacing - 0.05).clip(1).astype(int).tolist()))
