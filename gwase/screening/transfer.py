"""One q-point of the screening, and the two time orders of its transitions."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import geometry_of
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import Magnetism, Operation, Symmetry


def _mirror(q: Array, symmetry: Symmetry) -> Operation | None:
    """Time reversal after an operation that takes q to -q, in a non-collinear magnet."""
    if symmetry.magnetism is not Magnetism.NONCOLLINEAR:
        return None
    reversed_ops = tuple(op.time_reversed() for op in symmetry)
    return next(iter(replace(symmetry, operations=reversed_ops).little_group(q)), None)


def time_orders(q: Array, symmetry: Symmetry) -> int:
    """The number of time orders, 1 or 2, that must be summed for χ at q. See `QPoint`."""
    return 2 if symmetry.magnetism is Magnetism.NONCOLLINEAR and _mirror(q, symmetry) is None else 1


class QPoint:
    """One irreducible q, with its sphere and its little group.

    At q = 0 three Cartesian rows, the derivatives of M by q, replace the row G = 0.

    χ(q) has two time orders: pairs with the hole at k + q, and pairs with the hole at k. The second
    are the first at -q, since χ(r, r', z) = χ(r', r, -z). With time reversal, or complex
    conjugation in each spin channel, both give the same. Otherwise an operation that takes q to -q
    gives one from the other, as the `mirror`. Without one, both `orders` are summed.
    """

    def __init__(self, q: Array, cutoff: float, symmetry: Symmetry, crystal: Crystal) -> None:
        self.q = q
        self.optical = not q.any()
        self.miller_Gi = crystal.sphere(q, cutoff)
        self.size = len(self.miller_Gi) + 2 * self.optical
        self.group = symmetry.little_group(q)
        self.is_opposite = False
        self.mirror = _mirror(q, symmetry)  # it keeps q, and reverses the frequency
        self.stands_for = 2 // time_orders(q, symmetry)  # the time orders that one sum gives
        # √v for each row, less the 1/q that the Cartesian ones cancel.
        self.root_G = geometry_of(crystal).roots(self.miller_Gi + q)
        if self.optical:
            self.root_G = np.append(np.full(3, np.sqrt(4 * np.pi)), self.root_G[1:])

    @property
    def orders(self) -> list["QPoint"]:
        """The points whose transitions are summed: this one, and if need be that at -q."""
        return [self] if self.stands_for == 2 else [self, self._opposite]

    @cached_property
    def _opposite(self) -> "QPoint":
        """The point at -q and -G. The conjugates of its rows are the second time order's at q."""
        other = copy(self)
        other.q = -self.q
        other.miller_Gi = -self.miller_Gi
        other.is_opposite = True
        return other

    @cached_property
    def gauge_G(self) -> Array | None:
        """Phases of the rows that make χ real, if the crystal has a centre of inversion."""
        conjugation = self.group.conjugation
        if conjugation is None:
            return None
        gauge_G = conjugation.phase((self.miller_Gi + self.q) / 2)
        return np.append(np.ones(2 * self.optical), gauge_G)
