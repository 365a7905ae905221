"""The error that the potentials and their on-site term leave in a gap."""

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.crystal.states import States
from gwase.electrons.occupations import Verdict
from gwase.inputs.setup import Setup
from gwase.pseudo.semicore import has_split_shell
from gwase.sigma.on_site import OnSite

# The shares of the on-site exchange and correlation of each element that count as their errors. The
# correlation is the free atom's, at one energy.
_DOUBTS = ((0.05, 0.0), (0.0, 0.4))
_SPLIT_SHELL = 0.05 / Hartree  # the least error from each element with one
_INVERSION = 1 / Hartree  # where bands touch, GW may take a state this far from the gap across it


class PotentialError:
    """Without `all_electron` only a split shell is an error: the gap is that of the potentials."""

    def __init__(self, setup: Setup, all_electron: bool, verdict: Verdict) -> None:
        system = setup.system
        assert system is not None
        split = [symbol for symbol, x in system.potentials.items() if has_split_shell(x)]
        doubts = [(x, y) for x in system.potentials for y in _DOUBTS if all_electron]
        doubts += [(x, (1.0, 1.0)) for x in split if not all_electron]
        nothing = dict.fromkeys(system.potentials, (0.0, 0.0))
        self.parts = [
            OnSite.of_free_atoms(system, setup.spinors, nothing | {x: y}) for x, y in doubts
        ]
        self._least = _SPLIT_SHELL * np.sqrt(len(split))
        self._filled = setup.filling.bands
        self._reach = SAME_LEVEL if verdict is Verdict.GAPPED else _INVERSION

    def at_the_edges(self, states: States) -> list[Array]:
        """The doubtful parts as [part, band], of the states that may be either band edge."""
        edge_2 = states.energy_n[[self._filled - 1, self._filled]]
        edges = [states[np.flatnonzero(abs(states.energy_n - x) < self._reach)] for x in edge_2]
        return [np.array([part(x).diagonal().real for part in self.parts]) for x in edges]

    def __call__(self, top_xv: Array, bottom_xc: Array) -> float:
        """The error of the gap between those states."""
        error = np.linalg.norm(bottom_xc[:, None] - top_xv[..., None], axis=0).max()
        return float(np.hypot(error, self._least))
