"""The transitions that make up χ(q), as rows √weight·M(G) with their energies."""

import threading
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.dft.filling import Gaussian
from gwase.electrons.bands import Bands
from gwase.electrons.held_states import HeldStates
from gwase.pairs.densities import Bras, PairBox
from gwase.parallel.team import Team
from gwase.screening.chi0.cell_mean import SMALLEST_TRANSITION
from gwase.screening.chi0.integrated_head import IntegratedHead
from gwase.screening.transfer import QPoint


class Wedge:
    """The k-points that the little group of q leaves distinct, along the axis j.

    `star_j` is the star of the grid in which each k lies, and `partner_j` the position of k + q in
    the grid.
    """

    def __init__(self, transfer: QPoint, stars: Stars) -> None:
        self.points = Stars(stars.point_ki, transfer.group)
        self.star_j = stars.star_k[self.points.chosen_p]
        self.partner_j = stars.find(self.points.irreducible_pi + transfer.q)


class _Holes(NamedTuple):
    """The occupied states at k + q of one point of the wedge."""

    weight: float
    occupation_n: Array
    energy_n: Array

    def of_rows(self, row_n: Array) -> "_Holes":
        return _Holes(self.weight, self.occupation_n[row_n], self.energy_n[row_n])


class Transitions:
    """The transitions from the occupied states at k + q to the empty ones at k, for any q.

    At q → 0 a `refinement` replaces the energies of the lowest ones by their means over the cells
    of the grid.
    """

    def __init__(
        self, bands: Bands, cutoff: float, team: Team, refinement: IntegratedHead | None = None
    ) -> None:
        self.bands = bands
        self._refinement = refinement
        self._box = PairBox.for_bands(bands, cutoff, team)
        self._budget = team.kept
        self._holes: dict[tuple[int, bytes], tuple[HeldStates, int]] = {}
        self._wedges: WeakKeyDictionary[QPoint, Wedge] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._weight_plm = [self._empty_weights(p) for p in range(len(bands.stars))]

    def _empty_weights(self, p: int) -> Array:
        """The weight of each band that is not full, for holes whose lowest window is l."""
        bands = self.bands
        share_m = bands.share_pn[p] * (bands.occupation_pn[p] < 1)
        windows = bands.windows
        if windows is None:
            return share_m[None]
        lowest_l = range(1 + int(windows.lowest_window(np.zeros(1))[0]))
        return share_m * [windows.factor(p, bands.orbitals.energy_pn[p], l) for l in lowest_l]

    def _weights(self, transfer: QPoint, p: int) -> Array:
        """At q → 0 all holes get the same weights, on which the integration of the head counts."""
        weight_lm = self._weight_plm[p]
        return weight_lm[[0] * len(weight_lm)] if transfer.optical else weight_lm

    def _lowest_window(self, band_n: Array) -> Array:
        windows = self.bands.windows
        return 0 * band_n if windows is None else windows.lowest_window(band_n)

    def pairs(self, transfer: QPoint) -> Array:
        """The relative cost of each star of k. Transforming its kets counts as half an image."""
        images_p = np.bincount(self._wedge(transfer).star_j, minlength=len(self._weight_plm))
        window_n = self._lowest_window(np.arange(self.bands.occupations.filling.bands))
        weight_plm = (self._weights(transfer, p) for p in range(len(images_p)))
        count_p = [x_lm[window_n].any(axis=1).sum() * x_lm.any(axis=0).sum() for x_lm in weight_plm]
        return (images_p + 0.5) * count_p

    def rows(self, transfer: QPoint, p: int) -> Iterator[tuple[Array, Array]]:
        """Blocks of rows[G, t] and energies Δ[t], of the transitions into star p of the grid.

            rows(G) = M_nm(k, q, G) √(2 w_k (f_n - f_m) / (V Δ)),  Δ = ε_m,k - ε_n,k+q

        Without spin-orbit coupling a band holds two electrons, which doubles w_k.
        """
        bands = self.bands
        wedge = self._wedge(transfer)
        images = np.flatnonzero(wedge.star_j == p).tolist()
        weight_lm = self._weights(transfer, p)
        blocks = bands.orbitals.parts(p, weight_lm.sum(axis=0) * len(images))

        def probes() -> Iterator[Bras]:
            return (self._probe(transfer, wedge, j, p, weight_lm.sum(axis=1) > 0) for j in images)

        # For all the kets at hand, since the projectors cost far more than a few bands do. At q = 0
        # a star has one probe, so one entry is enough.
        slopes = lru_cache(1)(self._slope)
        for probe, kets, block, pair_Gnm in self._box.with_blocks(probes, blocks):
            holes = probe.tag.of_rows(probe.row_n)
            band_m = kets.band_n[block]
            energy_nm = bands.energy_pn[p][band_m] - holes.energy_n[:, None]
            stretch_nm = np.ones_like(energy_nm)
            if transfer.optical:
                stretch_nm = self._stretch(p, probe.bra.band_n, band_m, energy_nm)
            f_m = bands.occupation_pn[p][band_m]
            static_nm, pole_nm = self._strength(holes, f_m, energy_nm)
            static_nm = static_nm / stretch_nm
            pole_nm = pole_nm * stretch_nm
            if transfer.optical:
                # Free carriers are added to the head alone, by `OpticalLimit`.
                static_nm[abs(energy_nm) < SAME_LEVEL] = 0
                slope_cnm = slopes(probe.bra, kets)[:, :, block] / stretch_nm
                pair_Gnm = np.concatenate([slope_cnm.astype(pair_Gnm.dtype), pair_Gnm[1:]])
            weight_nm = weight_lm[:, band_m][self._lowest_window(probe.bra.band_n)]
            weight_nm = holes.weight * weight_nm * static_nm
            pair_Gnm *= np.sqrt(weight_nm).astype(pair_Gnm.real.dtype)
            rows_Gt = pair_Gnm.reshape(len(pair_Gnm), -1)
            yield rows_Gt.conj() if transfer.is_opposite else rows_Gt, pole_nm.ravel()

    def _stretch(self, p: int, band_n: Array, band_m: Array, energy_nm: Array) -> Array:
        """The mean energy of each vertical transition in its cell, over that at the centre."""
        stretch_nm = np.ones_like(energy_nm)
        gap_nm = self._refinement.gap_pnm[p] if self._refinement else None
        if gap_nm is not None:
            low_m = band_m < len(gap_nm)
            centre_nm = np.maximum(abs(energy_nm[:, low_m]), SMALLEST_TRANSITION)
            stretch_nm[:, low_m] = gap_nm[np.ix_(band_n, band_m[low_m])] / centre_nm
        return stretch_nm

    def _slope(self, bra: States, ket: States) -> Array:
        """∂M_nm(G = 0)/∂q = ⟨n|∂H/∂k|m⟩ / (ε_n - ε_m), with the reference energies."""
        energy_nm = ket.energy_n - bra.energy_n[:, None]
        smallest = 0.0 if self.bands.occupations.metal else SMALLEST_TRANSITION
        bounded_nm = np.copysign(np.maximum(abs(energy_nm), smallest), energy_nm)
        velocity_cnm = self.bands.mean_field.velocity(bra, ket)
        return -velocity_cnm / np.where(abs(energy_nm) < SAME_LEVEL, np.inf, bounded_nm)

    def _strength(self, holes: _Holes, f_m: Array, energy_nm: Array) -> tuple[Array, Array]:
        """(f_n - f_m)/Δ of each pair, and the energy of its pole."""
        filling = self.bands.occupations.filling
        f_nm = holes.occupation_n[:, None]
        if not isinstance(filling, Gaussian):
            pole_nm = np.maximum(abs(energy_nm), SMALLEST_TRANSITION)
            return f_nm * (1 - f_m) / pole_nm, pole_nm
        # The downward pairs are the other time order; level ones are counted from both ends.
        upward_nm = np.maximum(f_nm - f_m, 0) / np.maximum(energy_nm, SAME_LEVEL)
        level_nm = filling.slope(holes.energy_n)[:, None] / 2
        return np.where(abs(energy_nm) < SAME_LEVEL, level_nm, upward_nm), abs(energy_nm)

    def _wedge(self, transfer: QPoint) -> Wedge:
        if transfer not in self._wedges:
            self._wedges[transfer] = Wedge(transfer, self.bands.stars)
        return self._wedges[transfer]

    def _probe(self, transfer: QPoint, wedge: Wedge, j: int, p: int, wanted_l: Array) -> Bras:
        """The bras for point j of the wedge: the occupied states at k + q, tagged with `_Holes`.

        Their lowest window must be a wanted one.
        """
        bands = self.bands
        stars = self.bands.stars
        source = stars.star_k[wedge.partner_j[j]]
        occupied, copies = self._occupied(source, wanted_l)
        electrons = copies * bands.occupations.filling.capacity
        holes = _Holes(
            transfer.stands_for
            * electrons
            * wedge.points.weight_p[j]
            / bands.mean_field.crystal.volume,
            bands.occupation_pn[source][occupied.band_n],
            bands.energy_pn[source][occupied.band_n],
        )
        to_bra = stars.operation(wedge.partner_j[j])
        to_ket = stars.operation(wedge.points.chosen_p[j])
        return Bras.create(
            occupied,
            to_bra,
            to_ket,
            stars.irreducible_pi[p],
            transfer.miller_Gi + transfer.q,
            holes,
        )

    def _occupied(self, p: int, wanted_l: Array) -> tuple[States, int]:
        """The wanted occupied states of point p, and the number of states that each stands for.

        Of Kramers pairs one state is kept, since symmetrising χ supplies the other.
        """
        key = (p, wanted_l.tobytes())
        with self._lock:
            if key not in self._holes:
                holes = self.bands.occupied(p)
                holes = holes[np.flatnonzero(wanted_l[self._lowest_window(holes.band_n)])]
                half = holes.kramers_half(self.bands.stars.symmetry.kramers)
                holes, copies = (holes, 1) if half is None else (holes.halved(half), 2)
                self._holes[key] = (HeldStates(holes, self._budget), copies)
        held, copies = self._holes[key]
        return held.get(), copies
