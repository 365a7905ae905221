"""Σ_c from the exact poles of W, with both time orders of χ written out."""

import numpy as np
import scipy.linalg
from ase.units import Hartree
from plain import Plain


class PlainPoles(Plain):
    def _poles(self, q):
        """1 - ε⁻¹(z) = Σ_S a_S a_S† Ω_S/(Ω_S - z), with Ω of both signs.

        With the pair densities U of the transitions, their energies D and S = ±1 for the two time
        orders, it is U (D + U†U - zS)⁻¹ U†.
        """
        miller_Gi = self.crystal.sphere(q, self.basis.cutoff)
        root_G = self.bare.roots(miller_Gi + q)
        if not q.any():
            root_G[0] = np.sqrt(4 * np.pi)
        valence, conduction = slice(self.filled), slice(self.filled, None)
        columns, energies = [], []
        for k in self.points:
            for above, below in ((conduction, valence), (valence, conduction)):
                bra, ket = self.states(k + q)[above], self.states(k)[below]
                pair_Gnm = self.pairs(bra, ket, miller_Gi)
                energy_nm = bra.energy_n[:, None] - ket.energy_n
                if not q.any():
                    velocity_nm = np.tensordot(self.direction, self.field.velocity(bra, ket), 1)
                    pair_Gnm[0] = velocity_nm / energy_nm
                columns.append(pair_Gnm.conj().reshape(len(root_G), -1))
                energies.append(energy_nm.ravel())
        pair_Gt = np.hstack(columns) * root_G[:, None] / np.sqrt(self.volume)
        energy_t = np.concatenate(energies)
        metric_tt = np.diag(abs(energy_t)) + pair_Gt.conj().T @ pair_Gt
        inverse_s, vector_ts = scipy.linalg.eigh(np.diag(np.sign(energy_t)), metric_tt)
        return miller_Gi, 1 / inverse_s, pair_Gt @ vector_ts

    def _screen(self, q):
        q = np.array(q)
        miller_Gi, _, amplitude_Gs = self._poles(q)
        loss_GG = amplitude_Gs @ amplitude_Gs.conj().T
        if not q.any():
            loss_GG[0, 1:] = loss_GG[1:, 0] = 0
        return miller_Gi, loss_GG, np.sqrt(self.coulomb(miller_Gi + q))

    def correlation(self, k, bands):
        """Σ_c(ε_n) in eV, and the same if empty and filled bands met each other's poles."""
        outer = self.states(k)[bands]
        total_2n = np.zeros((2, len(outer)))
        for q in self.points:
            miller_Gi, pole_s, amplitude_Gs = self._poles(q)
            inner = self.states(k - q)
            root_G = np.sqrt(self.coulomb(miller_Gi + q))
            pair_nmG = np.moveaxis(self.pairs(outer, inner, miller_Gi), 0, 2) * root_G
            parts = [slice(None)] if q.any() else [slice(1), slice(1, None)]  # without wings
            square_nms = sum(abs(pair_nmG[..., x] @ amplitude_Gs[x]) ** 2 for x in parts)
            sign_m1 = np.where(np.arange(len(inner)) < self.filled, -1, 1)[:, None]
            apart_nm1 = (outer.energy_n[:, None] - inner.energy_n)[..., None]
            term_nms = square_nms * abs(pole_s) / (apart_nm1 - sign_m1 * abs(pole_s))
            own_ms = sign_m1 * pole_s > 0
            total_2n += [(term_nms * x_ms).sum(axis=(1, 2)) for x_ms in (own_ms, ~own_ms)]
        return total_2n / self.volume * Hartree
