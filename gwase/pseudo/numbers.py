"""Numbers and functional names as Fortran programs write them. Faults raise ValueError."""

import re

import numpy as np

from gwase.arrays import Array

_BARE_EXPONENT = re.compile(r"(?<=[\d.])([-+]\d{3})(?![\d.])")


def numbers(text: str) -> Array:
    """All the numbers of a text, also in the forms 1.0D-3 and 1.0-100."""
    text = text.replace("D", "E").replace("d", "e").replace(",", " ")
    try:
        values = np.array(text.split(), float)
    except ValueError:
        values = np.array(_BARE_EXPONENT.sub(r"e\1", text).split(), float)
    if not (abs(values) < 1e30).all():
        raise ValueError("it holds numbers that are not finite")
    return values


def leading_numbers(line: str, count: int) -> list[float]:
    """The numbers that a line starts with, before its comment."""
    values = numbers(" ".join(line.replace(",", " ").split()[:count]))
    if len(values) < count:
        raise ValueError(f"a line holds {len(values)} numbers where {count} belong")
    return values.tolist()


def abinit_functional(code: float) -> str:
    known = {
        1: "PZ",
        2: "PZ",
        -1009: "PZ",
        -20: "PZ",
        7: "PW",
        -1012: "PW",
        11: "PBE",
        -101130: "PBE",
    }
    return known.get(int(code), f"ABINIT's functional {int(code)}")


def espresso_functional(name: str) -> str:
    words = " ".join(w for w in re.split(r"[\s+-]+", name.upper()) if w not in ("", "NOGX", "NOGC"))
    if words in (
        "PBE",
        "SLA PW PBX PBC",
        "SLA PW PBE PBE",
        "SLA PW PBX PBC PBE",
        "SLA PW PBE PBE PBE",
    ):
        return "PBE"
    known = {"PZ": "PZ", "LDA": "PZ", "SLA PZ": "PZ", "SLA PZ PZ": "PZ", "PW": "PW", "SLA PW": "PW"}
    return known.get(words, words)
