"""The transitions that make up χ(q), as rows √weight·M(G) with their energies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import BulkKernel
from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Stars
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.states import States
from gwase.dft.filling import Gaussian
from gwase.electrons.bands import Bands
from gwase.pairs.densities import PairBox, Probe
from gwase.parallel.team import Team

# Where bands touch or overlap without being a metal's, transitions are kept above this (10 meV).
SMALLEST_TRANSITION = 4e-4


class Transfer:
    """One irreducible q: its sphere, and the wedge of its little group, by the stars of the grid.

    At q = 0 three Cartesian rows, the derivatives of M by q, replace the row G = 0.
    """

    def __init__(self, q: Array, cutoff: float, grid_stars: Stars, crystal: Crystal) -> None:
        self.q = q
        self.optical = not q.any()
        self.miller_Gi = crystal.sphere(q, cutoff)
        self.size = len(self.miller_Gi) + 2 * self.optical
        self.group = grid_stars.symmetry.little_group(q)
        self.wedge = Stars(grid_stars.point_ki, self.group)
        self.star_j = grid_stars.star_k[self.wedge.chosen_p]
        self.partner_j = grid_stars.find(self.wedge.irreducible_pi + q)
        # √v for each row, less the 1/q that the Cartesian ones cancel.
        self.root_G = BulkKernel(crystal).roots(self.miller_Gi + q)
        if self.optical:
            self.root_G = np.append(np.full(3, np.sqrt(4 * np.pi)), self.root_G[1:])

    def images(self, p: int) -> Array:
        """The points of the wedge that lie in star p of the grid."""
        return np.flatnonzero(self.star_j == p)


class _Holes(NamedTuple):
    """The occupied states at k + q of one point of the wedge."""

    weight: float
    occupation_n: Array
    energy_n: Array


class Transitions:
    def __init__(self, bands: Bands, cutoff: float, team: Team) -> None:
        self.bands = bands
        mean_field = bands.mean_field
        self._box = PairBox(mean_field.crystal, mean_field.cutoff, cutoff, bands.dtype, team)
        self._kramers_halves: dict[int, Array | None] = {}

    def rows(self, transfer: Transfer, p: int) -> Iterator[tuple[Array, Array]]:
        """Blocks of rows[G, t] and energies Δ[t], of the transitions into star p of the grid.

            rows(G) = M_nm(k, q, G) √(2 w_k (f_n - f_m) / (V Δ)),  Δ = ε_m,k - ε_n,k+q

        Without spin-orbit coupling a band holds two electrons, which doubles w_k.
        """
        bands = self.bands
        kets = bands.part(p)
        kets = kets[np.flatnonzero(bands.occupation_pn[p][kets.band_n] < 1)]
        probes = (self._probe(transfer, j, kets.k) for j in transfer.images(p))
        for probe, block, pair_Gnm in self._box.densities(probes, kets):
            holes = probe.tag
            band_m = kets.band_n[block]
            energy_nm = bands.energy_pn[p][band_m] - holes.energy_n[:, None]
            static_nm, pole_nm = self._strength(holes, bands.occupation_pn[p][band_m], energy_nm)
            if transfer.optical:
                # Free carriers are added to the head alone, by `OpticalLimit`.
                static_nm[abs(energy_nm) < SAME_LEVEL] = 0
                slope_cnm = self._slope(probe.bra, kets[block]).astype(pair_Gnm.dtype)
                pair_Gnm = np.concatenate([slope_cnm, pair_Gnm[1:]])
            weight_nm = holes.weight * bands.weight_pn[p][band_m] * static_nm
            pair_Gnm *= np.sqrt(weight_nm).astype(pair_Gnm.real.dtype)
            yield pair_Gnm.reshape(len(pair_Gnm), -1), pole_nm.ravel()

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
        # Time reversal stands in for the downward pairs; level ones are counted from both ends.
        upward_nm = np.maximum(f_nm - f_m, 0) / np.maximum(energy_nm, SAME_LEVEL)
        level_nm = filling.slope(holes.energy_n)[:, None] / 2
        return np.where(abs(energy_nm) < SAME_LEVEL, level_nm, upward_nm), abs(energy_nm)

    def _probe(self, transfer: Transfer, j: int, ket_k: Array) -> Probe:
        """The occupied states at k + q, for point j of the wedge."""
        bands = self.bands
        stars = self.bands.stars
        source = stars.star_k[transfer.partner_j[j]]
        occupied, copies = self._occupied(source)
        electrons = copies * bands.occupations.filling.capacity
        holes = _Holes(
            2 * electrons * transfer.wedge.weight_p[j] / bands.mean_field.crystal.volume,
            bands.occupation_pn[source][occupied.band_n],
            bands.energy_pn[source][occupied.band_n],
        )
        to_bra = stars.operation(transfer.partner_j[j])
        to_ket = stars.operation(transfer.wedge.chosen_p[j])
        return Probe.create(occupied, to_bra, to_ket, ket_k, transfer.miller_Gi + transfer.q, holes)

    def _occupied(self, p: int) -> tuple[States, int]:
        """One state of each Kramers pair, if there are pairs: symmetrising χ supplies the other."""
        occupied = self.bands.occupied(p)
        if p not in self._kramers_halves:
            self._kramers_halves[p] = occupied.kramers_half(self.bands.stars.symmetry.kramers)
        half = self._kramers_halves[p]
        return (occupied, 1) if half is None else (occupied.halved(half), 2)
