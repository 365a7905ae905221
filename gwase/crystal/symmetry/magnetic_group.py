"""The operations of a space group that magnetic moments leave, alone or with time reversal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import SPIN_FLIP, Magnetism, Operation, Symmetry

_SAME_MOMENT = 2e-3  # Bohr magnetons: files give three decimals


def magnetic_group(
    crystal: Crystal, parent: Symmetry, moment_ac: Array, magnetism: Magnetism
) -> Symmetry:
    """The group that keeps the moments, from the `parent` group of the atoms without them.

    The parent contains time reversal. Collinear moments lie along z.

    Without spin-orbit coupling the spins do not turn with the lattice. An operation then either
    leaves them alone or flips them all, and plain complex conjugation is a symmetry too.
    """
    tolerance = _SAME_MOMENT
    while not _is_closed(group := _kept(crystal, parent, moment_ac, magnetism, tolerance)):
        tolerance /= 2  # moments that are each nearly equal to the next need not all be so
    return group


def _is_closed(group: Symmetry) -> bool:
    members = {(op.matrix.tobytes(), op.antiunitary) for op in group}
    return all(
        ((a.matrix @ b.matrix).tobytes(), a.antiunitary != b.antiunitary) in members
        for a in group
        for b in group
    )


def _kept(
    crystal: Crystal, parent: Symmetry, moment_ac: Array, magnetism: Magnetism, tolerance: float
) -> Symmetry:
    """The operations that keep the moments within the tolerance. They need not form a group."""

    def keeps_the_moments(op: Operation) -> bool:
        miss_ac = moment_ac[op.partners(crystal.position_ai)] - op.turn_spin(moment_ac)
        return bool(abs(miss_ac).max() < tolerance)

    def variants(op: Operation) -> Iterator[Operation]:
        for spin in _spin_matrices(op, magnetism):
            for shift_i in parent.centring_ti:
                yield replace(op, translation=op.translation + shift_i, spin=spin)

    identity, *others = parent.operations
    # Exactly, or rounding would give each state of a collinear magnet a trace of the other spin.
    identity = replace(identity, spin=np.eye(2, dtype=complex))
    found = (next(filter(keeps_the_moments, variants(op)), None) for op in others)
    kept_t = [keeps_the_moments(replace(identity, translation=t)) for t in parent.centring_ti]
    return Symmetry(
        operations=(identity, *(op for op in found if op is not None)),
        centring_ti=parent.centring_ti[kept_t],
        name=parent.name,
        magnetism=magnetism,
        parent=parent,
    )


def gyration_axes(symmetry: Symmetry) -> Array:
    """Orthonormal vectors that span what the group allows of the antisymmetric part of ε.

    That part is an axial vector and odd under time reversal. It needs spin-orbit coupling.
    """
    if symmetry.magnetism is not Magnetism.NONCOLLINEAR:
        return np.zeros((0, 3))
    projector_cc = np.mean([op.turn_spin(np.eye(3)) for op in symmetry], axis=0)
    value_x, axis_cx = np.linalg.eigh(projector_cc)
    return axis_cx.T[value_x > 0.5]


def _spin_matrices(op: Operation, magnetism: Magnetism) -> list[Array]:
    """The spin matrices that an operation may have in a magnet, in the order of preference.

    A group holds one operation for each rotation, and one with conjugation. Where a translation
    flips the spins, the second gets that flip, which pairs the states as time reversal would.
    """
    if magnetism is Magnetism.NONCOLLINEAR:
        return [op.spin]
    same = np.eye(2, dtype=complex)
    return [SPIN_FLIP, same] if op.antiunitary else [same, SPIN_FLIP]
