"""The settings of the BSE that follow from its keywords alone, and what they cost."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gwase.arrays import Array
from gwase.bse.blocks import Blocks
from gwase.bse.cost import PairProblem, prefers_exact_kernel
from gwase.bse.optics.dipoles import Velocity
from gwase.bse.optics.sub_cells import mean_parts
from gwase.bse.transitions.window import CONDUCTION, VALENCE
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.inputs.setup import Setup
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.workflow.bse.fine_grid import spare_bands
from gwase.workflow.bse.kernel import Spin
from gwase.workflow.bse.transitions import (
    Selection,
)
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.gw.graph import GWGraph
from gwase.workflow.plan import require_memory

_FLIP = "flip"


@dataclass(frozen=True, eq=False)
class BSESettings:
    """The keywords of the BSE with their defaults resolved, for one GW graph and one grid."""

    gw: GWGraph
    parameters: Mapping[str, Any]
    grid: Grid
    depth: float | None = None  # a patch has the points whose gap is within this of the smallest
    momentum: tuple[float, ...] = (0.0, 0.0, 0.0)
    searched: tuple[int, int] | None = None  # the valence and conduction bands of a search's patch
    default_bands: tuple[int, int] | None = None  # those that the axis of a spectrum needs
    on_a_patch: bool = False  # whether the kernel of a patch was used, for `settings`

    def __post_init__(self) -> None:
        filled = self.setup.filling.bands
        if self.valence > filled:
            raise GwaseError(
                f"valence = {self.valence}, but only {filled} bands are occupied. Lower it."
            )
        if self.parameters["spin"] == _FLIP and self.setup.channels == 1:
            raise GwaseError(
                'spin="flip" needs a magnet with soc=False. Spinor excitons hold those already.'
            )
        if self.spin is Spin.TRIPLET and self._per_spin == 2:
            raise GwaseError(
                'spin="triplet" needs soc=False. With spinors, see the singlet_weights of the '
                "excitons."
            )
        if self.field is self.gw.fixed_point and self.parameters["dipoles"] == Velocity.MOMENTUM:
            raise GwaseError(
                'Self-consistent quasiparticles have no dipoles="momentum". Leave that out.'
            )

    @property
    def setup(self) -> Setup:
        return self.gw.dft.setup

    @property
    def field(self) -> MeanFieldStage:
        """The mean field whose states make the pairs. A scissor is put on the starting one."""
        return self.gw.field if self.parameters["scissor"] is None else self.gw.dft

    @property
    def scissor(self) -> float | None:
        """The scissor in eV, or None for corrections from Σ. Self-consistent states have 0."""
        return 0.0 if self.field is self.gw.fixed_point else self.parameters["scissor"]

    @property
    def shift(self) -> EdgeShift:
        """The shift of the quasiparticle energies to the limit of a search."""
        return self.gw.shift if self.parameters["scissor"] is None else NO_SHIFT

    @property
    def chooses_its_grid(self) -> bool:
        """Whether the k-grid is left open, to be converged automatically."""
        return self.parameters["kpts"] is None and not self.gw.like_other_codes

    @property
    def has_patches(self) -> bool:
        """Whether the excitons of an insulator are found on patches."""
        is_asked = self.depth is not None or self.parameters["accuracy"] is not None
        can = not self.blocks.coupled and self.has_dipoles_on_a_patch and self.parameters["direct"]
        return is_asked or (self.chooses_its_grid and can)

    @property
    def has_dipoles_on_a_patch(self) -> bool:
        return self.scissor is not None or self.parameters["dipoles"] != Velocity.MOMENTUM

    @property
    def chooses_its_bands(self) -> bool:
        """Whether the bands follow from the energy axis of a spectrum. A patch has its own rule."""
        is_open = None in (self.parameters["valence"], self.parameters["conduction"])
        return is_open and self.depth is None and not self.gw.like_other_codes

    @property
    def valence(self) -> int:
        return self.parameters["valence"] or min(
            self.setup.filling.bands, self._by_default[VALENCE]
        )

    @property
    def conduction(self) -> int:
        return self.parameters["conduction"] or self._by_default[CONDUCTION]

    @property
    def most_conduction(self) -> int:
        """The most conduction bands that have quasiparticle energies, within the sums of GW."""
        if self.scissor is not None:
            return int(self.setup.sizes.order)
        setup = self.setup
        spare = spare_bands(setup, metal=True, scissor=False) + int(setup.total_moment)
        empty = (self.gw.basis.nbands - setup.filling.bands - spare) // setup.channels
        return max(empty - empty % self._per_spin, self._per_spin)

    @property
    def _by_default(self) -> tuple[int, int]:
        atoms = len(self.setup.crystal.symbols)
        per_spin = (max(3, 3 * atoms // 2), max(4, 2 * atoms))
        return self.default_bands or (self._per_spin * per_spin[0], self._per_spin * per_spin[1])

    @property
    def spin(self) -> Spin:
        """The spin of the pairs. Spin flips count as triplets: dark, and without exchange."""
        return Spin.TRIPLET if self.parameters["spin"] == _FLIP else Spin(self.parameters["spin"])

    @property
    def _per_spin(self) -> int:
        """The number of bands that users count for each orbital."""
        return self.setup.spinors // self.setup.channels

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.parameters["tda"])

    @cached_property
    def exact(self) -> bool:
        """Whether the direct kernel is the exact one."""
        if self.parameters["kernel"] != "auto":
            return self.parameters["kernel"] == "exact"
        return prefers_exact_kernel(
            self.grid, self.gw.basis.grid, self.valence * self.conduction * self.setup.channels**2
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords with the values that were chosen, for people."""
        kernel = "exact" if self.exact else "factorized"
        if self.on_a_patch and self.parameters["kernel"] != "exact":
            kernel = "auto"
        return {
            **self.parameters,
            "valence": self.valence,
            "conduction": self.conduction,
            "kpts": self.parameters["kpts"] if self.depth else self.grid.as_keyword(),
            "kernel": kernel,
        }

    def at(self, momentum: Array) -> Self:
        """Return the graph for pairs of this momentum.

        A momentum that joins two points of the grid but for rounding is made to do so exactly.
        """
        step_i = momentum * self.grid.size
        on_grid = abs(step_i - np.rint(step_i)).max() < 1e-4 and self.depth is None
        exact = np.rint(step_i) / self.grid.size if on_grid else momentum
        if np.linalg.norm(exact @ self.setup.crystal.reciprocal) ** 2 / 2 > self.gw.basis.cutoff:
            raise GwaseError("This momentum lies beyond ecut_screening. Lower it, or raise that.")
        return replace(self, momentum=tuple((exact + 0.0).tolist()))

    @property
    def selection(self) -> Selection:
        return Selection(self.momentum, self.depth, self.gw.basis.grid)

    @property
    def integrates_by_default(self) -> bool:
        """Whether a spectrum is integrated over the cells unasked, if its grid is fine enough."""
        plain = self.gw.like_other_codes or self.parameters["solver"] == "dense"
        return self._can_be_integrated and self.setup.crystal.layer is None and not plain

    @property
    def _can_be_integrated(self) -> bool:
        return self.depth is None and not any(self.momentum) and self.setup.system is not None

    def steps(self, team: Team) -> list[Step]:
        """Return the costs of a spectrum on a whole grid.

        A patch gives none, since its size is known only from its bands.
        """
        if self.depth is not None:
            return []
        problem = self.problem(team)
        states = [] if self.grid == self.gw.basis.grid else [problem.states_step()]
        return [*states, *(problem.exact_steps() if self.exact else problem.factorized_steps())]

    def problem(self, team: Team) -> PairProblem:
        """Return the sizes of the calculation, as the cost model sees them."""
        return PairProblem(
            sizes=self.setup.sizes,
            grid=self.grid,
            irreducible=1 if self.depth else len(self.setup.orbits(self.grid.points)),
            valence=self.valence * self.setup.channels,
            conduction=self.conduction * self.setup.channels,
            cutoff=self.gw.basis.cutoff,
            blocks=self.blocks,
            team=team,
            parts=mean_parts(self.setup.sampling(self.grid)) * self.integrates_by_default,
        )

    def require_memory(self, team: Team) -> None:
        require_memory([*self.gw.steps(team), *self.steps(team)], team)
