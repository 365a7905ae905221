"""The inverse dielectric matrix at q → 0, where head and wings depend on the direction."""

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import geometry_of
from gwase.crystal.zone.sampling import Sampling
from gwase.electrons.fermi_surface import FreeCarriers
from gwase.parallel.helpers import Helpers
from gwase.screening.chi0.integrated_head import IntegratedHead
from gwase.screening.dense import inverted


class OpticalLimit:
    """The inversion of ε at q = 0, where the term of a grid is a mean over its cell. Within that,

        ε⁻¹_00(q, z) = 1 / (1 + t(q) [q̂·T(z)·q̂ - 1 + the free carriers' term]).

    T is the macroscopic interband tensor, and t the truncation of the `Geometry`. Given a
    `direction`, every q̂ is taken to be that one or its images, so that W keeps the symmetry.
    """

    def __init__(
        self,
        sampling: Sampling,
        direction: tuple[float, ...] | None,
        carriers: FreeCarriers | None = None,
        head: IntegratedHead | None = None,
    ) -> None:
        self.head = head
        self.carriers = carriers
        cell = sampling.cell
        geometry = geometry_of(sampling.crystal)
        point_xc, share_x = cell.interior
        shape = (-1, len(cell.surface_jc))  # points along r, on the rays j to the surface
        self._length_rj = np.linalg.norm(point_xc, axis=1).reshape(shape)
        self._truncation_rj = geometry.truncation(geometry.fractional(point_xc)).reshape(shape)
        self._head_weight_rj = share_x.reshape(shape) * self._truncation_rj / self._length_rj**2
        self._head_weight_rj /= self._head_weight_rj.sum()
        # Plain sums take t at q = 0 for the body, as BerkeleyGW does. In a layer that is zero.
        of_body = self._truncation_rj if head else geometry.truncation(np.zeros((1, 3)))
        self._body_weight_rj = share_x.reshape(shape) * of_body

        vector_gjc = cell.surface_jc[None]
        if direction is not None:
            image_gc = sampling.group.matrices @ np.array(direction) @ sampling.crystal.reciprocal
            vector_gjc = image_gc[:, None]
        unit_gjc = vector_gjc / np.linalg.norm(vector_gjc, axis=2, keepdims=True)
        dyad_jcc = np.einsum("gjc,gjd->jcd", unit_gjc, unit_gjc) / len(unit_gjc)
        self._dyad_jcc = np.broadcast_to(dyad_jcc, (shape[1], 3, 3))  # q̂⊗q̂
        self._direction_weight_j = cell.head_weights

    def mean(self, tensor_cc: Array) -> complex:
        """The mean of q̂·T·q̂ over the directions."""
        return complex(self._direction_weight_j @ self._along(tensor_cc))

    def invert(self, epsilon_GG: Array, z: complex, helpers: Helpers) -> tuple[Array, Array]:
        """ε⁻¹ with the mean head and body and no wings, and the macroscopic interband tensor.

        The first three rows and columns of ε are Cartesian. With its head H, wings L and R, and
        body B, the tensor is T = H - R B⁻¹ L, and along a direction q̂

            ε⁻¹_00 = 1 / (q̂·T·q̂),    ε⁻¹_body = B⁻¹ + (B⁻¹ L q̂) ε⁻¹_00 (q̂ R B⁻¹).

        The wings of ε⁻¹ are odd in q̂, and average to zero.
        """
        body_GG = inverted(epsilon_GG[3:, 3:], helpers)
        left_Gc = body_GG @ epsilon_GG[3:, :3]
        right_cG = epsilon_GG[:3, 3:] @ body_GG
        tensor_cc = epsilon_GG[:3, :3] - epsilon_GG[:3, 3:] @ left_Gc
        head, mean_cc = self._means(tensor_cc, z)
        inverse_GG = np.zeros((len(body_GG) + 1,) * 2, epsilon_GG.dtype)
        inverse_GG[0, 0] = head
        inverse_GG[1:, 1:] = body_GG + left_Gc @ mean_cc @ right_cG
        return inverse_GG, tensor_cc

    def _means(self, tensor_cc: Array, z: complex) -> tuple[complex, Array]:
        """The mean of ε⁻¹_00 with the weight v, and that of t ε⁻¹_00 q̂⊗q̂ without a weight."""
        excess_j = self._along(tensor_cc) - 1
        if self.carriers is not None:
            plasma_j = self._along(self.carriers.plasma_cc)
            excess_j = excess_j + self.carriers(plasma_j, self._length_rj, z)
        inverse_rj = 1 / (1 + self._truncation_rj * excess_j)
        mean_cc = np.tensordot((self._body_weight_rj * inverse_rj).sum(axis=0), self._dyad_jcc, 1)
        return (self._head_weight_rj * inverse_rj).sum(), mean_cc

    def _along(self, tensor_cc: Array) -> Array:
        """q̂·T·q̂ for the direction of each ray j."""
        return np.tensordot(self._dyad_jcc, tensor_cc, 2)
