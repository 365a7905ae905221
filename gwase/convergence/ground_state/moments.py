"""Whether a crystal that was given no moments would rather be a magnet.

The structure does not decide the magnetic order, so all that gwase can do is to notice the
question. It starts spin-polarised ground states, and looks whether their moments survive.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, ground_state_magnetic_moments
from ase.units import Hartree

from gwase.arrays import Array
from gwase.dft.filling import gaussian
from gwase.dft.moments import atomic_moments
from gwase.dft.scf.iteration import self_consistent
from gwase.electrons.mean_fields.starting_point import StartingPoint
from gwase.errors import ConvergenceError, GwaseError
from gwase.inputs.ground_state import default_grid
from gwase.inputs.setup import KohnShamSetup
from gwase.parallel.team import Team

# Atomic numbers. In Cr to Ni and in f shells, Hund's exchange can overcome a gap.
_STRONG_EXCHANGE = {*range(24, 29), *range(58, 71), *range(91, 103)}
_OPEN_D_SHELL = {22, 23, *range(40, 47), *range(72, 79)}
_COINAGE = {29, 47}  # which have a hole in their d shell only beside the following
_OXIDISING = {7, 8, 9, 17, 35}
_OPEN_P_SHELL = {7, 8}  # as in superoxides

# Stoner's criterion is I N > 1, with N the states per atom and spin at the Fermi level, and an
# exchange integral I of at most 1 eV. A third of that N leaves room for the broadening.
_FEWEST_STATES = Hartree / 3
_BROADENING = 0.5 / Hartree
_SMEARING = 0.2  # eV. With less, the levels of a coarse grid can polarise one by one.
_RESIDUAL = 1e-7  # which settles a moment to about 0.01 μB
_ITERATIONS = 40
_SMALLEST_MOMENT = 0.2  # μB on an atom


def candidates(symbols: Sequence[str]) -> Array:
    """For each atom, whether it has a shell that could carry a moment."""
    number_a = np.array([atomic_numbers[symbol] for symbol in symbols])
    coinage = _COINAGE if _OXIDISING & set(number_a.tolist()) else set()
    open_a = np.isin(number_a, [*_STRONG_EXCHANGE, *_OPEN_D_SHELL, *coinage])
    return open_a if open_a.any() else np.isin(number_a, [*_OPEN_P_SHELL])


def refuse_a_magnet(symbols: Sequence[str], moment_a: Array) -> None:
    """Refuse a crystal in which `stable_moments` has found any moment."""
    moment_a = abs(moment_a)
    if moment_a.any():
        symbol = symbols[int(moment_a.argmax())]
        raise GwaseError(
            f"This crystal is magnetic: a moment of about {moment_a.max():.1f} μB on {symbol} "
            "is stable. Its structure does not decide the magnetic order, so state the initial "
            "moments: with atoms.set_initial_magnetic_moments, or under [structure] like "
            f"magmoms = {{ {symbol} = {np.ceil(moment_a.max()):.0f} }}, which is a "
            "ferromagnet. Zeros ask for the non-magnetic state."
        )


def stable_moments(
    setup: KohnShamSetup, unpolarized: Callable[[], StartingPoint], team: Team
) -> Array:
    """The moment of each atom in a magnetic state that is found, and else zeros.

    The trials start from parallel moments, and then from alternating ones.
    """
    open_a = candidates(setup.symbols)
    if _has_strong_exchange(setup) or _may_polarise(setup, unpolarized(), open_a):
        free_a = ground_state_magnetic_moments[[atomic_numbers[x] for x in setup.symbols]]
        charge_a = np.array([setup.potentials[x].charge for x in setup.symbols])
        parallel_a = open_a * np.minimum(np.clip(free_a, 1, None), charge_a)
        alternating_a = parallel_a * (-1) ** np.cumsum(open_a)
        for start_a in [parallel_a, alternating_a][: open_a.sum()]:
            moment_a = _relaxed_moments(setup, start_a, team)
            if abs(moment_a).max() > _SMALLEST_MOMENT and (finer := _finer(setup)):
                moment_a = _relaxed_moments(finer, start_a, team)
            if abs(moment_a).max() > _SMALLEST_MOMENT:
                return moment_a
    return np.zeros(len(open_a))


def _may_polarise(setup: KohnShamSetup, found: StartingPoint, open_a: Array) -> bool:
    """Return whether the states at the Fermi level come near to Stoner's criterion."""
    if -found.occupations.edges.overlap > _BROADENING:
        return False
    assert found.ground_state is not None
    energy_pn = found.ground_state.energy_pn - found.occupations.filling.fermi
    states = setup.density_stars.weight_p @ gaussian(energy_pn, _BROADENING).sum(axis=1)
    return bool(states / setup.spinors / open_a.sum() > _FEWEST_STATES)


def _has_strong_exchange(setup: KohnShamSetup) -> bool:
    return any(atomic_numbers[symbol] in _STRONG_EXCHANGE for symbol in setup.symbols)


def _finer(setup: KohnShamSetup) -> KohnShamSetup | None:
    """Return the setup on the default grid, if its own is coarser, and else None.

    On few points the levels polarise one by one. Elements with strong exchange need no such check.
    """
    grid = default_grid(replace(setup, smearing=None))
    if len(grid) <= len(setup.grid) or _has_strong_exchange(setup):
        return None
    return replace(setup, grid=grid)


def _relaxed_moments(unpolarized: KohnShamSetup, start_a: Array, team: Team) -> Array:
    """Return the atomic moments of a collinear ground state that starts from `start_a`."""
    setup = replace(
        unpolarized,
        soc=False,
        moments=tuple((0.0, 0.0, x) for x in start_a.tolist()),
        smearing=max(unpolarized.smearing or 0, _SMEARING),
    )
    team.log.info("Ground state: a trial with moments, since none were stated")
    problem = (setup.system, setup.density_stars, setup.filling, _ITERATIONS, team)
    try:
        with team.stage("ground state"):
            found = self_consistent(*problem, tolerance=_RESIDUAL)
    except ConvergenceError:  # moments that collapse do so within a few iterations
        return start_a
    miller_Gi = setup.system.space.miller_Gi
    return atomic_moments(setup.crystal, miller_Gi, found.spin_cG.reshape(1, -1))[:, 0]
