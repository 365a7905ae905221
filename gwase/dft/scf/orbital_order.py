"""Starting points for a Mott insulator whose electrons must choose among equivalent orbitals.

Where symmetry shares an electron among several orbitals, the crystal is a metal for any U. The
energy (U/2) Tr (n - n²) is then at a maximum, and falls for any traceless change of n within that
multiplet. So such a change is enough to lead the iteration to the insulator.
"""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.symmetry.operations import Symmetry
from gwase.dft.terms.hubbard import Hubbard

_PARTLY_FILLED = (0.15, 0.85)
_SAME_FILLING = 0.03  # orbitals this close count as equivalent, as in a relaxed structure
_CHANGE = 0.4  # of the orbital that gains or loses most


def ordered_occupations(hubbard: Hubbard, symmetry: Symmetry, occupation_PP: Array) -> list[Array]:
    """Return two opposite changes of the occupations that split all partly filled multiplets.

    Each is returned as the changed matrix, and the list is empty if there is no such multiplet.
    They keep as much of the symmetry as they can, which holds the orbitals in place and saves time.
    """
    multiplets = _partly_filled(hubbard, occupation_PP)
    if not multiplets:
        return []
    random_pp = np.random.default_rng(0).standard_normal((len(occupation_PP) // 2,) * 2)
    field_PP = np.kron(random_pp + random_pp.T, np.eye(2)).astype(complex)

    def splittings(member_g: Array) -> list[Array]:
        group = symmetry.subgroup(np.isin(np.arange(len(symmetry)), member_g))
        kept_PP = hubbard.under(group).symmetrize(field_PP)
        blocks = [x_Px.conj().T @ kept_PP @ x_Px for x_Px in multiplets]
        return [x_xx - np.trace(x_xx) / len(x_xx) * np.eye(len(x_xx)) for x_xx in blocks]

    # Time reversal and inversion come first, since they halve the work.
    is_plain_g = [abs(np.trace(op.cartesian)) > 3 - 1e-6 for op in symmetry]
    kept_g = np.array([0])
    for g in np.argsort(np.logical_not(is_plain_g), kind="stable"):
        larger_g = symmetry.closure(np.union1d(kept_g, [g]))
        if len(larger_g) > len(kept_g) and all(abs(x).max() > 1e-2 for x in splittings(larger_g)):
            kept_g = larger_g
    change_PP = sum(
        orbital_Px @ block_xx @ orbital_Px.conj().T / np.linalg.norm(block_xx, 2)
        for orbital_Px, block_xx in zip(multiplets, splittings(kept_g))
    )
    return [occupation_PP + sign * _CHANGE * change_PP for sign in (1, -1)]


def _partly_filled(hubbard: Hubbard, occupation_PP: Array) -> list[Array]:
    """The orbitals, as columns, of each set on one atom that shares its electrons equally."""
    found = []
    for row_P in hubbard.rows:
        filling_x, own_Px = np.linalg.eigh(occupation_PP[np.ix_(row_P, row_P)])
        orbital_Px = np.zeros((len(occupation_PP), len(row_P)), complex)
        orbital_Px[row_P] = own_Px
        ends = np.flatnonzero(np.diff(filling_x) > _SAME_FILLING) + 1
        for member_x in np.split(np.arange(len(row_P)), ends):
            partly = _PARTLY_FILLED[0] < filling_x[member_x].mean() < _PARTLY_FILLED[1]
            if partly and _has_several_orbitals(own_Px[:, member_x]):
                found.append(orbital_Px[:, member_x])
    return found


def _has_several_orbitals(orbital_Px: Array) -> bool:
    """Return whether these spin-orbitals span more than the two spins of one orbital.

    No field on the orbitals can tell those two apart.
    """
    by_orbital_mx = orbital_Px.reshape(len(orbital_Px) // 2, -1)
    return orbital_Px.shape[1] > 1 and np.linalg.matrix_rank(by_orbital_mx, tol=0.1) > 1
