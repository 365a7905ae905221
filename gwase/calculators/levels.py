"""What the three calculators tell of their levels: ASE's methods for bands, and the DOS."""

from abc import abstractmethod

import numpy as np
from ase.units import Hartree
from numpy.typing import ArrayLike

from gwase.analysis.density_of_states import (
    band_edges,
    band_edges_by_spin,
    density_of_states,
    energy_range,
)
from gwase.arrays import Array
from gwase.calculators.annotations import Energy
from gwase.calculators.base import Chained, computes
from gwase.calculators.links.bse import BSELink
from gwase.calculators.links.dft import DFTLink
from gwase.calculators.links.gw import GWLink
from gwase.crystal.zone.first_zone import shortest_vectors
from gwase.errors import GwaseError
from gwase.inputs.layers import open_axis, require_in_plane
from gwase.results import DensityOfStates
from gwase.workflow.gw.listed import ListedBands
from gwase.workflow.stage import Doubts


class WithLevels(Chained):
    """A calculator of the chain with levels on a grid of k-points."""

    def get_spin_polarized(self) -> bool:
        """Whether there are two spin channels, as in a magnet with soc=False."""
        return self.get_number_of_spins() == 2

    def get_number_of_spins(self) -> int:
        """2 in a magnet with soc=False. Else 1, since a band is a spinor or holds both spins."""
        dft = self.link.dft
        return 1 if dft.structure is None else dft.expected_stage().setup.channels

    def get_number_of_bands(self) -> int:
        """How many levels `get_eigenvalues` gives."""
        return self._levels(None)[1].shape[2]

    def get_bz_k_points(self) -> Array:
        """The fractional points of the grid: that of the density on DFT, and else that of GW."""
        return self._of_the_bands.stars().point_ki[self._order_of_ase()]

    def get_bz_to_ibz_map(self) -> Array:
        """For each point of the grid, the number of its irreducible one."""
        return self._of_the_bands.stars().star_k[self._order_of_ase()]

    def get_ibz_k_points(self) -> Array:
        """The fractional irreducible points of the grid, and then any band edges between them."""
        return np.vstack(
            [self._of_the_bands.stars().irreducible_pi, self._of_the_bands.edge_points()]
        )

    def get_k_point_weights(self) -> Array:
        """The weights of those points, which add up to 1. A band edge off the grid has none."""
        return np.append(
            self._of_the_bands.stars().weight_p, np.zeros(len(self._of_the_bands.edge_points()))
        )

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        """The levels at an irreducible point in eV, in rising order. GW's are quasiparticles.

        Args:
            kpt: the number of an irreducible point
            spin: 0 for up or 1 for down, in a magnet with soc=False
        """
        energy_spn = self._levels()[1]
        count = energy_spn.shape[1]
        if not -count <= kpt < count:
            raise GwaseError(f"There is no point {kpt} among the {count} of get_ibz_k_points().")
        return energy_spn[self._channel(spin) if len(energy_spn) == 2 else 0, kpt] * Hartree

    @abstractmethod
    def get_fermi_level(self) -> float:
        """The Fermi level in eV. It is the middle of the gap in an insulator."""

    @computes
    def get_vacuum_levels(self) -> tuple[float, float]:
        """The potential far below a layer and far above it along its open axis, in eV."""
        levels = (
            self._vacuum_levels() if self.link.dft.expected_stage().setup.crystal.layer else None
        )
        if levels is None:
            raise GwaseError(
                "Only a layer has vacuum levels, and only with its potentials. Make one axis open, "
                "like pbc=(True, True, False)."
            )
        return levels

    @computes
    def dos(self, energies: ArrayLike | None = None, width: Energy = 0.1) -> DensityOfStates:
        """The density of states from the calculator's grid, up to where its bands end.

        Unlike ase.dft.DOS, this counts a spinor band once.

        Args:
            energies: in eV; by default steps of a fifth of the width over all bands, but in GW not
                over shells that lie over 25 eV below the valence top
            width: the standard deviation of the Gaussians in eV
        """
        width = float(width)
        lowest = None if energies is None else (np.min(energies) - 5 * width) / Hartree
        doubts, energy_spn = self._levels(lowest)
        energy_spn = energy_spn * Hartree
        merged_pn = np.sort(np.hstack(list(energy_spn)), axis=1)
        energies = (
            energy_range(np.vstack(list(energy_spn)), width) if energies is None else energies
        )
        energy_w = np.asarray(energies)
        warnings = self.link.runner().warnings(*doubts)
        complete = energy_spn[..., -1].min()
        if energy_w.max() > complete:
            warnings += (f"The density of states lacks bands above {complete:.2f} eV.",)
        weight_p = self.link.dft.setup.filling.capacity * self._weights_with_the_edges()
        density_sw = np.array([density_of_states(x, weight_p, energy_w, width) for x in energy_spn])
        fermi = self.get_fermi_level()
        edges = band_edges(merged_pn, self._of_the_bands.occupations().filled)
        is_split = len(energy_spn) == 2
        edge_s2 = band_edges_by_spin(energy_spn, sum(edges) / 2 if edges else fermi, not edges)
        return DensityOfStates(
            energies=energy_w,
            densities=density_sw.sum(axis=0),
            spin_densities=density_sw if is_split else None,
            fermi_level=fermi,
            band_edges=edges,
            spin_band_edges=edge_s2 if is_split else None,
            **self._about(warnings, width=width),
        )

    @property
    def _of_the_bands(self) -> DFTLink | GWLink:
        """The link whose levels it has. Those of a BSE are the quasiparticles."""
        return self.link.gw if isinstance(self.link, BSELink) else self.link

    def _points(self, name: str, kpts: ArrayLike) -> Array:
        """Parsed k-points as [k, 3], which in a layer must lie in its plane."""
        point_ki = np.atleast_2d(kpts)
        require_in_plane(point_ki, open_axis(self._atoms), name)
        return point_ki

    def _vacuum_levels(self) -> tuple[float, float] | None:
        levels = self.link.runner().get(self._of_the_bands.final_field()).vacuum_levels
        return None if levels is None else (levels[0] * Hartree, levels[1] * Hartree)

    @abstractmethod
    def _levels(self, lowest: float | None = -np.inf) -> tuple[Doubts, Array]:
        """The levels [channel, irreducible point, band] in Hartree, with the doubts about them.

        Deep shells below the energy `lowest`, or all if that is None, may be `LEFT_OUT`.
        """

    def _weights_with_the_edges(self) -> Array:
        """Each band edge off the grid takes half the weight of the nearest irreducible point."""
        stars = self._of_the_bands.stars()
        crystal = self.link.dft.setup.crystal
        weight_p = stars.weight_p.tolist()
        for k in self._of_the_bands.edge_points():
            apart_kc = shortest_vectors(stars.point_ki - k, crystal) @ crystal.reciprocal
            nearest = stars.star_k[np.linalg.norm(apart_kc, axis=1).argmin()]
            weight_p[nearest] /= 2
            weight_p.append(weight_p[nearest])
        return np.array(weight_p)

    def _order_of_ase(self) -> Array:
        """ASE recognises a grid only if its coordinates rise, the last one fastest."""
        return np.lexsort(self._of_the_bands.stars().point_ki.round(9).T[::-1])

    def _channel(self, spin: int) -> int:
        """A scalar band without magnetism holds both spins."""
        setup = self.link.dft.expected_stage().setup
        if spin and setup.channels == 1 and setup.spinors == 2:
            raise GwaseError(
                "Spinor bands have no spin index. Leave out spin, and see the spin of a band "
                "structure."
            )
        return spin if setup.channels == 2 else 0

    def _listed(self, point_ki: Array, band_n: Array) -> ListedBands:
        link = self._of_the_bands
        return ListedBands(link.runner(), link.dft.stage(), link.final_field(), point_ki, band_n)
