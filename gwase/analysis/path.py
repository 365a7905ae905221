"""Bands along a path, with their spin and parity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from gwase.analysis.character import character
from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Stars
from gwase.electrons.channels import by_channel
from gwase.electrons.mean_fields.protocol import Correct
from gwase.inputs.setup import Setup
from gwase.storage.keys import Rounded


@dataclass(frozen=True, eq=False)
class PathBands:
    """The bands from start to stop - 1 at some points."""

    point_ki: Annotated[Array, Rounded(12)]
    start: int
    stop: int

    @property
    def band_n(self) -> Array:
        return np.arange(self.start, self.stop)


@dataclass(frozen=True, eq=False)
class PathLevels:
    """The levels at the points of a path, before and after any correction, with their character."""

    mean_field_kn: Array
    energy_kn: Array
    spin_knc: Array
    parity_kn: Array
    lost_pn: Array  # the weight that an interpolation has lost, at the irreducible points
    warnings: tuple[str, ...] = ()
    # In a collinear magnet: [energy or parity, channel, k, band within the channel].
    by_channel_2skn: Array | None = None

    def shifted(self, shift: Callable[[Array], Array]) -> "PathLevels":
        """Return the levels with a function applied to the corrected energies."""
        apart_2skn = self.by_channel_2skn
        if apart_2skn is not None:
            apart_2skn = np.array([shift(apart_2skn[0]), apart_2skn[1]])
        return replace(self, energy_kn=shift(self.energy_kn), by_channel_2skn=apart_2skn)


def levels_at_a_point(
    setup: Setup, path: PathBands, correct: Correct, states: States
) -> tuple[Array, ...]:
    """What `unfolded_levels` needs of one point, whose mean-field states begin with the lowest."""
    final, lost_n = correct(states)
    used = path.band_n - final.band_n.min()
    character_n4 = character(final, setup.symmetry)
    apart_2sn = np.zeros((2, 0, 0))
    if setup.channels == 2:
        apart_2sn = _by_channel(states, final, character_n4[:, 3], path.stop)
    levels = (states.energy_n[path.band_n], final.energy_n[used])
    return *levels, character_n4[used], lost_n[used], apart_2sn


def unfolded_levels(setup: Setup, stars: Stars, found: list[tuple[Array, ...]]) -> PathLevels:
    """The levels of all points, from those of the irreducible ones."""
    mean_field_pn, energy_pn, character_pn4, lost_pn, apart_p2sn = map(np.array, zip(*found))
    apart_k2sn = [
        apart_p2sn[p, :, ::-1] if stars.operation(k).flips_spins else apart_p2sn[p]
        for k, p in enumerate(stars.star_k)
    ]
    spin_knc = [
        stars.operation(k).turn_spin(character_pn4[p, :, :3]) for k, p in enumerate(stars.star_k)
    ]
    return PathLevels(
        mean_field_kn=mean_field_pn[stars.star_k],
        energy_kn=energy_pn[stars.star_k],
        spin_knc=np.array(spin_knc),
        parity_kn=character_pn4[stars.star_k, :, 3],
        lost_pn=lost_pn,
        by_channel_2skn=np.stack(apart_k2sn, axis=2) if setup.channels == 2 else None,
    )


def _by_channel(states: States, final: States, parity_n: Array, count: int) -> Array:
    """Return the energies and parities of the `final` states, sorted into their spin channels.

    Those states need not begin with the lowest band, as `states` do. Lower bands get NaN.
    """
    before_n = states.channel_n
    after_n = final.channel_n
    assert before_n is not None and after_n is not None
    first = int(final.band_n.min())
    after_n = np.append(before_n[:first], after_n)
    padded = (np.append(np.full(first, np.nan), x_n) for x_n in (final.energy_n, parity_n))
    return np.array([by_channel(after_n, x_n, count) for x_n in padded])
