"""The occupied states during the self-consistent field, and the density that they give."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.crystal.box import Box
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Magnetism
from gwase.crystal.zone.kpoints import Stars
from gwase.dft.eigen.eigensolver import solve
from gwase.dft.eigen.gauge import PlaneWaves
from gwase.dft.filling import Filling, Gaussian
from gwase.dft.local_potential import product_box
from gwase.dft.scf.crossing import swapped
from gwase.dft.scf.density import Density, nothing
from gwase.dft.system import Effective, System
from gwase.errors import GwaseError
from gwase.kernels.lines import lanes
from gwase.kernels.pair_products import add_squares
from gwase.kernels.transform import in_box
from gwase.parallel.columns import Columns
from gwase.parallel.team import Team

R = TypeVar("R")
# Empty states matter only through their energies, whose error is the square of this residual.
_EMPTY_RESIDUAL = 1e-4
_SPINORS = 4  # in real space at a time


def starting_count(filling: Filling, spinors: int) -> int:
    """Return how many bands to solve at first: the filled ones, and enough to see their end."""
    spare = max(3, filling.bands // 10) if isinstance(filling, Gaussian) else 1
    return filling.bands + spinors * spare


def summed_squares(box: Box, blocks: Iterable[States]) -> Array:
    """Σ_n |u_n(r)|² on the points of a box."""
    density_r = np.zeros(box.points)
    for states in blocks:
        flat_G1n = states.coeff_Gsn.reshape(len(states.miller_Gi), 1, -1)
        index_Gi = box.indices(states.miller_Gi)
        width = lanes(flat_G1n.dtype)
        for start in range(0, flat_G1n.shape[2], width):
            add_squares(
                in_box(flat_G1n[..., start : start + width], index_Gi, box.shape), density_r
            )
    return density_r


def summed_spins(box: Box, blocks: Iterable[States]) -> Array:
    """Return Σ_n |u_n(r)|² and the three components of Σ_n u†σu for spinors, as [4, r]."""
    density_4r = np.zeros((4, box.points))
    for states in blocks:
        for start in range(0, len(states), _SPINORS):
            block_Gsn = states.coeff_Gsn[:, :, start : start + _SPINORS]
            wave_rsn = box.values(block_Gsn, states.miller_Gi).reshape(box.points, 2, -1)
            parts_rsn = wave_rsn.view(wave_rsn.real.dtype)
            up_r, down_r = np.einsum("rsn,rsn->sr", parts_rsn, parts_rsn)
            cross_r = 2 * np.einsum("rn,rn->r", wave_rsn[:, 0].conj(), wave_rsn[:, 1])
            density_4r += [up_r + down_r, cross_r.real, cross_r.imag, up_r - down_r]
    return density_4r


class _Solved(NamedTuple):
    energy_n: Array
    columns: Columns
    copies: int  # states for each column
    waves: PlaneWaves
    leads: bool  # whether this rank is the first of its group


class _Task(NamedTuple):
    p: int
    channel: int


class OccupiedStates:
    """The occupied states, each k-point and spin channel on its own rank or group of ranks.

    `energy_pn` has the levels of all channels in rising order, and `weight_pn` their electrons.
    """

    def __init__(self, system: System, stars: Stars, filling: Filling, team: Team) -> None:
        self.system = system
        self.stars = stars
        self.filling = filling
        self.team = team
        self._count_s = _starting_counts(system, filling)
        channels = range(len(self._count_s))
        self._tasks = [_Task(p, s) for p in range(len(stars)) for s in channels]
        self._groups = team.groups_for([1.0] * len(self._tasks), system.is_divisible)
        self._solved: dict[_Task, _Solved] = {}
        self._occupation_spn: list[Array] = []
        self.swapped_p = np.zeros(len(stars))  # 1 where the last update changed the filled states

    def update(self, effective: Effective, accuracy: float) -> Filling:
        """Solve for the states in this potential, and fill them.

        Bands are added until the highest one is empty. `accuracy` is the limit on the residuals.
        """
        self._effective = effective
        channels = self.system.channels(effective)
        self.swapped_p = np.zeros(len(self.stars))
        while True:
            self._each(partial(self._solve, channels, accuracy))
            self._fill()
            short_s = [occupation_pn[:, -1].any() for occupation_pn in self._occupation_spn]
            if not any(short_s):
                self.swapped_p = self.team.comm.sum(self.swapped_p)
                return self.filling
            self._count_s += 2 * channels[0].projectors.spinors * np.array(short_s)

    def _each(self, function: Callable[[_Task, Team], R]) -> list[R]:
        """Apply a function to the tasks of this rank's group."""
        return self.team.in_groups(self._groups, function, self._tasks, [1.0] * len(self._tasks))

    def _fill(self) -> None:
        """Gather the levels of all ranks and fill them, with one Fermi level for all channels."""
        start_s = np.cumsum([0, *self._count_s])
        level_px = np.zeros((len(self.stars), start_s[-1]))
        for (p, s), solved in self._solved.items():
            level_px[p, start_s[s] : start_s[s + 1]] = (
                solved.leads * solved.energy_n[: self._count_s[s]]
            )
        level_px = self.team.comm.sum(level_px)
        order_pn = np.argsort(level_px, axis=1, kind="stable")
        self.energy_pn = np.take_along_axis(level_px, order_pn, axis=1)
        self.filling = filling = self.filling.fitted(self.energy_pn, self.stars.weight_p)
        occupation_pn = np.array([filling.occupation(energy_n) for energy_n in self.energy_pn])
        self.weight_pn = filling.capacity * self.stars.weight_p[:, None] * occupation_pn
        occupation_px = np.take_along_axis(occupation_pn, np.argsort(order_pn, axis=1), axis=1)
        self._occupation_spn = np.split(occupation_px, start_s[1:-1], axis=1)

    def _solve(self, channels: list[Effective], accuracy: float, task: _Task, group: Team) -> None:
        k = self.stars.irreducible_pi[task.p]
        hamiltonian = self.system.hamiltonian(k, channels[task.channel], group.rows)
        count = int(self._count_s[task.channel])
        last = self._solved.get(task)
        if hamiltonian.order < count:
            raise GwaseError(
                "The basis holds too few plane waves for the occupied bands. Raise ecut, which is "
                "in eV."
            )
        tolerance_n = np.full(count, accuracy)
        if last is not None and len(last.energy_n) >= count:
            empty_n = last.energy_n[:count] > self._top(task.p) + 1e-3
            tolerance_n[empty_n] = max(accuracy, _EMPTY_RESIDUAL)
        found = solve(
            hamiltonian, tolerance_n, group.room(), None if last is None else last.columns
        )
        if last is not None and len(channels) == 1 and not isinstance(self.filling, Gaussian):
            before_n, after_n = map(self.filling.occupation, (last.energy_n, found.value_n))
            overlap_nm = hamiltonian.algebra.inner(
                last.columns.astype(found.columns.dtype), found.columns
            )
            self.swapped_p[task.p] = swapped(before_n, after_n, overlap_nm)
        self.team.log.count(hamiltonian.algebra.flops)
        kept = hamiltonian.columns(
            replace(found.columns.room, budget=self.team.kept), found.columns.dtype
        )
        self._solved[task] = _Solved(
            found.value_n,
            kept.extended(block for _, block in found.columns),
            hamiltonian.algebra.copies,
            hamiltonian.waves,
            group.rows.comm.rank == 0,
        )

    def _top(self, p: int) -> float:
        """The energy above which the levels of a k-point are empty."""
        if isinstance(self.filling, Gaussian):
            return self.filling.fermi + self.filling.tail
        return self.energy_pn[p, self.filling.bands - 1]

    def _weighted(self, task: _Task, group: Team) -> Iterator[States]:
        """The occupied states in blocks, each times the root of its weight.

        One of a Kramers pair has the weight of both, since symmetry supplies the other.
        """
        solved = self._solved[task]
        electrons = solved.copies * self.filling.capacity * self.stars.weight_p[task.p]
        weight_n = electrons * self._occupation_spn[task.channel][task.p, :: solved.copies]
        for part in solved.columns.slices(int(np.count_nonzero(weight_n))):
            block = solved.columns.take(part)
            block = block * np.sqrt(weight_n[part]).astype(block.real.dtype)
            band_n = solved.copies * np.arange(part.start, part.stop)
            states = solved.waves.states(block, solved.energy_n[band_n], band_n, group.rows)
            if len(states):
                yield states

    def _summed(self, of_states: Callable[[States], Array], zero: Array) -> Array:
        """Sum a function of the weighted states over the irreducible points.

        The states of a spin channel are passed as spinors.
        """

        def one(task: _Task, group: Team) -> Array:
            blocks = self._weighted(task, group)
            if len(self._count_s) == 2:
                blocks = (states.in_channel(task.channel) for states in blocks)
            return sum(map(of_states, blocks), zero)

        return self.team.comm.sum(sum(self._each(one), zero))

    def density(self) -> Density:
        """Return ρ(r) = Σ_kn weight |ψ_kn(r)|², symmetrised, with any spin and Hubbard parts."""
        system = self.system
        magnetism = system.magnetism
        box = product_box(system.crystal, system.cutoff)
        quantum = 2.0 ** np.ceil(np.log2(self.filling.electrons) - 42)

        def one(task: _Task, group: Team) -> Array:
            if magnetism is Magnetism.NONCOLLINEAR:
                density_cr = summed_spins(box, self._weighted(task, group))
            else:
                sign_c = [1, 1 - 2 * task.channel][: 1 + magnetism.value]
                density_cr = np.outer(sign_c, summed_squares(box, self._weighted(task, group)))
            # On a common binary grid sums are exact, so the order of the ranks leaves no trace.
            return np.rint(density_cr / quantum) * quantum

        zero_cr = np.zeros((1 + magnetism.value, box.points))
        total_cr = self.team.comm.sum(sum(self._each(one), zero_cr))
        density_cG = box.coefficients(total_cr.reshape(-1, *box.shape), system.space.miller_Gi)
        density_cG *= self.filling.electrons / system.crystal.volume / density_cG[0, 0].real
        occupation_PP = nothing()
        if system.hubbard:
            occupation_PP = self._summed(system.hubbard.of_states, system.hubbard.empty)
        return system.symmetrize(Density(density_cG[0], density_cG[1:], occupation_PP))

    def forces(self) -> Array:
        """Return the forces of the projectors, summed over the irreducible points alone."""
        zero_ac = np.zeros((len(self.system.charge_a), 3))
        return self._summed(self._effective.projectors.orbital_forces, zero_ac)


def _starting_counts(system: System, filling: Filling) -> Array:
    """Return the number of bands to solve at first in each spin channel."""
    if system.magnetism is not Magnetism.COLLINEAR:
        return np.array([starting_count(filling, system.spinors)])
    assert system.moment_ac is not None
    moment = system.moment_ac[:, 2].sum()
    halves = (replace(filling, electrons=(filling.electrons + x) / 2) for x in (moment, -moment))
    return np.array([starting_count(half, 1) for half in halves])
