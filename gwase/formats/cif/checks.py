"""The atoms against all that a CIF says of itself. A check that fails raises Contradiction."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list

from gwase.arrays import Array
from gwase.formats.cif import elements
from gwase.formats.cif.block import Block, Contradiction, to_number
from gwase.formats.cif.operations import Setting
from gwase.formats.cif.sites import Orbit

_SAME_AMOUNT = 0.005  # relative; a formula may say 0.333 for a third
_SAME_VOLUME = 0.01  # relative
_SAME_DENSITY = 0.2  # relative; isotopes change it a little, and a wrong setting by a factor
_SAME_DISTANCE = 0.03  # Å; lists of bonds may be corrected for thermal motion
# Of the sum of the covalent radii. The shortest bonds known, U≡O and Cr≣Cr, have 0.65.
_SHORTEST_BOND = 0.6
_LARGEST_RADIUS = 1.4  # Å; larger atoms are soft, and come much nearer under pressure
_GRAMS_PER_CM3 = 1.66054  # of one atomic mass unit in 1 Å³


@dataclass(frozen=True, eq=False)
class Reading:
    """The crystal that one setting makes of the sites. `orbits` are by row, with any repeats."""

    setting: Setting
    orbits: list[Orbit]
    atoms: Atoms
    exact_ai: Array
    label_a: list[str]

    @cached_property
    def content(self) -> elements.Composition:
        return dict(Counter(self.atoms.symbols))

    @property
    def cells_in_the_tables(self) -> int:
        """3 on rhombohedral axes, for which files may still count in the hexagonal cell."""
        lengths, angles = np.split(self.atoms.cell.cellpar(), 2)
        return 3 if np.ptp(lengths) + np.ptp(angles) < 1e-6 < abs(angles[0] - 90) else 1

    @cached_property
    def closest(self) -> tuple[float, str]:
        """The shortest distance as a share of the two covalent radii, at most 1, and in words."""
        radius_a = np.minimum(covalent_radii[self.atoms.numbers], _LARGEST_RADIUS)
        first_b, second_b, distance_b = neighbor_list("ijd", self.atoms, radius_a.tolist())
        if not len(distance_b):
            return 1.0, ""
        share_b = distance_b / (radius_a[first_b] + radius_a[second_b])
        b = share_b.argmin()
        pair = f"{self.label_a[first_b[b]][:60]} and {self.label_a[second_b[b]][:60]}"
        return float(share_b[b]), f"{pair} are {distance_b[b]:.2f} Å apart"


def check(block: Block, reading: Reading) -> None:
    _volume(block, reading)
    _formula(block, reading)
    _hydrogen(block, reading)
    _multiplicities(block, reading)
    _numbers_in_cell(block, reading)
    share, words = reading.closest
    if share < _SHORTEST_BOND:
        raise Contradiction(f"atoms overlap: {words}")
    _bonds(block, reading)


def density_doubt(block: Block, reading: Reading) -> str | None:
    """The density stands in for Z where that is lacking."""
    if block.number("_cell_formula_units_z") and block.text("_chemical_formula_sum"):
        return None
    stated = block.number("_exptl_crystal_density_diffrn")
    density = _GRAMS_PER_CM3 * reading.atoms.get_masses().sum() / reading.atoms.cell.volume
    if stated and abs(density / stated - 1) > _SAME_DENSITY:
        return f"states a density of {stated:g} g/cm³, but its sites give {density:.2f}"
    return None


def _volume(block: Block, reading: Reading) -> None:
    stated = block.number("_cell_volume")
    volume = reading.atoms.cell.volume
    if stated and abs(volume / stated - 1) > _SAME_VOLUME:
        raise Contradiction(f"its cell has {volume:.2f} Å³, but _cell_volume is {stated:g}")


def _formula(block: Block, reading: Reading) -> None:
    """pymatgen writes the whole cell as the sum formula, and Z for the structural one."""
    summed = elements.compositions(block.text("_chemical_formula_sum"))
    structural = elements.compositions(block.text("_chemical_formula_structural"))
    formulas = summed or structural
    if not formulas:
        return
    content = elements.formula_text(reading.content)
    units = [n for formula in formulas if (n := _units(reading.content, formula))]
    if not units:
        raise Contradiction(
            f"its sites give {content}, but its formula is {elements.formula_text(formulas[0])}"
        )
    stated = block.number("_cell_formula_units_z")
    allowed = [*units, units[0] * reading.cells_in_the_tables]
    allowed += [_units(reading.content, formula) for formula in structural]
    if 1 in units:
        allowed.append(np.gcd.reduce(np.array(list(reading.content.values()), int)))
    if stated and not any(abs(n / stated - 1) < _SAME_AMOUNT for n in allowed):
        raise Contradiction(
            f"its sites give {content}, which is {units[0]:g} formula units, but Z is {stated:g}"
        )


def _units(content: elements.Composition, formula: elements.Composition) -> float:
    """How many times the formula the content is, and 0 if it is something else."""
    if content.keys() != formula.keys():
        return 0
    ratios = [content[element] / amount for element, amount in formula.items()]
    return min(ratios) if max(ratios) < min(ratios) * (1 + _SAME_AMOUNT) else 0


def _hydrogen(block: Block, reading: Reading) -> None:
    """X-rays hardly see it, so older entries only say where it belongs."""
    if "H" in reading.content:
        return
    tags = ("_atom_site_label", "_atom_site_type_symbol", "_atom_site_attached_hydrogens")
    for label, kind, attached in zip_longest(*map(block.column, tags)):
        named = elements.carries_hydrogen(kind or "") or elements.carries_hydrogen(label or "")
        # A formula without hydrogen has passed, and then OH is only a name.
        if to_number(attached, tags[2]) or (named and not block.text("_chemical_formula_sum")):
            raise Contradiction(
                f"the site {(label or kind or '')[:60]} has hydrogen without positions"
            )


def _multiplicities(block: Block, reading: Reading) -> None:
    """SHELXL-97 writes the order of a site's symmetry under the oldest of these tags."""
    rows = [orbit.site.row for orbit in reading.orbits]
    counts = [len(orbit.listed_ai) for orbit in reading.orbits]
    orders = [len(reading.setting.as_set()) // count for count in counts]
    tabulated = [count * reading.cells_in_the_tables for count in counts]
    meanings = {
        "_atom_site_symmetry_multiplicity": (counts, tabulated, orders),
        "_atom_site_site_symmetry_multiplicity": (counts, tabulated),
        "_atom_site_wyckoff_symbol": (counts, tabulated),
        "_atom_site_site_symmetry_order": (orders,),
    }
    for tag, possible in meanings.items():
        column = dict(enumerate(block.column(tag)))
        matches = [re.match(r"[1-9]\d*", column.get(row) or "") for row in rows]
        misses = [
            [i for i, match in enumerate(matches) if match and int(match[0]) != values[i]]
            for values in possible
        ]
        if all(misses):
            i = misses[0][0]
            raise Contradiction(
                f"the site {reading.orbits[i].site.label[:60]} has the multiplicity {counts[i]}, "
                f"but {tag} is {str(column[rows[i]])[:20]}"
            )


def _numbers_in_cell(block: Block, reading: Reading) -> None:
    stated: dict[str | None, float] = {}
    tags = ("_atom_type_symbol", "_atom_type_number_in_cell")
    for kind, text in zip(*map(block.column, tags)):
        element = elements.element_of_type(kind or "")
        stated[element] = stated.get(element, 0) + (to_number(text, tags[1]) or 0)
    for element, number in stated.items():
        found = reading.content.get(element or "", 0)
        if element and number and abs(found / number - 1) > _SAME_AMOUNT:
            raise Contradiction(f"its sites give {found} {element}, but {tags[1]} is {number:g}")


def _bonds(block: Block, reading: Reading) -> None:
    """Each listed length must be that between some two atoms of its sites."""
    labels = Counter(orbit.site.label for orbit in reading.orbits)
    orbits = {x.site.label: x.exact_ai for x in reading.orbits if labels[x.site.label] == 1}
    cell, change = reading.atoms.cell.minkowski_reduce()
    shift_ti = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    tags = ("_geom_bond_atom_site_label_1", "_geom_bond_atom_site_label_2", "_geom_bond_distance")
    for first, second, text in zip(*map(block.column, tags)):
        if first not in orbits or second not in orbits or text is None:
            continue
        stated = to_number(text, tags[2]) or 0
        step_ai = (orbits[second] - orbits[first][0]) @ np.linalg.inv(change) % 1
        length_at = np.linalg.norm((step_ai[:, None] + shift_ti) @ cell.array, axis=2)
        nearest = length_at.flat[abs(length_at - stated).argmin()]
        if abs(nearest - stated) > _SAME_DISTANCE:
            raise Contradiction(
                f"it lists a bond of {stated:g} Å from {first[:60]} to {second[:60]}, but the "
                f"nearest to that in its cell is {nearest:.3f} Å"
            )
