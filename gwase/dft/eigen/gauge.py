"""The origin at a centre of inversion, which makes the scalar Hamiltonian real."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.dft.terms.projectors import Projectors
from gwase.kernels.plane_waves import phases
from gwase.parallel.rows import Rows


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

    def states(self, columns: Array, energy_n: Array, band_n: Array, rows: Rows) -> States:
        """Return the columns as `States`, whose coefficients refer to the origin of the cell.

        Each rank of a group gives its `rows` of all, and gets some of the states whole.
        """
        own_Gsn = columns.reshape(rows.count(len(self.miller_Gi)), -1, len(band_n))
        part, coeff_Gsn = rows.to_columns(own_Gsn)
        if self.phase_G is not None:
            coeff_Gsn = coeff_Gsn * self.phase_G.astype(columns.dtype)[:, None, None]
        return States(self.k, self.miller_Gi, coeff_Gsn, energy_n[part], band_n[part])


def gauge(miller_Gi: Array, centre: Array) -> Array:
    """The phases that turn coefficients about the centre into those about the origin."""
    return phases(miller_Gi, centre)


def real_projectors(
    projectors: Projectors, miller_Gi: Array, k: Array, centre: Array
) -> GaugedProjectors:
    """Return real projectors B about the centre of inversion, with their coupling C D C†.

    The conjugate of an atom's projector of order m is (-1)^m times that of order -m on its image.
    So the real and the imaginary part of one of the two span both: β = B C.
    """
    position_ai = projectors.crystal.position_ai
    miss_abi = position_ai[:, None] + position_ai - 2 * centre
    partner_a = abs(miss_abi - np.rint(miss_abi)).sum(axis=2).argmin(axis=1)
    atom_p, order_p = projectors.atom_p, projectors.order_p
    own_p = np.arange(len(atom_p))
    start_a = np.searchsorted(atom_p, range(len(position_ai)))
    mirror_p = own_p - 2 * order_p + (start_a[partner_a] - start_a)[atom_p]

    parts_Gx = projectors.at(miller_Gi, k, centre).view(float)
    is_second_p = own_p > mirror_p
    real_Gp = parts_Gx.take(2 * np.minimum(own_p, mirror_p) + is_second_p, axis=1)
    # C on its diagonal, and where the row is that of a projector and the column of its mirror.
    sign_p = (-1.0) ** order_p
    diagonal_p = np.where(is_second_p, -1j * sign_p, 1)
    across_p = np.where(is_second_p, 1j, sign_p * (own_p < mirror_p))

    def changed(matrix_PP: Array) -> Array:
        """(C matrix)†."""
        rows_px = matrix_PP.reshape(len(own_p), projectors.spinors * len(matrix_PP))
        rows_px = diagonal_p[:, None] * rows_px + across_p[:, None] * rows_px[mirror_p]
        return rows_px.reshape(matrix_PP.shape).conj().T

    return GaugedProjectors(real_Gp, np.ascontiguousarray(changed(changed(projectors.coupling))))
