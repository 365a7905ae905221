"""Bound states of Dirac's equation in a spherical potential.

With the large and the small component P/r and Q/r, and the energy E without the rest mass,

    dP/dr = -κP/r + (2c + (E - V)/c) Q,    dQ/dr = κQ/r - (E - V) P/c.

Both are integrated outward and inward to the outer turning point. The number of nodes brackets E,
and the jump of Q there gives its correction, c P (Q_out - Q_in) / ∫ (P² + Q²) dr.
"""

import numpy as np
from ase.units import alpha

from gwase.arrays import Array
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Wave
from gwase.atom.states import RadialState
from gwase.compiled import compiled
from gwase.errors import ConvergenceError

LIGHT = 1 / alpha  # its speed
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
            outward_2r = _integrate(*equation, 0, turn, 1.0, at_the_nucleus)
            excess = int(np.diff(outward_2r[0, : turn + 1] > 0).sum()) - (n - wave.l - 1)
        change = np.inf if excess < 0 else -np.inf
        if excess == 0:
            inward_2r = _integrate(*equation, last, turn, 0.0, 1.0)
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


@compiled
def _integrate(
    radius_r: Array,
    radial_r: Array,
    between_r: Array,
    step: float,
    kappa: float,
    energy: float,
    start: int,
    stop: int,
    p: float,
    q: float,
) -> Array:
    """Runge and Kutta's steps in ln r, for rV at the points and midway between them."""
    found_2r = np.zeros((2, len(radius_r)))
    sign = 1 if stop > start else -1
    h = sign * step
    found_2r[0, start], found_2r[1, start] = p, q
    for i in range(start, stop, sign):
        middle = radius_r[i] * np.exp(h / 2)
        sum_p = sum_q = slope_p = slope_q = 0.0
        for r, radial, ahead, weight in (
            (radius_r[i], radial_r[i], 0.0, 1.0),
            (middle, between_r[min(i, i + sign)], h / 2, 2.0),
            (middle, between_r[min(i, i + sign)], h / 2, 2.0),
            (radius_r[i + sign], radial_r[i + sign], h, 1.0),
        ):
            kinetic = (r * energy - radial) / LIGHT
            trial_p, trial_q = p + ahead * slope_p, q + ahead * slope_q
            slope_p = (2 * LIGHT * r + kinetic) * trial_q - kappa * trial_p
            slope_q = kappa * trial_q - kinetic * trial_p
            sum_p += weight * slope_p
            sum_q += weight * slope_q
        p += h / 6 * sum_p
        q += h / 6 * sum_q
        found_2r[0, i + sign], found_2r[1, i + sign] = p, q
    return found_2r
