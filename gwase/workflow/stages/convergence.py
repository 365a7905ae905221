"""The search for an accuracy as a stage, so that a resumed run goes on with what it chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.electrons.occupations import Verdict
from gwase.errors import GwaseError
from gwase.inputs.basis import Basis
from gwase.inputs.paths import as_path
from gwase.storage.codec import decode, encode
from gwase.workflow.gw_graph import GWGraph
from gwase.workflow.search import Search
from gwase.workflow.search_record import SearchRecord
from gwase.workflow.stage import Cache, Holder, Kind, Runner, Specification, Stage
from gwase.workflow.stages.levels import LevelTable
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import BandEnergies, Survey

_PATH_DENSITY = 8  # points for each 1/Å, among which the band edges are sought
_MORE_MEMORY = 1.2  # a search that its budget stopped is taken up again with this many times that


@dataclass(frozen=True, eq=False)
class SearchStage(Stage[SearchRecord]):
    """`parameters` are all the keywords of GW, and `defaults` their basis without a search."""

    holder = Holder.GW
    folder_name = "search"
    dft: MeanFieldStage
    parameters: Mapping[str, Any]
    defaults: Basis
    magnification: float = 1.0  # of its errors, by a self-consistent scheme

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [LevelTable, BandEnergies]

    @property
    def inputs(self) -> Sequence[Specification]:
        return [Survey(self.dft)]

    def compute(self, run: Runner) -> SearchRecord:
        setup = self.dft.setup
        team = run.team
        folder = run.folder(self)
        if setup.system is None or setup.filling.has_odd_count or run.get(Survey(self.dft)).metal:
            raise GwaseError(
                "accuracy converges gaps, from states at any k. For a metal or stored states, set "
                "kpts, ecut_screening and nbands."
            )
        # Under the plain name, an older search without a gap may have missed the inverted state.
        name = "record" if run.get(Survey(self.dft)).verdict is Verdict.GAPPED else "gapless-record"
        piece = team.once(lambda: folder.load(name))
        if piece is not None:
            stored = decode(SearchRecord, piece)
            if team.memory < _MORE_MEMORY * stored.memory_in_the_way:
                return stored
        # The outputs of its runs are dropped when it ends.
        own = replace(run, caches={**run.caches, Holder.GW: Cache()})
        start = GWGraph(self.dft, self.parameters, self.defaults)
        search = Search(own, start, self._band_edges(run), self.magnification)
        search.climb()
        record = search.record()
        team.once(lambda: folder.save(name, encode(record)))
        return record

    def warnings(self, run: Runner) -> list[str]:
        return run.get(self).warnings

    def _band_edges(self, run: Runner) -> Array:
        """The valence top, conduction bottom and direct gap, on the grid and the standard path."""
        setup = self.dft.setup
        point_ki = setup.orbits(setup.grid.transfers.points).irreducible_pi
        try:
            path = as_path(None, Cell(setup.crystal.cell * Bohr), open_axis=setup.crystal.open_axis)
            point_ki = np.vstack([point_ki, path.interpolate(density=_PATH_DENSITY).kpts])
        except GwaseError:
            run.team.log.info(
                "  no standard path for this cell, so the edges are sought on the grid"
            )
        energy_kn = run.get(BandEnergies(self.dft, point_ki, setup.filling.bands + 1))
        # Rounded to a meV, so that ties go to the grid's points.
        top_k, bottom_k = (energy_kn[:, -2:] * Hartree).T.round(3)
        return point_ki[[top_k.argmax(), bottom_k.argmin(), (bottom_k - top_k).round(3).argmin()]]
