"""The self-consistent quasiparticles, as a mean field for all later stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.electrons.occupations import Edges
from gwase.errors import ConvergenceError
from gwase.sigma.scheme import Scheme
from gwase.storage.keys import NotInKey, Rounded
from gwase.workflow.iteration import Iteration, Recipe
from gwase.workflow.iteration_record import NEAR, StepRecord
from gwase.workflow.stage import Origin, Runner, Specification
from gwase.workflow.stages.corrected import CorrectedPoint, CorrectedStage
from gwase.workflow.stages.self_energy import SigmaSettings

_PATIENCE = 6  # steps without a smaller residual, after which no more are tried
_PROGRESS = 0.8  # of the smallest residual so far, which counts as smaller


@dataclass(frozen=True, eq=False)
class ConvergedPoint(CorrectedPoint):
    history_t3: Array  # the gap, the direct gap and the residual of each step; first the start
    miss_pn: Array  # of all levels in the last step


@dataclass(frozen=True, eq=False)
class FixedPoint(CorrectedStage):
    recipe: Recipe
    tolerance: Annotated[float, Rounded(12)]
    iterations: Annotated[int, NotInKey("A run that needs more gives no output.")]

    @property
    def origin(self) -> Origin:
        return Origin.SELF_CONSISTENT

    @property
    def inputs(self) -> Sequence[Specification]:
        return [self.recipe]

    @property
    def sigma(self) -> SigmaSettings:
        return self.recipe.sigma(self)

    def warnings(self, run: Runner) -> list[str]:
        return []

    def point(self, run: Runner) -> ConvergedPoint:
        found = run.get(self)
        assert isinstance(found, ConvergedPoint)
        return found

    def compute(self, run: Runner) -> ConvergedPoint:
        log = run.team.log
        iteration = Iteration(run, self.recipe)
        basis = iteration.basis
        log.info(
            f"Self-consistency: {self.recipe.consistency.value} for bands {basis.window.start} to "
            f"{basis.window.stop - 1} at {len(basis.stars)} k-points, to "
            f"{self.tolerance * Hartree:g} eV"
        )
        history = [(*self._gaps(basis.energy_pn), np.inf)]
        try:
            while history[-1][2] > self.tolerance:
                self._require_hope(iteration.steps)
                step = iteration.advance()
                history.append((*self._gaps(step.energy_pn), step.residual))
                gap = "" if step.rule is None else f"gap {history[-1][0] * Hartree:.3f} eV, "
                log.info(
                    f"Iteration {len(iteration.steps)}: {gap}levels move by up to "
                    f"{step.residual * Hartree:.4f} eV"
                )
        finally:
            run.drop_iterates()
        found = iteration.point()
        miss_pn = iteration.steps[-1].miss_pn
        return ConvergedPoint(
            found.mean_field, found.occupations, None, found.levels_p, np.array(history), miss_pn
        )

    def _gaps(self, energy_pn: Array) -> tuple[float, float]:
        filled = self.setup.filling.bands
        direct = float((energy_pn[:, filled] - energy_pn[:, filled - 1]).min())
        return -Edges.of(energy_pn, filled).overlap, direct

    def _require_hope(self, steps: list[StepRecord]) -> None:
        residual_t = np.array([step.residual for step in steps])
        earlier = residual_t[:-_PATIENCE].min(initial=np.inf)
        stalled = residual_t[-_PATIENCE:].min(initial=np.inf) > _PROGRESS * earlier
        if not stalled and len(steps) < self.iterations:
            return
        listed = ", ".join(f"{x * Hartree:.3f}" for x in residual_t[-4:])
        raise ConvergenceError(
            f"{self.recipe.consistency.value} did not reach the tolerance of "
            f"{self.tolerance * Hartree:g} eV in {len(steps)} iterations: the last moved the "
            f"levels within {NEAR * Hartree:.0f} eV of the gap by up to {listed} eV. "
            f"{self._cause(steps, stalled)}"
        )

    def _cause(self, steps: list[StepRecord], stalled: bool) -> str:
        last = steps[-1]
        if not stalled:
            return "Raise maxiter of GW. With a directory it goes on from the last iteration."
        miss_pn = abs(last.miss_pn) * last.near_pn
        p, n = np.unravel_index(miss_pn.argmax(), miss_pn.shape)
        filled = self.setup.filling.bands
        gap = last.energy_pn[p, filled] - last.energy_pn[p, filled - 1]
        if last.rule is not None and gap < 3 * last.residual:
            return (
                "A filled and an empty level keep trading places at one k-point. Raise kpts, which "
                "gives that point less weight."
            )
        pole = self.recipe.one_shot.scheme in (Scheme.HYBERTSEN_LOUIE, Scheme.GODBY_NEEDS)
        cure = 'Use frequency="contour-deformation"' if pole else "Raise frequency_step or kpts"
        return (
            f"Band {n} lies among the poles of Σ, which is rough there. {cure}, or raise tolerance."
        )
