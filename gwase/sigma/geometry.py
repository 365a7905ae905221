"""The sum over q by symmetry: which stored states and W serve each term, and how the wedge is completed."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.kpoints import Stars, fold
from gwase.crystal.states import States, doublet_weights, multiplet_mean
from gwase.crystal.symmetry import Operation, Symmetry
from gwase.pairs.densities import Probe


class Target:
    """States of one k-point, in whole multiplets, for which Σ is wanted: its diagonal, and perhaps the matrix."""

    def __init__(self, states: States, matrix: bool, symmetry: Symmetry) -> None:
        self.states, self.matrix, self.group = states, matrix, symmetry.little_group(states.k)
        half = None if matrix else states.kramers_half(self.group.kramers)
        self.copies, self.outer = (1, states) if half is None else (2, states.halved(half))

    def diagonal(self, value: Array) -> Array:
        """Turn a sum over the wedge, [outer state, ...], into the sum over the whole grid."""
        return multiplet_mean(self.states.energy_n, np.repeat(value, self.copies, axis=0))

    def complete(self, value: Array) -> Array:
        """The same for a matrix, which needs the representation of the little group."""
        for factor in self.group.factors:
            turned = [value]
            for op in factor:
                action_nn = self.states.representation(op)
                turned.append(action_nn @ (value.conj() if op.antiunitary else value) @ action_nn.conj().T)
            value = np.mean(turned, axis=0)
        return value


def inner_weights(targets: list[Target], energy_n: Array) -> Array:
    """How often each inner state counts. Where the outer states keep their Kramers partners, the inner ones
    can drop theirs: completing the wedge restores them."""
    if all(t.matrix and t.group.kramers is not None and t.states.coeff_Gsn.shape[1] == 2 for t in targets):
        return doublet_weights(energy_n)
    return np.ones(len(energy_n), int)


@dataclass(frozen=True, eq=False)
class Term:
    """One q of the wedge at k, turned by `back` so that it is the irreducible point number `q`."""

    target: int
    weight: float
    q: int
    back: Operation
    inner_k: Array

    def probe(self, outer: States, inner: Stars, vector_Gi: Array) -> Probe:
        (index,) = inner.find(self.inner_k[None])
        ket_k = inner.irreducible_pi[inner.star_k[index]]
        return Probe.create(outer, self.back, inner.operation(index), ket_k, vector_Gi, self)


def wedge_terms(target: int, k: Array, transfers: Stars) -> list[Term]:
    wedge, terms = Stars(transfers.point_ki, transfers.symmetry.little_group(k)), []
    for index, weight in zip(wedge.chosen_p, wedge.weight_p):
        q, back = int(transfers.star_k[index]), transfers.operation(index).inverse
        terms.append(Term(target, float(weight), q, back, fold(back.matrix @ k - transfers.irreducible_pi[q])))
    return terms


def inner_points(k: Array, transfers: Stars) -> Array:
    """The points k - q at which Σ(k) needs states."""
    return np.array([term.inner_k for term in wedge_terms(0, k, transfers)])


def sigma_tasks(point_ki: list[Array], transfers: Stars, inner: Stars) -> dict[tuple[int, int], list[Term]]:
    """The terms of all the points, by irreducible q and star of inner states."""
    tasks: dict[tuple[int, int], list[Term]] = {}
    for target, k in enumerate(point_ki):
        terms = wedge_terms(target, k, transfers)
        for term, index in zip(terms, inner.find(np.array([term.inner_k for term in terms]))):
            assert index >= 0, "the library lacks a point k - q"
            tasks.setdefault((term.q, int(inner.star_k[index])), []).append(term)
    return tasks
