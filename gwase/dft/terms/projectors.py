"""The non-local and spin-orbit part of the ions' potential, E = Σ f ⟨ψ|β⟩ D ⟨β|ψ⟩.

For each atom and angular momentum D = h + k L·S (Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58,
3641 (1998)). Potentials that come by j = l ± 1/2 are brought to that form when they are read.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.states import States
from gwase.dft.eigen.algebra import adjoint_product
from gwase.dft.harmonics import solid_harmonic_gradients, solid_harmonics
from gwase.dft.terms.term import Term
from gwase.kernels.plane_waves import outer_products, phases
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
        self.order_p = np.array(
            [m for _, c in channels for _ in c.h_ij for m in range(-c.l, c.l + 1)], int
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

    def at(self, miller_Gi: Array, k: Array, centre: Array | None = None) -> Array:
        """Return β[G, p] at the wave vectors k + G, with phases that refer to any `centre`."""
        centred = self._centred(miller_Gi + k)
        beta_Gp = np.empty((len(miller_Gi), len(self.atom_p)), complex)
        start = 0
        for symbol, position in zip(self.crystal.symbols, self.crystal.position_ai):
            own = slice(start, start + centred[symbol].shape[1])
            phase_G = phases(miller_Gi, position if centre is None else position - centre)
            np.multiply(centred[symbol], phase_G[:, None], out=beta_Gp[:, own])
            start = own.stop
        return beta_Gp

    def _centred(
        self, vector_Gi: Array, dtype: Any = complex, gradient: bool = False
    ) -> dict[str, Array]:
        """Return the β[G, p] of each element at the origin, or with their gradient by k, [4, G, p].

        An atom's β has the phase exp(-iG·R) as well. Its part exp(-ik·R), and so the gradient of
        that, cancels between |β⟩ and ⟨β|.
        """
        vector_Gc = vector_Gi @ self.crystal.reciprocal
        length_G = np.linalg.norm(vector_Gc, axis=1)
        direction_Gc = vector_Gc / np.maximum(length_G, 1e-12)[:, None]
        harmonics = {}
        for l in {l for shapes in self._shapes.values() for l, _ in shapes}:
            slopes = solid_harmonic_gradients(l, vector_Gc) if gradient else ()
            harmonics[l] = np.array([solid_harmonics(l, vector_Gc), *slopes]) / np.sqrt(
                self.crystal.volume
            )
        centred = {}
        for symbol, shapes in self._shapes.items():
            size_l = [spline.c.shape[2] * (2 * l + 1) for l, spline in shapes]
            centred[symbol] = np.empty((1 + 3 * gradient, len(length_G), sum(size_l)), dtype)
            for (l, spline), start in zip(shapes, np.cumsum([0, *size_l])):
                radial_Gi = spline(length_G)
                slope_Gi = spline(length_G, 1) if gradient else radial_Gi
                outer_products(
                    radial_Gi, slope_Gi, direction_Gc, harmonics[l], start, centred[symbol]
                )
        return centred if gradient else {symbol: x_1Gp[0] for symbol, x_1Gp in centred.items()}

    def by_atom(
        self, states: States, atoms: Iterable[int] | None = None, gradient: bool = False
    ) -> Iterator[Array]:
        """Yield what `_centred` gives for each atom, with its phases, in the states' precision."""
        dtype = states.coeff_Gsn.dtype
        centred = self._centred(states.miller_Gi + states.k, dtype, gradient)
        for a in range(len(self.crystal.symbols)) if atoms is None else atoms:
            phase_G = phases(states.miller_Gi, self.crystal.position_ai[a]).astype(dtype)
            yield centred[self.crystal.symbols[a]] * phase_G[:, None]

    def overlaps(self, states: States) -> Array:
        """Return ⟨β|ψ⟩ as [(p, s), n]."""
        return np.vstack([project(x_Gp, states.coeff_Gsn) for x_Gp in self.by_atom(states)])

    def with_slopes(self, sets: list[States]) -> list[Array]:
        """Return ⟨β|ψ⟩ and ⟨∂β/∂k|ψ⟩ as [4, (p, s), n], for sets of states on the same waves."""
        found = [
            [np.array([project(x_Gp, states.coeff_Gsn) for x_Gp in beta_4Gp]) for states in sets]
            for beta_4Gp in self.by_atom(sets[0], gradient=True)
        ]
        return [np.hstack(of_atoms) for of_atoms in zip(*found)]

    def orbital_forces(self, weighted: States) -> Array:
        """Return the forces -2 Re Σ ⟨ψ|∂β/∂R⟩ D ⟨β|ψ⟩ as [atom, c].

        The states carry the root of their weight. The derivative by the position of an atom
        multiplies its β by -i(k + G).
        """
        vector_Gc = (weighted.miller_Gi + weighted.k) @ self.crystal.reciprocal
        atom_P = np.repeat(self.atom_p, weighted.spinors)
        force_ac = np.zeros((len(self.crystal.symbols), 3))
        for a, beta_Gp in enumerate(self.by_atom(weighted)):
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
