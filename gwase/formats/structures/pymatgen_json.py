"""pymatgen's JSON: a Structure, or an entry or document that holds one.

pymatgen's own decoder imports whatever classes a file names, so the fields are read here as plain
data. Faults raise ValueError, KeyError or TypeError.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from gwase.errors import GwaseError
from gwase.formats.structures.statements import NOISE, Statements
from gwase.inputs.layers import PERIODIC
from gwase.inputs.structure import DOUBTS, as_atoms

# Where the documents of the Materials Project and atomate keep the result of a run.
_RESULT = ("structure", "final_structure", "output", "entry", "data")
_SITE_PROPERTIES = ("magmom", "final_magmom", "charge")


def is_pymatgen_json(text: str) -> bool:
    return bool(re.search(r'"sites"\s*+:\s*+\[', text)) and '"species"' in text


def read_pymatgen_json(text: str, file: Path, most_atoms: int) -> tuple[Atoms, Statements]:
    holders = _path_to_structure(json.loads(text))
    if not holders:
        raise ValueError("it holds no Structure with a lattice and sites")
    if not 0 < len(holders[-1]["sites"]) <= most_atoms:
        raise ValueError(f"its structure must have 1 to {most_atoms} sites")
    atoms = as_atoms(_structure(holders[-1]))
    stated = Statements(atoms.arrays.get("initial_magmoms"))
    if DOUBTS in atoms.info:
        stated.doubts.append(atoms.info.pop(DOUBTS).removeprefix("The structure ").rstrip("."))
    atoms.info = {key: value for key, value in atoms.info.items() if value}
    for table in _settings(holders):
        if isinstance(total := table.get("total_magnetization"), int | float):
            stated.total_moment("total_magnetization", total)
        if isinstance(shells := table.get("hubbards"), dict) and any(shells.values()):
            stated.hubbard("hubbards", shells)
    stated.doubts = list(dict.fromkeys(stated.doubts))
    return atoms, stated


def _path_to_structure(node: Any) -> list[dict[str, Any]]:
    """The tables from the top down to a structure: that of the result, or else the last."""
    if isinstance(node, list):
        return next(filter(None, map(_path_to_structure, reversed(node))), [])
    if not isinstance(node, dict):
        return []
    if "lattice" in node and "sites" in node:
        return [node]
    keys = dict.fromkeys([*(key for key in _RESULT if key in node), *reversed(node)])
    below = _path_to_structure([node[key] for key in reversed(keys)])
    return [node, *below] if below else []


def _settings(holders: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for holder in holders:
        tables = (holder, *map(holder.get, ("parameters", "input", "data", "properties")))
        yield from (table for table in tables if isinstance(table, dict))


def _structure(given: dict[str, Any]) -> Any:
    from pymatgen.core import Lattice, Structure

    sites = given["sites"]
    cell = np.array(_plain(given["lattice"]["matrix"]), float)
    fractional = all("abc" in site for site in sites)
    structure = Structure(
        Lattice(cell, tuple(given["lattice"].get("pbc", (True, True, True)))),
        [{_species(x): float(x.get("occu", 1)) for x in site["species"]} for site in sites],
        np.array([_plain(site["abc" if fractional else "xyz"]) for site in sites], float),
        coords_are_cartesian=not fractional,
        properties={PERIODIC: (given.get("properties") or {}).get(PERIODIC)},
    )
    for site, listed in zip(structure, sites):
        properties = listed.get("properties") or {}
        site.properties = {x: _plain(properties[x]) for x in _SITE_PROPERTIES if x in properties}
    # Without a charge of its own, a Structure writes the sum of its oxidation states.
    if abs((charge := float(given.get("charge") or 0)) - structure.charge) > NOISE:
        Statements().charge("The field charge", charge)
    return structure


def _species(given: dict[str, Any]) -> Any:
    from pymatgen.core import Element, Species

    symbol = given["element"]
    if not re.fullmatch("[A-Z][a-z]?", symbol) or not Element.is_valid_symbol(symbol):
        raise GwaseError(f"The species {symbol[:20]!r} is no element. Remove or replace its sites.")
    spin = given.get("spin", (given.get("properties") or {}).get("spin"))
    return Species(symbol, float(given.get("oxidation_state") or 0), spin=spin)


def _plain(value: Any) -> Any:
    """Numbers and lists from the forms in which monty writes an array, and pymatgen a Magmom."""
    from pymatgen.electronic_structure.core import Magmom

    if isinstance(value, dict) and "moment" in value:
        return Magmom(_plain(value["moment"]), _plain(value.get("saxis", (0, 0, 1))))
    return value["data"] if isinstance(value, dict) else value
