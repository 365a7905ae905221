"""The Kohn-Sham Hamiltonian at one k-point, as an operator and as a matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import Field
from gwase.dft.eigen.algebra import Algebra, PairedAlgebra, product
from gwase.dft.eigen.gauge import GaugedProjectors, PlaneWaves, gauge, real_projectors
from gwase.dft.local_potential import LocalPotential, SpinPotential
from gwase.dft.terms.kinetic import Kinetic
from gwase.dft.terms.projectors import Projectors, project
from gwase.kernels.preconditioner import mean_kinetic, precondition_in_place
from gwase.parallel.columns import Columns, MemoryLimit
from gwase.parallel.rows import ALONE, Rows

# Below this many plane waves a matrix applies the local potential faster than transforms do.
_SMALL_BASIS = 800


class Hamiltonian:
    """The Kohn-Sham Hamiltonian at one k-point.

    It is a scalar part, plus |β⟩ `spin_coupling` ⟨β|, plus B·σ with the three `fields` of a magnet.
    It acts on columns over (G, s), whose coefficients refer to the `centre` of inversion if there
    is one. Each rank of a group has its `rows` of the plane waves G, and of every matrix.
    """

    def __init__(
        self,
        k: Array,
        cutoff: float,
        kinetic: Kinetic,
        local: LocalPotential,
        projectors: Projectors,
        centre: Array | None,
        rows: Rows = ALONE,
    ) -> None:
        self.k = k
        self.spinors = spinors = projectors.spinors
        self._local = local
        self._scalar, *self.fields = local.parts if isinstance(local, SpinPotential) else [local]
        self.is_real = centre is not None  # true of the scalar part and of the fields
        paired = self.is_real and spinors == 2 and not self.fields
        self.algebra = PairedAlgebra(rows) if paired else Algebra(rows)
        self.rows = rows
        self.miller_Gi = projectors.crystal.sphere(k, cutoff)
        self.kinetic_G = kinetic.diagonal(self.miller_Gi + k)
        self.own_kinetic_G = rows.mine(self.kinetic_G)
        self.order = len(self.miller_Gi) * spinors
        self._centre = centre
        phase_G = gauge(self.miller_Gi, centre) if centre is not None and centre.any() else None
        self.waves = PlaneWaves(k, self.miller_Gi, phase_G)
        own_Gi = rows.mine(self.miller_Gi)
        if centre is None:
            self._nonlocal = GaugedProjectors(projectors.at(own_Gi, k), projectors.coupling)
        else:
            self._nonlocal = real_projectors(projectors, own_Gi, k, centre)
        coupling = self._nonlocal.coupling
        scalar = np.mean([coupling[s::spinors, s::spinors] for s in range(spinors)], axis=0)
        self._scalar_coupling = scalar.real if self.is_real else scalar
        self.spin_coupling = coupling - np.kron(self._scalar_coupling, np.eye(spinors))
        self._local_GG: Array | None = None

    def count(self, flops: float) -> None:
        """Add to the tally of floating-point operations."""
        self.algebra.flops += flops

    def columns(self, room: MemoryLimit, dtype: Any) -> Columns:
        """Return a set of columns for its states, which is still empty."""
        return Columns(room, self.spinors * len(self.own_kinetic_G), np.dtype(dtype))

    def within(self, room: MemoryLimit) -> MemoryLimit:
        """Return the memory limit under which all ranks of a group cut its columns alike."""
        return (
            replace(room, rows=-(-self.order // self.rows.comm.size))
            if self.rows.are_shared
            else room
        )

    @cached_property
    def beta_Gp(self) -> Array:
        """The projectors in single precision."""
        return self._nonlocal.beta_Gp.astype(np.float32 if self.is_real else np.complex64)

    def __call__(self, columns: Array) -> Array:
        return self._apply(columns, self._local, self._nonlocal.coupling, self.spinors)

    def roughly(self, columns: Array) -> Array:
        """Apply H with its local potential on a coarse box, which errs by about a percent."""
        return self._apply(columns, self._local.coarse, self._nonlocal.coupling, self.spinors)

    def scalar(self, value_Gn: Array) -> Array:
        """Apply the scalar part of H to scalar functions."""
        return _in_pairs(lambda x: self._apply(x, self._scalar, self._scalar_coupling, 1), value_Gn)

    def times(self, field: LocalPotential, value_Gn: Array) -> Array:
        """Multiply scalar functions by one component of the magnetic field."""
        return _in_pairs(lambda x: self._transformed(field, x), value_Gn)

    def scalar_matrix(self, size: int | None = None) -> Array:
        """Return the scalar part of H in single precision, on the first `size` waves or on all."""
        size = size or len(self.kinetic_G)
        beta_Gp = self.beta_Gp[: self.rows.count(size)]
        scalar_GG = self._local_matrix(self._scalar, size, np.complex64)
        scalar_GG += (beta_Gp @ self._scalar_coupling.astype(beta_Gp.dtype)) @ self.rows.whole(
            beta_Gp
        ).conj().T
        scalar_GG[np.arange(len(scalar_GG)), self.rows.mine(np.arange(size))] += self.own_kinetic_G[
            : len(scalar_GG)
        ]
        self.count((2.0 if self.is_real else 8.0) * scalar_GG.size * beta_Gp.shape[1])
        return scalar_GG

    def field_matrices(self, size: int | None = None) -> list[Array]:
        """Return the matrix of each component of the magnetic field, as `scalar_matrix` does."""
        return [self._local_matrix(field, size, np.complex64) for field in self.fields]

    def kinetic_scales(self, columns: Array) -> Array:
        """For `precondition`: the inverse of the kinetic energy that is typical of each state."""
        kinetic = np.repeat(self.own_kinetic_G, self.spinors)
        mean_n = self.rows.total(mean_kinetic(np.ascontiguousarray(columns), kinetic))
        return 1 / (1.5 * np.maximum(mean_n, 0.3))

    def precondition(self, residuals: Array, scale_n: Array) -> Array:
        """The kinetic preconditioner of Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989)."""
        residuals = np.ascontiguousarray(residuals)
        real = residuals.real.dtype
        kinetic = np.repeat(self.own_kinetic_G, self.spinors).astype(real)
        precondition_in_place(residuals, scale_n.astype(real), kinetic)
        return residuals

    def _apply(self, columns: Array, local: LocalPotential, coupling: Array, spinors: int) -> Array:
        dtype = columns.dtype
        size = len(self.own_kinetic_G)
        flat_Gn = np.ascontiguousarray(columns).reshape(size, -1)
        image_Gn = self._apply_local(local, flat_Gn)
        image_Gn += self.own_kinetic_G.astype(flat_Gn.real.dtype)[:, None] * flat_Gn
        beta_Gp = self.beta_Gp if dtype == np.complex64 else self._nonlocal.beta_Gp
        weight_Pn = coupling.astype(dtype) @ self.rows.total(
            project(beta_Gp, flat_Gn.reshape(size, spinors, -1))
        )
        image_Gn += product(beta_Gp, weight_Pn.reshape(beta_Gp.shape[1], flat_Gn.shape[1]))
        self.count(flat_Gn.shape[1] * (8.0 if self.is_real else 16.0) * beta_Gp.size)
        return image_Gn.reshape(columns.shape)

    def _apply_local(self, local: LocalPotential, flat_Gn: Array) -> Array:
        if len(flat_Gn) >= _SMALL_BASIS or local is not self._scalar or self.rows.are_shared:
            return self._transformed(local, flat_Gn)
        if self._local_GG is None or self._local_GG.real.dtype != flat_Gn.real.dtype:
            self._local_GG = self._local_matrix(local, None, flat_Gn.dtype.type)
        self.count((4.0 if self.is_real else 8.0) * len(flat_Gn) * flat_Gn.size)
        return product(self._local_GG, flat_Gn)

    def _transformed(self, local: LocalPotential, flat_Gn: Array) -> Array:
        """Apply a potential in real space, for which a rank needs all rows of a few columns."""
        spinors = 2 if isinstance(local, SpinPotential) else 1
        whole_Gsn = self.rows.to_columns(flat_Gn.reshape(len(flat_Gn), spinors, -1))[1]
        self.count(2 * local.box.flops(self.miller_Gi) * whole_Gsn[0].size)
        phase_G = self.waves.phase_G
        if phase_G is not None:
            phase_G = phase_G.astype(flat_Gn.dtype)[:, None, None]
            whole_Gsn = whole_Gsn * phase_G
        image_Gsn = local(whole_Gsn, self.miller_Gi)
        if phase_G is not None:
            image_Gsn *= phase_G.conj()
        return self.rows.to_rows(image_Gsn).reshape(flat_Gn.shape)

    def _local_matrix(self, local: LocalPotential, size: int | None, dtype: type) -> Array:
        field = local.field
        if self._centre is not None:
            value_G = (field.value_G * gauge(field.miller_Gi, self._centre).conj()).real
            field, dtype = Field(field.miller_Gi, value_G), np.finfo(dtype).dtype.type
        comm = self.rows.comm
        return field.matrix(self.miller_Gi[:size], dtype, slice(comm.rank, None, comm.size))


def _in_pairs(operator: Callable[[Array], Array], value_Gn: Array) -> Array:
    """Apply a real operator to real functions two at a time, packed as one complex function."""
    if np.iscomplexobj(value_Gn):
        return operator(value_Gn)
    count = value_Gn.shape[1]
    paired_Gx = np.pad(value_Gn, ((0, 0), (0, count % 2))) if count % 2 else value_Gn
    image_Gx = operator(np.ascontiguousarray(paired_Gx).view(np.complex64))
    return image_Gx.view(np.float32)[:, :count]
