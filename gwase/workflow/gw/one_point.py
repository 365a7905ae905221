"""Σ at one k-point beyond its linearised diagonal: as a matrix, and over a range of energies."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.sigma.dyson import Solution
from gwase.sigma.edge_shift import NO_SHIFT, EdgeShift
from gwase.sigma.levels import LIMIT, Matrices
from gwase.sigma.wedge import Elements
from gwase.storage.keys import Rounded
from gwase.workflow.gw.levels import LevelTable
from gwase.workflow.gw.self_energy import SigmaSettings
from gwase.workflow.stage import Holder, Runner, Specification, remembered


@dataclass(frozen=True, eq=False)
class OnePoint(Specification):
    """The bands start to stop - 1 at one k-point, widened to whole multiplets, and their Σ.

    A collinear magnet gives those of one `channel` among them, numbered within that channel.
    """

    sigma: SigmaSettings
    k: Annotated[Array, Rounded(12)]
    start: int
    stop: int
    channel: int | None
    shift: EdgeShift

    def static_shift(self, run: Runner, states: States) -> Array:
        """The term of Σ that takes the levels of these states to the limit of a search."""
        if self.shift == NO_SHIFT:
            return np.zeros(len(states))
        span = (int(states.band_n[0]), int(states.band_n[-1]) + 1)
        (levels,) = LevelTable(self.sigma).diagonal(run, self.k[None], *span)
        return self.shift.static_term(levels.of_bands(states.band_n))

    def states(self, run: Runner, what: str) -> States:
        """Return the mean-field states. `what` names the result, for the message of a refusal."""
        self.sigma.require_matrices(what)
        (states,) = self.sigma.outer_states(run, self.k[None], self.start, self.stop)
        if len(states) > self.stop - self.start and self.channel is None:
            first, last = states.band_n[[0, -1]]
            run.team.log.info(f"The bands are widened to {first} to {last}, to cut no multiplet")
        return states

    def chosen(self, run: Runner, states: States) -> tuple[Array, Array]:
        """Return the positions among the states of the bands to report, and their band numbers."""
        if self.channel is None:
            return np.arange(len(states)), states.band_n
        (lowest,) = self.sigma.outer_states(run, self.k[None], 0, self.stop)
        assert lowest.channel_n is not None
        below = np.count_nonzero(lowest.channel_n[: states.band_n[0]] == self.channel)
        place_n = np.flatnonzero(states.channel_n == self.channel)
        return place_n, below + np.arange(len(place_n))


@dataclass(frozen=True, eq=False)
class SigmaOfEnergy:
    """The diagonal of Σ over a range of energies w, from which spectral functions follow."""

    band_n: Array
    mean_field_n: Array
    static_n: Array  # ε + Σ_x - V_xc
    correlation_nw: Array


@remembered(Holder.GW)
def sigma_matrices(run: Runner, point: OnePoint, solution: Solution) -> Matrices:
    """Return the matrices of Σ at one point, at the mean-field energies or at Dyson's solutions."""
    states = point.states(run, "The self-energy matrix")
    solver = point.sigma.solver(run, states.energy_n, solution.reach)
    with run.team.stage("self-energy"):
        if solution is Solution.ITERATED:
            found = solver.dyson_matrices(states)
        else:
            ((_, _, found),) = solver.levels([states], elements=Elements.MATRIX)
    place_n, band_n = point.chosen(run, states)
    static = found.static | {LIMIT: np.diag(point.static_shift(run, states))}
    return replace(replace(found, static=static).block(place_n), band_n=band_n)


@remembered(Holder.GW)
def sigma_of_energy(run: Runner, point: OnePoint, energy_w: Array) -> SigmaOfEnergy:
    """Return the diagonal of Σ at one point, with Σ_c at each of these energies."""
    states = point.states(run, "A spectral function")
    solver = point.sigma.solver(run, energy_w, 0.0)
    with run.team.stage("self-energy"):
        static_n, correlation_nw = solver.scan(states, energy_w)
    place_n, band_n = point.chosen(run, states)
    static_n = static_n + point.static_shift(run, states)
    return SigmaOfEnergy(
        band_n, states.energy_n[place_n], static_n[place_n], correlation_nw[place_n]
    )
