"""The lattices that pw.x numbers with ibrav, as its manual INPUT_PW defines them since 6.5."""

import gemmi
import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from gwase.arrays import Array
from gwase.formats.cif.operations import tabulated
from gwase.formats.cif.sites import SAME_PLACE, apart
from gwase.formats.structures.fortran import Namelist

# Twice the primitive vectors, in those of the conventional cell.
_CENTRED = {
    2: [(-1, 0, 1), (0, 1, 1), (-1, 1, 0)],
    3: [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)],
    -3: [(-1, 1, 1), (1, -1, 1), (1, 1, -1)],
    7: [(1, -1, 1), (1, 1, 1), (-1, -1, 1)],
    9: [(1, 1, 0), (-1, 1, 0), (0, 0, 2)],
    -9: [(1, -1, 0), (1, 1, 0), (0, 0, 2)],
    91: [(2, 0, 0), (0, 1, -1), (0, 1, 1)],
    10: [(1, 0, 1), (1, 1, 0), (0, 1, 1)],
    11: [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)],
    13: [(1, 0, -1), (0, 2, 0), (1, 0, 1)],
    -13: [(1, 1, 0), (-1, 1, 0), (0, 0, 2)],
}
# The ibrav of each crystal system, by the letter of the centring.
_IBRAV = {
    "cubic": {"P": 1, "F": 2, "I": 3},
    "hexagonal": {"P": 4},
    "trigonal": {"P": 4, "R": 5},
    "tetragonal": {"P": 6, "I": 7},
    "orthorhombic": {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    "monoclinic": {"P": -12, "C": -13},
    "triclinic": {"P": 14},
}
_KNOWN = {0, -5, 12, *_CENTRED, *(x for row in _IBRAV.values() for x in row.values())}


def lattice_parameter(system: Namelist) -> float:
    """In Å, and zero if the input has none."""
    in_bohr, in_angstrom = system.array("celldm").get(1, 0.0), system.number("a")
    if in_bohr and in_angstrom:
        raise ValueError("it gives both celldm(1) and A")
    if max(system.array("celldm"), default=1) > 6 or min(in_bohr, in_angstrom) < 0:
        raise ValueError("celldm or A is out of range")
    return in_angstrom or in_bohr * Bohr


def primitive_cell(system: Namelist, ibrav: int) -> Array:
    """In Å."""
    return _centring(ibrav) @ _conventional_cell(system, ibrav)


def _centring(ibrav: int) -> Array:
    return np.array(_CENTRED[ibrav]) / 2 if ibrav in _CENTRED else np.eye(3)


def _conventional_cell(system: Namelist, ibrav: int) -> Array:
    if ibrav not in _KNOWN:
        raise ValueError(f"pw.x has no ibrav = {ibrav}")
    a = lattice_parameter(system)
    if not a:
        raise ValueError(f"ibrav = {ibrav} needs celldm(1) or A")
    if system.number("a"):
        b, c, cos_bc, cos_ac, cos_ab = map(system.number, ("b", "c", "cosbc", "cosac", "cosab"))
    else:
        given = [system.array("celldm").get(i, 0.0) for i in range(2, 7)]
        b, c, cos_bc, cos_ac = a * given[0], a * given[1], given[2], given[3]
        cos_ab = given[4 if ibrav == 14 else 2]
    kind = abs(ibrav)
    length_i = [a, a if kind < 8 else b, a if kind in (1, 2, 3, 5) else c]
    if kind == 5:
        cosine_i = np.full(3, cos_ab)
    else:
        cosine_i = np.array([cos_bc, cos_ac, -0.5 if kind == 4 else cos_ab])
        cosine_i *= [ibrav == 14, ibrav in (-12, -13, 14), ibrav in (4, 12, 13, 14)]
    if min(length_i) <= 0:
        raise ValueError(f"ibrav = {ibrav} lacks a length: celldm(2) or B, or celldm(3) or C")
    if abs(cosine_i).max() >= 1 or 1 - cosine_i @ cosine_i + 2 * cosine_i.prod() <= 0:
        raise ValueError("its cosines make no cell")
    if kind == 5:
        return a * _rhombohedron(cos_ab, around_z=ibrav > 0)
    return cellpar_to_cell([*length_i, *np.degrees(np.arccos(cosine_i))])


def _rhombohedron(cosine: float, around_z: bool) -> Array:
    """Three unit vectors around z, or around (1, 1, 1)."""
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if around_z:
        return np.array([(x, -y, z), (0, 2 * y, z), (-x, -y, z)])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)


def space_group(system: Namelist) -> tuple[gemmi.SpaceGroup, int]:
    """The setting in which ATOMIC_POSITIONS crystal_sg are given, and its ibrav."""
    number = system.number("space_group")
    if number not in range(1, 231):
        raise ValueError("ATOMIC_POSITIONS crystal_sg needs a space_group from 1 to 230")
    group = gemmi.find_spacegroup_by_number(int(number))
    ibrav = _IBRAV[group.crystal_system_str()][group.hm[0]]
    if ibrav < 0 and not system.flag("uniqueb"):
        raise ValueError("a monoclinic space_group is read only with uniqueb = .true")
    if ibrav == 5 and not system.flag("rhombohedral", True):
        raise ValueError("space_group is not read with rhombohedral = .false")
    if group.ext != "\0":
        choice = "R" if ibrav == 5 else f"{system.number('origin_choice', 1):g}"
        if choice not in ("1", "2", "R"):
            raise ValueError("origin_choice is neither 1 nor 2")
        group = gemmi.SpaceGroup(f"{group.hm}:{choice}")
    return group, ibrav


def orbit(group: gemmi.SpaceGroup, ibrav: int, cell: Array, position_i: Array) -> Array:
    """The atoms in the primitive cell that a site of the conventional one stands for."""
    image_oi = tabulated(group, None).images(position_i) @ np.linalg.inv(_centring(ibrav)) % 1
    same_oo = apart(image_oi[:, None] - image_oi, cell) < SAME_PLACE
    return image_oi[np.unique(same_oo.argmax(axis=1))]
