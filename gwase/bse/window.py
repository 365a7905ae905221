"""The transitions of the Bethe-Salpeter equation: which bands, and their energies."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.multiplets import SAME_LEVEL, whole_multiplets
from gwase.crystal.sampling import Sampling
from gwase.crystal.states import States
from gwase.electrons.bands import Bands
from gwase.errors import GwaseError

VALENCE = 0
CONDUCTION = 1
_WEAKEST_TRANSITION = 1e-4  # difference of occupations
_EDGE = 0.02  # the share of a grid that counts as the band edge


@dataclass(frozen=True, eq=False)
class SortedLevels:
    """The levels of one irreducible point in rising order, with their mean-field band numbers."""

    band_n: Array
    energy_n: Array
    occupation_n: Array

    def sides(self, valence: int, conduction: int) -> tuple[slice, slice]:
        """Counted from the Fermi level, in whole multiplets. Partly filled bands are on both."""
        f_n = self.occupation_n
        edge = int(np.count_nonzero(f_n > 0.5))
        start, stop = whole_multiplets(
            self.energy_n, max(edge - valence, 0), min(edge + conduction, len(f_n))
        )
        top = int(np.count_nonzero(f_n > _WEAKEST_TRANSITION))
        bottom = int(np.count_nonzero(f_n > 1 - _WEAKEST_TRANSITION))
        return slice(start, min(top, stop)), slice(max(bottom, start), stop)


class Window:
    """The transitions t = (k, c, v) of a grid, whose points `stars` relates to those of `bands`.

    Amplitudes are flat over t, or padded to [k, c, v], since multiplets make the number of bands
    differ between k-points.
    """

    def __init__(
        self,
        sampling: Sampling,
        stars: Stars,
        bands: Bands,
        levels_p: list[SortedLevels],
        valence: int,
        conduction: int,
    ) -> None:
        self.sampling = sampling
        self.grid = sampling.grid
        self.stars = stars
        self.bands = bands
        self.mean_field = bands.mean_field
        self.dtype = bands.dtype
        self.levels_p = levels_p
        self.sides_p = [levels.sides(valence, conduction) for levels in levels_p]
        count_p2 = np.array([[side.stop - side.start for side in sides] for sides in self.sides_p])
        self.valence, self.conduction = count_p2.max(axis=0).tolist()
        self.widened = int(stars.count_p[(count_p2 > (valence, conduction)).any(axis=1)].sum())

        self.energy_pcv = np.zeros((len(levels_p), self.conduction, self.valence))
        weight_pcv = np.zeros_like(self.energy_pcv)
        for p, (levels, (v, c)) in enumerate(zip(levels_p, self.sides_p)):
            used = p, slice(c.stop - c.start), slice(v.stop - v.start)
            self.energy_pcv[used] = levels.energy_n[c, None] - levels.energy_n[v]
            weight_pcv[used] = levels.occupation_n[v] - levels.occupation_n[c, None]
        mask_pcv = (weight_pcv > _WEAKEST_TRANSITION) & (self.energy_pcv > SAME_LEVEL)
        self.mask_kcv = mask_pcv[stars.star_k]
        self.energy_t = self.energy_pcv[stars.star_k][self.mask_kcv]
        # √(f_v - f_c) on both sides of the kernel keeps it Hermitian.
        self.root_t = np.sqrt(weight_pcv[stars.star_k][self.mask_kcv])
        if not len(self.energy_t):
            raise GwaseError("The band window holds no transition. Raise valence and conduction.")

    def __len__(self) -> int:
        return len(self.energy_t)

    def irreducible(self, p: int) -> tuple[States, States]:
        """Valence and conduction states, padded with zeros."""
        return self._side(p, VALENCE), self._side(p, CONDUCTION)

    def side(self, which: int, k: int) -> States:
        stars = self.stars
        return self._side(stars.star_k[k], which).moved(stars.operation(k), stars.point_ki[k])

    def states(self, k: int) -> tuple[States, States]:
        return self.side(VALENCE, k), self.side(CONDUCTION, k)

    def band_edge(self) -> Array:
        """The points of the grid with the smallest mean-field gaps, in whole stars."""
        gap_p = []
        for p, (levels, (v, c)) in enumerate(zip(self.levels_p, self.sides_p)):
            energy_n = self.bands.orbitals.energy_pn[p][levels.band_n]
            gap_p.append(energy_n[c].min(initial=np.inf) - energy_n[v].max(initial=-np.inf))
        gap_k = np.array(gap_p)[self.stars.star_k]
        return np.flatnonzero(gap_k <= np.sort(gap_k)[int(_EDGE * len(gap_k))] + SAME_LEVEL)

    def padded(self, amplitude_tx: Array) -> Array:
        """As [k, c, v, x]."""
        padded_kcvx = np.zeros((*self.mask_kcv.shape, amplitude_tx.shape[1]), amplitude_tx.dtype)
        padded_kcvx[self.mask_kcv] = amplitude_tx
        return padded_kcvx

    def spread(self, amplitude_tx: Array) -> Array:
        """As a density matrix [k, c, v, x]."""
        return self.padded(amplitude_tx * self.root_t[:, None].astype(amplitude_tx.real.dtype))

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

    def _side(self, p: int, which: int) -> States:
        band_n = self.levels_p[p].band_n[self.sides_p[p][which]]
        padding = (self.valence, self.conduction)[which] - len(band_n)
        states = self.bands.orbitals.low(p)[np.append(band_n, np.zeros(padding, int))]
        states.coeff_Gsn[:, :, len(band_n) :] = 0
        return states
