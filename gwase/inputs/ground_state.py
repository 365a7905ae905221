"""From a structure and the keywords of DFT to a checked setup."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree

from gwase.crystal.symmetry.space_group import nearly_symmetric, noise
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.inputs.layers import open_axis, vacuum_warnings, with_layer_cell
from gwase.inputs.magnetism import hubbard_shells, initial_moments, is_magnetic
from gwase.inputs.setup import Imported, KohnShamSetup
from gwase.inputs.structure import as_grid, check_atoms, grid_with_spacing, layer_grid
from gwase.inputs.values import in_hartree
from gwase.parallel.log import Log
from gwase.pseudo.choice import choose_functional
from gwase.pseudo.ghosts import find_ghosts
from gwase.pseudo.potential import Potential, Provenance

_SMEARING = 0.1  # eV, which a metal gets by default
# Of the default grid, in 1/Å.
_SPACING = 0.5
_LAYER_SPACING = 0.4
_SMEARED_SPACING = 0.3
# From this atomic number on, spin-orbit coupling splits the valence shell by over 0.1 eV.
_HEAVY = 31
_SUSPECT_CUTOFF = 0.4  # of the recommended one; Ry for eV would be 0.07
_LOW_CUTOFF = 0.9  # of that of a default potential


def resolve(
    atoms: Atoms,
    parameters: Mapping[str, Any],
    potentials: dict[str, Potential],
    doubts: list[str],
    log: Log,
    imported: Imported = None,
    left_as_they_are: bool = False,
) -> KohnShamSetup:
    """With `left_as_they_are`, the potentials are another code's choice and may be scalar."""
    check_atoms(atoms)
    atoms = with_layer_cell(atoms)
    functional = choose_functional(potentials, parameters["xc"])
    warnings = doubts + _check_potentials(atoms, potentials, parameters, left_as_they_are)
    cutoff = _cutoff(potentials, parameters["ecut"], warnings)
    setup = KohnShamSetup(
        symbols=tuple(atoms.symbols),
        cell=atoms.cell.array.copy(),
        positions=atoms.positions.copy(),
        symprec=parameters["symprec"],
        potentials=potentials,
        functional=functional,
        cutoff=cutoff,
        grid=as_grid(parameters["kpts"] or (1, 1, 1), atoms),
        soc=parameters["soc"],
        smearing=parameters["smearing"] or None,
        reduce=parameters["symmetry"],
        imported=imported,
        open_axis=open_axis(atoms),
        moments=initial_moments(atoms, potentials, parameters["soc"]),
        hubbard=hubbard_shells(parameters["hubbard"], potentials),
    )
    setup = replace(setup, warnings=(*warnings, *vacuum_warnings(setup.crystal)))
    if setup.smearing is None and setup.filling.has_odd_count:
        if parameters["smearing"] is not None:
            raise GwaseError(
                f"The cell has an odd number of valence electrons ({setup.filling.electrons:g}), "
                "so it is a metal. Leave out smearing, or set it, e.g. to 0.1."
            )
        setup = replace(setup, smearing=_SMEARING)
    if parameters["kpts"] is None:
        setup = replace(setup, grid=default_grid(setup))
    _describe(setup, atoms, log)
    return setup


def as_a_metal(setup: KohnShamSetup, keeps_its_grid: bool) -> KohnShamSetup:
    """The same with the default smearing, and with the finer default grid of a metal."""
    smeared = replace(setup, smearing=_SMEARING, gw_grid=None)
    return smeared if keeps_its_grid else replace(smeared, grid=default_grid(smeared))


def default_grid(setup: KohnShamSetup) -> Grid:
    if setup.crystal.layer is not None:
        return layer_grid(setup.crystal, _SMEARED_SPACING if setup.smearing else _LAYER_SPACING)
    return grid_with_spacing(setup.crystal, _SMEARED_SPACING if setup.smearing else _SPACING)


def _describe(setup: KohnShamSetup, atoms: Atoms, log: Log) -> None:
    log.info(
        f"{atoms.get_chemical_formula('metal')}: space group {setup.space_group.name}, "
        f"{setup.filling.electrons:g} valence electrons"
    )
    if distance := noise(setup.crystal):
        ideal = nearly_symmetric(setup.crystal, setup.space_group)[1]
        log.info(
            f"  it is {distance * Bohr:.4f} Å from {ideal.name}; symprec=0.01 takes that "
            "symmetry, and saves time"
        )
    if layer := setup.crystal.layer:
        log.info(
            f"  a layer {layer.thickness * Bohr:.2f} Å thick in a cell {layer.height * Bohr:.2f} Å "
            f"high, open along {'abc'[layer.axis]}"
        )
    if (parent := setup.space_group.parent) is not None:
        log.info(
            f"  a magnet with {'spinors' if setup.soc else 'two spins'}, whose moments keep "
            f"{len(setup.space_group)} of the {len(parent)} operations with time reversal"
        )
    for symbol, shell in (setup.hubbard or {}).items():
        log.info(f"  U = {shell.u * Hartree:g} eV on the {shell.orbital.name} shell of {symbol}")
    kept = len(setup.symmetry.rotations)
    whole = len(setup.space_group.rotations)
    if kept < whole:
        log.info(f"  the {setup.grid} grid keeps {kept} of its {whole} rotations")
    position_ac = setup.crystal.position_ai @ setup.crystal.cell * Bohr
    moved = np.linalg.norm(position_ac - atoms.positions, axis=1).max()
    if moved > 1e-6:
        log.info(f"  atoms are moved by up to {moved:.1e} Å to have that symmetry exactly")
    for symbol, potential in setup.potentials.items():
        log.info(f"  {symbol}: {potential.source}, {potential.charge:g} electrons")
    if any(potential.provenance is Provenance.HGH for potential in setup.potentials.values()):
        log.info("  HGH potentials are for a first look; the default ones are more accurate")
    for warning in setup.warnings:
        log.warn(warning)


def _cutoff(
    potentials: dict[str, Potential], ecut: float | str | None, warnings: list[str]
) -> float:
    hints = {symbol: x.cutoff_hint for symbol, x in potentials.items() if x.cutoff_hint}
    if ecut is None:
        for symbol in potentials.keys() - hints.keys():
            raise GwaseError(
                f"{potentials[symbol].source} recommends no cutoff, and no .djrepo file beside it "
                "does. Set ecut, in eV."
            )
        return max(hints.values())
    cutoff = in_hartree(ecut)
    warnings += _low_for_the_default(potentials, cutoff)
    if hints and cutoff < _SUSPECT_CUTOFF * max(hints.values()):
        hardest = max(hints, key=lambda symbol: hints[symbol])
        warnings.append(
            f"ecut = {cutoff * Hartree:.0f} eV is far below the {hints[hardest] * Hartree:.0f} eV "
            f"that suits the potential of {hardest}. If Ry or Hartree was meant, write it with its "
            'unit, like "90 Ry".'
        )
    return cutoff


def _low_for_the_default(potentials: dict[str, Potential], cutoff: float) -> list[str]:
    """A cutoff that is far too low was meant for other potentials, or has the wrong unit."""
    own = [x for x in potentials.values() if x.provenance is Provenance.GENERATED]
    needed, symbol = max(((x.cutoff_hint or 0.0, x.symbol) for x in own), default=(0.0, ""))
    given = f"ecut = {cutoff * Hartree:.0f} eV is"
    need = f"the default potential of {symbol}, which needs {needed * Hartree:.0f} eV."
    if cutoff < _SUSPECT_CUTOFF * needed:
        raise GwaseError(
            f'{given} far too low for {need} Leave ecut out, or set pseudopotentials="hgh" for a '
            'first look. A bare number is in eV; other units are written like "90 Ry".'
        )
    if cutoff < _LOW_CUTOFF * needed:
        return [f"{given} too low for {need} Raise ecut, or leave it out."]
    return []


def _check_potentials(
    atoms: Atoms, potentials: dict[str, Potential], parameters: Mapping[str, Any], imported: bool
) -> list[str]:
    warnings = []
    scalar = [potential.source for potential in potentials.values() if not potential.relativistic]
    # A magnet needs spinors for more than that coupling.
    if parameters["soc"] and len(scalar) == len(potentials) and not is_magnetic(atoms):
        raise GwaseError(
            f"{scalar[0]} has no spin-orbit terms. Use fully relativistic potentials, or set "
            "soc=False."
        )
    heavy = [
        x.source
        for symbol, x in potentials.items()
        if not x.relativistic and atomic_numbers[symbol] >= _HEAVY
    ]
    if parameters["soc"] and heavy and not imported:
        raise GwaseError(
            f"{heavy[0]} has no spin-orbit terms, which matter in so heavy an element. Use a fully "
            "relativistic potential, or set soc=False."
        )
    if parameters["soc"] and scalar:
        warnings.append(
            f"No spin-orbit coupling comes from the scalar potentials {', '.join(scalar)}."
        )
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
    return find_ghosts(potential)
