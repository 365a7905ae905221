"""Quasiparticle energies in the diagonal approximation."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import _e, _hbar

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.formats.berkeleygw_output import eqp_text
from gwase.results.base import Result, write_text
from gwase.results.gaps import Gap, against_vacuum, find_gap, gap_from_data
from gwase.results.history import History, history_of
from gwase.results.plots import plotting
from gwase.tabulation import Block, Table, point_text

_NOTHING = 5e-4  # eV, which the tables print as zero


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Quasiparticles(Result):
    """Quasiparticle `energies` and their terms, as [k, band] in eV.

    Bands keep their mean-field numbers, also where one-shot GW changes their order.
    Self-consistent ones are numbered in rising order, and so is `mean_field` beside them.

    In a magnet with soc=False the arrays belong to the channel `spin`, and the gaps to both.
    `exchange` includes the term `integration`, and `correlation` the term `limit`.
    """

    kpts: Array
    bands: Array
    mean_field: Array
    vxc: Array
    exchange: Array
    correlation: Array
    z: Array
    energies: Array
    band_error: Array  # the estimated change of `energies` if the sum in Σ went over all bands
    imaginary: Array | None  # Im Σ, from contour deformation only
    filled: int | None  # the number of occupied bands; None for a metal
    on_site: Array | None = None  # what all electrons add to Σ - V_xc; zero without `all_electron`
    integration: Array | None = None  # what the sums over the grid miss of the integrals over q
    limit: Array | None = None  # the step to the limit of the basis and the grid, after a search
    cutoff_error: Array | None = None  # the scale of that change for an infinite ecut_screening
    shortcut_error: Array | None = None  # the standard error from `shortcuts`, if they were taken
    vacuum_levels: tuple[float, float] | None = None  # below and above a layer
    iterations: Array | None = None  # what `history` shows
    spin: int | None = None
    # The gaps and band edges, where they are not those of this table: of the whole zone for the
    # default points, and of both spins. The names are "gap", "direct_gap" and "edges", also with
    # "mean_field_" before them.
    beyond_the_table: Mapping[str, Any] | None = None

    _may_be_unknown = ("cutoff_error", "iterations")

    @property
    def history(self) -> History:
        """The iterations of a self-consistent scheme."""
        if self.iterations is None:
            raise GwaseError('One-shot GW has no iterations. Set self_consistency, like "qsgw".')
        return history_of(
            self.iterations, self.filled, settings=self.settings, warnings=self.warnings
        )

    @property
    def lifetimes(self) -> Array:
        """ħ / (2 Z |Im Σ|) in fs; infinite where there is no decay channel."""
        if self.imaginary is None:
            raise GwaseError('Lifetimes need Im Σ. Use frequency="contour-deformation".')
        with np.errstate(divide="ignore"):
            return _hbar / _e * 1e15 / (2 * abs(self.z * self.imaginary))

    def gap(self, direct: bool = False, mean_field: bool = False) -> Gap:
        """The smallest gap in eV: among the k-points that were named, and else of the whole zone.

        Args:
            direct: take the smallest gap at one k-point
            mean_field: take the energies before GW
        """
        name = "mean_field_" * bool(mean_field) + "direct_" * bool(direct) + "gap"
        if self.beyond_the_table is not None:
            return gap_from_data(self.beyond_the_table[name])
        return find_gap(
            self.kpts,
            self.mean_field if mean_field else self.energies,
            self.bands,
            self.filled,
            direct,
        )

    def gap_terms(self, direct: bool = False) -> dict[str, float]:
        """What each term adds to the gap in eV, from the mean field on. They add up to `gap`.

        The terms are those of the two band edges in this table, each times its Z. A further entry
        has the way from there to edges between the points, or to those of the other spin.

        Args:
            direct: take the smallest gap at one k-point
        """
        own = find_gap(self.kpts, self.energies, self.bands, self.filled, direct)
        point_2 = [self.kpts.tolist().index(list(k)) for k in (own.valence_kpt, own.conduction_kpt)]
        first_empty = int(np.searchsorted(self.bands, self.filled or 0))
        order_2n = np.argsort(self.energies[point_2], axis=1)
        edges = point_2, order_2n[[0, 1], [first_empty - 1, first_empty]]
        nothing = np.zeros_like(self.energies)
        on_site, integration, limit = (
            nothing if x is None else x for x in (self.on_site, self.integration, self.limit)
        )
        terms = {
            "-V_xc": -self.vxc,
            "Σ_x": self.exchange - integration,
            "Σ_c": self.correlation - limit,
            "on-site": on_site,
            "integration over q": integration,
            "limit of the search": limit,
        }
        is_linearised = self.iterations is None and not self.settings.get("dyson")
        weight_2 = (self.z[edges] if is_linearised else 1) * np.array([-1, 1])
        found = {"mean field": float(np.diff(self.mean_field[edges])[0])}
        found |= {name: float(weight_2 @ x[edges]) for name, x in terms.items() if x.any()}
        rests = {
            "new orbitals and order": own.energy - sum(found.values()),
            "edges beyond the table": self.gap(direct).energy - own.energy,
        }
        return found | {name: x for name, x in rests.items() if abs(x) > _NOTHING}

    def band_edges(self, mean_field: bool = False) -> Array:
        """Of a layer: [below or above it, valence top or conduction bottom], in eV from the vacuum.

        Args:
            mean_field: take the energies before GW
        """
        energy_kn = self.mean_field if mean_field else self.energies
        if self.beyond_the_table is not None:
            edge_12 = np.array([self.beyond_the_table["mean_field_" * bool(mean_field) + "edges"]])
            return against_vacuum(edge_12, np.arange(2), 1, self.vacuum_levels)
        return against_vacuum(energy_kn, self.bands, self.filled, self.vacuum_levels)

    def write_eqp(self, path: str | os.PathLike[str] = "eqp.dat") -> None:
        """Write the energies in BerkeleyGW's layout, where spins and bands count from 1.

        Args:
            path: of the file
        """
        text = eqp_text(self.kpts, self.spin or 0, self.bands, self.mean_field, self.energies)
        write_text(path, text)

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """The correction against the mean-field energy. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        ax = plotting.axes(ax)
        ax.plot(
            self.mean_field.ravel(),
            (self.energies - self.mean_field).ravel(),
            "o",
            ms=4,
            color=plotting.BLUE,
        )
        ax.set(xlabel="Mean-field energy (eV)", ylabel="GW correction (eV)")
        return plotting.finish(ax, filename)

    def _notes(self) -> list[str]:
        spin = [f"These are the levels of spin {self.spin} alone."] * (self.spin is not None)
        gap = [f"The gap is {self.gap()}."] if self.beyond_the_table else []
        return [*spin, *gap, *super()._notes()]

    def _blocks(self) -> list[Block]:
        columns = {
            "mean field": self.mean_field,
            "V_xc": self.vxc,
            "Σ_x": self.exchange,
            "Σ_c": self.correlation,
            **({} if self.imaginary is None else {"Im Σ": self.imaginary}),
            **(
                {"on-site": self.on_site} if self.on_site is not None and self.on_site.any() else {}
            ),
            "Z": self.z,
            "GW": self.energies,
            # These estimates are of the sums as they stand, which a search has gone beyond.
            **({"band error": self.band_error} if self._has_fixed_settings else {}),
            **({} if self.shortcut_error is None else {"± shortcuts": self.shortcut_error}),
        }
        blocks: list[Block] = []
        for i, k in enumerate(self.kpts):
            at_point = {title: column[i] for title, column in columns.items()}
            blocks += [
                f"k = {point_text(k)}, energies in eV",
                Table({"band": self.bands} | at_point),
            ]
        if self.filled and {self.filled - 1, self.filled} <= set(self.bands.tolist()):
            terms = self.gap_terms()
            table = Table({"term": list(terms), "adds": np.array(list(terms.values()))})
            blocks += ["What makes up the gap, in eV", table]
        return blocks
