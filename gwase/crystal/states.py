"""Bloch states at one k-point, in plane waves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import MillerIndex, integers
from gwase.crystal.multiplets import UNSPLIT, Splitting, multiplets, whole_multiplets
from gwase.crystal.symmetry.operations import PAULI, Operation, Symmetry
from gwase.kernels.plane_waves import columns_of, turned


@dataclass(frozen=True, eq=False)
class States:
    """Bloch states ψ(r) = V^(-1/2) Σ_G coeff[G, s, n] exp(i(k+G)·r) of one k-point.

    The spinor axis has length 1 or 2, and `band_n` has the band number of each state. In a
    collinear magnet each state has one spin, and `channel_n` is 0 for up and 1 for down.
    """

    k: Array
    miller_Gi: Array
    coeff_Gsn: Array
    energy_n: Array
    band_n: Array
    channel_n: Array | None = None

    def __len__(self) -> int:
        return len(self.energy_n)

    def __getitem__(self, bands: slice | Array) -> "States":
        coeff_Gsn = self.coeff_Gsn
        band_n = np.arange(len(self))[bands]
        if not np.array_equal(band_n, range(len(self))):
            coeff_Gsn = columns_of(coeff_Gsn, band_n)
        channel_n = None if self.channel_n is None else self.channel_n[bands]
        levels = (self.energy_n[bands], self.band_n[bands], channel_n)
        return States(self.k, self.miller_Gi, coeff_Gsn, *levels)

    @property
    def spinors(self) -> int:
        return self.coeff_Gsn.shape[1]

    @property
    def columns(self) -> Array:
        """The coefficients as a matrix [(G, s), n]."""
        return self.coeff_Gsn.reshape(len(self.coeff_Gsn) * self.spinors, len(self))

    @classmethod
    def joined(cls, blocks: Sequence["States"]) -> "States":
        """Concatenate blocks of bands that have the same k-point and plane waves."""
        if len(blocks) == 1:
            return blocks[0]
        channels = [block.channel_n for block in blocks if block.channel_n is not None]
        return cls(
            blocks[0].k,
            blocks[0].miller_Gi,
            np.concatenate([block.coeff_Gsn for block in blocks], axis=2),
            np.concatenate([block.energy_n for block in blocks]),
            np.concatenate([block.band_n for block in blocks]),
            np.concatenate(channels) if len(channels) == len(blocks) else None,
        )

    def window(self, start: int, stop: int, splitting: Splitting = UNSPLIT) -> "States":
        """Select the bands from start to stop - 1, widened to whole multiplets.

        The bounds are positions among these states, and so band numbers if the states begin with
        the lowest band.
        """
        return self[slice(*whole_multiplets(self.energy_n, start, stop, splitting))]

    def astype(self, dtype: Any) -> "States":
        return replace(self, coeff_Gsn=self.coeff_Gsn.astype(dtype, copy=False))

    def mixed(self, amplitude_nm: Array, energy_m: Array) -> "States":
        """The linear combinations Σ_n amplitude[n, m] ψ_n, with the energies `energy_m`.

        They keep their spin channels, unless one of them mixes up and down.
        """
        columns = self.columns @ amplitude_nm.astype(self.coeff_Gsn.dtype)
        coeff_Gsm = columns.reshape(*self.coeff_Gsn.shape[:2], -1)
        channel_m = None
        if self.channel_n is not None:
            up_m, down_m = (amplitude_nm[self.channel_n == s].any(axis=0) for s in (0, 1))
            channel_m = None if (up_m & down_m).any() else down_m.astype(int)
        levels = (energy_m, self.band_n[: len(energy_m)], channel_m)
        return States(self.k, self.miller_Gi, coeff_Gsm, *levels)

    def relabelled(self, k: Array) -> "States":
        """The same states, written about an equivalent k-point."""
        return replace(self, k=k, miller_Gi=self.miller_Gi + integers(self.k - k))

    def moved(self, op: Operation, target: Array) -> "States":
        """The image under an operation, written about `target`, an equivalent of the image of k.

            c'(K', s) = Σ_s' U[s, s'] c(K, s') exp(-2πi K'·t),  with K' = R⁻ᵀ K and K = k + G,

        and c conjugated under time reversal (Barker et al., Phys. Rev. B 106, 115127, Sec. III).
        """
        miller_Gi, phase_G = op.move(self.k, self.miller_Gi, target)
        coeff_Gsn = turned(self.coeff_Gsn, phase_G, op.spin, op.antiunitary)
        channel_n = None if self.channel_n is None else self.channel_n ^ op.flips_spins
        return States(target, miller_Gi, coeff_Gsn, self.energy_n, self.band_n, channel_n)

    def overlap(self, ket: "States") -> Array:
        """The overlaps ⟨u_n|u_m⟩ of the periodic parts, each taken about its own k."""
        position_G = MillerIndex(ket.miller_Gi)(self.miller_Gi)
        ket_Gsm = ket.coeff_Gsn.take(position_G, axis=0)
        ket_Gsm[position_G < 0] = 0
        np.conjugate(ket_Gsm, out=ket_Gsm)
        return (self.coeff_Gsn.reshape(-1, len(self)).T @ ket_Gsm.reshape(-1, len(ket))).conj()

    def representation(self, op: Operation) -> Array:
        """The matrix ⟨n|op m⟩ of an operation that keeps k."""
        return self.overlap(self.moved(op, self.k))

    def symmetrized(self, matrix_nn: Array, little_group: Symmetry) -> Array:
        """The mean of g X g⁻¹ over a group that keeps k, for a matrix between these states."""
        for factor in little_group.factors:
            images = [matrix_nn]
            for op in factor:
                action_nn = self.representation(op)
                source_nn = matrix_nn.conj() if op.antiunitary else matrix_nn
                images.append(action_nn @ source_nn @ action_nn.conj().T)
            matrix_nn = np.mean(images, axis=0)
        return matrix_nn

    def momentum(self, ket: "States", reciprocal: Array) -> Array:
        """⟨n|k + G|m⟩[c, n, m], for states on the same plane waves."""
        vector_cG = ((self.miller_Gi + self.k) @ reciprocal).T.astype(self.coeff_Gsn.real.dtype)
        conjugate_Gx = self.coeff_Gsn.conj().reshape(len(self.miller_Gi), -1)
        parts_Gx = conjugate_Gx.view(vector_cG.dtype)
        scaled = ((parts_Gx * x_G[:, None]).view(conjugate_Gx.dtype) for x_G in vector_cG)
        return np.array([x.reshape(self.columns.shape).T @ ket.columns for x in scaled])

    def spin(self) -> Array:
        """⟨σ⟩[n, c] of spinor states."""
        return np.einsum(
            "Gsn,cst,Gtn->nc", self.coeff_Gsn.conj(), PAULI, self.coeff_Gsn, optimize=True
        ).real

    def in_channel(self, channel: int) -> "States":
        """Turn scalar states into spinors that have only this component."""
        coeff_Gsn = np.zeros((len(self.miller_Gi), 2, len(self)), self.coeff_Gsn.dtype)
        coeff_Gsn[:, channel] = self.coeff_Gsn[:, 0]
        return replace(self, coeff_Gsn=coeff_Gsn, channel_n=np.full(len(self), channel))

    def component(self, channel: int) -> "States":
        """One component of spinors as scalar states."""
        coeff_Gsn = np.ascontiguousarray(self.coeff_Gsn[:, channel, None])
        return replace(self, coeff_Gsn=coeff_Gsn, channel_n=None)

    def diagonalize(self, matrix_nn: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a Hermitian matrix between these states.

        If each state has one spin, the channels are diagonalised apart, so that each eigenvector
        has one too.
        """
        channel_n = self.channel_n
        if channel_n is None:
            return np.linalg.eigh(matrix_nn)
        value_m = np.zeros(len(self))
        vector_nm = np.zeros_like(matrix_nn)
        for channel in (0, 1):
            block = np.ix_(channel_n == channel, channel_n == channel)
            value_m[channel_n == channel], vector_nm[block] = np.linalg.eigh(matrix_nn[block])
        order = np.argsort(value_m, kind="stable")
        return value_m[order], vector_nm[:, order]

    def kramers_half(self, op: Operation | None) -> Array | None:
        """The amplitudes [n, m] of one state from each Kramers pair that `op` relates.

        The result is None unless all the states form such pairs.
        """
        labels = multiplets(self.energy_n)
        if op is None or self.spinors == 1 or not len(self) or (np.bincount(labels) % 2).any():
            return None
        partner_nn = self.representation(op)
        amplitude_nm = np.zeros((len(self), len(self) // 2), complex)
        if abs(np.linalg.norm(partner_nn, axis=0) - 1).max() > 1e-5:
            return None
        free_nn = np.eye(len(self), dtype=complex)  # projector on what no chosen pair spans
        for m, label in enumerate(labels[::2]):
            state_n = free_nn[:, np.argmax(free_nn.diagonal().real * (labels == label))]
            amplitude_nm[:, m] = state_n = state_n / np.linalg.norm(state_n)
            pair_n2 = np.column_stack([state_n, partner_nn @ state_n.conj()])
            free_nn = free_nn - pair_n2 @ pair_n2.conj().T
        return amplitude_nm

    def halved(self, amplitude_nm: Array) -> "States":
        """The states that `kramers_half` chose."""
        return replace(self.mixed(amplitude_nm, self.energy_n[::2]), band_n=self.band_n[::2])
