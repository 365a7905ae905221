"""Whether a magnet with a Hubbard U, which its symmetry keeps a metal, has a lower insulator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.dft.crossing import BandsOverlap
from gwase.dft.orbital_order import ordered_occupations
from gwase.dft.scf import GroundState, self_consistent
from gwase.electrons.occupations import Edges, Verdict
from gwase.errors import ConvergenceError
from gwase.inputs.ground_state import as_a_metal
from gwase.inputs.setup import KohnShamSetup, OrbitalOrder
from gwase.storage.checkpoint import Piece
from gwase.workflow.stage import Holder, Runner, Specification, Stage
from gwase.workflow.stages.mean_field import KohnShamStage

_RESIDUAL = 1e-7  # which settles an energy to about a meV
_GAP = 0.004  # 0.1 eV. A coarse grid shows a metal with steps as wide.


@dataclass(frozen=True, eq=False)
class OrderStage(Stage[OrbitalOrder | None]):
    """The occupations that lead to that insulator, if there is one."""

    holder = Holder.DFT
    folder_name = "orbital-order"

    symmetric: KohnShamStage

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> OrbitalOrder | None:
        piece = run.folder(self).shared("start", lambda: self._search(run), run.team)
        return OrbitalOrder(piece["n_PP"]) if piece["n_PP"].size else None

    def _search(self, run: Runner) -> Piece:
        setup = self.symmetric.setup
        none = {"n_PP": np.zeros((0, 0), complex)}
        try:
            start = run.get(self.symmetric)
            if start.occupations.verdict is Verdict.GAPPED:
                return none
        except (BandsOverlap, ConvergenceError):
            start = None
        smeared = setup if setup.smearing else as_a_metal(setup, keeps_its_grid=True)
        metal = start.ground_state if start and setup.smearing else self._trial(smeared, run)
        if metal is None:
            return none
        for occupation_PP in self._starts(metal):
            run.team.log.info("Ground state: a trial with ordered orbitals, since this is a metal")
            found = self._trial(replace(smeared, orbital_order=OrbitalOrder(occupation_PP)), run)
            if found is None or found.free_energy > metal.free_energy:
                continue
            if Edges.of(found.energy_pn, setup.filling.bands).overlap < -_GAP:
                run.team.log.info("  that opens a gap and lowers the energy, so it is kept")
                return {"n_PP": occupation_PP}
        return none

    def _starts(self, metal: GroundState) -> list[Array]:
        system = self.symmetric.setup.system
        assert system.hubbard is not None
        return ordered_occupations(system.hubbard, system.symmetry, metal.occupation_PP)

    def _trial(self, setup: KohnShamSetup, run: Runner) -> GroundState | None:
        problem = (setup.system, setup.density_stars, setup.filling, self.symmetric.iterations)
        try:
            with run.team.stage("ground state"):
                return self_consistent(*problem, run.team, tolerance=_RESIDUAL)
        except ConvergenceError:
            return None
