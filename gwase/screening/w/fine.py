"""The static screened interaction at any q, from the dielectric matrices of the GW grid.

Only smooth quantities are interpolated. The Coulomb factors that make the head go as 1/q² and the
wings as 1/q are those of the fine q itself.
"""

from functools import partial

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import BareInteraction
from gwase.coulomb.geometry import Average
from gwase.coulomb.stencil import singular_weights
from gwase.crystal.cell import MillerIndex, integers
from gwase.crystal.zone.kpoints import Grid
from gwase.crystal.zone.neighbours import Neighbours
from gwase.crystal.zone.sampling import Sampling
from gwase.parallel.budget import ArrayStore
from gwase.parallel.team import Team
from gwase.screening.w.interaction import ScreenedInteraction


def keeps_cell_means(coarse: Sampling, grid: Grid, average: Average) -> bool:
    """Whether W on `grid` is that of a plain sum over the GW grid. Else its head is integrated."""
    return grid.size == coarse.grid.size and (
        coarse.crystal.layer is None or average is Average.HEAD
    )


class FineInteraction:
    """W on the grid of the BSE.

    A rank holds only the dielectric matrices that it owns, and those that `prepare` has fetched.
    """

    def __init__(self, coarse: ScreenedInteraction, sampling: Sampling, team: Team) -> None:
        screening = coarse.screening
        self.stars = screening.stars
        self.cutoff = screening.settings.cutoff
        self.group = screening.sampling.group  # of W
        self._crystal = sampling.crystal
        self._size = sampling.grid.size
        self._neighbours = Neighbours(screening.sampling.grid.transfers, screening.sampling.cell, 1)
        self._screening = screening
        self._team = team
        self._fetched = ArrayStore(team.kept)
        self._coarse = coarse
        average = coarse.bare.average
        self._integrates = not keeps_cell_means(screening.sampling, sampling.grid, average)
        self._bare = BareInteraction(sampling, Average.HEAD if self._integrates else average)
        if self._integrates:
            self._singular = singular_weights(sampling, self._head)
            self._singular_index = MillerIndex(integers(self._singular.point_ki * self._size))

    def prepare(self, point_qi: Array) -> None:
        """Fetch what W at these points is made from. Each rank calls it with its own points."""
        comm = self._team.comm
        near = [self._neighbours(q).point_ki for q in point_qi]
        needed = set(
            self.stars.star_k[self.stars.find(np.vstack([np.zeros((0, 3)), *near]))].tolist()
        )
        wishes = comm.allgather(needed)
        for q in sorted(set().union(*wishes)):
            owner = self._screening.owner(q)
            own = self._screening.local(q) if owner == comm.rank else None
            outgoing = [
                (own.miller_Gi, own.static_GG) if own and q in wish and rank != owner else None
                for rank, wish in enumerate(wishes)
            ]
            if (incoming := comm.alltoall(outgoing)[owner]) is not None:
                self._fetched[q, "sphere"], self._fetched[q, "induced"] = incoming

    def __call__(self, q: Array) -> tuple[Array, Array]:
        """The sphere of G-vectors about q, and W on it over the volume of the crystal's cell."""
        miller_Gi = self._crystal.sphere(q, self.cutoff)
        screened_GG = self._plain(q, miller_Gi)
        if self._integrates:
            if not q.any():
                self._clear_the_head(screened_GG, miller_Gi + q)
            near_G = self._singular_index(integers((miller_Gi + q) * self._size))
            weight_G = np.where(near_G < 0, 0, self._singular.weight_k[near_G])
            screened_GG[np.diag_indices(len(weight_G))] += weight_G
        return miller_Gi, screened_GG

    def _head(self, vector_Ki: Array) -> Array:
        """The model's W between unit charges, over the volume."""
        inverse_K = self._coarse.model(vector_Ki @ self._crystal.reciprocal)
        return self._bare.geometry.between_charges(vector_Ki) * inverse_K / self._crystal.volume

    def _clear_the_head(self, screened_GG: Array, vector_Gi: Array) -> None:
        """Take W between two unit charges out of W at q = 0, as the singular weights supply it.

        The wings of `ScreenedInteraction.missing_wings` are put in first.
        """
        wing_G = self._coarse.missing_wings(screened_GG, vector_Gi, self._bare.sampling)
        screened_GG[:, 0] -= wing_G
        screened_GG[0] -= wing_G.conj()
        profile_G = self._bare.geometry.uniform_charge(vector_Gi)
        screened_GG[0, 0] -= (profile_G @ screened_GG @ profile_G.conj()).real

    def _plain(self, q: Array, miller_Gi: Array) -> Array:
        """W/V without the singular weights: interpolated, unless q lies on the GW grid."""
        known = partial(self._known, miller_Gi)
        if self._neighbours.grid.index(q) < 0:
            around = self._neighbours(q)
            return self._coarse.model.interpolated(self._bare, q, miller_Gi, around, known)
        return self._bare.dress(np.eye(len(miller_Gi)) - known(q, 1.0)[0], miller_Gi + q)

    def _known(self, miller_Gi: Array, q: Array, factor_G: Array | float) -> tuple[Array, Array]:
        """1 - ε⁻¹ at a point of the coarse grid on any G-vectors, and which its sphere holds.

        Its rows and its columns are multiplied by a real factor.
        """
        (index,) = self.stars.find(q[None])
        op = self.stars.operation(index)
        p = self.stars.star_k[index]
        sphere_Gi, induced_GG = self._static(p)
        image_Gi, phase_G = op.move(self.stars.irreducible_pi[p], sphere_Gi, q)
        position_G = MillerIndex(image_Gi)(miller_Gi)
        held_G = position_G >= 0
        induced_GG = induced_GG.take(position_G, axis=0).take(position_G, axis=1)
        return op.turn(induced_GG, phase_G[position_G] * held_G * factor_G), held_G

    def _static(self, p: int) -> tuple[Array, Array]:
        """The sphere of an irreducible q, and 1 - ε⁻¹ on it."""
        if self._screening.owner(p) == self._team.comm.rank:
            own = self._screening.local(p)
            return own.miller_Gi, own.static_GG
        return self._fetched[p, "sphere"], self._fetched[p, "induced"]
