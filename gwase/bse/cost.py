"""The cost of the Bethe-Salpeter equation, and the choices that it decides.

See `parallel/cost.py`.
"""

from dataclasses import dataclass

import numpy as np

from gwase.bse.blocks import Blocks
from gwase.crystal.zone.kpoints import Grid
from gwase.dft.cost import Sizes, solver_cost
from gwase.pairs.cost import PairCost
from gwase.parallel.cost import Step
from gwase.parallel.team import Team

_CURE = "{linear:.0%} of the k-points, or fewer bands"
# The exact kernel grows as the square of the grid, and the factorized one is faster beyond these.
_EXACT_TRANSITIONS = 20_000
_EXACT_POINTS = 216
# Transitions up to which dense diagonalisation is the faster way.
_DENSE_SPECTRUM = 400
_DENSE_EXCITONS = 2500

_VECTOR_BYTES = 300.0  # for each transition: the vectors of the recursion, and their padded forms
_DIVIDED_BYTES = 110.0  # those vectors, for each transition in a part of a cell
_DENSE_BYTES = 48.0  # for each element: the matrix, its copy and the eigenvectors
_DAVIDSON_BYTES = 400.0  # for each transition and exciton, with the smallest basis
_LANCZOS_STEPS = 100  # typical of a broadening of 0.15 eV
_FITS = 36  # two sides, each in the 18 regions of half the zone
_FIT_WORK = 12 * 7000  # calibrated, for each sampling point and point of the box
_CONVOLUTION_WORK = 2400.0  # calibrated, for each element of Ψ
# Rough guesses for a usual patch, which are not fitted.
_PATCH_TRANSITIONS = 8000
_PATCH_PAIRS = 3  # pairs of orbitals at each point
_PATCH_STATES = 10  # the work for its shared basis, in units of the states of one point
_POINTS_OF_A_BASIS = 50  # so many points in that basis take as long again
_PATCH_WORK = 1e4  # for each pair of transitions, in all steps toward the excitons


def prefers_exact_kernel(grid: Grid, coarse: Grid, pairs: int) -> bool:
    """Return whether to take the exact kernel on a grid with so many `pairs` of bands a point.

    On the `coarse` grid of GW it is taken as long as the transitions are few enough.
    """
    small = grid == coarse or len(grid) <= _EXACT_POINTS
    return small and len(grid) * pairs <= _EXACT_TRANSITIONS


def prefers_dense_solver(size: int, count: int | None, blocks: Blocks, exact: bool) -> bool:
    """Return whether to diagonalise the matrix of `size` transitions rather than iterate.

    `count` is the number of excitons wanted, or None for a spectrum. `exact` says that the direct
    kernel is the exact one.
    """
    weighted = size * (3 if blocks.coupled else 1)
    if weighted <= _DENSE_SPECTRUM:
        return True
    return count is not None and (count > size // 12 or (exact and weighted <= _DENSE_EXCITONS))


def excitons_step(size: int, count: int, blocks: Blocks, dense: bool) -> Step:
    """Return the memory for the lowest `count` excitons of `size` transitions, without the work.

    Beyond Tamm-Dancoff the dense matrix has four blocks, and a Cholesky factor of them.
    """
    if dense:
        memory = _DENSE_BYTES * size**2 * (5 if blocks.coupled else 1)
    else:
        memory = _DAVIDSON_BYTES * size * (count + 4)
    return Step("excitons", f"{count} of {size}", memory, 0, 0, "fewer excitons, bands or k-points")


def divided_step(amplitudes: float) -> Step:
    """The memory of a recursion on the parts of all cells."""
    sizes = f"{amplitudes:.0f} transitions in divided cells"
    return Step("spectrum", sizes, _DIVIDED_BYTES * amplitudes, 0, 0, "integrate=False")


@dataclass(frozen=True, eq=False)
class PairProblem:
    """The sizes of a BSE calculation, from which the costs of its steps follow."""

    sizes: Sizes
    grid: Grid
    irreducible: int  # the number of irreducible points of the grid
    valence: int
    conduction: int
    cutoff: float  # of the screening
    blocks: Blocks
    team: Team
    parts: float = 0.0  # the mean number of parts of a cell, if the spectrum is integrated

    @property
    def transitions(self) -> int:
        return len(self.grid) * self.valence * self.conduction

    def states_step(self) -> Step:
        """Return the cost of the states on the grid of the BSE."""
        count = self.sizes.filled + self.conduction
        each = solver_cost(self.sizes, count, count, self.team)
        return Step(
            name="fine states",
            sizes=f"{count} bands at {self.irreducible} k-points",
            memory=self.team.threads * each.memory,
            flexible=self.team.threads * each.flexible,
            stored=8 * self.irreducible * self.sizes.order * count,
            work=2 * self.irreducible * each.work,  # the corrections and dipoles take as long again
            threads=self.team.threads,
        )

    def exact_steps(self) -> list[Step]:
        """Return the costs of the exact kernel and of a spectrum with it."""
        pair = PairCost.of(self.sizes, self.cutoff)
        triangles = 1 + self.blocks.coupled
        # Calibrated: the pair densities of two k-points, their product with W, and the overhead.
        densities = 2.5 * pair.work * (self.valence**2 + self.conduction**2)
        per_block = densities + 16 * pair.size**2 * self.valence**2 + 1e7
        kernel = Step(
            name="kernel",
            sizes=f"exact, {self.transitions} transitions",
            memory=_VECTOR_BYTES * self.transitions + 1600 * pair.box * self.team.threads,
            stored=8 / 2 * triangles * self.transitions**2,
            work=len(self.grid) ** 2 / 2 * triangles * per_block,
            cure=_CURE,
        )
        # A product with one vector runs at the speed of the memory.
        return [kernel, self._spectrum_step(60.0 * triangles * self.transitions**2)]

    def factorized_steps(self) -> list[Step]:
        """Return the costs of the factorized kernel and of a spectrum with it."""
        pair = PairCost.of(self.sizes, self.cutoff)
        points = len(self.grid)
        spinors = self.sizes.spinors
        threads = self.team.threads
        left, right = self._sampling_points()
        table = 4.0 * points * left * right / self.team.comm.size
        waves = 3 * 8 * points * spinors * left * self.conduction
        # A thread has two blocks of Ψ and their products, or else the samples of a fit.
        scratch = threads * max(1.2e4 * points, 4e4 * pair.box)
        fits = _FITS * (left + right) * _FIT_WORK * pair.box
        # Calibrated: W between the points at each q, and its interpolation for each star.
        tabulation = (
            points * (16 * pair.size**2 * right + 3e7) + self.irreducible * 1e4 * pair.size**2
        )
        kernel = Step(
            name="kernel",
            sizes=f"factorized, {self.transitions} transitions",
            memory=_VECTOR_BYTES * self.transitions + table + waves + scratch,
            stored=_FITS * 16 * pair.size * left,
            work=fits + tabulation,
            cure=_CURE,
        )
        # Time reversal supplies one of the electron's two spinor components.
        return [kernel, self._spectrum_step(_CONVOLUTION_WORK * points * left * right * spinors)]

    def patches_step(self, operations: int, patches: int) -> Step:
        """Return the cost of the excitons on so many `patches` of a usual size.

        `operations` is the number of symmetry operations.
        """
        transitions = min(_PATCH_TRANSITIONS, self.transitions if patches == 1 else np.inf)
        points = transitions / (_PATCH_PAIRS * self.sizes.spinors**2)
        count = self.sizes.filled + self.conduction
        each = solver_cost(self.sizes, count, count, self.team)
        elements = transitions**2 / operations
        states = _PATCH_STATES * each.work * (1 + points / operations / _POINTS_OF_A_BASIS)
        return Step(
            name="excitons",
            sizes=f"{patches} patch{'es' * (patches > 1)} of about {transitions:.0f} transitions",
            memory=self.team.threads * each.memory,
            flexible=_DAVIDSON_BYTES * 24 * transitions + min(8 * elements, self.team.kept.size),
            stored=patches * 16 * 20 * transitions,
            work=patches * (states + _PATCH_WORK * transitions**2),
            threads=self.team.threads,
        )

    def _sampling_points(self) -> tuple[int, int]:
        """Estimate the sampling points of electron and hole, as in tetrahedral semiconductors."""
        spinors = self.sizes.spinors
        if self.blocks.coupled:
            both = 40 + 15 * (self.conduction + self.valence) // spinors
            return both, both
        return 40 + 15 * self.conduction // spinors, 10 + 14 * self.valence // spinors

    def _spectrum_step(self, direct_work: float) -> Step:
        exchange_work = 200 * self.transitions * self.sizes.crystal.sphere_size(self.cutoff)
        products = 3 if self.blocks.coupled else 1
        return Step(
            name="spectrum",
            sizes="one polarisation",
            memory=_VECTOR_BYTES * self.transitions,
            flexible=_DIVIDED_BYTES * self.parts * self.transitions,
            stored=3 * 16.0 * max(self.parts, 1) * self.transitions,
            work=_LANCZOS_STEPS * products * (direct_work + exchange_work),
            cure=_CURE,
        )
