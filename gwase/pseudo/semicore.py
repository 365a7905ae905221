"""Potentials that hold a d shell without the s and p shells of the same n.

Those overlap it strongly, so their exchange with it belongs in Σ_x, and not in the LDA of the core.
"""

from typing import NamedTuple

from ase.data import atomic_numbers

from gwase.pseudo.oncv.recipe import table
from gwase.pseudo.potential import Potential


class _Shell(NamedTuple):
    n: int
    first: str  # the first element with electrons in the d shell
    cores: range  # the numbers of core electrons that keep d, but not all of s and p


_SHELLS = (
    _Shell(3, "Sc", range(11, 19)),
    _Shell(4, "Y", range(29, 37)),
    _Shell(5, "Hf", range(61, 69)),
)


def has_split_shell(potential: Potential) -> bool:
    return _split_shell(potential.symbol, potential.charge) is not None


def split_shell_warning(potential: Potential, all_electron: bool) -> str | None:
    """The sizes are the largest that were seen against potentials with the full shell."""
    shell = _split_shell(potential.symbol, potential.charge)
    if shell is None:
        return None
    return (
        f"The potential of {potential.symbol} has the {shell.n}d shell without {shell.n}s and "
        f"{shell.n}p, which moves the GW gap of GaAs by up to {0.2 if all_electron else 0.4} eV. "
        f"That counts in the error of a gap. {_cure(potential)}"
    )


def _split_shell(symbol: str, charge: float) -> _Shell | None:
    number = atomic_numbers[symbol]
    reached = (shell for shell in _SHELLS if number >= atomic_numbers[shell.first])
    return next((shell for shell in reached if round(number - charge) in shell.cores), None)


def _cure(potential: Potential) -> str:
    own = table().get(potential.symbol)
    if own is None or not any(shell.l == 2 for shell, _ in own.valence):
        return "Take one with all three, or with none of them."
    return "The default potential has all three."
