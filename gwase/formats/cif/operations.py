"""The symmetry operations of a CIF: those that it lists, or else those of the group it names."""

from dataclasses import dataclass

import gemmi
import numpy as np
from ase.spacegroup import Spacegroup

from gwase.arrays import Array
from gwase.formats.cif import names
from gwase.formats.cif.block import Block, Contradiction
from gwase.formats.cif.triplets import parse_operation

LISTED = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_SYMBOL = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_full",
    "_space_group_name_h-m_ref",
    "_space_group_name_h-m",
)
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")
_CHOICE = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
MOST_OPERATIONS = 2000
_STEPS = 63 * 10**6  # of which fractions up to tenths, and six decimals, are whole multiples
_SAME_METRIC = 0.005  # relative; measured cells are not always constrained to their symmetry


@dataclass(frozen=True, eq=False)
class Setting:
    """The operations x → Rx + t. `doubt` says what was assumed to get them."""

    name: str
    rotation_oij: Array
    translation_oi: Array
    doubt: str | None = None

    def __len__(self) -> int:
        return len(self.rotation_oij)

    def images(self, position_i: Array) -> Array:
        return (self.rotation_oij @ position_i + self.translation_oi) % 1

    def strain(self, cell: Array) -> float:
        """The largest relative change of a length, which is 0 if the cell has this symmetry."""
        cartesian_occ = cell.T @ self.rotation_oij @ np.linalg.inv(cell.T)
        square_occ = cartesian_occ @ cartesian_occ.transpose(0, 2, 1)
        return float(abs(square_occ - np.eye(3)).max() / 2)

    def rotations(self) -> set[tuple[int, ...]]:
        return _as_set(self.rotation_oij, 0 * self.translation_oi)

    def as_set(self) -> set[tuple[int, ...]]:
        return _as_set(self.rotation_oij, self.translation_oi)


def possible_settings(block: Block, cell: Array) -> list[Setting]:
    """There are several if the file leaves its origin open."""
    listed = [x for x in block.column(*LISTED, "_space_group_symop") if x]
    settings = [_from_list(listed)] if listed else _from_names(block)
    best = min(settings, key=lambda setting: round(setting.strain(cell), 6))
    if best.strain(cell) > _SAME_METRIC:
        raise Contradiction(f"its cell lacks the symmetry of {best.name}")
    # The cell chooses the axes, and the standard ones if it has no preference.
    return [x for x in settings if x.rotations() == best.rotations()]


def stated_group(block: Block) -> gemmi.SpaceGroup | None:
    """In any setting, if the file has a symbol or a number that can be understood."""
    found = names.settings_named(block.text(*_SYMBOL) or "")
    number = block.text(*_NUMBER) or ""
    if not found and number.isdecimal():
        found = names.settings_numbered(int(number))
    return found[0] if found else None


def _from_list(texts: list[str]) -> Setting:
    if len(texts) > MOST_OPERATIONS:
        raise Contradiction(f"it lists more than {MOST_OPERATIONS} operations")
    operation_oij = np.array([parse_operation(text) for text in texts])
    setting = Setting("its listed operations", operation_oij[:, :, :3], operation_oij[:, :, 3])
    _require_closed(setting, texts)
    return setting


def require_group(setting: Setting, cell: Array) -> None:
    """Of operations that were put together from several lists."""
    _require_closed(setting, [f"operation {number + 1}" for number in range(len(setting))])
    if setting.strain(cell) > _SAME_METRIC:
        raise Contradiction(f"its cell lacks the symmetry of {setting.name}")


def _require_closed(setting: Setting, texts: list[str]) -> None:
    members = setting.as_set()
    for text, rotation, translation in zip(texts, setting.rotation_oij, setting.translation_oi):
        products = _as_set(
            rotation @ setting.rotation_oij, setting.translation_oi @ rotation.T + translation
        )
        if products != members:
            raise Contradiction(
                f"its operations are not a whole group: a product with {text[:60]!r} is missing"
            )


def _from_names(block: Block) -> list[Setting]:
    symbol = block.text(*_SYMBOL)
    number = block.number(*_NUMBER)
    named = names.settings_named(symbol or "")
    if named and number not in (None, named[0].number):
        raise Contradiction(
            f"the space group {symbol} has the number {named[0].number}, not {number:g}"
        )
    if hall := block.text(*_HALL):
        return [_from_hall(hall, named[0].number if named else number)]
    if symbol is None and number is None:
        if block.tags_like("_(symmetry_)?space_group_name"):
            raise Contradiction("it names its space group only in a notation without a setting")
        return [_setting("P 1", [gemmi.Op()])]
    if symbol is not None and not named:
        raise Contradiction(f"it lists no operations, and {symbol[:60]!r} is no known space group")
    codes = [code for code in map(block.text, _CHOICE) if code]
    doubt = None
    if not named:
        named = names.settings_numbered(int(number or 0), codes[0] if codes else "")
        if not named:
            raise Contradiction(f"no space group has the number {number:g}")
        if names.has_other_axes(named[0].number) and not codes:
            doubt = "gives only the number of its space group, which is read in its standard axes"
    for code in codes:
        named = _chosen(named, code)
    return [tabulated(group, doubt) for group in named]


def _chosen(groups: list[gemmi.SpaceGroup], code: str) -> list[gemmi.SpaceGroup]:
    """Those that have a code like 2, h, b2 or 1cab, if any has."""
    code = code.lower()
    axes = code.lstrip("12")
    groups = [x for x in groups if axes and x.qualifier == axes] or groups
    return names.with_choice(groups, code[0])


def _from_hall(symbol: str, number: float | None) -> Setting:
    try:
        operations = gemmi.symops_from_hall(symbol.replace("_", " "))
    except (RuntimeError, ValueError):
        raise Contradiction(f"{symbol[:60]!r} is no Hall symbol") from None
    group = gemmi.find_spacegroup_by_ops(operations)
    if group is None:
        return _setting(symbol, list(operations))
    if number not in (None, group.number):
        raise Contradiction(f"its Hall symbol is that of group {group.number}, not {number:g}")
    return tabulated(group, None)


def tabulated(group: gemmi.SpaceGroup, doubt: str | None) -> Setting:
    """In ASE's order if ASE has this setting, so that atoms are numbered as by `ase.io.read`."""
    setting = _setting(group.xhm(), list(group.operations()), doubt)
    theirs = Spacegroup(group.number, 2 if group.ext in ("2", "R") else 1).get_symop()
    rotation_oij, translation_oi = (np.array(x) for x in zip(*theirs))
    if _as_set(rotation_oij, translation_oi) == setting.as_set():
        return Setting(setting.name, rotation_oij, translation_oi, doubt)
    return setting


def _setting(name: str, operations: list[gemmi.Op], doubt: str | None = None) -> Setting:
    rotation_oij = np.array([op.rot for op in operations]) / gemmi.Op.DEN
    translation_oi = np.array([op.tran for op in operations]) / gemmi.Op.DEN
    return Setting(name, rotation_oij, translation_oi, doubt)


def _as_set(rotation_oij: Array, translation_oi: Array) -> set[tuple[int, ...]]:
    rows = [
        np.rint(_STEPS * rotation_oij).reshape(-1, 9),
        np.rint(_STEPS * translation_oi) % _STEPS,
    ]
    return set(map(tuple, np.hstack(rows).astype(int).tolist()))
