"""The transitions of the Bethe-Salpeter equation: which bands, and their energies."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.sources import WEAKEST_TRANSITION, Source
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Magnetism
from gwase.crystal.zone.kpoints import Stars
from gwase.crystal.zone.sampling import Sampling
from gwase.errors import GwaseError

VALENCE = 0
CONDUCTION = 1
_EDGE = 0.02  # the share of a grid that counts as the band edge


@dataclass(frozen=True, eq=False)
class Pairing:
    """Holes at k with electrons at k + Q, and how many bands each has.

    A collinear magnet has so many in each channel, and a pair changes its spin by `spin_change`.
    """

    holes: Source
    electrons: Source
    valence: int
    conduction: int
    momentum: Array
    spin_change: int = 0


class TransitionWindow:
    """The transitions t = (k, c, v) at the points of `stars`: a whole grid, or a patch of one.

    Amplitudes are flat over t, or padded to [k, c, v], since multiplets make the number of bands
    differ between k-points.
    """

    def __init__(self, sampling: Sampling, stars: Stars, pairing: Pairing) -> None:
        valence = pairing.valence
        conduction = pairing.conduction
        self.pairing = pairing
        self.sampling = sampling
        self.grid = sampling.grid
        self.stars = stars
        self.point_ki = stars.point_ki
        self.momentum = pairing.momentum
        self.mean_field = pairing.holes.mean_field
        self.occupations = pairing.holes.occupations
        self.dtype = pairing.holes.dtype
        self.sources = (pairing.holes, pairing.electrons)
        self.levels_p = [
            (pairing.holes.levels(k), pairing.electrons.levels(k + self.momentum))
            for k in stars.irreducible_pi
        ]
        self.sides_p = [
            (
                below.sides(valence, conduction)[VALENCE],
                above.sides(valence, conduction)[CONDUCTION],
            )
            for below, above in self.levels_p
        ]
        count_p2 = np.array([[side.stop - side.start for side in sides] for sides in self.sides_p])
        self.valence, self.conduction = count_p2.max(axis=0).tolist()
        wider_p = (count_p2 > (valence, conduction)).any(axis=1)
        split = self.mean_field.symmetry.magnetism is Magnetism.COLLINEAR
        self.widened = 0 if split else int(stars.count_p[wider_p].sum())

        self.energy_pcv = np.zeros((len(stars), self.conduction, self.valence))
        weight_pcv = np.zeros_like(self.energy_pcv)
        for p, ((below, above), (v, c)) in enumerate(zip(self.levels_p, self.sides_p)):
            used = p, slice(c.stop - c.start), slice(v.stop - v.start)
            self.energy_pcv[used] = above.energy_n[c, None] - below.energy_n[v]
            weight_pcv[used] = below.occupation_n[v] - above.occupation_n[c, None]
            if below.channel_n is not None and above.channel_n is not None:
                change_cv = abs(above.channel_n[c, None] - below.channel_n[v])
                hole_v = below.chosen(valence, conduction)[VALENCE][v]
                electron_c = above.chosen(valence, conduction)[CONDUCTION][c]
                weight_pcv[used] *= np.outer(electron_c, hole_v) & (
                    change_cv == pairing.spin_change
                )
        possible_pcv = weight_pcv > WEAKEST_TRANSITION
        self.gap_k = np.where(possible_pcv, self.energy_pcv, np.inf).min(axis=(1, 2))[stars.star_k]
        mask_pcv = possible_pcv & (self.energy_pcv > SAME_LEVEL)
        self.mask_kcv = mask_pcv[stars.star_k]
        self.energy_t = self.energy_pcv[stars.star_k][self.mask_kcv]
        # √(f_v - f_c) on both sides of the kernel keeps it Hermitian.
        self.root_t = np.sqrt(weight_pcv[stars.star_k][self.mask_kcv])
        if not len(self.energy_t):
            raise GwaseError("The band window holds no transition. Raise valence and conduction.")

    def __len__(self) -> int:
        return len(self.energy_t)

    @property
    def is_patch(self) -> bool:
        """Whether the window has only some of the points of its grid."""
        return len(self.point_ki) < len(self.grid)

    @property
    def point_t(self) -> Array:
        """The index of each transition's k-point."""
        return np.nonzero(self.mask_kcv)[0]

    @property
    def opening(self) -> float:
        """The mean amount by which the corrections of the levels raise a transition."""
        shift_p2 = [
            [(x.energy_n - x.reference_n)[side].mean() for x, side in zip(levels, sides)]
            for levels, sides, gap in zip(
                self.levels_p, self.sides_p, self.gap_k[self.stars.chosen_p]
            )
            if np.isfinite(gap)
        ]
        weight_p = self.stars.weight_p[np.isfinite(self.gap_k[self.stars.chosen_p])]
        return float(np.average(np.diff(shift_p2)[:, 0], weights=weight_p))

    def irreducible(self, p: int) -> tuple[States, States]:
        """Return the valence and conduction states of an irreducible point, padded with zeros."""
        return self._side(p, VALENCE), self._side(p, CONDUCTION)

    def side(self, which: int, k: int) -> States:
        """Return the padded `VALENCE` states at point k, or the `CONDUCTION` ones at k + Q."""
        stars = self.stars
        target = self.point_ki[k] + which * self.momentum
        return self._side(stars.star_k[k], which).moved(stars.operation(k), target)

    def states(self, k: int) -> tuple[States, States]:
        return self.side(VALENCE, k), self.side(CONDUCTION, k)

    def band_edge(self) -> Array:
        """The points of the grid with the smallest mean-field gaps, in whole stars."""
        gap_p = [
            above.reference_n[c].min(initial=np.inf) - below.reference_n[v].max(initial=-np.inf)
            for (below, above), (v, c) in zip(self.levels_p, self.sides_p)
        ]
        gap_k = np.array(gap_p)[self.stars.star_k]
        return np.flatnonzero(gap_k <= np.sort(gap_k)[int(_EDGE * len(gap_k))] + SAME_LEVEL)

    def padded(self, amplitude_tx: Array) -> Array:
        """Return flat amplitudes as [k, c, v, x], with zeros where there is no transition."""
        padded_kcvx = np.zeros((*self.mask_kcv.shape, amplitude_tx.shape[1]), amplitude_tx.dtype)
        padded_kcvx[self.mask_kcv] = amplitude_tx
        return padded_kcvx

    def spread(self, amplitude_tx: Array) -> Array:
        """Return amplitudes as density matrices [k, c, v, x]: padded, and times √(f_v - f_c)."""
        return self.padded(amplitude_tx * self.root_t[:, None].astype(amplitude_tx.real.dtype))

    def collect(self, matrix_kcvx: Array) -> Array:
        """The adjoint of `spread`."""
        return matrix_kcvx[self.mask_kcv] * self.root_t[:, None].astype(matrix_kcvx.real.dtype)

    @cached_property
    def digest(self) -> str:
        """A hash of the states with their phases, on which kernels and amplitudes depend."""
        digest = hashlib.sha256(self.mask_kcv.tobytes())
        if self.momentum.any() or self.is_patch:
            digest.update(np.vstack([self.momentum, self.point_ki]).round(9).tobytes())
        for p in range(len(self.stars)):
            for states in self.irreducible(p):
                digest.update(states.coeff_Gsn.tobytes())
        return digest.hexdigest()

    def _side(self, p: int, which: int) -> States:
        band_n = self.levels_p[p][which].band_n[self.sides_p[p][which]]
        padding = (self.valence, self.conduction)[which] - len(band_n)
        k = self.stars.irreducible_pi[p] + which * self.momentum
        any_n = self.levels_p[p][which].band_n[:1].repeat(padding)
        states = self.sources[which].states(k, np.append(band_n, any_n))
        states.coeff_Gsn[:, :, len(band_n) :] = 0
        return states


def require_a_gap(gap_k: Array) -> None:
    """Refuse bands without a gap, which patches and momenta need."""
    if not gap_k.min() > SAME_LEVEL:
        raise GwaseError(
            "A window in kpts, an accuracy and a momentum need a gap, and these quasiparticle "
            "bands have none. Use a whole grid without a momentum."
        )
