"""The states at any k-points, and the test for a metal that they help to make."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import orbit_keys
from gwase.electrons.channels import ChannelBands
from gwase.electrons.occupations import Edges, Occupations, closing_warnings, occupy
from gwase.inputs.paths import special_points
from gwase.storage.checkpoint import Piece
from gwase.storage.codec import decode, encode
from gwase.storage.keys import point_name
from gwase.workflow.dft.mean_field import MeanFieldStage
from gwase.workflow.stage import Holder, Runner, Specification, Stage, remembered

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class PointStates(Specification):
    """The lowest `count` bands at any k-points, stored point by point and not kept in memory."""

    holder = Holder.DFT
    folder_name = "points"
    dft: MeanFieldStage
    count: int
    spinors: int

    def map(self, run: Runner, reduce: Callable[[States], R], point_ki: Array) -> list[R]:
        """Return `reduce` of the states at each point, on all ranks."""
        run = run.within(self)
        mean_field = run.get(self.dft).with_spinors(self.spinors)
        folder = run.folder(self)

        def one(k: Array) -> R:
            def solve() -> Piece:
                return encode(mean_field.states(k, self.count, run.team))

            return reduce(decode(States, folder.cached(point_name(k), solve)))

        with run.team.stage("states"):
            return run.team.map(one, list(point_ki), "states")


@remembered(Holder.DFT)
def band_energies(run: Runner, dft: MeanFieldStage, point_ki: Array, count: int) -> Array:
    """The lowest `count` bands of the mean field, as [k, band].

    A star is solved only if the calculator has not seen as many of its levels yet.
    """
    known = run.table(dft, "levels")
    stars = dft.setup.orbits(point_ki)
    states = PointStates(dft, count, dft.setup.spinors)
    key_p = orbit_keys(stars.irreducible_pi, stars.symmetry)[0].tolist()

    def look_up() -> Piece:
        new_p = [p for p, key in enumerate(key_p) if len(known.get(key, ())) < count]
        found_p = states.map(run, lambda x: x.energy_n, stars.irreducible_pi[new_p])
        known.update(zip((key_p[p] for p in new_p), found_p))
        return {"energy_pn": np.array([known[key][:count] for key in key_p])}

    name = "levels-" + point_name(stars.irreducible_pi)
    return (
        run.within(states).folder(states).shared(name, look_up, run.team)["energy_pn"][stars.star_k]
    )


@remembered(Holder.DFT)
def channel_bands(run: Runner, dft: MeanFieldStage, point_ki: Array, count: int) -> ChannelBands:
    """Where the lowest `count` bands of each spin lie in the merged list of a collinear magnet."""
    setup = dft.setup
    stars = setup.orbits(point_ki)
    filled = setup.filling.bands
    most = 2 * min(len(setup.crystal.sphere(k, setup.cutoff)) for k in stars.irreducible_pi)
    total = 2 * count
    if total < most:
        total = min(most, max(total + int(setup.total_moment) + 2, filled))
    while True:
        lowest = PointStates(dft, total, 2)
        found_p = lowest.map(run, _levels_and_channels, stars.irreducible_pi)
        fewest = min(np.bincount(channel_n, minlength=2).min() for _, channel_n in found_p)
        if fewest >= count:
            break
        grown = total + 2 * int(count - fewest) + 2
        total = min(grown, most) if total < most else grown  # beyond the basis it is refused

    return ChannelBands.unfolded(found_p, stars, count, filled)


def _levels_and_channels(states: States) -> tuple[Array, Array]:
    channel_n = states.channel_n
    assert channel_n is not None
    return states.energy_n, channel_n


@dataclass(frozen=True, eq=False)
class Metallicity(Stage[Occupations]):
    """Whether the crystal is a metal, before any sum over states assumes that it is not.

    A grid can step over a Fermi surface, so the special points of the zone are looked at too.
    """

    holder = Holder.DFT
    folder_name = "survey"
    dft: MeanFieldStage

    def compute(self, run: Runner) -> Occupations:
        setup = self.dft.setup
        start = run.get(self.dft)
        if start.occupations.metal or start.ground_state is None:
            return start.occupations
        point_pi = self._unseen_points()
        if not len(point_pi):
            return start.occupations
        filled = setup.filling.bands

        def levels(k: Array) -> Array:
            return start.mean_field.states(k, filled + 1, run.team).energy_n[: filled + 1]

        def solve() -> Piece:
            with run.team.stage("states"):
                return {"energy_pn": np.array(run.team.map(levels, list(point_pi), "states"))}

        edges = Edges.of(run.folder(self).shared("levels", solve, run.team)["energy_pn"], filled)
        energy_pn = start.ground_state.energy_pn
        return occupy(energy_pn, setup.density_stars.weight_p, start.mean_field.filling, edges)

    def warnings(self, run: Runner) -> list[str]:
        found = run.get(self)
        assumed = run.get(self.dft).occupations.verdict
        return closing_warnings(found.edges, found.filling, assumed, "at the special points")

    def _unseen_points(self) -> Array:
        setup = self.dft.setup
        seen_pi = setup.density_stars.irreducible_pi
        stars = setup.orbits(np.vstack([seen_pi, special_points(setup.crystal, setup.symmetry)]))
        return stars.irreducible_pi[stars.chosen_p >= len(seen_pi)]
