"""Space-group operations, with spinor rotations and time reversal, as they act on wave vectors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from gwase.arrays import Array
from gwase.crystal.cell import Crystal, MillerIndex, integers
from gwase.kernels.plane_waves import mapped_indices, phases

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SPIN_FLIP = -1j * PAULI[1]
_ROUNDING = 1e-14  # of a fractional coordinate


class Magnetism(Enum):
    """The kind of magnetic order. The value is the number of components of the magnetisation."""

    NONE = 0
    COLLINEAR = 1  # along z, without spin-orbit coupling: each state has one spin
    NONCOLLINEAR = 3


@dataclass(frozen=True, eq=False)
class Operation:
    """A symmetry operation: x → Rx + t, followed by time reversal if it is `antiunitary`.

    It maps the wave vector K to K' = matrix·K and its coefficient c to spin·c·exp(-2πi K'·t), with
    c conjugated first if antiunitary. `matrix` is R⁻ᵀ, negated by time reversal; `cartesian` is the
    same map in Cartesian coordinates.
    """

    matrix: Array
    translation: Array
    antiunitary: bool
    cartesian: Array
    spin: Array

    @cached_property
    def inverse(self) -> "Operation":
        sign = -1 if self.antiunitary else 1
        spin = self.spin.T if self.antiunitary else self.spin.conj().T
        shift = -sign * self.matrix.T @ self.translation
        return Operation(
            integers(np.linalg.inv(self.matrix)), shift, self.antiunitary, self.cartesian.T, spin
        )

    def after(self, first: "Operation") -> "Operation":
        """The product that applies `first`, and then this operation."""
        sign, spin = (-1, first.spin.conj()) if self.antiunitary else (1, first.spin)
        shift = self.translation + sign * first.translation @ self.inverse.matrix
        antiunitary = self.antiunitary != first.antiunitary
        return Operation(
            self.matrix @ first.matrix,
            shift,
            antiunitary,
            self.cartesian @ first.cartesian,
            self.spin @ spin,
        )

    def phase(self, image_Gi: Array) -> Array:
        """The factor exp(-2πi K'·t) at the fractional wave vectors K'."""
        return np.exp(-2j * np.pi * (image_Gi @ self.translation))

    def move(self, k: Array, miller_Gi: Array, target: Array) -> tuple[Array, Array]:
        """The images of k + G as Miller indices about `target`, and their phases."""
        image = self.matrix @ k
        phase_G = self.phase(image) * phases(miller_Gi, self.translation @ self.matrix)
        return mapped_indices(miller_Gi, self.matrix, integers(image - target)), phase_G

    def turn(self, matrix_wGG: Array, phase_G: Array) -> Array:
        """Carry a response matrix to the image vectors, given the phases that `move` returned.

        Time reversal transposes the matrix.
        """
        phase_G = phase_G.astype(matrix_wGG.dtype)
        source_wGG = matrix_wGG.swapaxes(-1, -2) if self.antiunitary else matrix_wGG
        turned_wGG = np.multiply(source_wGG, phase_G[:, None], order="C")
        turned_wGG *= phase_G.conj()
        return turned_wGG

    def turn_spin(self, spin_xc: Array) -> Array:
        """Map the spins ⟨σ⟩ of some states to those of their images."""
        return spin_xc @ self._on_spins.T

    @cached_property
    def _on_spins(self) -> Array:
        """The Cartesian matrix by which the operation acts on spins.

        With spin-orbit coupling this is the proper part of R, negated by time reversal.
        """
        pauli_cst = PAULI.conj() if self.antiunitary else PAULI
        turned_dst = self.spin @ pauli_cst @ self.spin.conj().T
        return np.einsum("cts,dst->cd", PAULI, turned_dst).real / 2

    @property
    def flips_spins(self) -> bool:
        """Whether the operation exchanges spin up and spin down in a collinear magnet."""
        return bool(self._on_spins[2, 2] < 0)

    @property
    def in_space(self) -> "Operation":
        """The motion x → Rx + t alone, as it acts on a real function. Its `spin` has no meaning."""
        if not self.antiunitary:
            return self
        return Operation(-self.matrix, self.translation, False, -self.cartesian, self.spin)

    def time_reversed(self) -> "Operation":
        """This operation followed by time reversal, which is -iσ_y and complex conjugation."""
        spin = SPIN_FLIP @ self.spin.conj()
        return Operation(
            -self.matrix, self.translation, not self.antiunitary, -self.cartesian, spin
        )

    def partners(self, position_ai: Array) -> Array:
        """For each atom, the number of the atom onto which the operation moves it."""
        op = self.in_space
        image_ai = position_ai @ op.inverse.matrix + op.translation
        miss_abi = position_ai - image_ai[:, None]
        return abs(miss_abi - np.rint(miss_abi)).sum(axis=2).argmin(axis=1)

    def permutation(self, q: Array, miller_Gi: Array) -> tuple[Array, Array]:
        """The position in `miller_Gi` of the image of each q + G, and its phase.

        The operation must keep q.
        """
        image_Gi, phase_G = self.move(q, miller_Gi, q)
        return MillerIndex(miller_Gi)(image_Gi), phase_G


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group of symmetry operations, with the identity first.

    A supercell's pure translations are kept apart in `centring_ti`. A magnet's group has as its
    `parent` that of the same atoms without moments.
    """

    operations: tuple[Operation, ...]
    centring_ti: Array
    name: str
    magnetism: Magnetism = Magnetism.NONE
    parent: "Symmetry | None" = None

    def __len__(self) -> int:
        return len(self.operations)

    def __iter__(self) -> Iterator[Operation]:
        return iter(self.operations)

    @cached_property
    def matrices(self) -> Array:
        return np.array([op.matrix for op in self])

    def subgroup(self, keep: Iterable[bool | np.bool]) -> "Symmetry":
        """The group of those operations for which `keep` is true."""
        return replace(self, operations=tuple(op for op, kept in zip(self, keep) if kept))

    def trivial(self) -> "Symmetry":
        """The subgroup that holds the identity alone."""
        return replace(self, operations=self.operations[:1])

    def little_group(self, k: Array) -> "Symmetry":
        """The operations that keep k, up to a reciprocal lattice vector."""
        moved = self.matrices @ k - k
        return self.subgroup(abs(moved - np.rint(moved)).max(axis=1) < 1e-7)

    @property
    def time_reversal(self) -> Operation | None:
        """The antiunitary operation that takes every k to -k, if the group has one."""
        return next((op for op in self if op.antiunitary and (op.matrix == -np.eye(3)).all()), None)

    @cached_property
    def rotations(self) -> Array:
        """The Cartesian matrices of the operations without time reversal."""
        return np.array([op.cartesian for op in self if not op.antiunitary])

    @cached_property
    def in_space(self) -> list[Operation]:
        """The motions that keep the charge density, with or without time reversal."""
        if self.magnetism is Magnetism.NONE:
            return [op for op in self if not op.antiunitary]
        return [op.in_space for op in self]

    @cached_property
    def tensor_rotations(self) -> Array:
        """The Cartesian matrices of `in_space`, over which real symmetric tensors are averaged."""
        return np.array([op.cartesian for op in self.in_space])

    @property
    def keeping_spins(self) -> "Symmetry":
        """The subgroup without the operations that exchange a collinear magnet's spin channels."""
        if self.magnetism is not Magnetism.COLLINEAR:
            return self
        return self.subgroup(not op.flips_spins for op in self)

    @cached_property
    def centre(self) -> Array | None:
        """The position of a centre of inversion that keeps the magnetisation too, or None."""
        unitary = (op for op in self.keeping_spins if not op.antiunitary)
        found = [op for op in unitary if (op.matrix == -np.eye(3)).all()]
        return found[0].translation / 2 if found else None

    @cached_property
    def conjugation(self) -> Operation | None:
        """An antiunitary operation that keeps every k-point, if the group has one."""
        if len(self.centring_ti) > 1:  # then these operations are a group only up to translations
            return None
        return next((op for op in self if op.antiunitary and (op.matrix == np.eye(3)).all()), None)

    @cached_property
    def kramers(self) -> Operation | None:
        """The `conjugation` if its square is -1, so that it puts all spinors in Kramers pairs."""
        op = self.conjugation
        return op if op is not None and (op.spin @ op.spin.conj()).trace().real < 0 else None

    @cached_property
    def factors(self) -> list[list[Operation]]:
        """Coset representatives along a chain of subgroups, without the identity.

        Averaging over each list in turn averages over the group, in 8 steps for 96 operations.
        """
        table = self._products
        group = np.array([0])
        factors = []
        while len(group) < len(self):
            outside = np.setdiff1d(np.unique(table[:, group].min(axis=1)), group)
            larger = min((self.closure(np.append(group, g)) for g in outside), key=len)
            factors.append(
                [
                    self.operations[g]
                    for g in np.unique(table[np.ix_(larger, group)].min(axis=1))[1:]
                ]
            )
            group = larger
        return factors

    def closure(self, member_g: Array) -> Array:
        """The numbers of the operations in the subgroup that these generate, with the identity."""
        grown_g = np.unique(self._products[np.ix_(member_g, member_g)])
        return grown_g if len(grown_g) == len(member_g) else self.closure(grown_g)

    @cached_property
    def _products(self) -> Array:
        """The multiplication table: the number of the product of any two operations."""
        sign = np.array([-1 if op.antiunitary else 1 for op in self])
        weights = np.random.default_rng(0).integers(1, 2**40, 9)
        keys = sign + 4 * (self.matrices.reshape(-1, 9) @ weights)
        products = np.einsum("aij,bjk->abik", self.matrices, self.matrices).reshape(
            len(self), -1, 9
        )
        order = np.argsort(keys)
        return order[np.searchsorted(keys[order], np.outer(sign, sign) + 4 * (products @ weights))]

    def whole_chain(self, crystal: Crystal) -> list[list[Operation]]:
        """The `factors`, preceded by a supercell's pure translations, which complete the group."""
        shifts = [t for t in self.centring_ti if abs(t - np.rint(t)).max() > 1e-6]
        translations = [spatial_operation(crystal, np.eye(3), t) for t in shifts]
        return [factor for factor in (translations, *self.factors) if factor]


def spinor_rotation(cartesian: Array) -> Array:
    """U = cos(θ/2) - i sin(θ/2) n·σ, for the proper part of a rotation by θ about n.

    Inversion leaves spin alone. The quaternion (sin(θ/2) n, cos(θ/2)) is stable also at θ = π
    (Barker et al., Phys. Rev. B 106, 115127, Sec. III, whose printed matrix is not unitary).
    """
    proper = cartesian * np.linalg.det(cartesian)
    *vector, scalar = Rotation.from_matrix(proper).as_quat()
    return scalar * np.eye(2) - 1j * np.tensordot(vector, PAULI, 1)


def spatial_operation(crystal: Crystal, rotation: Array, translation: Array) -> Operation:
    """Build the operation x → Rx + t from R and t in fractional coordinates.

    A t that is only rounding becomes zero. From 1e-32, the phases would give a real W an imaginary
    part at the end of single precision, where Intel processors multiply 30 times as slowly.
    """
    translation = np.where(abs(translation) < _ROUNDING, 0.0, translation)
    cartesian = crystal.cell.T @ rotation @ np.linalg.inv(crystal.cell.T)
    matrix = integers(np.linalg.inv(rotation).T)
    return Operation(matrix, translation, False, cartesian, spinor_rotation(cartesian))
