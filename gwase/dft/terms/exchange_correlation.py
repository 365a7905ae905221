"""Exchange and correlation, E = E_xc[ρ + ρ_core, m].

The core density is the correction of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982). It
moves with its atom, which gives this term a force.
"""

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.dft.atomic import AtomicField
from gwase.dft.scf.density import Density
from gwase.dft.terms.term import Evaluated, Term
from gwase.pseudo.potential import Potential
from gwase.xc.potential import ExchangeCorrelationFields, exchange_correlation


class ExchangeCorrelation(Term):
    def __init__(
        self, functional: str, space: FieldSpace, potentials: dict[str, Potential]
    ) -> None:
        self._functional = functional
        self._space = space
        self._core = AtomicField(space, potentials, Potential.core)

    def evaluate(self, density: Density) -> Evaluated:
        return Evaluated(*self._with_core(density))

    def forces(self, density: Density) -> Array:
        return self._core.forces(self._with_core(density).potential_G)

    def _with_core(self, density: Density) -> ExchangeCorrelationFields:
        charge_G = density.charge_G + self._core.value_G
        return exchange_correlation(self._functional, self._space, charge_G, density.spin_cG)
