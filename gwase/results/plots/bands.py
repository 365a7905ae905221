"""Drawing bands along a path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL_EV
from gwase.errors import GwaseError
from gwase.results.plots import plotting
from gwase.tabulation import point_text

# The keywords of ASE's plot for bands that are coloured point by point.
_COLOUR_MAP = {"point_colors", "cmap", "cmin", "cmax", "sortcolors", "colorbar", "clabel", "cax"}


@dataclass(frozen=True)
class PathAxis:
    """The distance along the path, the points at which it jumps, and its ticks."""

    x_k: Array
    jumps: Array
    ticks: Array
    labels: Sequence[str]


def needs_ase(keywords: Mapping[str, Any]) -> bool:
    return bool(keywords.keys() & _COLOUR_MAP) or np.ndim(keywords.get("colors")) == 3  # type: ignore[arg-type]


def draw_mean_field(ax: Any, axis: PathAxis, energy_kn: Array) -> None:
    _curves(ax, axis, energy_kn, "DFT", {"color": plotting.GREY, "lw": 1.0, "ls": (0, (4, 2))})


def draw(
    ax: Any,
    axis: PathAxis,
    energy_skn: Array,
    limits: tuple[float, float],
    label: str,
    *,
    ylabel: str,
    colors: Sequence[Any] | None = None,
    loc: str | None = None,
    spin: int | None = None,
    **line: Any,
) -> None:
    """The keywords are ASE's, where `colors` has one entry for each spin."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    if spin is not None and spin not in range(len(energy_skn)):
        raise GwaseError("Only a magnet with soc=False has spin=1, and no bands have more.")
    colors = (plotting.BLUE, plotting.RED) if colors is None else colors
    labels = [label] if len(energy_skn) == 1 else [f"{label} {x}".strip() for x in ("up", "down")]
    for s in range(len(energy_skn)) if spin is None else [spin]:
        # Spin down is thinner, so that both show where they coincide.
        style = {"color": colors[s % len(colors)], "linewidth": (1.4, 0.9)[s]}
        _curves(ax, axis, energy_skn[s], labels[s], style | normalize_kwargs(line, Line2D))
    names: dict[float, str] = {}
    for tick, name in zip(axis.ticks, axis.labels):
        names[tick] = name if names.get(tick, name) == name else f"{names[tick]}|{name}"
    ax.set_xticks(list(names), list(names.values()))
    ax.grid(axis="x", color="0.8", lw=0.6)
    ax.axhline(0, color="0.8", lw=0.6, zorder=0)
    ax.set(xlim=(0, max(axis.x_k[-1], 1e-9)), ylim=limits, ylabel=ylabel)
    if labels[0] and loc:
        ax.legend(loc=loc)
    elif labels[0]:
        plotting.legend_above(ax)


def draw_spin(ax: Any, axis: PathAxis, energy_kn: Array, spin_kn: Array, unit_c: Array) -> None:
    """Each step of each band in the colour of its spin along a direction."""
    from matplotlib.collections import LineCollection

    point_kn2 = np.stack(np.broadcast_arrays(axis.x_k[:, None], energy_kn), axis=2)
    drawn_k = np.diff(axis.x_k) > 0
    step_kn22 = np.stack([point_kn2[:-1], point_kn2[1:]], axis=2)[drawn_k]
    mean_kn = (spin_kn[:-1] + spin_kn[1:])[drawn_k] / 2
    lines = LineCollection(list(step_kn22.reshape(-1, 2, 2)), cmap="coolwarm", lw=1.5, zorder=3)
    lines.set(array=mean_kn.ravel(), clim=(-1, 1), capstyle="round")
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, label=_spin_label(unit_c), ticks=[-1, 0, 1])


def _spin_label(unit_c: Array) -> str:
    c = int(abs(unit_c).argmax())
    if np.count_nonzero(unit_c.round(4)) == 1:
        return rf"Spin ${'-' if unit_c[c] < 0 else ''}\langle\sigma_{'xyz'[c]}\rangle$"
    return rf"Spin $\langle\sigma\rangle$ along {point_text((unit_c / abs(unit_c[c])).round(2))}"


def _curves(ax: Any, axis: PathAxis, energy_kn: Array, label: str, style: dict[str, Any]) -> None:
    # Degenerate bands are drawn once, or their dashes would fill each other's gaps.
    distinct_n = abs(np.diff(energy_kn, axis=1, prepend=-np.inf)).max(axis=0) > SAME_LEVEL_EV
    lines = ax.plot(
        np.insert(axis.x_k, axis.jumps, np.nan),
        np.insert(energy_kn[:, distinct_n], axis.jumps, np.nan, axis=0),
        **style,
    )
    lines[0].set_label(plotting.plain(label))
