"""The sum over inner bands of the correlation self-energy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwase.arrays import Array
from gwase.electrons.bands import Bands
from gwase.pairs.densities import PairBox
from gwase.parallel.team import Team
from gwase.sigma.geometry import Target, Term, inner_weights
from gwase.sigma.kernel import Kernel

# Σ_c is also given with the band sum stopped at these shares of the empty bands.
BAND_SHARES = (0.5, 0.75, 1.0)


class _Inner(NamedTuple):
    """Inner states, of which a partly filled one stands twice: as occupied and as empty."""

    band_m: Array
    weight_m: Array
    empty_m: Array  # 1 or 0


@dataclass(frozen=True, eq=False)
class BandSum:
    """The sum over this rank's inner bands for one task. Results are packed in one flat array.

    `remainder` is the share of the static Coulomb hole of these bands that is taken out.
    """

    targets: list[Target]
    energies: list[Array]  # [n, w] for each target
    bands: Bands
    box: PairBox
    remainder: float
    team: Team

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self._shapes())

    def unpack(self, flat: Array) -> list[tuple[Array, Array]]:
        """For each target the diagonal [n, w, band share], and the matrix at the first energies."""
        shapes = self._shapes()
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        parts = [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes)]
        return list(zip(parts[::2], parts[1::2]))

    def __call__(self, kernel: Kernel, vector_Gi: Array, p: int, terms: list[Term]) -> Array:
        """The terms of one q whose inner states lie in star p of the grid."""
        bands = self.bands
        weight_n = bands.weight_pn[p] * inner_weights(self.targets, bands.energy_pn[p])
        if self.remainder == 1:  # in COHSEX the empty bands cancel
            weight_n = weight_n * (bands.occupation_pn[p] > 0)
        kets = bands.part(p)
        if not weight_n[kets.band_n].all():
            kets = kets[np.flatnonzero(weight_n[kets.band_n])]
        flat = np.zeros(self.size, complex)
        sums = self.unpack(flat)
        probes = (x.probe(self.targets[x.target].outer, bands.stars, vector_Gi) for x in terms)
        for probe, block, pair_Gnm in self.box.densities(probes, kets):
            f_m = bands.occupation_pn[p][kets.band_n[block]]
            column_m, empty_m = np.nonzero(np.column_stack([f_m > 0, f_m < 1]))
            if len(column_m) > len(f_m):
                pair_Gnm = pair_Gnm[:, :, column_m]
            band_m = kets.band_n[block][column_m]
            share_m = np.where(empty_m, 1 - f_m[column_m], f_m[column_m])
            inner = _Inner(band_m, weight_n[band_m] * share_m, empty_m)
            self._add_correlation(kernel, probe.tag, pair_Gnm, p, inner, *sums[probe.tag.target])
        return flat

    def _add_correlation(
        self,
        kernel: Kernel,
        term: Term,
        pair_Gnm: Array,
        p: int,
        inner: _Inner,
        diagonal_nwb: Array,
        matrix_nn: Array,
    ) -> None:
        """One q and one block of inner states m of

            Σ_c(E)[n, n'] = 1/N_k Σ_q Σ_m ± Σ_GG' M_nm(G) K_GG'(±(E - ε_m)) conj(M_n'm(G')),

        with + for occupied m and - for empty m, and M at (k - q, q). For one pole that is

            ± K = [(v - W(0))/V]_GG' ω̃ / (2 (E - ε_m ± ω̃)).

        It is the screened exchange and Coulomb hole of Hybertsen and Louie, Phys. Rev. B 34, 5390
        (1986), less Σ_x (for spinors, Barker et al., Phys. Rev. B 106, 115127, Sec. II).
        """
        sign_m = 1 - 2 * inner.empty_m
        energy_m = self.bands.energy_pn[p][inner.band_m]
        x_wnm = sign_m * (self.energies[term.target].T[..., None] - energy_m)
        pair_Gp = pair_Gnm.reshape(len(pair_Gnm), -1)
        empty_p = np.tile(inner.empty_m, pair_Gnm.shape[1])

        value_wp, static_p = kernel.diagonal(pair_Gp, x_wnm.reshape(len(x_wnm), -1), empty_p)
        value_wnm = sign_m * value_wp.reshape(x_wnm.shape)
        value_wnm = value_wnm + self.remainder / 2 * static_p.reshape(x_wnm.shape[1:])
        weight_mb = term.weight * inner.weight_m[:, None] * self._shares(inner.band_m)
        diagonal_nwb += (value_wnm @ weight_mb).swapaxes(0, 1)
        self.team.log.count(pair_Gp.shape[1] * kernel.flops(len(x_wnm)))

        if matrix_nn.size:
            real = pair_Gp.real.dtype
            left_Gnm = kernel.apply(pair_Gp, x_wnm[0].ravel(), empty_p).reshape(pair_Gnm.shape)
            left_Gnm = left_Gnm * sign_m.astype(real)
            if self.remainder:
                static_Gp = kernel.static_GG.T @ pair_Gp
                left_Gnm += self.remainder / 2 * static_Gp.reshape(pair_Gnm.shape)
            left_Gnm = left_Gnm * inner.weight_m.astype(real)
            matrix_nn += term.contract(left_Gnm, pair_Gnm, self.targets[term.target])
            each = 10 + 8 * bool(self.remainder)
            self.team.log.count(pair_Gp.shape[1] * each * kernel.static_GG.size)

    def _shapes(self) -> list[tuple[int, ...]]:
        shapes: list[tuple[int, ...]] = []
        for target, energy_nw in zip(self.targets, self.energies):
            rows = len(energy_nw) if target.matrix else 0
            shapes += [(*energy_nw.shape, len(BAND_SHARES)), (rows, rows)]
        return shapes

    def _shares(self, band_m: Array) -> Array:
        """[m, b]: 1 for the first of the `BAND_SHARES` that includes a band."""
        filled = self.bands.occupations.filling.bands
        edges = filled + np.array(BAND_SHARES[:-1]) * (self.bands.count - filled)
        return np.eye(len(BAND_SHARES))[np.searchsorted(edges, band_m, "right")]
