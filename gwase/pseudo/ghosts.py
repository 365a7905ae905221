"""Finding bound ghost states: spurious levels of a separable potential among those of the valence.

The atom is solved in the potential of the file's own valence density. A level below an occupied one
must be occupied too, so its charge must be part of that density. A ghost's is not.
"""

from collections.abc import Callable

import numpy as np

from gwase.arrays import Array
from gwase.pseudo.potential import Potential

_RADIUS = 9.0
_STEP = 0.045
_DEEP = (
    0.4  # a level this far below the top of the valence cannot be an empty one of another channel
)


def find_ghosts(potential: Potential, xc: Callable[[Array], Array]) -> list[tuple[int, float]]:
    """The angular momentum and energy of each ghost. `xc` gives the potential of a density."""
    if potential.valence_r is None:
        return []
    r = np.arange(_STEP, _RADIUS - _STEP / 2, _STEP)

    def sample(function_r: Array) -> Array:
        return np.interp(r, potential.radius_r, function_r, right=0.0)

    charge_r = sample(potential.valence_r) * _STEP
    density_r = charge_r / (4 * np.pi * r**2 * _STEP) + (
        0 if potential.core_r is None else sample(potential.core_r)
    )
    local_r = np.where(r < potential.radius_r[-1], sample(potential.local_r), -potential.charge / r)
    local_r += (1 / np.maximum.outer(r, r)) @ charge_r + xc(np.maximum(density_r, 1e-12))
    wave_k = np.arange(1, len(r) + 1) * np.pi / _RADIUS
    sine_rk = np.sqrt(2 * _STEP / _RADIUS) * np.sin(np.outer(r, wave_k))
    kinetic_rr = (sine_rk * wave_k**2 / 2) @ sine_rk.T
    levels = []  # l, 2j, energy, and the share of one electron that the density lacks
    for channel in potential.channels:
        l = channel.l
        beta_ir = np.array([sample(beta_r) for beta_r in channel.beta_ir]) * np.sqrt(_STEP)
        scalar_rr = kinetic_rr + np.diag(local_r + l * (l + 1) / (2 * r**2))
        for twice_j, coupling in ((2 * l + 1, l / 2), (2 * l - 1, -(l + 1) / 2))[: 1 + (l > 0)]:
            energy_n, wave_rn = np.linalg.eigh(
                scalar_rr + beta_ir.T @ (channel.h_ij + coupling * channel.k_ij) @ beta_ir
            )
            missing_n = np.maximum(wave_rn**2 - charge_r[:, None], 0).sum(axis=0)
            levels += [
                (l, twice_j, energy, missing)
                for energy, missing in zip(energy_n, missing_n)
                if energy < 0
            ]
    occupied = [level for level in levels if level[3] < 0.05]
    return [
        (l, float(energy))
        for l, twice_j, energy, missing in levels
        if missing > 0.6
        and any(energy < other[2] - _DEEP * (other[:2] != (l, twice_j)) for other in occupied)
    ]
