"""The non-local and spin-orbit part of the ions' potential, E = Σ f ⟨ψ|β⟩ D ⟨β|ψ⟩.

For each atom and angular momentum D = h + k L·S (Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58,
3641 (1998)). Potentials that come by j = l ± 1/2 are brought to that form when they are read.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.states import States
from gwase.dft.eigen.algebra import adjoint_product
from gwase.dft.harmonics import solid_harmonic_gradients, solid_harmonics
from gwase.dft.terms.term import Term
from gwase.pseudo.potential import Potential


class Projectors(Term):
    """The projectors β of all atoms, and their `coupling` D over (projector, spinor).

    Scalar states get the spin average of D, which is D without L·S.
    """

    def __init__(
        self, crystal: Crystal, potentials: dict[str, Potential], cutoff: float, spinors: int
    ) -> None:
        self.crystal = crystal
        self.spinors = spinors
        self._shapes = {
            symbol: [
                (c.l, potential.form_factors(c, np.sqrt(2 * cutoff))) for c in potential.channels
            ]
            for symbol, potential in potentials.items()
        }
        channels = [
            (a, c) for a, symbol in enumerate(crystal.symbols) for c in potentials[symbol].channels
        ]
        self.atom_p = np.array(
            [a for a, c in channels for _ in range(len(c.h_ij) * (2 * c.l + 1))], int
        )
        empty = np.zeros((0, 0), complex)
        self.spin_orbit = block_diag(empty, *(c.spin_orbit(spinors) for _, c in channels))
        self.coupling = block_diag(empty, *(c.matrix(spinors) for _, c in channels))

    def with_coupling(self, coupling: Array) -> "Projectors":
        """Return the same projectors with another D."""
        other = copy(self)
        other.coupling = coupling
        return other

    def of_channel(self, channel: int) -> "Projectors":
        """Return the projectors for the scalar states of one spin, if D does not mix the two."""
        other = self.with_coupling(self.coupling[channel::2, channel::2])
        other.spinors = 1
        return other

    def at(self, vector_Gi: Array) -> Array:
        """Return β[G, p] at the wave vectors k + G."""
        return np.hstack(list(map(self.by_atom(vector_Gi), range(len(self.crystal.symbols)))))

    def by_atom(self, vector_Gi: Array, gradient: bool = False) -> Callable[[int], Array]:
        """Return a function from an atom to its β[G, p], or to the gradient [c, G, p] by k.

        The gradient leaves out the atom's phase, whose part cancels between |β⟩ and ⟨β|.
        """
        vector_Gc = vector_Gi @ self.crystal.reciprocal
        length_G = np.linalg.norm(vector_Gc, axis=1)
        direction_cG = vector_Gc.T / np.maximum(length_G, 1e-12)
        harmonics = {
            l: solid_harmonics(l, vector_Gc) for shapes in self._shapes.values() for l, _ in shapes
        }
        lead = (3, len(length_G)) if gradient else (len(length_G),)
        centred = {}
        for symbol, shapes in self._shapes.items():
            parts = [np.zeros((*lead, 0))]
            for l, spline in shapes:
                radial_Gi = spline(length_G)[:, :, None]
                part = radial_Gi * harmonics[l][:, None]
                if gradient:
                    slope_Gim = spline(length_G, 1)[:, :, None] * harmonics[l][:, None]
                    part = direction_cG[..., None, None] * slope_Gim
                    part += radial_Gi * solid_harmonic_gradients(l, vector_Gc)[:, :, None]
                parts.append(part.reshape(*lead, -1))
            centred[symbol] = np.concatenate(parts, axis=-1)

        def of_atom(a: int) -> Array:
            phase_G = np.exp(-2j * np.pi * vector_Gi @ self.crystal.position_ai[a])
            phase_G /= np.sqrt(self.crystal.volume)
            return centred[self.crystal.symbols[a]] * phase_G[:, None]

        return of_atom

    def overlaps(self, states: States) -> Array:
        """Return ⟨β|ψ⟩ as [(p, s), n]."""
        of_atom = self.by_atom(states.miller_Gi + states.k)
        atoms = range(len(self.crystal.symbols))
        return np.vstack([project(of_atom(a), states.coeff_Gsn) for a in atoms])

    def slopes(self, states: States) -> Array:
        """Return ⟨∂β/∂k|ψ⟩ as [c, (p, s), n]."""
        of_atom = self.by_atom(states.miller_Gi + states.k, gradient=True)
        atoms = range(len(self.crystal.symbols))
        return np.hstack([[project(x_Gp, states.coeff_Gsn) for x_Gp in of_atom(a)] for a in atoms])

    def orbital_forces(self, weighted: States) -> Array:
        """Return the forces -2 Re Σ ⟨ψ|∂β/∂R⟩ D ⟨β|ψ⟩ as [atom, c].

        The states carry the root of their weight. The derivative by the position of an atom
        multiplies its β by -i(k + G).
        """
        vector_Gc = (weighted.miller_Gi + weighted.k) @ self.crystal.reciprocal
        of_atom = self.by_atom(weighted.miller_Gi + weighted.k)
        atom_P = np.repeat(self.atom_p, weighted.spinors)
        force_ac = np.zeros((len(self.crystal.symbols), 3))
        for a in range(len(force_ac)):
            beta_Gp = of_atom(a)
            coupling = self.coupling[np.ix_(atom_P == a, atom_P == a)]
            coupled_Pn = coupling @ project(beta_Gp, weighted.coeff_Gsn)
            for c, component_G in enumerate(vector_Gc.T):
                moved_Pn = project(-1j * component_G[:, None] * beta_Gp, weighted.coeff_Gsn)
                force_ac[a, c] = -2 * np.vdot(moved_Pn, coupled_Pn).real
        return force_ac


def project(beta_Gp: Array, coeff_Gsn: Array) -> Array:
    """Return ⟨β|ψ⟩ as [(p, s), n], in the precision of the states."""
    size, spinors, count = coeff_Gsn.shape
    dtype = coeff_Gsn.dtype if np.iscomplexobj(beta_Gp) else coeff_Gsn.real.dtype
    overlap_px = adjoint_product(beta_Gp.astype(dtype, copy=False), coeff_Gsn.reshape(size, -1))
    return overlap_px.reshape(beta_Gp.shape[1] * spinors, count)
