"""What the default keywords add to the plain sums, as the formulas read.

Beside the states, it takes from gwase the points of the quadratures, the model of the diagonal of
ε⁻¹, and W at q = 0. Those have their own tests: against Madelung's constant and dense grids.
"""

import numpy as np
from ase.units import Hartree
from inside import bands_of, interaction_of, screening_of
from plain import Plain

from gwase.coulomb.near_zero import near_zero
from gwase.crystal.zone.interleaving import interleaved
from gwase.electrons.windows import EDGES


class PlainDefault(Plain):
    def __init__(self, gw):
        super().__init__(gw)
        self.interaction, self.screening = interaction_of(gw), screening_of(gw)
        self.copies = interleaved(self.interaction.sampling)
        self.between = self.copies.transfers.point_ki
        self.bottom = gw.link.occupations().edges.bottom
        self.low = len(bands_of(gw).orbitals.low(0))

    def induced(self, q, frequency):
        """1 - ε⁻¹(iω) at q ≠ 0. The lowest empty bands are summed on the shifted copies too."""
        miller_Gi = self.crystal.sphere(q, self.basis.cutoff)
        share = 1 - self.copies.own_share
        chi_GG = 0
        for points, on_the_grid in ((self.points, True), (self.between, False)):
            for k in points:
                holes, empty = self.states(k + q)[: self.filled], self.states(k)[self.filled :]
                moved_c = share * (1 - EDGES[0].rise(empty.energy_n - self.bottom))
                weight_c = (1 - moved_c if on_the_grid else moved_c) / len(points)
                gap_vc = empty.energy_n - holes.energy_n[:, None]
                pair_Gvc = self.pairs(holes, empty, miller_Gi)
                factor_vc = weight_c * gap_vc / (gap_vc**2 + frequency**2)
                chi_GG -= np.einsum("Gvc,Hvc->GH", pair_Gvc.conj() * factor_vc, pair_Gvc)
        root_G = self.bare.roots(miller_Gi + q)
        chi_GG *= 2 * self.field.filling.capacity / self.crystal.volume * np.outer(root_G, root_G)
        return np.eye(len(root_G)) - np.linalg.inv(np.eye(len(root_G)) - chi_GG)

    def correlation(self, k, bands):
        """The diagonal of Σ_c in eV, with Godby and Needs' pole and the static remainder."""
        outer, total_n = self.states(k)[bands], 0
        frequency = 27.2114 / Hartree
        for q in self.points:
            miller_Gi, inner = self.crystal.sphere(q, self.basis.cutoff), self.states(k - q)
            at_zero = self.screening.local(0)
            static_GG, imaginary_GG = (
                [self.induced(q, x) for x in (0, frequency)]
                if q.any()
                else [at_zero.static_GG, at_zero.dynamic_wbb[0]]
            )
            kept_GG = abs(static_GG) > 1e-6
            drop_GG = np.where(kept_GG, static_GG - imaginary_GG, 1)
            square_GG = (frequency**2 * imaginary_GG / drop_GG).real
            pole_GG = np.sqrt(np.where(square_GG > 0, square_GG, 1e12))
            floor = 0.45 * pole_GG.diagonal().min()
            pole_GG = np.where(pole_GG < floor, floor**2 / pole_GG, pole_GG)
            root_G = np.sqrt(self.coulomb(miller_Gi + q))
            strength_GG = kept_GG * static_GG * np.outer(root_G, root_G)

            pair_Gnm = self.pairs(outer, inner, miller_Gi)
            sign_m = np.where(np.arange(len(inner)) < self.filled, 1, -1)
            apart_nm = outer.energy_n[:, None] - inner.energy_n
            kernel_nmGG = (
                pole_GG / 2 / (apart_nm[..., None, None] + sign_m[:, None, None] * pole_GG)
            )
            # Half the Coulomb hole of the missing bands: that of all, less that of these.
            forms = (pair_Gnm, strength_GG * (kernel_nmGG + 1 / 4), pair_Gnm.conj())
            total_n += np.einsum("Gnm,nmGH,Hnm->n", *forms, optimize=True)
            apart_xi, place_GG = np.unique(
                (miller_Gi[:, None] - miller_Gi).reshape(-1, 3), axis=0, return_inverse=True
            )
            density_xn = self.pairs(outer, outer, apart_xi).diagonal(axis1=1, axis2=2)
            total_n -= strength_GG.ravel() @ density_xn[place_GG.ravel()] / 4
        return total_n.real / self.volume * Hartree

    def integration(self, k, bands):
        """What Σ = -∫ W P(k - q) + ∫ (W - v)/2 has beyond its sum over the grid, in eV."""
        interaction, reciprocal = self.interaction, self.crystal.reciprocal
        outer = self.states(k)[bands]

        def summed(points):
            total_n = 0
            for q in points:
                miller_Gi = self.crystal.sphere(q, 150 / Hartree)[int(not q.any()) :]
                vector_Gc = (miller_Gi + q) @ reciprocal
                square_G = np.square(vector_Gc).sum(axis=1)
                bare_G = 4 * np.pi / square_G * (1 - (square_G * Hartree / 300) ** 2) ** 2
                screened_G = bare_G * interaction.model(vector_Gc)
                pair_Gnv = self.pairs(outer, self.states(k - q)[: self.filled], miller_Gi)
                total_n -= screened_G @ np.square(abs(pair_Gnv)).sum(axis=2)
                total_n += (screened_G - bare_G).sum() / 2
            return total_n / len(points) / self.crystal.volume

        total_n = (1 - self.copies.own_share) * (summed(self.between) - summed(self.points))

        # Near q = 0 the head is integrated with k·p theory, in place of its term at q = 0.
        low = self.states(k)[: self.low]
        velocity_cnm = self.field.velocity(low, low)
        rule = near_zero(interaction.sampling, self.copies)
        for q_c, weight in zip(rule.point_ki @ reciprocal, rule.weight_k):
            mix_nm = np.linalg.eigh(np.diag(low.energy_n) - np.tensordot(q_c, velocity_cnm, 1))[1]
            inverse = interaction.model(q_c[None])[0]
            filled_n = np.square(abs(mix_nm[bands, : self.filled])).sum(axis=1)
            total_n += weight * ((inverse - 1) / 2 - inverse * filled_n)
        head, bare_head = interaction.head(), interaction.bare_head()
        total_n -= ((head - bare_head) / 2 - head * (bands < self.filled)) / len(self.points)
        return total_n * Hartree
