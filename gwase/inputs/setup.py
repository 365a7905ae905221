"""The keywords of DFT resolved for one structure: everything that is known before any state is computed."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from gwase.crystal.cell import Crystal
from gwase.crystal.kpoints import Grid, Stars
from gwase.crystal.symmetry import Symmetry
from gwase.dft.smearing import Filling
from gwase.dft.system import System
from gwase.errors import GwaseError
from gwase.inputs.structure import as_crystal, as_grid, grid_with_spacing
from gwase.inputs.values import in_hartree
from gwase.parallel.journal import Journal
from gwase.pseudo.choice import choose_functional
from gwase.pseudo.ghosts import find_ghosts
from gwase.pseudo.potential import Potential
from gwase.xc.functionals import lda_potential

_SPACING, _METAL_SPACING = 0.5, 0.3  # of the default grid, in 1/Å


@dataclass(frozen=True, eq=False)
class Setup:
    """`key` holds all that the ground state depends on, and `settings` the same for people."""

    crystal: Crystal
    symmetry: Symmetry
    reduce: bool
    grid: Grid
    cutoff: float
    spinors: int
    filling: Filling
    system: System | None  # None for states read from files
    key: dict[str, Any]
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    def group(self, grid: Grid) -> Symmetry:
        """What may reduce a sum over a grid."""
        return grid.subgroup(self.symmetry) if self.reduce else self.symmetry.trivial()

    def orbits(self, point_ki: Any) -> Stars:
        """Any points, reduced by all that relates their states."""
        return Stars(point_ki, self.symmetry if self.reduce else self.symmetry.trivial())

    @functools.cached_property
    def stars(self) -> Stars:
        return self.orbits(self.grid.points)

    def warn(self, message: str, log: Journal) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
        log.warn(message)


def resolve(
    atoms: Atoms, parameters: dict[str, Any], potentials: dict[str, Potential], imported: bool, log: Journal
) -> Setup:
    """An imported density has the crystal's symmetry, whatever its grid."""
    crystal, symmetry = as_crystal(atoms, parameters["symprec"])
    functional, spinors = choose_functional(potentials, parameters["xc"]), 1 + parameters["soc"]
    warnings = _check_potentials(potentials, parameters)
    cutoff = _cutoff(potentials, parameters["ecut"], warnings)
    electrons, width = sum(potentials[s].charge for s in crystal.symbols), (parameters["smearing"] or 0.0) / Hartree
    if not width and abs(electrons / 2 - round(electrons / 2)) > 1e-6:
        raise GwaseError(
            f"The cell has an odd number of valence electrons ({electrons:g}), so it is a metal. Set smearing, "
            "e.g. 0.1."
        )
    grid = grid_with_spacing(crystal, _METAL_SPACING if width else _SPACING)
    grid = grid if parameters["kpts"] is None else as_grid(parameters["kpts"], atoms)
    kept = symmetry if imported else grid.subgroup(symmetry)
    log.info(f"{atoms.get_chemical_formula('metal')}: space group {symmetry.name}, {electrons:g} valence electrons")
    if len(kept) < len(symmetry):
        log.info(f"  the {grid} grid keeps {len(kept) // 2} of its {len(symmetry) // 2} rotations")
    moved = np.linalg.norm(crystal.position_ai @ crystal.cell * Bohr - atoms.positions, axis=1).max()
    if moved > 1e-6:
        log.info(f"  atoms are moved by up to {moved:.1e} Å to have that symmetry exactly")
    for symbol, potential in potentials.items():
        log.info(f"  {symbol}: {potential.source}, {potential.charge:g} electrons")
    if any(potential.source.startswith("built-in") for potential in potentials.values()):
        log.info("  the built-in potentials are for a first look; use PseudoDojo or your own for production")
    settings = {
        "xc": functional,
        "ecut": cutoff * Hartree,
        "kpts": grid_settings(grid),
        "soc": parameters["soc"],
        "smearing": parameters["smearing"] or None,
        "symmetry": parameters["symmetry"],
        "pseudopotentials": {symbol: potential.source for symbol, potential in potentials.items()},
    }
    key = settings | {
        "pseudopotentials": {symbol: potential.digest for symbol, potential in potentials.items()},
        "symbols": list(crystal.symbols),
        # The user's own numbers: those after symmetrising depend on the machine's rounding.
        "cell": (atoms.cell.array.round(10) + 0.0).tolist(),
        "positions": (atoms.positions.round(10) + 0.0).tolist(),
        "ecut": round(cutoff, 9),
        "symprec": parameters["symprec"],
        "imported": imported,
    }
    for warning in warnings:
        log.warn(warning)
    system = System(crystal, kept, potentials, functional, cutoff, spinors)
    filling = Filling(electrons, 2 // spinors, width)
    return Setup(crystal, kept, parameters["symmetry"], grid, cutoff, spinors, filling, system, key, settings, warnings)


def grid_settings(grid: Grid) -> Any:
    """The value of `kpts` that gives this grid."""
    return {"size": list(grid.size), "shift": list(grid.shift)} if any(grid.shift) else list(grid.size)


def _cutoff(potentials: dict[str, Potential], ecut: float | str | None, warnings: list[str]) -> float:
    hints = {symbol: potential.cutoff_hint for symbol, potential in potentials.items() if potential.cutoff_hint}
    if ecut is None:
        for symbol in potentials.keys() - hints.keys():
            raise GwaseError(
                f"{potentials[symbol].source} recommends no cutoff, and has no .djrepo file beside it. Set ecut, in eV."
            )
        return max(hints.values())
    cutoff = in_hartree(ecut)
    if hints and cutoff < 0.4 * max(hints.values()):
        hardest = max(hints, key=lambda symbol: hints[symbol])
        warnings.append(
            f"ecut = {cutoff * Hartree:.0f} eV is far below the {hints[hardest] * Hartree:.0f} eV that suits the "
            "potential "
            f'of {hardest}. If Ry or Hartree was meant, write it with its unit, like "90 Ry".'
        )
    return cutoff


def _check_potentials(potentials: dict[str, Potential], parameters: dict[str, Any]) -> list[str]:
    warnings = []
    scalar = [potential.source for potential in potentials.values() if not potential.relativistic]
    if parameters["soc"] and len(scalar) == len(potentials):
        raise GwaseError(f"{scalar[0]} has no spin-orbit terms. Use fully relativistic potentials, or set soc=False.")
    if parameters["soc"] and scalar:
        warnings.append(f"No spin-orbit coupling comes from the scalar potentials {', '.join(scalar)}.")
    for potential in potentials.values():
        for l, energy in _ghosts(potential)[:1]:
            level = f"{'spdf'[l]} level at {energy * Hartree:.0f} eV"
            found = f"{potential.source} has a ghost state: a spurious {level} in the atom."
            if not parameters["allow_ghosts"]:
                raise GwaseError(f"{found} It would give a false band. Use another potential.")
            warnings.append(found)
    return warnings


@functools.lru_cache(maxsize=64)
def _ghosts(potential: Potential) -> list[tuple[int, float]]:
    return find_ghosts(potential, lda_potential)
