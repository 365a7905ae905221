"""The screened interaction between the sampling points of the factorized kernel."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from gwase.arrays import Array
from gwase.bse.kernels.factorized.density_fitting import Fit
from gwase.bse.kernels.factorized.regions import Regions
from gwase.crystal.cell import MillerIndex
from gwase.crystal.zone.kpoints import Stars
from gwase.parallel.team import Team
from gwase.screening.w.fine import FineInteraction

Block = tuple[slice, slice]  # a range of the electron's points, and one of the hole's


def tabulate(
    interaction: FineInteraction,
    regions: Regions,
    electron: Fit,
    hole: Fit,
    blocks: list[Block],
    team: Team,
) -> Iterator[Array]:
    """Yield -W_μν(R)/N_k as [x, y, z, μ, ν] for this rank's blocks, which are dealt out in turn.

    W_μν(q) = exp(iq·(r_μ - r_ν)) Σ_GG' ζ_μ(G) W_GG'(q) conj(ζ_ν(G')), transformed over q.
    """
    comm = team.comm
    size = regions.grid.size
    q_j, parts = _at_transfers(interaction, regions, electron, hole, blocks, team)
    position_j = np.searchsorted(regions.half_q, np.concatenate(comm.allgather(q_j)))
    for start in range(0, len(blocks), comm.size):
        owners = min(comm.size, len(blocks) - start)
        incoming = comm.alltoall([parts.pop(0) if x < owners else None for x in range(comm.size)])
        if comm.rank < owners:
            half_qmn = np.empty((len(position_j), *incoming[0].shape[1:]), incoming[0].dtype)
            half_qmn[position_j] = np.concatenate(incoming)
            half_xyzmn = half_qmn.reshape(*size[:2], -1, *half_qmn.shape[1:])
            yield scipy.fft.irfftn(half_xyzmn, size, axes=(0, 1, 2)) / -len(regions.grid)


def _at_transfers(
    interaction: FineInteraction,
    regions: Regions,
    electron: Fit,
    hole: Fit,
    blocks: list[Block],
    team: Team,
) -> tuple[Array, list[Array]]:
    """This rank's share of the q, and W_μν there by block. W is interpolated once for each star."""
    transfers = regions.grid.transfers
    dtype = next(iter(electron.zeta.values())).dtype
    stars = Stars(transfers.points, transfers.subgroup(interaction.stars.symmetry))
    indices = {label: MillerIndex(miller_Gi) for label, miller_Gi in regions.spheres.items()}
    # Neighbouring q go to one rank, which then needs W of only a few points of the GW grid.
    star_j = np.unique(stars.star_k[regions.half_q])
    mine = np.array_split(star_j, team.comm.size)[team.comm.rank].tolist()
    interaction.prepare(stars.irreducible_pi[mine])
    q_j = regions.half_q[np.isin(stars.star_k[regions.half_q], mine)]
    parts = [
        np.empty((len(q_j), len(electron.point_m[m]), len(hole.point_m[n])), dtype)
        for m, n in blocks
    ]

    def star(p: int) -> None:
        miller_Gi, screened_GG = interaction(stars.irreducible_pi[p])
        screened_GG = screened_GG.astype(dtype)
        for j in np.flatnonzero(stars.star_k[q_j] == p):
            q = transfers.points[q_j[j]]
            op = stars.operation(q_j[j])
            label = regions.label_q[q_j[j]]
            image_Gi, phase_G = op.move(stars.irreducible_pi[p], miller_Gi, q)
            electron_mG, hole_mG = (
                fit.zeta[label][:, indices[label](image_Gi)]
                * np.exp(2j * np.pi * fit.position_mi @ q).astype(dtype)[:, None]
                for fit in (electron, hole)
            )
            screened_mm = electron_mG @ (op.turn(screened_GG, phase_G) @ hole_mG.conj().T)
            for part, block in zip(parts, blocks):
                part[j] = screened_mm[block]

    team.track(star, mine, "kernel")
    return q_j, parts
