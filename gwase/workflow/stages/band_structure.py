"""Bands along a path, with their spin and parity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States
from gwase.electrons.channels import by_channel
from gwase.electrons.character import character
from gwase.electrons.protocol import Correct
from gwase.sigma.geometry import Elements
from gwase.storage.keys import Rounded
from gwase.workflow.stage import Holder, Kind, Runner, Stage
from gwase.workflow.stages.corrections import Computed, Corrections, GridCorrections
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import PointStates
from gwase.workflow.stages.quasiparticles import assumed_occupations, overlap_warnings
from gwase.workflow.stages.self_energy import SelfEnergy

_REORDERED = (
    "GW changes the order of the bands at the gap, so they mix near that point. Use "
    "off_diagonal=True."
)
_VISIBLE_JUMP = 0.2 / Hartree  # in a plot over some 10 eV


@dataclass(frozen=True, eq=False)
class PathLevels:
    mean_field_kn: Array
    energy_kn: Array
    spin_knc: Array
    parity_kn: Array
    lost_pn: Array  # by an interpolation, at the distinct points
    warnings: tuple[str, ...] = ()
    # Of a collinear magnet: the energy and the parity, by the bands of each channel.
    by_channel_2skn: Array | None = None


@dataclass(frozen=True, eq=False)
class PathBands(Stage[PathLevels]):
    """Those of the mean field, from start to stop - 1."""

    holder = Holder.DFT
    dft: MeanFieldStage
    point_ki: Annotated[Array, Rounded(12)]
    start: int
    stop: int

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    @property
    def band_n(self) -> Array:
        return np.arange(self.start, self.stop)

    @property
    def stars(self) -> Stars:
        return self.dft.setup.orbits(self.point_ki)

    def compute(self, run: Runner) -> PathLevels:
        found = self._along(run, lambda states: (states, np.zeros(len(states))))
        assumed = run.get(self.dft).occupations
        warnings = overlap_warnings(found.mean_field_kn, self.band_n, assumed, "along the path")
        return replace(found, warnings=tuple(warnings))

    def warnings(self, run: Runner) -> tuple[str, ...]:
        return run.get(self).warnings

    @property
    def _count(self) -> int:
        """Of the lowest bands that are solved for."""
        return self.stop

    def _along(self, run: Runner, correct: Correct) -> PathLevels:
        setup = self.dft.setup
        stars = self.stars

        def reduce(states: States) -> tuple[Array, ...]:
            final, lost_n = correct(states)
            used = self.band_n - final.band_n.min()
            character_n4 = character(final, setup.symmetry)
            apart_2sn = self._apart(states, final, character_n4[:, 3])
            levels = (states.energy_n[self.band_n], final.energy_n[used])
            return *levels, character_n4[used], lost_n[used], apart_2sn

        lowest = PointStates(self.dft, self._count, setup.spinors)
        found = lowest.map(run, reduce, stars.irreducible_pi)
        mean_field_pn, energy_pn, character_pn4, lost_pn, apart_p2sn = map(np.array, zip(*found))
        apart_k2sn = [
            apart_p2sn[p, :, ::-1] if stars.operation(k).flips_spins else apart_p2sn[p]
            for k, p in enumerate(stars.star_k)
        ]
        spin_knc = [
            stars.operation(k).turn_spin(character_pn4[p, :, :3])
            for k, p in enumerate(stars.star_k)
        ]
        return PathLevels(
            mean_field_kn=mean_field_pn[stars.star_k],
            energy_kn=energy_pn[stars.star_k],
            spin_knc=np.array(spin_knc),
            parity_kn=character_pn4[stars.star_k, :, 3],
            lost_pn=lost_pn,
            by_channel_2skn=np.stack(apart_k2sn, axis=2) if setup.channels == 2 else None,
        )

    def _apart(self, states: States, final: States, parity_n: Array) -> Array:
        """For `by_channel_2skn`. The `states` begin with the lowest, and the others may not."""
        if self.dft.setup.channels == 1:
            return np.zeros((2, 0, 0))
        before_n = states.channel_n
        after_n = final.channel_n
        assert before_n is not None and after_n is not None
        first = int(final.band_n.min())
        after_n = np.append(before_n[:first], after_n)
        padded = (np.append(np.full(first, np.nan), x_n) for x_n in (final.energy_n, parity_n))
        return np.array([by_channel(after_n, x_n, self.stop) for x_n in padded])


@dataclass(frozen=True, eq=False)
class InterpolatedBands(PathBands):
    """Quasiparticle bands. With the whole matrix of Σ they mix, as inverted ones need."""

    holder = Holder.GW
    sigma: SelfEnergy
    elements: Elements

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates, GridCorrections]

    def compute(self, run: Runner) -> PathLevels:
        corrections = self.corrections(run)
        correct = partial(self.corrected, corrections)
        found = self._along(run, correct)
        assumed = assumed_occupations(run, self.sigma)
        warnings = overlap_warnings(found.mean_field_kn, self.band_n, assumed, "along the path")
        warnings += corrections.warnings(self.band_n, found.lost_pn, run.team.log)
        if self.elements is Elements.DIAGONAL and corrections.reorder(assumed):
            warnings.append(_REORDERED)
        for edge, side in ((self.start, "lowest"), (self.stop, "highest")):
            if (depth := corrections.overtaking(edge)) > _VISIBLE_JUMP:
                warnings.append(
                    f"GW moves other bands in among the {side} of these, by {depth * Hartree:.1f} "
                    "eV or more. So levels are missing there, and lines jump. Ask for more bands."
                )
        return replace(found, warnings=tuple(warnings))

    def corrected(self, corrections: Corrections, states: States) -> tuple[States, Array]:
        corrected, lost_n = corrections(states.window(self.start, self.stop))
        if self.elements is Elements.DIAGONAL:
            return corrected.sorted_states(), lost_n
        # Rounding errors without the symmetry of k would mix levels that lie close together.
        group = self.sigma.bands.sampling.group.little_group(states.k)
        shift_nn = corrected.states.symmetrized(corrected.shift_nn, group)
        return replace(corrected, shift_nn=shift_nn).mixed_states(), lost_n

    def corrections(self, run: Runner) -> Corrections:
        return run.get(GridCorrections.covering(self.sigma, self.start, self.stop))


@dataclass(frozen=True, eq=False)
class DirectBands(InterpolatedBands):
    """The same with Σ computed at every point of the path."""

    def corrections(self, run: Runner) -> Corrections:
        point_pi = self.stars.irreducible_pi
        return Computed.at(run, self.sigma, point_pi, self.start, self.stop, self.elements)
