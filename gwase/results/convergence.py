"""Gaps extrapolated in the size of the basis and of the k-grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.results.base import Result
from gwase.results.plots import plotting
from gwase.sigma.edge_shift import RIGID_GAP
from gwase.tabulation import Block, Table, point_text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Convergence(Result):
    """Gaps in eV, extrapolated in the basis and the k-grid, with the runs that they come from.

    The last axis of the gaps is (fundamental, direct), over the whole zone. Each run varies either
    the basis, on the first grid, or the grid, in one basis, and takes its gaps at `run_kpts`. The
    largest bases may have a coarser grid, and their gaps are then corrected to the first.
    `errors` cover the settings that were left open, and are infinite where they are unknown. With
    self-consistency the runs are one-shot ones, and their gaps are negative if inverted.

    In a `metal` that axis runs over levels near the Fermi level, measured from it, at `kpts`.
    """

    _may_be_unknown = ("errors",)

    accuracy: float
    gaps: Array  # extrapolated
    errors: Array
    mean_field_gaps: Array  # at `run_kpts`
    kpts: Array  # of the valence top, the conduction bottom and the direct gap
    chosen: Mapping[str, Any]  # the keywords that the calculator goes on with
    chosen_gaps: Array  # what those give at `run_kpts`, before any shift to the limit
    run_cutoffs: Array
    run_bands: Array
    run_grids: Array
    run_gaps: Array
    basis_runs: Array  # their numbers, in rising order of size
    basis_sizes: Array  # the variable whose inverse the gaps are extrapolated in
    grid_runs: Array
    basis_limits: Array  # of the gaps on the first grid
    grid_limits: Array  # of the gaps in the basis of the grid runs
    run_kpts: Array | None = None
    metal: bool = False

    @property
    def gap(self) -> float:
        """The extrapolated fundamental gap in eV."""
        return self._gap(0)

    @property
    def direct_gap(self) -> float:
        """The extrapolated smallest direct gap in eV."""
        return self._gap(1)

    @property
    def error(self) -> float:
        """The largest of the errors in eV; infinite if unknown."""
        return float(self.errors.max())

    @property
    def converged(self) -> bool:
        """Whether the error is known, and within the accuracy that was asked for."""
        return self.error <= self.accuracy

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """Each series against the inverse of its size, as the distance from its own limit.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        ax = plotting.axes(ax)
        series = (
            ("basis", self.basis_runs, self.basis_sizes, self.basis_limits, plotting.BLUE),
            (
                "k-grid",
                self.grid_runs,
                self.run_grids[self.grid_runs].prod(axis=1),
                self.grid_limits,
                plotting.RED,
            ),
        )
        for name, runs, size_r, limit_g, color in (x for x in series if len(x[1]) > 1):
            for g, gap, marker in zip((0, -1), self._names, "os"):
                x_r = size_r[0] / size_r
                y_r = self.run_gaps[runs, g] - limit_g[g]
                ax.plot(
                    x_r,
                    y_r,
                    marker=marker,
                    color=color,
                    mfc="w" if g else color,
                    lw=1.2,
                    label=f"{name}, {gap}",
                )
                ax.plot([0, x_r[-1]], [0, y_r[-1]], ":", color=color, lw=1)
        if np.isfinite(self.error):
            ax.axhspan(-self.error, self.error, color="0.92", zorder=0, label="error estimate")
        ax.set(
            xlabel="Inverse size, relative to the first run",
            ylabel=f"{'Level' if self.metal else 'Gap'} minus its limit (eV)",
            xlim=(0, 1.05),
        )
        if ax.lines:
            ax.legend(frameon=False, fontsize="small")
        return plotting.finish(ax, filename)

    @property
    def _names(self) -> tuple[str, str]:
        """Of the first and the last entry along the axis of the gaps."""
        return ("lowest level", "highest level") if self.metal else ("gap", "direct gap")

    def _gap(self, g: int) -> float:
        if self.metal:
            raise GwaseError("A metal has no band gap. Its levels are in `gaps`.")
        return float(self.gaps[g])

    def _blocks(self) -> list[Block]:
        columns = {
            "kpts": ["×".join(map(str, size)) for size in self.run_grids],
            "ecut_screening": [f"{x:.0f}" for x in self.run_cutoffs],
            "nbands": self.run_bands,
            **{f"{name} (eV)": self.run_gaps[:, g] for g, name in zip((0, -1), self._names)},
        }
        chosen = ", ".join(f"{name} = {value}" for name, value in self.chosen.items())
        scheme = self.settings.get("gw", {}).get("self_consistency", "none")
        return [
            Table(columns, 3),
            *[f"These runs are one-shot, and the results are of {scheme}"] * (scheme != "none"),
            *self._limits(),
            f"All results are computed with {chosen}",
            *self._step_to_the_limit(),
        ]

    def _step_to_the_limit(self) -> list[str]:
        if self.metal or self.run_kpts is None:  # format 1 had no such step
            return []
        return [
            f"Those settings give {self.chosen_gaps[0]:.3f} eV for the gap of the runs. If that "
            f"exceeds {RIGID_GAP * Hartree:g} eV, all levels are shifted so that it reaches its "
            "limit."
        ]

    def _limits(self) -> list[str]:
        values = [
            f"{x:.3f} ± {error:.3f} eV"
            if np.isfinite(error)
            else f"{x:.3f} eV with an unknown error"
            for x, error in zip(self.gaps, self.errors)
        ]
        points = list(map(point_text, self.kpts))
        if self.metal:
            return [f"Level at {k}: {x} from the Fermi level" for k, x in zip(points, values)]
        lines = [
            f"Gap {values[0]}, from {points[0]} to {points[1]}",
            f"Direct gap {values[1]}, at {points[2]}",
        ]
        if self.run_kpts is None or np.allclose(self.run_kpts, self.kpts):
            return lines
        top, bottom, direct = map(point_text, self.run_kpts)
        stand_ins = (
            f"The runs have the gap from {top} to {bottom}, and the direct gap at {direct}. The "
            "band edges lie at other points. They are shifted with those of the runs, and give:"
        )
        return [stand_ins, *lines]
