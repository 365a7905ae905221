"""The growing bases and grids through which the search for an accuracy climbs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.crystal.zone.kpoints import Grid
from gwase.inputs.basis import Basis
from gwase.inputs.setup import Setup
from gwase.inputs.structure import grid_with_spacing, is_hexagonal, layer_grid

FIRST_RUNS = 3  # the runs that each series starts with: the fewest that test its law
_FIRST_CUTOFF = 65 / Hartree
_GROWTH = 1.55  # of the number of plane waves from one basis to the next
_FIRST_SPACING = 0.55  # 1/Å
_MOST_GRIDS = 8  # a series that has not settled by then is noise, as that of a metal can be
_USABLE_STATES = 0.8  # of a basis of plane waves, whose highest states are not the crystal's


@dataclass(frozen=True, eq=False)
class GrowingSettings:
    """The series of grids and bases. Keywords that the user has set keep their `fixed` values."""

    setup: Setup
    parameters: Mapping[str, Any]
    fixed: Basis

    @property
    def set_keywords(self) -> list[str]:
        return [x for x in ("kpts", "ecut_screening", "nbands") if self.parameters[x] is not None]

    @property
    def grid_is_fixed(self) -> bool:
        return "kpts" in self.set_keywords

    @property
    def basis_is_fixed(self) -> bool:
        return {"ecut_screening", "nbands"} <= set(self.set_keywords)

    @property
    def basis_is_open(self) -> bool:
        return not {"ecut_screening", "nbands"} & set(self.set_keywords)

    def fewest_grids(self, metal: bool) -> int:
        """The grids that every search runs. Two will do where the sums over k are refined."""
        return FIRST_RUNS if metal or self._has_plain_sums else 2

    @property
    def _has_plain_sums(self) -> bool:
        return self.parameters["coulomb_average"] == "head" or bool(self.parameters["q0_direction"])

    def coarse_grid(self, metal: bool) -> Grid | None:
        """The smallest grid with the points that all others share, if the largest bases may use it.

        Plain sums and Fermi surfaces are too rough on it.
        """
        if metal or self._has_plain_sums or self.grid_is_fixed:
            return None
        coarse = self._grid(self._step)
        return coarse if 2 * len(coarse) <= len(next(self.grids())) else None

    def grids(self) -> Iterator[Grid]:
        """Yield ever finer grids.

        Their size along the longest axis is a multiple of `_step`.
        """
        if self.grid_is_fixed:
            yield self.fixed.grid
            return
        crystal = self.setup.crystal
        if crystal.layer is None:
            first = 2 * max(1, round(self._longest / _FIRST_SPACING / 2))
        else:
            first = max(layer_grid(crystal, _FIRST_SPACING).size)
        yield from map(self._grid, islice(count(first, self._step), _MOST_GRIDS))

    @property
    def _step(self) -> int:
        """With it, all grids hold the zone boundary, or the corners of a hexagonal layer's zone."""
        crystal = self.setup.crystal
        return 3 if crystal.layer is not None and is_hexagonal(crystal) else 2

    @property
    def _longest(self) -> float:
        """The longest reciprocal lattice vector along a periodic axis, in 1/Å."""
        crystal = self.setup.crystal
        return float(np.linalg.norm(crystal.reciprocal[crystal.periodic_i], axis=1).max() / Bohr)

    def _grid(self, size: int) -> Grid:
        crystal = self.setup.crystal
        with_spacing = grid_with_spacing if crystal.layer is None else layer_grid
        return with_spacing(crystal, self._longest / size)

    def grid_sizes(self, grids: list[Grid]) -> Array:
        """The variable in whose inverse the gaps are extrapolated.

        Plain sums in a layer miss a part of its 1/q that goes with the step of the grid.
        """
        plain_layer = self.setup.crystal.layer and self.parameters["coulomb_average"] == "head"
        return np.array([len(grid) for grid in grids], float) ** (0.5 if plain_layer else 1)

    def bases(self, grid: Grid) -> Iterator[Basis]:
        """Yield ever larger bases on one grid.

        Each has as many empty bands as its cutoff holds plane waves, so that the error goes as 1/N.
        """
        setup = self.setup
        # Low enough for three bases to fit below the cutoff of the states.
        first = min(_FIRST_CUTOFF, 0.75 * setup.cutoff / _GROWTH ** (4 / 3))
        for step in count():
            cutoff = round(first * _GROWTH ** (2 * step / 3) * Hartree) / Hartree
            empty = max(2 + step, round(setup.crystal.sphere_size(cutoff)))
            given = setup.channels * (self.parameters["nbands"] or 0)
            nbands = given or setup.whole_channels(setup.filling.bands + setup.spinors * empty)
            too_many = (
                "nbands" not in self.set_keywords and nbands > _USABLE_STATES * setup.sizes.order
            )
            if step and (self.basis_is_fixed or cutoff > setup.cutoff or too_many):
                return
            yield Basis(
                grid, self.fixed.cutoff if "ecut_screening" in self.set_keywords else cutoff, nbands
            )

    def basis_sizes(self, bases: list[Basis]) -> Array:
        """The variable in whose inverse the gaps are extrapolated."""
        if "nbands" in self.set_keywords:
            return np.array([self.setup.crystal.sphere_size(basis.cutoff) for basis in bases])
        return np.array([basis.nbands for basis in bases], float)
