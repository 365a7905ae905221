"""Drawing a function over the Brillouin zone of a layer."""

from typing import Any

import numpy as np
from scipy.spatial import Voronoi

from gwase.arrays import Array
from gwase.crystal.cell import shortest_basis

_MARGIN = 1.35  # of the picture, over the corners of the zone


def draw(
    ax: Any, cell_ic: Array, open_axis: int, point_ki: Array, value_k: Array, label: str
) -> None:
    """Values on a grid, repeated a little beyond the first zone so that its corners show whole."""
    first_c, second_c = np.delete(cell_ic, open_axis, axis=0)
    across_c = np.cross(np.cross(first_c, second_c), first_c)
    frame_xc = np.array([x_c / np.linalg.norm(x_c) for x_c in (first_c, across_c)])
    reciprocal_ix = 2 * np.pi * np.linalg.inv(cell_ic).T @ frame_xc.T
    basis_xx = shortest_basis(np.delete(reciprocal_ix, open_axis, axis=0))[0]
    lattice_jx = (np.indices((5, 5)).reshape(2, -1).T - 2) @ basis_xx

    cells = Voronoi(lattice_jx)
    corner_jx = cells.vertices[cells.regions[cells.point_region[len(lattice_jx) // 2]]]
    corner_jx = corner_jx[np.argsort(np.arctan2(corner_jx[:, 1], corner_jx[:, 0]))]
    reach_x = _MARGIN * abs(corner_jx).max(axis=0)

    image_kx = (point_ki @ reciprocal_ix + lattice_jx[:, None]).reshape(-1, 2)
    shown_k = (abs(image_kx) < 1.5 * reach_x.max()).all(axis=1)
    image_k = np.tile(value_k, len(lattice_jx))[shown_k]
    colours = ax.tripcolor(*image_kx[shown_k].T, image_k, shading="gouraud", cmap="Blues", vmin=0)
    ax.fill(*corner_jx.T, facecolor="none", edgecolor="0.3", lw=0.8)
    ax.set(xlim=(-reach_x[0], reach_x[0]), ylim=(-reach_x[1], reach_x[1]), aspect="equal")
    ax.set(xlabel="$k$ along the first lattice vector (1/Å)", ylabel="$k$ across it (1/Å)")
    ax.figure.colorbar(colours, ax=ax, label=label, shrink=0.85)
