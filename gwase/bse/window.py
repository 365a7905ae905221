"""The transitions of the Bethe-Salpeter equation: which bands, their energies and their dipoles."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Grid
from gwase.crystal.states import DEGENERATE, States, whole_multiplets
from gwase.electrons.orbitals import Library
from gwase.errors import GwaseError
from gwase.parallel.team import Team

VALENCE, CONDUCTION = 0, 1
_WEAKEST_TRANSITION = 1e-4  # difference of occupations


@dataclass(frozen=True, eq=False)
class Bands:
    """Quasiparticle levels of one irreducible point in rising order, with their mean-field band numbers."""

    band_n: Array
    energy_n: Array
    occupation_n: Array

    def window(self, valence: int, conduction: int) -> tuple[slice, slice]:
        """Counted from the Fermi level, in whole multiplets. Partly filled bands belong to both sides."""
        f_n, edge = self.occupation_n, int(np.count_nonzero(self.occupation_n > 0.5))
        start, stop = whole_multiplets(self.energy_n, max(edge - valence, 0), min(edge + conduction, len(f_n)))
        top, bottom = np.count_nonzero(f_n > _WEAKEST_TRANSITION), np.count_nonzero(f_n > 1 - _WEAKEST_TRANSITION)
        return slice(start, min(int(top), stop)), slice(max(int(bottom), start), stop)


class Window:
    """Amplitudes are flat over the transitions t, or padded to [k, c, v], since multiplets make the
    number of bands differ between k-points."""

    def __init__(self, grid: Grid, library: Library, bands_p: list[Bands], valence: int, conduction: int) -> None:
        self.grid, self.library, self.bands_p = grid, library, bands_p
        self.mean_field, self.stars = library.mean_field, library.stars
        self.sides_p = [bands.window(valence, conduction) for bands in bands_p]
        count_p2 = np.array([[side.stop - side.start for side in sides] for sides in self.sides_p])
        self.valence, self.conduction = count_p2.max(axis=0).tolist()
        self.widened = int(self.stars.count_p[(count_p2 > (valence, conduction)).any(axis=1)].sum())
        energy_pcv, weight_pcv = np.zeros((2, len(bands_p), self.conduction, self.valence))
        for p, (bands, (v, c)) in enumerate(zip(bands_p, self.sides_p)):
            used = p, slice(c.stop - c.start), slice(v.stop - v.start)
            energy_pcv[used] = bands.energy_n[c, None] - bands.energy_n[v]
            weight_pcv[used] = bands.occupation_n[v] - bands.occupation_n[c, None]
        self._energy_pcv = energy_pcv
        self.mask_kcv = ((weight_pcv > _WEAKEST_TRANSITION) & (energy_pcv > DEGENERATE))[self.stars.star_k]
        self.energy_t = energy_pcv[self.stars.star_k][self.mask_kcv]
        self.root_t = np.sqrt(weight_pcv[self.stars.star_k][self.mask_kcv])
        if not len(self.energy_t):
            raise GwaseError("The band window holds no transition. Raise valence and conduction.")

    def __len__(self) -> int:
        return len(self.energy_t)

    def irreducible(self, p: int) -> tuple[States, States]:
        """Valence and conduction states, padded with zeros."""
        return self._side(p, VALENCE), self._side(p, CONDUCTION)

    def side(self, which: int, k: int) -> States:
        return self._side(self.stars.star_k[k], which).moved(self.stars.operation(k), self.stars.point_ki[k])

    def _side(self, p: int, which: int) -> States:
        band_n = self.bands_p[p].band_n[self.sides_p[p][which]]
        states = self.library.low(p)[
            np.append(band_n, np.zeros((self.valence, self.conduction)[which] - len(band_n), int))
        ]
        states.coeff_Gsn[:, :, len(band_n) :] = 0
        return states

    def states(self, k: int) -> tuple[States, States]:
        return self.side(VALENCE, k), self.side(CONDUCTION, k)

    def spread(self, amplitude_tx: Array) -> Array:
        """As a density matrix [k, c, v, x]."""
        padded = np.zeros((*self.mask_kcv.shape, amplitude_tx.shape[1]), amplitude_tx.dtype)
        padded[self.mask_kcv] = amplitude_tx * self.root_t[:, None]
        return padded

    def collect(self, matrix_kcvx: Array) -> Array:
        """The adjoint of `spread`."""
        return matrix_kcvx[self.mask_kcv] * self.root_t[:, None].astype(matrix_kcvx.real.dtype)

    @cached_property
    def digest(self) -> str:
        """Of the states with their phases, on which kernels and amplitudes depend."""
        digest = hashlib.sha256(self.mask_kcv.tobytes())
        for p in range(len(self.stars)):
            for states in self.irreducible(p):
                digest.update(states.coeff_Gsn.tobytes())
        return digest.hexdigest()

    def dipoles(self, commutator: bool, team: Team) -> Array:
        """⟨c|r|v⟩[t, Cartesian axis] = -i ⟨c|∂H/∂k|v⟩ / (ε_c - ε_v), with mean-field energies.

        Where GW reverses the order of a pair, that denominator means nothing, and its own is used.
        """

        def one(p: int) -> Array:
            v, c = self.irreducible(p)
            gap_cv = c.energy_n[:, None] - v.energy_n
            gap_cv = np.where(gap_cv > DEGENERATE, gap_cv, self._energy_pcv[p])
            velocity_cva = np.moveaxis(self.mean_field.velocity(c, v, commutator), 0, 2)
            return velocity_cva / np.where(gap_cv > DEGENERATE, gap_cv, np.inf)[..., None]

        found = team.map(one, range(len(self.stars)), "dipoles")
        unfolded = []
        for k, p in enumerate(self.stars.star_k):
            op = self.stars.operation(k)
            unfolded.append((found[p].conj() if op.antiunitary else found[p]) @ op.cartesian.T)
        return -1j * self.collect(np.array(unfolded))
