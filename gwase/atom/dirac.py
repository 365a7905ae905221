"""Bound states of Dirac's equation in a spherical potential.

With the large and the small component P/r and Q/r, and the energy E without the rest mass,

    dP/dr = -κP/r + (2c + (E - V)/c) Q,    dQ/dr = κQ/r - (E - V) P/c.

Both are integrated outward and inward to the outer turning point. The number of nodes brackets E,
and the jump of Q there gives its correction, c P (Q_out - Q_in) / ∫ (P² + Q²) dr.
"""

import numpy as np

from gwase.arrays import Array
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Wave
from gwase.atom.states import RadialState
from gwase.errors import ConvergenceError
from gwase.kernels.radial import LIGHT, integrate_dirac

_DECAY = 30.0  # the inward integration starts where the state has fallen by e to this power
_TOLERANCE = 1e-12
_TRIALS = 200


def bound_state(mesh: Mesh, potential_r: Array, n: int, wave: Wave, guess: float) -> RadialState:
    """A state that the potential does not bind is held by the end of the mesh."""
    r = mesh.radius_r
    radial_r = r * potential_r
    between_r = np.convolve(
        np.pad(radial_r, 1, "edge"), [-1 / 16, 9 / 16, 9 / 16, -1 / 16], "valid"
    )
    effective_r = potential_r + wave.l * (wave.l + 1) / (2 * r**2)
    gamma = np.sqrt(wave.kappa**2 - (mesh.number / LIGHT) ** 2)
    at_the_nucleus = (gamma + wave.kappa) * LIGHT / mesh.number  # Q/P

    lowest, highest = -float(mesh.number**2) - 1, np.inf
    energy = guess
    for _ in range(_TRIALS):
        allowed = np.flatnonzero(effective_r[:-20] < energy)
        excess = -1  # of the nodes
        if len(allowed):
            turn = max(allowed[-1], 20)
            decay_r = np.sqrt(2 * abs(effective_r[turn:] - energy)) * mesh.weight_r[turn:]
            last = min(turn + 10 + int(np.searchsorted(decay_r.cumsum(), _DECAY)), len(r) - 1)
            equation = (r, radial_r, between_r, mesh.step, float(wave.kappa), energy)
            outward_2r = integrate_dirac(*equation, 0, turn, 1.0, at_the_nucleus)
            excess = int(np.diff(outward_2r[0, : turn + 1] > 0).sum()) - (n - wave.l - 1)
        change = np.inf if excess < 0 else -np.inf
        if excess == 0:
            inward_2r = integrate_dirac(*equation, last, turn, 0.0, 1.0)
            inward_2r *= outward_2r[0, turn] / inward_2r[0, turn]
            jump = outward_2r[1, turn] - inward_2r[1, turn]
            inward_2r[:, turn] = 0
            both_2r = outward_2r + inward_2r
            norm = np.square(both_2r).sum(axis=0) @ mesh.weight_r
            change = LIGHT * both_2r[0, turn] * jump / norm
            if abs(change) < _TOLERANCE * max(abs(energy), 1):
                return RadialState.of(energy, *(both_2r / np.sqrt(norm)))
        lowest, highest = (energy, highest) if change > 0 else (lowest, energy)
        stride = 0.3 * abs(energy) + 0.1
        energy += float(np.clip(change, -stride, stride))
        if not lowest < energy < highest:
            energy = (lowest + highest) / 2
    raise ConvergenceError(f"The atom has no state with n = {n} and l = {wave.l}.")
