"""Bands along a path, with their spin and parity."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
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
from gwase.sigma.edge_shift import EdgeShift
from gwase.sigma.geometry import Elements
from gwase.storage.keys import NotInKey, Rounded
from gwase.workflow.stage import Holder, Kind, Runner, Stage
from gwase.workflow.stages.corrections import (
    Computed,
    Corrections,
    GridCorrections,
    is_covered,
)
from gwase.workflow.stages.mean_field import MeanFieldStage
from gwase.workflow.stages.points import PointStates
from gwase.workflow.stages.quasiparticles import assumed_occupations, overlap_warnings
from gwase.workflow.stages.self_energy import SigmaSettings

_REORDERED = (
    "GW changes the order of the bands at the gap, so they mix near that point. Leave "
    "out off_diagonal=False."
)
_VISIBLE_JUMP = 0.1 / Hartree  # where a band from outside is missing in a plot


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

    def shifted(self, shift: EdgeShift) -> "PathLevels":
        apart_2skn = self.by_channel_2skn
        if apart_2skn is not None:
            apart_2skn = np.array([shift(apart_2skn[0]), apart_2skn[1]])
        return replace(self, energy_kn=shift(self.energy_kn), by_channel_2skn=apart_2skn)


@dataclass(frozen=True, eq=False)
class PathBands(Stage[PathLevels]):
    """Those of the mean field, from start to stop - 1."""

    holder = Holder.DFT
    dft: MeanFieldStage
    point_ki: Annotated[Array, Rounded(12)]
    start: int
    stop: int
    role: Annotated[str, NotInKey("It lets a calculator hold two paths.")] = field(
        default="path", kw_only=True
    )

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates]

    @property
    def slot(self) -> Hashable:
        return type(self), self.role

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

    def _along(self, run: Runner, correct: Correct, count: int = 0) -> PathLevels:
        """From the lowest `count` bands of the mean field, if those are more than are listed."""
        setup = self.dft.setup
        stars = self.stars

        def reduce(states: States) -> tuple[Array, ...]:
            final, lost_n = correct(states)
            used = self.band_n - final.band_n.min()
            character_n4 = character(final, setup.symmetry)
            apart_2sn = self._apart(states, final, character_n4[:, 3])
            levels = (states.energy_n[self.band_n], final.energy_n[used])
            return *levels, character_n4[used], lost_n[used], apart_2sn

        lowest = PointStates(self.dft, max(count, self.stop), setup.spinors)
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
    sigma: SigmaSettings
    elements: Elements

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        return [PointStates, GridCorrections]

    def compute(self, run: Runner) -> PathLevels:
        for corrections, bands in self._attempts(run):
            correct = partial(self.corrected, corrections, bands=bands)
            found = self._along(run, correct, bands.stop)
            if is_covered(found.lost_pn):
                break
        assumed = assumed_occupations(run, self.sigma)
        warnings = overlap_warnings(found.mean_field_kn, self.band_n, assumed, "along the path")
        warnings += corrections.warnings(self.band_n, found.lost_pn, run.team.log)
        if self.elements is Elements.DIAGONAL and corrections.reorder(assumed):
            warnings.append(_REORDERED)
        return replace(found, warnings=tuple(warnings))

    def _attempts(self, run: Runner) -> Iterator[tuple[Corrections, range]]:
        """Corrections from ever wider windows, each with the bands that are to be corrected.

        Those take in all further bands that GW moves in among the ones that are asked for.
        """
        bands = range(self.start, self.stop)
        stages = list(GridCorrections.covering(self.sigma, self.start, self.stop).widening())
        for stage in stages:
            corrections = run.get(stage)
            from_below = corrections.overtaking(bands.start, self.start) > _VISIBLE_JUMP
            from_above = corrections.overtaking(bands.stop, self.stop) > _VISIBLE_JUMP
            bands = range(
                stage.start if from_below else bands.start, stage.stop if from_above else bands.stop
            )
            if stage is stages[-1] or not (from_below or from_above):
                yield corrections, bands

    def corrected(
        self, corrections: Corrections, states: States, bands: range | None = None
    ) -> tuple[States, Array]:
        bands = bands or range(self.start, self.stop)
        corrected, lost_n = corrections(states.window(bands.start, bands.stop))
        if self.elements is Elements.DIAGONAL:
            return corrected.sorted_states(), lost_n
        return corrected.mixed_states(self.sigma.bands.sampling.group), lost_n

    def corrections(self, run: Runner) -> Corrections:
        return run.get(GridCorrections.covering(self.sigma, self.start, self.stop))


@dataclass(frozen=True, eq=False)
class DirectBands(InterpolatedBands):
    """The same with Σ computed at every point of the path."""

    def corrections(self, run: Runner) -> Corrections:
        point_pi = self.stars.irreducible_pi
        return Computed.at(run, self.sigma, point_pi, self.start, self.stop, self.elements)

    def _attempts(self, run: Runner) -> Iterator[tuple[Corrections, range]]:
        yield self.corrections(run), range(self.start, self.stop)
