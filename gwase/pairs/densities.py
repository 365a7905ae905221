"""Pair densities M_nm(G) = Σ_s ⟨n, k+q, s| exp(i(q+G)·r) |m, k, s⟩ between few bras and many kets.

The kets stay at their irreducible point. For an image of theirs the few bras are moved the other
way, so the many kets are never rotated, and go to real space once for all their images.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.cell import Crystal, integers
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Operation
from gwase.crystal.zone.kpoints import fold
from gwase.electrons.bands import Bands
from gwase.kernels.lines import lanes
from gwase.kernels.pair_products import pair_sums
from gwase.kernels.transform import InBox, in_box, transform_flops
from gwase.pairs.reach import LEAST_SCREENING
from gwase.parallel.team import Team

_PAIRS_PER_BLOCK = 1024
_CACHED_BYTES = 100e6
_COPIES = 3  # of a block of pair densities, while it is being used


@dataclass(frozen=True, eq=False)
class Bras:
    """Bras and wave vectors, moved to the frame in which the kets are stored.

    To bring M back from that frame, it is conjugated if `conjugate` is set, and multiplied by
    `phase_G`. `tag` is whatever the caller wants to get back with each block of M. Variables that
    hold a `Bras` are called probes.
    """

    bra: States
    miller_Gi: Array
    phase_G: Array
    conjugate: bool
    tag: Any
    row_n: Array  # the places of these bras among those that it was made with

    @classmethod
    def create(
        cls,
        source: States,
        to_bra: Operation,
        op: Operation,
        ket_k: Array,
        vector_Gi: Array,
        tag: Any,
    ) -> "Bras":
        """Prepare the bras for M at the fractional wave vectors q + G.

        The bras are `source` moved by `to_bra`, and the kets those at `ket_k` moved by `op`.
        """
        back = op.inverse
        whole = back.after(to_bra)
        transfer = fold(whole.matrix @ source.k - ket_k)
        miller_Gi = integers(vector_Gi @ back.matrix.T - transfer)
        return cls(
            source.moved(whole, ket_k + transfer),
            miller_Gi,
            op.phase(vector_Gi).conj(),
            op.antiunitary,
            tag,
            np.arange(len(source)),
        )

    def with_spin(self, channel: int) -> "Bras":
        """Leave out the bras that are known to have the other spin."""
        if self.bra.channel_n is None:
            return self
        kept_n = np.flatnonzero(self.bra.channel_n == channel)
        return replace(self, bra=self.bra[kept_n], row_n=self.row_n[kept_n])


def pair_radius(wave_cutoff: float, cutoff: float) -> float:
    """The longest wave vector in the product of two states and a plane wave."""
    return float(2 * np.sqrt(2 * wave_cutoff) + np.sqrt(2 * cutoff))


class PairBox(Box):
    """The smallest real-space box that gives M without aliasing within a cutoff."""

    def __init__(
        self, crystal: Crystal, wave_cutoff: float, cutoff: float, dtype: Any, team: Team
    ) -> None:
        super().__init__(crystal, pair_radius(wave_cutoff, cutoff))
        self.dtype = dtype
        self._team = team

    @classmethod
    def for_bands(cls, bands: Bands, cutoff: float, team: Team) -> "PairBox":
        """The box for these bands, which is no larger than their `reach` needs if that is known."""
        mean_field = bands.mean_field
        cutoffs = (mean_field.cutoff, cutoff)
        if bands.reach is not None:
            small = ((bands.reach / 2) ** 2 / 2, max(cutoff, LEAST_SCREENING))
            cutoffs = min(cutoffs, small, key=lambda x: pair_radius(*x))
        return cls(mean_field.crystal, *cutoffs, bands.dtype, team)

    def real_space(self, states: States) -> InBox:
        """The periodic parts of the states on the box."""
        coeff_Gsn = states.coeff_Gsn.astype(self.dtype, copy=False)
        index_Gi = self.indices(states.miller_Gi)
        self._team.log.count(coeff_Gsn[0].size * transform_flops(self.shape, index_Gi))
        return in_box(coeff_Gsn, index_Gi, self.shape)

    def contract(self, bras: InBox, kets: InBox, miller_Gi: Array) -> Array:
        """Σ_r conj(bra) ket exp(iG·r) as [G, n, m], not yet divided by the number of points.

        With a first axis on the G-vectors, equal groups of the kets each have their own.
        """
        index_Gi = self.indices(miller_Gi.reshape(-1, 3))
        product = 8 * bras.value_bxyzsl.shape[4] * self.points
        self._team.log.count(
            len(bras) * len(kets) * (transform_flops(self.shape, index_Gi) + product)
        )
        return pair_sums(bras, kets, index_Gi.reshape(-1, *miller_Gi.shape[-2:]))

    def with_blocks(
        self, probes: Callable[[], Iterable[Bras]], blocks: Iterable[States]
    ) -> Iterator[tuple[Bras, States, slice, Array]]:
        """Yield the pair densities between all the bras of `probes` and all the kets of `blocks`.

        Each item holds the bras, some kets, a slice of those kets, and M[G, n, m] for that slice.
        `probes` is called anew for each block of kets.

        Kets of one spin are scalar functions, and meet only the bras that have that spin.
        """
        for kets in blocks:
            channel_n = kets.channel_n
            for channel in [None] if channel_n is None else (0, 1):
                own = kets if channel is None else kets[np.flatnonzero(channel_n == channel)]
                bras = (x if channel is None else x.with_spin(channel) for x in probes())
                for probe, part, pair_Gnm in self._densities(bras, own, channel):
                    yield probe, own, part, pair_Gnm

    def _densities(
        self, probes: Iterable[Bras], kets: States, channel: int | None
    ) -> Iterator[tuple[Bras, slice, Array]]:
        """Yield each probe with a slice of the kets and M[G, n, m], within the scratch memory.

            M_nm(k, q, G) = Σ_s ⟨n, k + q, s| exp(i(q + G)·r) |m, k, s⟩

        The sum over the spinor index s is all that spinors add (Barker et al., Phys. Rev. B 106,
        115127, Sec. II).
        """

        def in_real_space(states: States) -> InBox:
            return self.real_space(states if channel is None else states.component(channel))

        width = lanes(self.dtype)
        pending = (probe for probe in probes if len(probe.bra) and len(kets))
        state_bytes = self.points * kets.coeff_Gsn.shape[1] * np.dtype(self.dtype).itemsize
        room = int(self._team.scratch / 3 / state_bytes)
        # A few dozen bras amortise the transform of the kets; more would only leave the cache.
        batch = min(room, max(64, int(_CACHED_BYTES / state_bytes)))
        for first in pending:
            group = [first, *islice(pending, max(0, batch // len(first.bra) - 1))]
            bras = [in_real_space(probe.bra) for probe in group]
            pair_bytes = _COPIES * len(first.miller_Gi) * np.dtype(self.dtype).itemsize
            pairs = min(_PAIRS_PER_BLOCK, int(self._team.scratch / 3 / pair_bytes))
            step = width * max(1, min(pairs // len(first.bra), batch) // width)
            for start in range(0, len(kets), step):
                block = slice(start, start + step)
                waves = in_real_space(kets[block])
                for probe, bra in zip(group, bras):
                    pair_Gnm = self.contract(bra, waves, probe.miller_Gi)
                    if probe.conjugate:
                        np.conjugate(pair_Gnm, out=pair_Gnm)
                    pair_Gnm *= (probe.phase_G / self.points).astype(self.dtype)[:, None, None]
                    yield probe, block, pair_Gnm
