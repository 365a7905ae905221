"""Magnetic CIFs: their operations with time reversal, and the moments that those give.

The tags are those of the IUCr's magnetic dictionary, or the older ones that start with _magnetic_.
In the BNS description the cell is the magnetic one. In the OG description it is that of the
atoms, and a lattice vector t multiplies the moments by cos(2π k·t), for the wave vector k.
"""

import re
from dataclasses import dataclass
from itertools import product, zip_longest

import numpy as np
from ase import Atoms

from gwase.arrays import Array
from gwase.formats.cif.block import Block, Contradiction, to_number
from gwase.formats.cif.operations import LISTED, MOST_OPERATIONS, Setting
from gwase.formats.cif.sites import SAME_PLACE, Site, apart
from gwase.formats.cif.triplets import parse_operation
from gwase.formats.structures.statements import along

_SAME_MOMENT = 0.05  # Bohr magnetons
_MAGNETIC = (
    "_space_group_(symop_)?magn|_atom_site_(magnetic_)?moment|_magnetic_(atom_site|space_group)"
)
_OLDER = "_magnetic_space_group_symop_operation"
_WAVE_VECTOR = "_space_group_magn_og_wavevector_kxkykz"
_LABELS = ("_atom_site_moment_label", "_magnetic_atom_site_label", "_atom_site_label")
_COMPONENTS = {
    "crystalaxis": ("x", "y", "z"),
    "cartn": ("x", "y", "z"),
    "spherical": ("modulus", "polar", "azimuthal"),
}
Operations = list[tuple[Array, float]]


@dataclass(frozen=True, eq=False)
class MagneticGroup:
    """`sign_o` is -1 for an operation that reverses time. In the BNS description k is zero."""

    setting: Setting
    sign_o: Array
    k_i: Array

    @property
    def repeats_i(self) -> Array:
        """The size of a cell in which the moments are periodic."""
        return np.where(abs(_sign(self.k_i) - 1) < 1, 1, 2)


def is_magnetic(block: Block) -> bool:
    return bool(block.tags_like(_MAGNETIC))


def magnetic_group(block: Block) -> MagneticGroup:
    """Each operation after each centring."""
    listed = _operations(block, "operation") or _older_operations(block)
    if not listed:
        raise Contradiction("it describes a magnetic structure, but lists no magnetic operations")
    centrings = _operations(block, "centering")
    k_i = np.zeros(3)
    # A file in the BNS description, which lists its antitranslations, may also quote the OG vector.
    if not any(sign < 0 and np.allclose(x[:, :3], np.eye(3)) for x, sign in listed + centrings):
        k_i, og_centrings = _og_lattice(block)
        centrings = og_centrings or centrings
    centrings = centrings or [(np.eye(3, 4), 1)]
    if len(listed) * len(centrings) > MOST_OPERATIONS:
        raise Contradiction(f"it lists more than {MOST_OPERATIONS} operations")
    pairs = list(product(centrings, listed))
    rotation_oij = np.array([a[:, :3] @ b[:, :3] for (a, _), (b, _) in pairs])
    translation_oi = np.array([a[:, :3] @ b[:, 3] + a[:, 3] for (a, _), (b, _) in pairs])
    sign_o = np.array([first * second for (_, first), (_, second) in pairs])
    return MagneticGroup(Setting("its magnetic group", rotation_oij, translation_oi), sign_o, k_i)


def with_moments(block: Block, group: MagneticGroup, sites: list[Site], atoms: Atoms) -> Atoms:
    """The magnetic cell of the atoms that the sites gave. A moment is an axial vector."""
    setting = group.setting
    cell = atoms.cell.array
    turn_occ = cell.T @ setting.rotation_oij @ np.linalg.inv(cell.T)
    turn_occ *= (group.sign_o * np.linalg.det(setting.rotation_oij))[:, None, None]
    magnet = atoms.repeat(group.repeats_i.tolist())
    position_ai = magnet.positions @ np.linalg.inv(cell)
    moment_ac = np.zeros((len(magnet), 3))
    for label, moment_c in _listed_moments(block, cell).items():
        named = [site for site in sites if site.label == label]
        if len(named) != 1:
            raise Contradiction(f"it gives a moment to {label[:60]!r}, which is not one site")
        image_oi = setting.rotation_oij @ named[0].position_i + setting.translation_oi
        step_aoi = position_ai[:, None] - image_oi
        here_ao = apart(step_aoi, cell) < 2 * SAME_PLACE
        for a in np.flatnonzero(here_ao.any(axis=1)):
            sign_o = _sign(np.rint(step_aoi[a, here_ao[a]]) @ group.k_i)
            image_oc = sign_o[:, None] * (turn_occ[here_ao[a]] @ moment_c)
            moment_ac[a] = image_oc.mean(axis=0)
            if abs(image_oc - moment_ac[a]).max() > _SAME_MOMENT:
                raise Contradiction(f"the moment of {label[:60]} lacks the symmetry of its site")
    magnet.set_initial_magnetic_moments(moment_ac)
    return magnet


def spins_by_row(block: Block) -> dict[int, float]:
    """The collinear moments that pymatgen writes in an ordinary CIF: as a column, or in a type."""
    for tag in ("_atom_site_magmom", "_atom_site_final_magmom"):
        spins = {row: to_number(text, tag) or 0.0 for row, text in enumerate(block.column(tag))}
        if any(spins.values()):
            return spins
    tag = "_atom_site_type_symbol"
    found = (re.search(r"spin=(\S+)", text or "") for text in block.column(tag))
    return {row: to_number(x[1], tag) or 0.0 for row, x in enumerate(found) if x}


def _sign(phase_x: Array) -> Array:
    """cos(2π k·t) from k·t."""
    sign_x = np.cos(2 * np.pi * phase_x)
    if (abs(sign_x) < 1 - 1e-6).any():
        raise Contradiction("its OG wave vector does not keep or reverse each moment")
    return np.rint(sign_x)


def _operations(block: Block, kind: str) -> Operations:
    found = []
    for text in filter(None, block.column(f"_space_group_symop_magn_{kind}_xyz")):
        spatial, _, sign = text.rpartition(",")
        found.append(_with_sign(spatial, sign, text))
    return found


def _with_sign(spatial: str, sign: str, text: str) -> tuple[Array, float]:
    if sign.strip() not in ("1", "+1", "-1"):
        raise Contradiction(f"{text[:60]!r} is not a magnetic operation")
    return parse_operation(spatial), int(sign)


def _older_operations(block: Block) -> Operations:
    """The time reversal has a column of its own, or shows in the image of (mx, my, mz)."""
    texts = [x or "" for x in block.column(f"{_OLDER}_xyz", *LISTED)]
    signs, images = block.column(f"{_OLDER}_timereversal"), block.column(f"{_OLDER}_mxmymz")
    if not signs and not images:  # pymatgen writes all atoms, with x,y,z alone
        return [(parse_operation(texts[0]), 1)] if len(texts) == 1 else []
    if len(signs or images) != len(texts) or len(texts) > MOST_OPERATIONS:
        raise Contradiction("its operations and their time reversals do not pair up")
    found = []
    for text, sign, image in zip_longest(texts, signs, images):
        rotation_ij = parse_operation(text)[:, :3]
        if image:
            turn_ij = parse_operation(image.lower().replace("m", ""))[:, :3]
            ratio_ij = np.linalg.det(rotation_ij) * turn_ij @ np.linalg.inv(rotation_ij)
            sign = sign or f"{ratio_ij[0, 0]:.0f}"
            if not np.allclose(ratio_ij, (-1 if "-" in sign else 1) * np.eye(3)):
                raise Contradiction(f"{text[:60]!r} does not turn a moment into {image[:60]!r}")
        found.append(_with_sign(text, sign or "", f"{text} {sign}"))
    return found


def _og_lattice(block: Block) -> tuple[Array, Operations]:
    """The wave vector, and the centrings with the time reversal that it gives them."""
    texts = [x for x in block.column("_space_group_symop_magn_og_centering_xyz") if x]
    given = block.text(_WAVE_VECTOR)
    if texts and given is None:
        raise Contradiction("it has the centrings of the OG description, but no OG wave vector")
    k_i = np.zeros(3) if given is None else _vector(_items(given), _WAVE_VECTOR)
    operations = map(parse_operation, texts[: MOST_OPERATIONS + 1])
    return k_i, [(x, float(_sign(k_i @ x[:, 3]))) for x in operations]


def _items(text: str) -> list[str | None]:
    """Of a list like [0 0 1/2]."""
    return list(re.findall(r"[^\s,'\[\]]+", text))


def _vector(texts: list[str | None], tag: str) -> Array:
    if len(texts) != 3 or None in texts:
        raise Contradiction(f"{tag} has gaps, where it needs three numbers")
    return np.array([to_number(text, tag) for text in texts])


def _listed_moments(block: Block, cell: Array) -> dict[str, Array]:
    """They are given along the cell's axes or Cartesian ones, in μB, or by size and angles."""
    for kind, parts in _COMPONENTS.items():
        tag = f"_atom_site_moment_{kind}"
        columns = [
            block.column(f"{tag}_{x}", f"_magnetic{tag}_m{x}", f"_magnetic{tag}_{x}") for x in parts
        ]
        rows = list(map(list, zip_longest(*columns))) or [
            _items(x or "") for x in block.column(tag)
        ]
        if not rows:
            continue
        labels = block.column(*_LABELS)
        if len(set(labels) - {None}) != len(rows) or len(labels) != len(rows):
            raise Contradiction("its table of magnetic moments has gaps or repeats a site")
        given_si = np.array([_vector(row, tag) for row in rows])
        if kind == "spherical":
            given_si = given_si[:, :1] * along(given_si[:, 1], given_si[:, 2])
        if kind == "crystalaxis":
            given_si = given_si @ (cell / np.linalg.norm(cell, axis=1)[:, None])
        return dict(zip(map(str, labels), given_si))
    raise Contradiction("it describes a magnetic structure, but gives no moments by components")
