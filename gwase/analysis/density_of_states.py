"""The density of states of a set of levels, in any one unit of energy."""

import numpy as np

from gwase.analysis.fermi_level import LEFT_OUT
from gwase.arrays import Array


def energy_range(energy_pn: Array, width: float) -> Array:
    """Return energies from below the lowest level to where the first k-point runs out of bands."""
    lowest = energy_pn[energy_pn > LEFT_OUT / 2].min()
    return np.arange(lowest - 5 * width, energy_pn[:, -1].min(), width / 5)


def density_of_states(energy_pn: Array, weight_p: Array, energy_w: Array, width: float) -> Array:
    """D(E) = Σ_pn w_p δ(E - ε_pn), with Gaussians of standard deviation `width` for δ."""
    density_w = np.zeros(len(energy_w))
    for weight, energy_n in zip(weight_p, energy_pn):
        peak_wn = np.exp(-0.5 * ((energy_w[:, None] - energy_n) / width) ** 2)
        density_w += weight * peak_wn.sum(axis=1)
    return density_w / (np.sqrt(2 * np.pi) * width)


def band_edges(energy_pn: Array, filled: int | None) -> tuple[float, float] | None:
    """The highest filled and the lowest empty level, if a gap lies between them."""
    if filled is None or filled >= energy_pn.shape[1]:
        return None
    top = float(energy_pn[:, :filled].max())
    bottom = float(energy_pn[:, filled:].min())
    return (top, bottom) if top < bottom else None


def band_edges_by_spin(energy_spn: Array, fermi: float, metal: bool) -> Array:
    """The gap of each channel about the Fermi level, as [spin, top or bottom]; infinite for none.

    A channel has a gap if the same number of its levels lie below the Fermi level at every point.
    In a metal only one can. If both seem to, the points have missed the Fermi surface.
    """
    edge_s2 = np.full((len(energy_spn), 2), np.inf)
    for edge_2, energy_pn in zip(edge_s2, energy_spn):
        fewest, most = np.sort(np.count_nonzero(energy_pn < fermi, axis=1))[[0, -1]]
        if 0 < fewest == most:
            edge_2[:] = band_edges(energy_pn, most) or np.inf
    return np.full_like(edge_s2, np.inf) if metal and np.isfinite(edge_s2).all() else edge_s2
