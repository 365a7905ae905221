"""From users' band paths to ASE's."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.dft.kpoints import BandPath, parse_path_string
from ase.units import Bohr

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.symmetry.space_group import nearly_symmetric
from gwase.errors import GwaseError
from gwase.inputs.layers import open_axis, periodic_axes, require_in_plane, with_layer_cell
from gwase.inputs.structure import as_crystal

_DENSITY = 25  # points for each 1/Å
_SAME_LENGTH = 2e-3  # relative


def as_path(path: Any, atoms: Atoms, symprec: float, npoints: int | None = None) -> BandPath:
    """The standard path of a layer lies in its plane, and any other must."""
    cell = with_layer_cell(atoms).cell
    axis = open_axis(atoms)
    density = None if npoints else _DENSITY
    if path is None or isinstance(path, str):
        found = _named(path, nearly_symmetric(*as_crystal(atoms, symprec))[0], cell)
        found = found.interpolate(npoints=npoints, density=density)
    else:
        found = _given(path, cell, npoints, density, periodic_axes(axis))
    require_in_plane(found.kpts, axis, "the path")
    return found


def _named(path: str | None, crystal: Crystal, cell: Cell) -> BandPath:
    """From a text like "LGX". None gives the standard path.

    The names are those of the lattice that a relaxed cell is close to. Only a path with other
    names gets those of the cell as it is.
    """
    pbc = crystal.periodic_i.tolist()
    try:
        ideal = _standard_path(crystal)
        route = ideal.path
        if path is not None:
            route = re.sub(r"[\s-]", "", path).replace("Γ", "G").replace("|", ",")
        names = {name for section in parse_path_string(route) for name in section}
        points = ideal.special_points
        if not names <= points.keys():
            points = cell.bandpath(npoints=0, pbc=pbc).special_points
    except (RuntimeError, ValueError) as error:
        raise GwaseError(
            f"ASE finds no band path for this cell ({error}). Give a BandPath of your own."
        ) from None
    if not names or not names <= points.keys():
        raise GwaseError(
            f"The path {path!r} must consist of the points {', '.join(ideal.special_points)}."
        )
    return BandPath(cell, special_points=points, path=route)


def _standard_path(crystal: Crystal) -> BandPath:
    return Cell(crystal.cell * Bohr).bandpath(npoints=0, pbc=crystal.periodic_i.tolist())


def _given(
    path: Any, cell: Cell, npoints: int | None, density: float | None, pbc: list[bool]
) -> BandPath:
    """From a BandPath or a path of pymatgen."""
    if hasattr(path, "kpath"):
        return _from_pymatgen(path, cell).interpolate(npoints=npoints, density=density)
    if not isinstance(path, BandPath):
        raise GwaseError(
            'A path is a BandPath, a text like "LGX", or one of pymatgen\'s high-symmetry paths.'
        )
    if not _is_same_lattice(path.cell.array[pbc], cell.array[pbc]):
        raise GwaseError(
            "The band path belongs to another cell. Make it with atoms.cell.bandpath()."
        )
    return path.interpolate(npoints=npoints) if npoints else path


def _is_same_lattice(first_ic: Array, second_ic: Array) -> bool:
    """Whether the lengths and angles of two cells agree, but for the noise of a relaxation."""
    length_i = np.linalg.norm(second_ic, axis=1)
    change_ii = first_ic @ first_ic.T - second_ic @ second_ic.T
    return bool(abs(change_ii / np.outer(length_i, length_i)).max() < 2 * _SAME_LENGTH)


def _from_pymatgen(path: Any, cell: Cell) -> BandPath:
    """Its coordinates may refer to a standard cell, which is mapped onto the user's."""
    from pymatgen.core import Lattice

    standard = getattr(path, "prim", None)
    theirs = path.rec_lattice.reciprocal_lattice if standard is None else standard.lattice
    ours = Lattice(cell.array)
    mapping: Any = (None, None, np.eye(3))
    if not _is_same_lattice(theirs.matrix, ours.matrix):
        mapping = ours.find_mapping(theirs, ltol=_SAME_LENGTH, atol=np.degrees(2 * _SAME_LENGTH))
    if mapping is None:
        raise GwaseError(
            "pymatgen's path is for the primitive cell, and this cell is another. Use the "
            "primitive one."
        )

    name = {label: name for name, label in pymatgen_labels(path).items()}
    points = {
        name[label]: np.linalg.solve(mapping[2], k) for label, k in path.kpath["kpoints"].items()
    }
    route = ",".join("".join(name[x] for x in section) for section in path.kpath["path"])
    return BandPath(cell, special_points=points, path=route)


def pymatgen_labels(path: Any) -> dict[str, str]:
    """The labels of a path of pymatgen, each under a name of its own that ASE can read.

    ASE's names are a capital, then small letters and digits, and G is Γ. Where two labels would
    share one, Γ keeps it, or else the one that is written so, and the other gets an x appended.
    """
    if not hasattr(path, "kpath"):
        return {}

    def plain(label: str) -> str:
        letters = re.sub(r"[^A-Za-z0-9Γ]", "", label.replace("'", "p")).replace("Γ", "Gamma")
        return letters.capitalize() if letters[:1].isalpha() else f"K{letters.lower()}"

    labels = sorted(path.kpath["kpoints"], key=lambda x: (plain(x) != "Gamma", plain(x) != x))
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub("^Gamma", "G", plain(label))
        while name in names or (name == "G" and plain(label) != "Gamma"):
            name += "x"
        names[name] = label
    return names


def special_points(crystal: Crystal, symmetry: Symmetry) -> Array:
    """The zone's points of high symmetry or, where ASE finds none, the halves of its vectors.

    Their images follow them, also those under a symmetry that the crystal has only nearly.
    """
    ideal, group = nearly_symmetric(crystal, symmetry)
    try:
        point_ki = np.array(list(_standard_path(ideal).special_points.values()))
    except (RuntimeError, ValueError):
        point_ki = np.indices((1 + crystal.periodic_i).tolist()).reshape(3, -1).T / 2
    return np.vstack([point_ki @ op.matrix.T for op in group])
