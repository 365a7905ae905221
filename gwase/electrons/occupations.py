"""Whether bands have a gap, judged by their energies, and how they are filled accordingly."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL, lowest_weights
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.scf.crossing import BandsOverlap
from gwase.errors import GwaseError

_NEAR_LEVELS = 3  # distinct ones on each side of the Fermi level, whose widest step is the spacing
_DISTINCT = 0.02 / Hartree  # closer levels may be those that a slight strain has split
_WIDEST = 1 / Hartree  # more would reach the d bands of a noble metal
# Bands of s and p orbitals move at about 0.3 atomic units. A direct gap is small if it is below a
# third of what that gives over one step of the grid.
_SMALL_GAP_PER_STEP = 0.1


class Verdict(IntEnum):
    """Whether the bands have a gap. Further k-points can only raise the value, toward a metal."""

    GAPPED = 0
    GAPLESS = 1  # the bands touch or overlap a little, and are filled like an insulator's
    METAL = 2


@dataclass(frozen=True)
class Edges:
    """The top of the bands that the electrons would fill, and the bottom of the next one."""

    top: float = -np.inf
    bottom: float = np.inf

    @classmethod
    def of(cls, energy_kn: Array, filled: int) -> "Edges":
        """The edges of these levels, if the lowest `filled` bands hold the electrons."""
        return cls(float(energy_kn[:, filled - 1].max()), float(energy_kn[:, filled].min()))

    @property
    def overlap(self) -> float:
        """The overlap of filled and empty bands, which is minus the gap."""
        return self.top - self.bottom

    @property
    def middle(self) -> float:
        return (self.top + self.bottom) / 2

    def joined(self, other: "Edges") -> "Edges":
        """The edges over the k-points of both sets."""
        return Edges(max(self.top, other.top), min(self.bottom, other.bottom))


@dataclass(frozen=True)
class Occupations:
    """The band edges, the verdict on the gap, and the filling that follows from it.

    The `filling` is Gaussian in a metal, and that of the lowest bands otherwise.
    """

    edges: Edges
    verdict: Verdict
    filling: Filling

    @property
    def metal(self) -> bool:
        return self.verdict is Verdict.METAL

    @property
    def filled(self) -> int | None:
        """The number of bands below the gap, and None in a metal."""
        return None if self.metal else self.filling.bands

    def in_order(self, energy_n: Array, first_band: int) -> Array:
        """The filling of the bands from `first_band` on, which need not be sorted."""
        if self.metal:
            return self.filling.occupation(energy_n)
        order = np.argsort(energy_n, kind="stable")
        return lowest_weights(energy_n[order], self.filling.bands - first_band)[np.argsort(order)]

    def is_reordered(self, before_n: Array, after_n: Array, first_band: int) -> bool:
        """Whether a change of the energies moves a band across the gap."""
        change_n = self.in_order(before_n, first_band) - self.in_order(after_n, first_band)
        return not self.metal and bool(abs(change_n).max() > 1e-6)


def has_small_gap(energy_pn: Array, filled: int, spacing: float) -> Array:
    """Whether the direct gap at each point of a grid with this `spacing` is small.

    The states of such a point are unlike those in the rest of its cell.
    """
    return energy_pn[:, filled] - energy_pn[:, filled - 1] < _SMALL_GAP_PER_STEP * spacing


def judge(edges: Edges, filling: Filling) -> Verdict:
    """Decide from the band edges and the number of electrons whether there is a gap."""
    if filling.has_odd_count or edges.overlap > filling.metallic_overlap:
        return Verdict.METAL
    return Verdict.GAPPED if edges.overlap < -SAME_LEVEL else Verdict.GAPLESS


def occupy(energy_kn: Array, weight_k: Array, ground: Filling, known: Edges) -> Occupations:
    """Judge the levels of one sampling, and find the Fermi level at which it holds the electrons.

    `known` are the edges found at other k-points, since a coarse grid can step over a Fermi
    surface. The filling of the ground state lends a metal its smearing, and decides nothing.
    """
    edges = Edges.of(energy_kn, ground.bands).joined(known)
    verdict = judge(edges, ground)
    if verdict is not Verdict.METAL:
        return Occupations(edges, verdict, ground.lowest(edges.middle))
    if not isinstance(ground, Gaussian):
        raise BandsOverlap.by(edges.overlap)
    return Occupations(edges, verdict, ground.fitted(energy_kn, weight_k))


def level_spacing(energy_kn: Array, fermi: float) -> float:
    """The widest step between the distinct levels that lie next to the Fermi level."""
    level_x = [-np.inf]
    for level in np.sort(energy_kn, axis=None).tolist():
        if level > level_x[-1] + _DISTINCT:
            level_x.append(level)
    del level_x[0]
    above = int(np.searchsorted(level_x, fermi))
    near_x = level_x[max(above - _NEAR_LEVELS, 0) : above + _NEAR_LEVELS]
    return float(np.diff(near_x).max(initial=0))


def resolved(found: Occupations, energy_kn: Array, weight_k: Array) -> Occupations:
    """Smear a metal by at least the spacing of its levels, for sums over a coarse grid.

    With less, whole shells of k-points are full or empty by chance, and Σ jumps from grid to grid.
    The spacing vanishes with the step of the grid, and leaves the smearing of the ground state.

    A magnet keeps that smearing. More would lower its moment, and with it the exchange splitting
    of Σ, but not that of V_xc.
    """
    filling = found.filling
    if not isinstance(filling, Gaussian) or filling.is_magnetic:
        return found
    spacing = level_spacing(energy_kn, filling.fermi)
    # Small pockets must not be smeared into large ones.
    limit = _WIDEST if filling.has_odd_count else min(_WIDEST, found.edges.overlap / 2)
    width = max(filling.width, min(spacing, limit))
    return replace(found, filling=replace(filling, width=width).fitted(energy_kn, weight_k))


def closing_warnings(edges: Edges, filling: Filling, assumed: Verdict, where: str) -> list[str]:
    """What to tell the user if these edges show less of a gap than was assumed."""
    verdict = judge(edges, filling)
    if verdict <= assumed:
        return []
    overlap = f"overlap by {edges.overlap * Hartree:.3f} eV"
    if verdict is Verdict.METAL:
        return [
            f"Filled and empty bands {overlap} {where}, so this is a metal, which the k-grid of "
            "the density is too coarse to show. Raise its kpts, with a smearing."
        ]
    how = (
        overlap if edges.overlap > SAME_LEVEL else "touch, as they do when their order is inverted"
    )
    return [
        f"The mean field is gapless {where}: filled and empty bands {how}. The lowest "
        f"{filling.bands} bands are filled at every k-point, and a multiplet at that edge shares "
        "its electrons. No free carriers screen W, and gaps follow the quasiparticle order."
    ]


def require_same_filling(found: Occupations, assumed: Occupations, where: str) -> None:
    """Refuse a sampling that shows a metal in a calculation that has assumed an insulator."""
    if found.metal and not assumed.metal:
        raise GwaseError(closing_warnings(found.edges, found.filling, assumed.verdict, where)[0])


def overlap_warnings(
    energy_kn: Array, band_n: Array, assumed: Occupations, where: str
) -> list[str]:
    """The `closing_warnings` of levels at further points, if they reach across the gap."""
    filled = assumed.filling.bands
    if filled - 1 not in band_n or filled not in band_n:
        return []
    edges = Edges.of(energy_kn, int(np.searchsorted(band_n, filled))).joined(assumed.edges)
    return closing_warnings(edges, assumed.filling, assumed.verdict, where)
