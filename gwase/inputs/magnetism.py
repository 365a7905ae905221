"""Initial moments and Hubbard shells, from what users give."""

from collections.abc import Mapping

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import Hartree

from gwase.arrays import Array
from gwase.dft.terms.hubbard import HubbardShell
from gwase.errors import GwaseError
from gwase.formats.structures.statements import NOISE
from gwase.pseudo.potential import Orbital, Potential

_S_BLOCK = (1, 2, 3, 4, 11, 12, 19, 20, 37, 38, 55, 56, 87, 88)  # atomic numbers
Moments = tuple[tuple[float, ...], ...]


def moment_vectors(atoms: Atoms) -> Array:
    """Numbers lie along z."""
    moment_ac = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
    if moment_ac.shape[1] not in (1, 3) or not np.isfinite(moment_ac).all():
        raise GwaseError("Each initial magnetic moment must be one finite number, or three.")
    return np.pad(moment_ac, ((0, 0), (3 - moment_ac.shape[1], 0)))


def is_magnetic(atoms: Atoms) -> bool:
    return bool(np.linalg.norm(moment_vectors(atoms), axis=1).max() > NOISE)


def has_stated_moments(atoms: Atoms) -> bool:
    """Zeros are a statement too."""
    return bool(atoms.has("initial_magmoms"))


def set_moments(atoms: Atoms, given: list[list[float]] | dict[str, list[float]]) -> None:
    """From vectors for all atoms, or by element."""
    if isinstance(given, dict):
        for symbol in given.keys() - set(atoms.symbols):
            raise GwaseError(f"magmoms names {symbol}, and the structure has no such atom.")
        given = [given.get(symbol, [0.0, 0.0, 0.0]) for symbol in atoms.symbols]
    if len(given) != len(atoms):
        raise GwaseError(
            f"magmoms has {len(given)} entries for the {len(atoms)} atoms {atoms.symbols}. Give a "
            "number or a vector for each, or a table by element."
        )
    moment_ac = np.array(given)
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moment_ac if moment_ac[:, :2].any() else moment_ac[:, 2])


def initial_moments(atoms: Atoms, potentials: Mapping[str, Potential], soc: bool) -> Moments | None:
    """As vectors. Without spin-orbit coupling their common axis is called z."""
    if not is_magnetic(atoms):
        return None
    moment_ac = moment_vectors(atoms)
    length_a = np.linalg.norm(moment_ac, axis=1)
    for a, symbol in enumerate(atoms.symbols):
        if length_a[a] > potentials[symbol].charge + 1e-9:
            raise GwaseError(
                f"Atom {a} ({symbol}) has an initial moment of {length_a[a]:g} μB, but its "
                f"potential has only {potentials[symbol].charge:g} electrons. Lower it, or use a "
                "potential with the magnetic shell in its valence."
            )
    moment_ac = moment_ac * (length_a > NOISE)[:, None]
    if not soc:
        axis_c = moment_ac[length_a.argmax()] / length_a.max()
        axis_c *= np.sign(axis_c[abs(axis_c).argmax()])
        if np.linalg.norm(np.cross(moment_ac, axis_c), axis=1).max() > NOISE:
            raise GwaseError("These moments are not collinear, so they need spinors. Set soc=True.")
        moment_ac = np.outer(moment_ac @ axis_c, (0, 0, 1))
    return tuple(map(tuple, moment_ac.tolist()))


def hubbard_shells(
    given: Mapping[str, float] | None, potentials: Mapping[str, Potential]
) -> dict[str, HubbardShell] | None:
    """From entries like "Ni" or "Ni-3d", in eV."""
    shells = {}
    for name, u in (given or {}).items():
        symbol, _, shell = name.partition("-")
        if symbol not in potentials:
            raise GwaseError(f"hubbard names {symbol}, and the structure has no such atom.")
        if symbol in shells:
            raise GwaseError(f"hubbard names two shells of {symbol}. Keep one.")
        if u:
            shells[symbol] = HubbardShell(_orbital(potentials[symbol], shell), u / Hartree)
    return shells or None


def _orbital(potential: Potential, name: str) -> Orbital:
    """By default the outermost shell with the l of the element, whatever else the table holds."""
    orbitals = potential.orbitals
    if not orbitals:
        raise GwaseError(
            f"hubbard needs atomic orbitals, and {potential.source} has none. Use a UPF file of "
            "version 2 that has them, as PseudoDojo's do."
        )
    l = _correlated_l(atomic_numbers[potential.symbol])
    fitting = [x for x in orbitals if (x.name == name if name else x.l == l)]
    if fitting:
        return max(fitting, key=lambda x: (x.electrons > 0, x.name))
    known = ", ".join(orbital.name for orbital in orbitals)
    raise GwaseError(
        f"{potential.source} has no orbital {name or 'spdf'[l]}. In hubbard, name one of {known}, "
        f'like "{potential.symbol}-{orbitals[-1].name}", or take a potential with that shell.'
    )


def _correlated_l(number: int) -> int:
    """That of the element's block in the periodic table. Ga, In and Tl follow the d block."""
    if 58 <= number <= 71 or number >= 90:
        return 3
    if any(first <= number <= last for first, last in ((21, 31), (39, 49), (57, 81), (89, 89))):
        return 2
    return int(number not in _S_BLOCK)
