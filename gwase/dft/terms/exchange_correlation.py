"""Exchange and correlation, E = E_xc[ρ + ρ_core].

The core density is the correction of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982). It
moves with its atom, which gives this term a force.
"""

from gwase.arrays import Array
from gwase.crystal.fields import FieldSpace
from gwase.dft.atomic import AtomicField
from gwase.dft.terms.term import Evaluated, Term
from gwase.pseudo.potential import Potential
from gwase.xc.functionals import exchange_correlation


class ExchangeCorrelation(Term):
    def __init__(
        self, functional: str, space: FieldSpace, potentials: dict[str, Potential]
    ) -> None:
        self._functional = functional
        self._space = space
        self._core = AtomicField(space, potentials, Potential.core)

    def evaluate(self, density_G: Array) -> Evaluated:
        return Evaluated(*self._with_core(density_G))

    def forces(self, density_G: Array) -> Array:
        return self._core.forces(self._with_core(density_G)[1])

    def _with_core(self, density_G: Array) -> tuple[float, Array]:
        return exchange_correlation(self._functional, self._space, density_G + self._core.value_G)
