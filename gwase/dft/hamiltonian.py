"""The Kohn-Sham Hamiltonian at one k-point, as an operator and as a matrix."""

from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field
from gwase.crystal.transform import compiled
from gwase.dft.algebra import Algebra, PairedAlgebra, product
from gwase.dft.gauge import GaugedProjectors, PlaneWaves, gauge, real_projectors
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
    """Vectors are columns over (G, s), about the centre of inversion if there is one."""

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
        self.k = k
        self.spinors = spinors
        self.is_real = centre is not None  # without spin-orbit coupling
        self.algebra = PairedAlgebra() if self.is_real and spinors == 2 else Algebra()
        self.miller_Gi = projectors.crystal.sphere(k, cutoff)
        self.kinetic_G = kinetic.diagonal(self.miller_Gi + k)
        self.order = len(self.miller_Gi) * spinors
        self._local = local
        self._centre = centre
        phase_G = gauge(self.miller_Gi, centre) if centre is not None and centre.any() else None
        self.waves = PlaneWaves(k, self.miller_Gi, phase_G)
        if centre is None:
            beta_Gp = projectors.at(self.miller_Gi + k)
            self._nonlocal = GaugedProjectors(beta_Gp, projectors.coupling, projectors.spin_orbit)
        else:
            self._nonlocal = real_projectors(projectors, self.miller_Gi, k, centre)
        self.spin_orbit = self._nonlocal.spin_orbit
        scalar = (self._nonlocal.coupling - self.spin_orbit)[::spinors, ::spinors]
        self._scalar_coupling = scalar.real if self.is_real else scalar
        self._local_GG: Array | None = None

    def count(self, flops: float) -> None:
        self.algebra.flops += flops

    @cached_property
    def beta_Gp(self) -> Array:
        """The projectors in single precision."""
        return self._nonlocal.beta_Gp.astype(np.float32 if self.is_real else np.complex64)

    def __call__(self, columns: Array) -> Array:
        return self._apply(columns, self._nonlocal.coupling, self.spinors)

    def scalar(self, value_Gn: Array) -> Array:
        """H without spin-orbit coupling, on scalar functions. Real ones go two at a time."""
        if np.iscomplexobj(value_Gn):
            return self._apply(value_Gn, self._scalar_coupling, 1)
        count = value_Gn.shape[1]
        paired_Gx = np.pad(value_Gn, ((0, 0), (0, count % 2))) if count % 2 else value_Gn
        image_Gx = self.scalar(np.ascontiguousarray(paired_Gx).view(np.complex64))
        return image_Gx.view(np.float32)[:, :count]

    def scalar_matrix(self, size: int | None = None) -> Array:
        """H without spin-orbit coupling in single precision, among the shortest waves or all."""
        beta_Gp = self.beta_Gp[:size]
        scalar_GG = self._local_matrix(size, np.complex64)
        scalar_GG += (beta_Gp @ self._scalar_coupling.astype(beta_Gp.dtype)) @ beta_Gp.conj().T
        scalar_GG[np.diag_indices(len(scalar_GG))] += self.kinetic_G[:size]
        self.count((2.0 if self.is_real else 8.0) * scalar_GG.size * beta_Gp.shape[1])
        return scalar_GG

    def precondition(self, residuals: Array, columns: Array) -> Array:
        """The kinetic preconditioner of Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989)."""
        residuals = np.ascontiguousarray(residuals)
        kinetic = np.repeat(self.kinetic_G, self.spinors).astype(columns.real.dtype)
        _precondition(residuals, np.ascontiguousarray(columns), kinetic)
        return residuals

    def _apply(self, columns: Array, coupling: Array, spinors: int) -> Array:
        dtype = columns.dtype
        size = len(self.miller_Gi)
        flat_Gn = np.ascontiguousarray(columns).reshape(size, -1)
        image_Gn = self._apply_local(flat_Gn)
        image_Gn += self.kinetic_G.astype(flat_Gn.real.dtype)[:, None] * flat_Gn
        beta_Gp = self.beta_Gp if dtype == np.complex64 else self._nonlocal.beta_Gp
        weight_Pn = coupling.astype(dtype) @ project(beta_Gp, flat_Gn.reshape(size, spinors, -1))
        image_Gn += product(beta_Gp, weight_Pn.reshape(beta_Gp.shape[1], flat_Gn.shape[1]))
        self.count(flat_Gn.shape[1] * (8.0 if self.is_real else 16.0) * beta_Gp.size)
        return image_Gn.reshape(columns.shape)

    def _apply_local(self, flat_Gn: Array) -> Array:
        dtype = flat_Gn.dtype
        if len(flat_Gn) < _SMALL_BASIS:
            if self._local_GG is None or self._local_GG.real.dtype != flat_Gn.real.dtype:
                self._local_GG = self._local_matrix(None, dtype.type)
            self.count((4.0 if self.is_real else 8.0) * len(flat_Gn) * flat_Gn.size)
            return product(self._local_GG, flat_Gn)
        self.count(2 * self._local.box.flops(self.miller_Gi) * flat_Gn.shape[1])
        if self.waves.phase_G is None:
            return self._local(flat_Gn, self.miller_Gi)
        phase_G = self.waves.phase_G.astype(dtype)[:, None]
        image_Gn = self._local(flat_Gn * phase_G, self.miller_Gi)
        image_Gn *= phase_G.conj()
        return image_Gn

    def _local_matrix(self, size: int | None, dtype: type) -> Array:
        field = self._local.field
        if self._centre is None:
            return field.matrix(self.miller_Gi[:size], dtype)
        value_G = (field.value_G * gauge(field.miller_Gi, self._centre).conj()).real
        return Field(field.miller_Gi, value_G).matrix(
            self.miller_Gi[:size], np.finfo(dtype).dtype.type
        )


@compiled
def _precondition(residuals: Array, columns: Array, kinetic: Array) -> None:
    real = kinetic.dtype.type
    own_n = np.zeros(columns.shape[1])
    for G in range(len(kinetic)):
        for n in range(len(own_n)):
            own_n[n] += kinetic[G] * (columns[G, n].real ** 2 + columns[G, n].imag ** 2)
    scale_n = (1 / (1.5 * np.maximum(own_n, 0.3))).astype(kinetic.dtype)
    for G in range(len(kinetic)):
        for n in range(len(own_n)):
            x = kinetic[G] * scale_n[n]
            series = real(27) + x * (real(18) + x * (real(12) + real(8) * x))
            residuals[G, n] *= series / (series + real(16) * (x * x) * (x * x))
