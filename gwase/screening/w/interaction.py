"""The screened interaction W, as both Σ and the BSE take it."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.coulomb.bare import BareInteraction
from gwase.coulomb.geometry import Average
from gwase.coulomb.near_zero import integral_near_zero, near_zero
from gwase.coulomb.slab import Slab
from gwase.crystal.fields import Field
from gwase.crystal.zone.kpoints import KPointSet
from gwase.crystal.zone.sampling import Sampling
from gwase.screening.dielectric import Dielectric
from gwase.screening.matrices import Screening
from gwase.screening.w.bulk import BulkScreening
from gwase.screening.w.sheet import SheetScreening
from gwase.screening.w.small_q import MeanHead, SmallQ


@dataclass(frozen=True, eq=False)
class ScreenedInteraction:
    """W on the grid of its screening, with a `model` of what changes fast near q = 0.

    `FineInteraction` carries it to any other q. Methods that take the number of an irreducible q
    work on the rank that owns it, and all others are collective.
    """

    screening: Screening
    bare: BareInteraction
    model: SmallQ
    mean_head: MeanHead | None

    @classmethod
    def of(cls, screening: Screening, average: Average) -> "ScreenedInteraction":
        """Build W from a screening, and fit the model of a layer or of a bulk crystal to it."""
        bare = BareInteraction(screening.sampling, average)
        geometry = bare.geometry
        model: SmallQ
        if isinstance(geometry, Slab):
            model = SheetScreening.fitted(screening, geometry)
        else:
            model = BulkScreening.fitted(screening, geometry)
        mean_head = model.mean_head(screening) if average is Average.ALL else None
        return cls(screening, bare, model, mean_head)

    @property
    def sampling(self) -> Sampling:
        return self.screening.sampling

    def dielectric(self, q: int) -> Dielectric:
        """The 1 - ε⁻¹ of q that `bare.dress` turns into the (v - W)/V of a sum over the grid.

        At q = 0 its head is that of `mean_head`, if there is one.
        """
        found = self.screening.local(q)
        if found.long_wave is None or self.mean_head is None:
            return found
        static_GG = found.static_GG.copy()
        static_GG[0, 0] = self.mean_head.induced_w[0].real
        dynamic_wbb = found.dynamic_wbb.copy()
        if len(dynamic_wbb):
            dynamic_wbb[:, 0, 0] = self.mean_head.induced_w[1:]
        return replace(found, static_GG=static_GG, dynamic_wbb=dynamic_wbb)

    def screened_part(self, q: int) -> tuple[Array, Array]:
        """The vectors q + G, and the static (v - W)/V on them."""
        dielectric = self.dielectric(q)
        vector_Gi = dielectric.miller_Gi + dielectric.q
        return vector_Gi, self.bare.dress(dielectric.static_GG, vector_Gi)

    def sum_rule(self, vector_Gi: Array) -> Array:
        """The factors by which a truncation makes the f-sum rule differ from that with 4π/K²."""
        of_head = 1.0 if self.mean_head is None else self.mean_head.sum_rule
        return np.where(vector_Gi.any(axis=1), self.bare.geometry.truncation(vector_Gi), of_head)

    def head(self) -> float:
        """The static W/V between two unit charges, as the term at q = 0 of a sum has it."""

        def screened(_: Dielectric) -> float:
            vector_Gi, part_GG = self.screened_part(0)
            if self.mean_head is None:
                return float(part_GG[0, 0].real)
            profile_G = self.bare.geometry.uniform_charge(vector_Gi)
            return float((profile_G @ part_GG @ profile_G.conj()).real)

        return self.bare_head() - self.screening.fetch(0, screened)

    def bare_head(self) -> float:
        """The bare v/V between two unit charges, as the term at q = 0 of a sum has it."""
        zero_1i = np.zeros((1, 3))
        others = 0.0 if self.mean_head is None else self.bare.geometry.between_charges(zero_1i)[0]
        return float(self.bare(zero_1i)[0] + others / self.sampling.crystal.volume)

    def long_range_rule(self) -> KPointSet:
        """The rule for ∫ dq/V_BZ g(q) W_f(q) f(q)/V, with the g of `coulomb/near_zero.py`."""
        rule = integral_near_zero(self.sampling)
        return rule.times(self.model(rule.point_ki @ self.sampling.crystal.reciprocal))

    def wings(self) -> Field:
        """The potential u(r) of `missing_wings`, for the grid of the screening."""

        def potential(found: Dielectric) -> Field:
            vector_Gi = found.miller_Gi.astype(float)
            screened_GG = self.bare.dress(np.eye(len(vector_Gi)) - found.static_GG, vector_Gi)
            return Field(found.miller_Gi, self.missing_wings(screened_GG, vector_Gi, self.sampling))

        return self.screening.fetch(0, potential)

    def missing_wings(self, screened_GG: Array, vector_Gi: Array, sampling: Sampling) -> Array:
        """The u(G) of the wings -u(r) - u(r') that a grid needs in its W at q = 0.

        Once a layer screens a total charge, at q well above 1/(2πα), every charge comes with an
        opposite sheet, which the limit q → 0 lacks. Its potential is W f† for the body of W, with
        a head that makes the mean f u zero. In a bulk crystal it vanishes.
        """
        geometry = self.bare.geometry
        profile_G = geometry.uniform_charge(vector_Gi)
        potential_G = screened_GG[:, 1:] @ profile_G[1:].conj()
        potential_G[0] = -(profile_G[1:] @ potential_G[1:]).real
        # The share of it that the other points of the grid miss lies between 0 and about 1.
        crystal = sampling.crystal
        rule = near_zero(sampling, None)
        weight_k = rule.weight_k * crystal.volume / geometry.between_charges(rule.point_ki)
        share = len(sampling) * weight_k @ (1 - self.model(rule.point_ki @ crystal.reciprocal))
        return float(share) * potential_G
