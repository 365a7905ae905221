"""What is kept of the lowest excitons on one sampling, with how well that resolves them."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.bse import analysis
from gwase.bse.optics.oscillators import dipole_weight
from gwase.bse.solvers.solutions import Solutions
from gwase.bse.transitions.window import TransitionWindow
from gwase.convergence.excitons.resolution import Coarseness, Shells, step_energy, wall_energy
from gwase.crystal.zone.subdivision import nearest_steps
from gwase.crystal.zone.thinning import grid_range
from gwase.parallel.team import Team

_LARGEST_LOWERING = 0.07  # as a share of the binding energy, for a patch that is wide enough

_CURE = "Leave out the kpts of the BSE, or set its accuracy, for a sampling that does."


@dataclass(frozen=True, eq=False)
class ExcitonLevels:
    """The lowest excitons s on one grid or patch, with their dipoles, spin and band weights.

    `gap` is the lowest transition, and `size_i`, `shift_i` and `point_ki` describe the sampling.
    """

    energy_s: Array
    unlisted: int  # members of the last multiplet beyond these
    gap: float
    dipole_sa: Array  # per √(number of k-points)
    singlet_s: Array
    band_n: Array
    hole_skn: Array
    electron_skn: Array
    largest_strength: float
    size_i: Array
    shift_i: Array
    point_ki: Array
    fine_s: Array  # whether the grid is fine enough
    lowering_s: Array  # by how much the zone beyond a patch would lower each level
    dipole_tail_sa: Array  # what that part of the zone would add to the dipoles

    @property
    def wide_s(self) -> Array:
        """Whether the patch is wide enough for each exciton."""
        return self.lowering_s <= _LARGEST_LOWERING * abs(self.gap - self.energy_s)

    def of(self, chosen_s: Array) -> "ExcitonLevels":
        """Return the chosen excitons, in that order."""
        return replace(self, **{name: getattr(self, name)[chosen_s] for name in BY_LEVEL})

    def extrapolated(self) -> "ExcitonLevels":
        """Return the excitons extrapolated from the patch to the whole zone, in rising order."""
        energy_s = self.energy_s - self.lowering_s
        whole = replace(self, energy_s=energy_s, dipole_sa=self.dipole_sa + self.dipole_tail_sa)
        return whole.of(np.argsort(energy_s, kind="stable"))


OF_THE_LEVEL = ("energy_s", "dipole_sa", "singlet_s", "fine_s", "lowering_s", "dipole_tail_sa")
BY_LEVEL = (*OF_THE_LEVEL, "hole_skn", "electron_skn")


def exciton_levels(
    window: TransitionWindow,
    found: Solutions,
    count: int,
    dipole_ta: Array,
    singlet: bool,
    tensor_cc: Array,
    team: Team,
) -> ExcitonLevels:
    """Analyse the lowest `count` solutions. `tensor_cc` is the ε∞ of the W that binds them."""
    energy_s = found.energy_s[:count]
    forward_ts = found.forward_ts[:, :count]
    singlet_s = np.full(count, float(singlet))
    if window.mean_field.spinors == 2:
        singlet_s = analysis.singlet_weights(window, forward_ts, team)
    scale = singlet * np.sqrt(dipole_weight(window))  # light does not couple to triplets
    weights = analysis.band_weights(window, forward_ts)
    shells = Shells.of(
        window.gap_k, window.point_t, len(window.grid), window.sampling.crystal.dimension
    )
    gap = float(window.energy_t.min())
    return ExcitonLevels(
        energy_s=energy_s,
        unlisted=len(found.energy_s) - count,
        gap=gap,
        dipole_sa=found.dipoles(dipole_ta)[:count] * scale,
        singlet_s=singlet_s,
        band_n=weights.band_n,
        hole_skn=weights.hole_skn,
        electron_skn=weights.electron_skn,
        largest_strength=analysis.largest_strength(window, dipole_ta),
        size_i=np.array(window.grid.size),
        shift_i=np.array(window.grid.shift),
        point_ki=window.point_ki,
        fine_s=_coarseness(window, tensor_cc).resolves(gap - energy_s),
        lowering_s=shells.lowering(window.energy_t, energy_s, forward_ts),
        dipole_tail_sa=shells.dipole_tail(dipole_ta, forward_ts) * scale,
    )


def _coarseness(window: TransitionWindow, tensor_cc: Array) -> Coarseness:
    sampling = window.sampling
    around_ji = window.point_ki[window.gap_k.argmin()] + nearest_steps(sampling)
    step = step_energy(window.gap_k, window.stars.find(around_ji))
    # On fewer points the neighbours are images of each other, and say nothing about the bands.
    too_few = np.array(sampling.grid.size)[sampling.crystal.periodic_i].min() < 3
    supercell = grid_range(sampling)
    return Coarseness(
        np.inf if too_few else step, wall_energy(sampling.crystal, tensor_cc, supercell)
    )


def unresolved_warnings(levels: ExcitonLevels, grid: str) -> list[str]:
    """Return warnings if the sampling does not resolve the lowest exciton or any bound one.

    Levels above the gap have no binding to resolve.
    """
    bound_s = levels.energy_s < levels.gap
    bound_s[0] = True
    found = []
    for passes_s, what in (
        (levels.fine_s, f"The {grid} grid is too coarse"),
        (levels.wide_s, "The window of kpts is too narrow"),
    ):
        failed_s = np.flatnonzero(bound_s & ~passes_s)
        if len(failed_s):
            which = f"exciton {failed_s[0]}" + " and higher ones" * (len(failed_s) > 1)
            found.append(
                f"{what} for the binding energy of {which}, and does not resolve it. {_CURE}"
            )
    return found
