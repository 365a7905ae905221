"""How a self-consistent scheme has reached its fixed point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.results.base import Result
from gwase.results.plots import plotting
from gwase.tabulation import Block, Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class History(Result):
    """The `gaps` and `direct_gaps` on the grid in eV: of the mean field, and after each iteration.

    `residuals` has for each iteration the most by which Σ moved a level within 2 eV of the gap.
    A metal has no gaps.
    """

    gaps: Array | None
    direct_gaps: Array | None
    residuals: Array

    def __len__(self) -> int:
        return len(self.residuals)

    def plot(self, ax: Any = None, filename: Any = None) -> Any:
        """The gaps and the residual against the iteration. Returns the axes.

        Args:
            ax: Matplotlib axes to draw on; by default a new figure
            filename: where to save the figure as well
        """
        ax = plotting.axes(ax)
        step_t = np.arange(len(self) + 1)
        ax.set(xlabel="Iteration", xticks=step_t[:: 1 + len(self) // 12])
        right = ax
        if self.gaps is not None and self.direct_gaps is not None:
            ax.plot(step_t, self.gaps, "o-", color=plotting.BLUE, label="gap")
            if abs(self.direct_gaps - self.gaps).max() > 1e-3:
                ax.plot(
                    step_t, self.direct_gaps, "s-", color=plotting.BLUE, mfc="w", label="direct"
                )
            ax.set_ylabel("Gap on the grid (eV)", color=plotting.BLUE)
            plotting.legend_above(ax)
            right = ax.twinx()
        right.semilogy(step_t[1:], np.maximum(self.residuals, 1e-6), ".--", color=plotting.RED)
        right.set_ylabel("Residual (eV)", color=plotting.RED)
        return plotting.finish(ax, filename)

    def _blocks(self) -> list[Block]:
        columns: dict[str, Any] = {"iteration": range(len(self) + 1)}
        if self.gaps is not None:
            columns |= {"gap (eV)": self.gaps, "direct gap (eV)": self.direct_gaps}
        columns["residual (eV)"] = ["", *(f"{x:.4f}" for x in self.residuals)]
        return [Table(columns)]


def history_of(table_t3: Array, filled: int | None, **about: Any) -> History:
    """From the gap, the direct gap and the residual of each step, beginning with the mean field."""
    gaps, direct_gaps = (None, None) if filled is None else table_t3[:, :2].T
    return History(gaps=gaps, direct_gaps=direct_gaps, residuals=table_t3[1:, 2], **about)
