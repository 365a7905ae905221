"""Quasiparticle energies and states from the self-energy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.sampling import Sampling
from gwase.crystal.states import States
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.bands import Bands
from gwase.errors import ConvergenceError
from gwase.pairs.reach import Tails
from gwase.sigma import dyson
from gwase.sigma.correlation import Correlation
from gwase.sigma.dyson import SMALLEST_Z, STEP, Solution
from gwase.sigma.exchange import exchange
from gwase.sigma.geometry import Elements, Target
from gwase.sigma.levels import Levels, Matrices, hermitian, linearized
from gwase.sigma.on_site import OnSite
from gwase.sigma.refinement import GridRefinement
from gwase.sigma.truncation import missing_bands, missing_waves
from gwase.storage.checkpoint import NOWHERE, Checkpoint


@dataclass(frozen=True, eq=False)
class QuasiparticleSolver:
    """`inner_bands` gives the states at k - q for a point k off the grid, and for None on it.

    `further` gives the solver for Dyson's equation near some energies. With it, a state whose Z
    shows that Σ cannot be linearised gets its energy from that equation.
    """

    correlation: Correlation
    inner_bands: Callable[[Array | None], Bands]
    refinement: GridRefinement | None
    checkpoint: Checkpoint
    on_site: OnSite | None
    further: Callable[[Array], "QuasiparticleSolver"] | None = None

    def on_the_small_box(self) -> "QuasiparticleSolver":
        """Good for a change of Σ, but not for Σ itself. So its sums are not stored."""
        correlation = replace(self.correlation, tails=Tails.ALIASED)
        return replace(self, correlation=correlation, checkpoint=NOWHERE)

    def levels(
        self,
        states_k: list[States],
        solution: Solution = Solution.LINEARIZED,
        elements: Elements = Elements.DIAGONAL,
    ) -> Iterator[tuple[int, Levels, Matrices]]:
        """As they finish: all points of the grid together, then the others one by one.

        The matrices are at the mean-field energies. They are valid only if they are asked for.
        """
        for members, bands in self._groups(states_k):
            own_k = [states_k[k] for k in members]
            levels_k, matrices_k = zip(*self._levels(own_k, bands, solution, elements))
            if solution is Solution.LINEARIZED:
                levels_k = self._among_the_poles(own_k, bands, levels_k)
            yield from zip(members, levels_k, matrices_k)

    def dyson_matrices(self, states: States) -> Matrices:
        """Hermitised Σ at the eigenstates of ε + Σ - V_xc, iterated until those stay the same."""
        ((_, bands),) = self._groups([states])
        ((levels, first),) = self._levels([states], bands, Solution.LINEARIZED, Elements.MATRIX)
        static_nn = np.diag(states.energy_n) + first.static_nn
        root_n = np.sqrt(np.clip(levels.z_n, SMALLEST_Z, 1))
        hamiltonian_nn = np.diag(states.energy_n) + linearized(first, levels)
        for _ in range(dyson.ITERATIONS):
            energy_n, mix_nn = self.correlation.team.comm.broadcast(np.linalg.eigh(hamiltonian_nn))
            energy_n = multiplet_mean(energy_n, energy_n)
            targets = self.targets([states.mixed(mix_nn, energy_n)], Elements.MATRIX)
            ((_, rows_nn),) = self.correlation(targets, [energy_n[:, None]], bands, self.checkpoint)
            correlation_nn = mix_nn @ hermitian(rows_nn) @ mix_nn.conj().T
            residual_nn = hermitian(static_nn + correlation_nn) - hamiltonian_nn
            if abs(residual_nn).max() < dyson.TOLERANCE:
                return replace(first, correlation_nn=correlation_nn)
            newton_step_nn = np.outer(root_n, root_n) * residual_nn
            hamiltonian_nn = hamiltonian_nn + newton_step_nn
        raise ConvergenceError(dyson.NO_SOLUTION)

    def scan(self, states: States, energy_w: Array) -> tuple[Array, Array]:
        """ε + Σ - V_xc without Σ_c as [n], and Σ_c as [n, w]."""
        ((_, bands),) = self._groups([states])
        targets = self.targets([states], Elements.DIAGONAL)
        (vxc_n,), (exchange_n,), (on_site_nn,) = self._static(targets, bands)
        static_n = states.energy_n + exchange_n.real - _diagonal(states, vxc_n)
        static_n += _diagonal(states, on_site_nn)
        energy_nw = np.tile(energy_w, (len(states), 1))
        ((sum_nwb, _),) = self.correlation(targets, [energy_nw], bands, self.checkpoint)
        return static_n, sum_nwb[..., -1]

    def targets(self, states_k: list[States], elements: Elements) -> list[Target]:
        return [Target(states, elements, self._sampling.transfers.symmetry) for states in states_k]

    def exchange(
        self, targets: list[Target], bands: Bands, checkpoint: Checkpoint = NOWHERE
    ) -> list[Array]:
        of_sigma = self.correlation
        bare = of_sigma.interaction.bare
        return exchange(targets, bands, bare, of_sigma.tails, of_sigma.team, checkpoint)

    def on_site_matrices(self, states_k: list[States]) -> list[Array]:
        if self.on_site is None:
            return [np.zeros((len(states),) * 2) for states in states_k]
        return self.correlation.team.map(self.on_site, states_k)

    def refined(self, targets: list[Target], bands: Bands) -> list[Array]:
        """What the sums over the grid miss of Σ."""
        if self.refinement is None:
            return [np.zeros(())] * len(targets)
        k = targets[0].states.k
        on_grid = self._sampling.closed_stars.find(k[None])[0] >= 0
        return self.refinement(targets, bands, None if on_grid else k)

    def tabulated(
        self, states_k: list[States], bands: Bands, terms_4x: Array, sum_xwb: Array
    ) -> list[Levels]:
        """From V_xc, Σ_x, the on-site term and the final energy of all states, and from Σ_c."""
        vxc_x, exchange_x, on_site_x, energy_x = terms_4x
        mean_field_x = np.concatenate([states.energy_n for states in states_k])
        z_x = dyson.renormalization(sum_xwb)
        tail_x = z_x * missing_bands(sum_xwb[:, 0].real, bands)
        beyond_x = z_x * np.concatenate(self._missing_waves(states_k))
        probe_x = z_x * (sum_xwb[:, 0, 0] - sum_xwb[:, 0, -1]).real
        terms = (vxc_x, exchange_x, sum_xwb[:, 0, -1], on_site_x)
        columns = (mean_field_x, *terms, z_x, energy_x, tail_x, beyond_x, probe_x)
        ends = np.cumsum([len(states) for states in states_k])[:-1]
        rows = zip(*(np.split(column_x, ends) for column_x in columns))
        return [Levels(states.band_n, *row) for states, row in zip(states_k, rows)]

    @property
    def _sampling(self) -> Sampling:
        return self.correlation.interaction.screening.sampling

    def _groups(self, states_k: list[States]) -> Iterator[tuple[list[int], Bands]]:
        """The points that share their inner states, with those."""
        on_grid_k = self._sampling.closed_stars.find(np.array([x.k for x in states_k])) >= 0
        if on_grid_k.any():
            yield np.flatnonzero(on_grid_k).tolist(), self.inner_bands(None)
        for k in np.flatnonzero(~on_grid_k).tolist():
            yield [k], self.inner_bands(states_k[k].k)

    def _among_the_poles(
        self, states_k: list[States], bands: Bands, levels_k: tuple[Levels, ...]
    ) -> tuple[Levels, ...]:
        """With Dyson's solution for each state whose Z is no quasiparticle's, if there is one."""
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

    def iterated(self, states_k: list[States], bands: Bands) -> list[Levels]:
        """From Dyson's equation, for points that share their inner states."""
        return [x for x, _ in self._levels(states_k, bands, Solution.ITERATED, Elements.DIAGONAL)]

    def _static(self, targets: list[Target], bands: Bands) -> list[list[Array]]:
        """V_xc, Σ_x and the on-site term of each target, as matrices or their diagonals.

        Σ_x takes up the refinement, which is static, so that Σ_c keeps its dispersion relation.
        """
        team = self.correlation.team
        mean_field = self.correlation.mean_field

        def potential(target: Target) -> Array:
            if target.matrix:
                return mean_field.exchange_correlation(target.states)
            return mean_field.diagonal_exchange_correlation(target.states)

        plain_knn = self.exchange(targets, bands, self.checkpoint)
        exchange_knn = zip(plain_knn, self.refined(targets, bands))
        return [
            team.map(potential, targets),
            [plain + change for plain, change in exchange_knn],
            self.on_site_matrices([target.states for target in targets]),
        ]

    def _missing_waves(self, states_k: list[States]) -> list[Array]:
        """Unknown without the density."""
        mean_field = self.correlation.mean_field
        cutoff = self.correlation.interaction.screening.settings.cutoff
        if not mean_field.has_density:
            return [np.full(len(states), np.inf) for states in states_k]
        density = LocalPotential(mean_field.density, mean_field.crystal, mean_field.cutoff)
        return self.correlation.team.map(lambda x: missing_waves(x, density, cutoff), states_k)

    def _levels(
        self, states_k: list[States], bands: Bands, solution: Solution, elements: Elements
    ) -> list[tuple[Levels, Matrices]]:
        """E = ε + Z (Σ_x + Re Σ_c(ε) + on-site - V_xc), for the states x of all points in a row.

        Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986).
        """
        targets = self.targets(states_k, elements)
        ends = np.cumsum([len(states) for states in states_k])[:-1]

        def correlation(energy_x: Array) -> tuple[Array, tuple[Array, ...]]:
            """At these energies and one step above."""
            energies = [
                multiplet_mean(states.energy_n, energy_n)[:, None] + [0, STEP]
                for states, energy_n in zip(states_k, np.split(energy_x, ends))
            ]
            diagonals, matrices = zip(*self.correlation(targets, energies, bands, self.checkpoint))
            return np.concatenate(diagonals), matrices

        mean_field_x = np.concatenate([states.energy_n for states in states_k])
        vxc_knn, exchange_knn, on_site_knn = static = self._static(targets, bands)
        vxc_x, exchange_x, on_site_x = (
            np.concatenate(list(map(_diagonal, states_k, x_knn))) for x_knn in static
        )
        static_x = exchange_x + on_site_x - vxc_x
        sum_xwb, correlation_knn = correlation(mean_field_x)
        z_x = dyson.renormalization(sum_xwb)
        shift_x = static_x + sum_xwb[:, 0, -1].real
        energy_x = mean_field_x + z_x * shift_x
        if solution is Solution.ITERATED:
            static_x += mean_field_x
            start_x = mean_field_x + np.clip(z_x, SMALLEST_Z, 1) * shift_x
            energy_x, sum_xwb = dyson.iterate(lambda x: correlation(x)[0], static_x, start_x)
        terms_4x = np.array([vxc_x, exchange_x, on_site_x, energy_x])
        levels_k = self.tabulated(states_k, bands, terms_4x, sum_xwb)
        terms = zip(vxc_knn, exchange_knn, correlation_knn, on_site_knn)
        return [
            (levels, Matrices(states.band_n, states.energy_n, *matrices))
            for states, levels, matrices in zip(states_k, levels_k, terms)
        ]


def _diagonal(states: States, value: Array) -> Array:
    """Of a matrix, or one that is given already, as the mean over each multiplet."""
    return multiplet_mean(states.energy_n, value.diagonal() if value.ndim == 2 else value).real
