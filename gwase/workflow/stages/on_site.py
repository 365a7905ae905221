"""The on-site term of a crystal, and the error that the potentials leave in its gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.states import States
from gwase.electrons.occupations import Verdict
from gwase.pseudo.semicore import has_split_shell
from gwase.sigma.on_site import OnSite
from gwase.storage.keys import Rounded
from gwase.workflow.stage import Holder, Kind, Runner, Stage
from gwase.workflow.stages.bands import GridBands
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import PointStates, Survey

# The shares of the on-site exchange and correlation of each element that count as their errors. The
# correlation is the free atom's, at one energy.
_DOUBTS = ((0.05, 0.0), (0.0, 0.4))
_SPLIT_SHELL = 0.05 / Hartree  # the least error from each element with one
_INVERSION = 1 / Hartree  # where bands touch, GW may take a state this far from the gap across it


@dataclass(frozen=True, eq=False)
class OnSiteStage(Stage[OnSite]):
    holder = Holder.GW
    bands: GridBands

    def compute(self, run: Runner) -> OnSite:
        system = self.bands.dft.setup.system
        assert system is not None
        bands = run.get(self.bands)
        with run.team.stage("self-energy"):
            return OnSite.of(system, bands, run.team)


@dataclass(frozen=True, eq=False)
class PotentialErrors(Stage[Array]):
    """Of the gap from the first point to the second, and of the direct one at the third.

    Without `all_electron` the gap is that of the potentials, and only a split shell is an error.
    """

    holder = Holder.GW
    dft: MeanFieldStage
    point_3i: Annotated[Array, Rounded(12)]
    all_electron: bool

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates, Survey]

    def compute(self, run: Runner) -> Array:
        setup = self.dft.setup
        system = setup.system
        assert system is not None
        split = [symbol for symbol, x in system.potentials.items() if has_split_shell(x)]
        doubts = [(x, y) for x in system.potentials for y in _DOUBTS if self.all_electron]
        doubts += [(x, (1.0, 1.0)) for x in split if not self.all_electron]
        if not doubts:
            return np.zeros(2)
        nothing = dict.fromkeys(system.potentials, (0.0, 0.0))
        parts = [OnSite.of_free_atoms(system, setup.spinors, nothing | {x: y}) for x, y in doubts]
        filled = setup.filling.bands
        reach = SAME_LEVEL if run.get(Survey(self.dft)).verdict is Verdict.GAPPED else _INVERSION

        def at_the_edges(states: States) -> list[Array]:
            """[part, band] for the states that may be the top, and for the bottom."""
            near = (abs(states.energy_n - states.energy_n[n]) < reach for n in (filled - 1, filled))
            edges = [states[np.flatnonzero(near_n)] for near_n in near]
            return [np.array([part(x).diagonal().real for part in parts]) for x in edges]

        def error(top_xv: Array, bottom_xc: Array) -> float:
            return float(np.linalg.norm(bottom_xc[:, None] - top_xv[..., None], axis=0).max())

        point_pi, position_3 = np.unique(self.point_3i, axis=0, return_inverse=True)
        edges_p = PointStates(self.dft, filled + 1, setup.spinors).map(run, at_the_edges, point_pi)
        top, bottom, direct = (edges_p[p] for p in position_3.ravel())
        error_g = np.array([error(top[0], bottom[1]), error(*direct)])
        return np.hypot(error_g, _SPLIT_SHELL * np.sqrt(len(split)))
