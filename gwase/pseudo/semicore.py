"""Potentials that hold a d shell without the s and p shells of the same n.

Those overlap it strongly, so their exchange with it belongs in Σ_x, and not in the LDA of the core.
"""

from typing import NamedTuple

from ase.data import atomic_numbers

from gwase.pseudo import hgh
from gwase.pseudo.potential import Potential
from gwase.xc.functionals import FAMILIES


class _Shell(NamedTuple):
    n: int
    first: str  # the first element with electrons in the d shell
    cores: range  # the numbers of core electrons that keep d, but not all of s and p
    full_in_standard: str  # PseudoDojo 0.4 has the full shell up to this element
    full_in_stringent: str


_SHELLS = (
    _Shell(3, "Sc", range(11, 19), "Zn", "Se"),
    _Shell(4, "Y", range(29, 37), "Cd", "Te"),
    _Shell(5, "Hf", range(61, 69), "Hg", "Po"),
)


def split_shell_warning(potential: Potential) -> str | None:
    """The size is from the table in docs/potentials.md."""
    shell = _split_shell(potential.symbol, potential.charge)
    if shell is None:
        return None
    n = shell.n
    return (
        f"The potential of {potential.symbol} has the {n}d shell without {n}s and {n}p, which "
        f"lowers the GW gaps of Ge and GaAs by up to 0.4 eV. {_cure(potential, shell)}"
    )


def _split_shell(symbol: str, charge: float) -> _Shell | None:
    number = atomic_numbers[symbol]
    reached = (shell for shell in _SHELLS if number >= atomic_numbers[shell.first])
    return next((shell for shell in reached if round(number - charge) in shell.cores), None)


def _cure(potential: Potential, shell: _Shell) -> str:
    symbol = potential.symbol
    family = FAMILIES.get(potential.functional)
    if family == "LDA":
        for charge in hgh.valences(symbol):
            if charge > potential.charge and not _split_shell(symbol, charge):
                return f"The built-in potential 'hgh-{charge}' has all three."
    table = "nc-fr-04_pbesol" if family == "PBEsol" else "nc-fr-04_pbe"
    if atomic_numbers[symbol] <= atomic_numbers[shell.full_in_standard]:
        return f"That of the table {table}_standard has all three."
    if atomic_numbers[symbol] <= atomic_numbers[shell.full_in_stringent]:
        return f"That of the table {table}_stringent has all three."
    return "PseudoDojo has none with all three, so use one without the d shell."
