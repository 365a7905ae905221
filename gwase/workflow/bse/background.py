"""What a spectrum has beside its excitons: distant bands, and pockets of carriers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.analysis.pockets import pocket_carriers
from gwase.arrays import Array
from gwase.bse.optics.interband import Interband
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.fermi_surface import FreeCarriers
from gwase.inputs.structure import grid_with_spacing
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import Rounded
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.stage import Holder, Kind, Runner, Specification, Stage
from gwase.workflow.valleys import EdgeBands

_SPACING = 0.5  # in 1/Å
# The kinetic energy up to which empty bands are taken. Those beyond add under 2% to the ε₁ of LiF,
# and less to that of others.
_KINETIC_ENERGY = 80 / Hartree


@dataclass(frozen=True, eq=False)
class InterbandStage(Stage[Interband]):
    """The transitions of the mean field on a coarse grid, far beyond any window of the BSE."""

    holder = Holder.DFT
    folder_name = "interband"

    dft: MeanFieldStage
    kinetic_energy: Annotated[float, Rounded(9)]
    momentum: Annotated[tuple[float, ...], Rounded(10)]

    @classmethod
    def reaching(
        cls, dft: MeanFieldStage, top: float, momentum: tuple[float, ...]
    ) -> "InterbandStage":
        """Return the stage with bands far enough beyond the highest photon energy, `top`."""
        return cls(dft, min(max(_KINETIC_ENERGY, 2 * top), dft.setup.cutoff / 2), momentum)

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [Metallicity]

    def compute(self, run: Runner) -> Interband:
        return decode(Interband, run.folder(self).shared("all", lambda: self._sum(run), run.team))

    def _sum(self, run: Runner) -> Piece:
        setup = self.dft.setup
        mean_field = run.get(self.dft).mean_field
        occupations = run.get(Metallicity(self.dft))
        momentum = np.array(self.momentum)
        group = setup.orbits(np.zeros((1, 3))).symmetry.little_group(momentum)
        stars = Stars(grid_with_spacing(setup.crystal, _SPACING).points, group)
        empty = max(2, round(setup.crystal.sphere_size(self.kinetic_energy)))
        count = setup.filling.bands + setup.spinors * empty

        def one(k: Array) -> Interband:
            return Interband.at(
                mean_field, occupations, np.array([k, k + momentum]), count, run.team
            )

        run.team.log.info(f"Interband transitions: {count} bands at {len(stars)} k-points")
        with run.team.stage("dipoles"):
            found_p = run.team.map(one, list(stars.irreducible_pi), "dipoles")
        return encode(Interband.summed(found_p, stars.weight_p))


@dataclass(frozen=True, eq=False)
class Pockets(Stage[FreeCarriers]):
    """The free carriers of a semimetal, whose pockets lie around some of the `valley_ki`."""

    holder = Holder.BSE
    folder_name = "carriers"

    bands: EdgeBands
    valley_ki: Annotated[Array, Rounded(9)]
    overlap: Annotated[float, Rounded(7)]

    @property
    def inputs(self) -> Sequence[Specification]:
        return []

    def compute(self, run: Runner) -> FreeCarriers:
        def summed() -> Piece:
            source = run.apart(Holder.BSE).get(self.bands)
            setup = self.bands.dft.setup
            return encode(pocket_carriers(setup, source, self.valley_ki, self.overlap, run.team))

        return decode(FreeCarriers, run.folder(self).shared("pockets", summed, run.team))
