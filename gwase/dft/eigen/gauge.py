"""The origin at a centre of inversion, which makes the scalar Hamiltonian real."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.dft.terms.projectors import Projectors


@dataclass(frozen=True, eq=False)
class GaugedProjectors:
    """The projectors β and their coupling D, on plane waves that carry the phases of `gauge`."""

    beta_Gp: Array
    coupling: Array


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The plane waves of the solver's columns at one k-point.

    `phase_G` holds their phases from `gauge`, and is None if those are all 1.
    """

    k: Array
    miller_Gi: Array
    phase_G: Array | None

    def states(self, columns: Array, energy_n: Array, band_n: Array) -> States:
        """Return the columns as `States`, whose coefficients refer to the origin of the cell."""
        coeff_Gsn = np.ascontiguousarray(columns).reshape(len(self.miller_Gi), -1, len(band_n))
        if self.phase_G is not None:
            coeff_Gsn = coeff_Gsn * self.phase_G.astype(columns.dtype)[:, None, None]
        return States(self.k, self.miller_Gi, coeff_Gsn, energy_n, band_n)


def gauge(miller_Gi: Array, centre: Array) -> Array:
    """The phases that turn coefficients about the centre into those about the origin."""
    return np.exp(-2j * np.pi * miller_Gi @ centre)


def real_projectors(
    projectors: Projectors, miller_Gi: Array, k: Array, centre: Array
) -> GaugedProjectors:
    """Return real projectors B about the centre of inversion, with their coupling C D C†.

    The projectors of an atom and of its image span as many real functions: β = B C.
    """
    position_ai = projectors.crystal.position_ai
    miss_abi = position_ai[:, None] + position_ai - 2 * centre
    partner_a = abs(miss_abi - np.rint(miss_abi)).sum(axis=2).argmin(axis=1)
    phase_G = gauge(miller_Gi, centre).conj()[:, None]
    of_atom = projectors.by_atom(miller_Gi + k)

    real_Gp = np.empty((len(miller_Gi), len(projectors.atom_p)))
    change_pp = np.zeros((len(projectors.atom_p),) * 2, complex)
    for a in np.flatnonzero(partner_a >= np.arange(len(partner_a))):
        atoms = sorted({int(a), int(partner_a[a])})
        own_p = np.flatnonzero(np.isin(projectors.atom_p, atoms))
        parts_Gx = (np.hstack([of_atom(b) for b in atoms]) * phase_G).view(float)
        axes_xp = np.linalg.eigh(parts_Gx.T @ parts_Gx)[1][:, len(own_p) :]
        real_Gp[:, own_p] = parts_Gx @ axes_xp
        change_pp[np.ix_(own_p, own_p)] = (axes_xp[::2] + 1j * axes_xp[1::2]).T
    change = scipy.sparse.kron(change_pp, np.eye(projectors.spinors), format="csr")
    return GaugedProjectors(real_Gp, change @ (change @ projectors.coupling).conj().T)
