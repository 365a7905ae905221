"""The screening of a layer at small wave vectors, and between the points of its grid.

`screening/w/small_q.py` defines v_f, y and D. The unit charges are sheets with the profile f of
`Slab`. It is K²/y that is interpolated, after Guandalini et al., npj Comput. Mater. 9, 44 (2023),
who do so for each element of W. Neither v_f/L nor y L depends on the height L of the cell.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from gwase.arrays import Array
from gwase.coulomb.bare import BareInteraction
from gwase.coulomb.slab import Slab
from gwase.crystal.zone.kpoints import KPointSet
from gwase.screening.dielectric import Dielectric
from gwase.screening.matrices import Screening
from gwase.screening.w.small_q import KnownInduced, MeanHead, SmallQ, dispersion, long_wave_response

_REACH = 10  # steps of the grid, beyond which W is smooth without a model
_WHOLE_COLUMN = 0.75  # of the radius of the sphere: longer K∥ have too few G_z for a sheet


@dataclass(frozen=True, eq=False)
class SheetScreening(SmallQ):
    """The model of `SmallQ` for a layer: D = c(K) K², with a c that makes it exact on the grid."""

    geometry: Slab
    response_cc: Array
    curvature: RBFInterpolator | None = None  # c, of the coordinates in the plane

    @classmethod
    def fitted(cls, screening: Screening, slab: Slab) -> "SheetScreening":
        """Fit the screened interaction between two sheets. Collective."""
        crystal = slab.crystal
        long_wave = screening.long_wave()
        response_cc = long_wave_response(screening.as_seen(long_wave.tensor_wcc[0].real))
        model = cls(slab, response_cc, long_wave.spectrum_b)
        vector_Ki, y_K = _on_the_grid(screening, slab)
        if not len(y_K):
            return model
        vector_Kc = vector_Ki @ crystal.reciprocal
        square_K = np.square(vector_Kc).sum(axis=1)
        added_K = dispersion(model.spectrum_b, model.at_zero(vector_Kc), square_K / y_K)
        curvature = RBFInterpolator(
            vector_Kc @ crystal.span_xc.T, added_K / square_K, kernel="linear", degree=0
        )
        return replace(model, curvature=curvature)

    def interpolated(
        self,
        bare: BareInteraction,
        q: Array,
        miller_Gi: Array,
        around: KPointSet,
        known: KnownInduced,
    ) -> Array:
        """W/V at a q between the points of the grid.

        The model of the sheets holds all of v - W that changes fast, so only the rest is
        interpolated.
        """
        part_GG = self._screened_part(miller_Gi + q)
        for point, weight in zip(around.point_ki, around.weight_k):
            part_GG += weight * self._rest((miller_Gi + point).round(9), *known(point, 1.0))
        return np.diag(bare(miller_Gi + q)) - part_GG / self.geometry.crystal.volume

    def mean_head(self, screening: Screening) -> MeanHead:
        """The mean of v_f - W_f over the cell at q = 0, which is free of the height of the cell.

        At other frequencies y(q, z) = y(q, 0) q·A(z)·q / q·A(0)·q, which keeps W causal.
        """
        cell = screening.sampling.cell
        point_jc, weight_j = cell.interior
        bare_j = self.geometry.between_charges(self.geometry.fractional(point_jc))
        weight_j = weight_j * bare_j / self.geometry.head_mean(cell)
        static_j = (point_jc @ self.response_cc * point_jc).sum(axis=1)
        strength_j = bare_j * self.response(point_jc) / static_j

        def induced(tensor_cc: Array) -> complex:
            response_cc = (screening.as_seen(tensor_cc) - np.eye(3)) / (4 * np.pi)
            excess_j = strength_j * (point_jc @ response_cc * point_jc).sum(axis=1)  # ε - 1
            return complex(weight_j @ (excess_j / (1 + excess_j)))

        sum_rule = weight_j @ (bare_j * np.square(point_jc).sum(axis=1)) / (4 * np.pi)
        return MeanHead(np.array(list(map(induced, screening.long_wave().tensor_wcc))), sum_rule)

    def _dispersion(self, vector_Kc: Array) -> Array:
        if self.curvature is None:
            return np.zeros(len(vector_Kc))
        curvature_K = self.curvature(vector_Kc @ self.geometry.crystal.span_xc.T)
        return np.square(vector_Kc).sum(axis=1) * np.maximum(curvature_K, 0)

    def _screened_part(self, vector_Gi: Array) -> Array:
        """v - W as a matrix, if the layer responded with the profile f alone. Zero at K∥ = 0."""
        slab = self.geometry
        column_Ki, column_G = _columns(slab, vector_Gi)
        finite_K = column_Ki.any(axis=1)
        strength_K = np.zeros(len(column_Ki))
        vector_Kc = column_Ki[finite_K] @ slab.crystal.reciprocal
        strength_K[finite_K] = self.response(vector_Kc) * self(vector_Kc)
        potential_G = slab(vector_Gi) * slab.profile(vector_Gi)
        same_GG = column_G[:, None] == column_G
        return same_GG * np.outer(potential_G.conj() * strength_K[column_G], potential_G)

    def _rest(self, vector_Gi: Array, induced_GG: Array, held_G: Array) -> Array:
        """v - W less the share of the sheets, at a point of the grid."""
        root_G = self.geometry.roots(vector_Gi)
        rest_GG = induced_GG * np.outer(root_G, root_G) - self._screened_part(vector_Gi)
        # At q = 0 it is continued from the q at which the layer screens a total charge.
        for head in np.flatnonzero(~vector_Gi.any(axis=1)):
            profile_G = self.geometry.uniform_charge(vector_Gi)
            rest_GG[:, head] -= rest_GG @ profile_G.conj()
            rest_GG[head] -= profile_G @ rest_GG
        return rest_GG * np.outer(held_G, held_G)


def _columns(slab: Slab, vector_Gi: Array) -> tuple[Array, Array]:
    """The distinct in-plane parts K∥ of some vectors, and which of them each vector has."""
    plane_Gi = slab.layer.in_plane(vector_Gi)
    _, first_K, column_G = np.unique(
        plane_Gi.round(6) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return plane_Gi[first_K], column_G.ravel()


def _on_the_grid(screening: Screening, slab: Slab) -> tuple[Array, Array]:
    """The short K = q + G∥ ≠ 0 of the whole grid, and y at each."""
    sampling = screening.sampling
    radius = np.sqrt(2 * screening.settings.cutoff)
    longest = min(_REACH * sampling.spacing, _WHOLE_COLUMN * radius) * (1 + 1e-6)

    def one(dielectric: Dielectric) -> tuple[Array, Array]:
        vector_Gi = dielectric.miller_Gi + dielectric.q
        column_Ki, column_G = _columns(slab, vector_Gi)
        length_K = np.linalg.norm(column_Ki @ sampling.crystal.reciprocal, axis=1)
        used = np.flatnonzero((length_K > 0) & (length_K < longest))
        sheet_KG = (column_G == used[:, None]) * slab.roots(vector_Gi) * slab.profile(vector_Gi)
        screened_K = (sheet_KG @ dielectric.static_GG * sheet_KG.conj()).real.sum(axis=1)
        bare_K = slab.between_charges(column_Ki[used])
        return column_Ki[used], np.maximum(screened_K, 1e-12) / (bare_K * (bare_K - screened_K))

    found_p = screening.map(one)
    stars = screening.stars
    vectors = [found_p[p][0] @ stars.operation(q).matrix.T for q, p in enumerate(stars.star_k)]
    return np.vstack(vectors), np.concatenate([found_p[p][1] for p in stars.star_k])
