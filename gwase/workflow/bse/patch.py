"""The transitions on a patch of a very fine grid, with states only where they are needed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gwase.analysis.scan import DOUBT
from gwase.arrays import Array
from gwase.bse.optics.dipoles import Velocity, turning_dipoles
from gwase.bse.transitions.window import Pairing, TransitionWindow, require_a_gap
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.patch import ValleySearch
from gwase.crystal.zone.sampling import Sampling
from gwase.inputs.setup import Setup
from gwase.parallel.log import Log
from gwase.workflow.bse.transitions import Selection, TransitionStage
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.stage import Origin, Runner
from gwase.workflow.valleys import EdgeBands


@dataclass(frozen=True, eq=False)
class PatchWindow(TransitionStage):
    """The transitions on a patch of a fine grid, whose states are solved only at its points.

    With GW its states are quasiparticles, which are mixed from those of the mean field.
    """

    bands: EdgeBands
    grid: Grid
    valence: int
    conduction: int
    selection: Selection

    @property
    def setup(self) -> Setup:
        return self.bands.dft.setup

    @property
    def sampling(self) -> Sampling:
        return self.setup.sampling(self.grid)

    @property
    def nbands(self) -> int:
        return self.bands.kept.stop

    def compute(self, run: Runner) -> TransitionWindow:
        selection = self.selection
        source = run.get(self.bands)
        surface = pair_surface(run, self.bands, self.grid, selection)
        seed_ki = pair_valleys(run, self.bands, surface, selection)
        require_a_gap(surface.height(seed_ki))
        stars = Stars(surface.patch_around(seed_ki, selection.depth or np.inf), surface.group)
        run.team.log.info(
            f"Patch: {len(stars.point_ki)} k-points of {self.grid}, {len(stars)} irreducible"
        )
        momentum = np.array(selection.momentum)
        counts = (self.valence, self.conduction)
        pairing = Pairing(source, source, *counts, momentum, self.bands.spin_change)
        return TransitionWindow(self.sampling, stars, pairing)

    def warnings(self, run: Runner) -> list[str]:
        if not isinstance(self.bands.levels, GridCorrections):
            return []
        source = run.get(self.bands)
        filled = self.setup.filling.bands
        used_n = np.arange(filled - self.valence, filled + self.conduction)
        lost_pn = np.array([source.lost(k) for k in run.get(self).stars.irreducible_pi])
        return run.get(self.bands.levels).warnings(
            used_n, lost_pn[:, used_n - source.kept.start], Log(False)
        )

    def optical_dipoles(self, run: Runner, velocity: Velocity) -> Array:
        if (
            not isinstance(self.bands.levels, GridCorrections)
            and self.bands.dft.origin is Origin.MEAN_FIELD
        ):
            return super().optical_dipoles(run, velocity)
        return turning_dipoles(run.get(self), run.team)


def pair_surface(run: Runner, bands: EdgeBands, grid: Grid, selection: Selection) -> ValleySearch:
    """Return the search for the minima of the gap between a hole at k and an electron at k + Q."""
    setup = bands.dft.setup
    pairs: dict[str, Any] = {
        "momentum": np.array(selection.momentum),
        "spin_change": bands.spin_change,
    }
    height = partial(run.get(bands).gaps, **pairs)
    return ValleySearch(setup.sampling(grid), selection.group(setup, grid), height)


def pair_valleys(
    run: Runner, bands: EdgeBands, surface: ValleySearch, selection: Selection
) -> Array:
    """Points of the surface's grid in all its valleys up to the depth, the lowest first."""
    depth = selection.depth or 0.0
    scan = run.get(bands.scan)
    which = (np.array(selection.momentum), depth, surface.group)
    return surface.lowest(scan.minima(*which), scan.within(*which), depth, DOUBT)
