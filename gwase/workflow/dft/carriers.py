"""The free carriers of a metal, from the finest grid that the calculation has."""

from dataclasses import dataclass

from gwase.arrays import Array
from gwase.crystal.zone.sampling import Sampling
from gwase.electrons.bands import Bands
from gwase.electrons.fermi_surface import (
    FreeCarriers,
    Velocities,
    free_carriers,
    free_carriers_of,
)
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.workflow.dft.mean_field import CorrectedStage, MeanFieldStage
from gwase.workflow.stage import Holder, Runner, Stage

_SPARE_BANDS = 2  # for each spin, beyond those of the ground state, since the widths are larger


def carriers_of(
    run: Runner, dft: MeanFieldStage, bands: Bands, sampling: Sampling
) -> FreeCarriers | None:
    """Return the free carriers of a metal, and None for any other crystal.

    A Fermi surface needs far more points than χ or Σ do. So the grid of the density is used if it
    is finer than the `sampling` of these bands.
    """
    if not bands.occupations.metal:
        return None
    if len(dft.setup.grid) > len(sampling):
        # Self-consistency keeps the velocities within a band, and with them these sums.
        dft = dft.start if isinstance(dft, CorrectedStage) else dft
        return run.get(DensityCarriers(dft, bands.mean_field.spinors))
    return free_carriers_of(bands, sampling, run.team)


@dataclass(frozen=True, eq=False)
class DensityCarriers(Stage[FreeCarriers]):
    """The free carriers of a metal, summed over the k-grid of the density."""

    holder = Holder.DFT
    folder_name = "carriers"
    dft: MeanFieldStage
    spinors: int

    def compute(self, run: Runner) -> FreeCarriers:
        return decode(
            FreeCarriers, run.folder(self).shared("sums", lambda: self._sum(run), run.team)
        )

    def _sum(self, run: Runner) -> Piece:
        setup = self.dft.setup
        start = run.get(self.dft)
        assert start.ground_state is not None
        mean_field = start.with_spinors(self.spinors)
        per_spin = -(-start.ground_state.energy_pn.shape[1] // setup.spinors) + _SPARE_BANDS

        def one(k: Array) -> Velocities:
            states = mean_field.states(k, per_spin * self.spinors, run.team)
            return Velocities.of(mean_field, states)

        run.team.log.info(f"Fermi surface: {len(setup.stars)} k-points of {setup.grid}")
        with run.team.stage("states"):
            found_p = run.team.map(one, list(setup.stars.irreducible_pi), "Fermi surface")
        sampling = setup.sampling(setup.grid)
        return encode(free_carriers(found_p, setup.stars, sampling, mean_field.filling))
