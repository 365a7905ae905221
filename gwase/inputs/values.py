"""Checking and normalising what users give, in Python and in the input file alike.

A parser returns plain data in eV and Å, or raises ValueError with what it expects, and with any
limit that applies. It accepts what it returns. The data of a keyword fit into JSON.
"""

import cmath
import difflib
import functools
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.units import Hartree, Rydberg

from gwase.errors import GwaseError

Parser = Callable[[Any], Any]
MOST_KPOINTS = 10**6
_LONGEST_GRID = 1000  # points along one axis
_LONGEST_GRID_OF_A_PATCH = 10_000
_ENERGY_UNITS = {
    "": 1.0,
    "ev": 1.0,
    "mev": 1e-3,
    "ry": Rydberg,
    "rydberg": Rydberg,
    "ha": Hartree,
    "hartree": Hartree,
}
_MEMORY_UNITS = {"": 1.0, "gb": 1.0, "mb": 1e-3, "tb": 1e3, "gib": 2**30 / 1e9, "mib": 2**20 / 1e9}


def parse(name: str, value: Any, parser: Parser) -> Any:
    try:
        return parser(value)
    except (ValueError, OverflowError) as error:
        raise GwaseError(f"{name} = {repr(value)[:200]} is not valid: expected {error}.") from None


def unknown(kind: str, name: str, known: Iterable[str]) -> GwaseError:
    close = difflib.get_close_matches(name.lower()[:100], list(known), n=1)
    return GwaseError(
        f"Unknown {kind} {name[:100]!r}. "
        + (f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}.")
    )


def as_given(value: Any) -> Any:
    """For an object that is checked where it is used, like a structure or Matplotlib's axes."""
    return value


def optional(parser: Parser) -> Parser:
    @functools.wraps(parser, assigned=(), updated=())
    def or_none(value: Any) -> Any:
        is_none = value is None or (isinstance(value, str) and value.lower() == "none")
        return None if is_none else parser(value)

    return or_none


def quantity(what: str, units: Mapping[str, float], lowest: float, highest: float) -> Parser:
    def parser(value: Any) -> float:
        if isinstance(value, np.ndarray):
            value = value[()]  # the number in an array without axes
        if isinstance(value, str):
            match = re.fullmatch(
                r"\s*([-+]?[\d.]{1,30}(?:[eEdD][-+]?\d{1,3})?)\s*([A-Za-z]*)\s*",
                value.replace("−", "-"),
            )
            if not match or match[2].lower() not in units or match[1].count(".") > 1:
                raise ValueError(what + (", with a decimal point" if "," in value else ""))
            value = float(match[1].lower().replace("d", "e")) * units[match[2].lower()]
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not math.isfinite(value)
        ):
            raise ValueError(what)
        if not lowest <= float(value) <= highest:
            raise ValueError(f"{what} from {lowest:g} to {highest:g}")
        return float(value)

    return parser


def number(lowest: float = -1e6, highest: float = 1e6) -> Parser:
    return quantity("a number", {"": 1.0}, lowest, highest)


def complex_number(value: Any) -> complex:
    try:
        result = complex(str(value).replace("i", "j").replace(" ", ""))
    except ValueError:
        result = cmath.nan
    if not cmath.isfinite(result):
        raise ValueError("a real or complex number")
    return result


def energy(lowest: float, highest: float) -> Parser:
    return quantity('an energy (in eV, or like "30 Ry")', _ENERGY_UNITS, lowest, highest)


def cutoff(lowest: float) -> Parser:
    """A bare number below `lowest` eV was probably meant in Ry or Hartree."""

    def parser(value: Any) -> float | str:
        result = energy(1e-3, 2e4)(value)
        if result >= lowest:
            return result
        if isinstance(value, str) and value.strip()[-1].isalpha():
            return f"{result!r} eV"  # keeps its unit, to pass this check again
        raise ValueError(
            f'a cutoff in eV, and this looks like Ry or Hartree. Write "{result:g} Ry", '
            f'"{result:g} Ha" or "{result:g} eV"'
        )

    return parser


def in_hartree(value: float | str) -> float:
    return energy(-1e6, 1e6)(value) / Hartree


def integer(lowest: int, highest: int = 10**6) -> Parser:
    def parser(value: Any) -> int:
        result = quantity("a whole number", {"": 1.0}, lowest, highest)(value)
        if result != int(result):
            raise ValueError("a whole number")
        return int(result)

    return parser


memory = quantity('a size (in GB, or like "500 MB")', _MEMORY_UNITS, 0.01, 1e6)


def flag(value: Any) -> bool:
    if word(value) not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
        raise ValueError("true or false")
    return word(value) in ("true", "yes", "on", "1")


def word(value: Any) -> str:
    """A name in any letter case, which the function that takes it looks up."""
    return str(value).strip().lower()


@dataclass(frozen=True)
class Choice:
    """The parser of one of several words."""

    options: tuple[str, ...]

    def __call__(self, value: Any) -> str:
        given = re.sub(r"[\s_–]+", "-", word(value))
        for option in self.options:
            if option.lower() == given:
                return option
        raise ValueError("one of " + ", ".join(map(repr, self.options)))


def choice(*options: str) -> Parser:
    return Choice(options)


def items(value: Any) -> list[Any]:
    """A sequence, or a text like "4 4 4", "4x4x4" or "(1, 0, 0)"."""
    if isinstance(value, str):
        return re.split(r"\s*[,;x×]\s*|\s+", value.strip().strip("()[]").strip())
    if (
        isinstance(value, Mapping)
        or not isinstance(value, Iterable)
        or getattr(value, "ndim", 1) == 0
    ):
        raise ValueError("a list")
    return list(value)


def triple(parser: Parser, what: str = "three numbers") -> Parser:
    def parse_triple(value: Any) -> list[Any]:
        try:
            x, y, z = items(value)
        except ValueError:
            raise ValueError(what) from None
        try:
            return [parser(x), parser(y), parser(z)]
        except ValueError as error:
            raise ValueError(f"{what}, each {error}") from None

    return parse_triple


def direction(value: Any) -> list[float]:
    result = triple(number())(value)
    if not any(result):
        raise ValueError("a direction, not zero")
    return result


def polarization(value: Any) -> Any:
    """A unit vector, complex for circular or elliptical light."""
    vector = np.array(triple(complex_number, "three components")(value))
    if not vector.any():
        raise ValueError("a direction, not zero")
    return vector / np.linalg.norm(vector)


def grid(value: Any) -> Any:
    """Three sizes, or one of ASE's dictionaries, which may hold a shift in steps of the grid."""
    if not isinstance(value, Mapping):
        what = "a dictionary with size or density, or three grid sizes like (4, 4, 4)"
        result = {"size": triple(integer(1, _LONGEST_GRID), what)(value)}
    else:
        parsers = {
            "size": triple(integer(1, _LONGEST_GRID)),
            "density": number(1e-3, 1e3),
            "gamma": flag,
            "even": flag,
            "shift": triple(number()),
        }
        given = {str(key).lower(): x for key, x in value.items() if x is not None}
        for key in given.keys() - parsers.keys():
            raise unknown("key of kpts", key, parsers)
        if ("size" in given) == ("density" in given):
            raise ValueError("either size or density")
        result = {key: _entry(key, x, parsers[key]) for key, x in given.items()}
    if math.prod(result.get("size", [1])) > MOST_KPOINTS:
        raise ValueError(f"at most {MOST_KPOINTS} k-points")
    return result if isinstance(value, Mapping) else result["size"]


def _entry(key: str, value: Any, parser: Parser) -> Any:
    try:
        return parser(value)
    except ValueError as error:
        raise ValueError(f"as its {key} {error}") from None


def grid_or_patch(value: Any) -> Any:
    """The same, or a dictionary with a size and a window in eV, whose grid may be far larger."""
    given = {str(key).lower(): x for key, x in value.items()} if isinstance(value, Mapping) else {}
    if given.get("window") is None:
        return grid(value)
    patch = {"window": _entry("window", given.pop("window"), energy(1e-5, np.inf))}
    if given.get("size") is not None:
        patch["size"] = _entry("size", given["size"], triple(integer(1, _LONGEST_GRID_OF_A_PATCH)))
        given["size"] = (1, 1, 1)
    return grid(given) | patch


def path(value: Any) -> str:
    if (
        not isinstance(value, str | os.PathLike)
        or "\0" in str(value)
        or not 0 < len(str(value)) < 4000
    ):
        raise ValueError("a path")
    return os.path.expanduser(os.fspath(value))


def file(value: Any) -> Any:
    """A path, or a file that is open."""
    return value if hasattr(value, "write") or hasattr(value, "read") else path(value)


def moments(value: Any) -> list[list[float]] | dict[str, list[float]]:
    """As vectors. A number lies along z."""
    component = number(-20, 20)

    def one(moment: Any) -> list[float]:
        return triple(component)(moment) if np.ndim(moment) else [0.0, 0.0, component(moment)]

    if isinstance(value, Mapping):
        found = {str(symbol).strip().capitalize(): one(x) for symbol, x in value.items()}
        if len(found) == len(value):
            return found
    elif isinstance(value, list | tuple | np.ndarray):
        return [one(moment) for moment in value]
    raise ValueError('a list with a number or a vector for each atom, or a table like {"Cr": 3}')


def hubbard(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise ValueError('energies by element, like {"Ni": 6}')
    found = {}
    for key, u in value.items():
        match = re.fullmatch(r"\s*([A-Za-z]{1,2})(?:[-_ ]?([1-7][spdfSPDF]))?\s*", str(key))
        name = match and match[1].capitalize() + (f"-{match[2].lower()}" if match[2] else "")
        if not name or name in found:
            raise ValueError('energies by element or shell, each once, like {"Ni-3d": 6}')
        found[name] = energy(0, 30)(u)
    return found


def potentials(value: Any) -> str | dict[str, str]:
    if not isinstance(value, Mapping):
        return path(value)
    if any(str(symbol).capitalize() not in chemical_symbols for symbol in value):
        raise ValueError("chemical symbols as keys")
    return {str(symbol).capitalize(): path(file) for symbol, file in value.items()}


def points(value: Any) -> Any:
    """One k-point or a list of them, as an array [k, 3]."""
    try:
        array = np.array(value, float, ndmin=2)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != 3 or not len(array) or not (abs(array) < 1e3).all():
        raise ValueError("fractional k-points below 1000, like [(0, 0, 0), (0.5, 0, 0.5)]")
    return array


def point(value: Any) -> Any:
    """One k-point, as an array."""
    point_ki = points([triple(number())(value)] if isinstance(value, str) else value)
    if len(point_ki) > 1:
        raise ValueError("one point of the zone at a time")
    return point_ki[0]


def name_or_point(value: Any) -> Any:
    """The name of a special point, or its coordinates."""
    return value if isinstance(value, str) else tuple(point(value).tolist())


def bands(value: Any) -> Any:
    """Distinct band numbers in rising order."""
    array = np.array(
        [
            integer(0)(band)
            for band in ([value] if isinstance(value, numbers.Real) else items(value))
        ],
        int,
    )
    if not len(array) or (np.diff(array) <= 0).any():
        raise ValueError("band numbers in rising order, like range(2, 10)")
    return array


def energies(value: Any) -> Any:
    try:
        array = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or not len(array) or not (abs(array) < 1e4).all():
        raise ValueError("a list of energies in eV below 10000, like numpy.linspace(0, 8, 401)")
    return array


def periodicity(value: Any) -> list[bool]:
    """One flag for each axis, or one for all."""
    if isinstance(value, bool | np.bool):
        return [bool(value)] * 3
    return triple(flag, "three of true and false, like [true, true, false]")(value)
