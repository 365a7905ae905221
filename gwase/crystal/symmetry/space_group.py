"""Finding the space group of a crystal, with spglib."""

import functools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import spglib
from ase.units import Bohr

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Magnetism, Symmetry, spatial_operation
from gwase.errors import GwaseError

_RELAXED = 0.01 / Bohr  # how far a relaxed structure may be from its symmetry
_EXACT = 1e-5


def find_symmetry(
    crystal: Crystal, tolerance: float, meant_ai: Array | None = None
) -> tuple[Crystal, Symmetry]:
    """Return the crystal, moved the least that makes its symmetry exact, and its space group.

    The group includes time reversal. It is that of the positions `meant_ai` if they are given, and
    else the crystal's own.
    """
    meant = crystal if meant_ai is None else replace(crystal, position_ai=meant_ai)
    found = _dataset(meant, tolerance)
    kept = _keep_the_layer(crystal, found.rotations, found.translations)
    rotations = found.rotations[kept]
    translations = found.translations[kept]
    pure = (rotations == np.eye(3)).all(axis=(1, 2))
    first = np.unique(rotations, axis=0, return_index=True)[1]
    # The mean over the pure translations, and then over one operation for each rotation, is that
    # over all their products, of which a supercell has thousands.
    for chosen in [np.flatnonzero(pure)] * int(pure.sum() > 1) + [np.sort(first)]:
        crystal, translations[chosen] = _idealise(crystal, rotations[chosen], translations[chosen])
    spatial = [
        spatial_operation(crystal, rotations[i], translations[i]) for i in first if not pure[i]
    ]
    spatial.insert(0, spatial_operation(crystal, np.eye(3), np.zeros(3)))
    operations = (*spatial, *(op.time_reversed() for op in spatial))
    name = f"{found.international} ({found.number})"
    return crystal, Symmetry(operations, translations[pure], name)


def nearly_symmetric(crystal: Crystal, symmetry: Symmetry) -> tuple[Crystal, Symmetry]:
    """The crystal and the group that it would have without its moments and without noise.

    Sets of k-points and their names are chosen for these. So they do not change with the magnetic
    order, nor with the little that a relaxation leaves between a structure and its symmetry.
    """
    return _without_noise(crystal) or (crystal, symmetry.parent or symmetry)


def noise(crystal: Crystal) -> float:
    """The largest deviation of the lattice vectors and bonds from those of `nearly_symmetric`."""
    ideal = (_without_noise(crystal) or [crystal])[0]
    moved_ac = (crystal.position_ai - ideal.position_ai) @ crystal.cell
    return float(np.linalg.norm([*(crystal.cell - ideal.cell), *(2 * moved_ac)], axis=1).max())


@functools.lru_cache(8)
def _without_noise(crystal: Crystal) -> tuple[Crystal, Symmetry] | None:
    """The crystal and its group at the tolerance of a relaxation, or None if that gains nothing."""
    if count_operations(crystal, _RELAXED) <= count_operations(crystal, _EXACT):
        return None
    return find_symmetry(crystal, _RELAXED)


def lattice_symmetry(crystal: Crystal, tolerance: float) -> Symmetry:
    """The symmetry of the crystal's lattice, without the atoms."""
    return find_symmetry(replace(crystal, symbols=("X",), position_ai=np.zeros((1, 3))), tolerance)[
        1
    ]


def count_operations(crystal: Crystal, tolerance: float) -> int:
    """The number of operations of the space group in this cell, pure translations included."""
    return len(_dataset(crystal, tolerance).rotations)


def point_group(crystal: Crystal, symmetry: Symmetry, tolerance: float) -> Array:
    """The Cartesian rotations of the crystal itself, of which a supercell may keep only some."""
    if len(symmetry.centring_ti) == 1 or symmetry.magnetism is not Magnetism.NONE:
        return symmetry.tensor_rotations
    symbols, numbers = np.unique(crystal.symbols, return_inverse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        cell: Any = (crystal.cell, crystal.position_ai, numbers)
        found = spglib.standardize_cell(cell, True, no_idealize=True, symprec=tolerance)
    if found is None:
        return symmetry.rotations
    primitive = Crystal(np.array(found[0]), tuple(symbols[found[2]]), np.array(found[1]))
    rotation_gcc = find_symmetry(primitive, tolerance)[1].rotations
    if crystal.layer is None:
        return rotation_gcc
    normal_c = crystal.layer.normal_c
    return rotation_gcc[abs(rotation_gcc @ normal_c @ normal_c) > 0.999]


def _dataset(crystal: Crystal, tolerance: float) -> Any:
    numbers = np.unique(crystal.symbols, return_inverse=True)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        cell = (crystal.cell, crystal.position_ai, numbers)
        found = spglib.get_symmetry_dataset(cell, symprec=tolerance)  # type: ignore[arg-type]
    if found is None:
        raise GwaseError(
            "spglib cannot analyse this structure. Look for overlapping atoms, or change symprec."
        )
    return found


def _keep_the_layer(crystal: Crystal, rotations: Array, translations: Array) -> Array:
    """Which operations of a periodic stack map each of its layers onto itself."""
    layer = crystal.layer
    if layer is None:
        return np.ones(len(rotations), bool)
    sign_g = rotations[:, layer.axis, layer.axis]
    moved_g = (sign_g - 1) * layer.centre + translations[:, layer.axis]
    return (abs(sign_g) == 1) & (abs(moved_g - np.rint(moved_g)) < 0.01)


def _idealise(crystal: Crystal, rotations: Array, translations: Array) -> tuple[Crystal, Array]:
    """Average the metric and the positions over the group. The centroid fixes the translations."""
    position_ai = crystal.position_ai
    exact = []
    correction_ai = np.zeros_like(position_ai)
    for rotation, translation in zip(rotations, translations):
        miss_abi = position_ai[None] - (position_ai @ rotation.T + translation)[:, None]
        miss_abi -= np.rint(miss_abi)
        partner_a = np.linalg.norm(miss_abi @ crystal.cell, axis=2).argmin(axis=1)
        miss_ai = miss_abi[np.arange(len(partner_a)), partner_a]
        exact.append(translation + miss_ai.mean(axis=0))
        correction_ai[partner_a] -= (miss_ai - miss_ai.mean(axis=0)) / len(rotations)
    metric = np.mean(
        rotations.transpose(0, 2, 1) @ crystal.cell @ crystal.cell.T @ rotations, axis=0
    )
    inverse = np.linalg.inv(crystal.cell)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    cell = crystal.cell @ (axes * np.sqrt(squares)) @ axes.T
    return replace(crystal, cell=cell, position_ai=position_ai + correction_ai), np.array(exact)
