"""Quasiparticle energies and states from the self-energy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.electrons.bands import Bands
from gwase.errors import ConvergenceError
from gwase.sigma import dyson
from gwase.sigma.dyson import SMALLEST_Z, Solution
from gwase.sigma.levels import Levels, Matrices, hermitian, linearized
from gwase.sigma.self_energy import SelfEnergy, with_a_step
from gwase.sigma.wedge import Elements, diagonal_of


@dataclass(frozen=True, eq=False)
class QuasiparticleSolver:
    """Solves the quasiparticle equation of a self-energy, linearised or by iteration.

    `further` returns a solver for Dyson's equation near the given energies. With it, a state whose
    Z shows that Σ cannot be linearised gets its energy from that equation.
    """

    sigma: SelfEnergy
    further: Callable[[Array], "QuasiparticleSolver"] | None = None

    def levels(
        self,
        states_k: list[States],
        solution: Solution = Solution.LINEARIZED,
        elements: Elements = Elements.DIAGONAL,
    ) -> Iterator[tuple[int, Levels, Matrices]]:
        """Yield the position in `states_k`, the levels and the matrices of each point.

        They come as they finish: all points of the grid together, then the others one by one. The
        matrices are at the mean-field energies, and are valid only if `elements` asks for them.
        """
        for members, bands in self._groups(states_k):
            own_k = [states_k[k] for k in members]
            levels_k, matrices_k = zip(*self._levels(own_k, bands, solution, elements))
            if solution is Solution.LINEARIZED:
                levels_k = self._among_the_poles(own_k, bands, levels_k)
            yield from zip(members, levels_k, matrices_k)

    def dyson_matrices(self, states: States) -> Matrices:
        """Hermitised Σ at the eigenstates of ε + Σ - V_xc, iterated until those stay the same."""
        sigma = self.sigma
        ((_, bands),) = self._groups([states])
        ((levels, first),) = self._levels([states], bands, Solution.LINEARIZED, Elements.MATRIX)
        static_nn = np.diag(states.energy_n) + first.static_nn
        root_n = np.sqrt(np.clip(levels.z_n, SMALLEST_Z, 1))
        hamiltonian_nn = np.diag(states.energy_n) + linearized(first, levels)
        for _ in range(dyson.ITERATIONS):
            energy_n, mix_nn = sigma.team.comm.broadcast(np.linalg.eigh(hamiltonian_nn))
            energy_n = multiplet_mean(energy_n, energy_n)
            targets = sigma.targets([states.mixed(mix_nn, energy_n)], Elements.MATRIX)
            ((_, rows_nn),) = sigma.correlation(
                targets, [energy_n[:, None]], bands, sigma.checkpoint
            )
            correlation_nn = mix_nn @ hermitian(rows_nn) @ mix_nn.conj().T
            residual_nn = hermitian(static_nn + correlation_nn) - hamiltonian_nn
            if abs(residual_nn).max() < dyson.TOLERANCE:
                return replace(first, correlation_nn=correlation_nn)
            newton_step_nn = np.outer(root_n, root_n) * residual_nn
            hamiltonian_nn = hamiltonian_nn + newton_step_nn
        raise ConvergenceError(dyson.NO_SOLUTION)

    def scan(self, states: States, energy_w: Array) -> tuple[Array, Array]:
        """The static ε + Σ - V_xc without Σ_c as [n], and Σ_c at these energies as [n, w]."""
        ((_, bands),) = self._groups([states])
        targets = self.sigma.targets([states], Elements.DIAGONAL)
        (found,) = self.sigma(targets, [np.tile(energy_w, (len(states), 1))], bands)
        static_n = states.energy_n + diagonal_of(states, found.static_sum)
        return static_n, found.correlation_nwb[..., -1]

    def iterated(self, states_k: list[States], bands: Bands) -> list[Levels]:
        """The levels that solve Dyson's equation, for points that share the inner `bands`."""
        return [x for x, _ in self._levels(states_k, bands, Solution.ITERATED, Elements.DIAGONAL)]

    def _groups(self, states_k: list[States]) -> Iterator[tuple[list[int], Bands]]:
        """Yield the positions of each group of points that share inner states, and those states."""
        on_grid_k = self.sigma.sampling.closed_stars.find(np.array([x.k for x in states_k])) >= 0
        if on_grid_k.any():
            yield np.flatnonzero(on_grid_k).tolist(), self.sigma.inner_bands(None)
        for k in np.flatnonzero(~on_grid_k).tolist():
            yield [k], self.sigma.inner_bands(states_k[k].k)

    def _among_the_poles(
        self, states_k: list[States], bands: Bands, levels_k: tuple[Levels, ...]
    ) -> tuple[Levels, ...]:
        """Give each state whose Z is no quasiparticle's the solution of Dyson's equation.

        The levels stay as they are without a `further` solver, or if its iteration fails.
        """
        strange = {k: np.flatnonzero(dyson.is_strange(x.z_n)) for k, x in enumerate(levels_k)}
        strange = {k: position_n for k, position_n in strange.items() if len(position_n)}
        if self.further is None or not strange:
            return levels_k
        chosen_k = [states_k[k][position_n] for k, position_n in strange.items()]
        solver = self.further(np.concatenate([states.energy_n for states in chosen_k]))
        try:
            found = solver.iterated(chosen_k, bands)
        except ConvergenceError:
            return levels_k
        solved = dict(zip(strange, found))
        return tuple(
            x.with_solutions(strange[k], solved[k]) if k in solved else x
            for k, x in enumerate(levels_k)
        )

    def _levels(
        self, states_k: list[States], bands: Bands, solution: Solution, elements: Elements
    ) -> list[tuple[Levels, Matrices]]:
        """Solve E = ε + Z Re[Σ(ε) - V_xc], and iterate from there if `solution` asks for it.

        The axis x runs over the states of all points in a row. The linearised equation is that of
        Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986).
        """
        sigma = self.sigma
        targets = sigma.targets(states_k, elements)
        ends = np.cumsum([len(states) for states in states_k])[:-1]
        first_k = found_k = sigma(targets, [with_a_step(x, x.energy_n) for x in states_k], bands)

        mean_field_x = np.concatenate([states.energy_n for states in states_k])
        static_x = np.concatenate([diagonal_of(x, y.static_sum) for x, y in zip(states_k, first_k)])
        sum_xwb = np.concatenate([found.correlation_nwb for found in first_k])
        z_x = dyson.renormalization(sum_xwb)
        shift_x = static_x + sum_xwb[:, 0, -1].real
        energy_x = mean_field_x + z_x * shift_x

        def correlation(trial_x: Array) -> Array:
            energies = list(map(with_a_step, states_k, np.split(trial_x, ends)))
            sums_k = sigma.correlation(targets, energies, bands, sigma.checkpoint)
            return np.concatenate([sum_nwb for sum_nwb, _ in sums_k])

        if solution is Solution.ITERATED:
            start_x = mean_field_x + np.clip(z_x, SMALLEST_Z, 1) * shift_x
            energy_x, sum_xwb = dyson.iterate(correlation, mean_field_x + static_x, start_x)
            solved = zip(first_k, np.split(sum_xwb, ends))
            found_k = [found._replace(correlation_nwb=sum_nwb) for found, sum_nwb in solved]

        levels_k = sigma.levels(states_k, found_k, np.split(energy_x, ends), bands)
        return [
            (levels, Matrices(states.band_n, states.energy_n, found.static, found.correlation_nn))
            for states, levels, found in zip(states_k, levels_k, first_k)
        ]
