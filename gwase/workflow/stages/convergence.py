"""The search for an accuracy as a stage, so that a resumed run goes on with what it chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.errors import GwaseError
from gwase.inputs.basis import Basis
from gwase.storage.codec import decode, encode
from gwase.workflow.gw_graph import GWGraph
from gwase.workflow.ladders import Ladders
from gwase.workflow.search import Search
from gwase.workflow.search_record import SearchRecord
from gwase.workflow.search_targets import FermiLevels, Gaps, Targets
from gwase.workflow.stage import Cache, Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.levels import LevelTable
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import BandEnergies, Survey
from gwase.workflow.stages.zone import MeanFieldEdges

# A point that lies on all the grids stands for a band edge if its level is within a third of the
# gap from it, between these limits. It converges as the edge does, and needs no other states.
_NEAR_THE_EDGE = (0.1 / Hartree, 0.3 / Hartree)
_MORE_MEMORY = 1.2  # a search that its budget stopped is taken up again with this many times that


@dataclass(frozen=True, eq=False)
class SearchStage(Stage[SearchRecord]):
    """`parameters` are all the keywords of GW, and `defaults` their basis without a search."""

    holder = Holder.GW
    folder_name = "search"
    revision = 1
    dft: MeanFieldStage
    parameters: Mapping[str, Any]
    defaults: Basis
    magnification: float = 1.0  # of its errors, by a self-consistent scheme

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [LevelTable, MeanFieldEdges]

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Survey(self.dft)]

    def compute(self, run: Runner) -> SearchRecord:
        setup = self.dft.setup
        team = run.team
        folder = run.folder(self)
        if setup.system is None:
            raise GwaseError(
                "accuracy needs states at any k-point, which BerkeleyGW's files do not give. Leave "
                "it out, or start from DFT.from_espresso."
            )
        piece = team.once(lambda: folder.load("record"))
        if piece is not None:
            stored = decode(SearchRecord, piece)
            if team.memory < _MORE_MEMORY * stored.memory_in_the_way:
                return stored
        # The outputs of its runs are dropped when it ends.
        own = replace(run, caches={**run.caches, Holder.GW: Cache()}, on_trial=True)
        start = GWGraph(self.dft, self.parameters, self.defaults)
        search = Search(own, start, *self._targets(run))
        search.climb()
        record = search.record()
        team.once(lambda: folder.save("record", encode(record)))
        return record

    def warnings(self, run: Runner) -> list[str]:
        return run.get(self).warnings

    def _targets(self, run: Runner) -> tuple[Targets, bool]:
        """What to converge, and whether a band edge lies between the points of the grids."""
        setup = self.dft.setup
        filled = setup.filling.bands
        grids = list(islice(Ladders(setup, self.parameters, self.defaults).grids(), 3))
        point_ki = grids[0].points
        shared_k = np.all([grid.index(point_ki) >= 0 for grid in grids], axis=0)
        shared = setup.orbits(point_ki[shared_k])
        point_pi = shared.irreducible_pi
        survey = run.get(Survey(self.dft))
        if survey.metal:
            others_pi = setup.orbits(np.vstack([point_pi, point_ki])).irreducible_pi
            count = filled + 3 * setup.spinors
            energy_pn = run.get(BandEnergies(self.dft, others_pi, count)) - survey.filling.fermi
            # Any other point needs states off some grids, so only the nearest on each side count.
            nearest = [
                np.where(x_pn > 0, x_pn, np.inf).min(axis=1).argmin()
                for x_pn in (energy_pn, -energy_pn)
            ]
            chosen_p = np.union1d(np.arange(len(point_pi)), nearest)
            return FermiLevels.nearest(
                others_pi[chosen_p], energy_pn[chosen_p], survey.filling.fermi
            ), False
        zone = run.get(MeanFieldEdges(self.dft))
        top_p, bottom_p = run.get(BandEnergies(self.dft, point_pi, filled + 1))[:, -2:].T
        direct = zone.direct_gap
        height_3p = [
            zone.edges.top - top_p,
            bottom_p - zone.edges.bottom,
            bottom_p - top_p - direct,
        ]
        reach = float(np.clip(-zone.edges.overlap / 3, *_NEAR_THE_EDGE))
        chosen_3i = [
            point_pi[height_p.round(5).argmin()] if height_p.min() < reach else k
            for height_p, k in zip(height_3p, zone.extreme_3i)
        ]
        return Gaps(np.array(chosen_3i), self.magnification), len(zone.between(shared)) > 0
