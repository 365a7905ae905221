"""What the sum over the q-grid misses of Σ in a layer: `refinement.py`, for sheets of charge."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.bands import Bands
from gwase.sigma.geometry import Target
from gwase.sigma.refinement import GridRefinement


@dataclass(frozen=True, eq=False)
class LayerRefinement(GridRefinement):
    """`wings` is the u(r) of `LayerInteraction`, which tells a state from the typical sheet."""

    wings: LocalPotential

    def __call__(self, targets: list[Target], bands: Bands, k: Array | None) -> list[Array]:
        change_k = super().__call__(targets, bands, k)
        wing_k = self.team.map(lambda target: self._of_wings(target, bands), targets)
        return [change + wing for change, wing in zip(change_k, wing_k)]

    def _of_wings(self, target: Target, bands: Bands) -> Array:
        """δW = -u(r) - u(r') at q = 0 gives δΣ = (uP + Pu - u)/N_k, in the static form."""
        states = target.states
        f_n = states.band_n < bands.occupations.filling.bands
        potential_nn = self.wings.expectation(states.miller_Gi, states.coeff_Gsn)
        change_nn = potential_nn * (f_n[:, None] - 1.0 + f_n) / len(self._sampling)
        if target.matrix:
            return target.complete(change_nn)
        return multiplet_mean(states.energy_n, change_nn.diagonal().real)


@dataclass(frozen=True, eq=False)
class StoredLayerRefinement(LayerRefinement):
    """For states without a Hamiltonian, whose change within a cell is not known."""

    def _exchange_near_zero(self, target: Target, bands: Bands) -> Array:
        rule = self._rule
        change = self.head / len(self._sampling) - rule.weight_j @ self._inverse(rule.delta_ji)
        change_n = change * (target.states.band_n < bands.occupations.filling.bands)
        return np.diag(change_n) if target.matrix else change_n
