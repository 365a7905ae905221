"""The electrostatic energy of point ions in a neutralising background."""

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.special import erfc

from gwase.arrays import Array
from gwase.crystal.cell import Crystal

_DECAY = 6.0  # both sums end where their terms are exp(-36)


def ewald(crystal: Crystal, charge_a: Array) -> tuple[float, Array]:
    """The energy and the forces [a, c]."""
    volume, position_ac = crystal.volume, crystal.position_ai @ crystal.cell
    eta = np.sqrt(np.pi) * (len(charge_a) / volume**2) ** (1 / 6)
    energy = -eta / np.sqrt(np.pi) * charge_a @ charge_a - np.pi * charge_a.sum() ** 2 / (2 * volume * eta**2)

    vector_Gc = crystal.sphere(np.zeros(3), 2 * (_DECAY * eta) ** 2)[1:] @ crystal.reciprocal
    square_G = np.square(vector_Gc).sum(axis=1)
    kernel_G = 4 * np.pi / volume * np.exp(-square_G / (4 * eta**2)) / square_G
    wave_aG = charge_a[:, None] * np.exp(1j * position_ac @ vector_Gc.T)
    total_G = wave_aG.sum(axis=0)
    energy += 0.5 * kernel_G @ abs(total_G) ** 2
    force_ac = ((wave_aG * total_G.conj()).imag * kernel_G) @ vector_Gc

    cell = np.asarray(minkowski_reduce(crystal.cell)[0])
    inverse = np.linalg.inv(cell)
    reach = np.ceil(_DECAY / eta * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    shift_Ri = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    for a, charge in enumerate(charge_a):
        apart_bi = (position_ac[a] - position_ac) @ inverse
        apart_bRc = ((apart_bi - np.rint(apart_bi))[:, None] + shift_Ri) @ cell
        r_bR = np.linalg.norm(apart_bRc, axis=2)
        r_bR[r_bR < 1e-9] = np.inf
        strength_b, screened_bR = charge * charge_a[:, None], erfc(eta * r_bR) / r_bR
        energy += 0.5 * (strength_b * screened_bR).sum()
        pull_bR = strength_b * (screened_bR + 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * r_bR) ** 2))) / r_bR**2
        force_ac[a] += np.einsum("bR,bRc->c", pull_bR, apart_bRc)
    return float(energy), force_ac
