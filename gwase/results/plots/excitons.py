"""Drawing excitons: their strengths, and their convergence."""

from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import members_in_ev
from gwase.crystal.zone.kpoints import Grid
from gwase.results.plots import plotting


def draw_strengths(
    ax: Any, energy_s: Array, strength_s: Array, bright_s: Array, gap: float
) -> None:
    """Of each multiplet, with dark ones on the axis."""
    starts = [members[0] for members in members_in_ev(energy_s)]
    energy_j = energy_s[starts]
    strength_j = np.add.reduceat(strength_s, starts)
    bright_j = np.logical_or.reduceat(bright_s, starts)
    ax.vlines(energy_j[bright_j], 0, strength_j[bright_j], color=plotting.BLUE, label="bright")
    dark_j = energy_j[~bright_j]
    ax.plot(dark_j, 0 * dark_j, "x", color=plotting.RED, clip_on=False, label="dark")
    ax.axvline(gap, color=plotting.GREY, ls="--", lw=1, label="gap")
    ax.set(xlabel="Energy (eV)", ylabel="Oscillator strength per cell")
    ax.set_ylim(bottom=0)
    plotting.legend_above(ax)


def draw_convergence(
    ax: Any, size_ti: Array, binding_ts: Array, trial_s: Array, binding_s: Array, error_s: Array
) -> None:
    """Each multiplet against the step of the grid, up to the trial that it is taken from."""
    size_t = size_ti.max(axis=1)
    widest_t = np.append(np.diff(size_t) != 0, True)  # the last window of each grid
    for members in members_in_ev(-binding_s):
        s = members[0]
        shown_t = widest_t & (np.arange(len(size_t)) <= trial_s[s])
        ax.plot(1 / size_t[shown_t], 1e3 * binding_ts[shown_t, s], ".-", color=plotting.BLUE, lw=1)
    known_s = np.where(np.isfinite(error_s), error_s, 0)
    ax.errorbar(
        0 * binding_s,
        1e3 * binding_s,
        1e3 * known_s,
        fmt="o",
        ms=3,
        color=plotting.RED,
        capsize=3,
        label="result",
    )
    ax.lines[0].set_label("patches")
    sizes = np.unique(size_t)
    ax.set_xticks([0, *(1 / sizes)], ["∞", *map(str, sizes)], fontsize=8, rotation=90)
    ax.get_xticklabels()[0].set(rotation=0, fontsize=12)
    ax.set(xlabel="Size of the grid, on the scale of its step", ylabel="Binding energy (meV)")
    ax.set_ylim(min(0, 1e3 * (binding_s - known_s).min()), 1.1 * ax.get_ylim()[1])
    plotting.legend_above(ax)


def nearest_points(grid: Grid, point_ki: Array, cell_ic: Array) -> Array:
    """The number of the point of the grid that is nearest to each of some others."""
    size_i = np.array(grid.size)
    corner_ji = np.indices((2, 2, 2)).reshape(3, -1).T
    corner_kji = (
        np.floor(point_ki * size_i - grid.shift)[:, None] + corner_ji + grid.shift
    ) / size_i
    distance_kj = np.linalg.norm(
        (corner_kji - point_ki[:, None]) @ np.linalg.inv(cell_ic).T, axis=2
    )
    return grid.index(corner_kji[np.arange(len(point_ki)), distance_kj.argmin(axis=1)])
