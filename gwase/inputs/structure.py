"""From users' structures and grids to checked ones."""

from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets
from ase.data import atomic_numbers
from ase.units import Bohr
from scipy.spatial import KDTree

from gwase.arrays import Array
from gwase.crystal.cell import Crystal, shortest_basis
from gwase.crystal.symmetry.fractions import most_symmetric_reading
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.symmetry.space_group import find_symmetry
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.formats.structures.statements import NOISE, Statements
from gwase.inputs.layers import PERIODIC, open_axis, with_layer_cell
from gwase.inputs.magnetism import has_stated_moments, moment_vectors
from gwase.inputs.values import MOST_KPOINTS

MOST_ATOMS = 1000
DOUBTS = "gwase_warnings"  # the entry of Atoms.info with doubts about how a file was read
_CLOSEST = 0.5  # Å
_DISORDER = (
    "The structure has partial occupancies. Build an ordered cell, with one atom on every site."
)


def as_atoms(structure: Any) -> Atoms:
    """Atoms as they are, and a pymatgen Structure converted, without the calculator it may have."""
    if isinstance(structure, Atoms):
        return structure
    if not hasattr(structure, "is_ordered") or not hasattr(structure, "lattice"):
        raise GwaseError(
            f"Expected ASE Atoms or a pymatgen Structure, not {type(structure).__name__}."
        )
    if not structure.is_ordered:
        raise GwaseError(_DISORDER)
    # Its public `charge` would be the sum of oxidation states, which are only labels.
    _require_neutral(getattr(structure, "_charge", None) or 0)
    atoms = Atoms(
        [atomic_numbers.get(site.specie.symbol, 0) for site in structure],
        structure.cart_coords,
        cell=structure.lattice.matrix,
        pbc=structure.pbc,
    )
    stated = Statements(_moment(structure, "magmom"), _moment(structure, "final_magmom"))
    stated.give_moments(atoms)
    if stated.doubts:
        atoms.info[DOUBTS] = f"The structure {stated.doubts[0]}."
    atoms.info[PERIODIC] = bool(getattr(structure, "properties", {}).get(PERIODIC))
    if "charge" in structure.site_properties:
        atoms.set_initial_charges([x or 0 for x in structure.site_properties["charge"]])
    return atoms


def fingerprint(atoms: Atoms) -> list[Any]:
    """Changes with anything about the structure that gwase reads."""
    arrays = (
        atoms.cell.array,
        atoms.positions,
        atoms.numbers,
        atoms.pbc,
        atoms.get_initial_magnetic_moments(),
    )
    stated = (has_stated_moments(atoms), bool(atoms.info.get(PERIODIC)))
    return [*(x.tobytes() for x in arrays), _net_charge(atoms), *stated]


def check_atoms(atoms: Atoms) -> None:
    if not 0 < len(atoms) <= MOST_ATOMS or not atoms.numbers.all():
        raise GwaseError(
            f"The structure must hold 1 to {MOST_ATOMS} atoms of real elements, and has "
            f"{atoms.symbols or 'none'}."
        )
    if not (np.isfinite(atoms.cell.array).all() and np.isfinite(atoms.positions).all()):
        raise GwaseError(
            "The cell or the positions hold NaN or infinity. Check how the structure was made."
        )
    atoms = with_layer_cell(atoms)
    if atoms.pbc.sum() < 2 or atoms.cell.rank < 3 or atoms.cell.volume < 1e-3:
        raise GwaseError(
            "The cell is not periodic in two or three directions, and wires and molecules are not "
            "supported. Give independent lattice vectors, with pbc=True for a crystal, or like "
            "pbc=(True, True, False) for a layer."
        )
    moment_vectors(atoms)
    _require_neutral(_net_charge(atoms))
    if _is_disordered(atoms):
        raise GwaseError(_DISORDER)
    if max(atoms.cell.lengths().max(), abs(atoms.positions).max() / 1e3) > 1e3:
        raise GwaseError(
            "The cell is over 1000 Å long, or atoms lie far outside it. Lengths are in Å."
        )
    a, b, distance = _closest_pair(atoms)
    if distance < _CLOSEST:
        raise GwaseError(
            f"Atoms {a} ({atoms.symbols[a]}) and {b} ({atoms.symbols[b]}) overlap: they are "
            f"{distance:.3f} Å apart. Remove the duplicate, or check that lengths are in "
            "Å."
        )


def _closest_pair(atoms: Atoms) -> tuple[int, int, float]:
    """The two atoms that are closest in the periodic crystal, and their distance."""
    cell = shortest_basis(atoms.cell.array)[0]
    inside_ai = atoms.positions @ np.linalg.inv(cell) % 1
    image_xc = (np.array(list(product((0, -1, 1), repeat=3)))[:, None] + inside_ai) @ cell
    distance_a2, index_a2 = KDTree(image_xc.reshape(-1, 3)).query(image_xc[0], 2)
    a = int(distance_a2[:, 1].round(9).argmin())
    other = index_a2[a, int(index_a2[a, 1] != a)] % len(atoms)
    return min(a, other), max(a, other), distance_a2[a, 1]


def as_crystal(atoms: Atoms, symprec: float) -> tuple[Crystal, Symmetry]:
    """The user's own cell, with its exact symmetry."""
    check_atoms(atoms)
    atoms = with_layer_cell(atoms)
    position_ai = atoms.get_scaled_positions(wrap=False)
    given = Crystal(atoms.cell.array / Bohr, tuple(atoms.symbols), position_ai, open_axis(atoms))
    tolerance = symprec / Bohr
    return find_symmetry(given, tolerance, most_symmetric_reading(given, tolerance))


def as_grid(kpts: Any, atoms: Atoms) -> Grid:
    """A dictionary is read as ASE reads it, or moved from Γ by its "shift".

    A list is Γ-centred, and so is a patch unless it says otherwise.
    """
    grid = _grid_of_options(kpts, atoms) if isinstance(kpts, dict) else Grid(tuple(kpts))
    axis = open_axis(atoms)
    if axis is not None and grid.size[axis] > 1:
        raise GwaseError(
            f"kpts has {grid.size[axis]} points along the open axis {'abc'[axis]} of the layer. "
            "Give it 1 there."
        )
    return Grid(grid.size, tuple(0.0 if i == axis else x for i, x in enumerate(grid.shift)))


def _grid_of_options(kpts: dict[str, Any], atoms: Atoms) -> Grid:
    options = {key: value for key, value in kpts.items() if key not in ("shift", "window")}
    if "window" in kpts:
        options.setdefault("gamma", True)
    size, offset = (np.array(x) for x in kpts2sizeandoffsets(atoms=atoms, **options))
    if size.prod(dtype=float) > MOST_KPOINTS and "window" not in kpts:
        raise GwaseError(f"kpts gives more than {MOST_KPOINTS} points. Lower the density.")
    shift = np.array(kpts["shift"]) if "shift" in kpts else (1 - size) / 2 + offset * size
    return Grid(tuple(size.tolist()), tuple((shift.round(9) % 1).tolist()))


def grid_with_spacing(crystal: Crystal, spacing: float) -> Grid:
    """Γ-centred, with steps of at most `spacing` in 1/Å."""
    lengths = np.linalg.norm(crystal.reciprocal, axis=1) / Bohr
    size_i = np.ceil(crystal.periodic_i * lengths / spacing - 0.05).clip(1).astype(int)
    return Grid(tuple(size_i.tolist()))


def layer_grid(crystal: Crystal, spacing: float) -> Grid:
    """The same with sizes that hold the corners of the zone, where many layers have a gap."""
    size_i = np.array(grid_with_spacing(crystal, spacing).size)
    period = 3 if is_hexagonal(crystal) else 2
    return Grid(tuple(np.where(size_i > 1, -(-size_i // period) * period, 1).tolist()))


def is_hexagonal(crystal: Crystal) -> bool:
    """Whether the lattice of a layer is, to a strain of 2%."""
    a, b = shortest_basis(crystal.cell[crystal.periodic_i])[0]
    length_j = np.sort(np.linalg.norm([a, b, a + b, a - b], axis=1))
    return bool(length_j[2] < 1.02 * length_j[0])


def _moment(structure: Any, name: str) -> Array | None:
    """The site property of pymatgen with this name. For "magmom", the spin of a species serves too.

    The moments are numbers if all lie along z, and else vectors.
    """
    moment_ac = np.zeros((len(structure), 3))
    for moment_c, site in zip(moment_ac, structure):
        given = site.properties.get(name)
        if given is None:
            given = (name == "magmom" and getattr(site.specie, "spin", None)) or 0
        given = np.array(getattr(given, "global_moment", given), float)
        moment_c[:] = given if given.ndim else (0, 0, given)
    if not moment_ac.any() and name not in structure.site_properties:
        return None
    return moment_ac if moment_ac[:, :2].any() else moment_ac[:, 2]


def _net_charge(atoms: Atoms) -> float:
    """ASE's calculators take it from the initial charges, or from `info`."""
    noted = atoms.info.get("charge")
    if isinstance(noted, Real) and noted:
        return float(noted)
    return float(atoms.get_initial_charges().sum())


def _require_neutral(charge: float) -> None:
    if not abs(charge) <= NOISE:
        raise GwaseError(
            f"The structure is charged ({charge:+.3g} e), and only neutral cells are supported. "
            "Remove its charges if they are only labels."
        )


def _is_disordered(atoms: Atoms) -> bool:
    """By the occupancies that ASE's readers keep. A CIF's placeholder stands for 1."""
    sites = list(atoms.info.get("occupancy", {}).values())
    shares = [x for site in sites for x in site.values() if x not in (".", "?")]
    shares += list(atoms.arrays.get("occupancy", ()))
    return any(len(site) > 1 for site in sites) or any(abs(float(x) - 1) > 1e-3 for x in shares)
