"""One type for all norm-conserving potentials, and its Fourier transforms."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf, factorial2, spherical_jn

from gwase.arrays import Array
from gwase.atom.shells import Wave, waves
from gwase.crystal.symmetry.operations import PAULI

# Far tails of tabulated potentials hold only the generator's noise. Quantum ESPRESSO cuts here too.
_LOCAL_RADIUS = 10.0
_STEP = 0.025
Projector = tuple[int, float | None, Array]  # l, j, r β(r)


class Provenance(Enum):
    """Whose work a potential is, as far as its file tells."""

    GENERATED = auto()  # by gwase
    HGH = auto()
    ONCV = auto()
    PSEUDODOJO = auto()
    UNKNOWN = auto()


@dataclass(frozen=True, eq=False)
class Channel:
    """The operator Σ_ij |β_i⟩ (h_ij + k_ij L·S) ⟨β_j| of one l. `beta_ir` holds r β(r)."""

    l: int
    beta_ir: Array
    h_ij: Array
    k_ij: Array

    @classmethod
    def by_j(cls, l: int, beta_ir: Array, matrices: Mapping[Wave, Array]) -> "Channel":
        """The projector on j = l ± 1/2 is (j + 1/2 ± 2 L·S) / (2l + 1)."""
        h_ij = np.asarray(sum(wave.share * x_ij for wave, x_ij in matrices.items()))
        larger_ij, smaller_ij = (matrices[waves(l)[i]] for i in (0, -1))
        return cls(l, beta_ir, h_ij, (larger_ij - smaller_ij) / (l + 0.5))

    def matrix(self, spinors: int) -> Array:
        """Over (i, m, spinor). Scalar states get the mean over spin, which has no L·S."""
        return np.kron(self.h_ij, np.eye((2 * self.l + 1) * spinors)) + self.spin_orbit(spinors)

    def spin_orbit(self, spinors: int) -> Array:
        """The part k L·S of that matrix."""
        l = self.l
        m = np.arange(-l, l + 1)
        if spinors == 1:
            return np.kron(self.k_ij, np.zeros((len(m), len(m))))
        raising = np.diag(np.sqrt(l * (l + 1) - m[:-1] * (m[:-1] + 1)), -1)
        momentum = ((raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m))
        return np.kron(self.k_ij, sum(np.kron(x, pauli / 2) for x, pauli in zip(momentum, PAULI)))


@dataclass(frozen=True, eq=False)
class Orbital:
    """A shell of the pseudo-atom, named like "3d". `radial_r` holds r φ(r)."""

    name: str
    l: int
    electrons: float
    radial_r: Array


@dataclass(frozen=True, eq=False)
class Potential:
    """Radial functions on a mesh with integration weights, in Hartree atomic units."""

    symbol: str
    charge: float
    functional: str  # gwase's name for it, or the file's own for one that gwase lacks
    source: str
    radius_r: Array
    weight_r: Array
    local_r: Array
    channels: tuple[Channel, ...]
    relativistic: bool
    core_r: Array | None = None  # density of the core correction
    valence_r: Array | None = None  # 4πr² times the atom's valence density
    cutoff_hint: float | None = None
    parameters: str | None = (
        None  # of an analytic potential, whose tables depend on the machine in the last bit
    )
    orbitals: tuple[Orbital, ...] = ()  # which only DFT+U reads, and puts in its own key
    provenance: Provenance = Provenance.UNKNOWN

    @cached_property
    def digest(self) -> str:
        """Changes with the content, and not with the file's name or layout."""
        if self.parameters is not None:
            return hashlib.sha256(self.parameters.encode()).hexdigest()
        arrays = [self.radius_r, self.local_r, np.array([self.charge]), self.core_r, self.valence_r]
        arrays += [a for c in self.channels for a in (np.array([c.l]), c.beta_ir, c.h_ij, c.k_ij)]
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays if a is not None)).hexdigest()

    def as_key(self) -> str:
        return self.digest

    @property
    def local_reach(self) -> float:
        """The radius beyond which the local potential is that of a point charge."""
        return min(float(self.radius_r[-1]), _LOCAL_RADIUS)

    def without_spin_orbit(self) -> "Potential":
        return replace(self, channels=tuple(replace(c, k_ij=0 * c.k_ij) for c in self.channels))

    def local(self, length_G: Array) -> Array:
        """∫V(r) exp(-iG·r) d³r; at G = 0 without the divergent Coulomb part."""
        r = self.radius_r
        short_r = (r * self.local_r + self.charge * erf(r)) * r * (r <= _LOCAL_RADIUS)
        square_G = np.where(length_G < 1e-9, 1, length_G**2)
        tail_G = np.where(length_G < 1e-9, -0.25, np.exp(-square_G / 4) / square_G)
        return (
            self._transform(short_r, 0, length_G.max())(length_G) - 4 * np.pi * self.charge * tail_G
        )

    def core(self, length_G: Array) -> Array:
        if self.core_r is None:
            return np.zeros_like(length_G)
        weighted_r = self.core_r * self.radius_r**2 * (self.radius_r <= _LOCAL_RADIUS)
        return self._transform(weighted_r, 0, length_G.max())(length_G)

    def valence(self, length_G: Array) -> Array:
        """A first guess of the valence density."""
        if self.valence_r is None or not self.valence_r.any():
            return self.charge / (1 + length_G**2 / 3) ** 4
        spline = self._transform(self.valence_r, 0, length_G.max())
        return spline(length_G) * self.charge / spline(0.0)

    def form_factors(self, channel: Channel, limit: float) -> CubicSpline:
        """4π ∫ β_i(r) j_l(Kr) r² dr / K^l as functions [K, i] up to `limit`."""
        return self._transform(channel.beta_ir * self.radius_r, channel.l, limit)

    def _transform(self, function_ir: Array, l: int, limit: float) -> CubicSpline:
        size_r = abs(np.atleast_2d(function_ir)).max(axis=0)
        used = size_r > 1e-14 * size_r.max()
        r = self.radius_r[used]
        length = np.arange(0, limit + 8 * _STEP, _STEP)
        x = np.outer(length[1:], r)
        bessel = np.sinc(x / np.pi) if l == 0 else spherical_jn(l, x) / length[1:, None] ** l
        kernel = np.vstack([r**l / factorial2(2 * l + 1), bessel]) * self.weight_r[used]
        values = 4 * np.pi * kernel @ function_ir[..., used].T
        return CubicSpline(length, values, bc_type=((1, np.zeros(values.shape[1:])), "not-a-knot"))


def simpson_weights(step_r: Array) -> Array:
    """Integration weights from dr/di."""
    weight_r = np.where(np.arange(len(step_r)) % 2, 4 / 3, 2 / 3) * step_r
    weight_r[0] /= 2
    return weight_r


def channels_of(projectors: list[Projector], d_ij: Array, mesh: int) -> tuple[Channel, ...]:
    """The projector on j = l ± 1/2 is (j + 1/2 ± 2 L·S) / (2l + 1)."""
    channels = []
    for l in sorted({l for l, _, _ in projectors}):
        members = [i for i, projector in enumerate(projectors) if projector[0] == l]
        beta_ir = np.zeros((len(members), mesh))
        scalar_i = np.ones(len(members))
        spin_i = np.zeros(len(members))
        for row, (_, j, beta_r) in enumerate(projectors[i] for i in members):
            beta_ir[row, : len(beta_r)] = beta_r[:mesh]
            if j is not None and l > 0:
                if abs(abs(j - l) - 0.5) > 1e-6:
                    raise ValueError(f"j = {j} does not belong to l = {l}")
                scalar_i[row] = (j + 0.5) / (2 * l + 1)
                spin_i[row] = 4 * (j - l) / (2 * l + 1)
        block_ij = d_ij[np.ix_(members, members)]
        channels.append(
            Channel(l, beta_ir, scalar_i[:, None] * block_ij, spin_i[:, None] * block_ij)
        )
    return tuple(channels)
