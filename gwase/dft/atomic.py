"""Spherical functions centred on the atoms, as Fourier series."""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.pseudo.potential import Potential

Shape = Callable[[Potential, Array], Array]


class AtomicField:
    """f(G) = Σ_a f_a(|G|) exp(-iG·R_a) / V, where `shape` gives f_a from the atom's potential."""

    def __init__(self, space: FieldSpace, potentials: dict[str, Potential], shape: Shape) -> None:
        self._space = space
        length_G = np.sqrt(space.square_G)
        self._shapes = {
            symbol: shape(potential, length_G) / space.crystal.volume
            for symbol, potential in potentials.items()
        }
        self.value_G = sum(map(self._of_atom, range(len(space.crystal.symbols))), np.zeros(1))

    def weighted(self, weight_ax: Array) -> Array:
        """Return Σ_a weight[a, x] f_a(|G|) exp(-iG·R_a) / V as [x, G]."""
        parts = (np.outer(weight_x, self._of_atom(a)) for a, weight_x in enumerate(weight_ax))
        return np.asarray(sum(parts))

    def forces(self, partner_G: Array) -> Array:
        """Return the forces -∂E/∂R_a of the energy E = ∫ partner(r) f(r) d³r."""
        space = self._space
        slope_ac = [
            (partner_G.conj() * self._of_atom(a)).imag @ space.vector_Gc
            for a in range(len(space.crystal.symbols))
        ]
        return -space.crystal.volume * np.array(slope_ac)

    def _of_atom(self, a: int) -> Array:
        crystal = self._space.crystal
        phase_G = np.exp(-2j * np.pi * (self._space.miller_Gi @ crystal.position_ai[a]))
        return self._shapes[crystal.symbols[a]] * phase_G
