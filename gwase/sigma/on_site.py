"""The on-site term, which turns Σ - V_xc of the pseudopotentials into that of all electrons.

It is a sum over atoms of |p_i⟩ D_ij ⟨p_j|. `pseudo/on_site` gives D for the free atom, and its
change with the density matrix n_ij = Σ f ⟨p_i|ψ⟩⟨ψ|p_j⟩ of the crystal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Magnetism, Operation
from gwase.dft.harmonics import harmonic_rotation, turned_matrix
from gwase.dft.system import System
from gwase.dft.terms.projectors import Projectors
from gwase.electrons.bands import Bands
from gwase.errors import GwaseError
from gwase.parallel.team import Team
from gwase.pseudo.on_site.term import AtomicTerm, atomic_term
from gwase.pseudo.potential import Channel
from gwase.sigma.self_energy import StaticTerm


@dataclass(frozen=True, eq=False)
class OnSite:
    """The on-site operator of a crystal, as projectors p with their coupling D."""

    projectors: Projectors

    @classmethod
    def of_free_atoms(
        cls, system: System, spinors: int, shares: Mapping[str, tuple[float, float]]
    ) -> "OnSite":
        """The operator with the D of the free atoms.

        `shares` has two factors for each element: on its exchange, and on its correlation.
        """
        ions = {symbol: x.weighted(*shares[symbol]) for symbol, x in _terms(system).items()}
        if system.magnetism is Magnetism.COLLINEAR:
            ions = {symbol: ion.without_spin_orbit() for symbol, ion in ions.items()}
        return cls(Projectors(system.crystal, ions, system.cutoff, spinors))

    @classmethod
    def of(cls, system: System, bands: Bands, team: Team) -> "OnSite":
        """The operator with D adjusted to the density matrices that the filled `bands` give."""
        spinors = bands.mean_field.spinors
        whole = dict.fromkeys(system.potentials, (1.0, 1.0))
        free = cls.of_free_atoms(system, spinors, whole).projectors
        terms = _terms(system)
        term_a = [terms[symbol] for symbol in system.crystal.symbols]
        channels_al = [term.occupation for term in term_a]
        density_alPP = _symmetrized(
            _density_matrices(free, channels_al, bands, team), channels_al, bands
        )

        def change(a: int) -> list[Array]:
            atomic_lPP = [x.matrix(spinors) for x in channels_al[a]]
            if system.magnetism is Magnetism.COLLINEAR:
                atomic_lPP = [y - x.spin_orbit(spinors) for x, y in zip(channels_al[a], atomic_lPP)]
            change_lPP = [x_PP - y_PP for x_PP, y_PP in zip(density_alPP[a], atomic_lPP)]
            return term_a[a].response(change_lPP, spinors)

        blocks = (x_PP for x_lPP in team.map(change, range(len(term_a))) for x_PP in x_lPP)
        return cls(free.with_coupling(free.coupling + block_diag(*blocks)))

    def term(self, team: Team) -> StaticTerm:
        """The operator as a static term of Σ."""
        return lambda targets, _: team.map(lambda x: x.elements(self(x.states)), targets)

    def __call__(self, states: States) -> Array:
        """The matrix of the operator between states of one k-point."""
        overlap_Pn = self.projectors.overlaps(states.astype(complex))
        return overlap_Pn.conj().T @ self.projectors.coupling @ overlap_Pn


def _terms(system: System) -> dict[str, AtomicTerm]:
    try:
        return {symbol: atomic_term(x) for symbol, x in system.potentials.items()}
    except GwaseError as error:
        raise GwaseError(
            f"{error} So it has no on-site term. Take another potential, or set all_electron=False."
        ) from None


def _density_matrices(
    projectors: Projectors, channels_al: list[tuple[Channel, ...]], bands: Bands, team: Team
) -> list[list[Array]]:
    """The density matrix of each atom and l, summed over the irreducible points alone."""
    size_b = [len(x.h_ij) * (2 * x.l + 1) * projectors.spinors for x_l in channels_al for x in x_l]

    def at_point(p: int) -> list[Array]:
        states = bands.occupied(p)
        weight_n = bands.stars.weight_p[p] * bands.occupation_pn[p][: len(states)]
        overlap_Pn = projectors.overlaps(states) * np.sqrt(weight_n)
        return [x_Pn @ x_Pn.conj().T for x_Pn in np.split(overlap_Pn, np.cumsum(size_b)[:-1])]

    filled = [p for p, occupation_n in enumerate(bands.occupation_pn) if occupation_n.any()]
    total_bPP = [np.sum(x_pPP, axis=0) for x_pPP in zip(*team.map(at_point, filled))]
    return [total_bPP[i:j] for i, j in pairwise(np.cumsum([0, *map(len, channels_al)]))]


def _symmetrized(
    density_alPP: list[list[Array]], channels_al: list[tuple[Channel, ...]], bands: Bands
) -> list[list[Array]]:
    """Average the density matrices over the group, which completes their sum over the zone."""
    crystal, spinors = bands.mean_field.crystal, bands.mean_field.spinors

    def image(op: Operation) -> list[list[Array]]:
        spin_ss = op.spin if spinors == 2 else np.eye(1)
        turn_lPP = [np.kron(harmonic_rotation(op, l), spin_ss) for l in range(4)]
        return [
            [
                turned_matrix(x_PP, np.kron(np.eye(len(x.h_ij)), turn_lPP[x.l]), op.antiunitary)
                for x, x_PP in zip(channels_al[a], density_alPP[a])
            ]
            for a in np.argsort(op.partners(crystal.position_ai))
        ]

    for factor in bands.stars.symmetry.whole_chain(crystal):
        images = zip(density_alPP, *map(image, factor))
        density_alPP = [[np.mean(x, axis=0) for x in zip(*of_atom)] for of_atom in images]
    return density_alPP
