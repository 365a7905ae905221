"""DFT+U in the form of Dudarev et al., Phys. Rev. B 57, 1505 (1998):

    E = Σ_atoms (U/2) Tr (n - n²),    n_ms,m's' = Σ f ⟨φ_ms|ψ⟩⟨ψ|φ_m's'⟩.

The φ are the orbitals of the potential files, not made orthogonal between atoms. They stand among
the projectors of their atoms, so the operator |φ⟩ U (1/2 - n) ⟨φ| is a part of D, and shares its
forces and its velocity.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import PAULI, Operation, Symmetry
from gwase.dft.harmonics import harmonic_rotation, turned_matrix
from gwase.dft.scf.density import Density
from gwase.dft.terms.projectors import Projectors, project
from gwase.dft.terms.term import Evaluated, Term
from gwase.pseudo.potential import Channel, Orbital, Potential

_RADIUS = 10.0  # bohr, where an orbital is cut, as in pw.x
_SAME_OCCUPATION = 1e-3


@dataclass(frozen=True, eq=False)
class HubbardShell:
    """The orbital and the U of a shell, which all atoms of one element share."""

    orbital: Orbital
    u: float

    def as_key(self) -> list[str | float]:
        return [hashlib.sha256(self.orbital.radial_r.tobytes()).hexdigest(), round(self.u, 12)]

    def added_to(self, potential: Potential) -> Potential:
        """Return the potential with this orbital as its last projector, still without coupling."""
        radial_r = self.orbital.radial_r * (potential.radius_r <= _RADIUS)
        radial_r = radial_r / np.sqrt(potential.weight_r @ np.square(radial_r))
        channel = Channel(self.orbital.l, radial_r[None], np.zeros((1, 1)), np.zeros((1, 1)))
        return replace(potential, channels=(*potential.channels, channel))


class Hubbard(Term):
    """The DFT+U term. Its matrices are over P = (atom, m, spin), also for scalar states."""

    def __init__(
        self, shells: Mapping[str, HubbardShell], projectors: Projectors, symmetry: Symmetry
    ) -> None:
        self._shells = shells
        self._projectors = projectors
        self._symmetry = symmetry
        symbols = projectors.crystal.symbols
        self._shell_a = {a: shells[symbol] for a, symbol in enumerate(symbols) if symbol in shells}
        size_a = [2 * (2 * shell.orbital.l + 1) for shell in self._shell_a.values()]
        self._atom_P = np.repeat(list(self._shell_a), size_a)
        self._u_P = np.repeat([shell.u for shell in self._shell_a.values()], size_a)

    @property
    def empty(self) -> Array:
        """A matrix of zeros over P."""
        return np.zeros((len(self._u_P),) * 2, complex)

    def evaluate(self, density: Density) -> Evaluated:
        occupation_PP = density.occupation_PP
        energy = self._u_P @ (occupation_PP - occupation_PP @ occupation_PP).diagonal().real / 2
        coupling_PP = self._u_P[:, None] * (np.eye(len(self._u_P)) / 2 - occupation_PP)
        return Evaluated(float(energy), coupling_PP=coupling_PP)

    def residual(self, change_PP: Array) -> float:
        """The energy of a change of the occupations, as the Hartree energy is that of a charge."""
        return float(self._u_P @ np.square(abs(change_PP)).sum(axis=1)) / 2

    def among_the_projectors(self, coupling_PP: Array) -> Array:
        """Embed a coupling between the Hubbard orbitals in the matrix D of all projectors."""
        spinors = self._projectors.spinors
        atom_p = self._projectors.atom_p
        own_p = np.concatenate(
            [np.flatnonzero(atom_p == a)[-2 * x.orbital.l - 1 :] for a, x in self._shell_a.items()]
        )
        row_P = (spinors * own_p[:, None] + np.arange(spinors)).ravel()
        whole = np.zeros_like(self._projectors.coupling)
        mean_pp = (coupling_PP[::2, ::2] + coupling_PP[1::2, 1::2]) / 2
        whole[np.ix_(row_P, row_P)] = coupling_PP if spinors == 2 else mean_pp
        return whole

    def of_atoms(self, moment_ac: Array) -> Array:
        """Return the occupations of spherical shells with the electrons of the free atoms.

        Each shell takes as much of its atom's moment as it can hold.
        """
        blocks = []
        for a, shell in self._shell_a.items():
            size = 2 * shell.orbital.l + 1
            electrons = shell.orbital.electrons
            length = float(np.linalg.norm(moment_ac[a]))
            moment = min(length, electrons, 2 * size - electrons)
            axis_ss = np.tensordot(moment_ac[a], PAULI, 1) / (length or 1)
            blocks.append(
                np.kron(np.eye(size), electrons * np.eye(2) + moment * axis_ss) / size / 2
            )
        return block_diag(*blocks).astype(complex)

    def of_states(self, weighted: States) -> Array:
        """Return the occupation matrix of states that carry the root of their weight.

        A scalar state counts half for each spin.
        """
        blocks = []
        for shell, beta_Gp in zip(
            self._shell_a.values(), self._projectors.by_atom(weighted, self._shell_a)
        ):
            overlap_Pn = project(beta_Gp[:, -2 * shell.orbital.l - 1 :], weighted.coeff_Gsn)
            blocks.append(overlap_Pn @ overlap_Pn.conj().T)
        found = block_diag(*blocks).astype(complex)
        return found if weighted.spinors == 2 else np.kron(found, np.eye(2) / 2)

    def symmetrize(self, occupation_PP: Array) -> Array:
        """Complete a sum over the irreducible k-points."""
        for factor in self._factors:
            turned = [turned_matrix(occupation_PP, *action) for action in factor]
            occupation_PP = np.mean([occupation_PP, *turned], axis=0)
        return occupation_PP

    def is_kept_by(self, op: Operation, occupation_PP: Array) -> bool:
        """Return whether an operation leaves these occupations unchanged."""
        image_PP = turned_matrix(occupation_PP, self._action(op), op.antiunitary)
        return bool(abs(image_PP - occupation_PP).max() < _SAME_OCCUPATION)

    def under(self, symmetry: Symmetry) -> "Hubbard":
        """Return the same term for a state with another symmetry."""
        return Hubbard(self._shells, self._projectors, symmetry)

    @property
    def rows(self) -> list[Array]:
        """The indices P of each atom's shell."""
        return [np.flatnonzero(self._atom_P == a) for a in self._shell_a]

    @cached_property
    def _factors(self) -> list[list[tuple[Array, bool]]]:
        chain = self._symmetry.whole_chain(self._projectors.crystal)
        return [[(self._action(op), op.antiunitary) for op in factor] for factor in chain]

    def _action(self, op: Operation) -> Array:
        """Return the matrix from a state's ⟨φ|ψ⟩, or their conjugates, to those of its image."""
        partner_a = op.partners(self._projectors.crystal.position_ai)
        action_PP = self.empty
        for a, shell in self._shell_a.items():
            block = np.ix_(self._atom_P == partner_a[a], self._atom_P == a)
            action_PP[block] = np.kron(harmonic_rotation(op, shell.orbital.l), op.spin)
        return action_PP
