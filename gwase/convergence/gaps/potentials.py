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
_SPLIT_SHELL = 0.05 / Hartree  # the least error from each element with a split shell
_INVERSION = 1 / Hartree  # where bands touch, GW may take a state this far from the gap across it


class PotentialError:
    """Estimates the error that the potentials leave in a gap, from parts of the on-site term.

    Without `all_electron` the gap is meant to be that of the potentials. Then only a split shell
    counts as an error, which is a d shell without the s and p shells of the same n.
    """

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
        """Return the uncertain parts as [part, band], for the candidates for each band edge."""
        edge_2 = states.energy_n[[self._filled - 1, self._filled]]
        edges = [states[np.flatnonzero(abs(states.energy_n - x) < self._reach)] for x in edge_2]
        return [np.array([part(x).diagonal().real for part in self.parts]) for x in edges]

    def __call__(self, top_xv: Array, bottom_xc: Array) -> float:
        """Return the error of a gap, from what `at_the_edges` gives for its two edges."""
        error = np.linalg.norm(bottom_xc[:, None] - top_xv[..., None], axis=0).max()
        return float(np.hypot(error, self._least))
