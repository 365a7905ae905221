"""The Kohn-Sham Hamiltonian at one k-point, as an operator and as a matrix."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field
from gwase.dft.terms.kinetic import Kinetic
from gwase.dft.terms.projectors import Projectors, project

# Below this many plane waves a matrix applies the local potential faster than transforms do.
_SMALL_BASIS = 800


def product_box(crystal: Crystal, cutoff: float) -> Box:
    """The smallest box that holds the product of two states without aliasing."""
    return Box(crystal, 4 * np.sqrt(2 * cutoff))


class LocalPotential:
    """A field as an operator on states."""

    def __init__(self, field: Field, crystal: Crystal, cutoff: float) -> None:
        self.field = field
        self.box = product_box(crystal, cutoff)
        # Longer waves connect no two states, and would alias.
        miller_Gi = crystal.sphere(np.zeros(3), 4 * cutoff)
        along_edges = Field(self.box.indices(miller_Gi), field.at(miller_Gi))
        self._value_xyz = along_edges.on_box(self.box.shape)

    def __call__(self, value_Gn: Array, miller_Gi: Array) -> Array:
        return self.box.multiply(self._value_xyz, value_Gn, miller_Gi)

    def expectation(self, miller_Gi: Array, coeff_Gsn: Array) -> Array:
        """⟨n|V|m⟩, always in double precision."""
        coeff_Gsn = coeff_Gsn.astype(complex, copy=False)
        image = self(coeff_Gsn.reshape(len(coeff_Gsn), -1), miller_Gi)
        count = coeff_Gsn.shape[2]
        return coeff_Gsn.reshape(-1, count).conj().T @ image.reshape(-1, count)


class Hamiltonian:
    """Vectors are columns over (G, s). `flops` counts the work done."""

    def __init__(
        self,
        k: Array,
        cutoff: float,
        kinetic: Kinetic,
        local: LocalPotential,
        projectors: Projectors,
        spinors: int,
        centre: Array | None,
    ) -> None:
        crystal = projectors.crystal
        self.spin_orbit = projectors.spin_orbit
        self.centre = centre
        self.k = k
        self.local = local
        self.spinors = spinors
        self.coupling = projectors.coupling
        self.miller_Gi = crystal.sphere(k, cutoff)
        self.kinetic_G = kinetic.diagonal(self.miller_Gi + k)
        self.beta_Gp = projectors.at(self.miller_Gi + k)
        self.order = len(self.miller_Gi) * spinors
        self.flops = 0.0
        self._scalar_coupling = (self.coupling - self.spin_orbit)[::spinors, ::spinors]
        self._local_GG: Array | None = None

    def __call__(self, columns: Array) -> Array:
        return self._apply(columns, self.coupling, self.spinors)

    def scalar(self, value_Gn: Array) -> Array:
        """H without spin-orbit coupling, on scalar functions."""
        return self._apply(value_Gn, self._scalar_coupling, 1)

    def _apply(self, columns: Array, coupling: Array, spinors: int) -> Array:
        dtype = columns.dtype
        size = len(self.miller_Gi)
        flat_Gn = np.ascontiguousarray(columns).reshape(size, -1)
        if size < _SMALL_BASIS:
            if self._local_GG is None or self._local_GG.dtype != dtype:
                self._local_GG = self.local.field.matrix(self.miller_Gi, dtype.type)
            image_Gn = self._local_GG @ flat_Gn
            each = 8.0 * size**2
        else:
            image_Gn = self.local(flat_Gn, self.miller_Gi)
            each = 2 * self.local.box.flops(self.miller_Gi)
        image_Gn += self.kinetic_G.astype(flat_Gn.real.dtype)[:, None] * flat_Gn
        beta_Gp = self.beta_Gp.astype(dtype, copy=False)
        weight_Pn = coupling.astype(dtype) @ project(beta_Gp, flat_Gn.reshape(size, spinors, -1))
        image_Gn += beta_Gp @ weight_Pn.reshape(beta_Gp.shape[1], flat_Gn.shape[1])
        self.flops += flat_Gn.shape[1] * (each + 16.0 * beta_Gp.size)
        return image_Gn.reshape(columns.shape)

    def scalar_matrix(self, size: int | None = None) -> Array:
        """H without spin-orbit coupling, among the shortest plane waves or all.

        It is in single precision and in `gauge`.
        """
        beta_Gp = self.beta_Gp[:size]
        phase_G = self.gauge()[:size]
        scalar_GG = self.local.field.matrix(self.miller_Gi[:size], np.complex64)
        coupled_Gp = (beta_Gp @ self._scalar_coupling).astype(np.complex64)
        scalar_GG += coupled_Gp @ beta_Gp.conj().T.astype(np.complex64)
        scalar_GG[np.diag_indices(len(scalar_GG))] += self.kinetic_G[:size]
        self.flops += 8.0 * scalar_GG.size * beta_Gp.shape[1]
        if self.centre is None:
            return scalar_GG
        scalar_GG *= phase_G.conj()[:, None]
        scalar_GG *= phase_G
        return np.ascontiguousarray(scalar_GG.real)

    def gauge(self) -> Array:
        """Phases of the plane waves, which make the scalar matrix real if there is inversion."""
        centre = np.zeros(3) if self.centre is None else self.centre
        return np.exp(-2j * np.pi * self.miller_Gi @ centre).astype(np.complex64)

    def gauged_projectors(self) -> Array:
        """β[G, p] in the precision and the gauge of `scalar_matrix`."""
        return (self.beta_Gp * self.gauge().conj()[:, None]).astype(np.complex64)

    def precondition(self, residuals: Array, columns: Array) -> Array:
        """The kinetic preconditioner of Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989)."""
        kinetic = np.repeat(self.kinetic_G, self.spinors).astype(columns.real.dtype)
        own_n = kinetic @ (columns.real**2 + columns.imag**2)
        x = kinetic[:, None] / (1.5 * np.maximum(own_n, 0.3))
        series = 27 + x * (18 + x * (12 + 8 * x))
        return residuals * (series / (series + 16 * np.square(x * x)))
