"""GW and the BSE as the formulas read: double precision, no symmetry, no transforms.

The oracle of the kernels.
"""

from functools import cache, partial

import numpy as np
from ase.units import Hartree
from inside import mean_field_of

from gwase.coulomb.bulk import Bulk
from gwase.coulomb.geometry import Average
from gwase.crystal.zone.grid_cell import GridCell
from gwase.crystal.zone.kpoints import fold


class Plain:
    """For `coulomb_average="head"` and one direction of q → 0, with the Hybertsen-Louie pole away
    from resonances.
    """

    def __init__(self, gw):
        self.field = mean_field_of(gw)
        self.crystal = self.field.crystal
        self.filled = self.field.filling.bands
        self.basis = gw.link.graph().basis
        self.points = self.basis.grid.points
        self.bare = Bulk(self.crystal)
        self.coulomb = partial(
            self.bare.averaged, cell=GridCell(self.crystal, self.basis.grid), average=Average.HEAD
        )
        self.volume = len(self.points) * self.crystal.volume
        direction = np.array(gw.parameters["q0_direction"] or (1, 0, 0)) @ self.crystal.reciprocal
        self.direction = direction / np.linalg.norm(direction)
        self._states = cache(lambda k: self.field.states(np.array(k), self.basis.nbands))
        self._loss = cache(self._screen)

    def states(self, k):
        found = self._states(tuple(fold(k).round(12)))
        assert len(found) == self.basis.nbands, "choose a band count that cuts no multiplet"
        return found.relabelled(k)

    def pairs(self, bra, ket, miller_Gi):
        where = {tuple(g): i for i, g in enumerate(bra.miller_Gi)}
        padded = np.concatenate([bra.coeff_Gsn, 0 * bra.coeff_Gsn[:1]]).conj()
        shifted = (padded[[where.get(tuple(g), -1) for g in ket.miller_Gi + G]] for G in miller_Gi)
        return np.array([x.reshape(-1, len(bra)).T @ ket.columns for x in shifted])

    def _screen(self, q):
        q = np.array(q)
        miller_Gi = self.crystal.sphere(q, self.basis.cutoff)
        root_G, chi_GG = self.bare.roots(miller_Gi + q), 0
        for k in self.points:
            valence, conduction = self.states(k + q)[: self.filled], self.states(k)[self.filled :]
            pair_Gvc, gap_vc = (
                self.pairs(valence, conduction, miller_Gi),
                conduction.energy_n - valence.energy_n[:, None],
            )
            if not q.any():
                root_G[0] = np.sqrt(4 * np.pi)
                pair_Gvc[0] = (
                    -np.tensordot(self.direction, self.field.velocity(valence, conduction), 1)
                    / gap_vc
                )
            chi_GG -= (
                2
                * self.field.filling.capacity
                / self.volume
                * np.einsum("Gvc,Hvc->GH", pair_Gvc.conj() / gap_vc, pair_Gvc)
            )
        loss_GG = np.eye(len(root_G)) - np.linalg.inv(
            np.eye(len(root_G)) - chi_GG * np.outer(root_G, root_G)
        )
        if not q.any():
            loss_GG[0, 1:] = loss_GG[1:, 0] = 0
        return miller_Gi, loss_GG, np.sqrt(self.coulomb(miller_Gi + q))

    def self_energy(self, k, bands):
        """Σ_x and Σ_c(ε_n)[n, n'] in eV."""
        outer, exchange, correlation = self.states(k)[bands], 0, 0
        for q in self.points:
            inner, miller_Gi = self.states(k - q), self.crystal.sphere(q, self.field.cutoff)
            pair_Gnm = self.pairs(outer, inner[: self.filled], miller_Gi)
            exchange -= np.einsum(
                "Gnm,G,Gpm->np", pair_Gnm, self.coulomb(miller_Gi + q), pair_Gnm.conj()
            )
            miller_Gi, loss_GG, root_G = self._loss(tuple(q))
            vector_Gc = (miller_Gi + q) @ self.crystal.reciprocal
            vector_Gc[0] += self.direction * (not q.any())
            unit_Gc = vector_Gc / np.linalg.norm(vector_Gc, axis=1)[:, None]
            plasma_GG = 4 * np.pi * self.field.density.matrix(miller_Gi) * (unit_Gc @ unit_Gc.T)
            kept_GG = (abs(loss_GG) > 1e-6) & (abs(plasma_GG) > 1e-6 / Hartree**2)
            ratio_GG = np.where(kept_GG, plasma_GG, 1) / np.where(kept_GG, loss_GG, 1)
            square_GG = abs(ratio_GG) / np.cos(np.angle(ratio_GG))
            pole_GG = np.sqrt(np.where(square_GG > 0, square_GG, 1e20))
            strength_GG, pair_Gnm = (
                kept_GG * loss_GG * np.outer(root_G, root_G) * pole_GG / 2,
                self.pairs(outer, inner, miller_Gi),
            )
            for m, energy in enumerate(inner.energy_n):
                kernel_nGG = strength_GG / (
                    (outer.energy_n - energy)[:, None, None]
                    + (1 if m < self.filled else -1) * pole_GG
                )
                correlation += np.einsum(
                    "Gn,nGH,Hp->np", pair_Gnm[..., m], kernel_nGG, pair_Gnm[..., m].conj()
                )
        return exchange / self.volume * Hartree, correlation / self.volume * Hartree

    def pair_hamiltonian(self, valence, conduction, scissor):
        """In eV, with both triangles computed."""
        v, c = (
            slice(self.filled - valence, self.filled),
            slice(self.filled, self.filled + conduction),
        )
        blocks, rows, energies = [], [], []
        for k in self.points:
            here, blocks = self.states(k), [*blocks, []]
            energies.append(here.energy_n[c, None] - here.energy_n[v] + scissor / Hartree)
            miller_Gi, _, root_G = self._loss((0.0, 0.0, 0.0))
            rows.append(
                (self.pairs(here[c], here[v], miller_Gi) * root_G[:, None, None])[1:]
                .reshape(len(root_G) - 1, -1)
                .T
            )
            for other in self.points:
                q = fold(k - other)
                there, (miller_Gi, loss_GG, root_G) = self.states(k - q), self._loss(tuple(q))
                screened_GG = (np.eye(len(root_G)) - loss_GG) * np.outer(root_G, root_G)
                electron, hole = (
                    self.pairs(here[c], there[c], miller_Gi),
                    self.pairs(here[v], there[v], miller_Gi),
                )
                blocks[-1].append(
                    -np.einsum(
                        "Gcd,GH,Hvw->cvdw", electron, screened_GG, hole.conj(), optimize=True
                    ).reshape(valence * conduction, -1)
                )
        rows = np.vstack(rows)
        kernel = np.block(blocks) + self.field.filling.capacity * rows @ rows.conj().T
        return (np.diag(np.ravel(energies)) + kernel / self.volume) * Hartree
