"""The free carriers of a metal, from sums over its Fermi surface."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean, multiplets
from gwase.crystal.states import States
from gwase.crystal.symmetry.tensors import symmetrized_tensor
from gwase.crystal.zone.kpoints import Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.dft.filling import Filling, Gaussian, fermi_level, gaussian
from gwase.electrons.bands import Bands
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.parallel.team import Team

# A level is smeared by this share of how far it moves between grid points, if that exceeds the
# smearing of the ground state (Yates et al., Phys. Rev. B 75, 195121 (2007)).
_ADAPTIVE_SHARE = 0.5


@dataclass(frozen=True)
class FreeCarriers:
    """The intraband response: the squares of the Thomas-Fermi vector and the plasma frequency."""

    thomas_fermi: float
    plasma_cc: Array

    def __call__(self, plasma_j: Array, length_rj: Array, z: complex) -> Array:
        """The intraband term of ε(q, z), as one pole that joins its two limits.

        Those are κ²/q² when static and -ω_p²/z² when fast.

        `plasma_j` is ω_p² along each direction j, and `length_rj` are the lengths of the q in that
        direction.
        """
        return 1 / (length_rj**2 / self.thomas_fermi - z**2 / np.maximum(plasma_j, 1e-30))


@dataclass(frozen=True)
class Velocities:
    """The levels of one k-point, and v⊗v of each as the mean over its multiplet."""

    energy_n: Array
    square_ncd: Array

    @classmethod
    def of(cls, mean_field: MeanField, states: States) -> "Velocities":
        labels = multiplets(states.energy_n)
        velocity_cnm = mean_field.velocity(states, states) * (labels[:, None] == labels)
        square_ncd = np.einsum("cnm,dnm->ncd", velocity_cnm, velocity_cnm.conj()).real
        return cls(states.energy_n, multiplet_mean(states.energy_n, square_ncd))


def free_carriers(
    found_p: list[Velocities], stars: Stars, sampling: Sampling, filling: Filling
) -> FreeCarriers:
    """κ² = (4π/V) Σ_kn w_k δ(ε - μ), and ω_p² = (4π/V) Σ_kn w_k δ(ε - μ) v⊗v.

    μ is where the levels hold the electrons with the same widths that δ has. So it lies among
    the levels on any grid, however small the smearing.
    """
    assert isinstance(filling, Gaussian)
    energy_x = np.concatenate([found.energy_n for found in found_p])
    square_xcd = np.concatenate([found.square_ncd for found in found_p])
    weight_x = np.repeat(stars.weight_p, [len(found.energy_n) for found in found_p])
    speed_x = np.sqrt(np.trace(square_xcd, axis1=1, axis2=2))
    width_x = np.maximum(filling.width, _ADAPTIVE_SHARE * sampling.spacing * speed_x)
    bands = filling.electrons / filling.capacity
    fermi = fermi_level(energy_x[:, None], weight_x, width_x[:, None], bands, filling.fermi)
    surface_x = weight_x * gaussian(energy_x - fermi, width_x)
    surface_x *= 4 * np.pi * filling.capacity / sampling.crystal.volume
    plasma_cc = symmetrized_tensor(
        np.tensordot(surface_x, square_xcd, 1), sampling.symmetry.tensor_rotations
    )
    return FreeCarriers(max(float(surface_x.sum()), 1e-30), plasma_cc)


def free_carriers_of(bands: Bands, sampling: Sampling, team: Team) -> FreeCarriers:
    """The `free_carriers` of the low bands of a grid."""

    def one(p: int) -> Velocities:
        return Velocities.of(bands.mean_field, bands.orbitals.low(p))

    found_p = team.map(one, range(len(bands.stars)))
    return free_carriers(found_p, bands.stars, sampling, bands.occupations.filling)
