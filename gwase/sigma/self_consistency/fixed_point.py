"""Running an iteration to its fixed point, and saying why if there is none."""

from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.electrons.mean_fields.corrected import CorrectedField
from gwase.electrons.occupations import Edges
from gwase.errors import ConvergenceError
from gwase.parallel.log import Log
from gwase.parallel.team import Team
from gwase.sigma.self_consistency.iteration import CorrectedPoint, Iteration
from gwase.sigma.self_consistency.record import NEAR, StepRecord
from gwase.sigma.self_consistency.updates import Consistency

_PATIENCE = 6  # steps without a smaller residual, after which no more are tried
_PROGRESS = 0.8  # of the smallest residual so far, which counts as smaller
_RESTLESS = 3  # times the tolerance, by which a level far from the gap may move unremarked


@dataclass(frozen=True, eq=False)
class ConvergedPoint(CorrectedPoint):
    """The quasiparticles at the fixed point, with the history of the iteration."""

    history_t3: Array  # the gap, the direct gap and the residual of each step; first the start
    miss_pn: Array  # by how much Σ would still have moved each level in the last step

    def window_warnings(self, band_n: Array, tolerance: float, others: str) -> list[str]:
        """Warn if some of these bands lie outside the window, or had not come to rest.

        `others` ends the sentence that says what becomes of the bands outside the window.
        """
        window = self.mean_field.correction.window
        inside_n = band_n[(band_n >= window.start) & (band_n < window.stop)]
        warnings = []
        if len(inside_n) < len(band_n):
            warnings.append(
                f"Only the bands {window.start} to {window.stop - 1} are self-consistent, and the "
                f"others {others}. updated_bands sets the top of that range."
            )
        miss_n = abs(self.miss_pn[:, inside_n]).max(axis=0)
        restless_n = inside_n[miss_n > _RESTLESS * tolerance]
        if len(restless_n):
            warnings.append(
                f"Far from the gap Σ is rough, and some levels of the bands {restless_n.tolist()} "
                f"still moved by up to {miss_n.max() * Hartree:.2f} eV in the last iteration."
            )
        return warnings


@dataclass(frozen=True)
class StoppingRule:
    """The rule that ends an iteration. `has_a_pole` says whether its Σ has a plasmon pole."""

    consistency: Consistency
    tolerance: float
    iterations: int
    has_a_pole: bool

    def __call__(self, iteration: Iteration, log: Log) -> ConvergedPoint:
        """Advance the iteration until the levels near the gap move by at most the tolerance."""
        basis = iteration.basis
        filled = basis.mean_field.filling.bands
        log.info(
            f"Self-consistency: {self.consistency.value} for bands {basis.window.start} to "
            f"{basis.window.stop - 1} at {len(basis.stars)} k-points, to "
            f"{self.tolerance * Hartree:g} eV"
        )
        history = [(*_gaps(basis.energy_pn, filled), np.inf)]
        while history[-1][2] > self.tolerance:
            self._require_hope(iteration.steps, filled)
            step = iteration.advance()
            history.append((*_gaps(step.energy_pn, filled), step.residual))
            gap = "" if step.rule is None else f"gap {history[-1][0] * Hartree:.3f} eV, "
            log.info(
                f"Iteration {len(iteration.steps)}: {gap}levels move by up to "
                f"{step.residual * Hartree:.4f} eV"
            )
        found = iteration.point()
        miss_pn = iteration.steps[-1].miss_pn
        return ConvergedPoint(
            found.mean_field, found.occupations, None, found.levels_p, np.array(history), miss_pn
        )

    def _require_hope(self, steps: list[StepRecord], filled: int) -> None:
        """Raise an error if the residual has stalled, or the allowed steps are used up."""
        residual_t = np.array([step.residual for step in steps])
        earlier = residual_t[:-_PATIENCE].min(initial=np.inf)
        stalled = residual_t[-_PATIENCE:].min(initial=np.inf) > _PROGRESS * earlier
        if not stalled and len(steps) < self.iterations:
            return
        listed = ", ".join(f"{x * Hartree:.3f}" for x in residual_t[-4:])
        raise ConvergenceError(
            f"{self.consistency.value} did not reach the tolerance of "
            f"{self.tolerance * Hartree:g} eV in {len(steps)} iterations: the last moved the "
            f"levels within {NEAR * Hartree:.0f} eV of the gap by up to {listed} eV. "
            f"{self._cause(steps, filled, stalled)}"
        )

    def _cause(self, steps: list[StepRecord], filled: int, stalled: bool) -> str:
        """The likely reason why the iteration failed, and what the user can do about it."""
        last = steps[-1]
        if not stalled:
            return "Raise maxiter of GW. With a directory it goes on from the last iteration."
        miss_pn = abs(last.miss_pn) * last.near_pn
        p, n = np.unravel_index(miss_pn.argmax(), miss_pn.shape)
        gap = last.energy_pn[p, filled] - last.energy_pn[p, filled - 1]
        if last.rule is not None and gap < 3 * last.residual:
            return (
                "A filled and an empty level keep trading places at one k-point. Raise kpts, which "
                "gives that point less weight."
            )
        cure = (
            'Use frequency="contour-deformation"'
            if self.has_a_pole
            else "Raise frequency_step or kpts"
        )
        return (
            f"Band {n} lies among the poles of Σ, which is rough there. {cure}, or raise tolerance."
        )


def _gaps(energy_pn: Array, filled: int) -> tuple[float, float]:
    """The gap and the smallest direct gap of levels on the grid."""
    direct = float((energy_pn[:, filled] - energy_pn[:, filled - 1]).min())
    return -Edges.of(energy_pn, filled).overlap, direct


def of_the_start(field: CorrectedField, band_n: Array, team: Team, k: Array) -> tuple[Array, Array]:
    """The levels of `field.start` at k, and its V_xc in the corrected states, for these bands."""
    before = field.uncorrected(k, int(band_n[-1]) + 1, team)
    after = field.corrected(before).window(0, int(band_n[-1]) + 1)
    vxc_n = field.start.diagonal_exchange_correlation(after).real
    return before.energy_n[band_n], multiplet_mean(after.energy_n, vxc_n)[band_n]
