"""The settings that a Hermann-Mauguin symbol can stand for, however it is spelled."""

import functools
import re
import unicodedata
import warnings
from collections import defaultdict

import gemmi
import spglib

_HALL_NUMBERS = range(1, 531)
# What databases append for an origin or for axes. ICSD's origins are S and Z.
_SUFFIX = re.compile(
    r"(?:\s*[:,]\s*|\s*[(\[]?\s*origin\s*(?:choice)?\s*|\s+o|\s*[({](?=[hr]))"
    r"([12hr])[a-z ]*[)}\]]?$"
    r"|\s*(hr|rs|[szhr])$"
)
_OTHER_UNIQUE_AXES = ("a", "c", "a1", "c1")
_CHOICES = {"s": "1", "z": "2", "hr": "H", "rs": "R"}


def settings_named(symbol: str) -> list[gemmi.SpaceGroup]:
    """All that fit, the standard one first. There are none for an unknown symbol."""
    symbol = unicodedata.normalize("NFKC", symbol).lower()
    symbol = re.sub(r"(\d)[\u0304\u0305]|\\(?:bar|overline)\s*\{?(\d)\}?", r"-\1\2", symbol)
    symbol = re.sub(r"\s*\((?:no\.?|#)?\s*\d{2,3}\)|\s*\((?:no\.?|#)\s*\d\)", "", symbol).strip()
    suffix = _SUFFIX.search(symbol)
    if _bare(symbol) in _index() or suffix is None:
        return _index().get(_bare(symbol), [])
    word = suffix[1] or suffix[2]
    return with_choice(_index().get(_bare(symbol[: suffix.start()]), []), word)


def settings_numbered(number: int, code: str = "") -> list[gemmi.SpaceGroup]:
    """Those with the axes of a code like b2 or 1cab, or else with the standard ones.

    A monoclinic group then comes with each unique axis.
    """
    group = [x for x in _tabulated() if x.number == number]
    axes = code.lower().lstrip("12")
    coded = [x for x in group if axes and x.qualifier == axes]
    return coded or [x for x in group if x.hm == group[0].hm or x.qualifier in _OTHER_UNIQUE_AXES]


def with_choice(settings: list[gemmi.SpaceGroup], word: str) -> list[gemmi.SpaceGroup]:
    """Those with this origin (1, 2) or these axes (H, R), if the word chooses among them."""
    choice = _CHOICES.get(word.lower(), word.upper())
    return [x for x in settings if x.ext == choice] or settings


def has_other_axes(number: int) -> bool:
    """Whether the number leaves open which axis is which, or the choice of a monoclinic cell."""
    operations = {x.hall for x in _tabulated() if x.number == number}
    return len(operations) > len({x.hall for x in settings_numbered(number)})


def _tabulated() -> list[gemmi.SpaceGroup]:
    """The settings of the International Tables, which open gemmi's list."""
    return list(gemmi.spacegroup_table())[: len(_HALL_NUMBERS)]


def _bare(symbol: str) -> str:
    return re.sub(r"[\s_(){}$~]", "", symbol.lower())


@functools.cache
def _index() -> dict[str, list[gemmi.SpaceGroup]]:
    index: dict[str, list[gemmi.SpaceGroup]] = defaultdict(list)
    for number, setting in enumerate(gemmi.spacegroup_table(), 1):
        spellings = {setting.hm}
        if number in _HALL_NUMBERS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                entry = spglib.get_spacegroup_type(number)
            assert entry is not None
            spellings |= {entry.international_full, entry.international.split("=")[-1]}
        for spelling in {_bare(y) for x in spellings for y in _shorter(x, setting)}:
            # Cmme is the new name of Cmma and of Cmmb, and means the first, standard one.
            earlier = index[spelling]
            if (
                not earlier
                or earlier[0].hm == setting.hm
                or setting.monoclinic_unique_axis() in "abc"
            ):
                earlier.append(setting)
    return dict(index)


def _shorter(symbol: str, setting: gemmi.SpaceGroup) -> list[str]:
    """The symbol itself, and its forms in older or looser use."""
    lattice, *axes = symbol.split()
    forms = [symbol]
    if setting.crystal_system_str() == "monoclinic":
        forms.append(lattice + "".join(x for x in axes if x != "1"))
    if setting.crystal_system_str() == "cubic":
        forms += [symbol.replace("-3", "3"), symbol.replace("-4", "4")]
    if lattice == "R" and setting.ext == "H":
        forms.append("H" + "".join(axes))
    return forms
