"""The dipole correction, which frees a layer from the field of its periodic images.

The other electrostatic terms are those of a stack of layers. Between those the waves with K∥ ≠ 0
die out as exp(-K∥ z), and what is left is the field of the dipole p of a cell. So the energy gains

    E = 2π p²/V

(Bengtsson, Phys. Rev. B 59, 12301 (1999)), and the potential a sawtooth whose step lies in the
vacuum. The density need only fit into the height, and not into half of it.
"""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.crystal.layer import Layer
from gwase.dft.scf.density import Density
from gwase.dft.terms.term import Evaluated, Term

_STEP_WIDTH = 0.6  # bohr: smooth enough for any cutoff of the states above 40 eV


class OpenBoundary(Term):
    """The dipole correction of a layer, as a term of the energy."""

    def __init__(self, space: FieldSpace, layer: Layer, charge_a: Array) -> None:
        self._volume = space.crystal.volume
        self._layer = layer
        self._charge_a = charge_a
        along_G = layer.along_normal(space.miller_Gi)
        planar_G = ~layer.in_plane(space.miller_Gi).any(axis=1)
        edge = (layer.centre + 0.5) * layer.height
        # The mean over a plane at the step, and the height above the centre, as Fourier series.
        self._at_edge_G = planar_G * np.exp(1j * along_G * edge - (_STEP_WIDTH * along_G) ** 2 / 2)
        self._height_G = 1j * self._at_edge_G.conj() / np.where(along_G == 0, np.inf, along_G)

    def dipole(self, density_G: Array) -> float:
        """Return the dipole of a cell along the normal, with the electrons counted as positive."""
        layer = self._layer
        ions = self._charge_a @ (layer.position_a - layer.centre) * layer.height
        return float(self._volume * np.vdot(self._height_G, density_G).real - ions)

    def evaluate(self, density: Density) -> Evaluated:
        dipole = self.dipole(density.charge_G)
        slope = 4 * np.pi * dipole / self._volume
        return Evaluated(slope * dipole / 2, slope * self._height_G)

    def forces(self, density: Density) -> Array:
        slope = 4 * np.pi * self.dipole(density.charge_G) / self._volume
        return slope * np.outer(self._charge_a, self._layer.normal_c)

    def vacuum_levels(self, density_G: Array, periodic_G: Array) -> tuple[float, float]:
        """Return the vacuum levels below and above, given the stack's electrostatic potential."""
        middle = float((self._at_edge_G @ periodic_G).real)
        step = 4 * np.pi * self.dipole(density_G) * self._layer.height / self._volume
        return middle - step / 2, middle + step / 2
