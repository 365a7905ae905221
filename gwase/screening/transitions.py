"""The transitions that make up χ(q), as rows √weight·M(G) with their energies."""

from collections.abc import Iterator

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.average import Coulomb
from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import DEGENERATE, States
from gwase.electrons.orbitals import Library
from gwase.pairs.densities import PairBox, Probe
from gwase.parallel.team import Team

# Where mean-field bands touch or overlap without smearing, transition energies are kept above this (10 meV).
SMALLEST_TRANSITION = 4e-4


class Transfer:
    """One irreducible q: its sphere, and the wedge of its little group, sorted by the stars of the grid.

    At q = 0 three Cartesian rows, the derivatives of M by q, replace the row G = 0.
    """

    def __init__(self, q: Array, cutoff: float, grid_stars: Stars, crystal: Crystal) -> None:
        self.q, self.optical = q, not q.any()
        self.miller_Gi = crystal.sphere(q, cutoff)
        self.size = len(self.miller_Gi) + 2 * self.optical
        self.group = grid_stars.symmetry.little_group(q)
        self.wedge = Stars(grid_stars.point_ki, self.group)
        self.star_j = grid_stars.star_k[self.wedge.chosen_p]
        self.partner_j = grid_stars.find(self.wedge.irreducible_pi + q)

    def roots(self, coulomb: Coulomb) -> Array:
        """√v for each row, less the 1/q that the Cartesian ones cancel."""
        root_G = coulomb.roots(self.miller_Gi + self.q)
        return np.append(np.full(3, np.sqrt(4 * np.pi)), root_G[1:]) if self.optical else root_G

    def images(self, p: int) -> Array:
        return np.flatnonzero(self.star_j == p)


class Transitions:
    def __init__(self, library: Library, cutoff: float, team: Team) -> None:
        self.library, self.mean_field = library, library.mean_field
        self.box = PairBox(self.mean_field.crystal, self.mean_field.cutoff, cutoff, library.dtype, team)
        self._halves: dict[int, Array | None] = {}

    def rows(self, transfer: Transfer, p: int) -> Iterator[tuple[Array, Array]]:
        """Blocks of rows[G, t] and energy[t], such that -χ(z) = Σ_t conj(rows) rows Δ²/(Δ² - z²)."""
        library, kets = self.library, self.library.part(p)
        kets = kets[np.flatnonzero(library.occupation_pn[p][kets.band_n] < 1)]
        occupation_m, weight_m = library.occupation_pn[p][kets.band_n], library.weight_pn[p][kets.band_n]
        probes = (self._probe(transfer, j, kets.k) for j in transfer.images(p))
        for probe, block, pair_Gnm in self.box.densities(probes, kets):
            weight, occupation_n = probe.tag
            energy_nm = kets.energy_n[block] - probe.bra.energy_n[:, None]
            static_nm, pole_nm = self._strength(probe.bra.energy_n, occupation_n, occupation_m[block], energy_nm)
            if transfer.optical:
                same_nm = abs(energy_nm) < DEGENERATE
                static_nm[same_nm] = 0  # the intraband term is added to the head alone
                velocity_cnm = self.mean_field.velocity(probe.bra, kets[block])
                dipole_cnm = -velocity_cnm / np.where(same_nm, np.inf, np.copysign(pole_nm, energy_nm))
                pair_Gnm = np.concatenate([dipole_cnm.astype(pair_Gnm.dtype), pair_Gnm[1:]])
            pair_Gnm *= np.sqrt(weight * weight_m[block] * static_nm).astype(pair_Gnm.real.dtype)
            yield pair_Gnm.reshape(len(pair_Gnm), -1), pole_nm.ravel()

    def _strength(self, energy_n: Array, f_n: Array, f_m: Array, energy_nm: Array) -> tuple[Array, Array]:
        """The static weight of each pair, and the energy of its pole."""
        filling = self.mean_field.filling
        if not filling.width:
            pole_nm = np.maximum(abs(energy_nm), SMALLEST_TRANSITION)
            return f_n[:, None] * (1 - f_m) / pole_nm, pole_nm
        # Time reversal stands in for the downward pairs; level ones are counted from both ends.
        upward_nm = np.maximum(f_n[:, None] - f_m, 0) / np.maximum(energy_nm, DEGENERATE)
        return np.where(abs(energy_nm) < DEGENERATE, filling.slope(energy_n)[:, None] / 2, upward_nm), abs(energy_nm)

    def _probe(self, transfer: Transfer, j: int, ket_k: Array) -> Probe:
        library, stars, k = self.library, self.library.stars, transfer.wedge.chosen_p[j]
        source = stars.star_k[transfer.partner_j[j]]
        occupied, copies = self._occupied(source)
        mean_field = self.mean_field
        weight = 2 * copies * mean_field.filling.capacity * transfer.wedge.weight_p[j] / mean_field.crystal.volume
        tag = (weight, library.occupation_pn[source][occupied.band_n])
        to_bra = stars.operation(transfer.partner_j[j])
        return Probe.create(occupied, to_bra, stars.operation(k), ket_k, transfer.miller_Gi + transfer.q, tag)

    def _occupied(self, p: int) -> tuple[States, int]:
        """One state of each Kramers pair, if there are pairs: symmetrising χ supplies the other."""
        occupied = self.library.occupied(p)
        if p not in self._halves:
            self._halves[p] = occupied.kramers_half(self.library.stars.symmetry.kramers)
        half = self._halves[p]
        return (occupied, 1) if half is None else (occupied.halved(half), 2)
