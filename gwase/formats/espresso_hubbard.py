"""The Hubbard term of a pw.x run: its U, and the occupations from which its potential is made."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from ase.units import Hartree
from scipy.linalg import block_diag

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.formats.binary import finite, reading
from gwase.formats.espresso_features import is_on
from gwase.formats.structures.fortran import expanded
from gwase.pseudo.numbers import numbers
from gwase.text import read_text

# These describe the run or its start, and add nothing to Dudarev's term.
_HARMLESS = """lda_plus_u_kind U_projection_type Hubbard_U Hubbard_Occ Hubbard_ns Hubbard_ns_nc
    Hubbard_ns_mod starting_ns Hub_m_order"""


@dataclass(frozen=True, eq=False)
class HubbardRun:
    """`shells` is the keyword hubbard, in eV. `occupation_PP` is the matrix of `Density`."""

    shells: dict[str, float]
    occupation_PP: Array

    def as_key(self) -> str:
        return hashlib.sha256((self.occupation_PP.round(10) + 0.0).tobytes()).hexdigest()


def read_hubbard(
    root: Element, folder: Path, element: dict[str, str], label_a: list[str], in_hartree: bool
) -> HubbardRun | None:
    """`element` is that of each species. Before version 7.1, pw.x writes U in Ry."""
    term = root.find("output/dft/dftU")
    if term is None and root.find("input/dft/dftU") is None:
        return None
    if term is None:
        raise ValueError("it does not describe its DFT+U")
    listed = [x for x in term.findall("Hubbard_U") if x.get("label") != "no Hubbard"]
    unit = Hartree if in_hartree or term.get("new_format") == "true" else Hartree / 2
    shell = {
        x.attrib["specie"].strip(): (x.attrib["label"].strip().lower(), round(unit * float(u), 9))
        for x in listed
        if (u := numbers(x.text or "")[0])
    }
    if flavour := _other_flavour(root, term, shell, element, label_a):
        raise GwaseError(
            f"The run in {folder} uses DFT+U with {flavour}. gwase has Dudarev's form with one U "
            "for each element, on the projectors 'atomic'. Run pw.x again with that, or start DFT "
            "from the structure with hubbard."
        )
    if not shell.keys() & set(label_a):
        return None
    l_a = {a: "spdf".index(shell[x][0][-1]) for a, x in enumerate(label_a) if x in shell}
    bands = root.find("output/band_structure")
    assert bands is not None
    flags = [bands.findtext(x, "").strip() == "true" for x in ("lsda", "noncolin")]
    spins = 4 if flags[1] else 2 if flags[0] else 1
    return HubbardRun(
        {f"{element[x]}-{shell[x][0]}": shell[x][1] for x in label_a if x in shell},
        _occupations(folder / "occup.txt", l_a, len(label_a), spins),
    )


def _other_flavour(
    root: Element,
    term: Element,
    shell: dict[str, tuple[str, float]],
    element: dict[str, str],
    label_a: list[str],
) -> str | None:
    """What sets the term apart from ours. Liechtenstein's form without J is Dudarev's."""
    projectors = term.findtext("U_projection_type", "atomic").strip().lower()
    if projectors != "atomic":
        return f"the projectors {projectors[:20]!r}"
    if term.findtext("lda_plus_u_kind", "0").strip() not in ("0", "1"):
        return "an intersite V (lda_plus_u_kind = 2)"
    for child in (*term, *root.findall("input/dft/dftU/*")):
        if child.tag not in _HARMLESS.split() and (is_on(child) or child.tag == "Hubbard_back"):
            return child.tag[:40]
    species = [x.get("specie") for x in term.findall("Hubbard_U") if is_on(x)]
    if len(species) > len(set(species)):
        return "two shells of one species"
    for symbol in dict.fromkeys(element[x] for x in label_a):
        if len({shell.get(x) for x in label_a if element[x] == symbol}) > 1:
            return f"different U on the atoms of {symbol}"
    return None


def _occupations(path: Path, l_a: dict[int, int], atoms: int, spins: int) -> Array:
    """The file lists n[m, m', spin, atom] in Fortran's order, for the largest shell of the run.

    For spinors its "spin" is the pair (s, s'), and n is Σ f ⟨ψ|φ_ms⟩⟨φ_m's'|ψ⟩, the transpose of
    ours. The φ have real harmonics.
    """
    text = read_text(path)
    with reading(path, "the occupations of a DFT+U run"):
        # Some compilers write equal numbers as 3*0.0, or as 3*(0.0,0.0).
        words = expanded(re.findall(r"(?:[^\s,()]|\([^()]*+\))+", text.replace("\n", " ")))
        value_x = numbers(re.sub("[()]", " ", " ".join(words)))
        value_x = value_x.view(complex) if spins == 4 else value_x
        width = round(np.sqrt(len(value_x) / (atoms * spins)))
        listed_asmm = finite(value_x, 10).reshape(atoms, spins, width, width)
        blocks = []
        for a, l in l_a.items():
            # Read in C's order, the last two axes are already transposed.
            turn_rm = _real_harmonics(l)
            own_smm = turn_rm.T @ listed_asmm[a, :, : 2 * l + 1, : 2 * l + 1] @ turn_rm.conj()
            pair_ssmm = np.zeros((2, 2, 2 * l + 1, 2 * l + 1), complex)
            if spins == 4:
                pair_ssmm[:] = own_smm.reshape(pair_ssmm.shape).swapaxes(0, 1)
            else:
                pair_ssmm[[0, 1], [0, 1]] = own_smm
            blocks.append(pair_ssmm.transpose(2, 0, 3, 1).reshape(4 * l + 2, 4 * l + 2))
        return block_diag(*blocks)


def _real_harmonics(l: int) -> Array:
    """Those of pw.x in terms of the Y_lm: Y_l0, and then √2 Re Y_lm and √2 Im Y_lm for each m."""
    turn_rm = np.zeros((2 * l + 1, 2 * l + 1), complex)
    turn_rm[0, l] = 1
    for m in range(1, l + 1):
        turn_rm[2 * m - 1, [l + m, l - m]] = np.array([1, (-1) ** m]) / np.sqrt(2)
        turn_rm[2 * m, [l + m, l - m]] = np.array([1, -((-1) ** m)]) / (1j * np.sqrt(2))
    return turn_rm
