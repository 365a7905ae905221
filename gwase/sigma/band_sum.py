"""The sum over inner bands of the correlation self-energy."""

import numpy as np

from gwase.arrays import Array
from gwase.electrons.orbitals import Library
from gwase.pairs.densities import PairBox
from gwase.parallel.team import Team
from gwase.sigma.geometry import Target, Term, inner_weights
from gwase.sigma.poles import Kernel

# Σ_c is also given with the band sum stopped at these shares of the empty bands.
BAND_SHARES = (0.5, 0.75, 1.0)


def contribution(term: Term, left_Gnm: Array, pair_Gnm: Array, matrix: bool) -> tuple[int, Array]:
    """Σ_Gm left conj(M) for a term, turned back to its target."""
    if matrix:
        value = (left_Gnm @ pair_Gnm.conj().swapaxes(1, 2)).sum(axis=0, dtype=complex)
    else:
        value = (left_Gnm * pair_Gnm.conj()).real.sum(axis=(0, 2), dtype=float)
    return term.target, term.weight * (value.conj() if term.back.antiunitary else value)


class BandSum:
    """The sum over this rank's inner bands for one task. Results are packed in one flat array."""

    def __init__(
        self,
        targets: list[Target],
        energies: list[Array],
        library: Library,
        box: PairBox,
        remainder: float,
        team: Team,
    ) -> None:
        self.targets, self.energies, self.library = targets, energies, library
        self.shapes = [
            x for t, e in zip(targets, energies) for x in ((*e.shape, len(BAND_SHARES)), (len(e) * t.matrix,) * 2)
        ]
        self.box, self.remainder, self.team = box, remainder, team
        self._ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        self.size = int(self._ends[-1])
        filled = library.mean_field.filling.bands
        self._edges = filled + np.array(BAND_SHARES[:-1]) * (library.count - filled)

    def unpack(self, flat: Array) -> list[tuple[Array, Array]]:
        """For each target the diagonal [n, w, band share], and the matrix at the first energies."""
        parts = [part.reshape(shape) for part, shape in zip(np.split(flat, self._ends[:-1]), self.shapes)]
        return list(zip(parts[::2], parts[1::2]))

    def __call__(self, kernel: Kernel, vector_Gi: Array, p: int, terms: list[Term]) -> Array:
        library, kets, flat = self.library, self.library.part(p), np.zeros(self.size, complex)
        weight_n = library.weight_pn[p] * inner_weights(self.targets, library.energy_pn[p])
        if self.remainder == 1:  # in COHSEX the empty bands cancel
            weight_n = weight_n * (library.occupation_pn[p] > 0)
        if not weight_n[kets.band_n].all():
            kets = kets[np.flatnonzero(weight_n[kets.band_n])]
        sums = self.unpack(flat)
        probes = (term.probe(self.targets[term.target].outer, library.stars, vector_Gi) for term in terms)
        for probe, block, pair_Gnm in self.box.densities(probes, kets):
            term, band_m = probe.tag, kets.band_n[block]
            # A partly filled band enters twice, as occupied and as empty.
            f_m = library.occupation_pn[p][band_m]
            column_m, empty_m = np.nonzero(np.column_stack([f_m > 0, f_m < 1]))
            if len(column_m) > len(band_m):
                pair_Gnm, band_m, f_m = pair_Gnm[:, :, column_m], band_m[column_m], f_m[column_m]
            weight_m, sign_m = weight_n[band_m] * np.where(empty_m, 1 - f_m, f_m), 1 - 2 * empty_m
            x_wnm = sign_m * (self.energies[term.target].T[..., None] - library.energy_pn[p][band_m])
            pair_Gp, empty_p = pair_Gnm.reshape(len(pair_Gnm), -1), np.tile(empty_m, pair_Gnm.shape[1])
            diagonal_nwb, matrix_nn = sums[term.target]
            value_wp, static_p = kernel.diagonal(pair_Gp, x_wnm.reshape(len(x_wnm), -1), empty_p)
            value_wnm = sign_m * value_wp.reshape(x_wnm.shape) + self.remainder / 2 * static_p.reshape(x_wnm.shape[1:])
            share_mb = np.eye(len(BAND_SHARES))[np.searchsorted(self._edges, band_m, "right")]
            diagonal_nwb += (value_wnm @ (term.weight * weight_m[:, None] * share_mb)).swapaxes(0, 1)
            if matrix_nn.size:
                real = pair_Gp.real.dtype
                left_Gnm = kernel.apply(pair_Gp, x_wnm[0].ravel(), empty_p).reshape(pair_Gnm.shape) * sign_m.astype(
                    real
                )
                if self.remainder:
                    left_Gnm += self.remainder / 2 * (kernel.static_GG.T @ pair_Gp).reshape(pair_Gnm.shape)
                matrix_nn += contribution(term, left_Gnm * weight_m.astype(real), pair_Gnm, True)[1]
                self.team.log.count(pair_Gp.shape[1] * (10 + 8 * bool(self.remainder)) * kernel.static_GG.size)
            self.team.log.count(pair_Gp.shape[1] * kernel.flops(len(x_wnm)))
        return flat
