"""The transitions on a patch of a very fine grid, with states only where they are needed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gwase.analysis.scan import DOUBT
from gwase.arrays import Array
from gwase.bse.dipoles import Velocity, turning_dipoles
from gwase.bse.window import Pairing, Window, require_a_gap
from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.patch import Landscape
from gwase.crystal.sampling import Sampling
from gwase.inputs.setup import Setup
from gwase.parallel.journal import Journal
from gwase.workflow.bse.transitions import Selection, TransitionStage
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.stage import Origin, Runner
from gwase.workflow.valleys import EdgeBands


@dataclass(frozen=True, eq=False)
class PatchWindow(TransitionStage):
    """With GW its states are quasiparticles, which are mixed from those of the mean field."""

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

    def compute(self, run: Runner) -> Window:
        selection = self.selection
        source = run.get(self.bands)
        landscape = pair_landscape(run, self.bands, self.grid, selection)
        seed_ki = pair_valleys(run, self.bands, landscape, selection)
        require_a_gap(landscape.height(seed_ki))
        stars = Stars(landscape.flood(seed_ki, selection.depth or np.inf), landscape.group)
        run.team.log.info(
            f"Patch: {len(stars.point_ki)} k-points of {self.grid}, {len(stars)} irreducible"
        )
        momentum = np.array(selection.momentum)
        counts = (self.valence, self.conduction)
        pairing = Pairing(source, source, *counts, momentum, self.bands.spin_change)
        return Window(self.sampling, stars, pairing)

    def warnings(self, run: Runner) -> list[str]:
        if not isinstance(self.bands.levels, GridCorrections):
            return []
        source = run.get(self.bands)
        filled = self.setup.filling.bands
        used_n = np.arange(filled - self.valence, filled + self.conduction)
        lost_pn = np.array([source.lost(k) for k in run.get(self).stars.irreducible_pi])
        return run.get(self.bands.levels).warnings(
            used_n, lost_pn[:, used_n - source.kept.start], Journal(False)
        )

    def optical_dipoles(self, run: Runner, velocity: Velocity) -> Array:
        if (
            not isinstance(self.bands.levels, GridCorrections)
            and self.bands.dft.origin is Origin.MEAN_FIELD
        ):
            return super().optical_dipoles(run, velocity)
        return turning_dipoles(run.get(self), run.team)


def pair_landscape(run: Runner, bands: EdgeBands, grid: Grid, selection: Selection) -> Landscape:
    """The gap between the hole at k and the electron at k + Q."""
    setup = bands.dft.setup
    pairs: dict[str, Any] = {
        "momentum": np.array(selection.momentum),
        "spin_change": bands.spin_change,
    }
    height = partial(run.get(bands).gaps, **pairs)
    return Landscape(setup.sampling(grid), selection.group(setup, grid), height)


def pair_valleys(
    run: Runner, bands: EdgeBands, landscape: Landscape, selection: Selection
) -> Array:
    """Points of the landscape's grid in all its valleys up to the depth, the lowest first."""
    depth = selection.depth or 0.0
    scan = run.get(bands.scan)
    which = (np.array(selection.momentum), depth, landscape.group)
    return landscape.lowest(scan.hollows(*which), scan.within(*which), depth, DOUBT)
