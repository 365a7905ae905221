"""The sum over inner bands of the correlation self-energy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.electrons.bands import Bands
from gwase.pairs.densities import Bras, PairBox
from gwase.parallel.team import Team
from gwase.sigma.correlation.closure import Closure, long_wave_hole
from gwase.sigma.correlation.kernel import Kernel
from gwase.sigma.correlation.pair_values import PairValues
from gwase.sigma.stored_sum import Packing
from gwase.sigma.wedge import OuterStates, WedgeTerm, inner_weights

# Σ_c is also given with the band sum stopped at these shares of the empty bands.
BAND_SHARES = (0.5, 0.75, 1.0)


class _Inner(NamedTuple):
    """Inner states, of which a partly filled one stands twice: as occupied and as empty."""

    band_m: Array
    weight_m: Array
    column_mb: Array  # the weights in `BandSum._columns`
    empty_m: Array  # 1 or 0


@dataclass(frozen=True, eq=False)
class BandSum:
    """The sum for Σ_c over this rank's inner bands, one task at a time.

    A task is one q with one star of inner states, and its results are packed in one flat array.
    `remainder` is the share of the static Coulomb hole of these bands that is taken out.
    """

    targets: list[OuterStates]
    energies: list[Array]  # [n, w] for each target
    bands: Bands
    box: PairBox
    remainder: float
    team: Team
    pairs: PairValues | None = None  # keeps the terms of each inner level apart

    @property
    def size(self) -> int:
        """The length of the flat array of results."""
        return self._packing().size

    def unpack(self, flat: Array) -> list[tuple[Array, Array]]:
        """Views of each target's diagonal [n, w, band share], and of its matrix at the first w."""
        parts = self._packing().views(flat)
        return list(zip(parts[::2], parts[1::2]))

    def __call__(self, kernel: Kernel, vector_Gi: Array, p: int, terms: list[WedgeTerm]) -> Array:
        """Sum the terms of one q whose inner states lie in star p of the grid."""
        bands = self.bands
        copies_n = inner_weights(self.targets, bands.energy_pn[p])
        if self.remainder == 1:  # in COHSEX the empty bands cancel
            copies_n = copies_n * (bands.occupation_pn[p] > 0)
        weight_n = bands.weight_pn[p] * copies_n
        column_nb = self._columns(p) * copies_n[:, None]
        closure = self._closure(kernel, vector_Gi, p, copies_n, column_nb)
        flat = np.zeros(self.size, complex)
        sums = self.unpack(flat)
        needed_n = weight_n != 0 if closure is None else (weight_n != 0) | closure.column_nb.any(1)

        def probes() -> Iterator[Bras]:
            return (x.probe(self.targets[x.target].outer, bands.stars, vector_Gi) for x in terms)

        blocks = bands.orbitals.parts(p, needed_n)
        for probe, kets, block, pair_Gnm in self.box.with_blocks(probes, blocks):
            term = probe.tag
            target = self.targets[term.target]
            diagonal_nwb, matrix_nn = sums[term.target]
            square = np.ix_(*[probe.row_n if target.matrix else probe.row_n[:0]] * 2)
            own = diagonal_nwb[probe.row_n], matrix_nn[square]
            if closure is not None:
                closure.add(term, target, pair_Gnm, kets.band_n[block], own)
            f_m = bands.occupation_pn[p][kets.band_n[block]]
            column_m, empty_m = np.nonzero(np.column_stack([f_m > 0, f_m < 1]))
            if len(column_m) > len(f_m):
                pair_Gnm = pair_Gnm[:, :, column_m]
            band_m = kets.band_n[block][column_m]
            share_m = np.where(empty_m, 1 - f_m[column_m], f_m[column_m])
            column_mb = column_nb[band_m] * share_m[:, None]
            inner = _Inner(band_m, weight_n[band_m] * share_m, column_mb, empty_m)
            self._add_correlation(kernel, probe, pair_Gnm, p, inner, *own)
            diagonal_nwb[probe.row_n], matrix_nn[square] = own
        if closure is not None and bands.orbitals.has_first_part:
            for term in terms:
                closure.add_constant(term, sums[term.target])
        return flat

    def _closure(
        self, kernel: Kernel, vector_Gi: Array, p: int, copies_n: Array, column_nb: Array
    ) -> Closure | None:
        """The `Closure` of point p, or None if its bands' weights leave nothing to make up."""
        bands = self.bands
        if bands.windows is None or self.remainder == 1:
            return None
        highest = bands.windows.factor_lp[-1, p]
        missing_nb = np.zeros_like(column_nb)
        missing_nb[:, 0] = (highest * bands.share_pn[p] - bands.weight_pn[p]) * copies_n
        missing_nb[:, -1] = -column_nb[:, -1]
        if highest == 1 and not missing_nb.any():
            return None
        vector_Gc = vector_Gi @ bands.mean_field.crystal.reciprocal
        hole_G = (1 - self.remainder) * long_wave_hole(kernel.static_GG, vector_Gc)
        return Closure(hole_G, missing_nb, (1 - highest) * hole_G.sum())

    def _add_correlation(
        self,
        kernel: Kernel,
        probe: Bras,
        pair_Gnm: Array,
        p: int,
        inner: _Inner,
        diagonal_nwb: Array,
        matrix_nn: Array,
    ) -> None:
        """Add to the sums the terms of one q and one block of inner states m of

            Σ_c(E)[n, n'] = 1/N_k Σ_q Σ_m ± Σ_GG' M_nm(G) K_GG'(±(E - ε_m)) conj(M_n'm(G')),

        with + for occupied m and - for empty m, and M at (k - q, q). For one pole that is

            ± K = [(v - W(0))/V]_GG' ω̃ / (2 (E - ε_m ± ω̃)).

        It is the screened exchange and Coulomb hole of Hybertsen and Louie, Phys. Rev. B 34, 5390
        (1986), less Σ_x (for spinors, Barker et al., Phys. Rev. B 106, 115127, Sec. II).
        """
        term = probe.tag
        sign_m = 1 - 2 * inner.empty_m
        energy_m = self.bands.energy_pn[p][inner.band_m]
        x_wnm = sign_m * (self.energies[term.target][probe.row_n].T[..., None] - energy_m)
        pair_Gp = pair_Gnm.reshape(len(pair_Gnm), -1)
        empty_p = np.tile(inner.empty_m, pair_Gnm.shape[1])
        x_wp = x_wnm.reshape(len(x_wnm), -1)

        if matrix_nn.size:
            real = pair_Gp.real.dtype
            share_p = (self.remainder / 2 * (1 - 2 * empty_p)).astype(real)
            value_wp, static_p, image_Gp = kernel.with_image(pair_Gp, x_wp, empty_p, share_p)
            left_Gnm = image_Gp.reshape(pair_Gnm.shape) * (sign_m * inner.weight_m).astype(real)
            matrix_nn += term.contract(left_Gnm, pair_Gnm, self.targets[term.target])
            self.team.log.count(pair_Gp.shape[1] * 10 * kernel.static_GG.size)
        else:
            value_wp, static_p = kernel.diagonal(pair_Gp, x_wp, empty_p)

        value_wnm = sign_m * value_wp.reshape(x_wnm.shape)
        if self.pairs is not None:
            weighted_wnm = term.weight * value_wnm * inner.weight_m
            self.pairs.add(term.target, probe.row_n, p, inner.band_m, weighted_wnm)
        value_wnm = value_wnm + self.remainder / 2 * static_p.reshape(x_wnm.shape[1:])
        diagonal_nwb += term.weight * (value_wnm @ inner.column_mb).swapaxes(0, 1)
        self.team.log.count(pair_Gp.shape[1] * kernel.flops(len(x_wnm)))

    def _packing(self) -> Packing:
        shapes: list[tuple[int, ...]] = []
        columns = len(BAND_SHARES) + (self.bands.windows is not None)
        for target, energy_nw in zip(self.targets, self.energies):
            rows = len(energy_nw) if target.matrix else 0
            shapes += [(*energy_nw.shape, columns), (rows, rows)]
        return Packing(shapes)

    def _columns(self, p: int) -> Array:
        """The weights [n, b] of the bands, each in the first of the `BAND_SHARES` that has it.

        With windows, a last column probes their error.
        """
        bands = self.bands
        energy_n = bands.orbitals.energy_pn[p]
        filled = bands.occupations.filling.bands
        edges = filled + np.array(BAND_SHARES[:-1]) * (bands.count - filled)
        first_nb = np.eye(len(BAND_SHARES))[np.searchsorted(edges, range(len(energy_n)), "right")]
        column_nb = first_nb * bands.weight_pn[p][:, None]
        if bands.windows is None:
            return column_nb
        return np.column_stack([column_nb, bands.share_pn[p] * bands.windows.probe(p, energy_n)])
