"""The first density of an iteration, from that of a like crystal."""

from dataclasses import dataclass, replace

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field
from gwase.crystal.symmetry.operations import Magnetism
from gwase.dft.scf.density import Density
from gwase.dft.system import System


@dataclass(frozen=True, eq=False)
class Bonding:
    """The electrons that a crystal has beyond those of its free atoms, as a field per cell.

    They change little with the k-grid, or when the atoms move.
    """

    crystal: Crystal
    charge_a: Array
    electrons: Field

    @classmethod
    def of(cls, system: System, density: Density) -> "Bonding":
        beyond_G = (density.charge_G - system.atomic_density().charge_G) * system.crystal.volume
        beyond_G[0] = 0
        return cls(system.crystal, system.charge_a, system.space.field(beyond_G))

    def guess(self, system: System) -> Density | None:
        """The free atoms of another system plus these electrons, or None if it is unlike this one.

        Moments and Hubbard shells may have several states, which must not depend on earlier runs.
        Ions with other shells in their valence bond with other electrons.
        """
        if (
            system.magnetism is not Magnetism.NONE
            or system.shells
            or not self.crystal.is_near(system.crystal)
            or (self.charge_a != system.charge_a).any()
        ):
            return None
        atoms = system.atomic_density()
        beyond_G = self.electrons.at(system.space.miller_Gi) / system.crystal.volume
        return replace(atoms, charge_G=atoms.charge_G + beyond_G)
