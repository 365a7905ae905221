"""The sum over q in Σ(k), reduced to the wedge of q that the little group of k leaves distinct.

Each term is rotated so that it needs W and the inner states at irreducible points only. The inner
states are those at k - q. The outer states, or targets, are those at k for which Σ is wanted.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import doublet_weights, multiplet_mean
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Operation, Symmetry
from gwase.crystal.zone.kpoints import KPointSet, Stars, fold
from gwase.kernels.plane_waves import column_sums
from gwase.pairs.densities import Bras


class Elements(Enum):
    """Which elements of Σ between the states of a k-point are wanted."""

    DIAGONAL = auto()
    MATRIX = auto()


class OuterStates:
    """States of one k-point, in whole multiplets, for which Σ is wanted.

    The sums run over `outer`, each state of which stands for `copies` of the `states`.
    """

    def __init__(self, states: States, elements: Elements, symmetry: Symmetry) -> None:
        self.states = states
        self.matrix = elements is Elements.MATRIX
        self.group = symmetry.little_group(states.k)
        # Kramers partners have the same diagonal element, so one of each pair is enough.
        half = None if self.matrix else states.kramers_half(self.group.kramers)
        self.copies = 1 if half is None else 2
        self.outer = states if half is None else states.halved(half)

    def diagonal(self, value: Array) -> Array:
        """Turn a sum over the wedge, [outer state, ...], into the sum over the whole grid."""
        return multiplet_mean(self.states.energy_n, np.repeat(value, self.copies, axis=0))

    def complete(self, value_nn: Array) -> Array:
        """Turn a matrix summed over the wedge into the whole sum, by the little group's mean."""
        return self.states.symmetrized(value_nn, self.group)

    def of_matrix(self, value_nn: Array) -> Array:
        """The wanted elements of a matrix, after giving it the symmetry of the little group."""
        return self.complete(value_nn) if self.matrix else self.elements(value_nn)

    def elements(self, value_nn: Array) -> Array:
        """The wanted elements of a matrix that has the symmetry of the little group already."""
        return value_nn if self.matrix else diagonal_of(self.states, value_nn)


def diagonal_of(states: States, value: Array) -> Array:
    """The diagonal of a matrix, or one that is given already, as the mean over each multiplet."""
    return multiplet_mean(states.energy_n, value.diagonal() if value.ndim == 2 else value).real


def inner_weights(targets: list[OuterStates], energy_n: Array) -> Array:
    """How often each inner state counts.

    Where the outer states keep their Kramers partners, the inner ones can drop theirs: completing
    the wedge restores them.
    """
    if all(t.matrix and t.group.kramers is not None and t.states.spinors == 2 for t in targets):
        return doublet_weights(energy_n)
    return np.ones(len(energy_n), int)


@dataclass(frozen=True, eq=False)
class WedgeTerm:
    """One q of the wedge at k, turned by `back` so that it is the irreducible point number `q`.

    `target` is the number of its outer states, and `inner_k` is k - q after that turn.
    """

    target: int
    weight: float
    q: int
    back: Operation
    inner_k: Array

    def probe(self, outer: States, inner: Stars, vector_Gi: Array) -> Bras:
        """The outer states as the bras of this term's pair densities, at the vectors q + G."""
        (index,) = inner.find(self.inner_k[None])
        ket_k = inner.irreducible_pi[inner.star_k[index]]
        return Bras.create(outer, self.back, inner.operation(index), ket_k, vector_Gi, self)

    def contract(self, left_Gnm: Array, pair_Gnm: Array, target: OuterStates) -> Array:
        """Σ_Gm left_nm(G) conj(M_n'm(G)) with the weight of the term, turned back to its target."""
        count = pair_Gnm.shape[1]
        if target.matrix:
            left_nx, right_nx = (x.swapaxes(0, 1).copy() for x in (left_Gnm, pair_Gnm))
            np.conjugate(right_nx, out=right_nx)
            value = (left_nx.reshape(count, -1) @ right_nx.reshape(count, -1).T).astype(complex)
        else:
            sum_x = column_sums(*(x.reshape(len(x), -1) for x in (left_Gnm, pair_Gnm)))
            value = sum_x.reshape(count, -1).sum(axis=1)
        return self.weight * (value.conj() if self.back.antiunitary else value)


Tasks = dict[tuple[int, int], list[WedgeTerm]]


def wedge_terms(target: int, k: Array, transfers: Stars) -> list[WedgeTerm]:
    """The terms of the sum over q for the target of this number, whose states lie at k."""
    wedge = Stars(transfers.point_ki, transfers.symmetry.little_group(k))
    terms = []
    for index, weight in zip(wedge.chosen_p, wedge.weight_p):
        q = int(transfers.star_k[index])
        back = transfers.operation(index).inverse
        terms.append(
            WedgeTerm(
                target, float(weight), q, back, fold(back.matrix @ k - transfers.irreducible_pi[q])
            )
        )
    return terms


def inner_points(k: Array, transfers: Stars) -> KPointSet:
    """The points k - q at which Σ(k) needs states."""
    terms = wedge_terms(0, k, transfers)
    return KPointSet(np.array([x.inner_k for x in terms]), np.array([x.weight for x in terms]))


def sigma_tasks(point_ki: list[Array], transfers: Stars, inner: Stars) -> Tasks:
    """Group the terms of all the points into tasks, by irreducible q and star of inner states."""
    tasks: Tasks = {}
    for target, k in enumerate(point_ki):
        terms = wedge_terms(target, k, transfers)
        for term, index in zip(terms, inner.find(np.array([term.inner_k for term in terms]))):
            assert index >= 0, "the bands lack a point k - q"
            tasks.setdefault((term.q, int(inner.star_k[index])), []).append(term)
    return tasks
