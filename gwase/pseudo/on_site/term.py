"""The on-site term of one element: Σ |p_i⟩ D_ij ⟨p_j| for each l, with the projectors p and

D_ij = ⟨φ_i|Σ - V_xc|φ_j⟩ in the true atom, less ⟨φ̃_i|Σ - V_xc|φ̃_j⟩ in the pseudo-atom.

The difference arises within the core, where a state of the crystal is a sum of partial waves φ̃.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from ase.data import atomic_numbers

from gwase.arrays import Array
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Wave
from gwase.pseudo.atom import PseudoAtom, pseudo_atom
from gwase.pseudo.kept import kept
from gwase.pseudo.on_site.correlation import ScreenedAtom
from gwase.pseudo.on_site.exchange import Electrons
from gwase.pseudo.on_site.partial_waves import PartialWaves, partial_waves
from gwase.pseudo.on_site.response import OccupationResponse, response_tables
from gwase.pseudo.potential import Channel, Potential
from gwase.storage.checkpoint import Piece
from gwase.storage.keys import key_digest

_REVISION = 1  # raised with any change of the term, so that no cache serves the old one
_PARTS = ("exchange", "correlation", "occupation")


@dataclass(frozen=True, eq=False)
class AtomicTerm:
    """Each part has the same projectors as channels. The first two are those of the free atom."""

    potential: Potential
    exchange: tuple[Channel, ...]  # with V_xc
    correlation: tuple[Channel, ...]
    occupation: tuple[Channel, ...]  # the density matrix of the free atom
    response: OccupationResponse  # of D to another one

    def weighted(self, exchange: float, correlation: float) -> Potential:
        """A potential whose channels are so much of the two parts."""
        channels = tuple(
            replace(x, h_ij=exchange * x.h_ij + correlation * c.h_ij, k_ij=exchange * x.k_ij)
            for x, c in zip(self.exchange, self.correlation)
        )
        return replace(self.potential, channels=channels)


@functools.lru_cache(maxsize=64)
def atomic_term(potential: Potential) -> AtomicTerm:
    """The term of a potential, which is worked out once and then kept in the user's cache."""
    key = {
        "potential": [potential.symbol, potential.functional, potential.digest],
        "revision": _REVISION,
    }
    tables = kept(f"on-site-{potential.symbol}-{key_digest(key)}", key, lambda: _tables(potential))
    exchange, correlation, occupation = (
        tuple(
            Channel(l, tables[f"beta{l}"], *tables[f"{part}{l}"])
            for l in tables["momenta"].tolist()
        )
        for part in _PARTS
    )
    mesh = Mesh(atomic_numbers[potential.symbol])
    response = OccupationResponse(tables, mesh, potential.functional, occupation)
    return AtomicTerm(potential, exchange, correlation, occupation, response)


def _tables(potential: Potential) -> Piece:
    atom = pseudo_atom(potential)
    ion, true = atom.ion, atom.true
    partial_l = partial_waves(atom)
    true_electrons = Electrons(ion.mesh, true.functional, true.states, true.configuration)
    pseudo_electrons = Electrons(ion.mesh, true.functional, atom.states, atom.valence)
    true_screened, pseudo_screened = _screened_atoms(atom)
    with_spin_orbit = any(x.k_ij.any() for x in potential.channels)

    def exchange(partial: PartialWaves, wave: Wave) -> Array:
        true_waves, pseudo_waves = partial.by_j[wave]
        true_ij = true_electrons.exchange_less_vxc(wave, true_waves)
        pseudo_ij = pseudo_electrons.exchange_less_vxc(wave, pseudo_waves)
        return partial.in_scalar_waves(wave, true_ij - pseudo_ij)

    def correlation(partial: PartialWaves, _: Wave) -> Array:
        true_ij = true_screened.correlation(partial.l, partial.true_ir)
        return true_ij - pseudo_screened.correlation(partial.l, partial.pseudo_ir)

    def occupation(partial: PartialWaves, wave: Wave) -> Array:
        total_ij = np.zeros((len(partial.true_ir),) * 2)
        for shell in (x for x in atom.valence if x.l == partial.l):
            coefficient_i = partial.coefficients(atom.states[shell, wave].large_r)
            total_ij += atom.valence[shell] / shell.room * np.outer(coefficient_i, coefficient_i)
        return total_ij

    def channel(partial: PartialWaves, matrices: dict[Wave, Array]) -> Channel:
        found = Channel.by_j(partial.l, ion.tabulate(partial.projector_ir), matrices)
        return found if with_spin_orbit else replace(found, k_ij=0 * found.k_ij)

    parts = [
        tuple(channel(x, {wave: part(x, wave) for wave in x.by_j}) for x in partial_l)
        for part in (exchange, correlation, occupation)
    ]
    tables = response_tables(atom, partial_l, parts[2], true_screened, pseudo_screened)
    for name, channels in zip(_PARTS, parts):
        tables |= {f"{name}{x.l}": np.array([x.h_ij, x.k_ij]) for x in channels}
    tables |= {f"beta{x.l}": x.beta_ir for x in parts[0]}
    return tables | {"momenta": np.array([x.l for x in partial_l])}


def _screened_atoms(atom: PseudoAtom) -> tuple[ScreenedAtom, ScreenedAtom]:
    """The true one and the pseudo-atom, both without spin-orbit coupling."""
    splines, potential_r = atom.ion.splines, atom.true.potential_r
    true_bb, pseudo_bb = splines.matrix(potential_r), atom.ion.local(atom.screening_r)

    def true_states(l: int) -> tuple[Array, Array]:
        return splines.solve(splines.regular_kinetic(l, potential_r) + true_bb)

    return (
        ScreenedAtom(splines, true_states, atom.true.configuration),
        ScreenedAtom(splines, functools.partial(atom.ion.solve, pseudo_bb), atom.valence),
    )
