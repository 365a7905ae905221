"""Gaps extrapolated in the size of the basis and of the k-grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gwase.arrays import Array
from gwase.results import plotting
from gwase.results.base import Result, point_text, table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Convergence(Result):
    """The last axis of the gaps is (fundamental, direct). They are taken at the mean field's band edges.

    Each run varies either the basis (on the first grid) or the grid (in one basis).
    """

    accuracy: float
    gaps: Array  # extrapolated
    errors: Array
    mean_field_gaps: Array
    kpts: Array  # of the valence top, the conduction bottom and the direct gap
    chosen: Mapping[str, Any]  # the keywords that the calculator goes on with
    chosen_gaps: Array  # what those are expected to give
    run_cutoffs: Array
    run_bands: Array
    run_grids: Array
    run_gaps: Array
    basis_runs: Array  # their numbers, in rising order of size
    basis_sizes: Array  # the variable whose inverse the gaps are extrapolated in
    grid_runs: Array
    basis_limits: Array  # of the gaps on the first grid
    grid_limits: Array  # of the gaps in the basis of the grid runs

    @property
    def gap(self) -> float:
        return float(self.gaps[0])

    @property
    def direct_gap(self) -> float:
        return float(self.gaps[1])

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def converged(self) -> bool:
        return self.error <= self.accuracy

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """Each series against the inverse of its size, as the distance from its own limit."""
        ax = plotting.axes(ax)
        series = (
            ("basis", self.basis_runs, self.basis_sizes, self.basis_limits, plotting.BLUE),
            ("k-grid", self.grid_runs, self.run_grids[self.grid_runs].prod(axis=1), self.grid_limits, plotting.RED),
        )
        for name, runs, size_r, limit_g, color in (x for x in series if len(x[1]) > 1):
            for g, (gap, marker) in enumerate((("fundamental", "o"), ("direct", "s"))):
                x_r, y_r = size_r[0] / size_r, self.run_gaps[runs, g] - limit_g[g]
                ax.plot(x_r, y_r, marker=marker, color=color, mfc="w" if g else color, lw=1.2, label=f"{name}, {gap}")
                ax.plot([0, x_r[-1]], [0, y_r[-1]], ":", color=color, lw=1)
        ax.axhspan(-self.error, self.error, color="0.92", zorder=0, label="error estimate")
        ax.set(xlabel="Inverse size, relative to the first run", ylabel="Gap minus its limit (eV)", xlim=(0, 1.05))
        ax.legend(frameon=False, fontsize="small")
        return plotting.finish(ax, filename)

    def _table(self) -> str:
        columns = {
            "kpts": ["×".join(map(str, size)) for size in self.run_grids],
            "ecut_screening": [f"{x:.0f}" for x in self.run_cutoffs],
            "nbands": self.run_bands,
            "gap (eV)": self.run_gaps[:, 0],
            "direct gap (eV)": self.run_gaps[:, 1],
        }
        top, bottom, direct = map(point_text, self.kpts)
        chosen = ", ".join(f"{name} = {value}" for name, value in self.chosen.items())
        return (
            f"{table(columns, 3)}\nGap {self.gap:.3f} ± {self.errors[0]:.3f} eV, from {top} to {bottom}\n"
            f"Direct gap {self.direct_gap:.3f} ± {self.errors[1]:.3f} eV, at {direct}\n"
            f"Going on with {chosen}, where they should be {self.chosen_gaps[0]:.3f} and {self.chosen_gaps[1]:.3f} eV"
        )
