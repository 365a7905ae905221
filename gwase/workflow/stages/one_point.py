"""Σ at one k-point beyond its linearised diagonal: as a matrix, and over a range of energies."""

from dataclasses import dataclass
from typing import Annotated, TypeVar

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.sigma.dyson import Solution
from gwase.sigma.geometry import Elements
from gwase.sigma.levels import Matrices
from gwase.storage.keys import Rounded
from gwase.workflow.stage import Holder, Runner, Stage
from gwase.workflow.stages.self_energy import SelfEnergy

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _AtOnePoint(Stage[T]):
    """For the bands start to stop - 1, widened to whole multiplets."""

    holder = Holder.GW
    sigma: SelfEnergy
    k: Annotated[Array, Rounded(12)]
    start: int
    stop: int

    def _states(self, run: Runner, what: str) -> States:
        self.sigma.require_matrices(what)
        (states,) = self.sigma.outer_states(run, self.k[None], self.start, self.stop)
        if len(states) > self.stop - self.start:
            first, last = states.band_n[[0, -1]]
            run.team.log.info(f"The bands are widened to {first} to {last}, to cut no multiplet")
        return states


@dataclass(frozen=True, eq=False)
class MatrixAtPoint(_AtOnePoint[Matrices]):
    solution: Solution

    def compute(self, run: Runner) -> Matrices:
        states = self._states(run, "The self-energy matrix")
        solver = self.sigma.solver(run, states.energy_n, self.solution.reach)
        with run.team.stage("self-energy"):
            if self.solution is Solution.ITERATED:
                return solver.dyson_matrices(states)
            ((_, _, matrices),) = solver.levels([states], elements=Elements.MATRIX)
            return matrices


@dataclass(frozen=True, eq=False)
class Scan:
    band_n: Array
    mean_field_n: Array
    static_n: Array  # ε + Σ_x - V_xc
    correlation_nw: Array


@dataclass(frozen=True, eq=False)
class ScanAtPoint(_AtOnePoint[Scan]):
    energy_w: Array

    def compute(self, run: Runner) -> Scan:
        states = self._states(run, "A spectral function")
        solver = self.sigma.solver(run, self.energy_w, 0.0)
        with run.team.stage("self-energy"):
            return Scan(states.band_n, states.energy_n, *solver.scan(states, self.energy_w))
