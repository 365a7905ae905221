"""From users' layers to ones with a proper cell, and the layers among periodic cells."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import get_distances
from ase.units import Bohr

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.layer import TAILS, widest_gap
from gwase.errors import GwaseError

# In Å, between planes of atoms.
_VACUUM = 6.0
_VAN_DER_WAALS = 4.5  # the most in a layered crystal
_NO_GAP = 2.0  # with less, the third vector is only a placeholder
_BONDED = (0.75, 1.25)  # the range of a bond, over the sum of the covalent radii
PERIODIC = "periodic"  # the entry of Atoms.info which says that a wide vacuum is meant to repeat


def open_axis(atoms: Atoms) -> int | None:
    return int(atoms.pbc.argmin()) if atoms.pbc.sum() == 2 else None


def periodic_axes(axis: int | None) -> list[bool]:
    """The `pbc` of a layer that is open along this axis, or of a bulk crystal."""
    return [i != axis for i in range(3)]


def with_layer_cell(atoms: Atoms) -> Atoms:
    """A layer in one piece, with its open lattice vector along the normal. Others as they are.

    A cell without a height gets one that is enough, in whole Å.
    """
    axis = open_axis(atoms)
    cell_ic = atoms.cell.array.copy()
    if axis is None or not np.isfinite([*cell_ic, *atoms.positions]).all() or not len(atoms):
        return atoms
    normal_c = np.cross(cell_ic[axis - 2], cell_ic[axis - 1])
    if not normal_c.any():
        return atoms
    normal_c /= np.linalg.norm(normal_c) * (-1 if normal_c @ cell_ic[axis] < 0 else 1)
    height = float(normal_c @ cell_ic[axis])
    position_ac = atoms.positions.copy()
    share_a = position_ac @ normal_c / max(height, 1e-9)
    gap, bottom = widest_gap(share_a)
    image_a = np.floor(share_a - bottom + gap / 2)
    joined_ac = position_ac - np.outer(image_a - image_a[0], cell_ic[axis])
    if np.ptp(image_a) and _is_wrapped(atoms, joined_ac, gap * height, np.ptp(share_a)):
        position_ac = joined_ac
    if height - np.ptp(position_ac @ normal_c) < _NO_GAP:
        height = np.ceil(_needed_height(position_ac, normal_c))
    cell_ic[axis] = height * normal_c
    whole = atoms.copy()
    whole.set_cell(cell_ic)
    whole.positions = position_ac
    return whole


def _is_wrapped(layer: Atoms, joined_ac: Array, gap: float, extent: float) -> bool:
    """Whether the faces of the cell have cut a layer, whose atoms belong at `joined_ac`.

    Those leave a `gap` in Å between its images. As given, the atoms fill an `extent` of the height.
    Without a true vacuum, that gap may as well be the one between two sheets of a bilayer.
    """
    if gap > _VAN_DER_WAALS or gap < _NO_GAP or extent >= 1:
        return gap > _VAN_DER_WAALS
    radius_a = covalent_radii[layer.numbers]
    given_aa, joined_aa = (
        get_distances(x_ac, cell=layer.cell, pbc=layer.pbc)[1] / np.add.outer(radius_a, radius_a)
        + np.diag(np.full(len(layer), np.inf))
        for x_ac in (layer.positions, joined_ac)
    )
    new_bond_x = joined_aa[(given_aa > _BONDED[1]) & (joined_aa < _BONDED[1])]
    if not len(new_bond_x) or new_bond_x.min() < _BONDED[0]:
        return False
    if given_aa.min(axis=1).max() > _BONDED[1]:  # some atom has no other neighbour
        return True
    raise GwaseError(
        "The cell of this layer has no vacuum, and its atoms bond across its faces. So it may hold "
        "one sheet that those faces cut, or two. Put the atoms where they belong, and call "
        "atoms.center(vacuum=8, axis=...) for the open axis."
    )


def _needed_height(position_ac: Array, normal_c: Array) -> float:
    return float(2 * (np.ptp(position_ac @ normal_c) + TAILS * Bohr))


def as_computed(atoms: Atoms, kpts: Any, keeps_its_height: bool) -> Atoms:
    """The structure with a vacuum along one axis taken for a layer, in a cell that is high enough.

    It stays a stack if its `info` says so, or if `kpts` has several points along that axis. A
    layer that the user has declared keeps its height with `keeps_its_height`.
    """
    declared = open_axis(atoms) is not None
    if declared and keeps_its_height:
        return atoms
    layer = atoms.copy()
    layer.pbc = recognised_pbc(atoms)
    axis = open_axis(layer)
    size_i = kpts.get("size") if isinstance(kpts, dict) else kpts
    if axis is None or (not declared and size_i is not None and size_i[axis] > 1):
        return atoms
    layer = with_layer_cell(layer)
    height = layer.cell.lengths()[axis]
    needed = _needed_height(layer.positions, layer.cell[axis] / max(height, 1e-9))
    if 0 < height < needed:
        layer.cell[axis] *= np.ceil(needed) / height
    return layer


def require_a_crystal(atoms: Atoms) -> None:
    """Refuse a wire or a molecule in a periodic box, whose images would screen it."""
    axes = (
        vacuum_axes(atoms.cell.array, atoms.get_scaled_positions()) if atoms.cell.rank > 2 else []
    )
    if len({*axes, *np.flatnonzero(~atoms.pbc)}) > 1 and not atoms.info.get(PERIODIC):
        raise GwaseError(
            "The cell has a wide vacuum along several axes, and GW does not support wires and "
            "molecules: their images would screen them. If the periodic array is what you mean, "
            f'set atoms.info["{PERIODIC}"] = True, or pbc = [true, true, true] under [structure].'
        )


def vacuum_axes(cell_ic: Array, position_ai: Array) -> list[int]:
    """Those along which a cell in Å has a wide empty slice."""
    spacing_i = 1 / np.linalg.norm(np.linalg.inv(cell_ic), axis=0)
    return [i for i in range(3) if widest_gap(position_ai[:, i])[0] * spacing_i[i] > _VACUUM]


def recognised_pbc(atoms: Atoms) -> list[bool]:
    """That of a layer if a periodic cell has a vacuum along one axis, and else its own."""
    finite = np.isfinite([*atoms.cell.array, *atoms.positions]).all() and len(atoms)
    if not (finite and atoms.pbc.all()) or atoms.info.get(PERIODIC) or atoms.cell.rank < 3:
        return atoms.pbc.tolist()
    axes = vacuum_axes(atoms.cell.array, atoms.get_scaled_positions())
    return periodic_axes(axes[0] if len(axes) == 1 else None)


def vacuum_warnings(crystal: Crystal) -> list[str]:
    """Of a vacuum along a periodic axis, and of too little along an open one."""
    axes = [
        i for i in vacuum_axes(crystal.cell * Bohr, crystal.position_ai) if crystal.periodic_i[i]
    ]
    layer = crystal.layer
    found = []
    if len(axes) == 1 and layer is None:
        found.append(
            f"The cell has a wide vacuum along its axis {'abc'[axes[0]]} but is kept periodic "
            "there, so the results are those of a stack, and depend on the vacuum."
        )
    elif axes:
        found.append(
            "The cell has a wide vacuum along several axes. The interaction is not truncated for "
            "wires and molecules, so the results depend on that vacuum."
        )
    if layer is not None and layer.height < layer.needed_height:
        found.append(
            f"The cell is {layer.height * Bohr:.1f} Å high, which is too short for this layer: "
            "its states must fit into half of that for the truncated interaction. Give it a height "
            f"of {np.ceil(10 * layer.needed_height * Bohr) / 10:.1f} Å or more."
        )
    return found


def default_polarization(atoms: Atoms) -> list[float]:
    """Along x, unless that leaves the plane of a layer."""
    axis = open_axis(atoms)
    cell_ic = with_layer_cell(atoms).cell.array
    if axis is None or abs(cell_ic[axis, 0]) < 1e-6:
        return [1.0, 0.0, 0.0]
    return cell_ic[axis - 2].tolist()


def require_in_plane(point_ki: Array, axis: int | None, what: str) -> None:
    if axis is not None and abs(point_ki[..., axis]).max() > 1e-9:
        raise GwaseError(
            f"A layer has no wave vector along its open axis {'abc'[axis]}. Make that coordinate "
            f"of {what} zero."
        )
