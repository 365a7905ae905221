"""Numbers, lists and namelists as Fortran programs take them. Faults raise ValueError."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable

import numpy as np

from gwase.arrays import Array

_LONGEST_NUMBER = 200  # characters
_MOST_VALUES = 10**6
_NUMBER = re.compile(r"(\d+(?:\.\d*)?|\.\d+)(?:[edq]([-+]?\d+))?")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TOKEN = re.compile(
    r"""[!#].*
    | (?P<name>[a-z]\w{0,63}+)\s*+(?:\((?P<index>[^()\n]{0,40})\)\s*+)?=
    | (?P<end>/(?![\d.])|[&$]end\b)
    | (?P<value>'[^'\n]*'|"[^"\n]*"|(?:[^\s,;!/]|/(?=[\d.]))+)
    | (?P<comma>[,;])""",
    re.IGNORECASE | re.VERBOSE,
)


def number(word: str) -> float:
    """Also from 1.d-3, and from arithmetic like 1/3, 3^0.5/2 or sqrt(0.75)."""
    try:
        if len(word) > _LONGEST_NUMBER or re.search("[^-+*/^()]", _symbols(word)):
            raise ValueError
        plain = _NUMBER.sub(lambda x: repr(float(f"{x[1]}e{x[2] or 0}")), word.lower())
        value = _value(ast.parse(plain.replace("^", "**"), mode="eval").body)
        if math.isfinite(value):
            return value
    except (ValueError, SyntaxError, ArithmeticError):
        pass
    raise ValueError(f"{word[:40]!r} is not a number")


def _symbols(word: str) -> str:
    """What stands between its numbers."""
    return _NUMBER.sub("", word.lower()).replace("sqrt(", "(")


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=float(value)):
            return value
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left), _value(right))
        case ast.Call(ast.Name("sqrt"), [argument], []):
            return math.sqrt(_value(argument))
    raise ValueError


def is_true(word: str) -> bool:
    """Fortran reads only the first letter of .true."""
    return word.lstrip(".")[:1].lower() == "t"


def expanded(words: Iterable[str]) -> list[str]:
    """With 3*0.5 written out as three values."""
    found: list[str] = []
    for word in words:
        repeat = re.match(r"((?:\d{1,9}\*){1,2})(.*)", word)
        count = math.prod(map(int, repeat[1].split("*")[:-1])) if repeat else 1
        if len(found) + count > _MOST_VALUES:
            raise ValueError(f"a list has more than {_MOST_VALUES} values")
        found += [repeat[2] if repeat else word] * count
    return found


def numbers(words: Iterable[str]) -> Array:

    listed = expanded(words)
    value = {word: number(word) for word in set(listed)}
    return np.array([value[word] for word in listed])


class Namelist:
    """The variables of one group, by their names in lower case. Arrays count from 1."""

    def __init__(self, text: str, group: str) -> None:
        """A group that the text lacks has no variables."""
        self._values: dict[str, dict[int, str]] = {}
        starts = list(re.finditer(rf"(?im)^[ \t]*+[&$]{group}\b", text))
        if len(starts) > 1:
            raise ValueError(f"it has {len(starts)} groups &{group}, and must hold one input")
        if starts:
            self._read(text, starts[0].end(), group)

    def _read(self, text: str, start: int, group: str) -> None:
        values: dict[int, str] | None = None
        index = count = 0
        after_value = False
        for token in _TOKEN.finditer(text, start):
            if token["end"]:
                return
            if token["name"]:
                values = self._values.setdefault(token["name"].lower(), {})
                # Of several indices we keep the last, which is that of the species in pw.x.
                index = int((token["index"] or "").split(",")[-1].split(":")[0].strip() or 1)
            elif token["value"]:
                if values is None or token["value"][0] == "&":
                    break
                words = expanded([token["value"]])
                values.update((i, x.strip("'\"").strip()) for i, x in enumerate(words, index) if x)
                index += len(words)
                if (count := count + len(words)) > _MOST_VALUES:
                    raise ValueError(f"&{group} has more than {_MOST_VALUES} values")
            elif token["comma"]:
                index += not after_value  # two commas skip an element
            else:
                continue
            after_value = bool(token["value"])
        raise ValueError(f"&{group} is not a list of name = value that ends with a slash")

    def __contains__(self, name: str) -> bool:
        return bool(self._values.get(name))

    def text(self, name: str, default: str = "") -> str:
        return self._one(name, default)

    def flag(self, name: str, default: bool = False) -> bool:
        return is_true(self._one(name, str(default)))

    def number(self, name: str, default: float = 0.0) -> float:
        return self._parsed(name, self._one(name, str(default)))

    def array(self, name: str) -> dict[int, float]:
        return {i: self._parsed(name, x) for i, x in self._values.get(name, {}).items()}

    def _one(self, name: str, default: str) -> str:
        values = list(self._values.get(name, {}).values()) or [default]
        if len(values) > 1:
            listed = ", ".join(values[:3])[:60]
            raise ValueError(f"{name} has several values ({listed}), where it takes one")
        return values[0]

    def _parsed(self, name: str, word: str) -> float:
        try:
            return number(word)
        except ValueError as error:
            raise ValueError(f"in {name}, {error}") from None
