"""Numbers and functional names as Fortran programs write them. Faults raise ValueError."""

import re

import numpy as np

from gwase.arrays import Array

_BARE_EXPONENT = re.compile(r"(?<=[\d.])([-+]\d{3})(?![\d.])")
_OF_ABINIT = {
    **dict.fromkeys((1, -20), "Teter"),
    **dict.fromkeys((2, -1009, -9001), "PZ"),
    **dict.fromkeys((7, -1012, -12001), "PW"),
    **dict.fromkeys((11, -101130, -130101), "PBE"),
    **dict.fromkeys((-116133, -133116), "PBEsol"),
}
_NO_PART = ("", "NOGX", "NOGC")
# A number is that of pw.x itself before an I, and that of libxc before an L.
_OF_ESPRESSO = {
    "20L": "Teter",
    **dict.fromkeys(("PZ", "LDA", "SLA PZ", "1I 1I", "1L 9L"), "PZ"),
    **dict.fromkeys(("PW", "SLA PW", "1I 4I", "1L 12L"), "PW"),
    **dict.fromkeys(("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE", "1I 4I 3I 4I", "101L 130L"), "PBE"),
    **dict.fromkeys(("PBESOL", "SLA PW PSX PSC", "1I 4I 10I 8I", "116L 133L"), "PBEsol"),
}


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
    """From its own number, or minus that of libxc."""
    return _OF_ABINIT.get(int(code), f"ABINIT's functional {int(code)}")


def espresso_functional(name: str) -> str:
    """From a short name, the names of its four parts with or without that, or their numbers."""
    if numbered := re.fullmatch(r"XC((?:-\d{3}[IL]){6})", name.strip().upper()):
        used = [x.lstrip("0") for x in numbered[1].split("-") if x[:3].strip("0")]
        return _OF_ESPRESSO.get(" ".join(used), name.strip())
    words = [word for word in re.split(r"[\s+-]+", name.upper()) if word not in _NO_PART]
    parts = _OF_ESPRESSO.get(" ".join(words[:-1]))
    if parts is not None and parts == _OF_ESPRESSO.get(words[-1]):
        return parts
    return _OF_ESPRESSO.get(" ".join(words), " ".join(words))
