"""Band structures along a path."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from ase.dft.kpoints import parse_path_string
from ase.io.jsonio import encode
from ase.spectrum import band_structure as ase_bands
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import members_in_ev
from gwase.errors import GwaseError
from gwase.results.base import write_text
from gwase.results.gaps import Filled, Gap, against_vacuum, edges, find_gap, holds_the_gap
from gwase.results.masses import straight_line
from gwase.results.on_path import OnPath, Point
from gwase.results.plots import bands as band_plot
from gwase.results.plots import plotting
from gwase.tabulation import Block, Table, point_text

# In eV. Interpolated bands ripple by less, which must not move an edge off a special point.
_RIPPLE = 0.005
_MARGIN = 0.3  # eV, between the bands and the frame of their plot


@dataclass(frozen=True)
class Level:
    """A multiplet. `energy` is from the valence top or Fermi level; `parity` is +1, -1 or None."""

    energy: float
    band: int
    degeneracy: int
    parity: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BandStructure(OnPath, ase_bands.BandStructure):
    """ASE's BandStructure, with energies[0, k, band] in rising order at each k, and more.

    `reference` is the Fermi level, or the middle of the gap. `spin[k, band]` is ⟨σ⟩. `labels` has
    pymatgen's own name for each point of one of its paths.

    A magnet with soc=False has energies[spin, k, band]. All its other arrays begin with that axis
    too, and `filled` is a pair.
    """

    bands: Array
    values: Array
    fermi_level: float
    mean_field: Array | None  # [k, band], for quasiparticle bands
    mean_field_fermi_level: float
    spin: Array
    parity: Array
    filled: Filled
    vacuum_levels: tuple[float, float] | None = None  # below and above a layer

    @property
    def energies(self) -> Array:
        """The bands as [spin, k, band] in eV."""
        return _by_spin(self.values)

    @property
    def reference(self) -> float:
        """The Fermi level in eV."""
        return self.fermi_level

    def zero(self, mean_field: bool = False) -> float:
        """The valence top along the path, or the Fermi level of a metal, in eV.

        Args:
            mean_field: take the energies before GW
        """
        top_s = [n - 1 for n in self._filled_s if n]
        if not top_s or not np.isin(top_s, self.bands).all():
            return self.mean_field_fermi_level if mean_field else self.fermi_level
        channels = zip(_by_spin(self._values(mean_field)), self._filled_s)
        return max(float(x_kn[:, n - 1 - self.bands[0]].max()) for x_kn, n in channels if n)

    def gap(self, direct: bool = False, mean_field: bool = False, spin: int | None = None) -> Gap:
        """The smallest gap along the path, in eV.

        Args:
            direct: take the smallest gap at one k-point
            mean_field: take the energies before GW
            spin: take that within one channel; by default that between any two levels
        """
        energy_kn = self._values(mean_field)
        filled = self.filled
        if spin is not None and filled is not None:
            energy_kn = _by_spin(energy_kn)[self._channel(spin)]
            filled = self._filled_s[spin]
        favour_k = np.zeros(len(self.kpts))
        if self.mean_field is not None and not mean_field:
            favour_k[[k for name in self.special_points for k in self._matches(name)]] = _RIPPLE
        return find_gap(self.kpts, energy_kn, self.bands, filled, direct, favour_k)

    def band_edges(self, mean_field: bool = False) -> Array:
        """Of a layer: [below or above it, valence top or conduction bottom], in eV from the vacuum.

        Args:
            mean_field: take the energies before GW
        """
        energy_kn = self._values(mean_field)
        return against_vacuum(energy_kn, self.bands, self.filled, self.vacuum_levels)

    def levels(self, point: Point, spin: int = 0) -> list[Level]:
        """The multiplets at a point of the path, with their energies in eV.

        Args:
            point: the name of a special point, or the fractional coordinates of a point of the path
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        k = self._find(point)
        energy_n = self.energies[self._channel(spin), k]
        found = []
        for group in members_in_ev(energy_n):
            parity = _by_spin(self.parity)[spin, k, group].mean()
            energy = float(energy_n[group].mean() - self.zero())
            found.append(
                Level(
                    energy,
                    int(self.bands[group[0]]),
                    len(group),
                    round(parity) if abs(parity) > 0.9 else None,
                )
            )
        return found

    def splitting(self, point: Point, band: int | None = None, spin: int = 0) -> float:
        """From the multiplet of a band down to the next, in eV.

        Args:
            point: the name of a special point, or the fractional coordinates of a point of the path
            band: its number from 0; by default the highest filled one
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        if band is None and self.filled is None:
            raise GwaseError("A metal has no valence top. Name the band.")
        top = self._filled_s[self._channel(spin)] - 1 if band is None else band
        below = [level for level in self.levels(point, spin) if level.band <= top]
        if len(below) < 2 or top not in self.bands:
            raise GwaseError(
                f"The splitting needs band {top} and the multiplet below it. Ask for more bands."
            )
        return below[-1].energy - below[-2].energy

    def effective_mass(
        self, band: int, point: Point, toward: Point | None = None, points: int = 3, spin: int = 0
    ) -> float:
        """ħ²/(d²E/dk²) in electron masses, negative at a maximum, along the path at `point`.

        A parabola is fitted to that point and the next `points` - 1, on both sides where the path
        runs straight. A splitting that is linear in k, like Rashba's, is taken out first.

        Args:
            band: its number from 0
            point: the name of a special point, or the fractional coordinates of a point of the path
            toward: another point, which gives the direction; by default the first that the path
                offers
            points: how many points of the path to fit, on each side
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        if band not in self.bands:
            raise GwaseError(f"A mass needs one of the bands {self.bands[0]} to {self.bands[-1]}.")
        kpt_kc = self._cartesian() * Bohr
        energy_kn = self.energies[self._channel(spin)] / Hartree
        target_c = None if toward is None else kpt_kc[self._find(toward)]
        for start in self._matches(point):
            if line := straight_line(kpt_kc, start, points, target_c):
                return line.mass(energy_kn, band - self.bands[0], self.kpts[start])
        raise GwaseError(
            f"The path has no {points} points in a line from {point}. Use a denser path in that "
            "direction."
        )

    def plot(
        self,
        ax: Any = None,
        emin: float | None = None,
        emax: float | None = None,
        filename: Any = None,
        show: bool = False,
        mean_field: bool = True,
        label: str | None = None,
        **line: Any,
    ) -> Any:
        """Quasiparticle bands over dashed mean-field ones, each from its own `zero`.

        Returns the axes. Further keywords are those of ASE's plot, or of Matplotlib's lines.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            emin: the lower end of the axis in eV
            emax: the upper end of the axis in eV
            filename: where to save the figure as well
            show: open a window
            mean_field: draw the bands of the mean field too
            label: for the legend
        """
        ax = plotting.axes(ax, (4.6, 4.0))
        axis = self._axis()
        energy_kn = self.values - self.zero()
        with_mean_field = mean_field and self.mean_field is not None
        before_kn = self._values(with_mean_field) - self.zero(with_mean_field)
        limits = (
            min(energy_kn.min(), before_kn.min()) - _MARGIN if emin is None else emin,
            max(energy_kn.max(), before_kn.max()) + _MARGIN if emax is None else emax,
        )
        origin = "F" if self.filled is None else "VBM"
        style = {"ylabel": rf"$E - E_\mathrm{{{origin}}}$ (eV)", **line}
        if band_plot.needs_ase(style):
            shifted = ase_bands.BandStructure(self.path, _by_spin(energy_kn))
            shifted.plot(ax=ax, emin=limits[0], emax=limits[1], label=label, **style)
            return plotting.finish(ax, filename, show)
        if with_mean_field:
            band_plot.draw_mean_field(ax, axis, np.hstack(list(_by_spin(before_kn))))
        label = label or ("" if self.mean_field is None else "GW")
        band_plot.draw(ax, axis, _by_spin(energy_kn), limits, label, **style)
        return plotting.finish(ax, filename, show)

    def plot_spin(
        self,
        direction: Sequence[float] = (0, 0, 1),
        ax: Any = None,
        emin: float | None = None,
        emax: float | None = None,
        filename: Any = None,
    ) -> Any:
        """The bands, coloured by their spin. Returns the axes.

        Args:
            direction: Cartesian, along which the spin is taken
            ax: Matplotlib axes to draw on; by default a new figure
            emin: the lower end of the axis in eV
            emax: the upper end of the axis in eV
            filename: where to save the figure as well
        """
        unit_c = np.array(direction) / np.linalg.norm(direction)
        ax = self.plot(ax, emin, emax, mean_field=False, color="0.75", linewidth=0.5)
        if ax.get_legend() is not None:
            ax.get_legend().remove()
        spin_skn = _by_spin(self.spin @ unit_c)
        energy_kn = np.hstack(list(self.energies)) - self.zero()
        band_plot.draw_spin(ax, self._axis(), energy_kn, np.hstack(list(spin_skn)), unit_c)
        return plotting.finish(ax, filename)

    def to_pymatgen(self) -> Any:
        """A BandStructureSymmLine, with interior special points twice, as its plotter needs."""
        from pymatgen.core import Lattice
        from pymatgen.electronic_structure.bandstructure import BandStructureSymmLine
        from pymatgen.electronic_structure.core import Spin

        order = list(range(len(self.kpts)))
        position = 0
        for section in parse_path_string(self.route):
            for number, name in enumerate(section):
                position = next((k for k in self._matches(name) if k >= position), position)
                if 0 < number < len(section) - 1:
                    order.append(position)
        order.sort()
        used = {name for section in parse_path_string(self.route) for name in section}
        labels: dict[str, Any] = {
            self._latex(name): np.array(k)
            for name, k in self.special_points.items()
            if name in used
        }
        lattice = Lattice(self.cell).reciprocal_lattice
        bands = {spin: x_kn[order].T for spin, x_kn in zip((Spin.up, Spin.down), self.energies)}
        return BandStructureSymmLine(self.kpts[order], bands, lattice, self.fermi_level, labels)

    def write(self, fd: Any) -> None:
        """Write ASE's JSON, which `ase band-structure` plots. `save` keeps everything.

        Args:
            fd: a path or an open file
        """
        text = encode(ase_bands.BandStructure(self.path, self.energies, self.reference))
        if hasattr(fd, "write"):
            fd.write(text)
        else:
            write_text(fd, text)

    @classmethod
    def read(cls, fd: Any) -> ase_bands.BandStructure:
        """ASE's BandStructure, from a file that `write` made. `load` reads what `save` made.

        Args:
            fd: a path or an open file
        """
        try:
            return ase_bands.BandStructure.read(fd)  # type: ignore[attr-defined]
        except (AssertionError, ValueError):
            raise GwaseError(
                f"{fd} is not one of ASE's band structures. Read what save wrote with gwase.load."
            ) from None

    def _latex(self, name: str) -> str:
        """For pymatgen."""
        if name in self.labels:
            return self.labels[name]
        name = re.sub(r"^G(?=\d*$)", "Gamma", name)
        greek = re.match("Gamma|Sigma|Delta|Lambda", name)
        return re.sub(r"(\d+)$", r"_\1", "\\" + name if greek else name)

    @property
    def _filled_s(self) -> list[int]:
        return [] if self.filled is None else np.atleast_1d(self.filled).tolist()

    def _channel(self, spin: int) -> int:
        if spin not in range(len(self.energies)):
            raise GwaseError(
                f"These bands have only spin={' and '.join('01'[: len(self.energies)])}."
            )
        return spin

    def _values(self, mean_field: bool) -> Array:
        return self.mean_field if mean_field and self.mean_field is not None else self.values

    def _find(self, point: Point) -> int:
        if not self._matches(point):
            raise GwaseError(f"The point {point} is not on the path {self.route}.")
        return self._matches(point)[0]

    def _blocks(self) -> list[Block]:
        lines: list[Block] = [
            f"Bands {self.bands[0]} to {self.bands[-1]} at {len(self.kpts)} k-points along "
            f"{self.route}"
        ]
        if holds_the_gap(self.bands, self.filled):
            lines += [f"gap {self.gap()}", f"direct gap {self.gap(direct=True)}"]
        channels = [", spin up", ", spin down"] if len(self.energies) == 2 else [""]
        for (name, k), (spin, which) in product(self.special_points.items(), enumerate(channels)):
            if self._matches(name):
                levels = self.levels(name, spin)
                columns = {
                    "band": [x.band for x in levels],
                    "energy (eV)": [x.energy for x in levels],
                }
                columns["degeneracy"] = [x.degeneracy for x in levels]
                parities = (
                    {"parity": ["?+-"[x.parity or 0] for x in levels]}
                    if any(x.parity for x in levels)
                    else {}
                )
                lines += [f"{name} = {point_text(k)}{which}", Table(columns | parities, 3)]
        return lines


def _by_spin(value_kn: Array) -> Array:
    """With the axis of the spin, which only the arrays of two channels have already."""
    return value_kn.reshape(-1, *value_kn.shape[-2:])


def mid_gap(energy_kn: Array, band_n: Array, filled: int) -> float:
    top_k, bottom_k = edges(energy_kn, band_n, filled)
    return float(top_k.max() + bottom_k.min()) / 2
