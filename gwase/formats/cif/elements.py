"""Elements from the type symbols, labels and formulas of a CIF, in whatever case they are."""

import re
from collections import Counter
from collections.abc import Collection

from ase.data import chemical_symbols

from gwase.formats.cif.block import Contradiction

Composition = dict[str, float]
_ELEMENTS = {symbol: symbol for symbol in chemical_symbols[1:]} | {"D": "H"}
_WITH_HYDROGEN = re.compile(r"(?i:wat|h2o)|O-?[Hh]|O[Ww]")  # mineralogists' names of an oxygen
_TYPE = re.compile(r"([A-Za-z]{1,2})\s*[-+]?[\d.]*[-+]?")
_AMOUNT = r"\d+\.?\d*|\.\d+"


def carries_hydrogen(name: str) -> bool:
    """Whether it is the name of the oxygen in water or hydroxyl."""
    return bool(_WITH_HYDROGEN.match(name))


def element_of_type(symbol: str) -> str | None:
    """From a type symbol like Fe2+ or SI. None if it is a mere label, like Fe_oct."""
    if carries_hydrogen(symbol):
        return "O"
    if _is_mixture(symbol):
        raise Contradiction(f"the site type {symbol[:60]!r} is a mixture")
    match = _TYPE.fullmatch(symbol.partition(",spin=")[0])
    return _ELEMENTS.get(match[1].capitalize()) if match else None


def element_of_label(label: str, expected: Collection[str], labels: Collection[str]) -> str:
    """CA1 is calcium or carbon. The formula's elements decide, or the style of the other labels."""
    if carries_hydrogen(label):
        return "O"
    if _is_mixture(label):
        raise Contradiction(f"the site {label[:60]!r} is a mixture")
    starts = dict.fromkeys((label[:2].capitalize(), label[:1].upper()))
    readings = [_ELEMENTS[start] for start in starts if start in _ELEMENTS]
    readings = [element for element in readings if element in expected] or readings
    if not readings:
        raise Contradiction(f"the site {label[:60]!r} names no element")
    if len(readings) > 1 and label[1].isupper() and any(x[1:2].islower() for x in labels):
        if expected:  # the other labels show that calcium would be Ca, and the formula checks that
            return readings[1]
        raise Contradiction(f"the site {label[:60]!r} may be {readings[0]} or {readings[1]}")
    return readings[0]


def lists_elements(name: str) -> bool:
    """Whether it has several, set apart like 0.5Ga + 0.5Al, Ga0.5Al0.5 or Ga/Al."""
    parts = re.split(r"[+/,;&\s]+|\d*\.\d+", name)
    words = {re.sub(r"[^A-Za-z]", "", part).capitalize() for part in parts}
    return len(words & _ELEMENTS.keys()) > 1


def compositions(formula: str | None) -> list[Composition]:
    """Each way to read a formula: "CO" is cobalt in a file that is all in capitals."""
    if formula is None:
        return []
    capitalised = re.sub(r"[A-Za-z]+", lambda word: _as_one_element(word[0]), formula)
    found = (_composition(text) for text in dict.fromkeys((capitalised, formula)))
    return [composition for composition in found if composition]


def formula_text(composition: Composition) -> str:
    return " ".join(f"{x}{n:g}" if n != 1 else x for x, n in sorted(composition.items()))


def _as_one_element(word: str) -> str:
    return word.capitalize() if word.capitalize() in _ELEMENTS else word


def _is_mixture(name: str) -> bool:
    """Also if joined, like GaAl. The B of SiB is taken for a serial letter."""
    joined = set(re.findall("[A-Z][a-z]", name))
    return lists_elements(name) or len(joined & _ELEMENTS.keys()) > 1


def _composition(formula: str) -> Composition | None:
    """None if it is more than elements, amounts and brackets."""
    formula = re.sub(r"[~_\s]+(?=[\d.])|~", "", formula)
    tokens = re.findall(rf"([A-Z][a-z]?|[)\]]|\S)({_AMOUNT})?", formula)
    open_groups: list[Counter[str]] = [Counter()]
    for name, amount in tokens:
        if name in "([" and not amount:
            open_groups.append(Counter())
            continue
        if name in _ELEMENTS:
            group = Counter([_ELEMENTS[name]])
        elif name in ")]" and len(open_groups) > 1:
            group = open_groups.pop()
        else:
            return None
        open_groups[-1].update({x: n * float(amount or 1) for x, n in group.items()})  # type: ignore[misc]
    if len(open_groups) > 1:
        return None
    return {element: amount for element, amount in open_groups[0].items() if amount}
