"""From the text of a CIF to its crystal."""

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.fractions import most_symmetric_reading
from gwase.crystal.symmetry.space_group import count_operations, find_symmetry
from gwase.formats.cif.block import Block, Contradiction, read_blocks, to_number
from gwase.formats.cif.checks import Reading, check, density_doubt
from gwase.formats.cif.moments import is_magnetic, magnetic_group, spins_by_row, with_moments
from gwase.formats.cif.operations import Setting, possible_settings, require_group, stated_group
from gwase.formats.cif.sites import Site, distinct, expand, read_sites

_MODULATED = (
    r"_space_group_symop_(magn_)?ssg|_atom_site_moment_fourier"
    r"|_cell_wave_vector|_atom_site_displace"
)
_EXACT = 2e-4  # Å, the default symprec
_ROUGHLY = 0.05  # Å: the symmetry that coordinates of two or three digits still show
# Between two origins that the file allows, bonds decide only if the shortest of one is below this
# share of the covalent radii. Silicon has 1.06, and 0.87 in the wrong origin.
_USUAL_BOND = 0.9
_CLEARLY = 0.1  # and that of the other is larger by this


def read_cif(text: str, most_atoms: int) -> tuple[Atoms, list[str]]:
    """The crystal of the last block that has one, and what had to be assumed in reading it."""
    every = read_blocks(text)
    blocks = [x for x in every if x.tags_like("_atom_site_(fract|cartn)_x$")]
    if not blocks:
        raise Contradiction("it holds no atomic positions")
    block = blocks[-1]
    if block.tags_like(_MODULATED):
        raise Contradiction("it describes a modulated structure, which is not supported")
    cell = _cell(block)
    sites = read_sites(block, cell)
    if is_magnetic(block):
        return _magnet(block, sites, cell, most_atoms), []
    settings = possible_settings(block, cell)
    readings = []
    faults = []
    for setting in settings:
        try:
            readings.append(_checked_reading(block, sites, setting, cell, most_atoms))
        except Contradiction as fault:
            faults.append(f"as {setting.name}, {fault}" if len(settings) > 1 else str(fault))
    if not readings:
        raise Contradiction("; ".join(faults))
    reading, assumed = _choose([x for x in readings if not density_doubt(block, x)] or readings)
    if doubt := density_doubt(block, reading):
        raise Contradiction(f"it {doubt}, and no formula with Z says which is right")
    _require_stated_symmetry(block, reading)
    doubts = [doubt for doubt in (reading.setting.doubt, assumed) if doubt]
    atoms = _on_special_positions(reading)
    if spins := spins_by_row(block):
        kept = distinct(reading.orbits, cell)
        moment_a = [spins.get(orbit.site.row, 0.0) for orbit in kept for _ in orbit.listed_ai]
        atoms.set_initial_magnetic_moments(moment_a)
    elif any(map(is_magnetic, every)):
        doubts.append(
            "has a magnetic structure in another block than its last crystal, which is read "
            "without moments. For the magnet, save its block as a file of its own"
        )
    return atoms, doubts


def _magnet(block: Block, sites: list[Site], cell: Array, most_atoms: int) -> Atoms:
    group = magnetic_group(block)
    require_group(group.setting, cell)
    reading = _checked_reading(block, sites, group.setting, cell, most_atoms)
    if len(reading.atoms) * group.repeats_i.prod() > most_atoms:
        raise Contradiction(f"its magnetic cell has more than {most_atoms} atoms")
    return with_moments(block, group, sites, _on_special_positions(reading))


def _cell(block: Block) -> Array:
    """With a along x and b in the xy-plane. The CIF dictionary's default for an angle is 90°."""
    tags = [f"_cell_length_{x}" for x in "abc"] + [
        f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")
    ]
    given = [to_number(block.text(tag), tag) for tag in tags]
    for tag, value in zip(tags[:3], given):
        if not value or not 0.5 < value < 1e3:
            raise Contradiction(f"{tag} is missing, or is no length in Å")
    parameters = [90.0 if value is None else value for value in given]
    cosine_i = np.cos(np.radians(parameters[3:]))
    if 1 - cosine_i @ cosine_i + 2 * cosine_i.prod() < 1e-4:
        raise Contradiction("its angles make no cell")
    return cellpar_to_cell(parameters)


def _checked_reading(
    block: Block, sites: list[Site], setting: Setting, cell: Array, most_atoms: int
) -> Reading:
    too_many = Contradiction(f"it has more than {most_atoms} atoms")
    if len(sites) > 2 * most_atoms:  # sites may be listed twice
        raise too_many
    orbits = expand(sites, setting, cell)
    kept = distinct(orbits, cell)
    site_a = [orbit.site for orbit in kept for _ in orbit.listed_ai]
    if len(site_a) > most_atoms:
        raise too_many
    atoms = Atoms(
        [site.element for site in site_a],
        scaled_positions=np.vstack([orbit.listed_ai for orbit in kept]),
        cell=cell,
        pbc=True,
    )
    exact_ai = np.vstack([orbit.exact_ai for orbit in kept])
    reading = Reading(setting, orbits, atoms, exact_ai, [site.label for site in site_a])
    check(block, reading)
    return reading


def _choose(readings: list[Reading]) -> tuple[Reading, str | None]:
    """Among the settings that agree with all that the file says."""
    different = [x for i, x in enumerate(readings) if not any(_same(x, y) for y in readings[:i])]
    if len(different) == 1:
        return different[0], None
    best, second, *_ = sorted(different, key=lambda reading: -reading.closest[0])
    if second.closest[0] < min(_USUAL_BOND, best.closest[0] - _CLEARLY):
        return best, (
            f"does not give the setting of its space group. It is read as {best.setting.name}, "
            f"since as {second.setting.name} {second.closest[1]}"
        )
    choices = " and ".join(
        f"{x.atoms.get_chemical_formula('metal')} as '{x.setting.name}'" for x in different
    )
    raise Contradiction(
        f"it does not give the setting of its space group, and has different crystals in {choices}"
    )


def _same(first: Reading, second: Reading) -> bool:
    """Whether they are one crystal, but for a shift."""
    if first.content != second.content:
        return False
    number_a = first.atoms.numbers
    other_b = second.atoms.numbers
    for origin_i in second.exact_ai[other_b == number_a[0]]:
        step_abi = (first.exact_ai - first.exact_ai[0])[:, None] - (second.exact_ai - origin_i)
        near_ab = abs(step_abi - np.rint(step_abi)).max(axis=2) < 1e-4
        if (near_ab & (number_a[:, None] == other_b)).any(axis=1).all():
            return True
    return False


def _require_stated_symmetry(block: Block, reading: Reading) -> None:
    """A list that lacks the centring, or all but x,y,z, is a whole group too, of another crystal.

    The list is rightly short if the file has all atoms, or a primitive cell.
    """
    stated = stated_group(block)
    if stated is None or len(reading.setting) >= len(stated.operations()):
        return
    crystal = _crystal(reading, reading.exact_ai)
    found = find_symmetry(crystal, _ROUGHLY)[1]
    if f"({stated.number})" in found.name:
        return
    if count_operations(crystal, _ROUGHLY) < len(stated.operations()):
        raise Contradiction(
            f"it names the space group {stated.hm}, but its {len(reading.setting)} listed "
            f"operations give a crystal with {found.name}"
        )


def _on_special_positions(reading: Reading) -> Atoms:
    """Coordinates like (0.123, 0.247, z) for (x, 2x, z) are made exact, if symmetry gains."""
    listed = _crystal(reading, reading.atoms.get_scaled_positions(wrap=False))
    meant = _crystal(reading, most_symmetric_reading(listed, _EXACT))
    exact = _crystal(reading, reading.exact_ai)
    atoms = reading.atoms.copy()
    if count_operations(exact, _EXACT) > count_operations(meant, _EXACT):
        atoms.set_scaled_positions(reading.exact_ai)
    return atoms


def _crystal(reading: Reading, position_ai: Array) -> Crystal:
    """In Å, as are the tolerances here."""
    return Crystal(reading.atoms.cell.array, tuple(reading.atoms.symbols), position_ai)
