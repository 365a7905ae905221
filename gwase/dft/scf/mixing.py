"""The mixing of densities, with a model of how a change of the charge is screened."""

from dataclasses import replace

import numpy as np

from gwase.arrays import Array
from gwase.dft.scf.density import Density
from gwase.dft.system import System
from gwase.mixer import Mixer

_SCREENING_VECTOR = 0.8  # 1/bohr
_SPIN_STEP = 0.8  # nothing screens a magnetisation
_GROWTH = 0.02  # of the moments in an iteration, from which on they are clearly not to vanish
_FAR_OFF = 2e-3  # Hartree per atom, for which the levels are off by about an exchange splitting
_OCCUPATION_STEP = 0.6
_ORBITAL_DENSITY = 0.1  # about the ∫|φ|⁴ of a d orbital, in 1/bohr³
_SPIN_KERNEL = 1 / np.pi  # stands for 4π/G² in the residual of a magnetisation, as in pw.x
_PATIENCE = 6  # iterations that do not halve the residual
_RECOVERED = 0.01  # of the residual at which they stalled
_RECENT = 6  # iterations that a step downhill draws on
_STIFFNESSES = (0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_LONGEST_STEP = 0.15  # of the magnetisation
_TURNS = 0.05  # of the largest change by a rotation, below which an axis is that of the moments


def charge_mixer(square_G: Array, smeared: bool) -> Mixer:
    """Return a Pulay mixer for the charge, with a preconditioner of Kerker's kind.

    Long waves are damped as a metal screens them if there is smearing, and else less.
    """
    x_G = square_G / _SCREENING_VECTOR**2
    step_G = 0.8 * ((0.01 if smeared else 0.15) + x_G) / (1 + x_G)
    return Mixer(step_G, np.sqrt(1 + 8 / np.maximum(x_G, 0.05)))


class DensityMixer:
    """Mixes the charge, the magnetisation and the occupations of the Hubbard shells together."""

    def __init__(self, system: System, like: Density, smeared: bool) -> None:
        self._system = system
        self._is_early = len(like.spin_cG) > 0
        self._residuals: list[float] = []
        self._stalled_at = 0.0  # the residual at which the iteration has stalled, if it has
        sizes = [like.spin_cG.size, like.occupation_PP.size]
        step_x = np.repeat([_SPIN_STEP, _OCCUPATION_STEP], sizes)
        metric_x = np.repeat([1, np.sqrt(_ORBITAL_DENSITY / system.crystal.volume)], sizes)
        self._mixer = charge_mixer(system.space.square_G, smeared).extended(step_x, metric_x)

    def __call__(self, before: Density, after: Density) -> Density:
        """Return the next input density, from the input and the output of one iteration.

        Pulay's method finds any fixed point, and so also that without moments. That one is unstable
        if the moments grow from input to output. Where the method would shrink them in spite of
        that, the output is followed. And while the charge is still far off, the moments are held: a
        d shell that is full or empty by mistake would wipe them out. Their residual is then left
        out of the fit, since no step can lower it.
        """
        if self._is_early:
            residual = self._system.hartree.energy(after.charge_G - before.charge_G)
            self._is_early = residual > _FAR_OFF * len(self._system.charge_a)
            if self._is_early:
                held = replace(after, spin_cG=before.spin_cG)
                return before.like(self._mixer(before.flat, held.flat))
            self._mixer.forget()
        mixed = before.like(self._mixer(before.flat, after.flat))
        if len(before.spin_cG) and self._stalls(after - before):
            return self._downhill(before, after)
        square, to_output, to_next = (
            np.vdot(before.spin_cG, x.spin_cG).real for x in (before, after, mixed)
        )
        if to_output > (1 + _GROWTH) * square and to_next < square:
            self._mixer.forget()
            return replace(mixed, spin_cG=after.spin_cG)
        return mixed

    def _stalls(self, change: Density) -> bool:
        """True once several iterations have gained nothing, until the residual is far lower."""
        self._residuals.append(residual_energy(self._system, change))
        earlier, last = self._residuals[:-_PATIENCE], self._residuals[-_PATIENCE:]
        if self._residuals[-1] < _RECOVERED * self._stalled_at:
            self._stalled_at = 0.0
        elif min(last) > min(earlier, default=np.inf) / 2:
            self._stalled_at = self._stalled_at or min(self._residuals)
        return self._stalled_at > 0

    def _downhill(self, before: Density, after: Density) -> Density:
        """A step on which the magnetisation follows its residual, which lowers the energy.

        Where a magnetic state has just ceased to exist, the residual has a minimum that is no
        solution, and Pulay's method stays there. Springs on the magnetisation turn Newton's step
        into an implicit one along the flow. The weakest that give a short step downhill are taken.
        """
        on_spins_x = Density(
            0 * before.charge_G, np.ones_like(before.spin_cG), 0 * before.occupation_PP
        ).flat
        residual_cG = after.spin_cG - before.spin_cG
        longest = _LONGEST_STEP * np.linalg.norm(before.spin_cG)
        for stiffness in _STIFFNESSES:
            mixed = before.like(self._mixer.extrapolated(stiffness * on_spins_x, _RECENT))
            step_cG = mixed.spin_cG - before.spin_cG
            if np.vdot(residual_cG, step_cG).real > 0 and np.linalg.norm(step_cG) < longest:
                return mixed
        return replace(mixed, spin_cG=before.spin_cG + _SPIN_STEP * residual_cG)


def residual_energy(system: System, change: Density) -> float:
    """Return the size of a change of the density, as an energy.

    It is the Hartree energy of the charge, plus like terms for the magnetisation and the Hubbard
    occupations.
    """
    spin = 0.5 * _SPIN_KERNEL * system.crystal.volume * np.square(abs(change.spin_cG)).sum()
    shells = system.hubbard.residual(change.occupation_PP) if system.hubbard else 0.0
    return system.hartree.energy(change.charge_G) + float(spin) + shells


def without_rotation(before: Density, after: Density) -> Density:
    """Return the density `after`, less the part of its change that turns all moments together.

    Only the magnetic anisotropy drives that, by a thousandth of a radian in an iteration or less.
    So the moments keep the common direction that they were given, easy axis or not.
    """
    if len(before.spin_cG) < 3:
        return after
    turned_ax = np.array([np.cross(unit_c, before.spin_cG, axis=0) for unit_c in np.eye(3)])
    turned_ax = turned_ax.reshape(3, -1).view(float)
    change_x = (after.spin_cG - before.spin_cG).ravel().view(float)
    angle_a = np.linalg.lstsq(turned_ax.T, change_x, rcond=_TURNS)[0]
    rotation_cG = (angle_a @ turned_ax).view(complex).reshape(3, -1)
    return Density(after.charge_G, after.spin_cG - rotation_cG, after.occupation_PP)
