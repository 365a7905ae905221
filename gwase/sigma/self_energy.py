"""Σ - V_xc as a list of terms, and the one place where they are put together.

    Σ(E) - V_xc = Σ_x - V_xc + the on-site term + the integration over q + Σ_c(E)

Only Σ_c depends on the energy. One shot and the self-consistent schemes all evaluate it here.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.crystal.zone.sampling import Sampling
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.bands import Bands
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.parallel.team import Team
from gwase.sigma.correlation.pair_values import PairValues
from gwase.sigma.correlation.q_sum import Correlation
from gwase.sigma.correlation.truncation import missing_bands, missing_waves
from gwase.sigma.dyson import STEP, renormalization
from gwase.sigma.levels import Levels
from gwase.sigma.wedge import Elements, OuterStates, diagonal_of
from gwase.storage.checkpoint import NOWHERE, Checkpoint


class StaticTerm(Protocol):
    """A term of Σ - V_xc that does not depend on the energy."""

    def __call__(self, targets: list[OuterStates], bands: Bands, /) -> list[Array]:
        """The term for each target, as [n] or [n, n'], given the inner `bands`. Collective."""
        ...


@dataclass(frozen=True, eq=False)
class MinusVxc:
    """The `StaticTerm` -V_xc, which takes away the part of the mean field that Σ replaces."""

    mean_field: MeanField
    team: Team

    def __call__(self, targets: list[OuterStates], bands: Bands) -> list[Array]:
        def elements(target: OuterStates) -> Array:
            if target.matrix:
                return -self.mean_field.exchange_correlation(target.states)
            return -self.mean_field.diagonal_exchange_correlation(target.states)

        return self.team.map(elements, targets)


class SigmaAtPoint(NamedTuple):
    """Σ - V_xc for the states of one k-point. `Correlation` describes the parts of Σ_c."""

    static: dict[str, Array]
    correlation_nwb: Array
    correlation_nn: Array

    @property
    def static_sum(self) -> Array:
        return np.sum(list(self.static.values()), axis=0)


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """The operator Σ - V_xc: its static `terms` by name, and its `correlation`.

    `inner_bands(k)` gives the states at k - q for a point k off the grid, and `inner_bands(None)`
    those for all points on it. The `checkpoint` keeps the partial sums of Σ_c.
    """

    terms: Mapping[str, StaticTerm]
    correlation: Correlation
    inner_bands: Callable[[Array | None], Bands]
    checkpoint: Checkpoint

    @property
    def sampling(self) -> Sampling:
        return self.correlation.interaction.sampling

    @property
    def team(self) -> Team:
        return self.correlation.team

    def targets(self, states_k: list[States], elements: Elements) -> list[OuterStates]:
        """Prepare the states of each k-point as the outer states of Σ."""
        return [
            OuterStates(states, elements, self.sampling.transfers.symmetry) for states in states_k
        ]

    def with_term(self, name: str, term: StaticTerm) -> "SelfEnergy":
        return replace(self, terms={**self.terms, name: term})

    def with_values(self, name: str, value_k: list[Array]) -> "SelfEnergy":
        """Replace a term by values that are known already, one for each target."""
        return self.with_term(name, lambda *_: value_k)

    def __call__(
        self,
        targets: list[OuterStates],
        energies: list[Array],
        bands: Bands,
        pairs: PairValues | None = None,
    ) -> list[SigmaAtPoint]:
        """All terms for targets that share their inner `bands`, with Σ_c at the energies [n, w]."""
        static = {name: term(targets, bands) for name, term in self.terms.items()}
        checkpoint = self.checkpoint if pairs is None else NOWHERE
        dynamic_k = self.correlation(targets, energies, bands, checkpoint, pairs)
        return [
            SigmaAtPoint({name: x_k[k] for name, x_k in static.items()}, *dynamic)
            for k, dynamic in enumerate(dynamic_k)
        ]

    def levels(
        self,
        states_k: list[States],
        found_k: list[SigmaAtPoint],
        energy_kn: list[Array],
        bands: Bands,
    ) -> list[Levels]:
        """Collect each point's diagonal terms, energies and errors of the sums in `Levels`."""

        def one(states: States, found: SigmaAtPoint, energy_n: Array, beyond_n: Array) -> Levels:
            sum_nwb = found.correlation_nwb
            z_n = renormalization(sum_nwb)
            return Levels(
                band_n=states.band_n,
                mean_field_n=states.energy_n,
                static={name: diagonal_of(states, x) for name, x in found.static.items()},
                correlation_n=sum_nwb[:, 0, -1],
                z_n=z_n,
                energy_n=energy_n,
                tail_n=z_n * missing_bands(sum_nwb[:, 0].real, bands),
                beyond_n=z_n * beyond_n,
                probe_n=z_n * (sum_nwb[:, 0, 0] - sum_nwb[:, 0, -1]).real,
            )

        return list(map(one, states_k, found_k, energy_kn, self._missing_waves(states_k)))

    def _missing_waves(self, states_k: list[States]) -> list[Array]:
        """What larger G would add to Σ_c, which is unknown without the density."""
        mean_field = self.correlation.mean_field
        cutoff = self.correlation.interaction.screening.settings.cutoff
        if not mean_field.has_density:
            return [np.full(len(states), np.inf) for states in states_k]
        density = LocalPotential(mean_field.density, mean_field.crystal, mean_field.cutoff)
        return self.team.map(lambda x: missing_waves(x, density, cutoff), states_k)


def with_a_step(states: States, energy_n: Array) -> Array:
    """The energies [n, w] that give Σ_c and its slope: these, and those one step above."""
    return multiplet_mean(states.energy_n, energy_n)[:, None] + [0, STEP]
